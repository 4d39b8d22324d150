"""Cox regression as an `Estimator`.

The first group's level is held at 0, so the others' are log hazard ratios. Only gaps and slopes are
reported. A row's working weight is its expected number of events, as in a Poisson regression.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, some
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.covariance.cluster_sums import ClusterSums, cluster_grams, cluster_totals
from jaxreg._fitting.covariance.default_df import Coordinates, term_shares
from jaxreg._fitting.covariance.sandwich import RowErrors, RowInfluence
from jaxreg._fitting.covariance.solution import GroupResiduals, ProportionalHazards, Solution
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.estimator import Estimator, RowDiagnostics
from jaxreg._fitting.generalized.dense import DenseColumns, DenseInformation
from jaxreg._fitting.generalized.families import Counts
from jaxreg._fitting.generalized.fitting import deviance_diagnostics
from jaxreg._fitting.linear.design import Design, DesignSums, matrix_for
from jaxreg._fitting.linear.leverage import Leverage
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.group_lines import groups_of
from jaxreg._fitting.moments.grouping import at_codes, by_row
from jaxreg._fitting.moments.moments import Moments, extent_of
from jaxreg._fitting.moments.passes import moments_of
from jaxreg._fitting.state import BothModels, FitState
from jaxreg._fitting.survival.likelihood import Hazards, Survivors, maximum
from jaxreg._fitting.survival.proportionality import drift_of
from jaxreg._fitting.survival.risk_sets import RiskSets, Timeline


class _Cohort(NamedTuple):
    """A dataset's rows in the timeline's order, with what is wrong with them."""

    timeline: Timeline
    rows: Rows
    design: Design
    prior: DesignSums
    is_event: Array
    n_events: Array
    """In each group."""
    moments: Moments
    """Of x and `observed`."""
    status: Array

    @staticmethod
    def of(spec: Spec, rows: Rows) -> "_Cohort":
        timeline = Timeline.of(rows)
        rows = jax.tree.map(lambda column: at_codes(column, timeline.order), rows)
        time, observed, used = rows.columns[-1], rows.observed, rows.used(spec.n_groups)
        assert observed is not None
        is_possible = (time >= 0) & (time < jnp.inf) & ((observed == 0) | (observed == 1))
        design = Design.of(spec._replace(absorbs=False), rows.design())
        prior, is_event = design.sums(), used & (observed == 1)
        events = jnp.where(used, is_event.astype(time.dtype), jnp.nan)
        moments = moments_of(spec, rows.with_outcome(events))
        status = first_status(
            (some(extent_of(moments).is_invalid), Status.INVALID_INPUT),
            ((used & ~is_possible).any(), Status.OUT_OF_RANGE),
            (~jnp.isfinite(prior.tolerances.singular).all(), Status.NON_FINITE),
        )
        n_events = design.matrix.totals(is_event.astype(time.dtype))
        return _Cohort(timeline, rows, design, prior, is_event, n_events, moments, status)


class _Directions(ModelMatrix):
    """The rows' z_i in the place of X. All its columns are common, but its totals go by group."""

    plain: ModelMatrix

    def totals(self, vector: Array) -> Array:
        return self.plain.totals(vector)


class _CoxModel(NamedTuple):
    """The separate or the parallel lines at their maximum."""

    variant: Variant
    matrix: ModelMatrix
    coefficients: Array
    hazards: Hazards
    information: DenseInformation
    group_status: Array

    @staticmethod
    def of(variant: Variant, cohort: _Cohort) -> "_CoxModel":
        matrix, prior = matrix_for(variant, cohort.design.matrix), cohort.prior.for_model(variant)
        of_design = groups_of(prior.moments, variant.n_free, variant.spec.fewest_residual_df).status
        status = first_status(
            ((prior.moments.count > 0) & (cohort.status != Status.OK.value), cohort.status),
            (of_design != Status.OK.value, of_design),
            (cohort.n_events == 0, Status.SEPARATION),
        )
        is_fitted = status == Status.OK.value
        data = _survivors(cohort, matrix, prior, is_fitted)
        found = maximum(data, some(is_fitted))
        coefficients = jnp.where(found.status == Status.OK.value, found.coefficients, 0)
        hazards = Hazards.at(data, coefficients)
        sums = cohort.design.sums(hazards.expected()).for_model(variant)
        information = DenseInformation.of(
            variant, data.columns, *hazards.information(), sums, prior, is_fitted
        )
        return _CoxModel(
            variant, matrix, coefficients, hazards, information, worst(status, found.status)
        )

    def as_matrix(self, values: Array) -> _Directions:
        return _Directions(values, jnp.minimum(self.matrix.group, 0), 1, 0, self.matrix)

    def residuals(self) -> GroupResiduals:
        """Each group's variance is that of its martingale residuals, over the expected one."""
        data, expected = self.hazards.data, self.hazards.expected()
        squares = self.matrix.totals((data.event_weight - expected) ** 2)
        variance = divide(squares, self.matrix.totals(expected))
        return self.information.residuals(variance * self.information.design.groups.n_rows)


