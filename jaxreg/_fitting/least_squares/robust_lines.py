"""The default covariance of lines in one x without controls, from a second pass over the rows.

With d = x - m_g, a row's coordinates in `lines_alone.py` are u = sqrt(w) (a_g, b_g d). So its
leverage is |u|^2, and the sandwich and its df need only each group's sums of

    w e^2 u u' / (1 - h),    and the five products of four coordinates with two weights of h.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal, finite, outer, root, some
from jaxreg._fitting.covariance.lines_alone import LineBasis, LinesAlone, share_weights
from jaxreg._fitting.covariance.sandwich import RowErrors, Sandwich
from jaxreg._fitting.covariance.spread import ResidualSizes, size_terms
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant, variants_of
from jaxreg._fitting.estimates.estimates import root_of
from jaxreg._fitting.least_squares.closed_form import solve_lines
from jaxreg._fitting.least_squares.residual_squares import has_outcome
from jaxreg._fitting.moments.group_lines import groups_of
from jaxreg._fitting.moments.layout import Layout, by_group, symmetric
from jaxreg._fitting.moments.moments import Moments, means_about, variables
from jaxreg._fitting.moments.passes import deviations
from jaxreg._fitting.state import BothModels, LineSums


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
