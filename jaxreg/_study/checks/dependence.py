"""Whether residuals are alike: among the rows of one label, or between neighbours in time.

A column's layout says whether it could name subjects, or holds codes.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxreg._core.types import Label
from jaxreg._study.checks.residuals import LEVEL, RowResiduals, ratio
from jaxreg._study.study import Study
from jaxreg._tables.labels import Labels, as_number, factorize

_MOST_RATINGS = 11
"""A scale of answers has up to this many words."""
_FEWEST_CODES, _MOST_CODES, _FEWEST_SUBJECTS = 3, 12, 5
_YEARS = 1900, 2100


class Layout(NamedTuple):
    is_nested: bool
    """Whether each label lies in one group."""
    is_in_runs: bool
    """Whether a label's rows tend to follow each other."""
    is_in_turns: bool
    """Whether the labels tend to come round again, as in a table that is sorted by visit."""
    is_balanced: bool
    """Whether half of the labels have the same number of rows."""

    @staticmethod
    def of(codes: np.ndarray, group: np.ndarray) -> "Layout":
        is_known = (codes >= 0) & (group >= 0)
        codes, group = codes[is_known].astype(np.intp), group[is_known]
        if not codes.size:
            return Layout(False, False, False, False)
        sizes, home = np.bincount(codes), np.zeros(codes.max() + 1, group.dtype)
        sizes, home[codes] = sizes[sizes > 0], group
        by_chance = ((sizes / codes.size) ** 2).sum()

        def recurs_after(lag: int) -> bool:
            share = (codes[lag:] == codes[:-lag]).sum() / max(codes.size - lag, 1)
            return bool(share - by_chance > 0.4 * (1 - by_chance))

        is_nested = bool((home[codes] == group).all() and np.ptp(group))
        is_balanced = bool(2 * np.bincount(sizes).max() >= sizes.size)
        return Layout(is_nested, recurs_after(1), recurs_after(sizes.size), is_balanced)


class Candidate(NamedTuple):
    """A column whose labels may be clusters."""

    codes: np.ndarray
    is_nested: bool
    ranks: np.ndarray | None
    """Of each label's number, if the column may as well be a score or a count."""
    is_like_design: bool = False
    """Whether they are few, equal in size and in order: subjects, or a sorted score's deciles."""


def possible_clusters(study: Study, subjects: Iterable[Label]) -> dict[Label, Candidate]:
    """Rows that gave one answer, or got one score, are alike too. But those are no clusters.

    So a few words count only if they are laid out as a design's labels are. Numbers that are not
    will be tried for whether they go with the outcome.
    """
    found = {}
    quantities = set(study.roles.adjust) - set(study.factors) - set(subjects)
    for name, codes in study.at_hand.others.repeating().items():
        if name in quantities:
            continue
        levels = study.at_hand.others.labels[name].levels
        layout = Layout.of(codes[: study.rows.group.size], study.rows.group[: codes.size])
        is_ordered = layout.is_in_runs or layout.is_in_turns
        is_named = name in (*study.roles.absorb, *study.factors)
        numbers = np.array([as_number(level) for level in levels], float)
        if np.isfinite(numbers).all():
            is_even = is_ordered and layout.is_balanced
            is_design = is_named or layout.is_nested or (is_even and len(levels) > _MOST_RATINGS)
            ranks = None if is_design else numbers.argsort().argsort().astype(float)
            found[name] = Candidate(codes, layout.is_nested, ranks, is_even)
        elif len(levels) > _MOST_RATINGS or is_named or layout.is_nested or is_ordered:
            found[name] = Candidate(codes, layout.is_nested, None)
    return found


def _whole_controls(study: Study) -> dict[Label, np.ndarray]:
    """The first rows of the numeric controls that have only whole numbers there."""
    columns = zip(study.controls, study.rows.controls[:, :100_000])
    return {
        name: column
        for name, column in columns
        if name not in study.factors
        and not any((part > np.floor(part)).any() for part in (column[:100], column))
        and np.isfinite(column).any()
    }


def numbered_subjects(study: Study) -> dict[Label, int]:
    """The numeric controls that count up from one subject to the next, with how many those are."""
    found = {}
    for name, column in _whole_controls(study).items():
        is_known = np.isfinite(column)
        values, codes = np.unique(column[is_known], return_inverse=True)
        is_year = _YEARS[0] <= values[0] and values[-1] <= _YEARS[1]
        if (
            not _FEWEST_SUBJECTS <= values.size <= codes.size / 1.5
            or is_year
            or name in study.times
        ):
            continue
        layout = Layout.of(codes, study.rows.group[: column.size][is_known])
        is_design = layout.is_nested or (layout.is_in_runs and layout.is_balanced)
        if is_design and np.mean(np.diff(values) == 1) >= 0.7:
            found[name] = values.size
    return found


def coded_controls(study: Study) -> dict[Label, Labels]:
    """The controls of a few whole numbers from 0 or 1, unless they dwindle from 0 as counts do."""
    found = {}
    for name, column in _whole_controls(study).items():
        codes, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        are_counts = codes[0] == 0 and 4 * counts[-1] < counts.max()
        are_few = _FEWEST_CODES <= codes.size <= min(_MOST_CODES, counts.sum() // 3)
        if codes[0] in (0, 1) and are_few and not are_counts:
            found[name] = factorize(column)
    return found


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
