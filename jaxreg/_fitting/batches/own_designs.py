"""Least squares for a dataset with a design of its own: b = (X'WX)^-1 X'Wy, then e = y - X b.

The steps are the moments, the factorisation, the solution, and any sums of residuals.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.types import PyTree
from jaxreg._fitting.batches.cluster_moments import cluster_moments, fit_clusters
from jaxreg._fitting.batches.regressions import (
    DesignParameters,
    Regression,
    factorise_design,
    factorise_variants,
    width_of,
)
from jaxreg._fitting.covariance.cluster_sums import score_terms, scores_from
from jaxreg._fitting.covariance.sandwich import Sandwich, as_hc1, sandwich_weights
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant, variants_of
from jaxreg._fitting.least_squares import absorption
from jaxreg._fitting.least_squares.basis import Basis, Influence, influence_of
from jaxreg._fitting.least_squares.factorisation import Factorisation
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.least_squares.solver import (
    Coefficients,
    ResidualSquares,
    Solution,
    finite_outcome,
    fit_common,
    lines_of,
    solve_outcome,
)
from jaxreg._fitting.moments.controls import ControlProducts, centred_outcome, moments_for
from jaxreg._fitting.moments.grouping import group_sums
from jaxreg._fitting.moments.layout import by_group
from jaxreg._fitting.moments.moments import Moments
from jaxreg._fitting.moments.passes import read_moments
from jaxreg._fitting.moments.summing import Datasets, OneDataset
from jaxreg._fitting.state import BothModels, FitState, SolvedModel


class Fitting:
    """One model's solution and residuals, for one outcome."""

    def __init__(
        self,
        spec: Spec,
        datasets: Datasets,
        regression: Regression,
        moments: Moments,
        with_controls: ControlProducts | None,
    ) -> None:
        self.spec, self.datasets, self.regression = spec, datasets, regression
        self.parameters, self.moments = regression.parameters, moments
        self.factorisation, self._with_controls = regression.parameters.factorisation, with_controls
        self._level_effects: Array | None = None

    def _centred(
        self, rows: Rows, parameters: DesignParameters, moments: Moments
    ) -> tuple[Basis, Array]:
        basis = self.regression.basis(rows, parameters)
        return basis, centred_outcome(rows.columns[-1], moments, basis.group, basis.used)

    def residuals(
        self, rows: Rows, parameters: DesignParameters, moments: Moments, coefficients: Coefficients
    ) -> tuple[Basis, Array]:
        basis, y = self._centred(rows, parameters, moments)
        residuals = basis.residuals(y, coefficients)
        if self._level_effects is None:
            return basis, residuals
        return basis, absorption.less_level_means(basis, residuals, self._level_effects)

    def solved(self) -> SolvedModel:
        each, known = self.datasets.each, (self.factorisation, self.moments)
        if self.spec.absorbs:
            solution = self._solved_within_levels()
        else:
            solution = each(solve_outcome)(*known, self._with_controls)
        sums = self._sums_of_residuals(coefficients := solution.coefficients)
        if sums.sse is not None:
            solution = each(Solution.with_squares)(solution, sums.sse)
        lines = each(partial(lines_of, self.spec))(*known, solution)
        if (clustering := self.regression.clustering) is not None and sums.scores is not None:
            scores = scores_from(self.spec, *sums.scores)
            robust = clustering.sums(self.spec, self.datasets, self.factorisation, scores, lines)
            return SolvedModel(lines, coefficients, *robust)
        if self.spec.covariance == "HC1":
            return SolvedModel(lines, coefficients, each(as_hc1)(sums.sandwich, self.factorisation))
        return SolvedModel(lines, coefficients, sums.sandwich)

    def _solved_within_levels(self) -> Solution:
        levels, known = self.regression.levels, (self.parameters, self.moments)
        datasets = absorption.for_columns(self.spec, self.datasets)
        assert levels is not None

        def level_means(values: Callable[..., tuple[Basis, Array]], *given: PyTree) -> Array:
            return datasets.sum(lambda *a: absorption.mean_terms(*values(*a), levels), *given)

        def products(
            rows: Rows, parameters: DesignParameters, moments: Moments
        ) -> tuple[Array, Array]:
            basis, y = self._centred(rows, parameters, moments)
            y = absorption.less_level_means(basis, y, means)
            assert basis.columns is not None
            with_ones = jnp.pad(basis.columns.sums(basis.weight * y), (1, 0))
            return with_ones, (basis.weight * y**2).sum()

        means = level_means(self._centred, *known)
        sums = datasets.sum(products, *known)
        solution = datasets.each(_absorbed_solution)(self.factorisation, self.moments, *sums)
        self._level_effects = level_means(self.residuals, *known, solution.coefficients)
        return solution

    def _sums_of_residuals(self, coefficients: Coefficients) -> "_OfResiduals":
        spec, clustering = self.spec, self.regression.clustering
        makes_weights = spec.is_sandwich and self.regression.kept_weights is None
        needs_matrix = spec.levels_span_clusters or makes_weights

        def terms(
            rows: Rows, parameters: DesignParameters, moments: Moments, coefficients: Coefficients
        ) -> _OfResiduals:
            basis, residuals = self.residuals(rows, parameters, moments, coefficients)
            sums, factorisation = _OfResiduals(), parameters.factorisation
            if spec.absorbs and needs_matrix:
                basis = self.regression.whole_basis(rows, parameters)
            if spec.absorbs or spec.n_controls:  # This spares each group's products with them.
                sse = group_sums(basis.weight * residuals**2, basis.group, spec.n_groups)
                sums = sums._replace(sse=sse)
            if spec.is_sandwich:
                weights = self.regression.kept_weights
                weights = weights or sandwich_weights(spec, basis, factorisation, False)
                sums = sums._replace(sandwich=weights.times(residuals, basis, factorisation))
            if clustering is not None:
                count = len(clustering.clusters.times)
                sums = sums._replace(scores=score_terms(spec, basis, residuals, count))
            return sums

        if not spec.needs_residuals:
            return _OfResiduals()
        is_narrow = spec.absorbs and not needs_matrix
        datasets = absorption.for_columns(spec, self.datasets) if is_narrow else self.datasets
        return datasets.sum(terms, self.parameters, self.moments, coefficients)


