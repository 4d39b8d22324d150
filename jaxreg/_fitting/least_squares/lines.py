"""The least-squares solution of one dataset, with a line for each group, and its residual sums.

In the shapes, g is groups, r the covariates with a slope in each group, and c the controls.
"""

from typing import NamedTuple

from jax import Array

from jaxreg._core.algebra import divide
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.df_rules import DfRule
from jaxreg._fitting.estimates.estimability import Estimability
from jaxreg._fitting.estimates.estimates import Centres, Estimates, ZeroVariance


class GroupResiduals(NamedTuple):
    """The residual sums of squares sum(w_i e_i^2), by group and in all, with their df."""

    sse: Array
    """Each group's residual sum of squares, (g,)."""
    total: Array
    df: Array
    group_df: Array
    """Each group's share of `df`: its rows less their leverage, (g,)."""
    is_imprecise: Array
    """Whether a group's `sse` has lost most of its digits, (g,)."""

    @property
    def mean_square(self) -> Array:
        return divide(self.total, self.df)


class GroupTerms(NamedTuple):
    """Each group's term U (X_g'W X_g) U of U = (X'WX)^-1, for some of U's parts."""

    shared: Array
    of_controls: Array | None
    of_terms: Array | None = None


class SolvedLines(NamedTuple):
    """The least-squares solution b = (X'WX)^-1 X'Wy, before its covariance is estimated."""

    centres: Centres
    level: Array
    """As in `Estimates`, (g,)."""
    slope: Array
    """(g, r)"""
    common_slope: Array
    """Of the controls, (c,); for parallel lines, of the covariates."""
    unscaled: BlockCovariance
    """(X'WX)^-1"""
    group_terms: GroupTerms | None
    """Only where the groups' variances are estimated apart."""
    residuals: GroupResiduals
    estimability: Estimability
    term_slopes: Array | None = None
    """Those of `TermEstimates`."""

    def estimates(
        self,
        covariance: BlockCovariance,
        df_rule: DfRule,
        estimability: Estimability,
        zero_variance: ZeroVariance | None = None,
        dispersion: Array | None = None,
    ) -> Estimates:
        """With a covariance. The dispersion is the residual mean square, unless it is given."""
        return Estimates(
            centres=self.centres,
            level=self.level,
            slope=self.slope,
            covariance=covariance,
            df_rule=df_rule,
            estimability=estimability,
            unscaled=self.unscaled,
            dispersion=self.residuals.mean_square if dispersion is None else dispersion,
            zero_variance=zero_variance,
            common_slope=None if covariance.with_slope is None else self.common_slope[0],
        )
