"""The mixed model of one dataset: its separate lines, and its parallel ones, each by its own REML.

Least squares comes first. It says what is estimable, and gives well-conditioned columns for X. Its
residuals then stand in for y, so that the mixed model estimates what to add to its coefficients:

    b = b_0 + (X'V^-1 X)^-1 X'V^-1 e_0,    cov(b) = s^2 (X'V^-1 X)^-1,    s^2 = RSS / (n - p).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import divide, invert, matmul, matvec, outer, total, with_ones
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.batches.own_designs import (
    Fitting,
    fittings_of,
    moments_of,
    one_dataset,
    one_fitting,
)
from jaxreg._fitting.batches.regressions import factorise_design
from jaxreg._fitting.covariance.random_effects import RandomEffects
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.least_squares.factorisation import Factorisation
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.mixed.cluster_sums import MixedDesign, MixedRows, Summed, cluster_sums
from jaxreg._fitting.mixed.conditional import Conditional, Prediction, group_residuals
from jaxreg._fitting.mixed.criterion import Point, is_identified
from jaxreg._fitting.mixed.search import evaluated, minimum, moment_start
from jaxreg._fitting.moments.grouping import interacted
from jaxreg._fitting.moments.summing import OneDataset
from jaxreg._fitting.state import BothModels, FitState, SolvedModel


class MixedModel(NamedTuple):
    """One model at its REML estimates, with what its rows' residuals need."""

    lines: SolvedLines
    """Its sums of residuals are still those of least squares."""
    effects: RandomEffects
    design: MixedDesign
    prediction: Prediction

    def of_rows(self) -> Conditional:
        return self.design.rows.map(
            lambda block: self.prediction.for_rows(self.design.of_block(block))
        )


def _mixed_rows(spec: Spec, fitting: Fitting, first: SolvedModel, rows: Rows) -> MixedRows:
    """X has each group's level and own slopes, and then the variables with a common slope."""
    assert first.coefficients is not None and rows.cluster is not None
    known = fitting.parameters, fitting.moments, first.coefficients
    (basis, residuals), (origin, _, mean) = fitting.residuals(rows, *known), first.lines.centres
    columns = [interacted(with_ones(basis.own), basis.group, spec.n_groups)]
    if (common := fitting.factorisation.common) is not None and basis.common is not None:
        columns.append(jnp.where(common.inverse.is_kept, basis.common, 0))
    x = jnp.where(basis.used, (rows.columns[0] - origin[0]) - mean[0], 0)
    return MixedRows(
        random=with_ones(x[:, None])[:, : spec.n_random],
        columns=jnp.concatenate([*columns, residuals[:, None]], -1),
        weight=basis.weight,
        cluster=jnp.asarray(rows.cluster.codes),
        group=basis.group,
    )


def _to_lines(first: SolvedLines, design: Factorisation) -> Array:
    """The matrix that takes the coefficients of X to the groups' levels and slopes."""
    own = jnp.eye(first.level.size + first.slope.size, dtype=first.level.dtype)
    return own if design.common is None else jnp.hstack([own, design.common.loading.flat()])


def _solved(first: SolvedLines, to_lines: Array, point: Point) -> SolvedLines:
    """The solution, and (X'V^-1 X)^-1."""
    change, inverse = -point.squares.inverse.rows[-1, :-1], point.squares.inverse_of_x
    n_groups = len(first.level)
    of_lines = matvec(to_lines, change).reshape(n_groups, -1)
    unscaled = BlockCovariance.dense(inverse.between_rows(to_lines), n_groups)
    # The controls are last, and the common slopes of parallel lines come straight after the levels.
    count, has_controls = len(first.common_slope), first.unscaled.of_controls is not None
    reported = slice(-count, None) if has_controls else slice(n_groups, n_groups + count)
    if has_controls:
        unscaled = unscaled._replace(of_controls=inverse.diagonal()[reported])
    if first.term_slopes is not None:
        last = slice(-first.term_slopes.size, None)
        unscaled = unscaled._replace(of_terms=inverse.matrix()[last, last])
        first = first._replace(term_slopes=first.term_slopes + change[last])
    return first._replace(
        level=first.level + of_lines[:, 0],
        slope=first.slope + of_lines[:, 1:],
        common_slope=first.common_slope + change[reported],
        unscaled=unscaled,
    )


