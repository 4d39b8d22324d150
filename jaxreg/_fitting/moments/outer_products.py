"""The rows' outer products w_i x_i x_i', from which X'WX of any selection of rows is one product.

With k_i the times that a row counts, X'WX = sum(k_i w_i x_i x_i'). The selection may be the rows
that an outcome has, or those of a resample.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import divide, finite
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.moments.grouping import by_row, group_crossprods


class CentredRows(NamedTuple):
    """The design matrix X about its groups' means, with the weights w. The unused rows are 0."""

    weight: Array
    values: Array
    """The ones, the covariates and the controls, (rows, 1 + k)."""

    @property
    def weighted(self) -> Array:
        return self.weight[:, None] * self.values

    def triangles(self) -> Array:
        """The lower triangle of each row's weighted outer product."""
        down, across = np.tril_indices(self.values.shape[1])
        return self.weighted[:, down] * self.values[:, across]


def _values(design: Rows, used: Array) -> Array:
    controls = [] if design.controls is None else [design.controls]
    ones = jnp.ones_like(design.columns[0])
    return jnp.where(used[:, None], jnp.column_stack([ones, *design.columns, *controls]), 0)


def group_totals(design: Rows, n_groups: int) -> Array:
    """Each group's weighted sums of the ones, the covariates and the controls, (g, 1 + k)."""
    weight = design.weights_of(used := design.used(n_groups))
    return group_crossprods(weight[:, None], _values(design, used), design.group, n_groups)[:, 0]


def group_means(totals: Array) -> Array:
    return finite(divide(totals[:, 1:], totals[:, :1]))


def about(design: Rows, centre: Array) -> CentredRows:
    """Less each group's `centre`, (g, k)."""
    used, shift = design.used(len(centre)), by_row(jnp.pad(centre, ((0, 0), (1, 0))), design.group)
    moved = jnp.where(used[:, None], _values(design, used) - shift, 0)
    return CentredRows(design.weights_of(used), moved)


def centred_rows(design: Rows, n_groups: int) -> tuple[CentredRows, Array]:
    """About their groups' means, and those means, (g, k)."""
    centre = group_means(group_totals(design, n_groups))
    return about(design, centre), centre


def from_triangles(sums: Array, size: int) -> Array:
    """The symmetric matrices whose lower triangles start the last axis."""
    down, across = np.tril_indices(size)
    place = np.zeros((size, size), np.int32)
    place[down, across] = place[across, down] = np.arange(down.size)
    return sums[..., place]
