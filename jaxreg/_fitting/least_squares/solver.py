"""The normal equations X'WX b = X'Wy, solved from sums, whose rows need not be at hand."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import dot, finite, matmul, matvec, total
from jaxreg._fitting.covariance.separate import GroupVariances
from jaxreg._fitting.covariance.solution import ResidualVariance, Solution
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.least_squares.residual_squares import (
    ResidualSquares,
    estimability_of,
    has_outcome,
)
from jaxreg._fitting.linear.basis import bounded, unless_infinite
from jaxreg._fitting.linear.factorisation import Factorisation, factorise, group_df_of
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.linear.sums import DesignSums
from jaxreg._fitting.moments.group_lines import centres_of
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.moments import Moments, with_variable, without_last_covariate
from jaxreg._fitting.state import BothModels, FitState


class OutcomeSums(NamedTuple):
    """Each group's sums of y, about a centre near its mean."""

    centre: Array
    products: Array
    """X'Wy, (g, k)."""
    squares: Array
    """y'Wy, (g,)."""

    @property
    def _totals(self) -> Array:
        return unless_infinite(self.products[:, 0], self.centre, self.squares)

    def moments(self, design: DesignSums) -> Moments:
        """Of the covariates and y."""
        of_x, first = design.moments, self._totals
        r = of_x.mean.shape[-1]
        x_offset = of_x.mean - design.basis.centre[:, :r]
        with_x = self.products[:, 1 : 1 + r] - x_offset * first[:, None]
        return with_variable(of_x, self.centre, first, with_x, self.squares)

    def with_controls(self, spec: Spec, design: DesignSums) -> Array | None:
        """The centred Z'Wy, in the user's own controls."""
        if not spec.n_controls:
            return None
        centred = self.products[:, 1:] - design.means * self._totals[:, None]
        return matmul(centred, design.basis.inverse_transform[spec.n_covariates :].T)

    def for_model(self, variant: Variant) -> "OutcomeSums":
        if not variant.drops_product:
            return self
        return self._replace(products=self.products[:, variant.columns])


def centred_outcome(matrix: ModelMatrix, weights: Array, y: Array) -> tuple[Array, Array]:
    """y less its groups' means, and 0 where the weight is; and those means."""
    y = jnp.where(weights > 0, bounded(y), 0)
    centre = finite(matrix.totals(weights * y) / matrix.totals(weights))
    return jnp.where(weights > 0, y - by_row(centre, matrix.group), 0), centre


def outcome_sums(matrix: ModelMatrix, weights: Array, centred: Array, centre: Array) -> OutcomeSums:
    # An infinite term would spoil the other groups' sums too, where 0 multiplies it.
    squares = matrix.totals(jnp.minimum(weights * centred**2, jnp.finfo(centred.dtype).max))
    return OutcomeSums(centre, matrix.products(weights * centred), squares)


class Solver(NamedTuple):
    """One model's factorised design, with the covariances and df that need no outcome."""

    design: Factorisation
    unscaled: BlockCovariance
    group_df: Array
    separate: GroupVariances | None

    @staticmethod
    def of(variant: Variant, sums: DesignSums) -> "Solver":
        """`sums` are those of the separate lines."""
        design, separate = factorise(variant, sums.for_model(variant)), None
        if variant.spec.has_group_variances:
            separate = GroupVariances.of(design, design.inverse.left_by_lines(design.gram))
        return Solver(design, design.unscaled(), group_df_of(design), separate)

    def solve(
        self, variant: Variant, moments: Moments, outcome: OutcomeSums
    ) -> tuple[Solution, Array]:
        """With b, (g, k). The `moments` and the `outcome` are those of the separate lines."""
        design, outcome = self.design, outcome.for_model(variant)
        moments = without_last_covariate(moments) if variant.drops_product else moments
        is_kept = has_outcome(moments, design.groups)
        of_y = ResidualSquares.of_outcome(moments, design.groups)
        products = jnp.where(is_kept[:, None], outcome.products, 0)
        of_y = of_y._replace(squares=jnp.where(is_kept, outcome.squares, 0))
        b = design.inverse.times(products)
        explained = dot(2 * products - matvec(design.gram, b), b)
        in_groups = of_y.less(explained, b, design.tolerances)
        sse = total(of_y.squares) - design.inverse.quadratic(products)
        in_all = ResidualSquares(sse, in_groups.tolerances.pooled())
        return self.solution(variant.spec, moments, outcome.centre, b, in_groups, in_all), b

    def solution(
        self,
        spec: Spec,
        moments: Moments,
        y_centre: Array,
        coefficients: Array,
        in_groups: ResidualSquares,
        in_all: ResidualSquares,
    ) -> Solution:
        design, groups = self.design, self.design.groups
        estimability = estimability_of(
            spec, moments, groups, design.status, in_all, design.aliasing
        )
        groups = groups._replace(status=estimability.group_status)
        centres, reported = centres_of(moments, groups), design.reported(coefficients)
        return Solution(
            centres=centres,
            level=groups.kept(y_centre - centres.origin[-1]) + reported.lines[:, 0],
            slope=reported.lines[:, 1:],
            common_slope=reported.common,
            control_slope=reported.controls,
            unscaled=self.unscaled,
            residuals=in_all.by_group(in_groups, design.df, self.group_df),
            estimability=estimability,
            assumed=ResidualVariance(),
            separate=self.separate,
        )


def state_from(
    spec: Spec, design: DesignSums, outcome: OutcomeSums, solved: BothModels[Solution] | None
) -> FitState:
    return FitState(
        moments=outcome.moments(design),
        spec=spec,
        solved=solved,
        controls=design.controls(spec),
        with_controls=outcome.with_controls(spec, design),
    )
