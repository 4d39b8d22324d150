"""The variance components of a mixed model, with what Satterthwaite's df need of them.

A contrast's variance v = l'Vl is a function of the estimated components, whose covariance is twice
the inverse of the REML criterion's Hessian H. By the delta method, with g the gradient of v,

    df = 2 v^2 / var(v) = v^2 / (g'H^-1 g) = v^2 / sum((l'V_a l)^2 / h_a),

where V_a is the derivative of V along the a-th of a set of directions that make H diagonal.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matmul
from jaxreg._core.status import has_numbers
from jaxreg._fitting.covariance.solution import KnownVariance, ResidualVariance, Solution
from jaxreg._fitting.estimates.df_rules import DfRule, MixedDf
from jaxreg._fitting.estimates.estimability import Estimability


class RandomEffects(ResidualVariance):
    """The covariance of a cluster's q random effects."""

    covariance: Array
    """With the intercept at the mean x, (q, q)."""
    residual_variance: Array
    """Within clusters, on the scale of the lines."""
    n_clusters: Array
    in_group: Array
    """The clusters that have rows in each group, (g,)."""

    def is_fitted(self, estimability: Estimability) -> Array:
        """Its lines need the variances, which a perfect fit does not give."""
        return estimability.usable & has_numbers(estimability.pair_status)

    def moved(self, by: Array) -> Array:
        """The covariance, with the intercept taken `by` further along x."""
        q = len(self.covariance)
        moving = jnp.eye(q, dtype=by.dtype) + by * jnp.eye(q, k=1, dtype=by.dtype)
        return matmul(matmul(moving, self.covariance), moving.T)


class RemlEffects(RandomEffects):
    """Those of a linear model, with how the estimates' covariance varies."""

    terms: Array
    """The V_a, over the residual variance. The first is V, along which all variances grow."""
    term_df: Array
    """The h_a. The first is n - p."""
    within_df: Array
    """What would be left for the residual variance if the clusters' effects were fixed."""

    def df_rule(self, solution: Solution) -> DfRule:
        return MixedDf(self.term_df[0], self.terms, self.term_df)

    def reported(self, solution: Solution) -> tuple[Array, Array]:
        return self.residual_variance, solution.residuals.df


class LatentEffects(RandomEffects, KnownVariance):
    """Those of a yes/no outcome or a count. Only the first has a latent residual variance."""

    rule: Array
    """Which quadrature sufficed."""
