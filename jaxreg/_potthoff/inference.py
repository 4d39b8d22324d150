"""From counts of signs and a variance bound to a test, an estimate and an interval."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtri

from jaxreg._core.batching import stacked
from jaxreg._core.counts import Count
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._core.types import AnyArray
from jaxreg._potthoff.bound import PotthoffBound, quadruple_count
from jaxreg._potthoff.samples import rounding
from jaxreg._potthoff.selection import Values


class PotthoffTest(PotthoffBound):
    """A test of group 1 minus group 0, with everything in `potthoff_bound`'s result.

    Attributes:
        n_positive: S, the number of positive values, with a zero counting a half.
        proportion: w = S / T.
        statistic, pvalue: z = (w - 1/2) / sqrt(Q), and its two-sided normal p-value.
        estimate: The median of the values.
        low, high: Order statistics of the values; infinite where the data cannot bound them.
    """

    _properties = ("n_quadruples", "n_positive")

    proportion: Array
    statistic: Array
    pvalue: Array
    estimate: Array
    low: Array
    high: Array
    _doubled_positive: Count

    @property
    def n_positive(self) -> AnyArray:
        return self._doubled_positive.exact() / 2


def observed(x: Array, y: Array) -> Array:
    """x, with NaN where y is missing."""
    return jnp.where(jnp.isnan(y), jnp.nan, x)


def _is_coarse(first: Array, second: Array) -> Array:
    """Whether rounding leaves a variable fewer than about three digits of its range."""
    values = jnp.concatenate([first, second])
    span = jnp.nanmax(values) - jnp.nanmin(values)
    return (span > 0) & (4000 * rounding(values) * jnp.nanmax(jnp.abs(values)) > span)


def outcome_status(x0: Array, y0: Array, x1: Array, y1: Array) -> Array:
    x0, y0, x1, y1 = observed(x0, y0), observed(y0, x0), observed(x1, y1), observed(y1, x1)
    return first_status(
        (jnp.isinf(y0).any() | jnp.isinf(y1).any(), Status.NON_FINITE),
        (jnp.isnan(y0).all() | jnp.isnan(y1).all(), Status.TOO_FEW_ROWS),
        (_is_coarse(x0, x1) | _is_coarse(y0, y1), Status.LOW_PRECISION),
    )


def rank_test(values: Values, bound: PotthoffBound, outcome: Array, alpha: Array) -> PotthoffTest:
    """Potthoff's test (2.5) and the interval of his section 4."""
    status, total, dtype = worst(outcome, bound.status), quadruple_count(bound), bound.q.dtype
    below, above = values.signs()
    size, lead = total.value(), (above - below).value()
    z = (lead / (2 * size)).astype(dtype) / jnp.sqrt(bound.q)
    k = jnp.floor(size / 2 + ndtri(jnp.asarray(alpha, dtype) / 2) * jnp.sqrt(bound.q) * size)
    valid, bounded = has_numbers(status), k >= 0
    unit, cut = Count.of(jnp.int32(1)), Count.of(2 * jnp.where(bounded, k, 0))
    doubled_ranks = stacked(total - unit, total, cut, total + total - unit - cut)
    wanted = valid & jnp.stack([valid, valid, bounded, bounded])
    lower_middle, upper_middle, low, high = values.select(total, doubled_ranks, wanted)
    doubled_positive = total + above - below
    numbers = {
        **{name: getattr(bound, name) for name in ("q1", "q2", "q", "q_stderr")},
        "proportion": (doubled_positive.value() / (2 * size)).astype(dtype),
        "statistic": z,
        "pvalue": erfc(jnp.abs(z) / 2**0.5),
        "estimate": (lower_middle + upper_middle) / 2,
        "low": jnp.where(bounded, low, -jnp.inf),
        "high": jnp.where(bounded, high, jnp.inf),
    }
    return PotthoffTest(
        **{name: blank(status, value) for name, value in numbers.items()},
        status=status,
        method=bound.method,
        _total=total,
        _doubled_positive=doubled_positive._replace(rough=blank(status, doubled_positive.rough)),
    )
