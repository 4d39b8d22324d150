"""The normal equations X'WX b = X'Wy, solved from a factorisation and y's moments."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import steering
from jaxreg._core.algebra import dot, matmul, matvec, some, total, vecmat
from jaxreg._core.status import Status, first_status, has_numbers
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.estimates.estimability import Estimability
from jaxreg._fitting.least_squares.factorisation import (
    CommonSlopes,
    Factorisation,
    OwnLines,
    centres_of,
    controls_part,
    factorise,
    groups_of,
    terms_part,
)
from jaxreg._fitting.least_squares.lines import GroupResiduals, SolvedLines
from jaxreg._fitting.moments.controls import ControlProducts, Controls, controls_for, moments_for
from jaxreg._fitting.moments.moments import Moments, tolerances_of, variables
from jaxreg._fitting.moments.tolerances import Tolerances


class Coefficients(NamedTuple):
    """b on the columns of a `Basis`, whose own part and common part are orthogonal."""

    own: Array
    """(g, r)"""
    common: Array | None
    """(m,)"""


class ResidualSquares(NamedTuple):
    """A residual sum of squares y'Wy - b'X'Wy, with the tolerances under which it is rounding."""

    squares: Array
    tolerances: Tolerances

    @property
    def value(self) -> Array:
        return jnp.where(self.squares > self.tolerances.singular**2, self.squares, 0)

    @property
    def is_imprecise(self) -> Array:
        return self.value < self.tolerances.low_precision**2

    def less(self, explained: Array, slopes: Array, tolerances: Tolerances) -> "ResidualSquares":
        """After a regression with these slopes, on variables with these tolerances."""
        inherited = tolerances.each(lambda tolerance: dot(tolerance, jnp.abs(slopes)))
        return ResidualSquares(self.squares - explained, self.tolerances.each(jnp.add, inherited))


class Solution(NamedTuple):
    """The coefficients, with the residual sum of squares of each group and of all."""

    coefficients: Coefficients
    in_groups: ResidualSquares
    in_all: ResidualSquares

    def with_squares(self, sse: Array) -> "Solution":
        """With each group's sum of squares as read from the residuals."""
        squares = jnp.where(jnp.isfinite(sse) & (self.in_all.value > 0), sse, 0)
        return self._replace(in_groups=self.in_groups._replace(squares=squares))


def finite_outcome(moments: Moments, groups: OwnLines) -> tuple[Array, Tolerances]:
    """Which usable groups have finite values of y, and y's tolerances in them."""
    is_finite = groups.usable & jnp.isfinite(moments.cross[:, -1, -1])
    tolerances = tolerances_of(variables(moments, slice(-1, None)))
    return is_finite, tolerances.each(lambda tolerance: jnp.where(is_finite, tolerance[:, 0], 0))


def fit_common(
    common: CommonSlopes, products: Array, left: ResidualSquares
) -> tuple[Array, ResidualSquares]:
    """The common slopes, and what they leave of the outcome's squares over all groups."""
    slopes = common.inverse.times(products)
    return slopes, left.less(common.inverse.quadratic(products), slopes, common.tolerances)


def explained_in_groups(
    slopes: Array, products: Array, cross: Array, most_slices: int | None = None
) -> Array:
    """What common slopes b take from each group's sum of squares: 2 b'X_g'y_g - b'X_g'X_g b.

    `slopes` are (m, ...), their `products` with y (g, m, ...) and their `cross`-products (g, m, m).
    """
    flat = cross.reshape(-1, len(slopes))
    fitted = matvec(flat, slopes) if slopes.ndim == 1 else matmul(flat, lax.collapse(slopes, 1))
    return total((2 * products - fitted.reshape(products.shape)) * slopes, 1, most_slices)


