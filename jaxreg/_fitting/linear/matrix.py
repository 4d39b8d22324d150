"""The model matrix X, and its products X b, X'v and X'WX.

A row holds only its own group's columns, (1, x, z). Coefficients have a row b_g for each group, in
which the common ones are repeated, so row i's fitted value is v_i'b_g. X'v and X'WX are likewise
kept by group. So nothing grows with the square of the number of groups.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import reductions
from jaxreg._core.algebra import crossprod, dot, from_triangles, matmul, matvec, total
from jaxreg._core.result import Result, static
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.moments.grouping import (
    by_row,
    group_crossprods,
    interacted,
    is_scattered,
    products,
)
from jaxreg._fitting.moments.summing import ByCode, map_in_blocks, sum_in_blocks

T = TypeVar("T")
_NARROW = 3
"""Up to this many columns, one fused pass over the rows is quicker than a matrix product."""


class ModelMatrix(Result):
    """X. A row that is not used is 0, and has the group -1."""

    values: Array
    """(rows, k)"""
    group: Array
    n_groups: int = static()
    n_own: int = static()
    """How many of the first columns have a coefficient of their own in each group."""
    is_shared: bool = static(default=False, kw_only=True)
    """Whether it meets many outcomes or weights, so that each product is one for them all."""

    def times(self, coefficients: Array) -> Array:
        """X b, from b of shape (g, k)."""

        def of_block(block: ModelMatrix) -> Array:
            values, group, n_groups = block.values, block.group, block.n_groups
            if block.is_shared and not is_scattered(n_groups):
                return matvec(interacted(values, group, n_groups), coefficients.ravel())
            return dot(values, by_row(coefficients, group))

        return self.map(of_block)

    def times_matrix(self, matrices: Array) -> Array:
        """X F, for a matrix F_g in each group, (g, k, columns)."""
        return self.map(lambda block: _times_matrix(block, matrices))

    def quadratic(self, matrices: Array) -> Array:
        """Each row's x_i'M_g x_i."""
        return self.map(lambda block: dot(_times_matrix(block, matrices), block.values))

    def products(self, vector: Array) -> Array:
        """Each group's X'v, (g, k)."""

        def of_block(block: ModelMatrix, vector: Array) -> Array:
            values, group, n_groups = block.values, block.group, block.n_groups
            if block.is_shared or is_scattered(n_groups):
                return group_crossprods(values, vector, group, n_groups)
            if block.n_columns <= _NARROW:
                masked = block.in_groups(vector)
                return _sums_in_one_pass([masked * each for each in jnp.unstack(values, axis=1)])
            return crossprod(block.in_groups(vector), values, 1)

        return self.sum(of_block, vector)

    def totals(self, vector: Array) -> Array:
        """Each group's sum of a vector, which is 0 in the unused rows."""
        ones = jnp.ones_like(self.values[:, :1])
        column = ModelMatrix(ones, self.group, self.n_groups, 1, is_shared=self.is_shared)
        return column.products(vector)[:, 0]

    def gram(self, weights: Array) -> Array:
        """Each group's X'WX, (g, k, k)."""

        def of_block(block: ModelMatrix, weights: Array) -> Array:
            values, size = block.values, block.n_columns
            if is_scattered(block.n_groups):
                weighted = weights[:, None] * values
                return group_crossprods(weighted, values, block.group, block.n_groups)
            if block.is_shared:  # The rows' outer products then meet all the weights at once.
                pairs = block._replace(values=triangles(values))
                return from_triangles(pairs.products(weights), size)
            if size <= _NARROW:
                columns, masked = jnp.unstack(values, axis=1), block.in_groups(weights)
                scaled = [masked * column for column in columns]
                return from_triangles(_sums_in_one_pass(products(scaled, columns)), size)
            return crossprod(block.in_groups(weights)[:, None] * values.T, values, 2)

        n_pairs = self.n_columns // 2 if self.is_shared and not is_scattered(self.n_groups) else 1
        return self.sum(of_block, weights, width=self.width * n_pairs)

    def in_groups(self, vector: Array) -> Array:
        """A copy for each group, which is 0 in the other groups' rows, (g, rows)."""
        codes = jnp.arange(self.n_groups, dtype=self.group.dtype)
        return jnp.where(self.group == codes[:, None], vector, 0)

    def sums_by(
        self,
        factor: Factor,
        terms_of: Callable[["ModelMatrix", Array], Array],
        weights: Array,
        width: int = 0,
    ) -> Array:
        """The sums of the rows' terms, with first axes of the factor's levels and the groups."""

        def of_block(block: ModelMatrix, weights: Array, factor: Factor) -> ByCode:
            cells = jnp.where(block.group < 0, -1, factor.codes * block.n_groups + block.group)
            n_cells = factor.count * block.n_groups
            return ByCode(cells.astype(jnp.int32), terms_of(block, weights), n_cells)

        sums = self.sum(of_block, weights, factor, width=width)
        return sums.reshape(factor.count, -1, *sums.shape[1:])

    def products_by(self, factor: Factor, vector: Array) -> Array:
        """Each level's X'v in each group, (levels, g, k)."""
        return self.sums_by(factor, lambda block, v: v[:, None] * block.values, vector)

    def sum(
        self, function: Callable[..., PyTree], weights: Array, *others: PyTree, width: int = 0
    ) -> PyTree:
        """Of `function(X, weights, *others)` over blocks of the rows, as in `sum_in_blocks`."""

        def of_block(weights: Array, items: PyTree) -> PyTree:
            stored, others = items
            return function(self.written_out(stored), weights, *others)

        return sum_in_blocks(of_block, weights, (self.stored, others), width or self.width)

    def map(self, function: Callable[..., T], *others: PyTree) -> T:
        """`function(X, *others)`, a value for each row, found in blocks of them."""

        def of_block(items: PyTree) -> T:
            stored, others = items
            return function(self.written_out(stored), *others)

        return map_in_blocks(of_block, (self.stored, others), self.width)

    @property
    def n_columns(self) -> int:
        return self.values.shape[1]

    @property
    def width(self) -> int:
        """About how many values a product holds for each row."""
        return self.n_columns * (self.n_columns if is_scattered(self.n_groups) else self.n_groups)

    def first_columns(self, count: int) -> "ModelMatrix":
        """Those alone, with a coefficient for each group."""
        return ModelMatrix(self.values[:, :count], self.group, self.n_groups, count)

    def with_all_columns(self) -> Array:
        """X with a column for each coefficient: each group's own, and then the common ones."""
        own, common = jnp.split(self.values, [self.n_own], 1)
        return jnp.concatenate([interacted(own, self.group, self.n_groups), common], 1)

    def as_one_group(self) -> "ModelMatrix":
        return self._replace(group=jnp.minimum(self.group, 0), n_groups=1)

    # With absorbed factors, X is too wide to store. `AbsorbedMatrix` replaces what follows.

    @property
    def stored(self) -> PyTree:
        """What is kept of each row."""
        return self.values, self.group

    def written_out(self, stored: PyTree) -> "ModelMatrix":
        """X for a block of those."""
        values, group = stored
        return self._replace(values=values, group=group)

    @property
    def left_out(self) -> Array:
        """The values as they would be in a fit without each row's cluster."""
        return self.values

    def scores_by(self, cluster: Factor, scores: Array) -> Array:
        """Each cluster's X_c'v, where v is the weighted residuals, (G, g, k)."""
        return self.sums_by(cluster, lambda block, v: v[:, None] * block.left_out, scores)

    def level_shares(self, weights: Array) -> Array | None:
        """Each row's share in the weight of its absorbed level."""
        return None


def _sums_in_one_pass(terms: Sequence[Array]) -> Array:
    """Of each (g, rows) array over its rows, (g, terms)."""
    return jnp.stack(reductions.sums(terms), -1)


def _times_matrix(block: ModelMatrix, matrices: Array) -> Array:
    values, group, n_groups = block.values, block.group, block.n_groups
    if is_scattered(n_groups) or block.n_columns <= _NARROW:
        return total(values[..., None] * by_row(matrices, group), 1, _NARROW)
    return matmul(interacted(values, group, n_groups), lax.collapse(matrices, 0, 2))


def triangles(values: Array) -> Array:
    """The lower triangle of each row's outer product v v'."""
    down, across = np.tril_indices(values.shape[1])
    return values[:, down] * values[:, across]
