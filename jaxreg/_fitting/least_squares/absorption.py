"""Fixed effects: the within transformation for the largest factor, and dummies for the others.

That needs no iteration, and by the Frisch-Waugh-Lovell theorem it is least squares with a dummy for
every level. A group's line can no longer be solved by itself, so X'WX is one block.

The model matrix is too wide to store.
Each column v becomes v - mean(v | level), for the levels of the largest factor. A level may span
groups, so every column has a common coefficient, in this order:

    ones | each group's ones and free covariates | further factors' dummies | the other variables

The ones keep their mean. They stand for the levels' average effect, at which heights are given.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core import steering
from jaxreg._core.algebra import diagonal, divide, matmul, matvec, total, vecmat
from jaxreg._core.result import static
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.factors import Factor, paired
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Variant
from jaxreg._fitting.linear.design import DesignSums, residualising
from jaxreg._fitting.linear.factorisation import (
    Columns,
    Factorisation,
    Reported,
    columns_of,
    factorise_columns,
)
from jaxreg._fitting.linear.leverage import is_exactly_one
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.group_lines import GroupLines
from jaxreg._fitting.moments.grouping import Scattered, at_codes, interacted
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error


def _sums_by(factor: Factor, values: Array) -> Array:
    return Scattered(jnp.asarray(factor.codes), (factor.count,)).sums([values])[0]


def _dummies(factor: Factor, dtype: DTypeLike) -> Array:
    """A row with the code -1 has none."""
    return at_codes(jnp.eye(factor.count + 1, factor.count, -1, dtype), factor.codes + 1)


class _WrittenOut(ModelMatrix):
    """A block of an `AbsorbedMatrix`, with all its columns."""

    shifts: Array

    @property
    def left_out(self) -> Array:
        return self.values + self.shifts


class AbsorbedMatrix(ModelMatrix):
    """X less its levels' means. It stores (1, x, z) and the codes, and is written out in blocks.

    A row that is not used has the code -1 in every factor.
    """

    factors: tuple[Factor, ...]
    """The largest is first."""
    spans_clusters: bool = static()
    """Whether one of its levels may have rows in several clusters."""
    means: Array | None = None
    """Of each of its levels, (levels, k)."""
    transform: Array | None = None
    """The last rows of a `Basis`'s T, for the variables that have a common slope."""
    cells: Factor | None = None
    """Of its levels and the clusters, where CR3 needs them."""
    shifts: Array | None = None
    """How far the means fall when a cluster is left out, for each of those cells."""

    @property
    def n_given(self) -> int:
        """How many of the user's variables have a common slope."""
        return self.values.shape[1] - self.n_own

    @property
    def n_columns(self) -> int:
        n_dummies = sum(factor.count for factor in self.factors[1:])
        return 1 + self.n_groups * self.n_own + n_dummies + self.n_given

    @property
    def width(self) -> int:
        return 2 * self.n_columns

    @property
    def stored(self) -> PyTree:
        return self.values, self.group, self.factors, self.cells

    def written_out(self, stored: PyTree) -> ModelMatrix:
        values, group, (largest, *further), cells = stored
        ones, lines, given = values[:, :1], values[:, : self.n_own], values[:, self.n_own :]
        dummies = [_dummies(factor, ones.dtype) for factor in further]
        lines = interacted(lines, group, self.n_groups)
        columns = jnp.concatenate([ones, lines, *dummies, given], 1)
        assert self.means is not None
        columns = self._transformed(columns - ones * at_codes(self.means, largest.codes))
        shifts = jnp.zeros((), columns.dtype)
        if self.shifts is not None:
            shifts = at_codes(self.shifts, cells.codes)
        return _WrittenOut(columns, jnp.minimum(group, 0), 1, 0, shifts, is_shared=self.is_shared)

    def level_shares(self, weights: Array) -> Array:
        return divide(weights, at_codes(_sums_by(self.factors[0], weights), self.factors[0].codes))

    @property
    def _plain(self) -> ModelMatrix:
        """X of the model without the factors."""
        values, group = self.values, self.group
        return ModelMatrix(values, group, self.n_groups, self.n_own, is_shared=self.is_shared)

    def times(self, coefficients: Array) -> Array:
        """X b, as that model's fitted values plus each factor's effects."""
        b, (largest, *further), n_given = coefficients[0], self.factors, self.n_given
        if self.transform is not None:
            b = b.at[-n_given:].set(0) + vecmat(b[-n_given:], self.transform)
        widths = [1, self.n_groups * self.n_own, *(factor.count for factor in further), n_given]
        of_ones, of_lines, *of_dummies, of_given = lax.split(b, widths)
        assert self.means is not None
        effects = at_codes(of_ones - matvec(self.means, b), largest.codes)
        for factor, of_levels in zip(further, of_dummies):
            effects += at_codes(of_levels, factor.codes)
        by_group = of_lines.reshape(self.n_groups, -1), jnp.tile(of_given, (self.n_groups, 1))
        fitted = self._plain.times(jnp.concatenate(by_group, 1))
        return jnp.where(self.group < 0, 0, fitted + effects)

    def unswept_products(self, factor: Factor, vector: Array) -> Array:
        """Each code's X'v before the means and T, (codes, k). It does not write the dummies out."""
        by_group = self._plain.products_by(factor, vector)
        of_lines, of_all = lax.collapse(by_group[..., : self.n_own], 1), total(by_group, 1)

        def of_dummies(further: Factor) -> Array:
            cells = jnp.where(self.group < 0, -1, factor.codes * further.count + further.codes)
            return Scattered(cells, (factor.count, further.count)).sums([vector])[0]

        dummies = map(of_dummies, self.factors[1:])
        return jnp.concatenate([of_all[:, :1], of_lines, *dummies, of_all[:, self.n_own :]], 1)

    def scores_by(self, cluster: Factor, scores: Array) -> Array:
        """A level's residuals sum to 0, so its means add nothing to a cluster that has it whole."""
        if self.spans_clusters:
            return super().scores_by(cluster, scores)
        return self._transformed(self.unswept_products(cluster, scores))[:, None]

    def _transformed(self, columns: Array) -> Array:
        if self.transform is None:
            return columns
        return jnp.concatenate([columns[:, : -self.n_given], matmul(columns, self.transform.T)], 1)

    def swept(self, weights: Array, y: Array) -> Array:
        """y less its levels' means, plus the mean of all, which the ones take."""
        means = _sums_by(self.factors[0], self.level_shares(weights) * y)
        overall = divide((weights * y).sum(), weights.sum())
        return jnp.where(weights > 0, y - at_codes(means, self.factors[0].codes) + overall, 0)


