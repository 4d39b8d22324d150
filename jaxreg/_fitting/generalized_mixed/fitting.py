"""The generalised mixed model as an `Estimator`.

The fit without random effects comes first. It says which groups have a line, and starts the search.
The errors allow for the estimate of sd, as lme4's do. In CR3, a cluster takes its share of the
information on b with it, and leaves that on sd.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import crossprod, divide, matmul, matvec, some, total
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.covariance.cluster_sums import ClusterSums, cluster_totals
from jaxreg._fitting.covariance.solution import LatentEffects, Solution
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.estimator import Estimator, Margins, RowDiagnostics
from jaxreg._fitting.fitted_model import FittedModel
from jaxreg._fitting.generalized.dense import DenseColumns, DenseInformation
from jaxreg._fitting.generalized.families import Derivatives
from jaxreg._fitting.generalized.fitting import deviance_diagnostics
from jaxreg._fitting.generalized.likelihood import Fitted, Sample, fit_model
from jaxreg._fitting.generalized.margins import restored, with_gradients
from jaxreg._fitting.generalized_mixed.likelihood import RULES, Marginal, Maximum, Subjects, maximum
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.state import BothModels, FitState

_LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "log": math.nan}


def _subjects(first: Fitted, times: Array | None) -> tuple[Subjects, DenseColumns]:
    data, cluster, is_fitted = first.data, first.design.rows.cluster, first.found.is_fitted
    assert cluster is not None
    weight = jnp.where(by_row(is_fitted, data.matrix.group), data.weight, 0)
    cluster = cluster._replace(codes=jnp.where(weight > 0, cluster.codes, 0))
    times = jnp.ones(cluster.count, weight.dtype) if times is None else times
    weight = divide(weight, times[cluster.codes])
    times = jnp.where(jax.ops.segment_sum(weight, cluster.codes, cluster.count) > 0, times, 0)
    x = jnp.where(weight[:, None] > 0, data.matrix.with_all_columns(), 0)
    y = jnp.where(weight > 0, data.y, 0)
    subjects = Subjects(first.family, x, y, data.n, weight, cluster, times)
    return subjects, DenseColumns.of(data.matrix, first.prior, is_fitted)


def _flat(first: Fitted, sd: Array | float) -> Array:
    """The parameters, with this sd beside the coefficients of each group."""
    own, common = jnp.split(first.found.coefficients, [first.data.matrix.n_own], 1)
    return jnp.concatenate([jnp.full(1, sd, own.dtype), first.found.kept(own).ravel(), common[0]])


class _MixedModel(NamedTuple):
    """The separate or the parallel lines at their maximum."""

    first: Fitted
    """With these coefficients in place of its own."""
    found: Maximum
    marginal: Marginal
    eta: Array
    """With each cluster's effect at its mode, as `rows` are."""
    rows: Derivatives
    information: DenseInformation

    @staticmethod
    def searched(variant: Variant, sample: Sample, times: Array | None = None) -> "_MixedModel":
        first = fit_model(variant, sample)
        data, columns = _subjects(first, times)
        start = jax.lax.stop_gradient(_flat(first, 1.0 if variant.spec.link == "logit" else 0.5))
        found = maximum(data, columns, start, some(first.found.is_fitted))
        return _MixedModel.at(first, data, columns, found)

    @staticmethod
    def at(first: Fitted, data: Subjects, columns: DenseColumns, found: Maximum) -> "_MixedModel":
        marginal = Marginal.at(data, found.parameters, found.modes, found.rule)
        sd, coefficients = found.parameters[0], found.parameters[1:]
        eta = matvec(data.x, coefficients) + sd * data.of_rows(marginal.modes.u)
        each = data.family.derivatives(data.y, data.n, eta)
        rows = Derivatives._make(data.weight * data.of_rows(data.times) * own for own in each)
        information, squares = marginal.information()
        is_free = jnp.append(sd > 0, columns.is_free)
        factorised = DenseInformation.of(
            first.variant,
            columns.after(1),
            jnp.where(is_free & is_free[:, None], information, 0),
            squares,
            first.design.sums(rows.expected).for_model(first.variant),
            first.prior,
            first.found.is_fitted,
        )
        moved = first.found._replace(coefficients=matvec(columns.to_groups, coefficients))
        return _MixedModel(first._replace(found=moved), found, marginal, eta, rows, factorised)

    def cluster_sums(self) -> ClusterSums:
        data, matrix, shares = self.marginal.data, self.first.data.matrix, self.marginal.shares()
        rows = cluster_totals(matrix, data.cluster, (data.weight > 0).astype(shares.dtype))
        n = 1 + self.first.variant.spec.n_covariates
        n_groups, n_own = matrix.n_groups, matrix.n_own
        common = n_groups * n_own + np.arange(n - n_own)
        columns = (np.append(g * n_own + np.arange(n_own), common) for g in range(n_groups))
        lines = jnp.stack([shares[:, own][..., own] for own in columns], 1)
        # A cluster's groups divide its information on the common slopes, by their rows.
        is_common = np.arange(n) >= n_own
        portions = divide(rows, rows.sum(1, keepdims=True))[..., None, None]
        lines = jnp.where(is_common & is_common[:, None], portions * lines, lines)
        gram = jnp.pad(shares, ((0, 0), (1, 0), (1, 0)))[:, None]
        return ClusterSums(data.times, rows, rows, lines, gram)

    def solution(self) -> Solution:
        first, found, information = self.first, self.found, self.information
        spec, clusters = first.variant.spec, self.cluster_sums()
        pearson = first.data.matrix.totals(divide(self.rows.score**2, self.rows.expected))
        residuals = information.residuals(pearson)
        effects = LatentEffects(
            covariance=found.parameters[:1, None] ** 2,
            residual_variance=jnp.full_like(residuals.df, _LATENT_VARIANCES[spec.link]),
            n_clusters=total(clusters.times),
            in_group=crossprod(clusters.times, (clusters.rows > 0).astype(pearson.dtype)),
            rule=found.rule,
        )
        status = worst(first.status, _status_of_clusters(spec, self.marginal.data, found))
        solution = information.solution(
            found.parameters, residuals, first.found.status, status, effects
        )
        if not spec.is_robust:
            return solution
        errors = information.cluster_errors(clusters, self.marginal.scores, residuals)
        return solution._replace(robust=errors)


