"""The rows under a header in a text file or a sheet, and which of them are data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxreg._core.text import some_of
from jaxreg._files.cells import Cells
from jaxreg._files.headers import Record, positions
from jaxreg._files.hints import Hints
from jaxreg._files.notation import (
    are_mostly_values,
    looks_like_a_value,
    of_each,
)
from jaxreg._files.summaries import summary_rows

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

    def holds_numbers(name: str) -> bool:
        cells = [cell_at(row, wanted[name]) for row in rows]
        return are_mostly_values([cell for cell in cells if not hints.is_missing(cell)])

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
        if group(cells) in groups or all(hints.is_missing(cell_at(cells, i)) for i in numeric):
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
