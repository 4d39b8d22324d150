"""The model matrix X of a generalised linear model, and each group's X'WX and X's.

A row is v_i = (1, x_i, z_i), about its group's means. Each group has a coefficient for every
column, and those that the groups share are repeated, so eta_i = v_i'b_g.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import dot, matmul, matvec, total
from jaxreg._core.result import Result, static
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.moments.grouping import by_row, group_crossprods, interacted, is_scattered
from jaxreg._fitting.moments.outer_products import CentredRows, centred_rows, from_triangles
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
        return OneDataset(self, width * (k // 2 + 1 if self.is_shared else 1)).sum(
            function, *parameters
        )

    def predictor(self, coefficients: Array) -> Array:
        """eta, from b of shape (g, k)."""
        if is_scattered(self.n_groups):
            return dot(self.values, by_row(coefficients, self.group))
        if self.is_shared:
            return matvec(interacted(self.values, self.group, self.n_groups), coefficients.ravel())
        each = matmul(self.values, coefficients.T)
        return total(jnp.where(self.group[:, None] == jnp.arange(self.n_groups), each, 0))

    def score(self, terms: Array) -> Array:
        """Each group's X's, (g, k)."""
        return group_crossprods(self.values, terms, self.group, self.n_groups)

    def information(self, weights: Array) -> Array:
        """Each group's X'WX, (g, k, k)."""
        values, group, n_groups = self.values, self.group, self.n_groups
        if not self.is_shared or is_scattered(n_groups):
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


def model_matrix(rows: Rows, n_groups: int, n_own: int, is_shared: bool) -> CentredMatrix:
    """A shared one must not depend on which rows have an outcome."""
    (*x, y), used = rows.columns, rows.used(n_groups)
    design = rows._replace(columns=tuple(x))
    (_, values), centre = centred_rows(design if is_shared else design.only(used), n_groups)
    is_finite = jnp.isfinite(values).all(-1)
    matrix = ModelMatrix(
        values=jnp.where(is_finite[:, None], values, 0),
        group=rows.group.clip(0, n_groups - 1),
        y=jnp.where(used & jnp.isfinite(y), y, 0),
        size=None if rows.size is None else jnp.where(used & (rows.size > 0), rows.size, 1),
        weight=rows.weights_of(used),
        n_groups=n_groups,
        n_own=n_own,
        is_shared=is_shared,
    )
    return CentredMatrix(matrix, centre, (is_finite | ~used).all())
