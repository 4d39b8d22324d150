"""Fixed effects: the within transformation for the largest factor, and dummies for the others.

Each column v becomes v - mean(v | level). That needs no iteration, and by the Frisch-Waugh-Lovell
theorem it is least squares with a dummy for every level. A level may span groups, so a group's line
can no longer be solved by itself. Every column is among those with a common slope, in this order:

    ones | groups' dummies | those times each free covariate | further factors' dummies | the rest

The ones keep their mean. They stand for the levels' average effect, at which heights are given.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, diagonal, divide, invert, matmul, total, with_ones
from jaxreg._core.status import worst
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import Loading
from jaxreg._fitting.least_squares.basis import (
    Basis,
    GroupMeans,
    centred_basis,
    influence_of,
    is_exactly_one,
)
from jaxreg._fitting.least_squares.columns import Columns, Term, at_codes, side_by_side
from jaxreg._fitting.least_squares.factorisation import (
    CommonSlopes,
    Factorisation,
    common_moments,
    controls_part,
    design_status,
    factorise,
    level_loading,
    terms_part,
    unscaled_covariance,
)
from jaxreg._fitting.least_squares.lines import GroupTerms
from jaxreg._fitting.moments import grouping
from jaxreg._fitting.moments.grouping import group_crossprods
from jaxreg._fitting.moments.moments import tolerances_of
from jaxreg._fitting.moments.summing import ByCode, Datasets
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error


class Levels(NamedTuple):
    """The weight and the columns' means of each level of the largest factor."""

    weight: Array
    means: Array
    """Of the columns after the ones, (levels, m - 1)."""
    shifts: Array | None = None
    """How far those fall when a cluster is left out, for each cell of a level and a cluster."""

    def only(self, keep: Array) -> "Levels":
        return self._replace(weight=jnp.where(keep, self.weight, 0))

    def between(self) -> tuple[Array, Array]:
        """The products of the means, and how many levels have rows."""
        products = crossprod(self.weight[:, None] * self.means, self.means)
        return products, (self.weight > 0).sum(dtype=jnp.int32)


def _with_columns(rows: Rows, centring: GroupMeans) -> Basis:
    def term(values: Array, factor: Factor) -> Term:
        return Term(
            values, jnp.clip(factor.codes, 0, factor.count - 1).astype("int32"), factor.count
        )

    basis, groups = centred_basis(rows, centring), Factor(rows.group, len(centring.groups.weight))
    ones = basis.used.astype(basis.weight.dtype)
    lines = [term(values, groups) for values in (ones, *jnp.unstack(basis.own, axis=1))]
    largest, *further = (term(ones, factor) for factor in rows.absorbed)
    columns = Columns((*lines, *further), basis.common)
    return basis._replace(common=None, columns=columns, level=largest.codes)


def absorbed_basis(levels: Levels, rows: Rows, centring: GroupMeans) -> Basis:
    """It has `columns`, and no `common` before `demeaned`."""
    basis = _with_columns(rows, centring)
    assert basis.level is not None
    return basis._replace(level_leverage=divide(basis.weight, at_codes(levels.weight, basis.level)))


def demeaned(basis: Basis, levels: Levels, rows: Rows) -> Basis:
    """With every column written out. Only leverages and sandwiches need that."""
    assert basis.columns is not None and basis.level is not None
    within = with_ones(basis.columns.matrix() - at_codes(levels.means, basis.level))
    basis = basis._replace(common=(common := jnp.where(basis.used[:, None], within, 0)))
    if levels.shifts is None or rows.cells is None:
        return basis
    return basis._replace(left_out=common + at_codes(levels.shifts, jnp.asarray(rows.cells.codes)))


