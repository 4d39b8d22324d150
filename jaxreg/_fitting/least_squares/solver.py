"""The normal equations X'WX b = X'Wy, solved from sums, whose rows need not be at hand.

The residual sum of squares is the difference y'Wy - b'X'Wy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import steering
from jaxreg._core.algebra import dot, finite, matmul, matvec, some, total
from jaxreg._core.status import Status, first_status, has_numbers
from jaxreg._fitting.covariance.separate import GroupVariances
from jaxreg._fitting.covariance.solution import GroupResiduals, ResidualVariance, Solution
from jaxreg._fitting.design.spec import Spec, Variant
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.estimability import Aliasing, Estimability
from jaxreg._fitting.linear.design import DesignSums, bounded, unless_infinite
from jaxreg._fitting.linear.factorisation import Factorisation, factorise, group_df_of
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.group_lines import GroupLines, centres_of
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.moments import (
    Moments,
    tolerances_of,
    variables,
    with_variable,
    without_last_covariate,
)
from jaxreg._fitting.moments.tolerances import Tolerances
from jaxreg._fitting.state import BothModels, FitState


class ResidualSquares(NamedTuple):
    """A sum of squares, with the tolerances under which it is rounding."""

    squares: Array
    tolerances: Tolerances

    @staticmethod
    def of_outcome(moments: Moments, groups: GroupLines) -> "ResidualSquares":
        """Those of y about each group's mean. They are 0 unless it is usable and y is finite."""
        of_y, is_kept = variables(moments, slice(-1, None)), has_outcome(moments, groups)
        tolerances = tolerances_of(of_y).each(lambda each: jnp.where(is_kept, each[:, 0], 0))
        return ResidualSquares(jnp.where(is_kept, of_y.cross[:, 0, 0], 0), tolerances)

    @property
    def value(self) -> Array:
        return jnp.where(self.squares > self.tolerances.singular**2, self.squares, 0)

    @property
    def is_imprecise(self) -> Array:
        return self.value < self.tolerances.low_precision**2

    def inheriting(self, slopes: Array, tolerances: Tolerances) -> "ResidualSquares":
        """With the rounding that these slopes bring, of variables with these tolerances."""
        inherited = tolerances.each(lambda tolerance: dot(tolerance, jnp.abs(slopes)))
        return self._replace(tolerances=self.tolerances.each(jnp.add, inherited))

    def less(self, explained: Array, slopes: Array, tolerances: Tolerances) -> "ResidualSquares":
        """After a regression with those slopes."""
        return self._replace(squares=self.squares - explained).inheriting(slopes, tolerances)

    def pooled(self) -> "ResidualSquares":
        """From each group's, their total."""
        return ResidualSquares(total(self.value), self.tolerances.pooled())

    def by_group(self, in_groups: "ResidualSquares", df: Array, group_df: Array) -> GroupResiduals:
        return GroupResiduals(in_groups.value, self.value, df, group_df, in_groups.is_imprecise)


def has_outcome(moments: Moments, groups: GroupLines) -> Array:
    """Which groups are usable, and have finite values of y."""
    return groups.usable & jnp.isfinite(moments.cross[:, -1, -1])


def explained_in_groups(
    slopes: Array, products: Array, cross: Array, most_slices: int | None = None
) -> Array:
    """What common slopes b take from each group's sum of squares: 2 b'X_g'y_g - b'X_g'X_g b.

    `slopes` are (m, ...), their `products` with y (g, m, ...) and their `cross`-products (g, m, m).
    """
    flat = cross.reshape(-1, len(slopes))
    fitted = matvec(flat, slopes) if slopes.ndim == 1 else matmul(flat, lax.collapse(slopes, 1))
    return total((2 * products - fitted.reshape(products.shape)) * slopes, 1, most_slices)


def estimability_of(
    spec: Spec,
    moments: Moments,
    groups: GroupLines,
    of_design: Array,
    residual: ResidualSquares,
    aliasing: Aliasing | None = None,
) -> Estimability:
    """The design's statuses, with those that y and its residual sum of squares add."""
    is_infinite = ~jnp.isfinite(moments.cross[:, -1, -1])
    if_infinite = Status.OUT_OF_RANGE if spec.family == "lognormal" else Status.NON_FINITE
    group_status = jnp.where(is_infinite, jnp.int8(if_infinite), groups.status)
    status = first_status(
        (of_design == Status.INVALID_INPUT.value, of_design),
        (some(is_infinite), if_infinite),
        (~has_numbers(of_design), of_design),
        (some(groups.usable) & (residual.value == 0), Status.PERFECT_FIT),
        (residual.is_imprecise, Status.LOW_PRECISION),
        (True, of_design),
    )
    return Estimability(*steering.computed_once((group_status, status)), aliasing)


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
