"""The row on which the slope test's verdict hangs."""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxreg._fitting.model import Model
from jaxreg._inference.hypotheses import slopes_ratio, tested
from jaxreg._inference.request import Request
from jaxreg._study.checks.budget import affordable_refits
from jaxreg._study.checks.residuals import RowResiduals, ratio
from jaxreg._study.study import Study

_MOST_SUSPECTS = 256
_SAFETY = 3
"""A row is refitted if this many times its first-order effect could carry the test across."""
_DECIDING_SHIFT = 0.9
"""In the test's normal deviate. Any row can tip a test that is near its threshold, but one that
moves it by about a standard error is itself the reason for the verdict."""


class Reversal(NamedTuple):
    position: int
    pvalue: float
    """Of the slope test without this row."""
    is_deciding: bool


class Search(NamedTuple):
    found: Reversal | None = None
    n_tried: int | None = None
    """Set if more rows could have mattered, and trying them would have cost too much."""


def _slopes_pvalue(model: Model, _: Request) -> Array:
    return tested(slopes_ratio(model)).pvalue


def _deviate(pvalue: float) -> float:
    return -NormalDist().inv_cdf(max(pvalue / 2, 1e-300))


def _suspects(residuals: RowResiduals, pvalue: float, alpha: float) -> np.ndarray:
    """The rows that might move the test past alpha through the lines or their errors, in order."""
    cell, leverage = residuals.cell, residuals.leverage
    squares = ratio(residuals.weight * residuals.values**2, 1 - leverage)
    in_group = ratio(squares, residuals.cell_means(squares)[cell])
    squared_t = np.maximum(ratio(squares, squares.mean()), in_group)
    shift, share = ratio(squared_t * leverage, 1 - leverage), in_group / residuals.count[cell]
    reach = np.sqrt(shift) + _deviate(min(pvalue, alpha)) * (shift + leverage + share)
    able = np.flatnonzero(_SAFETY * reach >= abs(_deviate(pvalue) - _deviate(alpha)))
    return residuals.position[able[np.argsort(-reach[able], stable=True)]]


def search(study: Study, residuals: RowResiduals, pvalue: float, alpha: float) -> Search:
    """For a study of one dataset: the row whose absence most clearly reverses the slope test.

    The most influential rows are left out in turn, and the model is fitted again as it was asked.
    """
    if np.isnan(pvalue):
        return Search()
    suspects = _suspects(residuals, pvalue, alpha)[:_MOST_SUSPECTS]
    left_out = suspects[: affordable_refits(study)]
    if left_out.size:
        pvalues = _pvalues_without(study, left_out)
        if (is_reversed := pvalues >= alpha if pvalue < alpha else pvalues < alpha).any():
            shifts = np.abs([_deviate(p) - _deviate(pvalue) for p in pvalues[is_reversed]])
            best = np.flatnonzero(is_reversed)[shifts.argmax()]
            is_deciding = bool(shifts.max() >= _DECIDING_SHIFT)
            return Search(Reversal(int(left_out[best]), float(pvalues[best]), is_deciding))
    return Search(None, left_out.size if left_out.size < suspects.size else None)


def _pvalues_without(study: Study, left_out: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(study.rows.used(0))
    copy, kept = np.nonzero(used != left_out[:, None])
    rows = study.rows._replace(y=study.rows.y[:])
    copies = jax.tree.map(partial(np.take, indices=used[kept], axis=-1), rows)
    copies = copies._replace(segment=copy.astype(np.int32))
    refitted = study.refitted(copies, np.zeros_like(left_out))
    return np.asarray(refitted.compute(_slopes_pvalue, Request()))
