"""REML as an `Estimator`: the separate lines and the parallel ones, each with its own variances.

Least squares comes first. It says what is estimable, and its residuals then stand in for y, so that
the mixed model estimates what to add to its coefficients:

    b = b_0 + (X'V^-1 X)^-1 X'V^-1 e_0,    cov(b) = s^2 (X'V^-1 X)^-1,    s^2 = RSS / (n - p).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import diagonal, divide, invert, matmul, matvec, outer, total, with_ones
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.covariance.clusters import ClusterErrors
from jaxreg._fitting.covariance.solution import RemlEffects, Solution
from jaxreg._fitting.covariance.spread import ResidualSizes
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, variants_of
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.estimates import root_of
from jaxreg._fitting.estimator import Estimator, RowDiagnostics
from jaxreg._fitting.least_squares.regression import Outcome, Regression
from jaxreg._fitting.least_squares.solver import state_from
from jaxreg._fitting.linear.design import Design, DesignSums
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.leverage import room_or_nan
from jaxreg._fitting.mixed.cluster_sums import MixedDesign, Summed, cluster_sums
from jaxreg._fitting.mixed.conditional import Conditional, Prediction, group_residuals
from jaxreg._fitting.mixed.criterion import Point, evaluated, is_identified, minimum, moment_start
from jaxreg._fitting.mixed.jackknife import jackknife_errors
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.state import BothModels, FitState


class _Start(NamedTuple):
    """A dataset's design and outcome, from which least squares starts."""

    design: Design
    sums: DesignSums
    outcome: Outcome
    times: Array
    """How often it has each cluster. Each draw is a cluster of its own."""

    @staticmethod
    def of(spec: Spec, rows: Rows, times: Array | None = None) -> "_Start":
        assert rows.cluster is not None
        y, once = rows.columns[-1], jnp.ones(rows.cluster.count, jnp.int32)
        rows, times = (rows, once) if times is None else (rows.repeated(times), times)
        design = Design.of(spec, rows.design())
        sums = design.sums()
        outcome = Outcome.of(design.matrix, design.weights, sums, y)
        return _Start(design, sums, outcome, times.astype(y.dtype))


class MixedModel(NamedTuple):
    """One model at its REML estimates, with what its rows' residuals need."""

    solution: Solution
    """Its sums of residuals are still those of least squares."""
    effects: RemlEffects
    design: MixedDesign
    prediction: Prediction


def _scales(design: Factorisation) -> Array:
    """What gives each column a mean square of 1, or 0 if it was skipped."""
    squares = design.inverse.like_pivots(diagonal(design.gram)) / total(design.groups.weight)
    return lax.stop_gradient(jnp.where(design.inverse.pivots > 0, lax.rsqrt(squares), 0))


def _to_reported(design: Factorisation, scales: Array) -> tuple[Array, Array]:
    """From the scaled coefficients to the lines and common slopes; and to the controls' slopes."""
    (to_lines, to_common, to_controls), n_own = design.to_reported, design.inverse.n_own
    each_group = jnp.eye(len(to_lines), dtype=scales.dtype)[:, None, :, None]
    own = (each_group * to_lines[:, :, None, :n_own]).reshape(-1, len(to_lines) * n_own)
    lines = jnp.concatenate([own, lax.collapse(to_lines[..., n_own:], 0, 2)], 1)
    common, controls = (
        jnp.pad(each, ((0, 0), (own.shape[1], 0))) for each in (to_common, to_controls)
    )
    return jnp.concatenate([lines, common]) * scales, controls * scales


def _solved(
    first: Solution, to_estimates: Array, to_controls: Array, point: Point, sigma: Array
) -> Solution:
    """The coefficients, and (X'V^-1 X)^-1."""
    change, inverse = -sigma * point.squares.inverse.rows[-1, :-1], point.squares.inverse_of_x
    n_groups, n_common = len(first.level), len(first.common_slope)
    in_lines, in_common = jnp.split(matvec(to_estimates, change), [len(to_estimates) - n_common])
    in_lines = in_lines.reshape(n_groups, -1)
    unscaled = BlockCovariance.dense(inverse.between_rows(to_estimates), n_groups, n_common)
    return first._replace(
        level=first.level + in_lines[:, 0],
        slope=first.slope + in_lines[:, 1:],
        common_slope=first.common_slope + in_common,
        control_slope=first.control_slope + matvec(to_controls, change),
        unscaled=unscaled._replace(of_controls=inverse.variances(to_controls)),
    )


def _random_effects(
    summed: Summed, psi: Array, to_estimates: Array, point: Point, sigma: Array
) -> RemlEffects:
    """V = s^2 (X'V^-1 X)^-1 changes with L through both of its factors."""
    (rows, scale), df = point.squares.inverse, summed.sums.df
    variance = sigma**2 * divide(1.0, scale[-1] * df)
    loading = matmul(to_estimates, rows[:-1, :-1].T)
    weighted = loading * scale[:-1]
    unscaled = matmul(weighted, loading.T)
    changes = matmul(matmul(weighted, point.losses[:, :-1, :-1]), weighted.T)
    changes -= point.losses[:, -1:, -1:] * scale[-1] * unscaled
    hessian = invert(point.hessian)
    terms = matmul(hessian.rows, lax.collapse(changes, 1)).reshape(changes.shape)
    return RemlEffects(
        covariance=psi * outer(summed.unit, summed.unit) * variance,
        residual_variance=variance,
        terms=jnp.concatenate([unscaled[None], terms]),
        term_df=jnp.append(df, divide(1.0, hessian.scale)),
        n_clusters=total(summed.sums.times),
        in_group=summed.in_group,
        within_df=summed.within_df,
    )


