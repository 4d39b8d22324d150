"""The factorised design of both models: (X'WX)^-1, and all else that does not depend on y."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import total
from jaxreg._fitting.covariance import clusters
from jaxreg._fitting.covariance.cluster_sums import Scores, part_terms, parts_from, singletons
from jaxreg._fitting.covariance.clusters import (
    ClusterCounts,
    ClusterCovariance,
    Clusters,
    MeanSquareCovariance,
)
from jaxreg._fitting.covariance.sandwich import SandwichWeights, sandwich_weights
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant, variants_of
from jaxreg._fitting.least_squares import absorption
from jaxreg._fitting.least_squares.absorption import GroupSums, Levels
from jaxreg._fitting.least_squares.basis import Basis, GroupMeans, basis_of
from jaxreg._fitting.least_squares.columns import Columns
from jaxreg._fitting.least_squares.factorisation import (
    Factorisation,
    OwnLines,
    factorise,
    groups_of,
)
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.moments.controls import (
    ControlProducts,
    Controls,
    controls_for,
    moments_for,
    read_controls,
)
from jaxreg._fitting.moments.grouping import is_scattered
from jaxreg._fitting.moments.moments import Moments
from jaxreg._fitting.moments.summing import Datasets
from jaxreg._fitting.state import BothModels

_MOST_KEPT_DUMMIES = 2**20
"""Up to this many values, a matrix product serves many outcomes sooner than the codes do."""


class DesignParameters(NamedTuple):
    """The means and the factorisation of one dataset's design, which the work on its rows needs."""

    moments: Moments
    controls: Controls | None
    factorisation: Factorisation


class ClusterDesign(NamedTuple):
    """The clusters' information X_c'W_c X_c, their counts, and the small-sample factor f."""

    clusters: Clusters
    counts: ClusterCounts
    factor: Array
    """Turns the sum of the clusters' squared changes into a variance."""

    def sums(
        self,
        spec: Spec,
        datasets: Datasets,
        design: Factorisation,
        scores: Scores,
        lines: SolvedLines,
    ) -> tuple[ClusterCovariance, MeanSquareCovariance]:
        every, sse = self.clusters._replace(scores=scores), lines.residuals.sse
        covariance, mean_squares = clusters.cluster_covariance(
            spec, datasets, every, design, self.counts, sse
        )
        return datasets.each(ClusterCovariance.scaled)(covariance, self.factor), mean_squares


class Regression(NamedTuple):
    """One model's factorised design, before it meets an outcome."""

    parameters: DesignParameters
    levels: Levels | None = None
    clustering: ClusterDesign | None = None
    kept_basis: Basis | None = None
    """For many outcomes. For one, each block of rows makes its own as it is read."""
    kept_weights: SandwichWeights | None = None

    def basis(self, rows: Rows, parameters: DesignParameters) -> Basis:
        moments, controls, factorisation = parameters
        if self.kept_basis is not None:
            return self.kept_basis
        if self.levels is None:
            return basis_of(rows, moments, controls, factorisation)
        centring = GroupMeans(moments, controls, factorisation.groups)
        return absorption.absorbed_basis(self.levels, rows, centring)

    def whole_basis(self, rows: Rows, parameters: DesignParameters) -> Basis:
        """With `common` written out."""
        basis = self.basis(rows, parameters)
        if self.levels is None or basis.common is not None:
            return basis
        return absorption.demeaned(basis, self.levels, rows)

    def kept(self, spec: Spec, rows: Rows) -> "Regression":
        """With all that is the same for every outcome of these rows."""
        if not spec.needs_residuals:
            return self
        basis = self.whole_basis(rows, self.parameters)
        factorisation = self.parameters.factorisation
        weights = sandwich_weights(spec, basis, factorisation, True) if spec.is_sandwich else None
        clustering = self.clustering
        if clustering is not None and spec.covariance == "CR3":
            every, counts, _ = clustering
            inverses = clusters.jackknife_inverses(spec, factorisation, counts, every.parts)
            parts = every.parts._replace(own=None, common=None)
            clustering = clustering._replace(clusters=Clusters(every.times, parts, inverses))
        if basis.columns is not None and basis.common is not None:
            if basis.common.size <= _MOST_KEPT_DUMMIES:
                basis = basis._replace(columns=Columns((), basis.columns.matrix()))
            if not spec.levels_span_clusters:
                basis = basis._replace(common=None)
        return self._replace(clustering=clustering, kept_basis=basis, kept_weights=weights)


def width_of(spec: Spec, n_dummies: int = 0) -> int:
    """About how many values the work on one row holds."""
    size = 1 + spec.n_covariates + spec.n_controls + n_dummies
    if spec.absorbs:
        return 2 * (size + spec.n_groups * (1 + spec.n_covariates))
    return size * (size if is_scattered(spec.n_groups) else spec.n_groups)


