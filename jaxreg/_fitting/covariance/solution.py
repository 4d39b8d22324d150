"""`Solution`: what every estimator gives for one model, and the variance that the model assumes.

A contrast's variance v = l'Vl is a function of the estimated components, whose covariance is twice
the inverse of the REML criterion's Hessian H. By the delta method, with g the gradient of v,

    df = 2 v^2 / var(v) = v^2 / (g'H^-1 g) = v^2 / sum((l'V_a l)^2 / h_a),

where V_a is the derivative of V along the a-th of a set of directions that make H diagonal.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, matmul
from jaxreg._core.result import Result
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.design.factors import REML
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.df_rules import DfRule, MixedDf, residual_df
from jaxreg._fitting.estimates.estimability import Estimability
from jaxreg._fitting.estimates.estimates import Centres, Estimates, ZeroVariance


class GroupResiduals(NamedTuple):
    """The residual sums of squares sum(w_i e_i^2), by group and in all, with their df."""

    sse: Array
    """(g,)"""
    total: Array
    df: Array
    group_df: Array
    """Each group's share of `df`: its rows less their leverage, (g,)."""
    is_imprecise: Array
    """Whether a group's `sse` has lost most of its digits, (g,)."""

    @property
    def mean_square(self) -> Array:
        return divide(self.total, self.df)


class RobustErrors(Protocol):
    """A covariance that does not rest on the model's own variance."""

    def estimates(self, solution: "Solution") -> Estimates: ...


class Solution(NamedTuple):
    """One model's coefficients, with what each kind of covariance needs."""

    centres: Centres
    level: Array
    """As in `Estimates`, (g,)."""
    slope: Array
    """(g, r)"""
    common_slope: Array
    """As in `Estimates`, (n,)."""
    control_slope: Array
    """Only the separate lines report them, (c,)."""
    unscaled: BlockCovariance
    """The inverse of the information, such as (X'WX)^-1."""
    residuals: GroupResiduals
    estimability: Estimability
    assumed: "ResidualVariance"
    robust: RobustErrors | None = None
    separate: RobustErrors | None = None
    """With a variance for each group, where the covariance is that or may be moderated into it."""

    def estimates(self, covariance: str, count: Array) -> Estimates:
        """With the covariance of this name. `count` is each group's rows."""
        errors = self.separate if covariance == "separate" else self.robust
        if errors is None or covariance in ("pooled", REML):
            return self.assumed.estimates(self)
        is_lone = count == 1  # One row has no error variance of its own.
        estimability = self.estimability.failing_groups(is_lone, Status.TOO_FEW_ROWS)
        return errors.estimates(self._replace(estimability=estimability))

    def with_covariance(
        self,
        covariance: BlockCovariance,
        dispersion: Array,
        df_rule: DfRule,
        zero_variance: ZeroVariance | None = None,
    ) -> Estimates:
        """V is the dispersion times this covariance."""
        return Estimates(
            centres=self.centres,
            level=self.level,
            slope=self.slope,
            common_slope=self.common_slope,
            covariance=covariance,
            dispersion=dispersion,
            df_rule=df_rule,
            estimability=self.estimability,
            unscaled=self.unscaled,
            zero_variance=zero_variance,
        )

    def zero_variance(self, in_joint_tests: int, in_estimates: int) -> ZeroVariance:
        residuals = self.residuals
        return ZeroVariance(residuals.sse, residuals.group_df, in_joint_tests, in_estimates)


class ResidualVariance(Result):
    """One error variance, estimated by the residual mean square. Other models subclass it."""

    def estimates(self, solution: Solution) -> Estimates:
        variance, _ = self.reported(solution)
        return solution.with_covariance(solution.unscaled, variance, self.df_rule(solution))

    def df_rule(self, solution: Solution) -> DfRule:
        return residual_df(solution.residuals.df)

    def reported(self, solution: Solution) -> tuple[Array, Array]:
        """The residual variance and its df, as a `Fit` shows them."""
        return solution.residuals.mean_square, solution.residuals.df

    def in_groups(self, residuals: GroupResiduals) -> tuple[Array, Array]:
        """Each group's own error variance, and its df."""
        return divide(residuals.sse, residuals.group_df), residuals.group_df

    def is_fitted(self, estimability: Estimability) -> Array:
        """Which groups have fitted values."""
        return estimability.is_fitted


class KnownVariance(ResidualVariance):
    """The variance that a family gives each mean. Tests are then z tests."""

    def estimates(self, solution: Solution) -> Estimates:
        one = jnp.ones_like(solution.residuals.df)
        return solution.with_covariance(solution.unscaled, one, self.df_rule(solution))

    def df_rule(self, solution: Solution) -> DfRule:
        return residual_df(jnp.full_like(solution.residuals.df, jnp.inf))


class Drift(NamedTuple):
    """Chi-square tests that log hazard ratios keep to one value over time.

    The first is for the groups' lines, and the second for the controls.
    """

    statistic: Array
    df: Array


class ProportionalHazards(KnownVariance):
    """What a Cox model assumes, with the evidence against it if these are the separate lines."""

    n_events: Array
    """In each group."""
    drift: Drift | None


class Prior(ResidualVariance):
    """The scaled inverse chi-square prior of the error variance: s_0^2 on df_0.

    It gives Smyth's (2004) posterior variance, (df s^2 + df_0 s_0^2) / (df + df_0).
    """

    variance: Array
    df: Array
    """It may be infinite."""
    all_df: Array
    """Of all the outcomes together, which no estimate can have more than."""
    of_groups: "Prior | None" = None
    """One for each group's own variance, if the covariance is the separate one."""

    def mended(self, estimability: Estimability) -> Estimability:
        """With a prior, even a perfect fit has an error to be tested against."""
        status = estimability.pair_status
        is_mended = (status == Status.PERFECT_FIT.value) & (self.df > 0)
        return estimability._replace(pair_status=jnp.where(is_mended, jnp.int8(Status.OK), status))

    def posterior(self, mean_square: Array, df: Array) -> tuple[Array, Array]:
        weight = divide(df, df + self.df)
        variance = weight * mean_square + (1 - weight) * self.variance
        return variance, jnp.minimum(df + self.df, self.all_df)

    def df_rule(self, solution: Solution) -> DfRule:
        return residual_df(self.reported(solution)[1])

    def reported(self, solution: Solution) -> tuple[Array, Array]:
        return self.posterior(solution.residuals.mean_square, solution.residuals.df)

    def in_groups(self, residuals: GroupResiduals) -> tuple[Array, Array]:
        own = super().in_groups(residuals)
        return own if self.of_groups is None else self.of_groups.posterior(*own)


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
