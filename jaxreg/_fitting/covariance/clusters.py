"""How far each cluster moves the estimates, and the sums of products of those changes.

A change is the inverse of the design's cross-products times the cluster's scores. CR1 takes the
whole design's. CR3 takes those of the other clusters, and that is exactly the change from leaving
the cluster out. Only the scores depend on the outcome.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import (
    Inverse,
    crossprod,
    divide,
    invert,
    matmul,
    matvec,
    outer,
    some,
    total,
    transposed,
    vecmat,
)
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import LineCovariance, Loading
from jaxreg._fitting.estimates.cluster_shares import ClusterShares
from jaxreg._fitting.least_squares.basis import Basis, influence_of, is_exactly_one
from jaxreg._fitting.least_squares.columns import side_by_side
from jaxreg._fitting.least_squares.factorisation import Factorisation, controls_part
from jaxreg._fitting.least_squares.null_space import NullSpace
from jaxreg._fitting.moments.grouping import with_ones
from jaxreg._fitting.moments.summing import ByCode, Datasets


class ClusterCovariance(NamedTuple):
    """Sums over the clusters that have rows in one model. Counts are floats too."""

    products: Array
    """Of the changes in each group's level and slopes, (p, p)."""
    of_controls: Array | None
    """The squared changes in the controls' slopes."""
    n_clusters: Array
    in_group: Array
    """The clusters that have rows in each group, (g,)."""
    needed_by_group: Array
    """Those without which each group has no line, (g,)."""
    needed_by_all: Array
    """Those without which a common slope cannot be told from the groups."""
    shares: ClusterShares | None
    """For CR3."""


class MeanSquareCovariance(NamedTuple):
    """For the groups' mean squared residuals."""

    rows: Array
    """What each sum of squares is divided by, (g,)."""
    products: Array
    """Of the clusters' changes in those means, (g, g)."""


class ClusteredErrors(NamedTuple):
    lines: ClusterCovariance
    parallel: ClusterCovariance
    spread: MeanSquareCovariance


class ClusterSums(NamedTuple):
    """One cluster's part in the design, as sums over its rows of a `Basis`."""

    rows: Array
    """In each group, less what absorbed levels take. A singleton does not count, (g,)."""
    own: Array | None
    """The products of each group's ones and x, (g, 1 + r, 1 + r). Where CR3 solves each group's
    line by itself, m further columns have those with the rest."""
    common: Array | None
    """(m, m)"""


class Scores(NamedTuple):
    """One cluster's sums of weighted residuals times the columns of a `Basis`, and themselves."""

    own: Array
    """For each group's ones, x and residuals, (g, 1 + r + 1)."""
    common: Array | None


class BlockInverse(NamedTuple):
    """The inverse of a design's cross-products: of each group's own block, then of what is left."""

    own: Inverse | None
    through: Array | None
    """The common variables' regressions on the own blocks, (g, 1 + r, m)."""
    common: Inverse | None
    lacks_line: Array
    is_confounded: Array


class Clusters(NamedTuple):
    """Along a first axis."""

    times: Array
    """How often each is in the dataset."""
    parts: ClusterSums
    inverses: BlockInverse | None = None
    """CR3's, where they are kept for many outcomes."""
    scores: Scores | None = None

    def only(self, keep: Array) -> "Clusters":
        return self._replace(times=jnp.where(keep, self.times, 0))


def _by_cluster(basis: Basis, values: Array, count: int, n_groups: int = 1) -> ByCode:
    """With `n_groups`, by each cluster's groups in turn."""
    assert basis.cluster is not None
    codes = basis.cluster if n_groups == 1 else basis.cluster * n_groups + basis.group
    return ByCode(jnp.where(basis.used, codes, 0).astype(jnp.int32), values, count * n_groups)


def _jackknifed(basis: Basis) -> Array:
    assert basis.common is not None
    return basis.common if basis.left_out is None else basis.left_out


def singletons(spec: Spec, basis: Basis, design: Factorisation) -> Array:
    """The rows that a level or a control of their own fits exactly. They carry no information."""
    if basis.level_leverage is not None:
        return is_exactly_one(basis.level_leverage)
    if not spec.n_controls:
        return jnp.zeros_like(basis.used)
    influence = influence_of(basis, design)
    return is_exactly_one(influence.leverage) & ~influence.fixes_line