def factorise_variants(
    datasets: Datasets, moments: Moments, variants: Sequence[Variant], held_at: Array | None = None
) -> tuple[list[Regression], ControlProducts | None]:
    """One for each variant. `moments` are those of the rows' columns.

    If the rows have an outcome, its products with the controls are read on the way.
    """
    own = [moments_for(variant, moments) for variant in variants]
    lines_in = partial(groups_of, fewest_df=variants[0].spec.fewest_residual_df)
    groups = [datasets.each(partial(lines_in, n_free=v.n_free))(m) for v, m in zip(variants, own)]
    controls = pooled = with_outcome = None
    if variants[0].spec.n_controls:
        controls, pooled, with_outcome = read_controls(datasets, moments, groups[0].usable)

    def regression(i: int, variant: Variant) -> Regression:
        at_hand = pooled if i == 0 and variant.n_free else None
        return _regression(
            variant.spec,
            datasets,
            groups[i],
            own[i],
            controls_for(variant, controls),
            at_hand,
            held_at,
        )

    return [regression(*each) for each in enumerate(variants)], with_outcome


def factorise_design(
    spec: Spec, datasets: Datasets, moments: Moments
) -> tuple[BothModels[Regression], ControlProducts | None]:
    regressions, with_outcome = factorise_variants(datasets, moments, variants_of(spec))
    return BothModels(*regressions), with_outcome


def _regression(
    spec: Spec,
    datasets: Datasets,
    groups: OwnLines,
    moments: Moments,
    controls: Controls | None,
    pooled: Array | None,
    held_at: Array | None,
) -> Regression:
    if spec.absorbs:
        centring = GroupMeans(moments, controls, groups)
        factorisation, levels = absorption.factorise_absorbed(spec, datasets, centring)
    else:
        factorisation = datasets.each(partial(factorise, spec))(
            groups, moments, controls, pooled, held_at
        )
        levels = None
    regression = Regression(DesignParameters(moments, controls, factorisation), levels)
    if spec.absorbs and (groups.n_free or spec.covariance == "separate"):
        regression = _with_group_sums(spec, datasets, regression)
    return _with_clustering(spec, datasets, regression) if spec.is_clustered else regression


def _with_group_sums(spec: Spec, datasets: Datasets, regression: Regression) -> Regression:
    def terms(rows: Rows, parameters: DesignParameters) -> GroupSums:
        basis = regression.whole_basis(rows, parameters)
        return absorption.group_sums(spec, basis, parameters.factorisation)

    parameters = regression.parameters
    completed = absorption.with_group_sums(
        parameters.factorisation, datasets.sum(terms, parameters)
    )
    return regression._replace(parameters=parameters._replace(factorisation=completed))


def _with_clustering(spec: Spec, datasets: Datasets, regression: Regression) -> Regression:
    is_jackknife, factorisation = spec.covariance == "CR3", regression.parameters.factorisation

    def terms(rows: Rows, parameters: DesignParameters) -> tuple[tuple, Array]:
        basis = (regression.whole_basis if is_jackknife else regression.basis)(rows, parameters)
        is_singleton = singletons(spec, basis, parameters.factorisation)
        parts = part_terms(spec, basis, is_singleton, rows.cluster)
        return parts, is_singleton.sum(dtype=jnp.int32)

    summing = datasets.for_products() if is_jackknife else absorption.for_columns(spec, datasets)
    sums, n_singletons = summing.sum(terms, regression.parameters)
    parts = parts_from(spec, factorisation.groups.n_free, *sums)
    every = Clusters(jnp.ones_like(parts.rows[:, 0]), parts)
    clustering = clustering_of(spec, datasets, every, factorisation, n_singletons)
    return regression._replace(clustering=clustering)


def clustering_of(
    spec: Spec,
    datasets: Datasets,
    every: Clusters,
    factorisation: Factorisation,
    n_singletons: Array | int = 0,
) -> ClusterDesign:
    """CR1 counts neither singletons, nor the coefficients of levels that nest in the clusters."""
    counts, df = clusters.count_clusters(spec, datasets, every, factorisation), factorisation.df
    n_rows = total(factorisation.groups.n_rows) - n_singletons
    if spec.absorbs and spec.covariance == "CR1":
        sizes = tuple(factor.count for factor in datasets.items.absorbed[1:])
        is_nested = absorption.nested_in_clusters(spec, datasets)
        count_nested = datasets.each(partial(absorption.nested_coefficients, sizes))
        df += count_nested(factorisation, is_nested, n_singletons)
    factor = clusters.cluster_factor(spec.covariance, counts.in_all, n_rows.astype(df.dtype), df)
    return ClusterDesign(every, counts, factor)
