"""Least squares from moments.

One solver serves every model. The first `n_free` variables get a slope in each group and the
others a common one, so Alvord's model A has n_free = r and the parallel lines of model C have 0.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import Swept, diagonal, divide, dot, matvec, quadratic, some, sweep, total
from jaxreg._core.status import Status, first_status
from jaxreg._fitting.errors import Covariance, Errors, Loading
from jaxreg._fitting.lines import Centres, Lines, Residuals
from jaxreg._fitting.moments import (
    Floors,
    Moments,
    extent_of,
    floors_of,
    means_about,
    only_groups,
    origin_of,
    pool,
)


class _Within(NamedTuple):
    """Each group's regression of the controls and the outcome on x; zero if it is not usable."""

    inverse: Array
    """Of x's cross-products, (g, r, r)."""
    slopes: Array
    """(g, r, c + 1)"""
    left: Array
    """The cross-products of what x leaves, (g, c + 1, c + 1)."""
    floors: Floors
    """For what x leaves, which inherits x's rounding, (g, c + 1)."""
    is_rough: Array
    """Whether a slope has lost most of its digits."""
    group_status: Array


@partial(jax.jit, static_argnums=(1, 2), inline=True)  # Programs of one model share this trace.
def solve(moments: Moments, n_free: int, n_covariates: int) -> Lines:
    """Least squares on the groups that can be fitted.

    A group needs n_free + 2 rows for slopes of its own, and a single row for a level.
    """
    within = _within_groups(moments, n_free)
    usable = within.group_status == Status.OK.value
    weight = jnp.where(usable, moments.weight, 0)
    centres = _centres(moments, weight, usable)
    common = _common_slopes(within)
    common_slope = common.solution[:, 0]
    to_residual = jnp.append(-common_slope, jnp.ones(1, common_slope.dtype))
    residuals, is_rough = _residuals(moments.count, within, common, to_residual)
    design = _design(weight, centres, within, common)
    status = _status(moments, n_covariates, within, common, residuals, is_rough)
    return Lines(
        centres=centres,
        level=centres.mean[:, -1] + dot(design.loading.level, common_slope),
        slope=matvec(within.slopes, to_residual),
        common_slope=common_slope,
        design=design,
        errors=design,
        control_cross=within.left[:, :-1, :-1],
        residuals=residuals,
        group_status=within.group_status,
        pair_status=status,
    )


def _within_groups(moments: Moments, r: int) -> _Within:
    cross, floors = moments.cross, floors_of(moments)
    swept = sweep(cross[:, :r, :r], cross[:, :r, r:], cross[:, r:, r:], floors.no_digits[:, :r])
    status = _group_status(moments, swept.rank, floors.no_digits, r)
    usable = status == Status.OK.value
    inverse, slopes, left = (
        jnp.where(usable[:, None, None], matrix, 0)
        for matrix in (swept.inverse, swept.solution, swept.remainder)
    )

    def inherited(floor: Array) -> Array:
        through_x = total(jnp.abs(slopes) * floor[:, :r, None], -2)
        return jnp.where(usable[:, None], floor[:, r:] + through_x, 0)

    is_rough = some(_loses_digits(inverse, floors.few_digits[:, :r]))
    return _Within(inverse, slopes, left, Floors(*map(inherited, floors)), is_rough, status)


def _group_status(moments: Moments, rank: Array, floor: Array, n_free: int) -> Array:
    squares = diagonal(moments.cross)
    return first_status(
        (~jnp.isfinite(total(squares) + moments.weight), Status.NON_FINITE),
        (moments.count < (n_free + 2 if n_free else 1), Status.TOO_FEW_ROWS),
        (some((squares <= floor**2)[:, :n_free]), Status.CONSTANT_COVARIATE),
        (rank < n_free, Status.COLLINEAR),
    )


def _centres(moments: Moments, weight: Array, usable: Array) -> Centres:
    origin = origin_of(moments)
    mean = jnp.where(usable[:, None], means_about(moments, origin), 0)
    return Centres(origin, mean, divide(total(weight[:, None] * mean, 0), total(weight)))


def _pooled_floor(floor: Array) -> Array:
    """For the controls, over all groups."""
    return jnp.sqrt(total(floor[:, :-1] ** 2, 0))


