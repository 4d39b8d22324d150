"""Whether an outcome suits its family: the signs of another, under the default."""

import re
from typing import NamedTuple

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import label_text
from jaxreg._core.types import Label
from jaxreg._study.checks import shape
from jaxreg._study.checks.residuals import RowResiduals, ratio
from jaxreg._study.study import Study
from jaxreg._tables.annotated import dense_blocks
from jaxreg._tables.labels import as_number
from jaxreg._tables.others import MOST_ROWS

_LEAST_SHARE = 0.1
"""Of the rows, in the lowest and in the highest quarter of their trials."""
_SKEW_OF_COUNTS, _STRONG_SKEW = 0.5, 1.0
_MOST_OUTCOMES_WITH_TRIALS, _FIRST_ROWS = 16, 100
_NAMES_OF_TRIALS = re.compile(r"n|total|trials?|tested|attempts|n[_ .].*", re.IGNORECASE)


def two_values(study: Study) -> dict[int, tuple[float, float]]:
    """The datasets whose outcome has only two values, with those."""

    def ends(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each outcome's least and greatest value, and whether it has any between them."""
        low, high = (extreme.reduce(y, 1, keepdims=True) for extreme in (np.fmin, np.fmax))
        return np.hstack([low, high]), np.asarray(((y > low) & (y < high)).any(1))

    def of_block(y: np.ndarray) -> np.ndarray:
        found, has_more = ends(y[:, :_FIRST_ROWS])  # These settle most outcomes.
        is_open = ~has_more
        found[is_open], has_more[is_open] = ends(y[is_open])
        return np.where(has_more[:, None], np.nan, found)

    low, high = np.concatenate([*map(of_block, dense_blocks(study.rows.y))]).T
    return {
        subgroup * low.size + outcome: (low[outcome], high[outcome])
        for outcome in np.flatnonzero(low < high).tolist()
        for subgroup in range(len(study.subgroups))
    }


def _is_whole(values: np.ndarray) -> bool:
    return bool((values >= 0).all() and (values % 1 == 0).all())


def successes(study: Study) -> dict[int, Label]:
    """The datasets whose outcome seems to count successes, with the column of their trials.

    It is never above that column, whose whole range it takes up or which is named like trials.
    """
    n_outcomes, found = len(study.roles.y), dict[int, Label]()
    if n_outcomes > _MOST_OUTCOMES_WITH_TRIALS or not study.at_hand.others.labels:
        return found
    first_rows = take(study.rows._replace(y=study.rows.y[:]), np.s_[..., :MOST_ROWS])
    for outcome in range(n_outcomes):
        y = first_rows.y[outcome]
        used = np.flatnonzero(first_rows.used(outcome))
        if not (used.size and _is_whole(y := y[used]) and y.max() > 1):
            continue
        for name, (codes, levels, _) in study.at_hand.others.labels.items():
            n = np.array([*map(as_number, levels), None], float)[codes[used]]
            is_named = _NAMES_OF_TRIALS.fullmatch(label_text(name))
            is_spanned = min((y < n / 4).mean(), (y > 3 * n / 4).mean()) >= _LEAST_SHARE
            is_reached = is_spanned and 0 < (y == n).mean() < 0.5
            if _is_whole(n) and (y <= n).all() and (y < n).any() and (is_named or is_reached):
                found |= dict.fromkeys(range(outcome, study.n_datasets, n_outcomes), name)
                break
    return found


class Shapes(NamedTuple):
    """The datasets whose outcome looks like a count, and those with a long upper tail."""

    counts: list[int]
    long_tails: list[int]


def other_shapes(residuals: RowResiduals, is_mixed: bool, level: float) -> Shapes:
    """Only skewed residuals count: y may be skewed just because x is."""
    error, found = residuals.standardised, Shapes([], [])
    totals, n_rows = residuals.totals, residuals.by_dataset(residuals.n_here)
    skew = ratio(totals(error**3) * np.sqrt(n_rows), totals(error**2) ** 1.5)
    # To follow this advice a mixed model must be given up, so it takes clearer signs.
    least = _STRONG_SKEW if is_mixed else _SKEW_OF_COUNTS
    is_skewed = (skew > least) & (shape.skewness(residuals) < level)
    if not is_skewed.any():
        return found
    order = np.argsort(residuals.dataset, stable=True)
    outcomes = np.split(residuals.outcome[order], n_rows.cumsum()[:-1])
    for dataset in np.flatnonzero(is_skewed).tolist():
        y = outcomes[dataset]
        # Quantiles pay no heed to a few gross errors.
        low, middle, high = np.quantile(y, [0.1, 0.5, 0.9])
        if _is_whole(y) and y.min() <= 1 + y.mean() / 20 and y.min() < y.mean() / 4:
            if high - middle > middle - low:
                found.counts.append(dataset)
        elif (
            y.min() > 0
            and skew[dataset] > _STRONG_SKEW
            and high > 3 * low
            and high - middle > 1.75 * (middle - low)
        ):
            found.long_tails.append(dataset)
    return found
