"""How far each cluster moves the estimates, and the sums of products of those changes.

A cluster enters only by its moments in each group, so the cost is one more reading of the rows.
The estimates are in one vector: the common slopes, then each group's level and its own slopes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, dot, matvec, outer, total
from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._fitting.lines import Lines
from jaxreg._fitting.moments import Moments, doubted, means_about, without
from jaxreg._fitting.passes import segment_layout, segment_moments
from jaxreg._fitting.rows import Rows, Spec
from jaxreg._fitting.solver import solve


class Changes(NamedTuple):
    """Sums over the clusters that have rows in one model. Counts are floats too."""

    products: Array
    """Of the changes in the p estimates, (p, p)."""
    n_clusters: Array
    in_group: Array
    """The clusters that have rows in each group, (g,)."""
    needed_by_group: Array
    """Those without which each group has no line, (g,)."""
    needed_by_all: Array
    """Those without which a common slope cannot be told from the groups."""


class ClusterMeat(NamedTuple):
    lines: Changes
    parallel: Changes
    spread: Array
    """The products of the changes in the groups' mean squared residuals, (g, g)."""


class _Scores(NamedTuple):
    """One cluster's weighted sums of residuals, in each group."""

    plain: Array
    """(g,)"""
    by_variable: Array
    """Times each variable's deviation from its group's mean, (g, k)."""
    squares: Array
    """(g,)"""

    @staticmethod
    def of(lines: Lines, whole: Moments, part: Moments) -> "_Scores":
        n_groups = len(whole.count)
        common = jnp.tile(jnp.append(-lines.common_slope, 1), (n_groups, 1))
        to_residual = jnp.concatenate([-lines.slope, common], -1)
        counts = lines.usable & (part.count > 0)
        offset = means_about(part, whole.mean) - means_about(whole, whole.mean)
        offset = jnp.where(counts[:, None], offset, 0)
        plain = jnp.where(counts, part.weight, 0) * dot(offset, to_residual)
        within = matvec(jnp.where(counts[:, None, None], part.cross, 0), to_residual)
        by_variable = within + offset * plain[:, None]
        return _Scores(plain, by_variable, dot(by_variable, to_residual))


def _in_order(common: Array, level: Array, slope: Array, counts: Array) -> Array:
    own = jnp.where(counts[:, None], jnp.concatenate([level[:, None], slope], -1), 0)
    return jnp.concatenate([common, own.ravel()])


def _linear_change(lines: Lines, scores: _Scores) -> Array:
    """CR1's: the inverse of the design's cross-products, times the cluster's scores."""
    (blocks, loading, shared), r = lines.design.unpacked(), lines.n_free
    on_x, on_controls = scores.by_variable[:, :r], scores.by_variable[:, r:-1]
    common = matvec(shared, total(on_controls + total(loading.slope * on_x[..., None], -2), 0))
    level = blocks.level * scores.plain + dot(loading.level, common)
    slope = matvec(blocks.slope, on_x) + matvec(loading.slope, common)
    return _in_order(common, level, slope, lines.usable)


def _jackknife_change(lines: Lines, rest: Lines) -> Array:
    """CR3's: the estimates without the cluster, less those with it, at the same x and controls."""
    r, shift = lines.n_free, rest.centres.origin - lines.centres.origin
    controls = (lines.centres.grand_mean - shift - rest.centres.grand_mean)[r:-1]
    level = rest.level_at(lines.centre - shift[:r]) + dot(rest.common_slope, controls) + shift[-1]
    common, counts = rest.common_slope - lines.common_slope, lines.usable & rest.usable
    return _in_order(common, level - lines.level, rest.slope - lines.slope, counts)


def _changes(spec: Spec, lines: Lines, whole: Moments, part: Moments) -> Changes:
    in_group = lines.usable & (part.count > 0)
    if spec.covariance == "CR1":
        change = _linear_change(lines, _Scores.of(lines, whole, part))
        needed, is_confounded = jnp.zeros_like(in_group), jnp.zeros((), bool)
    else:
        # Any rows that fix a line will do here: they need leave no error to estimate.
        count = jnp.where(whole.count > part.count, whole.count, 0)
        others = doubted(without(whole, part))._replace(count=count)
        rest = solve(others, lines.n_free, spec.n_covariates)
        change, needed = _jackknife_change(lines, rest), in_group & ~rest.usable
        is_confounded = (rest.pair_status == Status.COLLINEAR.value) | (
            rest.pair_status == Status.CONSTANT_COVARIATE.value
        )
    has_rows = in_group.any()
    change = jnp.where(has_rows, change, 0)
    flags = has_rows, in_group, needed, has_rows & is_confounded & ~needed.any()
    return Changes(outer(change, change), *(flag.astype(change.dtype) for flag in flags))


def cluster_terms(spec: Spec, whole: Moments, part: Moments) -> ClusterMeat:
    """What one cluster, whose moments are `part`, adds to its dataset's meat."""
    r = spec.n_covariates
    lines, parallel = solve(whole, r, r), solve(whole, 0, r)
    n_all, n_own = (moments.count.astype(whole.mean.dtype) for moments in (whole, part))
    excess = _Scores.of(lines, whole, part).squares - n_own * divide(lines.residuals.sse, n_all)
    spread = divide(excess, n_all if spec.covariance == "CR1" else n_all - n_own)
    return ClusterMeat(
        _changes(spec, lines, whole, part),
        _changes(spec, parallel, whole, part),
        outer(spread, spread),
    )


def _moments_by(code: Array, count: int, rows: Rows, spec: Spec) -> Moments:
    return segment_moments(rows, segment_layout(rows, code, count, spec), spec)


def cluster_moments(rows: Rows, spec: Spec) -> Moments:
    """One dataset's, with a first axis of clusters."""
    assert rows.cluster is not None
    return _moments_by(jnp.asarray(rows.cluster.codes), rows.cluster.count, rows, spec)


def cluster_meat(
    spec: Spec, whole: Moments, parts: Moments, times: Array | None = None
) -> ClusterMeat:
    """`times` is how often each cluster is in the dataset, if not once."""
    terms = jax.vmap(partial(cluster_terms, spec, whole))(parts)
    if times is not None:
        terms = jax.vmap(lambda n, term: jax.tree.map(lambda leaf: n * leaf, term))(times, terms)
    return jax.tree.map(partial(total, axis=0), terms)


def segment_cluster_meat(rows: Rows, segment: Array, moments: Moments, spec: Spec) -> ClusterMeat:
    """For long data. A cluster's rows in one segment are a unit, and units are fewer than rows."""
    assert rows.cluster is not None
    n_segments, cluster = len(moments.count), jnp.asarray(rows.cluster.codes)
    segment = jnp.where((rows.group >= 0) & (segment < n_segments), segment, -1).astype(jnp.int32)
    order = jnp.argsort(cluster, stable=True)
    order = order[jnp.argsort(segment[order], stable=True)]
    changes = (jnp.diff(segment[order]) != 0) | (jnp.diff(cluster[order]) != 0)
    is_first = jnp.append(True, changes) & (segment[order] >= 0)
    unit = segment.at[order].set(jnp.cumsum(is_first, dtype=jnp.int32) - 1)
    n_units = min(segment.size, n_segments * rows.cluster.count)
    owner = jnp.maximum(jax.ops.segment_max(segment, unit, n_units), 0)
    parts = _moments_by(unit, n_units, rows, spec)
    terms = jax.vmap(partial(cluster_terms, spec))(take(moments, owner), parts)
    return jax.tree.map(lambda leaf: jax.ops.segment_sum(leaf, owner, n_segments), terms)
