"""Lines without controls, from each group's moments.

With C_g the centred cross-products of x in group g, c_g those with y, and w_g its weight,

    separate lines:  b_g = C_g^-1 c_g,           cov(b_g) = s^2 C_g^-1
    parallel lines:  b = sum(C_g)^-1 sum(c_g),   cov(b) = s^2 sum(C_g)^-1

Each line passes through its group's means, where its height has the variance s^2 / w_g.

In one x, the default covariance takes a second pass over the rows.
With d = x - m_g, a row's coordinates in `default_df.py` are u = sqrt(w) (a_g, b_g d). So its
leverage is |u|^2, and the sandwich and its df need only each group's sums of

    w e^2 u u' / (1 - h),    and the five products of four coordinates with two weights of h.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import (
    diagonal,
    divide,
    dot,
    finite,
    matmul,
    matvec,
    outer,
    root,
    some,
    total,
)
from jaxreg._core.status import worst
from jaxreg._fitting.covariance.default_df import LineBasis, LinesAlone, share_weights
from jaxreg._fitting.covariance.sandwich import RowErrors, Sandwich
from jaxreg._fitting.covariance.separate import GroupVariances
from jaxreg._fitting.covariance.solution import ResidualVariance, Solution
from jaxreg._fitting.covariance.spread import ResidualSizes, size_terms
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.estimates.estimates import root_of
from jaxreg._fitting.least_squares.solver import (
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
from jaxreg._fitting.moments.grouping import Layout, by_group, symmetric
from jaxreg._fitting.moments.moments import (
    Moments,
    means_about,
    tolerances_of,
    variables,
    without_last_covariate,
)
from jaxreg._fitting.moments.passes import deviations
from jaxreg._fitting.state import BothModels, LineSums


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


def line_sums(spec: Spec, rows: Rows, moments: Moments) -> BothModels[LineSums]:
    layout = by_group(rows.group, spec.n_groups)
    return BothModels(*(_summed(variant, rows, layout, moments) for variant in variants_of(spec)))


def _summed(variant: Variant, rows: Rows, layout: Layout, moments: Moments) -> LineSums:
    solution, groups = solve_lines(variant, moments), groups_of(moments, variant.n_free)
    basis = LineBasis.of(variables(moments, slice(1)), groups)
    is_kept = has_outcome(moments, groups)
    slope = solution.slope[:, 0] if variant.n_free else solution.common_slope[0]
    per_sigma = 1 / root_of(solution.residuals.mean_square)

    def own(values: Array) -> Array:
        """Each row's group's value."""
        return layout.spread(jnp.where(is_kept, values, 0))

    (d, y), weights = deviations(rows, layout, finite(moments.mean))
    weights, rounding = (
        jnp.where(layout.spread(is_kept), weights, 0),
        means_about(moments, moments.mean),
    )
    d, y = (jnp.where(weights > 0, v - own(rounding[:, i]), 0) for i, v in enumerate((d, y)))
    root_weight = weights if rows.weights is None else root(weights)
    e = root_weight * (y - own(slope) * d) * per_sigma
    a, b = root_weight * own(basis.level), root_weight * own(basis.slopes[:, 0, 0]) * d

    pairs = aa, ab, bb = a * a, a * b, b * b
    fourths = aa * aa, aa * ab, aa * bb, ab * bb, bb * bb
    over_room, second = share_weights(aa + bb)
    terms = LineSums(
        meat=[e**2 * over_room * pair for pair in pairs],
        first=[over_room * fourth for fourth in fourths],
        second=[second * fourth for fourth in fourths],
        n_lone=(over_room == 0).astype(e.dtype),
        sizes=size_terms(e * root(over_room)) if variant.compares_spreads else [],
    )
    flat, structure = jax.tree.flatten(terms)
    return jax.tree.unflatten(structure, layout.sums(flat))


def line_errors(variant: Variant, moments: Moments, sums: LineSums) -> RowErrors:
    groups = groups_of(moments, variant.n_free)
    basis = LineBasis.of(variables(moments, slice(1)), groups)
    unit = diagonal(basis.matrix)  # A row's change in its group's level and the slope is unit u e.
    sandwich = Sandwich(symmetric(sums.meat, 2) * outer(unit, unit), unit[0, :0])
    rests = sums.n_lone > 0
    if not variant.n_free:  # Unless it is its group's only row, it fixes the common slope.
        rests |= groups.usable & some(rests & (groups.n_rows > 1))
    return RowErrors(
        sandwich=sandwich,
        rests_on_lone_row=rests,
        lines=LinesAlone(basis, _by_power(sums.first), _by_power(sums.second), basis.gram),
        spread=ResidualSizes(groups.n_rows - sums.n_lone, *sums.sizes) if sums.sizes else None,
    )


def _by_power(sums: list[Array]) -> Array:
    """The sums for each two of (a^2, a b, b^2), from those for each power of b, (g, 3, 3)."""
    return jnp.stack([jnp.stack(sums[i : i + 3], -1) for i in range(3)], -2)