class Absorbed(NamedTuple):
    """One model's matrix and factorisation."""

    matrix: AbsorbedMatrix
    design: Factorisation


def absorb(
    variant: Variant,
    rows: Rows,
    matrix: ModelMatrix,
    sums: DesignSums,
    groups: GroupLines,
    weights: Array,
) -> Absorbed:
    """From the model's X and sums without the factors. The weights are 0 in unusable groups."""
    is_used = weights > 0
    factors = tuple(f._replace(codes=jnp.where(is_used, f.codes, -1)) for f in rows.absorbed)
    values = jnp.where(is_used[:, None], matrix.values, 0)
    group = jnp.where(is_used, matrix.group, -1)
    spans_clusters = variant.spec.levels_span_clusters
    swept = AbsorbedMatrix(values, group, matrix.n_groups, matrix.n_own, factors, spans_clusters)
    by_level = swept.unswept_products(factors[0], weights)
    means = divide(by_level, by_level[:, :1]).at[:, 0].set(0)
    swept = swept._replace(means=means)
    columns = _columns(swept, columns_of(variant, sums, groups), sums, groups, total(by_level, 0))

    n_rows, n_given, gram = total(groups.n_rows), swept.n_given, swept.gram(weights)
    transform = identity = jnp.eye(swept.n_columns, dtype=weights.dtype)
    if n_given:  # As in `Design`, but of what the levels leave.
        residuals = residualising(lax.stop_gradient(gram[0]), columns.rounding, n_rows)
        transform = identity.at[-n_given:].set(residuals[-n_given:])
        swept = swept._replace(transform=transform[-n_given:])
        gram = steering.only_if((transform != identity).any(), partial(swept.gram, weights), gram)
    if spans_clusters and variant.spec.covariance == "CR3":
        assert rows.cluster is not None
        swept = _with_shifts(swept, weights, rows.cluster)

    rounding = matvec(jnp.abs(transform), columns.rounding)
    noise = rounding_error(diagonal(gram), n_rows[None])
    transformed = Columns(
        gram=gram,
        n_own=0,
        tolerances=Tolerances.of(noise, (rounding[None] / 2) ** 2),
        spread=matvec(jnp.abs(transform), columns.spread),
        to_reported=Reported(*(matmul(each, transform.T) for each in columns.to_reported)),
    )
    n_absorbed = jnp.maximum((by_level[:, 0] > 0).sum(dtype=jnp.int32) - 1, 0)
    return Absorbed(swept, factorise_columns(variant, sums, groups, transformed, n_absorbed))


