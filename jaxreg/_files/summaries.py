"""Rows such as "Total" or "Mean", which summarise the others and are no data.

Arithmetic alone never removes a row. A row is a summary if its numbers are a statistic of other
rows, and also an analysed cell names that statistic, or it has no group. Where only a word in
another column names it, the user must decide.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxreg._core.text import some_of
from jaxreg._files.cells import Cells
from jaxreg._files.hints import Hints
from jaxreg._files.notation import (
    is_marked,
    loosely_read,
    of_each,
)

Statistic = Callable[[np.ndarray], float | np.floating]

_sd = partial(np.std, ddof=1)
_TOTALS = (
    "(?:grand |sub-? ?)?totals?|sum|mean|average|avg|gesamt|summe|mittelwert|moyenne|somme|totale|"
    "totaal|promedio|suma|overall|insgesamt|all|combined|pooled"
)
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    _TOTALS: (np.sum, np.mean),
    "median": (np.median,),
    r"s\.?e\.?m?\.?|std?\.? ?err(?:or)?\.?|standard error": (lambda v: _sd(v) / len(v) ** 0.5,),
    r"s\.?d\.?|st(?:d?\.? ?dev|d)\.?|standard deviation": (_sd, np.std),
    "var|variance": (partial(np.var, ddof=1), np.var),
    "count|n": (len,),
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
}
"""By their names. One row may mix an entry's, as a total has the sum of sales and the mean age."""
_WORD = r'[^\s,;|"]+'
_LABEL = rf"(?i)^\s*(?:{_WORD} ){{0,2}}?({'|'.join(_STATISTICS)})(?: {_WORD}){{0,2}}:?\s*$"
"""A cell that may label a summary, in any letter case: "Total", "Mean A" or "North total"."""
_MOST_COLUMNS = 12


class _Suspects(NamedTuple):
    """The rows that have one word in one column, or no group. They are all summaries, or none is.

    So a category that is called "Average" stays data, even if one of its rows is average.
    """

    rows: np.ndarray
    word: str | None
    is_analysed: bool
    """Whether that column is one of the analysis."""

    @property
    def statistics(self) -> list[tuple[Statistic, ...]]:
        return [
            statistics
            for names, statistics in _STATISTICS.items()
            if self.word is None or re.fullmatch(names, self.word)
        ]


def summary_rows(
    cells: Cells, wanted: dict[str, int], texts: dict[int, pl.Series], hints: Hints
) -> np.ndarray:
    """The rows to pass over. `texts` are all the file's columns that have words, by position."""
    suspects = [
        _Suspects(rows, word, is_analysed=position in wanted.values())
        for position, column in texts.items()
        for word, rows in _rows_by_word(column)
    ]
    if hints.has_groups and hints.labels:
        group = cells.columns[hints.labels[0]]
        labels = group.unique()
        marks = labels.filter(is_marked(labels, hints))
        lacks_group = group.is_null() | group.is_in(marks.implode())
        if lacks_group.any():
            suspects.append(_Suspects(lacks_group.arg_true().to_numpy(), None, True))
    if not suspects:
        return np.zeros(0, int)
    table = _Numbers(cells, hints)
    suspects = [each._replace(rows=each.rows[table.has_numbers[each.rows]]) for each in suspects]
    suspects = [each for each in suspects if each.rows.size]
    agreeing = table.agreeing(suspects)
    every = _rows_of(agreeing)
    sure = _rows_of([each for each in agreeing if table.is_sure(each, every)])
    if hints.summary_rows is None and len(sure) < len(every):
        lines = list(map(str, cells.lines.gather(np.setdiff1d(every, sure))))
        raise ValueError(
            f"Line(s) {some_of(lines, 12)} may be summaries of the others: a word in each names a "
            "statistic, and its numbers agree. Pass --summary-rows drop, or --summary-rows keep "
            "if they are data."
        )
    last = np.setdiff1d(np.flatnonzero(table.has_numbers)[-len(every) - 1 :], every)[-1:]
    for each in suspects:
        if np.array_equal(each.rows, last) and re.fullmatch(_TOTALS, each.word or ""):
            hints.note(
                f"Line {cells.lines[int(last[0])]} has the word {each.word!r}, but its numbers "
                "are not that of the other rows, so it was read as data. If it is none, remove it."
            )
    return every


