"""An error variance for each group, on its share of the residual degrees of freedom (Welch).

V = sum(s_g^2 U (X_g'W_g X_g) U),    U = (X'WX)^-1
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, dot, matmul, total
from jaxreg._core.status import Status
from jaxreg._fitting.covariance.sandwich import SANDWICH_ROUNDINGS
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.estimates.df_rules import WelchDf
from jaxreg._fitting.estimates.estimates import Estimates, ZeroVariance
from jaxreg._fitting.linear.factorisation import Factorisation


class GroupVariances(NamedTuple):
    """Each group's term U (X_g'W_g X_g) U, for the parts of U that the groups share."""

    shared: Array
    """(g, shared, shared)"""
    of_controls: Array
    """(g, c)"""

    @staticmethod
    def of(design: Factorisation, by_group: Array) -> "GroupVariances":
        """From each group's term of the common columns' cross-products S, (g, m, m)."""
        inverse = design.inverse.common
        reach = inverse.times_rows(design.to_estimates) if design.is_reduced else inverse.matrix()
        on_controls = inverse.times_rows(design.to_reported.controls)
        return GroupVariances(
            shared=matmul(matmul(reach, by_group), reach.T),
            of_controls=dot(matmul(on_controls, by_group), on_controls),
        )

    def estimates(self, solution: Solution) -> Estimates:
        unscaled, residuals = solution.unscaled, solution.residuals
        variances, group_df = solution.assumed.in_groups(residuals)
        dispersion, df = solution.assumed.reported(solution)
        relative = divide(variances, dispersion)
        shared_terms = relative[:, None, None] * self.shared
        covariance = unscaled._replace(
            blocks=unscaled.blocks.scaled(relative),
            shared=total(shared_terms, 0),
            of_controls=total(relative[:, None] * self.of_controls, 0),
        )
        lacks_df = jnp.any(solution.estimability.usable & (residuals.group_df < 0.5))
        is_imprecise = jnp.any(residuals.is_imprecise & (residuals.sse > 0))
        estimability = solution.estimability.failing(
            (lacks_df, Status.TOO_FEW_ROWS), (is_imprecise, Status.LOW_PRECISION)
        )
        return solution._replace(estimability=estimability).with_covariance(
            covariance,
            dispersion,
            WelchDf(df, shared_terms, group_df),
            ZeroVariance(variances * residuals.group_df, residuals.group_df, SANDWICH_ROUNDINGS, 0),
        )
