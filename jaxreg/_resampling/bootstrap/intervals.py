"""Efron's bias-corrected and accelerated (BCa) interval, and the bootstrap standard error.

The BCa limit at the normal quantile z is the replicates' quantile at the level

    Phi(z_0 + (z_0 + z) / (1 - a (z_0 + z))),

where Phi(z_0) is the share of replicates below the estimate, and a = sum(u^3) / (6 sum(u^2)^1.5)
for the jackknife's influence values u. Arrays are (statistics, replicates).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxreg._core.algebra import divide

INTERVALS = ("percentile", "basic", "bca", "studentized")


def standard_error(replicates: Array, kept: Array) -> Array:
    n = kept.sum(-1).astype(replicates.dtype)
    mean = jnp.where(kept, replicates, 0).sum(-1) / n
    return jnp.sqrt((jnp.where(kept, replicates - mean[:, None], 0) ** 2).sum(-1) / (n - 1))


def acceleration(changes: Array, group: Array, n_groups: int) -> Array:
    """The jackknife skewness for several samples, from the changes on leaving out each row."""
    kept = jnp.isfinite(changes) & (group >= 0)
    changes = jnp.where(kept, changes, 0)
    changes = divide(changes, jnp.abs(changes).max(-1, keepdims=True))

    def in_group(values: Array) -> Array:
        return jax.ops.segment_sum(values.T, group, n_groups)[group].T

    n = in_group(kept.astype(changes.dtype))
    influence = jnp.where(kept, divide((n - 1) * (divide(in_group(changes), n) - changes), n), 0)
    return divide((influence**3).sum(-1), 6 * (influence**2).sum(-1) ** 1.5)


def bca_levels(estimate: Array, replicates: Array, kept: Array, skew: Array, tails: Array) -> Array:
    """Efron's bias-corrected and accelerated levels; NaN if all replicates lie to one side."""
    side = jnp.where(kept, jnp.sign(estimate[:, None] - replicates), 0)
    bias = ndtri((1 + side.sum(-1) / kept.sum(-1).astype(side.dtype)) / 2)[:, None]
    z = bias + ndtri(tails)
    return ndtr(bias + z / jnp.maximum(1 - skew[:, None] * z, 0))
