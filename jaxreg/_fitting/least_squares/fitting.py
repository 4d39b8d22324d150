"""Least squares as an `Estimator`: one dataset's fit, and how outcomes share a design."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.types import PyTree
from jaxreg._fitting.design.data import MIN_SHARING, Data
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimator import Estimator, RowDiagnostics, Sharing
from jaxreg._fitting.least_squares.closed_form import line_sums
from jaxreg._fitting.least_squares.regression import RowFit, Weighted
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.leverage import room_or_nan
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.moments import Controls
from jaxreg._fitting.moments.passes import moments_of
from jaxreg._fitting.state import FitState


def _has_robust_lines(spec: Spec) -> bool:
    return spec.covariance == "robust" and spec.n_covariates == 1 and spec.ordinary.is_plain


def fit_dataset(spec: Spec, rows: Rows) -> FitState:
    """One dataset's fit, from its rows."""
    if spec.is_plain:
        return FitState(moments_of(spec, rows), spec)
    if _has_robust_lines(spec):
        moments = moments_of(spec, rows)
        return FitState(moments, spec, line_sums=line_sums(spec, rows, moments))
    _, weighted = _factorised(spec, rows.design())
    return _fitted(spec, weighted, rows.columns[-1])


# A program that fits a design in several ways then traces each of these once.
@partial(jax.jit, static_argnums=0)
def _factorised(spec: Spec, rows: Rows) -> tuple[Design, Weighted]:
    design = Design.of(spec, rows)
    return design, Weighted.of(spec, design)


@partial(jax.jit, static_argnums=0)
def _fitted(spec: Spec, weighted: Weighted, y: Array) -> FitState:
    return weighted.fit(spec, y.astype(weighted.weights.dtype))


class SharedDesign(NamedTuple):
    """A design, factorised once for all the outcomes that have a value in each of its rows."""

    design: Design
    weighted: Weighted


def shared_design(spec: Spec, rows: Rows) -> tuple[Controls | None, SharedDesign]:
    """From rows without an outcome."""

    def is_matrix(node: PyTree) -> bool:
        return isinstance(node, ModelMatrix)

    def for_many(node: PyTree) -> PyTree:
        return node._replace(is_shared=True) if is_matrix(node) else node

    shared = SharedDesign(*_factorised(spec, rows))
    return shared.weighted.sums.controls(spec), jax.tree.map(for_many, shared, is_leaf=is_matrix)


def fit_complete(spec: Spec, shared: SharedDesign, y: Array) -> tuple[FitState, Array]:
    """An outcome's fit, and whether it holds: it must have a value in each row of the design."""
    state = _fitted(spec, shared.weighted, y)
    return state, jnp.isfinite(state.moments.cross[:, -1, -1]).all()


@partial(jax.jit, static_argnums=0)
def fit_incomplete(spec: Spec, shared: SharedDesign, y: Array) -> tuple[FitState, Array]:
    """The same with a weight of 0 where y is missing. It holds if X still suits the other rows."""
    y = y.astype(shared.weighted.weights.dtype)
    weighted = Weighted.of(spec, shared.design, jnp.where(jnp.isnan(y), 0, shared.weighted.weights))
    assert weighted.models is not None and shared.weighted.models is not None
    of_all_rows = shared.weighted.models.lines.solver.design.inverse.pivots
    return _fitted(spec, weighted, y), weighted.models.lines.solver.design.keeps_digits(of_all_rows)


def _sharing(data: Data) -> Sharing | None:
    spec = data.spec
    if data.outcomes_per_design < (MIN_SHARING if spec.is_plain else 2) or _has_robust_lines(spec):
        return None
    if spec.n_controls and spec.rests_on_sums:
        return Sharing(shared_design, (fit_complete, fit_incomplete))
    # A closed form is as quick on each outcome's own rows, and so is a pass over its residuals.
    return Sharing(shared_design, (fit_complete,), seldom_fails=False)


def _diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    fitted = RowFit.of(spec, rows, spec.n_covariates)
    sse, df = fitted.solution.residuals.total, fitted.solution.residuals.df
    leverage, residual = fitted.regression.leverage().value, fitted.residuals
    n_fitted = (fitted.weights > 0).sum(dtype=df.dtype) - df
    room = room_or_nan(leverage)
    scaled = jnp.where(sse > 0, residual * jnp.sqrt(fitted.weights / room), jnp.nan)
    variance_without = jnp.maximum(sse - scaled**2, 0) / jnp.where(df > 1, df - 1, jnp.nan)
    return RowDiagnostics(
        fitted=rows.columns[-1] - residual,
        residual=residual,
        studentized=scaled / jnp.sqrt(variance_without),
        leverage=leverage,
        cooks_distance=scaled**2 * df / sse * leverage / room / n_fitted,
        working_residual=residual,
        working_weight=fitted.weights,
    ).only(by_row(fitted.solution.estimability.is_fitted, rows.group))


LEAST_SQUARES = Estimator(fit=fit_dataset, diagnostics=_diagnostics, sharing=_sharing)
