"""The largest of several |t| ratios that share an estimate of scale: Tukey's and Dunnett's tails.

With the scale known, the chance that any exceeds c is a multiple of the chance that one does.
That multiple is found at fixed nodes of c, and interpolated. Averaging over the estimated scale is
then one short sum, which is accurate in the far tail too. All arguments are scalars.

Dunnett's test needs the largest |t|, or t, among estimates with any correlations.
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
from jaxreg._core.algebra import diagonal, matvec, outer
from jaxreg._core.roots import false_position
from jaxreg._core.types import as_constant
from jaxreg.distributions._beta import deviance
from jaxreg.distributions._quantiles import t_quantile
from jaxreg.distributions._tails import half, logs_at_the_ends

_N_NODES, _MIDDLE, _REACH = 80, 4.0, 37.0
"""The nodes are Chebyshev's in c / (c + _MIDDLE), and end where a normal tail underflows."""
_SPAN = _REACH / (_REACH + _MIDDLE)
_ANGLES = np.pi * (np.arange(_N_NODES) + 0.5) / _N_NODES
_NODES = _MIDDLE / (2 / (_SPAN * (1 + np.cos(_ANGLES))) - 1)
NODES = np.minimum(_NODES, 12.0)
"""Where the multiples are needed. Further out they hardly change."""
_SCALE_DEPTH = 30
"""The log of the scale's density is followed this far down from its peak."""

normal_tail = np.vectorize(lambda z: math.erfc(z / math.sqrt(2)) / 2)
"""On the host, for constants."""


@functools.cache
def _scale_rule() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(64)


class LargestT(NamedTuple):
    """The largest |T|; or for a one-sided family, the largest T."""

    series: Array
    """Chebyshev's, for log P(the largest > c) + c^2 / 2 with the scale known."""
    n_ratios: Array
    all_above: Array | None = None
    """For a one-sided family, the series of P(every Z > c), which gives the tails below zero."""

    @staticmethod
    def of(multiples: Array, n_ratios: Array, all_above: Array | None = None) -> "LargestT":
        """Both are at the `NODES`, as multiples of P(|Z| > c)."""
        single = np.log(2 * normal_tail(_NODES)) + _NODES**2 / 2
        series = _series(jnp.log(multiples) + single.astype(multiples.dtype))
        if all_above is not None:
            all_above = _series(all_above * (2 * normal_tail(_NODES)).astype(multiples.dtype))
        return LargestT(series, n_ratios, all_above)

    @property
    def n_sides(self) -> int:
        return 2 if self.all_above is None else 1

    def log_upper(self, t: Array, df: Array) -> Array:
        """log P(the largest > t)."""
        if self.all_above is None:
            return logs_at_the_ends(t, _log_upper(self.series, t, df))
        scale, weights = _scales(half(df))
        all_below = (weights * _interpolated(self.all_above, jnp.abs(t) * scale)).sum()
        below_zero = jnp.log1p(-jnp.maximum(all_below, 0))
        return jnp.where(t < 0, below_zero, _log_upper(self.series, t, df))

    def quantile(self, p: Array, df: Array) -> Array:
        """It lies between that of one ratio and Bonferroni's."""
        return _quantile(self, p, df)


def _series(at_nodes: Array) -> Array:
    transform = np.cos(np.arange(_N_NODES)[:, None] * _ANGLES) * (2 / _N_NODES)
    transform[0] /= 2
    return matvec(jnp.asarray(transform, at_nodes.dtype), at_nodes)


