"""The rows under a header in a text file or a sheet, and which of them are data.

Rows such as "Total" or "Mean" summarise the others, and are not.
Arithmetic alone never removes a row. A row is a summary if its numbers are a statistic of other
rows, and also an analysed cell names that statistic, or it has no group. Where only a word in
another column names it, the user must decide.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxreg._core.text import some_of
from jaxreg._files.cells import Cells
from jaxreg._files.headers import Record, positions
from jaxreg._files.hints import Hints
from jaxreg._files.notation import (
    are_mostly_values,
    is_marked,
    looks_like_a_value,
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


FIRST_ROWS = 200
"""From which a file's layout is told."""
_MAX_LEGENDS, _MOST_NAMED = 3, 12


class Grid(NamedTuple):
    """Every cell as text, or null if it is empty. The columns are known by their positions."""

    cells: pl.DataFrame
    lines: pl.Series

    def only(self, is_kept: np.ndarray) -> "Grid":
        if is_kept.all():
            return self
        return Grid(self.cells.filter(is_kept), self.lines.filter(is_kept))

    def records(self) -> list[Record]:
        rows = ([cell or "" for cell in row] for row in self.cells.iter_rows())
        return list(zip(self.lines, rows))

    def columns(self, header: Sequence[str], names: Sequence[str]) -> Cells:
        every = self.cells.get_columns()
        return Cells(
            {name: every[i] for name, i in zip(names, positions(header, names))}, self.lines
        )

    def flagged(self, test: pl.Expr) -> np.ndarray:
        """Which cells pass a test of `pl.first()`, (columns, rows). All are tested at once."""
        if self.cells.is_empty():
            return np.zeros((self.cells.width, len(self.lines)), bool)
        found = of_each(pl.concat(self.cells.get_columns()), test.fill_null(False))
        return found.to_numpy().reshape(self.cells.width, -1)

    def is_filled(self) -> np.ndarray:
        return self.flagged(pl.first().str.contains(r"\S"))


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def cell_at(cells: Sequence[str], position: int) -> str:
    return cells[position].strip() if position < len(cells) else ""


def rows_of_data(grid: Grid, header: Sequence[str], hints: Hints) -> Grid:
    """Without empty rows, units, summaries and footnotes. A note tells of all but the first."""
    wanted = dict(zip(hints.columns, positions(header, hints.columns)))
    # Only a row that lacks its last analysed cell can be empty, or be a footnote.
    last = max(wanted.values(), default=0)
    is_sparse = ~Grid(grid.cells[:, last : last + 1], grid.lines).is_filled()[0] | (last == 0)
    is_filled = grid.only(is_sparse).is_filled()
    is_data, is_lone = np.ones_like(is_sparse), np.zeros_like(is_sparse)
    is_data[is_sparse], is_lone[is_sparse] = is_filled.any(0), ~is_filled[1:].any(0)
    first_rows = np.flatnonzero(is_data)[:FIRST_ROWS]
    first_records = Grid(grid.cells[first_rows], grid.lines[first_rows]).records()
    first_cells = [cells for _, cells in first_records]
    hints = _with_parts_of_lines(first_cells, wanted, hints)
    if n_legends := _n_legends(first_cells, wanted, hints):
        is_data[first_rows[:n_legends]] = False
        line = first_records[0][0]
        hints.note(f"Passed over {n_legends} line(s) of units or questions, from line {line}.")
    is_remark = np.zeros_like(is_data)
    if hints.numbers and hints.summary_rows != "keep":
        # Most cells are numbers, which sort before the letters and have no space.
        is_word = (pl.first() >= "A") | pl.first().str.contains(" ", literal=True)
        texts = {
            i: grid.cells.to_series(i)
            for i in np.flatnonzero(grid.flagged(is_word).any(1)).tolist()
        }
        is_remark[summary_rows(grid.columns(header, hints.columns), wanted, texts, hints)] = True
    first = grid.cells.to_series() if 0 in wanted.values() else None
    is_remark[_footnotes(grid, is_data & ~is_remark, is_lone, first)] = True
    if lines := grid.lines.filter(is_remark).to_list():
        are_apart = lines[-1] - lines[0] >= len(lines)
        each = f": lines {some_of(list(map(str, lines)), _MOST_NAMED)}" if are_apart else ""
        hints.note(
            f"Passed over {len(lines):,} line(s) of notes or summaries, from line {lines[0]}{each}."
        )
    return grid.only(is_data & ~is_remark)


def _with_parts_of_lines(
    rows: Sequence[Sequence[str]], wanted: dict[str, int], hints: Hints
) -> Hints:
    """As if flags had named a formula's numbers and its group, going by these rows."""
    missing = {"", *(token.lower() for token in hints.missing)}

    def holds_numbers(name: str) -> bool:
        cells = [cell_at(row, wanted[name]) for row in rows]
        return are_mostly_values([cell for cell in cells if cell.lower() not in missing])

    undecided = [name for name in hints.of_lines if name not in hints.numbers]
    numbers = [name for name in undecided if name not in hints.labels and holds_numbers(name)]
    groups = [] if hints.has_groups else [name for name in undecided if name not in numbers]
    return hints._replace(
        numbers=(*hints.numbers, *numbers),
        labels=tuple(dict.fromkeys([*groups, *hints.labels])),
        has_groups=hints.has_groups or bool(groups),
    )


def _n_legends(rows: Sequence[Sequence[str]], wanted: dict[str, int], hints: Hints) -> int:
    """How many of the first rows are units or questions.

    They have text and no number where numbers belong, and a group that the data do not use.
    """
    missing = {"", *(token.lower() for token in hints.missing)}
    numeric = [wanted[name] for name in hints.numbers]

    def has_number(cells: Sequence[str]) -> bool:
        return any(looks_like_a_value(cell_at(cells, i)) for i in numeric)

    def group(cells: Sequence[str]) -> str:
        return cell_at(cells, wanted[hints.labels[0]]) if hints.labels else ""

    start = next((i for i, cells in enumerate(rows) if has_number(cells)), 0)
    if start > _MAX_LEGENDS:
        return 0
    groups = set(map(group, rows[start:])) - {""}
    for count, cells in enumerate(rows[:start]):
        if group(cells) in groups or all(cell_at(cells, i).lower() in missing for i in numeric):
            return count
    return start


def _footnotes(
    grid: Grid, is_data: np.ndarray, is_lone: np.ndarray, analysed: pl.Series | None
) -> list[int]:
    """The last rows, if each has only a first cell, which is no number and no label of the data.

    `analysed` is that first column, if it is one of the analysis.
    """
    last_of_data = np.flatnonzero(is_data & ~is_lone).max(initial=-1)
    notes = []
    for row in (last_of_data + 1 + np.flatnonzero(is_data[last_of_data + 1 :])).tolist():
        text = grid.cells[row, 0].strip()
        is_label = analysed is not None and (analysed.str.strip_chars() == text).sum() > 1
        if not (text[:1].isdigit() or is_label):
            notes.append(row)
    return notes
