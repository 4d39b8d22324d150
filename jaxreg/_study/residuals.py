"""Each row's residual and influence, from fitting the rows again."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._fitting.batches.own_designs import fit_rows
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import variants_of
from jaxreg._fitting.dispatch import reader_of
from jaxreg._fitting.generalized.likelihood import Sample, fit_model
from jaxreg._fitting.generalized.working import working_rows
from jaxreg._fitting.least_squares.basis import is_exactly_one
from jaxreg._fitting.mixed.fitting import fit_lines
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._runtime.engine import read_to_host
from jaxreg._study.batches import padded_subgroups
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded

T = TypeVar("T")


class RowDiagnostics(NamedTuple):
    """In the model with a line for each group, under one error variance. As R defines them."""

    fitted: np.ndarray
    residual: np.ndarray
    studentized: np.ndarray
    leverage: np.ndarray
    cooks_distance: np.ndarray


class UsedRows(NamedTuple, Generic[T]):
    """By dataset, and then in the table's order."""

    dataset: np.ndarray
    position: np.ndarray
    group: np.ndarray
    fits: T


def _generalized_diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    """With deviance residuals, and Williams's (1987) one-step versions of the rest."""
    model = fit_model(variants_of(spec)[0], Sample.of(spec, rows))
    lines, (weight, residual, influence) = fit_rows(spec, working_rows(model), spec.n_covariates)
    matrix, leverage = model.matrix, influence.leverage
    eta, n_fitted = (
        matrix.predictor(model.found.coefficients),
        (weight > 0).sum() - lines.residuals.df,
    )
    deviance = matrix.weight * jnp.maximum(model.family.deviance(matrix.y, matrix.n, eta), 0)
    one_minus_leverage = jnp.where(is_exactly_one(leverage), jnp.nan, 1 - leverage)
    pull, sign = weight * residual**2 * leverage / one_minus_leverage, jnp.sign(residual)
    fits = (
        model.family.mean(eta) * (1 if spec.family == "binomial" else matrix.n),
        sign * jnp.sqrt(deviance),
        sign * jnp.sqrt(deviance + pull),
        leverage,
        pull / one_minus_leverage / n_fitted,
    )
    has_line = by_row(model.found.is_fitted, matrix.group)
    return RowDiagnostics._make(jnp.where(has_line, values, jnp.nan) for values in fits)


def _mixed_diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    """Given the clusters' predicted effects, and with the variances held fixed, as in lme4."""
    model = fit_lines(spec, rows)
    (residual, leverage, weight), effects = model.of_rows(), model.effects
    n_fitted, estimability = (weight > 0).sum() - effects.term_df[0], model.lines.estimability
    one_minus_leverage = jnp.where(is_exactly_one(leverage), jnp.nan, 1 - leverage)
    studentized = residual * jnp.sqrt(weight / one_minus_leverage / effects.residual_variance)
    cook = studentized**2 * leverage / one_minus_leverage / n_fitted
    fits = rows.columns[-1] - residual, residual, studentized, leverage, cook
    has_line = by_row(estimability.usable, rows.group) & has_numbers(estimability.pair_status)
    return RowDiagnostics._make(jnp.where(has_line, values, jnp.nan) for values in fits)


def row_diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    if spec.is_mixed:
        return _mixed_diagnostics(spec, rows)
    if spec.is_generalized:
        return _generalized_diagnostics(spec, rows)
    lines, (weight, residual, influence) = fit_rows(spec, rows, spec.n_covariates)
    sse, df, leverage = lines.residuals.total, lines.residuals.df, influence.leverage
    n_fitted = (weight > 0).sum(dtype=df.dtype) - df
    one_minus_leverage = jnp.where(is_exactly_one(leverage), jnp.nan, 1 - leverage)
    scaled = jnp.where(sse > 0, residual * jnp.sqrt(weight / one_minus_leverage), jnp.nan)
    variance_without = jnp.maximum(sse - scaled**2, 0) / jnp.where(df > 1, df - 1, jnp.nan)
    cook = scaled**2 * df / sse * leverage / one_minus_leverage / n_fitted
    studentized = scaled / jnp.sqrt(variance_without)
    fits = rows.columns[-1] - residual, residual, studentized, leverage, cook
    has_line = by_row(lines.estimability.is_fitted, rows.group)
    return RowDiagnostics._make(jnp.where(has_line, values, jnp.nan) for values in fits)


def row_residuals(spec: Spec, rows: Rows) -> tuple[np.ndarray, np.ndarray | None]:
    """With a mixed model's leverages. The others' would be much of the work."""
    found = row_diagnostics(spec, rows)
    return found.residual, found.leverage if spec.is_mixed else None


def residuals_of(study: Study, dataset: int) -> np.ndarray:
    """Of one dataset's used rows, in the table's order."""
    rows, (subgroup, outcome) = study.rows, divmod(dataset, len(study.roles.y))
    own = rows._replace(y=rows.y[outcome, None]).at(np.flatnonzero(rows.segment == subgroup))
    return used_rows(study, own._replace(segment=0 * own.segment), row_residuals).fits[0]


def used_rows(study: Study, rows: Encoded, of_rows: Callable[[Spec, Rows], T]) -> UsedRows[T]:
    n_subgroups = int(rows.segment.max()) + 1
    n_outcomes, parts, has_design = len(rows.y), [], np.append(rows.has_design(), False)
    for codes, data, positions in padded_subgroups(rows, n_subgroups, study.spec.for_estimates):
        with study.backend.for_statistics().active():
            fits = read_to_host(reader_of(data, of_rows), data.operands())
        used = np.nonzero(has_design[positions][:, None] & ~np.isnan(data.y))
        subgroup, outcome, row = used
        position = positions[subgroup, row]
        dataset = codes[subgroup] * n_outcomes + outcome
        parts.append(UsedRows(dataset, position, rows.group[position], take(fits, used)))
    return _by_dataset(parts)


def all_diagnostics(study: Study) -> UsedRows[RowDiagnostics]:
    parts = []
    whole = study.with_every_row("The table of residuals", "Filter the table first.")
    for datasets, part in whole.parts:
        own = used_rows(part, part.rows, row_diagnostics)
        parts.append(own._replace(dataset=datasets[own.dataset]))
    return _by_dataset(parts)


def _by_dataset(parts: list[UsedRows[T]]) -> UsedRows[T]:
    if len(parts) == 1:
        return parts[0]
    every: UsedRows[T] = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return take(every, every.dataset.argsort(stable=True))
