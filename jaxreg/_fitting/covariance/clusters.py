"""The cluster-robust covariances CR1 and CR3: V = f sum(d_c d_c') over the G clusters.

    CR1:  d_c = (X'WX)^-1 X_c'W_c e_c,  f = G / (G - 1) (n - 1) / (n - p)
    CR3:  d_c = b - b_(c),              f = (G - 1) / G

b_(c) are the estimates without cluster c.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import (
    crossprod,
    divide,
    invert,
    scaled,
)
from jaxreg._fitting.covariance.cluster_sums import ClusterSums, Scores
from jaxreg._fitting.covariance.jackknife import (
    BlockInverse,
    change_in_estimates,
    inverse_without,
    lines_without,
    own_cross,
    whole_inverse,
)
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.cluster_shares import ClusterShares
from jaxreg._fitting.least_squares.factorisation import (
    Factorisation,
    controls_part,
    has_one_slope,
    terms_part,
)
from jaxreg._fitting.moments.summing import Datasets


class ClusterCovariance(NamedTuple):
    """The sum of d_c d_c' over one model's clusters, with counts of those as floats."""

    products: Array
    """Of the changes in each group's level and slopes, (p, p)."""
    of_controls: Array | None
    """The squared changes in the controls' slopes."""
    with_slope: Array | None
    of_terms: Array | None
    """As in `BlockCovariance`."""
    n_clusters: Array
    in_group: Array
    """The clusters that have rows in each group, (g,)."""
    needed_by_group: Array
    """Those without which each group has no line, (g,)."""
    needed_by_all: Array
    """Those without which a common slope cannot be told from the groups."""
    shares: ClusterShares | None
    """For CR3."""

    def scaled(self, factor: Array) -> "ClusterCovariance":
        return ClusterCovariance._make([*scaled(self[:4], factor), *self[4:]])


class MeanSquareCovariance(NamedTuple):
    """The cluster-robust covariance of the groups' mean squared residuals, before its factor f."""

    rows: Array
    """What each sum of squares is divided by, (g,)."""
    products: Array
    """Of the clusters' changes in those means, (g, g)."""


class ClusteredErrors(NamedTuple):
    """The cluster-robust covariances of both models, and that of the groups' error variances."""

    lines: ClusterCovariance
    parallel: ClusterCovariance
    mean_squares: MeanSquareCovariance


class Clusters(NamedTuple):
    """The clusters of a dataset along a first axis, each with its information and its score."""

    times: Array
    """How often each is in the dataset."""
    parts: ClusterSums
    inverses: BlockInverse | None = None
    """CR3's, where they are kept for many outcomes."""
    scores: Scores | None = None

    def only(self, keep: Array) -> "Clusters":
        return self._replace(times=jnp.where(keep, self.times, 0))


class ClusterCounts(NamedTuple):
    """How many clusters have rows, in all and in each group, and how many rows they have."""

    in_all: Array
    in_group: Array
    rows: Array
    needed_by_group: Array | None = None
    """For CR1. CR3 finds them as it solves."""
    shares: ClusterShares | None = None


def _counts(clusters: Clusters) -> ClusterCounts:
    times, has_rows = clusters.times[:, None], clusters.parts.rows > 0
    terms = times[:, 0] * has_rows.any(1), times * has_rows, times * clusters.parts.rows
    in_all, in_group, rows = (term.sum(0) for term in terms)
    return ClusterCounts(in_all, in_group, rows)


