"""Each cluster's own regression of A on Z, and what those leave. REML needs no more of the rows.

    T_j = Z_j'W_j Z_j,    B_j = T_j^-1 Z_j'W_j A_j,    S = sum((A_j - Z_j B_j)'W_j (A_j - Z_j B_j))

Where T_j is singular, as it is for a slope in a cluster of one row, any solution B_j will do.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import (
    crossprod,
    diagonal,
    divide,
    invert,
    outer,
    total,
    transposed,
    vecmat,
)
from jaxreg._core.types import PyTree
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import by_row, interacted
from jaxreg._fitting.moments.summing import ByCode
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error

T = TypeVar("T")


class MixedRows(NamedTuple):
    """A block of the model's rows. An unused one has a weight of 0, and finite values."""

    random: Array
    """Z: ones, and for a random slope x less its mean, (rows, q)."""
    columns: Array
    """A, (rows, k)."""
    weight: Array
    cluster: Array
    group: Array


class MixedDesign(NamedTuple):
    """A dataset's rows. X is written out with a column for each coefficient, a block at a time."""

    matrix: ModelMatrix
    scales: Array
    """What each of those columns is multiplied by."""
    weights: Array
    random: Array
    outcome: Array
    """In units of `sigma`."""
    sigma: Array
    cluster: Array

    def _rows(
        self, block: ModelMatrix, weights: Array, random: Array, outcome: Array, cluster: Array
    ) -> MixedRows:
        x = block.with_all_columns() * self.scales
        return MixedRows(random, jnp.column_stack([x, outcome]), weights, cluster, block.group)

    def sum(self, function: Callable[[MixedRows], PyTree], n_copies: int = 0) -> PyTree:
        """The function holds about `n_copies` of each row, besides one for each random effect."""
        per_row = self.weights, self.random, self.outcome, self.cluster
        width = len(self.scales) * (1 + self.random.shape[1] + n_copies)
        return self.matrix.sum(lambda *block: function(self._rows(*block)), *per_row, width=width)

    def map(self, function: Callable[[MixedRows], T]) -> T:
        per_row = self.weights, self.random, self.outcome, self.cluster
        return self.matrix.map(lambda *block: function(self._rows(*block)), *per_row)


class ClusterSums(NamedTuple):
    """T_j, B_j and S. Z is scaled so that the mean T_j has ones on its diagonal."""

    information: Array
    """T_j, (J, q, q)."""
    determinant: Array
    """|T_j|, (J,)."""
    coefficients: Array
    """B_j, (J, q, k)."""
    within: Array
    """S, (k, k)."""
    times: Array
    """How often the sample has each cluster, which is 0 if it has no rows, (J,)."""
    df: Array
    """n - p, the rows less the rank of X."""


class Summed(NamedTuple):
    """The sums, with what the regressions within the clusters say of the design."""

    sums: ClusterSums
    unit: Array
    """What Z's columns were multiplied by, (q,)."""
    is_in_group: Array
    """Whether each cluster has rows in each group, (J, g)."""
    n_with_slope: Array
    """The clusters in which x varies."""
    within_df: Array
    """Of the model in which every cluster's effects are fixed."""
    within_sse: Array
    is_imprecise: Array
    """Whether that has lost most of its digits."""

    @property
    def in_group(self) -> Array:
        """The clusters that have rows in each group, (g,)."""
        return crossprod(self.sums.times, self.is_in_group.astype(self.sums.times.dtype))


def _tolerances(squares: Array, n_rows: Array) -> Tolerances:
    return Tolerances.of(rounding_error(squares, n_rows))


def cluster_sums(design: MixedDesign, times: Array, rank: Array) -> Summed:
    """`rank` is that of X. The rows' weights allow for `times` already."""

    def products(block: MixedRows) -> tuple[ByCode, ByCode, Array]:
        z, a, weight, cluster, group = block
        terms = outer(weight[:, None] * z, jnp.concatenate([z, a], -1))
        is_in = interacted((weight > 0).astype(a.dtype)[:, None], group, design.matrix.n_groups)
        squares = crossprod(weight, a**2)
        return ByCode(cluster, terms, len(times)), ByCode(cluster, is_in, len(times)), squares

    def left_within(block: MixedRows) -> Array:
        z, a, weight, cluster, _ = block
        left = a - vecmat(z, by_row(coefficients, cluster))
        return crossprod(weight[:, None] * left, left)

    by_cluster, in_cells, squares = design.sum(products)
    count = total(in_cells)
    times, q = jnp.where(count > 0, times, 0), by_cluster.shape[1]
    information, with_columns = jnp.split(divide(by_cluster, times[:, None, None]), [q], -1)
    inverse = invert(information, 4 * _tolerances(diagonal(information), count).singular)
    coefficients = transposed(inverse.times_rows(transposed(with_columns)))
    within, n_rows = design.sum(left_within), crossprod(times, count)
    mean_squares = divide(crossprod(times, diagonal(information)), total(times))
    unit = lax.stop_gradient(jnp.sqrt(divide(1.0, mean_squares)))
    pivots = divide(unit**2, inverse.scale)
    sums = ClusterSums(
        information=information * outer(unit, unit),
        determinant=pivots[:, 0] * pivots[:, -1],
        coefficients=coefficients * divide(1.0, unit)[:, None],
        within=within,
        times=times,
        df=n_rows - rank,
    )
    tolerances = _tolerances(squares, n_rows)
    fixed = invert(lax.stop_gradient(within), tolerances.singular)
    sse = divide(1.0, fixed.scale[-1])
    is_imprecise = sse < tolerances.low_precision[-1] ** 2
    n_fixed = crossprod(times, inverse.rank.astype(times.dtype)) + fixed.is_kept[:-1].sum()
    n_with_slope = crossprod(times, (inverse.rank > 1).astype(times.dtype))
    return Summed(sums, unit, in_cells > 0, n_with_slope, n_rows - n_fixed, sse, is_imprecise)
