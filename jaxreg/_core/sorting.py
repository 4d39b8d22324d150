"""Sorting and selecting floats, by their ordinals."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops, platforms, reductions
from jaxreg._core.ordinals import from_ordinal, to_ordinal

_MOST_SORTED = 511
"""With more values, XLA on a CPU finds their quantiles sooner by counting."""


def sort_kept(values: Array, keep: Array) -> Array:
    """Sort the last axis, with infinity in place of what is not kept. It has no gradient."""
    ordinals = to_ordinal(lax.stop_gradient(jnp.where(keep, values, jnp.inf)))
    return from_ordinal(lax.sort(ordinals, is_stable=False), values.dtype)


def order_statistics(values: Array, keep: Array, ranks: Array) -> Array:
    """`sort_kept(values, keep)[ranks]` for a few ranks, found a digit at a time by counting.

    The counts are vectorised, 32 bits at a time, which on the CPU is several times faster.
    """
    if platforms.current() == platforms.NUMPY:  # It sorts faster than it counts.
        return sort_kept(values, keep)[ranks]
    ordinals = to_ordinal(lax.stop_gradient(jnp.where(keep, values, jnp.inf)))
    if ordinals.dtype.itemsize == 4:
        return from_ordinal(_selected([ordinals] * len(ranks), ranks), values.dtype)
    limits, high = np.iinfo(np.int32), (ordinals >> 32).astype(jnp.int32)
    low = ordinals.astype(jnp.int32) ^ limits.min
    heads = _selected([high] * len(ranks), ranks)
    lows = [
        jnp.where(high == head, low, jnp.where(high < head, limits.min, limits.max))
        for head in heads
    ]
    tails = _selected(lows, ranks).astype(jnp.int64) - limits.min
    return from_ordinal(heads.astype(jnp.int64) << 32 | tails, values.dtype)


def neighbours_at(values: Array, keep: Array, ranks: Array) -> tuple[Array, Array]:
    """The kept values at these ranks and at the next, for each row. Past the last, it repeats."""
    last = keep.sum(-1, jnp.int32, keepdims=True) - 1
    ranks = jnp.clip(ranks, 0, last)
    if values.shape[-1] <= _MOST_SORTED or platforms.current() != platforms.CPU:
        ordered = sort_kept(values, keep)
        both = (ranks, jnp.minimum(ranks + 1, last))
        low, high = (jnp.take_along_axis(ordered, rank, -1, mode="clip") for rank in both)
        return low, high
    if ranks.shape[-1] == 1:  # Two counts make one fused pass, which is quicker than one count.
        pair = jax.vmap(order_statistics)(values, keep, jnp.minimum(ranks + jnp.arange(2), last))
        return pair[:, :1], pair[:, 1:]
    low = jax.vmap(order_statistics)(values, keep, ranks)
    values = lax.stop_gradient(values)[:, None]
    is_above = keep[:, None] & (values > low[..., None])
    # The next rank ties with this one, unless all the later ranks are above it.
    (n_above,), (least,), _ = reductions.counts_and_ranges([is_above], [values], is_above)
    return low, jnp.where((n_above == last - ranks) & (ranks < last), least, low)


def quantiles(values: Array, kept: Array, levels: Array) -> Array:
    """Each row's quantiles at its own levels, interpolated linearly."""
    position = levels * (kept.sum(-1, keepdims=True) - 1).astype(levels.dtype)
    index = jnp.floor(position).astype(jnp.int32)
    low, high = neighbours_at(values, kept, index)
    return low + (position - index) * (high - low)


def _selected(integers: list[Array], ranks: Array) -> Array:
    """For each array, the largest number that has at most its rank of them below it."""
    n_bits = 4 if platforms.is_accelerator() else 1  # What one count settles
    digits = jnp.arange(1, 2**n_bits, dtype=jnp.int32)

    def with_digit(found: Array, place: Array) -> tuple[Array, None]:
        trials = found[:, None, None] + (digits[:, None] << place)
        counts = reductions.counts([values < trial for values, trial in zip(integers, trials)])
        return found + ((jnp.stack(counts) <= ranks[:, None]).sum(-1, jnp.int32) << place), None

    places = jnp.arange(32 - n_bits, -1, -n_bits, dtype=jnp.int32)
    return loops.scan(with_digit, jnp.full(len(ranks), np.iinfo(np.int32).min, jnp.int32), places)[
        0
    ]
