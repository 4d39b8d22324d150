"""The largest |t|, or t, among estimates with any correlations, as Dunnett's test needs.

A normal vector is a radius times a direction. Given the direction, each tail is a chi-square's, so
only the directions are sampled, by a fixed and even sequence. The same directions also give the
single tails. Far out, where few directions count, their known error is used to correct the result.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.algebra import diagonal, outer
from jaxreg.distributions._largest import NODES, LargestT, normal_tail

_N_BINS, _FAR = 1024, 3.0


@functools.cache
def _directions(size: int) -> np.ndarray:
    """Richtmyer's sequence, made normal by Box and Muller's method and scaled to unit length."""
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    steps = np.sqrt(list(itertools.islice(primes, size + size % 2)))
    uniform = np.arange(1, min(2**11 * size * (size - 1), 2**17) + 1)[:, None] * steps % 1
    plane = np.sqrt(-np.log(uniform[:, 1::2])) * np.exp(2j * np.pi * uniform[:, ::2])
    normal = plane.view(float)[:, :size]
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


@functools.cache
def _radial_tails(size: int) -> np.ndarray:
    """P(radius * share > c) over the two-sided normal tail, for each node c and bin of shares."""
    c = NODES[:, None] / np.maximum(np.linspace(0, 1, _N_BINS), 1e-9)
    y, tail = c**2 / 2, 2 * normal_tail(c) * (size % 2)
    for power in np.arange(size % 2, size, 2) / 2:
        tail += np.exp(power * np.log(y) - y - math.lgamma(power + 1))
    return tail / (2 * normal_tail(NODES[:, None]) * len(_directions(size)))


def _root(correlation: Array) -> Array:
    """Cholesky's factor. An estimate that the earlier ones fix gets no column of its own."""

    def eliminate(left: Array, index: Array) -> tuple[Array, Array]:
        is_new = left[index, index] > 64 * jnp.finfo(left.dtype).eps
        column = jnp.where(is_new, left[index] * lax.rsqrt(left[index, index]), 0)
        return left - outer(column, column), column

    return loops.scan(eliminate, correlation, jnp.arange(len(correlation), dtype=jnp.int32))[1].T


class _Shares(NamedTuple):
    """Over the estimates so far: each direction's extreme shares, in bins."""

    highest: Array
    lowest: Array
    singles: Array
    """The histogram of the size of every share."""


def _histogram(bins: Array) -> Array:
    """A share below zero never passes a limit, and joins those of zero."""
    return jax.ops.segment_sum(jnp.ones_like(bins), jnp.maximum(bins, 0), _N_BINS)


# A program's effects share this trace.
@functools.partial(jax.jit, static_argnums=2, inline=True)
def largest_of_correlated(covariance: Array, counts: Array, is_one_sided: bool = False) -> LargestT:
    """Of the estimates for which `counts` holds. It has no gradient in the covariance."""
    covariance, dtype, size = lax.stop_gradient(covariance), covariance.dtype, len(covariance)
    counts &= diagonal(covariance) > 0
    scale = lax.rsqrt(diagonal(covariance))
    root = _root(jnp.where(outer(counts, counts), covariance * outer(scale, scale), 0))
    directions, tails = (jnp.asarray(f(size), dtype) for f in (_directions, _radial_tails))
    times = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

    def add(so_far: _Shares, estimate: tuple[Array, Array]) -> tuple[_Shares, None]:
        loading, is_counted = estimate
        share = jnp.clip(times(directions, loading), -1, 1)
        bins = jnp.round(share * (_N_BINS - 1)).astype(jnp.int32)
        return _Shares(
            jnp.where(is_counted, jnp.maximum(so_far.highest, bins), so_far.highest),
            jnp.where(is_counted, jnp.minimum(so_far.lowest, bins), so_far.lowest),
            so_far.singles + _histogram(jnp.abs(bins)),
        ), None

    def chance(histogram: Array) -> Array:
        return times(tails, histogram.astype(dtype)) + 2**20 * jnp.finfo(dtype).tiny

    most = jnp.full(len(directions), _N_BINS - 1, jnp.int32)
    start = _Shares(-most, most, jnp.zeros(_N_BINS, jnp.int32))
    (highest, lowest, singles), _ = loops.scan(add, start, (root, counts))
    count = jnp.maximum(counts.sum(), 1).astype(dtype)
    trust = -np.expm1(-((NODES / _FAR) ** 4))
    error = (chance(singles) / count) ** trust.astype(dtype)
    if not is_one_sided:
        return LargestT.of(chance(_histogram(jnp.maximum(highest, -lowest))) / error, count)
    # Each direction stands for its opposite too.
    any_above = chance(_histogram(highest) + _histogram(-lowest)) / 2
    all_above = chance(_histogram(lowest) + _histogram(-highest)) / 2
    return LargestT.of(any_above / error, count, all_above)