def _with_shifts(levels: Levels, datasets: Datasets, centring: GroupMeans) -> Levels:
    """They make CR3 the exact jackknife: without a cluster, the levels have other means."""

    def sums_by_cell(rows: Rows, centring: GroupMeans) -> ByCode:
        basis, cells = demeaned(absorbed_basis(levels, rows, centring), levels, rows), rows.cells
        assert basis.common is not None and basis.level_leverage is not None and cells is not None
        shares = basis.level_leverage[:, None] * basis.common
        return ByCode(jnp.asarray(cells.codes), shares, cells.count)

    sums = datasets.sum(sums_by_cell, centring)
    share, is_ones = sums[:, :1], jnp.arange(sums.shape[1]) == 0
    return levels._replace(
        shifts=jnp.where(is_ones | is_exactly_one(share), 0, divide(sums, 1 - share))
    )


def mean_terms(basis: Basis, y: Array, levels: Levels) -> ByCode:
    """Summed, these are each level's mean of y."""
    assert basis.level is not None and basis.level_leverage is not None
    return ByCode(basis.level, basis.level_leverage * y, len(levels.weight))


def less_level_means(basis: Basis, y: Array, means: Array) -> Array:
    assert basis.level is not None
    return jnp.where(basis.used, y - at_codes(means, basis.level), 0)


def for_columns(spec: Spec, datasets: Datasets) -> Datasets:
    """For a pass that does not write the dummies out."""
    return datasets.narrowed(8 + spec.n_controls)


def factorise_absorbed(
    spec: Spec, datasets: Datasets, centring: GroupMeans
) -> tuple[Factorisation, Levels]:
    """Each group's share of the df and of the covariance is left to `with_group_sums`."""
    count = datasets.items.absorbed[0].count

    def terms(rows: Rows, centring: GroupMeans) -> tuple[list[ByCode], Array]:
        basis = _with_columns(rows, centring)
        assert basis.columns is not None and basis.level is not None
        by_level = basis.columns.sums_by(basis.weight, basis.level, count)
        return by_level, basis.columns.gram(basis.weight)

    by_level, gram = for_columns(spec, datasets).sum(terms, centring)
    sums = side_by_side(by_level, count)
    weight = total(sums[:, : spec.n_groups])
    levels = Levels(weight, divide(sums, weight[:, None]))
    between, n_levels = datasets.over_levels(levels, sums.shape[1]).sum(Levels.between)
    if datasets.items.cells is not None:
        levels = _with_shifts(levels, datasets, centring)
    return datasets.each(partial(_factorisation, spec))(centring, gram, between, n_levels), levels


def _factorisation(
    spec: Spec, centring: GroupMeans, gram: Array, between: Array, n_levels: Array
) -> Factorisation:
    """From the products of the columns after the ones, and those of the levels' means."""
    moments, controls, groups = centring
    cross = jnp.pad(gram - between, (1, 0)).at[0, 0].set(weight := total(groups.weight))
    squares = jnp.append(weight, diagonal(gram))
    (n_groups, r), size, dtype = groups.centre.shape, len(cross), cross.dtype
    given = common_moments(moments, controls, r)
    n_lines, n_given = n_groups * (1 + r), 0 if given is None else given.with_x.shape[-1]

    def in_place(values: Array, start: int) -> Array:
        widths = [(0, 0)] * (values.ndim - 1) + [(start, size - start - values.shape[-1])]
        return jnp.pad(values, widths)

    own = Loading.of(jnp.eye(n_lines, dtype=dtype).reshape(1 + r, n_groups, -1).swapaxes(0, 1))
    mean_dummies = matmul(divide(groups.weight, weight)[None], own.level)
    level = in_place(own.level - mean_dummies, 1) + (jnp.arange(size) == 0)
    of_x = groups.tolerances.each(lambda tolerance: in_place(tolerance.T.ravel(), 1 + n_groups))
    tolerances = Tolerances.of(rounding_error(squares, total(groups.n_rows))).each(jnp.add, of_x)
    if given is not None:
        level += in_place(level_loading(given.moments, groups), size - n_given)
        stored = groups.in_all(tolerances_of(given.moments, with_sums=False))
        tolerances = tolerances.each(
            lambda tolerance, more: tolerance + in_place(more, size - n_given), stored
        )
    loading = Loading(level, in_place(own.slope, 1))
    common = CommonSlopes(cross, tolerances, invert(cross, tolerances.singular), loading, None)
    assert size > n_lines and common.is_reduced
    df = total(groups.n_rows) - n_levels - jnp.maximum(common.inverse.rank - 1, 0)
    status = design_status(moments, groups, common, (df := df.astype(dtype)) < 1)
    if not r:  # As with dummies, x must have a slope before the levels are counted.
        plain = spec.classical._replace(n_controls=0, absorbs=False)
        status = worst(status, factorise(plain, groups, moments, None, None).status)
    aliasing = common.null_space(groups).aliasing(groups.usable)
    unscaled = unscaled_covariance(spec, groups, common)
    return Factorisation(groups, common, unscaled, None, df, 0 * groups.weight, status, aliasing)


