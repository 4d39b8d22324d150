"""Efron's bias-corrected and accelerated (BCa) interval, and the jackknife's.

The BCa limit at the normal quantile z is the replicates' quantile at the level

    Phi(z_0 + (z_0 + z) / (1 - a (z_0 + z))),

where Phi(z_0) is the share of replicates below the estimate, and a = sum(u^3) / (6 sum(u^2)^1.5)
for the jackknife's influence values u. Arrays are (statistics, replicates).
"""

from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxreg._core.algebra import divide, root
from jaxreg._core.choices import Interval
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