def _rows_of(suspects: list[_Suspects]) -> np.ndarray:
    return np.unique(np.concatenate([np.zeros(0, int), *(each.rows for each in suspects)]))


def _rows_by_word(column: pl.Series) -> Iterator[tuple[str, np.ndarray]]:
    labels = column.filter(of_each(column, pl.first().str.contains(_LABEL))).unique()
    spellings = defaultdict(list)
    for label, word in zip(labels, labels.str.extract(_LABEL)):
        spellings[word.lower()].append(label)
    for word, own in sorted(spellings.items()):
        yield word, column.is_in(own).arg_true().to_numpy()


class _Numbers:
    """The analysed numbers and labels of a table, for asking whether a row summarises others."""

    def __init__(self, cells: Cells, hints: Hints) -> None:
        columns = [loosely_read(cells.columns[name]) for name in hints.numbers[:_MOST_COLUMNS]]
        self._values = np.array([column.to_numpy() for column in columns], float)
        self._labels = [cells.columns[name].fill_null("") for name in hints.labels[:2]]
        self.has_numbers = np.isfinite(self._values).any(0)

    def agreeing(self, suspects: list[_Suspects]) -> list[_Suspects]:
        """Those that summarise the data. The others' rows go back among the data, from the top."""
        suspects = sorted(suspects, key=lambda each: (each.rows[-1], -each.rows.size))
        n_claims, agreeing = np.zeros(self.has_numbers.size, np.int32), []
        for each in suspects:
            n_claims[each.rows] += 1
        for each in suspects:
            is_data = self.has_numbers & (n_claims == 0)
            if all(self._is_summary(int(row), each, is_data) for row in each.rows):
                agreeing.append(each)
            else:
                n_claims[each.rows] -= 1
        return agreeing if len(agreeing) == len(suspects) else self.agreeing(agreeing)

    def is_sure(self, suspects: _Suspects, summaries: np.ndarray) -> bool:
        """Among small whole numbers, one row of a real group "Average" may well be the mean."""
        if not (suspects.is_analysed and re.fullmatch(_TOTALS, suspects.word or "")):
            return suspects.is_analysed
        own, data = self._values[:, suspects.rows], np.delete(self._values, summaries, 1)
        return not all(np.isin(values, column).all() for values, column in zip(own, data))

    def _is_summary(self, row: int, suspects: _Suspects, is_data: np.ndarray) -> bool:
        for rows in self._sets_of_rows(row, suspects, is_data):
            is_among_them = rows.size < 2 or rows[0] < row < rows[-1]
            if not is_among_them and any(
                _are_statistics(self._values[:, row], self._values[:, rows], statistics)
                for statistics in suspects.statistics
            ):
                return True
        return False

    def _sets_of_rows(
        self, row: int, suspects: _Suspects, is_data: np.ndarray
    ) -> Iterator[np.ndarray]:
        """What it may summarise: all the rows, those of a label, or those since the last one."""
        above = np.flatnonzero(is_data[:row])
        choices = []
        for labels in self._labels:
            without_word = re.sub(re.escape(suspects.word or ""), "", labels[row], flags=re.I)
            names = {labels[row], without_word.strip(" :"), *labels[above[-1:]]}
            choices.append([is_data, *((labels == name).to_numpy() for name in names)])
        for chosen in itertools.product(*choices):
            yield np.flatnonzero(np.all([is_data, *chosen], 0))
        if suspects.rows.size > 1 and above.size:
            is_summary = self.has_numbers & ~is_data
            yield above[above > np.flatnonzero(is_summary[: above[-1]]).max(initial=-1)]


def _are_statistics(row: np.ndarray, data: np.ndarray, statistics: tuple[Statistic, ...]) -> bool:
    """Whether each number of a row is one of these statistics of its column, to its last digit."""
    for value, column in zip(row, data):
        if np.isfinite(value):
            digits = np.format_float_positional(value, 12, fractional=False, trim="-")
            rounding = 0.501 * 10.0 ** -len(digits.partition(".")[2]) + 1e-9 * abs(value)
            known = column[np.isfinite(column)]
            if known.size < 2 or all(abs(each(known) - value) > rounding for each in statistics):
                return False
    return True