class GroupSums(NamedTuple):
    """Each group's total leverage, sum(h_i), and its terms of (X'WX)^-1."""

    leverage: Array
    group_terms: GroupTerms | None


def group_sums(spec: Spec, basis: Basis, design: Factorisation) -> GroupSums:
    influence, common, terms = influence_of(basis, design), design.common, None
    assert common is not None and influence.on_common is not None

    def by_group(values: Array) -> Array:
        return group_crossprods(values, jnp.ones_like(basis.weight), basis.group, spec.n_groups)

    if spec.covariance == "separate":
        influences = influence.on_common / jnp.sqrt(jnp.where(basis.used, basis.weight, 1))[:, None]
        of_controls = controls_part(spec, design.groups, influences)
        on_lines = matmul(influences, common.loading.flat().T)
        place = terms_part(spec, design.groups)
        on_terms = None if place is None else influences[:, place]
        terms = GroupTerms(
            group_crossprods(on_lines, on_lines, basis.group, spec.n_groups),
            None if of_controls is None else by_group(of_controls**2),
            None
            if on_terms is None
            else group_crossprods(on_terms, on_terms, basis.group, spec.n_groups),
        )
    return GroupSums(grouping.group_sums(influence.leverage, basis.group, spec.n_groups), terms)


def with_group_sums(design: Factorisation, sums: GroupSums) -> Factorisation:
    return design._replace(
        group_df=design.groups.n_rows - sums.leverage, group_terms=sums.group_terms
    )


def nested_in_clusters(spec: Spec, datasets: Datasets) -> Array:
    """For each factor, whether every level lies in one cluster, (..., factors)."""
    rows: Rows = datasets.items
    assert rows.cluster is not None
    cluster, flags = jnp.where(rows.used(spec.n_groups), rows.cluster.codes, -1), []
    for factor in (rows.absorbed[0], *map(datasets.own_levels, rows.absorbed[1:])):
        level = jnp.clip(factor.codes, 0, factor.count - 1)
        home = jnp.full(factor.count, -1, cluster.dtype).at[level].max(cluster)
        flags.append(datasets.n_flagged((cluster >= 0) & (cluster != home[level])) == 0)
    return jnp.stack(flags, -1)


def nested_coefficients(
    counts: tuple[int, ...], design: Factorisation, is_nested: Array, n_singletons: Array
) -> Array:
    """How many of the model's coefficients are for levels that nest in the clusters.

    `counts` are the further factors' numbers of dummies.
    """
    assert design.common is not None
    groups, inverse = design.groups, design.common.inverse
    n_beyond_ones = total(groups.n_rows) - design.df - inverse.rank - n_singletons
    nested, start = is_nested[0] * n_beyond_ones, 1 + groups.squares.size
    for count, flag in zip(counts, is_nested[1:]):
        nested += flag * inverse.is_kept[start : start + count].sum(dtype=jnp.int32)
        start += count
    return nested
