"""Lines without controls, from each group's moments.

With C_g the centred cross-products of x in group g, c_g those with y, and w_g its weight,

    separate lines:  b_g = C_g^-1 c_g,           cov(b_g) = s^2 C_g^-1
    parallel lines:  b = sum(C_g)^-1 sum(c_g),   cov(b) = s^2 sum(C_g)^-1

Each line passes through its group's means, where its height has the variance s^2 / w_g.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, dot, matmul, matvec, total
from jaxreg._core.status import worst
from jaxreg._fitting.covariance.separate import GroupVariances
from jaxreg._fitting.covariance.solution import ResidualVariance, Solution
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.least_squares.residual_squares import (
    ResidualSquares,
    estimability_of,
    explained_in_groups,
    has_outcome,
)
from jaxreg._fitting.moments.group_lines import (
    GroupLines,
    WithinGroups,
    centres_of,
    design_status,
    groups_of,
)
from jaxreg._fitting.moments.moments import (
    Moments,
    tolerances_of,
    variables,
    without_last_covariate,
)


@partial(jax.jit, static_argnums=0, inline=True)  # Programs of one model share this trace.
def solve_lines(variant: Variant, moments: Moments) -> Solution:
    """The separate or the parallel lines, with one error variance or with one for each group."""
    if variant.drops_product:
        moments = without_last_covariate(moments)
    return (_separate if variant.n_free else _parallel)(variant.spec, moments)


def _with_outcome(moments: Moments, groups: GroupLines) -> Array:
    """c_g, (g, r)."""
    return jnp.where(has_outcome(moments, groups)[:, None], moments.cross[:, :-1, -1], 0)


def _unscaled(groups: GroupLines, on_common: Array, common: Array) -> BlockCovariance:
    """From how the levels move with any common slopes, (g, n), and their covariance."""
    own = divide(1.0, groups.weight), jnp.zeros_like(groups.centre), groups.inverse.matrix()
    on_slopes = jnp.zeros((*groups.centre.shape, len(common)), common.dtype)
    return BlockCovariance(
        blocks=LineCovariance(*own),
        loading=Loading(on_common, on_slopes),
        shared=common,
        common=jnp.eye(len(common), dtype=common.dtype),
        of_controls=jnp.zeros(0, common.dtype),
    )


def _group_variances(spec: Spec, terms: Array) -> GroupVariances | None:
    if not spec.has_group_variances:
        return None
    return GroupVariances(terms, of_controls=jnp.zeros((spec.n_groups, 0), terms.dtype))


def _separate(spec: Spec, moments: Moments) -> Solution:
    groups = groups_of(moments, spec.n_covariates)
    with_y = _with_outcome(moments, groups)
    slope, explained = groups.inverse.times(with_y), groups.inverse.quadratic(with_y)
    of_y = ResidualSquares.of_outcome(moments, groups)
    in_groups = of_y.less(explained, slope, groups.tolerances)
    in_all = in_groups.pooled()

    group_df = groups.kept(groups.n_rows - (1 + spec.n_covariates)).astype(slope.dtype)
    status = design_status(moments, groups, lacks_df=total(group_df) < 1)
    estimability = estimability_of(spec, moments, groups, status, in_all)
    centres = centres_of(moments, groups._replace(status=estimability.group_status))
    nothing = jnp.zeros((spec.n_groups, 0, 0), slope.dtype)
    return Solution(
        centres=centres,
        level=centres.mean[:, -1],
        slope=slope,
        common_slope=slope[0, :0],
        control_slope=slope[0, :0],
        unscaled=_unscaled(groups, slope[:, :0], nothing[0]),
        residuals=in_all.by_group(in_groups, total(group_df), group_df),
        estimability=estimability,
        assumed=ResidualVariance(),
        separate=_group_variances(spec, nothing),
    )


def _parallel(spec: Spec, moments: Moments) -> Solution:
    groups, x = groups_of(moments, 0), variables(moments, slice(-1))
    within, cross = WithinGroups.of(moments, groups), groups.kept(x.cross)
    with_y, inverse = _with_outcome(moments, groups), within.inverse.matrix()
    pooled = total(with_y, 0)
    slope, of_y = within.inverse.times(pooled), ResidualSquares.of_outcome(moments, groups)
    in_all = of_y.pooled().less(within.inverse.quadratic(pooled), slope, within.tolerances)
    explained = explained_in_groups(slope, with_y, cross)
    in_groups = of_y.less(explained, slope, tolerances_of(x).each(groups.kept))

    spare_rows = groups.kept(groups.n_rows - 1).astype(slope.dtype)
    df, group_df = total(spare_rows) - within.inverse.rank, spare_rows - total(dot(cross, inverse))
    is_imprecise = within.tolerances.loses_digits(within.inverse)
    status = design_status(moments, groups, lacks_df=df < 1, is_imprecise=is_imprecise)
    estimability = estimability_of(spec, moments, groups, worst(status, within.status), in_all)
    centres = centres_of(moments, groups._replace(status=estimability.group_status))
    _, mean_x, grand_mean_x = centres_of(x, groups)
    return Solution(
        centres=centres,
        level=centres.mean[:, -1] + matvec(grand_mean_x - mean_x, slope),
        slope=with_y[:, :0],
        common_slope=slope,
        control_slope=slope[:0],
        unscaled=_unscaled(groups, grand_mean_x - mean_x, inverse),
        residuals=in_all.by_group(in_groups, df, group_df),
        estimability=estimability,
        assumed=ResidualVariance(),
        separate=_group_variances(spec, matmul(matmul(inverse, cross), inverse)),
    )
