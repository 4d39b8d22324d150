"""The companion test that two lines are parallel."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import Operand
from jaxreg._core.counts import Count
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.sorting import sort_kept
from jaxreg._core.status import blank
from jaxreg._core.types import ArrayLike
from jaxreg._potthoff.bound import PotthoffBound
from jaxreg._potthoff.inference import PotthoffTest, observed, outcome_status, rank_test
from jaxreg._potthoff.intercepts import datasets_at_once, operands
from jaxreg._potthoff.quadruples import most_listed
from jaxreg._potthoff.samples import (
    Sample,
    as_floats,
    checked_arrays,
    design_status,
    rank_in,
    rounding,
)
from jaxreg._potthoff.selection import PILOT, Listed, Probe, ProbedValues, Values
from jaxreg._runtime.placement import Placement, on_either_engine


def _two_point_slopes(sample: Sample, y: Array) -> Listed:
    lower, upper, real = sample.pairs()
    x, y, eps = sample.x, y[sample.order], jnp.finfo(y.dtype).eps
    run = x[upper] - x[lower]
    slope = (y[upper] - y[lower]) / run
    error = rounding(y) * (jnp.abs(y[lower]) + jnp.abs(y[upper]))
    error += rounding(x) * (jnp.abs(x[lower]) + jnp.abs(x[upper])) * jnp.abs(slope)
    return Listed(slope, error / run + 2 * eps * jnp.abs(slope), real)


def _kendall_variance(sample: Sample, n_pairs: Array) -> Array:
    """The variance of w if the other group had no errors: that of Kendall's tau with tied x."""
    n = sample.n.astype(sample.x.dtype)
    tied = n - sample.below - sample.above
    by_row = jnp.where(sample.present, (n - tied) * (2 * (n + tied) + 3), 0)
    return by_row.sum() / 72 / n_pairs.astype(n.dtype) ** 2


def _differences(first: Listed, second: Listed, sizes: list[Array]) -> Values:
    """Every slope of group 1 minus every slope of group 0."""
    if first.values.size * second.values.size <= most_listed():
        return Listed(
            second.values - first.values[:, None],
            second.tolerance + first.tolerance[:, None],
            second.real & first.real[:, None],
        )
    ordered, other = (sort_kept(slopes.values, slopes.real) for slopes in (first, second))
    least, most = (sort_kept(first.values + s * first.tolerance, first.real) for s in (-1, 1))

    def probe(shift: Array) -> Probe:
        target = second.values - shift
        slack = second.tolerance + 2 * jnp.finfo(shift.dtype).eps * jnp.abs(shift)
        above = rank_in(most, target - slack, "left")
        through = rank_in(least, target + slack, "right")
        beside = jnp.clip(jnp.stack([above - 1, through]), 0, sizes[0] - 1)
        return Probe(
            Count.total(jnp.where(second.real, sizes[0] - through, 0)),
            Count.total(jnp.where(second.real, above, 0)),
            jnp.where(second.real, second.values - ordered[beside], jnp.nan).ravel(),
        )

    draws = jax.random.randint(
        jax.random.key(0), (2, PILOT), 0, jnp.stack(sizes)[:, None], jnp.int32
    )
    low, high = other[0] - ordered[sizes[0] - 1], other[sizes[1] - 1] - ordered[0]
    return ProbedValues(probe, other[draws[1]] - ordered[draws[0]], low, high)


@in_float64_if_given
def potthoff_slopes(
    x0: ArrayLike, y0: ArrayLike, x1: ArrayLike, y1: ArrayLike, *, alpha: float = 0.05
) -> PotthoffTest:
    """Test that two lines are parallel, whatever their error variances.

    Each slope through two points of group 1 is compared with each through two points of group 0.
    The estimate is the median difference. Q is the larger of the groups' Kendall variances, so
    the test is conservative. NaN is padding.

    Args:
        x0, x1: Each group's covariate, (..., rows). NaN is padding.
        y0, y1: Each group's outcome.
        alpha: One less the confidence level.

    >>> import jaxreg
    >>> x, y, _ = jaxreg.datasets.arrays("potthoff")
    >>> print(jaxreg.potthoff_slopes(x[:5], y[:5], x[5:], y[5:]).n_quadruples)
    49.0
    """
    arrays = checked_arrays(x0=x0, y0=y0, x1=x1, y1=y1)
    return _tests(
        arrays, checks.probability("alpha", alpha), Placement.of(None, **operands(arrays))
    )


def slopes_test(x0: Array, y0: Array, x1: Array, y1: Array, alpha: Array) -> PotthoffTest:
    """One dataset's test."""
    first, second = Sample.of(observed(x0, y0), None), Sample.of(observed(x1, y1), None)
    slopes = (
        _two_point_slopes(first, observed(y0, x0)),
        _two_point_slopes(second, observed(y1, x1)),
    )
    sizes = [side.real.sum(dtype=jnp.int32) for side in slopes]
    total = Count.of(sizes[0]) * Count.of(sizes[1])
    status = design_status(first, second, total.value())
    q1, q2 = (blank(status, _kendall_variance(*side)) for side in zip((first, second), sizes))
    bound = PotthoffBound(q1, q2, jnp.maximum(q1, q2), 0 * q1, status, total, "exact")
    values = _differences(*slopes, sizes)
    return rank_test(values, bound, outcome_status(x0, y0, x1, y1), alpha)


@on_either_engine(2)
def _tests(arrays: list[Array], alpha: float, placement: Placement) -> PotthoffTest:
    floats = as_floats(*arrays)
    return placement.map_datasets(
        slopes_test,
        datasets_at_once(floats[0], floats[2]),
        **operands(floats),
        alpha=Operand(alpha, ()),
    )