def _over(datasets: Datasets, clusters: Clusters) -> Datasets:
    n_clusters = len(clusters.times)
    width = sum(leaf.size // n_clusters for leaf in jax.tree.leaves(clusters))
    return datasets.over_clusters(clusters, 4 * width)


def _shares(clusters: Clusters, design: Factorisation) -> ClusterShares:
    assert clusters.parts.own is not None
    cross = clusters.parts.own[..., : 1 + design.groups.n_free]
    return ClusterShares.of(invert(own_cross(design)).matrix(), cross, clusters.times)


def _needed(spec: Spec, clusters: Clusters, design: Factorisation, in_group: Array) -> Array:
    _, lacks_line = jax.vmap(partial(lines_without, spec, design, in_group))(clusters.parts)
    return (clusters.times[:, None] * lacks_line).sum(0)


def count_clusters(
    spec: Spec, datasets: Datasets, clusters: Clusters, design: Factorisation
) -> ClusterCounts:
    counts = (over := _over(datasets, clusters)).sum(_counts)
    if spec.covariance == "CR3":
        return counts._replace(shares=over.sum(_shares, design))
    needed = over.sum(partial(_needed, spec), design, counts.in_group)
    return counts._replace(needed_by_group=needed)


def jackknife_inverses(
    spec: Spec, design: Factorisation, counts: ClusterCounts, parts: ClusterSums
) -> BlockInverse:
    return jax.vmap(partial(inverse_without, spec, design, counts.in_group))(parts)


def _sums(
    spec: Spec, clusters: Clusters, design: Factorisation, counts: ClusterCounts, sse: Array
) -> tuple[ClusterCovariance, MeanSquareCovariance]:
    (times, parts, inverses, scores), is_jackknife = clusters, spec.covariance == "CR3"
    assert scores is not None
    if is_jackknife:
        inverses = inverses or jackknife_inverses(spec, design, counts, parts)
        change, common = jax.vmap(partial(change_in_estimates, design))(inverses, scores)
    else:
        inverses = whole_inverse(spec, design)
        change, common = jax.vmap(partial(change_in_estimates, design, inverses))(scores)
    times = jnp.where((parts.rows > 0).any(1), times, 0)
    with_slope = None
    if common is not None and has_one_slope(spec, design.groups):
        with_slope = crossprod(times * common[:, 0], jnp.hstack([change, common[:, :1]]))
    of_terms = None
    if common is not None and (terms := terms_part(spec, design.groups)) is not None:
        of_terms = crossprod(times[:, None] * common[:, terms], common[:, terms])
    common = None if common is None else controls_part(spec, design.groups, common)
    excess = scores.own[..., -1] - parts.rows * divide(sse, counts.rows)
    mean_squares = divide(excess, counts.rows - parts.rows * is_jackknife)
    covariance = ClusterCovariance(
        crossprod(times[:, None] * change, change),
        None if common is None else crossprod(times, common**2),
        with_slope,
        of_terms,
        times.sum(),
        _counts(clusters).in_group,
        (times[:, None] * inverses.lacks_line).sum(0),
        (times * inverses.is_confounded).sum(),
        None,
    )
    return covariance, MeanSquareCovariance(
        _counts(clusters).rows, crossprod(times[:, None] * mean_squares, mean_squares)
    )


def cluster_factor(kind: str, n_clusters: Array, n_rows: Array, df: Array) -> Array:
    """The small-sample factor f of CR1 or CR3."""
    if kind == "CR3":
        return divide(n_clusters - 1, n_clusters)
    return divide(n_clusters, n_clusters - 1) * divide(n_rows - 1, df)


def cluster_covariance(
    spec: Spec,
    datasets: Datasets,
    clusters: Clusters,
    design: Factorisation,
    counts: ClusterCounts,
    sse: Array,
) -> tuple[ClusterCovariance, MeanSquareCovariance]:
    """The sum of d_c d_c', not yet scaled by `cluster_factor`. `sse` is each group's."""
    sums = partial(_sums, spec)
    covariance, mean_squares = _over(datasets, clusters).sum(
        sums, design, counts._replace(shares=None), sse
    )
    if counts.needed_by_group is not None:
        covariance = covariance._replace(needed_by_group=counts.needed_by_group)
    return covariance._replace(shares=counts.shares), mean_squares
