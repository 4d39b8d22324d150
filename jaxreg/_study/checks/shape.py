"""The shapes for which no covariance allows: skewed errors, and a long tail of x."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxreg._study.checks.residuals import RowResiduals, ratio

_LONG_TAIL, _FEW_ROWS = 6.0, 20.0
"""A kurtosis, which is 3 for a normal x; and the rows from which on the tests hold even so."""
_SKEWED_GAP = 0.25
"""The skewness of a gap's estimate. With 0.6, a test at 5% rejects about 9%."""
_ONE_ROWS_SHARE = 0.95
"""Of the third moment. Beyond it there is one wild value, which has its own warning."""


class FarRows(NamedTuple):
    """The worst slope of one dataset."""

    covariate: int
    group: int
    n_rows: float
    """As many rows of equal leverage would carry it."""


def far_rows(residuals: RowResiduals, n_covariates: int) -> dict[int, FarRows]:
    """A row's leverage on a slope is h = d^2 / sum(d^2), and 1 / sum(h^2) is n / kurtosis."""
    found: dict[int, FarRows] = {}
    for covariate, x in enumerate(residuals.rows.x[:n_covariates]):
        x = x[residuals.position]
        squares = (x - residuals.cell_means(x)[residuals.cell]) ** 2
        kurtosis = ratio(residuals.cell_means(squares**2), residuals.cell_means(squares) ** 2)
        n_rows = ratio(residuals.count, kurtosis)
        for cell in np.flatnonzero((kurtosis > _LONG_TAIL) & (n_rows < _FEW_ROWS)).tolist():
            dataset, group = divmod(cell, residuals.fit.count.shape[1])
            if dataset not in found or n_rows[cell] < found[dataset].n_rows:
                found[dataset] = FarRows(covariate, group, n_rows[cell])
    return found


def skewed_gaps(residuals: RowResiduals, level: float) -> np.ndarray:
    """Each dataset's skewness of the errors, or 0 unless that clearly skews a gap's estimate.

    Two means with variances v = s^2 / n differ by an amount whose skewness is the errors' times
    (v_1^1.5 / sqrt(n_1) - v_0^1.5 / sqrt(n_0)) / (v_0 + v_1)^1.5. Between equal groups it cancels.
    """
    error, n_here = residuals.standardised, residuals.by_dataset(residuals.n_here)
    second, third = (
        ratio(np.bincount(residuals.dataset, error**power, n_here.size), n_here) for power in (2, 3)
    )
    skewness = ratio(third, second**1.5)
    n = residuals.count.reshape(residuals.fit.count.shape)
    variance = ratio(ratio(residuals.squares, residuals.df).reshape(n.shape), n)
    least = np.where(variance > 0, variance, np.inf).min(1)
    cubes = np.where(variance > 0, ratio(variance**1.5, np.sqrt(n)), np.nan)
    spread = np.fmax.reduce(cubes, 1) - np.fmin.reduce(cubes, 1)
    of_gap = np.abs(skewness) * spread / (least + variance.max(1)) ** 1.5
    is_clear = special.chdtrc(1, skewness**2 * n_here / 6) < level
    largest = np.zeros(n_here.size)
    np.maximum.at(largest, residuals.dataset, np.abs(error) ** 3)
    is_clear &= largest < _ONE_ROWS_SHARE * n_here * np.abs(third)
    return np.where(is_clear & (of_gap > _SKEWED_GAP), skewness, 0)


def skewness(residuals: RowResiduals) -> np.ndarray:
    """Each dataset's p-value that all its groups' errors are symmetric, if they are normal."""
    n, error = residuals.n_here, residuals.standardised
    skew = ratio(residuals.cell_means(error**3), residuals.cell_means(error**2) ** 1.5)
    chi_square = residuals.by_dataset(ratio(skew**2 * (n + 1) * (n + 3), 6.0 * (n - 2)))
    return special.chdtrc(residuals.by_dataset(n > 2).clip(1), chi_square)
