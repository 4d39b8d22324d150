"""The largest of several |t| ratios that share an estimate of scale: Tukey's and Dunnett's tails.

With the scale known, the chance that any exceeds c is a multiple of the chance that one does.
That multiple is found at fixed nodes of c, and interpolated. Averaging over the estimated scale is
then one short sum, which is accurate in the far tail too. All arguments are scalars.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.algebra import matvec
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
