"""What a column's layout says of it: whether it could name subjects, or holds codes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxreg._core.types import Label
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