def _random_effects(summed: Summed, psi: Array, to_lines: Array, point: Point) -> RandomEffects:
    """V = s^2 (X'V^-1 X)^-1 changes with L through both of its factors."""
    (rows, scale), df = point.squares.inverse, summed.sums.df
    variance, loading = divide(1.0, scale[-1] * df), matmul(to_lines, rows[:-1, :-1].T)
    weighted = loading * scale[:-1]
    unscaled = matmul(weighted, loading.T)
    changes = matmul(matmul(weighted, point.losses[:, :-1, :-1]), weighted.T)
    changes -= point.losses[:, -1:, -1:] * scale[-1] * unscaled
    hessian = invert(point.hessian)
    terms = matmul(hessian.rows, lax.collapse(changes, 1)).reshape(changes.shape)
    return RandomEffects(
        covariance=variance * psi * outer(summed.unit, summed.unit),
        residual_variance=variance,
        terms=variance * jnp.concatenate([unscaled[None], terms]),
        term_df=jnp.append(df, divide(1.0, hessian.scale)),
        n_clusters=total(summed.sums.times),
        in_group=summed.in_group,
        within_df=summed.within_df,
    )


def fit_model(spec: Spec, fitting: Fitting, times: Array) -> MixedModel:
    first, factorisation = fitting.solved(), fitting.factorisation
    width = spec.n_groups * (1 + spec.n_covariates) + spec.n_controls
    rows = fitting.datasets.narrowed(width * (1 + spec.n_random))
    assert isinstance(rows, OneDataset)
    design = MixedDesign(rows, partial(_mixed_rows, spec, fitting, first), spec.n_groups)
    summed = cluster_sums(design, times, total(factorisation.groups.n_rows) - factorisation.df)
    has_rows = first.lines.estimability.usable.any()
    estimability = first.lines.estimability.failing(
        (has_rows & (summed.n_with_slope < spec.n_random - 1), Status.CONSTANT_IN_CLUSTERS),
        (has_rows & (summed.within_df < 1), Status.TOO_FEW_ROWS),
        (has_rows & (summed.within_sse <= 0), Status.PERFECT_FIT),
    )
    start = moment_start(lax.stop_gradient(summed))
    root, has_converged = minimum(
        summed.sums, start, has_rows & has_numbers(estimability.pair_status)
    )
    point, psi = evaluated(summed.sums, root), matmul(root, root)
    estimability = estimability.failing(
        (has_rows & ~is_identified(summed.sums, point.squares), Status.TOO_FEW_CLUSTERS),
        (has_rows & ~has_converged, Status.NOT_CONVERGED),
        (has_rows & summed.is_imprecise, Status.LOW_PRECISION),
    )
    to_lines, prediction = _to_lines(first.lines, factorisation), Prediction.of(summed, psi, point)
    lines = _solved(first.lines, to_lines, point)._replace(estimability=estimability)
    effects = _random_effects(summed, psi, to_lines, point)
    if lines.term_slopes is not None:  # Their columns of X are the last.
        to_terms = jnp.eye(to_lines.shape[1], dtype=psi.dtype)[-lines.term_slopes.size :]
        effects = effects._replace(of_terms=_random_effects(summed, psi, to_terms, point).terms)
    return MixedModel(lines, effects, design, prediction)


def _once(rows: Rows) -> Array:
    assert rows.cluster is not None
    return jnp.ones(rows.cluster.count, rows.columns[0].dtype)


def fit_lines(spec: Spec, rows: Rows) -> MixedModel:
    """The separate lines alone."""
    fitting = one_fitting(Variant(spec.classical, spec.n_covariates), rows)
    return fit_model(spec, fitting, _once(rows))


def fit_mixed(spec: Spec, rows: Rows, times: Array | None = None) -> FitState:
    """`times` counts a cluster's draws in a resample. Each draw is a cluster of its own."""
    if times is None:
        times = _once(rows)
    else:
        rows, times = rows.repeated(times), times.astype(rows.columns[0].dtype)
    datasets, moments = one_dataset(spec, rows), moments_of(spec, rows)
    design, with_controls = factorise_design(spec.classical, datasets, moments)
    fittings = fittings_of(spec.classical, datasets, design, moments, with_controls)
    lines, parallel = (fit_model(spec, fitting, times) for fitting in fittings)
    # Only the separate lines' residuals are ever read.
    residuals = group_residuals(lines.design, lines.prediction, lines.lines.residuals)
    return FitState(
        moments,
        spec,
        controls=design.lines.parameters.controls,
        with_controls=with_controls and with_controls.by_group,
        solved=BothModels(lines.lines._replace(residuals=residuals), parallel.lines),
        robust=BothModels(lines.effects, parallel.effects),
    )