class _Untransformed(NamedTuple):
    """As in `Columns`, with the root sum of squares of each column's rounding."""

    to_reported: Reported
    rounding: Array
    spread: Array


def _columns(
    matrix: AbsorbedMatrix, plain: Columns, sums: DesignSums, groups: GroupLines, totals: Array
) -> _Untransformed:
    """From the same of the model without the factors. `totals` are the columns' weighted sums."""
    n_groups, n_own, size = matrix.n_groups, matrix.n_own, matrix.n_columns
    each = jnp.eye(size, dtype=totals.dtype)
    of_lines = each[1 : 1 + n_groups * n_own].reshape(n_groups, n_own, size)
    of_given = each[size - matrix.n_given :]
    # This takes the coefficients to each group's b_g of that model.
    to_plain = jnp.concatenate([of_lines, jnp.tile(of_given, (n_groups, 1, 1))], 1)
    is_variable = total(total(to_plain, 0), 0) > 0
    average_effect = each[0] - jnp.where(is_variable, divide(totals, totals[0]), 0)
    to_lines = matmul(plain.to_reported.lines, to_plain.at[:, 0].add(average_effect))

    of_variables = matmul(jnp.append(1, sums.basis.spread)[None], to_plain)[:, 0].max(0)
    spread = jnp.where(is_variable, of_variables, 1)
    stored = groups.kept(sums.weight[:, None] * jnp.pad(sums.basis.rounding, ((0, 0), (1, 0))) ** 2)
    of_means = float(jnp.finfo(totals.dtype).eps) ** 1.5 * totals[0] * spread**2
    rounding = jnp.sqrt(total(matmul(stored[:, None], to_plain)[:, 0], 0) + of_means)
    _, to_common, to_controls = plain.to_reported
    to_reported = Reported(to_lines, matmul(to_common, of_given), matmul(to_controls, of_given))
    return _Untransformed(to_reported, lax.stop_gradient(rounding), spread)


def _with_shifts(matrix: AbsorbedMatrix, weights: Array, cluster: Factor) -> AbsorbedMatrix:
    """They make CR3 the exact jackknife: without a cluster, the levels have other means."""
    cells = paired(matrix.factors[0], cluster)
    sums = matrix.products_by(cells, matrix.level_shares(weights))[:, 0]
    share, is_ones = sums[:, :1], jnp.arange(sums.shape[1]) == 0
    shifts = jnp.where(is_ones | is_exactly_one(share), 0, divide(sums, 1 - share))
    return matrix._replace(cells=cells, shifts=shifts)


def nested_coefficients(absorbed: Absorbed, weights: Array, cluster: Factor) -> Array:
    """How many of the model's coefficients are for levels that nest in the clusters."""
    matrix, design = absorbed
    codes = jnp.where(weights > 0, cluster.codes, -1)

    def nests(factor: Factor) -> Array:
        home = jnp.full(factor.count, -1, codes.dtype).at[factor.codes].max(codes)
        return ((codes < 0) | (codes == at_codes(home, factor.codes))).all()

    n_singletons = is_exactly_one(matrix.level_shares(weights)).sum(dtype=jnp.int32)
    n_beyond_ones = total(design.groups.n_rows) - design.df - design.inverse.rank - n_singletons
    largest, *further = matrix.factors
    nested, start = nests(largest) * n_beyond_ones, 1 + matrix.n_groups * matrix.n_own
    for factor in further:
        is_kept = design.inverse.common.is_kept[start : start + factor.count]
        nested += nests(factor) * is_kept.sum(dtype=jnp.int32)
        start += factor.count
    return nested
