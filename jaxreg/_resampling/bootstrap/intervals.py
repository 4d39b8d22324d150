"""The BCa, jackknife and bootstrap-t intervals.

The BCa limit at the normal quantile z is the replicates' quantile at the level

    Phi(z_0 + (z_0 + z) / (1 - a (z_0 + z))),

where Phi(z_0) is the share of replicates below the estimate, and a = sum(u^3) / (6 sum(u^2)^1.5)
for the jackknife's influence values u. Arrays are (statistics, replicates).

The bootstrap-t interval is T +- c se, with c the 1 - alpha quantile of |T* - T| / se*.
It is symmetric in t (Hall 1988), whose coverage errs by less than that of equal tails. The wild
scheme resamples under each null value that it tests (Davidson and Flachaire 2008), and the interval
is the values that it does not reject. Arrays are (statistics, ...).
"""

from collections.abc import Callable
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxreg._core.algebra import divide, root
from jaxreg._core.choices import Interval
from jaxreg._core.roots import halved
from jaxreg._core.sorting import neighbours_at
from jaxreg._fitting.state import FitState
from jaxreg._resampling.bootstrap.residuals import FixedDesign
from jaxreg._resampling.draws import n_in_tail
from jaxreg.distributions._quantiles import t_quantile

INTERVALS = get_args(Interval)


def standard_error(replicates: Array, kept: Array) -> Array:
    n = kept.sum(-1).astype(replicates.dtype)
    mean = jnp.where(kept, replicates, 0).sum(-1) / n
    return jnp.sqrt((jnp.where(kept, replicates - mean[:, None], 0) ** 2).sum(-1) / (n - 1))


class Jackknife(NamedTuple):
    """For several samples: each unit's change on leaving it out, less its stratum's mean change."""

    deviations: Array
    """In units of the largest, (statistics, units)."""
    unit: Array
    n: Array
    """The size of each one's stratum. It is 0 for one that is not used, or cannot be left out."""

    @staticmethod
    def of(changes: Array, stratum: Array, n_strata: int) -> "Jackknife":
        kept = jnp.isfinite(changes) & (stratum >= 0)
        changes = jnp.where(kept, changes, 0)
        unit = jnp.abs(changes).max(-1)
        changes = divide(changes, unit[:, None])

        def in_stratum(values: Array) -> Array:
            return jax.ops.segment_sum(values.T, stratum, n_strata)[stratum].T

        n = jnp.where(kept, in_stratum(kept.astype(changes.dtype)), 0)
        return Jackknife(jnp.where(kept, changes - divide(in_stratum(changes), n), 0), unit, n)

    @property
    def acceleration(self) -> Array:
        influence = divide((1 - self.n) * self.deviations, self.n)
        return divide((influence**3).sum(-1), 6 * (influence**2).sum(-1) ** 1.5)

    def margin(self, alpha: Array) -> Array:
        """t times the standard error, on the smallest stratum's n - 2 df."""
        variance = divide((self.n - 1) * self.deviations**2, self.n).sum(-1)
        df = jnp.where(self.n > 0, self.n, jnp.inf).min(-1) - 2
        return t_quantile(alpha / 2, jnp.maximum(df, 1)) * self.unit * root(variance)


def bca_levels(estimate: Array, replicates: Array, kept: Array, skew: Array, tails: Array) -> Array:
    """Efron's bias-corrected and accelerated levels; NaN if all replicates lie to one side."""
    side = jnp.where(kept, jnp.sign(estimate[:, None] - replicates), 0)
    bias = ndtri((1 + side.sum(-1) / kept.sum(-1).astype(side.dtype)) / 2)[:, None]
    z = bias + ndtri(tails)
    return ndtr(bias + z / jnp.maximum(1 - skew[:, None] * z, 0))


_HALVINGS = 32


class WithErrors(NamedTuple):
    """Estimates T, with their standard errors."""

    value: Array
    stderr: Array


def studentized_limits(
    observed: WithErrors, replicates: WithErrors, kept: Array, alpha: Array
) -> Array:
    """(statistics, 2)"""
    t = jnp.abs(replicates.value - observed.value[:, None]) / replicates.stderr
    n_kept = kept.sum(-1, dtype=jnp.int32)
    critical, _ = neighbours_at(t, kept, (n_kept - n_in_tail(alpha, n_kept))[:, None])
    return (
        observed.value[:, None] + jnp.array([-1, 1], t.dtype) * critical * observed.stderr[:, None]
    )


class NullRatios(NamedTuple):
    """A resample's t ratio, if the null value is d standard errors below the estimate.

    It is (a + b d) / sqrt(u + v d + w d^2), since the resampled y is linear in d.
    """

    a: Array
    b: Array
    u: Array
    v: Array
    w: Array

    def exceeds(self, d: Array) -> Array:
        """Whether it is as far from 0 as the data's own t ratio, which is d."""
        return (self.a + self.b * d) ** 2 >= d**2 * (self.u + d * (self.v + d * self.w))


def under_nulls(
    design: FixedDesign,
    coin_flips: Callable[[Array], Array],
    estimates: Callable[[FitState], WithErrors],
    observed: WithErrors,
) -> Callable[[Array], NullRatios]:
    """The function from a resample's number to its t ratios. Three fits give each."""
    influences = jax.jacrev(lambda y: estimates(design.fit(y)).value)(design.y)
    nulls = jax.vmap(design.under_null)(jnp.where(jnp.isfinite(influences), influences, 0))
    steps = jnp.array([-1, 0, 1], influences.dtype)

    def for_statistic(sign: Array, which: Array, null: tuple[Array, Array, Array]) -> NullRatios:
        (shift, residual, per_unit), unit = null, observed.stderr[which]

        def refit(d: Array) -> tuple[Array, Array]:
            y = design.fitted - d * unit * shift + sign * (residual + d * unit * per_unit)
            value, stderr = estimates(design.fit(y))
            return (value[which] - observed.value[which]) / unit + d, (stderr[which] / unit) ** 2

        (low, level, high), (below, u, above) = jax.vmap(refit)(steps)
        return NullRatios(level, (high - low) / 2, u, (above - below) / 2, (above + below) / 2 - u)

    def resampled(resample: Array) -> NullRatios:
        sign = jnp.where(coin_flips(resample), 1, -1).astype(influences.dtype)
        return jax.vmap(for_statistic, (None, 0, 0))(sign, jnp.arange(len(influences)), nulls)

    return resampled


def wild_limits(observed: WithErrors, ratios: NullRatios, kept: Array, alpha: Array) -> Array:
    """The wild scheme's limits, (statistics, 2). They are infinite if nothing is rejected."""
    needed = n_in_tail(alpha, kept.sum(-1, dtype=jnp.int32))

    def distance(share: Array) -> Array:
        return jnp.where(share < 1, 2 * divide(share, 1 - share), jnp.inf)

    def is_inside(side: Array, share: Array) -> Array:
        is_beyond = ratios.exceeds(-side * distance(share)[:, None]) & kept
        is_estimate = share == 0  # It is inside even if no resample could be fitted.
        return (is_beyond.sum(-1, dtype=jnp.int32) >= needed) | is_estimate

    def limit(side: Array) -> Array:
        start = jnp.zeros_like(observed.value)
        n_halvings = min(_HALVINGS, jnp.finfo(start.dtype).nmant)
        _, outside = halved(is_inside, side, start, start + 1, n_halvings)
        return observed.value + side * distance(outside) * observed.stderr

    return jax.vmap(limit, out_axes=-1)(jnp.array([-1, 1], observed.value.dtype))