def part_terms(
    spec: Spec, basis: Basis, is_singleton: Array, factor: Factor | None
) -> tuple[ByCode, ByCode | None]:
    """Summed, they are for `parts_from`. What goes to one cell goes in one scatter."""
    assert factor is not None
    count, rows, common = factor.count, basis.used.astype(basis.weight.dtype), basis.common
    if basis.level_leverage is not None:
        rows -= basis.level_leverage
    by_group, by_cluster = jnp.where(is_singleton, 0, rows)[:, None], None
    if spec.covariance == "CR3" or not spec.absorbs:
        every = own = with_ones(basis.own)
        if common is not None and spec.covariance == "CR3" and not spec.absorbs:
            every = jnp.concatenate([own, common], -1)
        products = lax.collapse(outer(basis.weight[:, None] * own, every), 1)
        by_group = jnp.concatenate([by_group, products], -1)
    if spec.covariance == "CR3" and common is not None:
        products = outer(basis.weight[:, None] * common, _jackknifed(basis))
        if basis.left_out is not None:  # The other rows are centred anew, and so sum to 0.
            is_ones = jnp.arange(common.shape[1]) == 0
            products = jnp.where(is_ones[:, None] == is_ones, products, 0)
        by_cluster = _by_cluster(basis, products, count)
    return _by_cluster(basis, by_group, count, spec.n_groups), by_cluster


def parts_from(spec: Spec, n_free: int, by_group: Array, common: Array | None) -> ClusterSums:
    by_group = by_group.reshape(-1, spec.n_groups, by_group.shape[-1])
    own = (
        by_group[..., 1:].reshape(*by_group.shape[:2], 1 + n_free, -1)
        if by_group.shape[2] > 1
        else None
    )
    return ClusterSums(by_group[..., 0], own, common)


def score_terms(spec: Spec, basis: Basis, residuals: Array, count: int) -> tuple:
    """Summed, they are for `scores_from`."""
    weighted, own = basis.weight * residuals, residuals[:, None]
    own = own if spec.absorbs else jnp.concatenate([with_ones(basis.own), own], -1)
    by_group = _by_cluster(basis, weighted[:, None] * own, count, spec.n_groups)
    cluster = _by_cluster(basis, weighted, count)
    if basis.columns is not None and not spec.levels_span_clusters:
        # A level's residuals sum to 0. So if it lies in one cluster, its means add nothing.
        return by_group, [cluster, *basis.columns.sums_by(weighted, cluster.codes, count)]
    if basis.common is None:
        return by_group, []
    return by_group, [cluster._replace(values=weighted[:, None] * _jackknifed(basis))]


def scores_from(spec: Spec, own: Array, common: list[Array]) -> Scores:
    own = own.reshape(-1, spec.n_groups, own.shape[-1])
    return Scores(own, side_by_side(common, len(own)) if common else None)


def _own_cross(design: Factorisation) -> Array:
    groups = design.groups
    return LineCovariance(groups.weight, jnp.zeros_like(groups.centre), groups.cross).matrix()


def _whole(spec: Spec, design: Factorisation) -> BlockInverse:
    own = None if spec.absorbs else invert(_own_cross(design))
    nothing = jnp.zeros(spec.n_groups, bool)
    return BlockInverse(own, None, design.common and design.common.inverse, nothing, nothing[0])


def _rounding_allowance(design: Factorisation) -> float:
    """A quarter of the digits are given up, for a difference of sums that were rounded apart."""
    return float(2 * jnp.finfo(design.groups.weight.dtype).eps ** -0.25) ** 0.5


def _own_tolerance(design: Factorisation) -> Array:
    groups = design.groups
    of_ones = jnp.sqrt(8 * jnp.finfo(groups.weight.dtype).eps * lax.stop_gradient(groups.weight))
    tolerances = jnp.concatenate([of_ones[:, None], groups.tolerances.singular], -1)
    return _rounding_allowance(design) * tolerances


def _lines_without(
    spec: Spec, design: Factorisation, in_group: Array, part: ClusterSums
) -> tuple[Inverse | None, Array]:
    """Each group's own inverse without a cluster, and whether it then has no line.

    Any rows that fix a line will do here: they need leave no error to estimate.
    """
    if spec.absorbs or part.own is None:
        return None, (in_group < 2) & (part.rows > 0)
    own = invert(
        _own_cross(design) - part.own[..., : 1 + design.groups.n_free], _own_tolerance(design)
    )
    return own, ((in_group < 2) | some(~own.is_kept)) & (part.rows > 0)


