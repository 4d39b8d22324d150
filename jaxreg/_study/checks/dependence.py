"""Whether a column of labels groups rows whose residuals are alike, in level or in slope."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxreg._study.checks.residuals import RowResiduals, ratio

_FEWEST_LABELS = 5
"""With fewer, the column is a control that was left out, and could not be a cluster."""
_LEAST_RATIO = 1.2
"""Of the labels' mean square to that within them. Less changes an error by under a tenth."""


class Likeness(NamedTuple):
    """For each dataset."""

    pvalue: np.ndarray
    ratio: np.ndarray
    """F, which is about the factor by which a variance is too small."""
    n_labels: np.ndarray


def likeness(residuals: RowResiduals, codes: np.ndarray) -> list[Likeness]:
    """F tests of a level, and then of a slope on the first covariate, for each label.

    `codes` may be of the first rows only. A label with one row says nothing, and is left out.
    """
    position, n_datasets, n_codes = residuals.position, len(residuals.fit.count), codes.max() + 1
    label = np.append(codes, -1)[np.minimum(position, codes.size)]
    unit, owner = _units(residuals.dataset * n_codes + label, label >= 0, n_codes)
    size = np.bincount(unit, minlength=owner.size + 1)
    keep = (unit < owner.size) & (size[unit] > 1)
    # In units of their group's sd, and cut off, neither a noisy group nor an outlier counts.
    precision = np.sqrt(ratio(residuals.df, residuals.squares))[residuals.cell]
    error = np.clip(np.sqrt(residuals.weight) * residuals.values * precision, -3, 3)[keep]
    unit, x, size = unit[keep], residuals.covariates[0][keep], size[:-1] * (size[:-1] > 1)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(unit, values, owner.size)

    def tested(
        explained: np.ndarray, counts: np.ndarray, left: np.ndarray, df: np.ndarray
    ) -> Likeness:
        top, n_labels, bottom, n_left = (
            np.bincount(owner, values, n_datasets) for values in (explained, counts, left, df)
        )
        f = ratio(top, n_labels - 1) / np.maximum(ratio(bottom, n_left), 1e-12)
        matters = (n_labels >= _FEWEST_LABELS) & (n_left >= 1) & (f > _LEAST_RATIO)
        pvalue = special.fdtrc(np.maximum(n_labels - 1, 1), np.maximum(n_left, 1), f)
        return Likeness(np.where(matters, pvalue, 1), f, n_labels.astype(int))

    of_levels, about_mean = ratio(sums(error) ** 2, size), x - ratio(sums(x), size)[unit]
    within, within_df = sums(error**2) - of_levels, np.maximum(size - 1, 0)
    has_slope = (size > 2) & ((spread := sums(about_mean**2)) > 1e-10 * sums(x**2))
    of_slopes = has_slope * ratio(sums(about_mean * error) ** 2, spread)
    return [
        tested(of_levels, size > 0, within, within_df),
        tested(of_slopes, has_slope, has_slope * (within - of_slopes), has_slope * (size - 2)),
    ]


def _units(keys: np.ndarray, is_known: np.ndarray, n_codes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's pair of a dataset and a label, or one past the last; and each pair's dataset."""
    known = keys[is_known]
    if known.size and np.ptp(known) < 4 * known.size:
        distinct, codes = np.arange(known.min(), known.max() + 1), known - known.min()
    else:
        distinct, codes = np.unique(known, return_inverse=True)
    unit = np.full(keys.size, distinct.size)
    unit[is_known] = codes
    return unit, distinct // n_codes
