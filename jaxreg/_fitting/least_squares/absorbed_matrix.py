"""The model matrix with fixed effects, which is too wide to store.

Each column v becomes v - mean(v | level), for the levels of the largest factor. A level may span
groups, so every column has a common coefficient, in this order:

    ones | each group's ones and free covariates | further factors' dummies | the other variables

The ones keep their mean. They stand for the levels' average effect, at which heights are given.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.algebra import divide, matmul, matvec, total, vecmat
from jaxreg._core.result import static
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import at_codes, interacted
from jaxreg._fitting.moments.layout import Scattered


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
