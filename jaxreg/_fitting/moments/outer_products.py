"""The rows' outer products w_i x_i x_i', from which X'WX of any selection of rows is one product.

With k_i the times that a row counts, X'WX = sum(k_i w_i x_i x_i'). The selection may be the rows
that an outcome has, or those of a resample.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import divide, finite, with_ones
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


def centred_rows(design: Rows, n_groups: int) -> tuple[CentredRows, Array]:
    """About their groups' means, and those means, (g, k)."""
    used, group = design.used(n_groups), design.group
    controls = [] if design.controls is None else [design.controls]
    values = jnp.where(used[:, None], jnp.column_stack([*design.columns, *controls]), 0)
    weight = design.weights_of(used)
    totals = group_crossprods(weight[:, None], with_ones(values), group, n_groups)[:, 0]
    centre = finite(divide(totals[:, 1:], totals[:, :1]))
    moved = jnp.where(used[:, None], with_ones(values - by_row(centre, group)), 0)
    return CentredRows(weight, moved), centre


def from_triangles(sums: Array, size: int) -> Array:
    """The symmetric matrices whose lower triangles start the last axis."""
    down, across = np.tril_indices(size)
    place = np.zeros((size, size), np.int32)
    place[down, across] = place[across, down] = np.arange(down.size)
    return sums[..., place]
