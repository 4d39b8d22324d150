"""Each row's residual and influence, and the row on which the slope test's verdict hangs."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.accumulation import row_chunks
from jaxreg._analysis.study import Study
from jaxreg._core.algebra import total
from jaxreg._core.batching import Operand, take
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.influence import influence
from jaxreg._fitting.model import Model, pooled_model
from jaxreg._fitting.moments import Moments
from jaxreg._fitting.passes import segment_layout
from jaxreg._fitting.rows import Rows, Spec
from jaxreg._inference.hypotheses import slopes_ratio, tested
from jaxreg._inference.request import Request
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run_to_host
from jaxreg._tables.encoding import Encoded

_MOST_SUSPECTS, _FEWEST_SUSPECTS, _REFITTED_ROWS = 256, 16, 2**20
_SAFETY = 3
"""A row is refitted if this many times its first-order effect could carry the test across."""


class RowFits(NamedTuple):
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
    fits: RowFits


def _row_fits(spec: Spec, moments: Moments, rows: Rows, dataset: Array) -> RowFits:
    layout = segment_layout(rows, dataset, len(moments.count), spec)
    lines = jax.vmap(lambda moments: pooled_model(moments, spec).lines)(moments)
    _, residual, _, leverage = influence(rows, layout, moments, lines)

    def of_dataset(values: Array) -> Array:
        return layout.spread(jnp.broadcast_to(values[:, None], moments.count.shape))

    sse, df = of_dataset(total(lines.residuals.sse)), of_dataset(lines.residuals.df)
    n_fitted = of_dataset(total(jnp.where(lines.usable, moments.count, 0))) - df
    room = jnp.where(1 - leverage > 1024 * jnp.finfo(df.dtype).eps, 1 - leverage, jnp.nan)
    scaled = residual * (1 if rows.weights is None else jnp.sqrt(rows.weights)) / jnp.sqrt(room)
    scaled = jnp.where(sse > 0, scaled, jnp.nan)
    variance_without = jnp.maximum(sse - scaled**2, 0) / jnp.where(df > 1, df - 1, jnp.nan)
    cook = scaled**2 * df / sse * leverage / room / n_fitted
    fits = (
        rows.columns[-1] - residual,
        residual,
        scaled / jnp.sqrt(variance_without),
        leverage,
        cook,
    )
    is_drawn = has_numbers(lines.pair_status) | (lines.pair_status == Status.PERFECT_FIT.value)
    has_line = layout.spread(lines.usable & is_drawn[:, None])
    return RowFits._make(jnp.where(has_line, values, jnp.nan) for values in fits)


def used_rows(study: Study) -> UsedRows:
    rows, n_outcomes = study.rows, len(study.roles.y)
    outcome, position = np.nonzero(rows.has_design() & ~np.isnan(rows.y))
    dataset = rows.segment[position] * n_outcomes + outcome
    if study.n_datasets > 1:
        dataset, outcome, position = take(
            (dataset, outcome, position), dataset.argsort(stable=True)
        )
    long = _picked(rows, position, outcome, dataset)
    moments, parts = study.sums.moments, [RowFits(*[np.zeros(0)] * 5)]
    fits_of = bind(_row_fits, study.sums.spec.classical)
    with study.backend.for_statistics().active():
        for chunk, datasets in row_chunks(long, 0, None, moments.count.size):
            arrays = {"moments": moments, "rows": chunk, "dataset": datasets}
            parts.append(run_to_host(fits_of, **{n: Operand(a, ()) for n, a in arrays.items()}))
    fits = RowFits(*(np.concatenate(column)[: position.size] for column in zip(*parts)))
    return UsedRows(dataset, position, long.group, fits)


def _picked(
    rows: Encoded, position: np.ndarray, outcome: np.ndarray | int, to: np.ndarray
) -> Encoded:
    """These rows with one outcome each, in the subgroups `to`."""
    design = take(rows._replace(y=rows.segment), position)
    return design._replace(y=rows.y[outcome, position][None], segment=to.astype(np.int32))


class Reversal(NamedTuple):
    position: int
    pvalue: float
    """Of the slope test without this row."""


def _slopes_pvalue(model: Model, _: Request) -> Array:
    return tested(slopes_ratio(model)).pvalue


def _deviate(pvalue: float) -> float:
    return -NormalDist().inv_cdf(max(pvalue / 2, 1e-300))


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
    most = np.clip(_REFITTED_ROWS // size, _FEWEST_SUSPECTS, _MOST_SUSPECTS)
    return able[np.argsort(-reach[able], stable=True)[:most]]


def reversal(study: Study, pvalue: float, alpha: float) -> Reversal | None:
    """For a study of one dataset: the row whose absence most clearly reverses the slope test.

    The most influential rows are left out in turn, and the model is fitted again as it was asked.
    """
    if study.read_rows is None or np.isnan(pvalue):
        return None
    used = used_rows(study)
    suspects, size = _suspects(study, used, pvalue, alpha), used.position.size
    for start in range(0, suspects.size, step := max(_REFITTED_ROWS // size, 1)):
        left_out = suspects[start : start + step]
        copy, kept = np.nonzero(np.arange(size) != left_out[:, None])
        copies = _picked(study.rows, used.position[kept], 0, copy)
        refitted = study.refitted(copies, study.sums.spec, left_out.size)
        pvalues = np.asarray(refitted.compute(_slopes_pvalue, Request()))
        is_reversed = pvalues >= alpha if pvalue < alpha else pvalues < alpha
        if is_reversed.any():
            best = np.argmax(np.where(is_reversed, np.abs(pvalues - pvalue), -1))
            return Reversal(int(used.position[left_out[best]]), float(pvalues[best]))
    return None
