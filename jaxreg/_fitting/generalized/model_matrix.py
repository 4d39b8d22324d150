"""The model matrix X of a generalised linear model, and each group's X'WX and X's.

A row is v_i = (1, x_i, z_i), about its group's means. Each group has a coefficient for every
column, and those that the groups share are repeated, so eta_i = v_i'b_g.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, dot, matmul, matvec, total
from jaxreg._core.result import Result, static
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.moments.grouping import by_row, group_crossprods, interacted, is_scattered
from jaxreg._fitting.moments.outer_products import (
    CentredRows,
    about,
    from_triangles,
    group_means,
    group_totals,
)
from jaxreg._fitting.moments.summing import OneDataset


class ModelMatrix(Result):
    """X with the rows' groups, outcomes and prior weights. An unused row has a weight of 0."""

    values: Array
    """(rows, k)"""
    group: Array
    y: Array
    size: Array | None
    """The trials or the exposure."""
    weight: Array
    n_groups: int = static()
    n_own: int = static()
    """How many of the first columns have a coefficient of their own in each group."""
    is_shared: bool = static()
    """Whether many outcomes have these values, and so meet them in matrix products."""

    @property
    def n(self) -> Array:
        return jnp.ones((), self.y.dtype) if self.size is None else self.size

    def only(self, keep: Array) -> "ModelMatrix":
        return self._replace(weight=jnp.where(keep, self.weight, 0))

    def sum(self, function: Callable[..., PyTree], *parameters: PyTree) -> PyTree:
        """Of `function(block, *parameters)` over blocks of the rows."""
        k = self.values.shape[1]
        width = k * (k if is_scattered(self.n_groups) else self.n_groups)
        width *= k // 2 + 1 if self.is_shared else 1
        return OneDataset(self, width).sum(function, *parameters)

    @property
    def _is_masked(self) -> bool:
        """Whether the groups are masks on one outcome's terms, and not on a shared design."""
        return not (self.is_shared or is_scattered(self.n_groups))

    def _in_groups(self, terms: Array) -> Array:
        """With 0 in the other groups' rows, (g, rows)."""
        codes = jnp.arange(self.n_groups, dtype=self.group.dtype)
        return jnp.where(self.group == codes[:, None], terms, 0)

    def predictor(self, coefficients: Array) -> Array:
        """eta, from b of shape (g, k)."""
        if is_scattered(self.n_groups):
            return dot(self.values, by_row(coefficients, self.group))
        if self.is_shared:
            return matvec(interacted(self.values, self.group, self.n_groups), coefficients.ravel())
        return total(self._in_groups(matmul(coefficients, self.values.T)), 0)

    def score(self, terms: Array) -> Array:
        """Each group's X's, (g, k)."""
        if self._is_masked:
            return crossprod(self._in_groups(terms), self.values, 1)
        return group_crossprods(self.values, terms, self.group, self.n_groups)

    def information(self, weights: Array) -> Array:
        """Each group's X'WX, (g, k, k)."""
        values, group, n_groups = self.values, self.group, self.n_groups
        if self._is_masked:
            return crossprod(self._in_groups(weights)[..., None] * values, values, 1)
        if is_scattered(n_groups):
            return group_crossprods(weights[:, None] * values, values, group, n_groups)
        triangles = CentredRows(jnp.ones_like(values[:, 0]), values).triangles()
        sums = group_crossprods(triangles, weights, group, n_groups)
        return from_triangles(sums, values.shape[1])


class CentredMatrix(NamedTuple):
    """A model matrix, with the means that were taken from its columns."""

    matrix: ModelMatrix
    centre: Array
    """(g, k - 1)"""
    is_finite: Array
    """Whether all the values in the used rows were."""


def model_matrix(rows: Rows, n_groups: int, is_shared: bool) -> CentredMatrix:
    """For separate lines. A shared one must not depend on which rows have an outcome."""
    (*x, y), used = rows.columns, rows.used(n_groups)
    design = Rows(tuple(x), rows.group, rows.weights, controls=rows.controls)
    width = 1 + len(x) + (0 if rows.controls is None else rows.controls.shape[1])
    blocks = OneDataset(design if is_shared else design.only(used), 4 * width)
    centre = group_means(blocks.sum(partial(group_totals, n_groups=n_groups)))

    def finite_values(block: Rows) -> tuple[Array, Array]:
        values = about(block, centre).values
        is_finite = jnp.isfinite(matvec(values, jnp.ones(width, values.dtype)))
        return jnp.where(is_finite[:, None], values, 0), is_finite

    values, is_finite = blocks.map(finite_values)
    matrix = ModelMatrix(
        values=values,
        group=rows.group.clip(0, n_groups - 1),
        y=jnp.where(used & jnp.isfinite(y), y, 0),
        size=None if rows.size is None else jnp.where(used & (rows.size > 0), rows.size, 1),
        weight=rows.weights_of(used),
        n_groups=n_groups,
        n_own=1 + len(x),
        is_shared=is_shared,
    )
    return CentredMatrix(matrix, centre, (is_finite | ~used).all())


def as_one_group(rows: Rows, n_groups: int) -> Rows:
    return rows._replace(group=jnp.where((rows.group >= 0) & (rows.group < n_groups), 0, -1))