class _OfResiduals(NamedTuple):
    """The sums that need the residuals: their squares, a sandwich, or the clusters' scores."""

    sse: Array | None = None
    sandwich: Sandwich | None = None
    scores: tuple | None = None


def _absorbed_solution(
    design: Factorisation, moments: Moments, products: Array, squares: Array
) -> Solution:
    """Each group's squares will be from the residuals, so only y's own rounding is in doubt."""
    assert design.common is not None
    is_finite, tolerances = finite_outcome(moments, design.groups)
    holds = (is_finite == design.groups.usable).all()
    products, squares = (jnp.where(holds, sums, 0) for sums in (products, squares))
    in_all = ResidualSquares(squares, design.groups.in_all(tolerances))
    slopes, in_all = fit_common(design.common, products, in_all)
    coefficients = Coefficients(jnp.zeros_like(design.groups.centre), slopes)
    return Solution(coefficients, ResidualSquares(0 * tolerances.singular, tolerances), in_all)


def fittings_of(
    spec: Spec,
    datasets: Datasets,
    design: BothModels[Regression],
    moments: Moments,
    with_controls: ControlProducts | None,
) -> BothModels[Fitting]:
    first, second = variants_of(spec)
    # The parallel lines may use other groups, so the pooled products do not serve them.
    by_group = with_controls and ControlProducts(with_controls.by_group)
    return BothModels(
        Fitting(first.spec, datasets, design.lines, moments, with_controls),
        Fitting(second.spec, datasets, design.parallel, moments_for(second, moments), by_group),
    )


def fit_outcome(
    spec: Spec,
    datasets: Datasets,
    design: BothModels[Regression],
    moments: Moments,
    with_controls: ControlProducts | None,
) -> FitState:
    """The fit of one outcome on a factorised design, without the controls' own moments."""
    fittings = fittings_of(spec, datasets, design, moments, with_controls)
    lines, parallel = (fitting.solved() for fitting in fittings)
    with_y = None if with_controls is None else with_controls.by_group
    return FitState.of_models(spec, moments, lines, parallel)._replace(with_controls=with_y)


def fit_from_moments(spec: Spec, datasets: Datasets, moments: Moments) -> FitState:
    """The same, given the moments of x and y."""
    if spec.is_plain:
        return FitState(moments, spec)
    design, with_controls = factorise_design(spec, datasets, moments)
    state = fit_outcome(spec, datasets, design, moments, with_controls)
    return state._replace(controls=design.lines.parameters.controls)


def one_dataset(spec: Spec, rows: Rows) -> OneDataset[Rows]:
    n_dummies = sum(factor.count for factor in rows.absorbed[1:])
    return OneDataset(rows.with_cells(spec), width_of(spec, n_dummies))


def moments_of(spec: Spec, rows: Rows) -> Moments:
    return read_moments(rows, by_group(rows.group, spec.n_groups), spec.n_groups, spec.n_covariates)


def fit_dataset(spec: Spec, rows: Rows) -> FitState:
    """One dataset's fit, from its rows."""
    moments = moments_of(spec, rows)
    if spec.is_clustered and not (spec.n_controls or spec.absorbs):
        parts = cluster_moments(rows, spec)
        return fit_clusters(spec, moments, parts, jnp.ones_like(parts.weight[:, 0]))
    return fit_from_moments(spec, one_dataset(spec, rows), moments)


class RowFit(NamedTuple):
    """Each row's residual and influence. An unused one has a weight and a residual of 0."""

    weight: Array
    residual: Array
    influence: Influence


def one_fitting(variant: Variant, rows: Rows, held_at: Array | None = None) -> Fitting:
    """One model alone, with its common variables held at given values."""
    datasets, moments = one_dataset(variant.spec, rows), moments_of(variant.spec, rows)
    [regression], with_controls = factorise_variants(datasets, moments, [variant], held_at)
    return Fitting(variant.spec, datasets, regression, moments, with_controls)


def fit_rows(spec: Spec, rows: Rows, n_free: int) -> tuple[SolvedLines, RowFit]:
    """The classical model with this many free covariates, and its rows' residuals."""
    fitting = one_fitting(Variant(spec.classical, n_free), rows._replace(cluster=None))
    solved, moments, datasets = fitting.solved(), fitting.moments, fitting.datasets
    assert isinstance(datasets, OneDataset)

    def of_block(rows: Rows) -> RowFit:
        assert solved.coefficients is not None
        _, residuals = fitting.residuals(rows, fitting.parameters, moments, solved.coefficients)
        basis = fitting.regression.whole_basis(rows, fitting.parameters)
        influence = influence_of(basis, fitting.factorisation)
        return RowFit(basis.weight, residuals, influence._replace(on_own=None, on_common=None))

    return solved.lines, datasets.map(of_block)
