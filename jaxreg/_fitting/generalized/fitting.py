"""Maximum likelihood as an `Estimator`: one dataset's fit, and how outcomes share a design."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._fitting.design.data import MIN_SHARING, Data
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, variants_of
from jaxreg._fitting.estimator import Estimator, RowDiagnostics, Sharing
from jaxreg._fitting.generalized.deviances import nested_fits
from jaxreg._fitting.generalized.information import Information, solution_of
from jaxreg._fitting.generalized.likelihood import Sample, fit_model
from jaxreg._fitting.generalized.margins import margins_of
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.factorisation import factorise
from jaxreg._fitting.linear.leverage import Leverage, room_or_nan
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.state import BothModels, FitState


def _fit_sample(spec: Spec, sample: Sample, times: Array | None = None) -> FitState:
    lines, parallel = (fit_model(variant, sample) for variant in variants_of(spec))
    solved = BothModels(solution_of(lines, times=times), solution_of(parallel, times=times))
    state = FitState(sample.moments, spec, solved, predictor=lines.predictor)
    if spec.fits_nested and spec.offers("nested_models"):
        return state._replace(nested=nested_fits(sample, lines, parallel))
    return state


def _fit(spec: Spec, rows: Rows) -> FitState:
    return _fit_sample(spec, Sample.of(spec, rows))


def _fit_drawn(spec: Spec, rows: Rows, times: Array) -> FitState:
    sample = Sample.of(spec, rows.repeated(times))
    return _fit_sample(spec, sample, times.astype(rows.columns[0].dtype))


class _SharedDesign(NamedTuple):
    """Each outcome has working weights of its own, so they share only X."""

    design: Design
    pivots: Array
    """As in `BlockInverse`, for all its rows."""


def _shared_design(spec: Spec, rows: Rows) -> tuple[None, _SharedDesign]:
    design = Design.of(spec, rows)
    pivots = factorise(variants_of(spec)[0], design.sums()).inverse.pivots
    return None, _SharedDesign(design.shared(), pivots)


def _fit_among_many(spec: Spec, shared: _SharedDesign, y: Array) -> tuple[FitState, Array]:
    sample = Sample.of(spec, shared.design.rows.with_column(y), shared.design)
    holds = factorise(variants_of(spec)[0], sample.prior).keeps_digits(shared.pivots)
    return _fit_sample(spec, sample), holds


def _sharing(data: Data) -> Sharing | None:
    is_worth_it = data.outcomes_per_design >= MIN_SHARING
    return Sharing(_shared_design, (_fit_among_many,)) if is_worth_it else None


def deviance_diagnostics(
    *,
    fitted: Array,
    deviance: Array,
    weights: Array,
    residuals: Array,
    leverage: Array,
    rank: Array,
) -> RowDiagnostics:
    """Deviance residuals, and Williams's (1987) one-step versions of the rest.

    The `weights` and `residuals` are the working ones.
    """
    room, sign, deviance = room_or_nan(leverage), jnp.sign(residuals), jnp.maximum(deviance, 0)
    pull = weights * residuals**2 * leverage / room
    return RowDiagnostics(
        fitted=fitted,
        residual=sign * jnp.sqrt(deviance),
        studentized=sign * jnp.sqrt(deviance + pull),
        leverage=leverage,
        cooks_distance=pull / room / rank,
        working_residual=residuals,
        working_weight=weights,
    )


def _diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    fitted = fit_model(variants_of(spec)[0], Sample.of(spec, rows))
    data, (_, design, weights, residuals) = fitted.data, Information.of(fitted)
    eta = data.matrix.times(fitted.found.coefficients)
    return deviance_diagnostics(
        fitted=fitted.family.mean(eta) * (1 if spec.family == "binomial" else data.n),
        deviance=data.weight * fitted.family.deviance(data.y, data.n, eta),
        weights=weights,
        residuals=residuals,
        leverage=Leverage.of(design, data.matrix, weights).value,
        rank=design.inverse.rank,
    ).only(by_row(fitted.found.is_fitted, rows.group))


MAXIMUM_LIKELIHOOD = Estimator(
    fit=_fit, diagnostics=_diagnostics, sharing=_sharing, fit_drawn=_fit_drawn, margins=margins_of
)