def _without(spec: Spec, design: Factorisation, in_group: Array, part: ClusterSums) -> BlockInverse:
    groups, common, through = design.groups, design.common, None
    own, lacks_line = _lines_without(spec, design, in_group, part)
    if common is None or part.common is None:
        return BlockInverse(own, None, None, lacks_line, jnp.zeros((), bool))
    cross, loading = common.cross - part.common, common.loading
    tolerance = _rounding_allowance(design) * common.tolerances.singular
    if own is not None and part.own is not None:
        mixed = -part.own[..., 1 + groups.n_free :]
        through = transposed(own.times_rows(transposed(mixed)))
        cross -= matmul(lax.collapse(mixed, 0, 2).T, lax.collapse(through, 0, 2))
        tolerance += total(vecmat(_own_tolerance(design), jnp.abs(through)), 0)
        loading = Loading.of(loading.matrix() - through)
    inverse = invert(cross, tolerance)
    if design.aliasing is None:
        is_confounded = inverse.rank < common.inverse.rank
    else:
        null_space = NullSpace.of(loading, inverse, tolerance, groups.squares, groups.centre)
        is_confounded = null_space.loses_more_than(design.aliasing, groups.usable)
    return BlockInverse(own, through, inverse, lacks_line, is_confounded & ~some(lacks_line))


def _change(
    design: Factorisation, inverse: BlockInverse, scores: Scores
) -> tuple[Array, Array | None]:
    """In the groups' levels and slopes, (p,), and in the common slopes."""
    change, common = jnp.zeros_like(design.groups.squares), None
    if inverse.own is not None:
        change += inverse.own.times(scores.own[:, :-1])
    if inverse.common is not None and scores.common is not None and design.common is not None:
        products, loading = scores.common, design.common.loading.matrix()
        if inverse.through is not None:
            products -= total(vecmat(scores.own[:, :-1], inverse.through), 0)
            loading -= inverse.through
        common = inverse.common.times(products)
        change += matvec(loading, common)
    return jnp.where(
        (design.groups.usable & ~inverse.lacks_line)[:, None], change, 0
    ).ravel(), common


class ClusterCounts(NamedTuple):
    """Over a dataset's clusters."""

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
    return ClusterShares.of(invert(_own_cross(design)).matrix(), cross, clusters.times)


def _needed(spec: Spec, clusters: Clusters, design: Factorisation, in_group: Array) -> Array:
    _, lacks_line = jax.vmap(partial(_lines_without, spec, design, in_group))(clusters.parts)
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
    return jax.vmap(partial(_without, spec, design, counts.in_group))(parts)


def _sums(
    spec: Spec, clusters: Clusters, design: Factorisation, counts: ClusterCounts, sse: Array
) -> tuple[ClusterCovariance, MeanSquareCovariance]:
    (times, parts, inverses, scores), is_jackknife = clusters, spec.covariance == "CR3"
    assert scores is not None
    if is_jackknife:
        inverses = inverses or jackknife_inverses(spec, design, counts, parts)
        change, common = jax.vmap(partial(_change, design))(inverses, scores)
    else:
        inverses = _whole(spec, design)
        change, common = jax.vmap(partial(_change, design, inverses))(scores)
    times = jnp.where((parts.rows > 0).any(1), times, 0)
    common = None if common is None else controls_part(spec, design.groups, common)
    excess = scores.own[..., -1] - parts.rows * divide(sse, counts.rows)
    spread = divide(excess, counts.rows - parts.rows * is_jackknife)
    changes = ClusterCovariance(
        crossprod(times[:, None] * change, change),
        None if common is None else crossprod(times, common**2),
        times.sum(),
        _counts(clusters).in_group,
        (times[:, None] * inverses.lacks_line).sum(0),
        (times * inverses.is_confounded).sum(),
        None,
    )
    return changes, MeanSquareCovariance(
        _counts(clusters).rows, crossprod(times[:, None] * spread, spread)
    )


def cluster_factor(kind: str, n_clusters: Array, n_rows: Array, df: Array) -> Array:
    """What turns the sum of the clusters' squared changes into a variance."""
    if kind == "CR3":
        return divide(n_clusters - 1, n_clusters)
    return divide(n_clusters, n_clusters - 1) * divide(n_rows - 1, df)


def cluster_sums(
    spec: Spec,
    datasets: Datasets,
    clusters: Clusters,
    design: Factorisation,
    counts: ClusterCounts,
    sse: Array,
) -> tuple[ClusterCovariance, MeanSquareCovariance]:
    """`sse` is each group's. The changes are not yet scaled by `cluster_factor`."""
    sums = partial(_sums, spec)
    changes, spread = _over(datasets, clusters).sum(sums, design, counts._replace(shares=None), sse)
    if counts.needed_by_group is not None:
        changes = changes._replace(needed_by_group=counts.needed_by_group)
    return changes._replace(shares=counts.shares), spread