def _status_of_clusters(spec: Spec, data: Subjects, found: Maximum) -> Array:
    """A cluster of one yes/no answer says nothing of sd. If all answer alike, sd has no end."""
    n_clusters, is_used = data.times.sum(), (data.weight > 0).astype(data.y.dtype)
    is_binomial = spec.family == "binomial"
    trials, successes = data.sums(is_used * data.n), data.sums(is_used * data.y)
    is_mixed = (successes > 0) & (successes < trials)
    return first_status(
        (n_clusters == 0, Status.OK),
        (n_clusters < 2, Status.TOO_FEW_CLUSTERS),
        (is_binomial & (trials <= 1).all(), Status.TOO_FEW_ROWS),
        (is_binomial & ~is_mixed.any(), Status.SEPARATION),
        (True, found.status),
    )


def _fit(spec: Spec, rows: Rows, times: Array | None = None) -> FitState:
    """`times` counts a cluster's draws in a resample."""
    if times is not None:
        rows, times = rows.repeated(times), times.astype(rows.columns[0].dtype)
    sample = Sample.of(spec, rows)
    lines, parallel = (_MixedModel.searched(own, sample, times) for own in variants_of(spec))
    solved = BothModels(lines.solution(), parallel.solution())
    return FitState(sample.moments, spec, solved, predictor=lines.first.predictor)


def _diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    """Given the clusters' effects at their modes, with the leverages of the working mixed model."""
    model = _MixedModel.searched(variants_of(spec)[0], Sample.of(spec, rows))
    data, weights, inverse = (
        model.marginal.data,
        model.rows.expected,
        model.information.design.inverse,
    )
    variance = model.found.parameters[0] ** 2
    uncertainty = data.of_rows(variance / (1 + variance * data.sums(weights)))
    left = data.x - uncertainty[:, None] * data.of_rows(data.sums(weights[:, None] * data.x))
    through_b = inverse.common.variances(jnp.pad(left, ((0, 0), (1, 0))))
    return deviance_diagnostics(
        fitted=data.family.mean(model.eta) * (1 if spec.family == "binomial" else data.n),
        deviance=data.weight * data.family.deviance(data.y, data.n, model.eta),
        weights=weights,
        residuals=divide(model.rows.score, weights),
        leverage=jnp.minimum(weights * (uncertainty + through_b), 1),
        rank=inverse.rank,
    ).only(by_row(model.first.found.is_fitted, rows.group))


def _margins(model: FittedModel, rows: Rows, is_shared: bool) -> Margins:
    """They average over the clusters' effects too. Their gradients take the levels' place."""
    state, effects = model.state, model.state.random_effects
    assert isinstance(effects, LatentEffects)
    first = restored(state, rows, Design.of(state.spec, rows.design()))
    data, columns = _subjects(first, None)
    sd, modes = jnp.sqrt(effects.covariance[0, 0]), jnp.zeros_like(data.times)
    found = Maximum(_flat(first, sd), modes, effects.rule, first_status())
    mixed = _MixedModel.at(first, data, columns, found)
    nodes, weights = RULES[-1].astype(sd.dtype)

    def with_sd(sd: Array) -> tuple[Array, Array, Array]:
        def mean(eta: Array) -> Array:
            return (data.family.mean(eta[..., None] + sd * nodes) * weights).sum(-1)

        return with_gradients(state, first, mean, len(nodes))

    (value, centre, gradient), (in_sd, _, _) = jax.jvp(with_sd, (sd,), (jnp.ones_like(sd),))
    basis, in_level = first.design.basis, gradient[:, :1]
    in_columns = in_level * basis.columns_at(centre) + matmul(gradient[:, 1:], basis.transform.T)
    in_b = matmul(jnp.concatenate([in_level, in_columns], 1)[:, None], columns.to_groups)[:, 0]
    design = mixed.information.design
    to_lines = design.to_reported.lines.at[:, 0].set(jnp.column_stack([in_sd, in_b]))
    design = design._replace(to_reported=design.to_reported._replace(lines=to_lines))
    mixed = mixed._replace(information=mixed.information._replace(design=design))
    lines = mixed.solution().estimates(state.spec.covariance, model.count)
    return Margins(value, lines.covariance, lines.sigma)


QUADRATURE = Estimator(fit=_fit, diagnostics=_diagnostics, fit_drawn=_fit, margins=_margins)
