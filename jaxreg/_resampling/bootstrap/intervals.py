"""Bootstrap intervals from replicates. Arrays are (statistics, replicates)."""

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
