"""Whether the lines bend: a score test of each covariate's square in each group.

For a curve, the next power of x takes the square's place.
The square is not adjusted for the controls, and its p-value is the largest of the classical, robust
and clustered ones. Both make it cautious. `linearity` is the exact test.
"""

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