def solve_outcome(
    design: Factorisation, moments: Moments, with_controls: ControlProducts | None
) -> Solution:
    """Each group's own slopes, then the common ones from what those leave of y."""
    groups, common, r = design.groups, design.common, design.groups.n_free
    is_finite, tolerances = finite_outcome(moments, groups)
    with_y = jnp.where(is_finite[:, None], moments.cross[..., -1], 0)
    own, in_groups = with_y[:, :r], ResidualSquares(with_y[:, -1], tolerances)
    if r:
        own = groups.inverse.times(with_y[:, :r])
        in_groups = in_groups.less(groups.inverse.quadratic(with_y[:, :r]), own, groups.tolerances)
    slopes, in_all = (
        None,
        ResidualSquares(total(in_groups.value), groups.in_all(in_groups.tolerances)),
    )
    if common is not None:
        assert common.by_group is not None
        products, pooled = with_y[:, r:-1], None
        if with_controls is not None:
            by_group = jnp.where(is_finite[:, None], with_controls.by_group, 0)
            products = jnp.concatenate([products, by_group], -1)
            pooled = with_controls.pooled
        through_x = vecmat(with_y[:, :r], common.loading.slope)
        pooled = total(products, 0) if pooled is None else jnp.where(is_finite.any(), pooled, 0)
        slopes, in_all = fit_common(common, pooled + total(through_x, 0), in_all)
        cross, own_tolerances = common.by_group
        explained = explained_in_groups(slopes, products + through_x, cross)
        in_groups = in_groups.less(explained, slopes, own_tolerances)
    return Solution(Coefficients(own, slopes), in_groups, in_all)


def lines_of(
    spec: Spec, design: Factorisation, moments: Moments, solution: Solution
) -> SolvedLines:
    groups, ((slope, common_slope), in_groups, in_all) = design.groups, solution
    is_infinite = ~jnp.isfinite(moments.cross[:, -1, -1])
    if_infinite = Status.OUT_OF_RANGE if spec.family == "lognormal" else Status.NON_FINITE
    group_status = jnp.where(is_infinite, jnp.int8(if_infinite), groups.status)
    centres = centres_of(moments, groups._replace(status=group_status))
    level, reported = centres.mean[:, -1], jnp.zeros(0, slope.dtype)
    if design.common is not None and common_slope is not None:
        level += matvec(design.common.loading.level, common_slope)
        slope += matvec(design.common.loading.slope, common_slope)
        of_controls = controls_part(spec, groups, common_slope)
        n_common = 0 if spec.absorbs else spec.n_covariates - groups.n_free
        reported = common_slope[:n_common] if of_controls is None else of_controls
    of_residuals = (
        (some(groups.usable) & (in_all.value == 0), Status.PERFECT_FIT),
        (in_all.is_imprecise, Status.LOW_PRECISION),
    )
    status = first_status(
        (design.status == Status.INVALID_INPUT.value, design.status),
        (some(is_infinite), if_infinite),
        (~has_numbers(design.status), design.status),
        *(of_residuals if spec.fewest_residual_df else ()),
        (True, design.status),
    )
    terms = terms_part(spec, groups)
    return SolvedLines(
        term_slopes=None if terms is None or common_slope is None else common_slope[terms],
        centres=centres,
        level=level,
        slope=slope,
        common_slope=reported,
        unscaled=design.unscaled,
        group_terms=design.group_terms,
        residuals=GroupResiduals(
            in_groups.value, in_all.value, design.df, design.group_df, in_groups.is_imprecise
        ),
        estimability=Estimability(*steering.computed_once((group_status, status)), design.aliasing),
    )


@partial(jax.jit, static_argnums=0, inline=True)  # Programs of one model share this trace.
def solve(
    variant: Variant,
    moments: Moments,
    controls: Controls | None = None,
    with_controls: Array | None = None,
    of_x: Moments | None = None,
    held_at: Array | None = None,
) -> SolvedLines:
    """Both steps, from moments alone. Given x's own, outcomes that share them share the first."""
    (spec, n_free, _), moments = variant, moments_for(variant, moments)
    of_x = moments if of_x is None else moments_for(variant, of_x)
    groups = groups_of(of_x, n_free, spec.fewest_residual_df)
    design = factorise(spec, groups, of_x, controls_for(variant, controls), None, held_at)
    products = None if with_controls is None else ControlProducts(with_controls)
    return lines_of(spec, design, moments, solve_outcome(design, moments, products))
