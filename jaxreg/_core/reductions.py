"""Reductions over the last axis that read their inputs once.

One variadic `lax.reduce` fuses with whatever produces its operands, so all the moments of a
dataset cost one pass over its rows. Separate `sum` calls are about ten times slower on the CPU.
On accelerators it is the other way round: their compilers join separate reductions themselves, and
store every operand of a variadic one, padded on a TPU, or run out of a GPU's shared memory.
"""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import platforms
from jaxreg._core.ordinals import from_ordinal, to_ordinal

# A running float sum loses digits as it grows, so longer ones are summed in blocks of this many.
_BLOCK = {4: 256, 8: 4096}
MAX_BOUNDED_TERMS = 2048
"""`bounded_sums` adds integers of up to 2^51, and this many of them fit in 64 bits."""
_EXPONENT_BITS = 0x7FF << 52


def _reduced(to_sum: Sequence[Array], to_maximise: Sequence[Array] = ()) -> list[Array]:
    """The sums, and then the maxima, which are of integers."""
    lowest = [np.array(np.iinfo(values.dtype).min, values.dtype) for values in to_maximise]
    if platforms.current() != platforms.CPU:
        maxima = [values.max(-1, initial=start) for values, start in zip(to_maximise, lowest)]
        return [values.sum(-1, values.dtype) for values in to_sum] + maxima
    n, starts = len(to_sum), [np.zeros((), values.dtype) for values in to_sum] + lowest

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return [*map(operator.add, a[:n], b[:n]), *map(lax.max, a[n:], b[n:])]

    operands = [*to_sum, *to_maximise]
    return lax.reduce(operands, starts, combine, (operands[0].ndim - 1,))


@jax.custom_jvp
def _fused_sums(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(_reduced(terms))


@_fused_sums.defjvp
def _fused_sums_jvp(primals: tuple, tangents: tuple) -> tuple:
    # JAX cannot transpose a variadic reduce, which reverse mode needs.
    return _fused_sums(*primals), tuple(tangent.sum(-1) for tangent in tangents[0])


def sums(terms: Sequence[Array]) -> list[Array]:
    """The sum of each float array over its last axis."""
    terms = jnp.broadcast_arrays(*terms)
    *lead, size = terms[0].shape
    block = _BLOCK[terms[0].dtype.itemsize]
    if size <= block or platforms.current() != platforms.CPU:  # An accelerator sums in a tree.
        return list(_fused_sums(tuple(terms)))
    # Equal blocks avoid a remainder, and keep rows that are sharded evenly where they are.
    block = next((b for b in range(block, block // 8, -1) if size % (8 * b) == 0), block)
    whole = size - size % block
    blocks = tuple(term[..., :whole].reshape(*lead, -1, block) for term in terms)
    totals = sums(_fused_sums(blocks))
    if whole == size:
        return totals
    return list(map(operator.add, totals, sums([term[..., whole:] for term in terms])))


@jax.custom_jvp
def bounded_sums(terms: Sequence[Array], bounds: Sequence[Array]) -> list[Array]:
    """As `sums`, for float64 terms whose sizes are at most `bounds`, which have the sums' shapes.

    The CPU back end keeps a float sum in order, but vectorises an integer one. Adding a constant
    moves all the terms between two neighbouring powers of two, where a float's bits count in even
    steps, and those are summed. Each term is off by at most two roundings of its bound.
    """
    scales = [_power_of_two_above(bound) for bound in bounds]
    steps = [
        _bits(term + 3 * scale[..., None]) - _bits(3 * scale)[..., None]
        for term, scale in zip(terms, scales)
    ]
    totals = _fused_sums(tuple(jnp.broadcast_arrays(*steps)))
    return [
        jnp.where(jnp.isfinite(3 * scale), total.astype(scale.dtype) * 2.0**-51 * scale, jnp.nan)
        for total, scale in zip(totals, scales)
    ]


@bounded_sums.defjvp
def _bounded_sums_jvp(primals: tuple, tangents: tuple) -> tuple:
    return bounded_sums(*primals), [tangent.sum(-1) for tangent in tangents[0]]


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, np.int64)


def _power_of_two_above(values: Array) -> Array:
    return 2 * lax.bitcast_convert_type(_bits(values) & _EXPONENT_BITS, values.dtype)


def counts(flags: Sequence[Array]) -> tuple[Array, ...]:
    """How often each flag holds along the last axis."""
    return _fused_sums(tuple(flag.astype(jnp.int32) for flag in jnp.broadcast_arrays(*flags)))


def count_and_maximum(flags: Array, integers: Array) -> tuple[Array, Array]:
    """How often a flag holds along the last axis, and the largest integer there."""
    count, maximum = _reduced([flags.astype(jnp.int32)], [integers])
    return count, maximum


def counts_and_ranges(
    flags: Sequence[Array], values: Sequence[Array], mask: Array
) -> tuple[list[Array], list[Array], list[Array]]:
    """How often each flag holds, and each value's minimum and maximum where `mask` does.

    The CPU compares floats as integers, because its back end vectorises integer reductions but
    keeps float ones in order.
    """
    if platforms.current() != platforms.CPU:
        kept = [jnp.broadcast_to(lax.stop_gradient(value), mask.shape) for value in values]
        return (
            list(counts([*flags, mask])[:-1]),
            [value.min(-1, initial=jnp.inf, where=mask) for value in kept],
            [value.max(-1, initial=-jnp.inf, where=mask) for value in kept],
        )
    dtype = values[0].dtype
    ordinals = [to_ordinal(lax.stop_gradient(value)) for value in values]
    lowest = np.array(np.iinfo(ordinals[0].dtype).min, ordinals[0].dtype)
    ones = [jnp.broadcast_to(flag, mask.shape).astype(jnp.int32) for flag in flags]
    sides = [jnp.where(mask, side, lowest) for ordinal in ordinals for side in (~ordinal, ordinal)]
    out, n = _reduced(ones, sides), len(flags)
    low = [jnp.where(a == lowest, jnp.inf, from_ordinal(~a, dtype)) for a in out[n::2]]
    high = [jnp.where(a == lowest, -jnp.inf, from_ordinal(a, dtype)) for a in out[n + 1 :: 2]]
    return out[:n], low, high
