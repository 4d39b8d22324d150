"""Cluster-robust fits from each cluster's moments, which one pass over the rows gives.

A cluster's score is X_c'W_c y_c - X_c'W_c X_c b, so its rows are not needed again. Without controls
that is the quickest way. A bootstrap of clusters needs no more, either.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matmul, outer, total, transposed, with_ones
from jaxreg._fitting.batches.regressions import clustering_of
from jaxreg._fitting.covariance.cluster_sums import ClusterSums, Scores
from jaxreg._fitting.covariance.clusters import (
    Clusters,
)
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant, variants_of
from jaxreg._fitting.least_squares.basis import basis_map
from jaxreg._fitting.least_squares.factorisation import Factorisation, factorise, groups_of
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.least_squares.solver import Coefficients, lines_of, solve_outcome
from jaxreg._fitting.moments.controls import (
    ControlProducts,
    moments_for,
    read_all_moments,
    split_moments,
)
from jaxreg._fitting.moments.moments import Moments, means_about, pool, repeated
from jaxreg._fitting.moments.passes import segment_layout, segment_moments
from jaxreg._fitting.moments.summing import OneDataset, Segments
from jaxreg._fitting.state import BothModels, FitState, SolvedModel


def cluster_moments(rows: Rows, spec: Spec) -> Moments:
    """Of all the variables, with a first axis of clusters."""
    assert rows.cluster is not None
    codes, count = jnp.asarray(rows.cluster.codes), rows.cluster.count
    moments = segment_moments(rows, segment_layout(rows, codes, count, spec), spec)
    if not spec.n_controls:
        return moments
    clusters = Segments.of(rows._replace(cluster=None), spec.n_controls, codes, count)
    return read_all_moments(clusters, moments)


def fit_clusters(
    spec: Spec,
    every: Moments,
    parts: Moments,
    times: Array,
    singletons: BothModels[Array] | None = None,
) -> FitState:
    """The fit of these clusters, each taken a number of times, without their rows.

    Moments do not tell which rows a control fits exactly. `singletons` counts them, (clusters, g).
    """
    models = (
        solve_clusters(variant, every, parts, times, singletons=own)
        for variant, own in zip(variants_of(spec), singletons or (None, None))
    )
    return state_from_moments(spec, every, *models)


def state_from_moments(spec: Spec, every: Moments, *models: SolvedModel) -> FitState:
    """Of models that were solved from the moments of all the variables."""
    of_line, controls, with_y = split_moments(every, spec.n_covariates)
    state = FitState.of_models(spec, of_line, *models)
    return state._replace(controls=controls, with_controls=with_y)


class SolvedMoments(NamedTuple):
    """One model's least squares, with the factorisation that a sandwich needs."""

    design: Factorisation
    coefficients: Coefficients
    lines: SolvedLines


def solve_moments(variant: Variant, every: Moments, held_at: Array | None = None) -> SolvedMoments:
    """From the moments of all the variables."""
    (spec, n_free, _), every = variant, moments_for(variant, every)
    moments, controls, with_y = split_moments(every, spec.n_covariates)
    design = factorise(spec, groups_of(moments, n_free), moments, controls, None, held_at)
    solution = solve_outcome(design, moments, None if with_y is None else ControlProducts(with_y))
    return SolvedMoments(design, solution.coefficients, lines_of(spec, design, moments, solution))


def solve_clusters(
    variant: Variant,
    every: Moments,
    parts: Moments,
    times: Array,
    held_at: Array | None = None,
    singletons: Array | None = None,
) -> SolvedModel:
    """One model of those clusters."""
    spec, (design, coefficients, lines) = variant.spec, solve_moments(variant, every, held_at)
    of_cluster = partial(_from_moments, design, coefficients, moments_for(variant, every))
    own, scores = jax.vmap(of_cluster)(moments_for(variant, parts))
    own = own if singletons is None else own._replace(rows=own.rows - singletons)
    datasets = OneDataset(drawn := Clusters(times.astype(every.mean.dtype), own), 1)
    clustering = clustering_of(
        spec, datasets, drawn, design, 0 if singletons is None else singletons.sum()
    )
    return SolvedModel(lines, coefficients, *clustering.sums(spec, datasets, design, scores, lines))


def _from_moments(
    design: Factorisation, coefficients: Coefficients, whole: Moments, part: Moments
) -> tuple[ClusterSums, Scores]:
    """One cluster's sums without its rows, from the moments of all the variables."""
    groups, k = design.groups, whole.mean.shape[-1]
    offset = with_ones(means_about(part, whole.mean) - means_about(whole, whole.mean))
    cross = jnp.pad(part.cross, ((0, 0), (1, 0), (1, 0)))
    cross += part.weight[:, None, None] * outer(offset, offset)
    cross = jnp.where((groups.usable & (part.count > 0))[:, None, None], cross, 0)
    own, rest = slice(1 + groups.n_free), slice(1 + groups.n_free, -1)
    to_basis, has_common = basis_map(design, coefficients, k), design.common is not None
    cross = matmul(matmul(to_basis, cross), transposed(to_basis))
    rows = groups.kept(part.count).astype(cross.dtype)
    own_scores = jnp.concatenate([cross[:, own, -1], cross[:, -1:, -1]], -1)
    return (
        ClusterSums(
            rows, cross[:, own, :-1], total(cross[:, rest, rest], 0) if has_common else None
        ),
        Scores(own_scores, total(cross[:, rest, -1], 0) if has_common else None),
    )


def drawn_clusters(parts: Moments, times: Array) -> Moments:
    """Each group's moments, if each cluster is there this many times."""
    return jax.vmap(pool, 1)(jax.vmap(repeated)(parts, times))