def _interpolated(series: Array, c: Array) -> Array:
    """By Clenshaw's recurrence."""
    y = jnp.minimum(c / (c + _MIDDLE) / _SPAN, 1) * 2 - 1

    def step(later: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        return (term + 2 * y * later[0] - later[1], later[0]), None

    (first, second), _ = loops.scan(step, (0 * y, 0 * y), series[::-1], unroll=16)
    return first - y * second


def _scales(a: Array) -> tuple[Array, Array]:
    """Nodes and weights for the root of chi-square over its 2a degrees of freedom.

    The rule is Gauss's in the square root of that scale, which is 1 + `step`.
    """
    nodes, weights = (jnp.asarray(part, a.dtype) for part in _scale_rule())
    reach = jnp.sqrt(_SCALE_DEPTH / (2 * lax.stop_gradient(a)))
    ends = jnp.stack([-jnp.minimum(reach, 1), reach * (1 + 0.42 * reach / (reach + 2))])
    low, high = ends / (1 + jnp.sqrt(1 + ends))
    step = low + (high - low) * (1 + nodes) / 2
    scale = (1 + step) ** 2
    weights *= jnp.exp(-a * deviance(step * (2 + step) * (1 + scale), scale**2)) / (1 + step)
    return scale, weights / weights.sum()


@functools.partial(jax.jit, inline=True)  # A program's effects share this trace.
def _log_upper(series: Array, t: Array, df: Array) -> Array:
    """The normal tail's exp(-c^2 / 2) is folded into the scale's density, and only shifts it."""
    a, size = half(df), jnp.clip(t, 0, jnp.finfo(t.dtype).max ** 0.5 / 4)
    excess, (scale, weights) = size**2 / (2 * a), _scales(a)
    rest = jnp.exp(_interpolated(series, size * lax.rsqrt(1 + excess) * scale))
    return jnp.minimum(jnp.log((weights * rest).sum()) - a * jnp.log1p(excess), 0)


def _log_odds(p: Array) -> Array:
    limits = jnp.finfo(p.dtype)
    return jnp.log(jnp.maximum(p, limits.tiny)) - jnp.log(jnp.maximum(1 - p, limits.eps))


def _excess(setting: tuple[Array, Array, Array], log_t: Array) -> Array:
    series, p, df = setting
    return _log_odds(jnp.exp(_log_upper(series, jnp.exp(log_t), df))) - _log_odds(p)


def _quantile(largest: LargestT, p: Array, df: Array) -> Array:
    bounds = t_quantile(jnp.stack([p, p / largest.n_ratios]) / largest.n_sides, df)
    low, high = jnp.log(lax.stop_gradient(bounds))
    t = jnp.exp(false_position(_excess, (largest.series, p, df), low - 0.01, high + 0.01))
    is_inside = (p > 0) & (p < 1)
    return jnp.where(
        is_inside, t, jnp.where((p <= 1) & (largest.n_ratios >= 1), bounds[0], jnp.nan)
    )


@functools.cache
def _range_integrand() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On a grid of the largest mean z, for each node: the weight, log P(another is below z), and
    the log of the chance that it is then within the range.
    """
    width, step = math.sqrt(2) * NODES[:, None], 0.16
    z = width / 2 + step * np.arange(-48, 53)
    below, weight = normal_tail(-z), step * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    within = np.log1p(-np.minimum(normal_tail(width - z) / below, 1 - 1e-16))
    return weight / (2 * normal_tail(NODES[:, None])), np.log(below), within


def largest_of_pairs(k: Array) -> LargestT:
    """For all the differences among k independent means: the studentized range over root 2."""
    k = jnp.where(k >= 2, k, jnp.nan)
    weight, below, within = (as_constant(part.astype(k.dtype)) for part in _range_integrand())
    terms = weight * jnp.exp((k - 1) * below) * -jnp.expm1((k - 1) * within)
    return LargestT.of(k * terms.sum(-1), k * (k - 1) / 2)


def range_upper(q: Array, k: Array, df: Array) -> Array:
    return jnp.exp(largest_of_pairs(k).log_upper(q / math.sqrt(2), df))


def range_quantile(p: Array, k: Array, df: Array) -> Array:
    return math.sqrt(2) * largest_of_pairs(k).quantile(p, df)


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
