"""Each row's residual and influence, and the row on which the slope test's verdict hangs."""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.batching import take
from jaxreg._fitting.basis import is_whole
from jaxreg._fitting.datasets import reader_of
from jaxreg._fitting.grouping import by_row
from jaxreg._fitting.model import Model
from jaxreg._fitting.reading import fit_rows
from jaxreg._fitting.rows import Rows, Spec
from jaxreg._inference.hypotheses import slopes_ratio, tested
from jaxreg._inference.request import Request
from jaxreg._runtime.engine import read_to_host
from jaxreg._study.batches import padded_subgroups
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded

_MOST_SUSPECTS, _FEWEST_SUSPECTS, _REFITTED_ROWS = 256, 16, 2**20
_SAFETY = 3
"""A row is refitted if this many times its first-order effect could carry the test across."""


class RowDiagnostics(NamedTuple):
    """In the model with a line for each group, under one error variance. As R defines them."""

    fitted: np.ndarray
    residual: np.ndarray
    studentized: np.ndarray
    leverage: np.ndarray
    cooks_distance: np.ndarray


class UsedRows(NamedTuple):
    """By dataset, and then in the table's order."""

    dataset: np.ndarray
    position: np.ndarray
    group: np.ndarray
    fits: RowDiagnostics


def _row_fits(spec: Spec, rows: Rows) -> RowDiagnostics:
    lines, (weight, residual, influence) = fit_rows(spec, rows, spec.n_covariates)
    sse, df, leverage = lines.residuals.total, lines.residuals.df, influence.leverage
    n_fitted = (weight > 0).sum(dtype=df.dtype) - df
    room = jnp.where(is_whole(leverage), jnp.nan, 1 - leverage)
    scaled = jnp.where(sse > 0, residual * jnp.sqrt(weight / room), jnp.nan)
    variance_without = jnp.maximum(sse - scaled**2, 0) / jnp.where(df > 1, df - 1, jnp.nan)
    cook = scaled**2 * df / sse * leverage / room / n_fitted
    studentized = scaled / jnp.sqrt(variance_without)
    fits = rows.columns[-1] - residual, residual, studentized, leverage, cook
    has_line = by_row(lines.is_fitted, rows.group)
    return RowDiagnostics._make(jnp.where(has_line, values, jnp.nan) for values in fits)


def residuals_of(study: Study, dataset: int) -> np.ndarray:
    """Of one dataset's used rows, in the table's order."""
    rows, (subgroup, outcome) = study.rows, divmod(dataset, len(study.roles.y))
    own = rows._replace(y=rows.y[outcome, None]).at(np.flatnonzero(rows.segment == subgroup))
    return used_rows(study, own._replace(segment=0 * own.segment)).fits.residual


def used_rows(study: Study, rows: Encoded) -> UsedRows:
    n_subgroups = int(rows.segment.max()) + 1
    n_outcomes, parts, has_design = len(rows.y), [], np.append(rows.has_design(), False)
    for codes, data, positions in padded_subgroups(rows, n_subgroups, study.spec.classical):
        with study.backend.for_statistics().active():
            fits: RowDiagnostics = read_to_host(reader_of(data, _row_fits), data.operands())
        used = np.nonzero(has_design[positions][:, None] & ~np.isnan(data.y))
        subgroup, outcome, row = used
        position = positions[subgroup, row]
        dataset = codes[subgroup] * n_outcomes + outcome
        parts.append(UsedRows(dataset, position, rows.group[position], take(fits, used)))
    if len(parts) == 1:
        return parts[0]
    every: UsedRows = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return take(every, every.dataset.argsort(stable=True))


class Reversal(NamedTuple):
    position: int
    pvalue: float
    """Of the slope test without this row."""


def _slopes_pvalue(model: Model, _: Request) -> Array:
    return tested(slopes_ratio(model)).pvalue


def _deviate(pvalue: float) -> float:
    return -NormalDist().inv_cdf(max(pvalue / 2, 1e-300))


def _copies_at_once(study: Study, n_rows: int) -> int:
    n_dummies = sum(study.rows.n_further_levels)
    return _REFITTED_ROWS // (n_rows * (1 + (len(study.controls) + n_dummies) // 4))


def _suspects(study: Study, used: UsedRows, pvalue: float, alpha: float) -> np.ndarray:
    """The rows that might move the test past alpha, by moving the lines or their errors."""
    fits, size = used.fits, used.position.size
    weights = 1 if study.rows.weights is None else study.rows.weights[used.position]
    with np.errstate(all="ignore"):
        squares = weights * fits.residual**2 / (1 - fits.leverage)
        share = squares / np.bincount(used.group, np.nan_to_num(squares))[used.group]
        ratio = np.fmax(fits.studentized**2, share * np.bincount(used.group)[used.group])
        shift = ratio * fits.leverage / (1 - fits.leverage)
        reach = np.sqrt(shift) + _deviate(min(pvalue, alpha)) * (shift + fits.leverage + share)
    able = np.flatnonzero(_SAFETY * reach >= abs(_deviate(pvalue) - _deviate(alpha)))
    most = np.clip(_copies_at_once(study, size), _FEWEST_SUSPECTS, _MOST_SUSPECTS)
    return able[np.argsort(-reach[able], stable=True)[:most]]


def reversal(study: Study, pvalue: float, alpha: float) -> Reversal | None:
    """For a study of one dataset: the row whose absence most clearly reverses the slope test.

    The most influential rows are left out in turn, and the model is fitted again as it was asked.
    """
    if study.read_rows is None or np.isnan(pvalue):
        return None
    used = used_rows(study, study.rows)
    suspects, size = _suspects(study, used, pvalue, alpha), used.position.size
    for start in range(0, suspects.size, step := max(_copies_at_once(study, size), 1)):
        left_out = suspects[start : start + step]
        copy, kept = np.nonzero(np.arange(size) != left_out[:, None])
        copies = jax.tree.map(partial(np.take, indices=used.position[kept], axis=-1), study.rows)
        copies = copies._replace(segment=copy.astype(np.int32))
        refitted = study.refitted(copies, study.spec, np.zeros_like(left_out))
        pvalues = np.asarray(refitted.compute(_slopes_pvalue, Request()))
        is_reversed = pvalues >= alpha if pvalue < alpha else pvalues < alpha
        if is_reversed.any():
            best = np.argmax(np.where(is_reversed, np.abs(pvalues - pvalue), -1))
            return Reversal(int(used.position[left_out[best]]), float(pvalues[best]))
    return None
