"""Whether residuals are alike: among the rows of one label, or between neighbours in time."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxreg._study.checks.labels import Candidate
from jaxreg._study.checks.residuals import LEVEL, RowResiduals, ratio

_FEWEST_LABELS = 5
"""With fewer, the column is a control that was left out, and could not be a cluster."""
_LEAST_RATIO = 1.2
"""Of the labels' mean square to that within them. Less changes an error by under a tenth."""
_MOST_TREND, _CLEAR_TREND, _MOST_TREND_IN_A_DESIGN = 0.4, 0.1, 0.8
"""The labels are a score's if the order of their numbers explains more of their mean residuals: in
any case; if that trend is clear; or even though they are laid out as a design."""
_TREND_OF_Y = 0.7
"""The same share of their mean outcomes, from which a trend counts as clear."""


_EVEN_SHARE, _SAME_STEP = 0.9, 0.15
"""In a series, that many steps of x are within so much of the median one, as months' days are."""
_FEWEST_STEPS, _LEAST_AUTOCORRELATION = 15, 0.2


class Likeness(NamedTuple):
    """For each dataset."""

    pvalue: np.ndarray
    ratio: np.ndarray
    """F, which is about the factor by which a variance is too small."""
    n_labels: np.ndarray


def likeness(residuals: RowResiduals, column: Candidate) -> list[Likeness]:
    """F tests of a level, and then of a slope on the first covariate, for each label.

    The labels may be of the first rows only. One with one row says nothing, and is left out.
    """
    codes, n_datasets = column.codes, len(residuals.fit.count)
    rows, n_codes = np.flatnonzero(residuals.position < codes.size), codes.max() + 1
    label = codes[residuals.position[rows]]
    unit, keys = _units(residuals.dataset[rows] * n_codes + label, label >= 0)
    owner, label = np.divmod(keys, n_codes)
    size = np.bincount(unit, minlength=owner.size + 1)
    keep = (unit < owner.size) & (size[unit] > 1)
    # In units of their group's sd, and cut off, neither a noisy group nor an outlier counts.
    rows = rows[keep]
    error = np.clip(residuals.standardised, -3, 3)
    error -= residuals.cell_means(error)[residuals.cell]  # Cutting a long tail moves their mean.
    error, x = error[rows], residuals.covariates[0][rows]
    unit, size = unit[keep], size[:-1] * (size[:-1] > 1)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(unit, values, owner.size)

    def tested(
        explained: np.ndarray, counts: np.ndarray, left: np.ndarray, df: np.ndarray
    ) -> Likeness:
        top, n_labels, bottom, n_left = (
            np.bincount(owner, values, n_datasets) for values in (explained, counts, left, df)
        )
        f = ratio(top, n_labels - 1) / np.maximum(ratio(bottom, n_left), 1e-12)
        matters = (n_labels >= _FEWEST_LABELS) & (n_left >= 1) & (f > _LEAST_RATIO) & ~is_score
        pvalue = special.fdtrc(np.maximum(n_labels - 1, 1), np.maximum(n_left, 1), f)
        return Likeness(np.where(matters, pvalue, 1), f, n_labels.astype(int))

    of_levels, about_mean = ratio(sums(error) ** 2, size), x - ratio(sums(x), size)[unit]
    within, within_df = sums(error**2) - of_levels, np.maximum(size - 1, 0)
    has_slope = (size > 2) & ((spread := sums(about_mean**2)) > 1e-10 * sums(x**2))
    of_slopes = has_slope * ratio(sums(about_mean * error) ** 2, spread)
    is_score = np.zeros(n_datasets, bool)
    if column.ranks is not None:
        trend = partial(_trend, column.ranks[label], size, owner, n_datasets)
        share, pvalue = trend(ratio(sums(error), size))
        of_y, _ = trend(ratio(sums(residuals.outcome[rows]), size))
        is_clear = (pvalue < LEVEL) | (of_y > _TREND_OF_Y)
        is_score = (share > _MOST_TREND) | ((share > _CLEAR_TREND) & is_clear)
        is_score &= share > _MOST_TREND_IN_A_DESIGN * column.is_like_design
    return [
        tested(of_levels, size > 0, within, within_df),
        tested(of_slopes, has_slope, has_slope * (within - of_slopes), has_slope * (size - 2)),
    ]


def _trend(
    ranks: np.ndarray, size: np.ndarray, owner: np.ndarray, n_datasets: int, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """R^2 and its p-value, for the labels' means on the ranks of their numbers."""

    def sums(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(owner, size * values, n_datasets)

    ranks, means = (values - ratio(sums(values), sums(1))[owner] for values in (ranks, means))
    share = np.minimum(ratio(sums(ranks * means) ** 2, sums(ranks**2) * sums(means**2)), 1)
    df = np.maximum(np.bincount(owner, size > 0, n_datasets) - 2, 1)
    return share, special.betainc(df / 2, 0.5, 1 - share)


def _units(keys: np.ndarray, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the distinct keys, or one past the last; and those keys."""
    known = keys[is_known]
    if known.size and np.ptp(known) < 4 * known.size:
        distinct, codes = np.arange(known.min(), known.max() + 1), known - known.min()
    else:
        distinct, codes = np.unique(known, return_inverse=True)
    unit = np.full(keys.size, distinct.size)
    unit[is_known] = codes
    return unit, distinct


def autocorrelation(residuals: RowResiduals, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each dataset's lag-one autocorrelation r along x, and the p-value that it is positive.

    That is 1 unless x is a series of times: each group has one row at each of its even steps. The
    Durbin-Watson statistic is about 2 (1 - r).
    """
    n_datasets, x = len(residuals.fit.count), x[residuals.position]
    order = np.lexsort((x, residuals.cell))
    is_pair = np.diff(residuals.cell[order]) == 0
    earlier, later = order[:-1][is_pair], order[1:][is_pair]
    dataset, step = residuals.dataset[later], x[later] - x[earlier]

    def sums(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(dataset, values, n_datasets)

    n_steps, usual = sums(None), _medians(step, dataset, n_datasets)[dataset]
    is_even = np.abs(step - usual) < _SAME_STEP * usual
    is_series = (n_steps >= _FEWEST_STEPS) & (sums(is_even) >= _EVEN_SHARE * n_steps)
    error = np.clip(residuals.standardised, -3, 3)
    r = ratio(sums(error[earlier] * error[later]), residuals.totals(error**2))
    matters = is_series & (r > _LEAST_AUTOCORRELATION)
    return r, np.where(matters, special.ndtr(-r * np.sqrt(n_steps)), 1)


def _medians(values: np.ndarray, codes: np.ndarray, n_codes: int) -> np.ndarray:
    counts = np.bincount(codes, minlength=n_codes)
    in_order = np.append(values[np.lexsort((values, codes))], 0)
    return in_order[counts.cumsum() - counts + counts // 2]
