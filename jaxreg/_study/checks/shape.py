"""Whether the data have a shape for which no covariance allows: a bend, skew, a long tail of x.

Curvature is judged by a score test of each covariate's square in each group.
For a curve, the next power of x takes the square's place.
The square is not adjusted for the controls, and its p-value is the largest of the classical, robust
and clustered ones. Both make it cautious. `linearity` is the exact test.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxreg._fitting.design.spec import Spec
from jaxreg._study.checks.residuals import RowResiduals, ratio

_LEAST_SHARE = 0.005
"""Of the residual variance. In a large table, less than this is clear and yet harmless."""


def curvature(residuals: RowResiduals, spec: Spec) -> np.ndarray:
    """Each dataset's p-value for each covariate, (datasets, r). It is 1 where nothing is seen."""
    power = spec.n_covariates + 1 if spec.is_curve else 2
    found = [
        _pvalues(residuals, x, power, residuals.orthogonal_covariates if spec.has_basis else [x])
        for x in residuals.covariates[: spec.n_variables]
    ]
    return np.stack(found, -1)


def _tail(score: np.ndarray, variance: np.ndarray, df: np.ndarray) -> np.ndarray:
    t = np.abs(score) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    return np.maximum(special.stdtr(np.maximum(df, 1), -t), 1e-300)


def _pvalues(
    residuals: RowResiduals, x: np.ndarray, power: int, basis: list[np.ndarray]
) -> np.ndarray:
    cell, sums = residuals.cell, residuals.sums
    x = x * ratio(np.ones(1), np.sqrt(ratio(sums(x**2), sums(1))))[cell]
    square = residuals.left_by(basis, residuals.centred(x**power))
    information, score = sums(square**2), sums(square * residuals.values)
    coefficient, df = ratio(score, information), residuals.df - 1
    left = residuals.values - coefficient[cell] * square
    terms = residuals.weight * square * left
    variance = np.maximum(
        information * ratio(sums(left**2), df), np.bincount(cell, terms**2, df.size)
    )
    tail, is_tested = _tail(score, variance, df), (df >= 1) & (information > 1e-8 * sums(1))
    if residuals.rows.cluster is not None:
        unit, owner, _ = residuals.clusters
        count = np.bincount(owner, minlength=df.size)
        squares = np.bincount(owner, np.bincount(unit, terms) ** 2, df.size)
        tail = np.maximum(tail, _tail(score, squares * ratio(count, count - 1), count - 1))
        is_tested &= count > 1
    chi_square = residuals.by_dataset(np.where(is_tested, special.ndtri(tail) ** 2, 0))
    explained = residuals.by_dataset(np.where(is_tested, coefficient * score, 0))
    matters = explained > _LEAST_SHARE * residuals.by_dataset(residuals.squares)
    return np.where(matters, special.chdtrc(residuals.by_dataset(is_tested).clip(1), chi_square), 1)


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
