"""The variance components of a mixed model, with what Satterthwaite's df need of them.

A contrast's variance v = l'Vl is a function of the estimated components, whose covariance is twice
the inverse of the REML criterion's Hessian H. By the delta method, with g the gradient of v,

    df = 2 v^2 / var(v) = v^2 / (g'H^-1 g) = v^2 / sum((l'V_a l)^2 / h_a),

where V_a is the derivative of V along the a-th of a set of directions that make H diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matmul


class RandomEffects(NamedTuple):
    """The covariance of a cluster's q random effects, and how the estimates' covariance varies."""

    covariance: Array
    """With the intercept at the mean x, (q, q)."""
    residual_variance: Array
    terms: Array
    """The V_a. The first is V itself, along which all the variances grow together."""
    term_df: Array
    """The h_a. The first is n - p."""
    n_clusters: Array
    in_group: Array
    """The clusters that have rows in each group, (g,)."""
    within_df: Array
    """What would be left for the residual variance if the clusters' effects were fixed."""
    of_terms: Array | None = None
    """As `terms`, for the covariance of `TermEstimates`."""

    def moved(self, by: Array) -> Array:
        """The covariance, with the intercept taken `by` further along x."""
        q = len(self.covariance)
        moving = jnp.eye(q, dtype=by.dtype) + by * jnp.eye(q, k=1, dtype=by.dtype)
        return matmul(matmul(moving, self.covariance), moving.T)