def _common_slopes(within: _Within) -> Swept:
    """What x leaves of the controls is pooled over the groups, and so is their slope."""
    pooled = total(within.left, 0)
    return sweep(pooled[:-1, :-1], pooled[:-1, -1:], floor=_pooled_floor(within.floors.no_digits))


def _residuals(
    count: Array, within: _Within, common: Swept, to_residual: Array
) -> tuple[Residuals, Array]:
    """Also whether their sum of squares over all groups has lost most of its digits."""
    usable, n_free = within.group_status == Status.OK.value, within.inverse.shape[-1]
    floors = Floors(*(dot(floor, jnp.abs(to_residual)) ** 2 for floor in within.floors))
    sse = quadratic(within.left, to_residual)
    sse = jnp.where(sse > floors.no_digits, sse, 0)
    rows_left = jnp.where(usable, count - (n_free + 1), 0)
    residuals = Residuals(
        sse=sse,
        df=(total(rows_left) - common.rank).astype(sse.dtype),
        group_df=rows_left - total(total(within.left[:, :-1, :-1] * common.inverse)),
        is_rough=usable & (sse < floors.few_digits),
    )
    return residuals, total(sse) < total(floors.few_digits)


def _design(weight: Array, centres: Centres, within: _Within, common: Swept) -> Errors:
    """The estimates' covariance if the error variance were 1."""
    r = within.inverse.shape[-1]
    blocks = Covariance(divide(1.0, weight), jnp.zeros_like(centres.mean[:, :r]), within.inverse)
    loading = Loading(centres.grand_mean[r:-1] - centres.mean[:, r:-1], -within.slopes[..., :-1])
    return Errors(blocks, loading, common.inverse)


def _status(
    moments: Moments,
    n_covariates: int,
    within: _Within,
    common: Swept,
    residuals: Residuals,
    is_rough: Array,
) -> Array:
    usable, n_free = within.group_status == Status.OK.value, within.inverse.shape[-1]
    # Covariates with a common slope come ahead of the controls, and none may be dropped.
    n_common, is_estimated = n_covariates - n_free, diagonal(common.inverse) > 0
    squares, floor = diagonal(total(within.left, 0)), _pooled_floor(within.floors.no_digits)
    is_constant = squares[:n_common] <= floor[:n_common] ** 2
    is_rough |= within.is_rough
    is_rough |= _loses_digits(common.inverse, _pooled_floor(within.floors.few_digits))
    return first_status(
        (some(extent_of(moments).is_invalid), Status.INVALID_INPUT),
        (some(within.group_status == Status.NON_FINITE.value), Status.NON_FINITE),
        (some(usable) & (residuals.df < 1), Status.TOO_FEW_ROWS),
        (some(usable) & some(is_constant), Status.CONSTANT_COVARIATE),
        (some(usable) & some(~is_estimated[:n_common]), Status.COLLINEAR),
        (some(confounded_controls(moments, usable, is_estimated[n_common:])), Status.COLLINEAR),
        (some(usable) & (total(residuals.sse) == 0), Status.PERFECT_FIT),
        (is_rough, Status.LOW_PRECISION),
    )


def _loses_digits(inverse: Array, floor: Array) -> Array:
    """Whether any variable, given all the others, has less variation left than its floor."""
    return some(matvec(jnp.abs(inverse), floor) ** 2 > diagonal(inverse))


def independent(cross: Array, floor: Array) -> Array:
    """Which variables are not combinations of those before them."""
    return diagonal(sweep(cross, cross[..., :0], floor=floor).inverse) > 0


def confounded_controls(moments: Moments, usable: Array, is_estimated: Array) -> Array:
    """Which controls have no slope because they are combinations of x and the groups.

    Controls that only repeat each other, such as the dummy of an absent level, are harmless:
    the sweep skips them.
    """
    if is_estimated.size == 0:
        return is_estimated
    everyone, controls = pool(only_groups(moments, usable)), slice(-1 - is_estimated.size, -1)
    varies = independent(
        everyone.cross[controls, controls], floors_of(everyone).no_digits[controls]
    )
    return varies & ~is_estimated & (varies.sum() > is_estimated.sum())