def _fit_model(spec: Spec, is_parallel: bool, start: _Start) -> MixedModel:
    variant, n_random = variants_of(spec.ordinary)[is_parallel], spec.n_random
    regression = Regression.of(variant, start.design, start.design.weights, start.sums)
    first, residuals = regression.solve(variant, start.outcome)
    factorisation, rows = regression.solver.design, start.design.rows
    assert rows.cluster is not None
    origin, _, mean = first.centres
    sigma = lax.stop_gradient(root_of(first.residuals.mean_square))
    x = jnp.where(regression.weights > 0, (rows.columns[0] - origin[0]) - mean[0], 0)
    design = MixedDesign(
        matrix=regression.matrix,
        scales=_scales(factorisation),
        weights=regression.weights,
        random=with_ones(x[:, None])[:, :n_random],
        outcome=residuals / sigma,
        sigma=sigma,
        cluster=jnp.asarray(rows.cluster.codes),
    )
    summed = cluster_sums(design, start.times, factorisation.inverse.rank)
    has_rows = first.estimability.usable.any()
    estimability = first.estimability.failing(
        (has_rows & (summed.n_with_slope < n_random - 1), Status.CONSTANT_IN_CLUSTERS),
        (has_rows & (summed.within_df < 1), Status.TOO_FEW_ROWS),
        (has_rows & (summed.within_sse <= 0), Status.PERFECT_FIT),
    )
    is_wanted = has_rows & has_numbers(estimability.pair_status)
    root, has_converged = minimum(summed.sums, moment_start(lax.stop_gradient(summed)), is_wanted)
    point, psi = evaluated(summed.sums, root), matmul(root, root)
    estimability = estimability.failing(
        (has_rows & ~is_identified(summed.sums, point.squares), Status.TOO_FEW_CLUSTERS),
        (has_rows & ~has_converged, Status.NOT_CONVERGED),
        (has_rows & summed.is_imprecise, Status.LOW_PRECISION),
    )
    to_estimates, to_controls = _to_reported(factorisation, design.scales)
    effects = _random_effects(summed, psi, to_estimates, point, sigma)
    solution = _solved(first, to_estimates, to_controls, point, sigma)
    solution = solution._replace(estimability=estimability, assumed=effects)
    if spec.is_robust:
        reported = to_estimates, to_controls, factorisation, solution.unscaled
        solution = solution._replace(
            robust=jackknife_errors(design, summed, point.squares, *reported)
        )
    return MixedModel(solution, effects, design, Prediction.of(summed, psi, point))


def _with_residuals(spec: Spec, model: MixedModel) -> Solution:
    """Given the clusters' predicted effects. Only those of the separate lines are ever read."""
    (solution, _, design, prediction), errors = model, model.solution.robust
    conditional = Conditional.of(design, prediction)
    residuals = group_residuals(design, conditional, solution.residuals)
    if isinstance(errors, ClusterErrors) and spec.offers("equal_variances"):
        scaled = conditional.residual / root_of(residuals.mean_square)
        sizes = ResidualSizes.of(design.matrix, design.weights, scaled, conditional.leverage)
        errors = errors._replace(spread=sizes)
    return solution._replace(residuals=residuals, robust=errors)


def fit_mixed(spec: Spec, rows: Rows, times: Array | None = None) -> FitState:
    """`times` counts a cluster's draws in a resample."""
    start = _Start.of(spec, rows, times)
    lines, parallel = _fit_model(spec, False, start), _fit_model(spec, True, start)
    solved = BothModels(_with_residuals(spec, lines), parallel.solution)
    return state_from(spec, start.sums, start.outcome.sums, solved)


def _diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    """Given the clusters' predicted effects, and with the variances held fixed, as in lme4."""
    model = _fit_model(spec.classical, False, _Start.of(spec, rows))
    residual, leverage = Conditional.of(model.design, model.prediction)
    weights, effects = model.design.weights, model.effects
    n_fitted = (weights > 0).sum() - effects.term_df[0]
    room = room_or_nan(leverage)
    studentized = residual * jnp.sqrt(weights / room / effects.residual_variance)
    return RowDiagnostics(
        fitted=rows.columns[-1] - residual,
        residual=residual,
        studentized=studentized,
        leverage=leverage,
        cooks_distance=studentized**2 * leverage / room / n_fitted,
        working_residual=residual,
        working_weight=weights,
    ).only(by_row(effects.is_fitted(model.solution.estimability), rows.group))


REML = Estimator(fit=fit_mixed, diagnostics=_diagnostics, fit_drawn=fit_mixed)
