"""Ordering floats through integers, which the CPU back end sorts several times faster."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


def _flip_negatives(bits: Array) -> Array:
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)


def to_ordinal(values: Array) -> Array:
    """Integers of the same width that are in the same order as these floats."""
    return _flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def from_ordinal(ordinals: Array, dtype: DTypeLike) -> Array:
    """The inverse of `to_ordinal`."""
    return lax.bitcast_convert_type(_flip_negatives(ordinals), dtype)


def sort_kept(values: Array, keep: Array) -> Array:
    """Sort the last axis, with infinity in place of what is not kept. It has no gradient."""
    ordinals = to_ordinal(lax.stop_gradient(jnp.where(keep, values, jnp.inf)))
    return from_ordinal(lax.sort(ordinals, is_stable=False), values.dtype)


def order_statistics(values: Array, keep: Array, ranks: Array) -> Array:
    """`sort_kept(values, keep)[ranks]` for a few ranks, found a bit at a time by counting.

    The counts are vectorised, 32 bits at a time, which on the CPU is several times faster.
    """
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


def _selected(integers: list[Array], ranks: Array) -> Array:
    """For each array, the largest number that has at most its rank of them below it."""
    zeros = [np.zeros((), np.int32)] * len(integers)

    def with_bit(found: Array, bit: Array) -> tuple[Array, None]:
        trials = found + bit
        below = [(values < trial).astype(jnp.int32) for values, trial in zip(integers, trials)]
        counts = lax.reduce(below, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))
        return jnp.where(jnp.stack(counts) <= ranks, trials, found), None

    bits = jnp.asarray(np.left_shift(1, np.arange(31, -1, -1)).astype(np.int32))
    return lax.scan(with_bit, jnp.full(len(ranks), bits[0]), bits)[0]