def _survivors(
    cohort: _Cohort, matrix: ModelMatrix, prior: DesignSums, is_fitted: Array
) -> Survivors:
    """A group without a line takes no part."""
    columns, codes = DenseColumns.of(matrix, prior, is_fitted), jnp.arange(matrix.n_groups)
    is_held = (codes == jnp.argmax(is_fitted))[:, None] & (jnp.arange(matrix.n_columns) == 0)
    columns = columns._replace(to_groups=jnp.where(is_held[..., None], 0, columns.to_groups))
    weight = jnp.where(by_row(is_fitted, matrix.group), cohort.design.weights, 0)
    x = jnp.where((weight[:, None] > 0) & columns.is_free, matrix.with_all_columns(), 0)
    event_weight = jnp.where(cohort.is_event, weight, 0)
    return Survivors(x, weight, event_weight, RiskSets.of(cohort.timeline, event_weight), columns)


def _row_errors(model: _CoxModel, residuals: GroupResiduals) -> RowErrors:
    """Lin and Wei's sandwich, with leverages and the default's df from the working weights."""
    (design, sums, *_), spec = model.information, model.variant.spec
    directions, weights = model.as_matrix(model.hazards.directions()), model.hazards.expected()
    plain = spec._replace(covariance="HC2" if spec.covariance == "robust" else spec.covariance)
    influence = RowInfluence.of(
        model.variant._replace(spec=plain), sums, design, directions, weights
    )
    scores, ones = model.as_matrix(model.hazards.row_scores()), jnp.ones_like(weights)
    errors = influence.errors(design, scores, ones, ones, residuals)
    if spec.covariance != "robust":
        return errors
    lines = Coordinates.of(sums, design.groups).summed(model.matrix, weights, None)
    if model.variant.n_common_slopes <= spec.n_covariates:
        return errors._replace(lines=lines)
    leverage = Leverage.of(design, directions, weights)
    of_terms = term_shares(spec, design, directions, weights, leverage)
    return errors._replace(lines=lines, of_terms=of_terms)


def _cluster_sums(model: _CoxModel, cluster: Factor, times: Array) -> ClusterSums:
    """Of a cluster that is there once."""
    weights = divide(model.hazards.expected(), times[cluster.codes])
    rows = cluster_totals(model.matrix, cluster, (weights > 0).astype(weights.dtype))
    columns = model.matrix.first_columns(1 + model.variant.spec.n_covariates)
    lines, gram = cluster_grams(columns, cluster, weights), None
    if model.variant.spec.covariance == "CR3":
        gram = cluster_grams(model.as_matrix(model.hazards.directions()), cluster, weights)
    return ClusterSums(times, rows, rows, lines, gram)


def _solution(variant: Variant, cohort: _Cohort, times: Array | None) -> Solution:
    spec, model, cluster = variant.spec, _CoxModel.of(variant, cohort), cohort.rows.cluster
    drift, residuals = None, model.residuals()
    if variant.is_separate:
        time, offsets = cohort.rows.columns[-1], cohort.prior.basis.offsets[:, spec.n_covariates :]
        offsets -= offsets[jnp.argmax(model.information.is_fitted)]
        drift = drift_of(model.hazards, time, offsets, spec.is_robust, cluster)
    assumed = ProportionalHazards(cohort.n_events, drift)
    solution = model.information.solution(
        model.coefficients, residuals, model.group_status, cohort.status, assumed
    )
    solution = solution._replace(estimability=solution.estimability.without_heights())
    if not spec.is_robust:
        return solution
    if cluster is None:
        return solution._replace(robust=_row_errors(model, residuals))
    times = jnp.ones(cluster.count, residuals.df.dtype) if times is None else times
    scores = jax.ops.segment_sum(model.hazards.row_scores(), cluster.codes, cluster.count)
    errors = model.information.cluster_errors(
        _cluster_sums(model, cluster, times), divide(scores, times[:, None]), residuals
    )
    return solution._replace(robust=errors)


def _fit(spec: Spec, rows: Rows, times: Array | None = None) -> FitState:
    """`times` counts a cluster's draws in a resample."""
    if times is not None:
        rows, times = rows.repeated(times), times.astype(rows.columns[0].dtype)
    cohort = _Cohort.of(spec, rows)
    solved = BothModels(*(_solution(variant, cohort, times) for variant in variants_of(spec)))
    return FitState(cohort.moments, spec, solved)


def _diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    """A row's fitted value is its expected number of events, and its residual the deviance one."""
    cohort = _Cohort.of(spec, rows)
    model = _CoxModel.of(variants_of(spec)[0], cohort)
    design, weight, expected = (
        model.information.design,
        model.hazards.data.weight,
        model.hazards.expected(),
    )
    fitted, events = divide(expected, weight), cohort.is_event.astype(weight.dtype)
    deviance = Counts().deviance(events, jnp.where(fitted > 0, fitted, 1), 0 * fitted)
    found = deviance_diagnostics(
        fitted=fitted,
        deviance=jnp.where(fitted > 0, weight * deviance, 0),
        weights=expected,
        residuals=divide(events - fitted, fitted),
        leverage=Leverage.of(design, model.as_matrix(model.hazards.directions()), expected).value,
        rank=design.inverse.rank,
    ).only(by_row(model.group_status == Status.OK.value, cohort.rows.group))
    place = jnp.argsort(cohort.timeline.order)
    return jax.tree.map(lambda values: at_codes(values, place), found)


PARTIAL_LIKELIHOOD = Estimator(fit=_fit, diagnostics=_diagnostics, fit_drawn=_fit)
