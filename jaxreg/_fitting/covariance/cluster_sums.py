"""What each cluster holds of a model's design, and so its share in the estimates' covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matmul, outer, total, transposed
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.cluster_shares import ClusterShares, WholeShares
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.leverage import Leverage, is_exactly_one
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.summing import map_in_blocks

_MOST_IN_WHOLE = 10
"""Levels and slopes, up to which their df allow for the controls. That takes p^4 / 4 sums."""


def cluster_totals(matrix: ModelMatrix, cluster: Factor, vector: Array) -> Array:
    """Each cluster's sum of a vector in each group, (G, g)."""
    return matrix.first_columns(1).sums_by(cluster, lambda _, vector: vector, vector)


def cluster_grams(
    matrix: ModelMatrix, cluster: Factor, weights: Array, *, is_left_out: bool = False
) -> Array:
    """Each cluster's X_c'W_c X_c, (G, g, k, k), or what X'WX loses if it `is_left_out`."""

    def outer_products(rows: ModelMatrix, weights: Array) -> Array:
        return outer(weights[:, None] * rows.values, rows.left_out if is_left_out else rows.values)

    return matrix.sums_by(cluster, outer_products, weights, matrix.n_columns**2)


class ClusterSums(NamedTuple):
    """What the clusters hold of one model's design, along a first axis."""

    times: Array
    """How often each is in the dataset."""
    n_rows: Array
    """Its rows in each group. One that a level or control fits exactly does not count, (G, g)."""
    rows: Array
    """The same, less what absorbed levels take."""
    lines: Array
    """X_c'W_c X_c for the groups' own lines, and for CR3 any common x, (G, g, 1 + r, 1 + r)."""
    gram: Array | None
    """The same for all the columns, which CR3 needs."""
    left_out: Array | None = None
    """What X'WX loses without each. It is not `gram` if the means of absorbed levels then move."""

    @staticmethod
    def of_rows(
        spec: Spec,
        design: Factorisation,
        matrix: ModelMatrix,
        weights: Array,
        cluster: Factor,
        times: Array,
    ) -> "ClusterSums":
        """The `weights` are those of a cluster that is there once."""
        counts, shares = weights > 0, matrix.level_shares(weights)
        if shares is not None:
            counts &= ~is_exactly_one(shares)
        elif spec.n_controls:
            leverage = Leverage.of(design, matrix, weights * times[cluster.codes])
            counts &= leverage.fixes_line | ~is_exactly_one(leverage.value)
        rows = count = cluster_totals(matrix, cluster, counts.astype(weights.dtype))
        if shares is not None:
            rows = cluster_totals(matrix, cluster, jnp.where(counts, 1 - shares, 0))
        gram = cluster_grams(matrix, cluster, weights) if spec.covariance == "CR3" else None
        n = matrix.n_own if gram is None else 1 + spec.n_covariates
        if gram is None or shares is not None:
            lines = cluster_grams(matrix.first_columns(n), cluster, weights)
        else:
            lines = gram[..., :n, :n]
        if gram is None or shares is None or not spec.levels_span_clusters:
            return ClusterSums(times, count, rows, lines, gram)
        left_out = cluster_grams(matrix, cluster, weights, is_left_out=True)
        # The other rows are centred anew, and sum to 0.
        is_ones = jnp.arange(matrix.n_columns) == 0
        left_out = jnp.where(is_ones[:, None] == is_ones, left_out, 0)
        return ClusterSums(times, count, rows, lines, gram, left_out)


def _whole_shares(to_estimates: Array, sums: ClusterSums, times: Array) -> WholeShares:
    """Of some estimates, from how they change with each group's scores, (g, k, estimates)."""

    def terms(grams: Array) -> Array:
        return total(matmul(matmul(transposed(to_estimates), grams), to_estimates), 1)

    assert sums.gram is not None
    return WholeShares.of(map_in_blocks(terms, sums.gram, 2 * sums.gram[0].size), times)


def shares_of(
    design: Factorisation, sums: ClusterSums, times: Array
) -> tuple[ClusterShares | WholeShares, WholeShares | None]:
    """Those of the lines, and of any common slopes that those leave out."""
    n_groups, n_own, _ = design.to_reported.lines.shape
    has_controls, n_common = design.aliasing is not None, len(design.to_reported.common)
    if has_controls and n_groups * n_own <= _MOST_IN_WHOLE:
        return _whole_shares(design.changes_in_estimates(), sums, times), None
    of_lines = ClusterShares.of(sums.lines, times, is_parallel=n_common > 0)
    if not n_common:
        return of_lines, None
    return of_lines, _whole_shares(design.changes_in_estimates()[..., -n_common:], sums, times)
