"""CR3 for a mixed model: the jackknife over clusters, with the variances held at their estimates.

In columns that are orthonormal under V^-1, let P_j = X_j'V_j^-1 X_j and s_j = X_j'V_j^-1 r_j. Then

    d_j = (I - P_j)^-1 s_j

is b less the estimates without cluster j, and P_j is its share of their covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import (
    crossprod,
    divide,
    dot,
    invert,
    matmul,
    matvec,
    outer,
    root,
    some,
    total,
    transposed,
    vecmat,
)
from jaxreg._fitting.covariance.clusters import ClusterErrors, LeadingCluster
from jaxreg._fitting.covariance.lone_rows import distinct_weights, moved_groups, without_lost
from jaxreg._fitting.covariance.sandwich import Sandwich
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.cluster_shares import WholeShares
from jaxreg._fitting.linear.factorisation import Factorisation, Reported
from jaxreg._fitting.linear.leverage import leverage_rounding
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.mixed.cluster_sums import MixedDesign, MixedRows, Summed
from jaxreg._fitting.mixed.criterion import GeneralizedSquares
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.summing import ByCode


class Jackknife(NamedTuple):
    """Along a first axis of clusters, in the orthonormal columns."""

    shares: Array
    """P_j."""
    changes: Array
    """d_j, in units of the residual sd."""
    lost: Array
    """A direction in which b is unknown without the cluster, or 0."""

    @staticmethod
    def of(design: MixedDesign, summed: Summed, squares: GeneralizedSquares) -> "Jackknife":
        sums, unit = summed.sums, summed.unit
        to_unit, n_clusters = squares.inverse.unit_rows, len(sums.times)
        between = matmul(sums.coefficients, to_unit.T)

        def left_within(block: MixedRows) -> ByCode:
            z, a, weight, cluster, _ = block
            left = matmul(a, to_unit.T) - vecmat(z * unit, by_row(between, cluster))
            return ByCode(cluster, outer(weight[:, None] * left, left), n_clusters)

        within = divide(design.sum(left_within, len(to_unit)), sums.times[:, None, None])
        whole = within + matmul(matmul(transposed(between), squares.precision), between)
        shares, scores = whole[:, :-1, :-1], whole[:, :-1, -1] * root(sums.df)
        is_kept = squares.inverse_of_x.is_kept
        tolerance = jnp.full(is_kept.shape, leverage_rounding(shares.dtype) ** 0.5, shares.dtype)
        others = invert(jnp.diag(is_kept.astype(shares.dtype)) - shares, tolerance)
        is_lost = is_kept & ~others.is_kept
        lost = vecmat(jnp.where(is_lost, distinct_weights(scores), 0), others.rows)
        return Jackknife(shares, others.times(scores), lax.stop_gradient(lost))


def jackknife_errors(
    design: MixedDesign,
    summed: Summed,
    squares: GeneralizedSquares,
    to_estimates: Array,
    to_controls: Array,
    factorisation: Factorisation,
    unscaled: BlockCovariance,
) -> ClusterErrors:
    """`to_estimates` and `to_controls` take the design's coefficients to what is reported."""
    (shares, changes, lost), times = Jackknife.of(design, summed, squares), summed.sums.times
    to_unit = squares.inverse_of_x.unit_rows
    to_estimates, to_controls = matmul(to_estimates, to_unit.T), matmul(to_controls, to_unit.T)
    n_clusters, in_group = total(times), summed.in_group

    # A group's only cluster is needed, and is not held against the other groups.
    is_counted = (times > 0) & ~some(summed.is_in_group & (in_group < 2))
    direction = crossprod(is_counted.astype(lost.dtype), lost)
    n_groups, n_common = len(in_group), len(unscaled.common)
    lines, common = jnp.split(matvec(to_estimates, direction), [len(to_estimates) - n_common])
    change = Reported(lines.reshape(n_groups, -1), common, matvec(to_controls, direction))
    is_needed = moved_groups(change, unscaled, factorisation.groups, factorisation.aliasing)

    in_lines, in_common = jnp.split(matmul(changes, to_estimates.T), [len(lines)], 1)
    of_common = to_estimates[len(lines) :]
    in_common = without_lost(in_common, common, dot(of_common, of_common))
    in_controls = without_lost(
        matmul(changes, to_controls.T), change.controls, unscaled.of_controls
    )
    in_all = ModelMatrix(jnp.hstack([in_lines, in_common]), jnp.zeros(len(times), jnp.int32), 1, 0)
    factor = divide(n_clusters - 1, n_clusters)
    return ClusterErrors(
        sandwich=Sandwich.of(in_all, in_controls, factor * times),
        n_clusters=n_clusters,
        in_group=in_group,
        needed_by_group=is_needed.astype(times.dtype),
        needed_by_all=jnp.zeros_like(n_clusters),
        shares=WholeShares.of(matmul(matmul(to_estimates, shares), to_estimates.T), times),
        spread=None,
        leading=LeadingCluster.of(in_lines.reshape(len(times), n_groups, -1), times),
    )
