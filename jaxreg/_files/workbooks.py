"""Cells from a spreadsheet."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import polars as pl
import python_calamine as calamine

from jaxreg._core.checks import unknown
from jaxreg._files.grids import Cells, is_blank, legend_lines, wanted_cells
from jaxreg._files.headers import Header, Record, best_header, positions, with_matches
from jaxreg._files.hints import Hints

Grid = list[list[Any]]


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _number(value: object) -> float | None:
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return float(value) if isinstance(value, int | float) else None


def _records(grid: Grid, after: int) -> Iterator[Record]:
    for line, values in enumerate(itertools.islice(grid, after, None), after + 1):
        yield line, list(map(_text, values))


def _fill_merged_cells(grid: Grid, sheet: calamine.CalamineSheet) -> None:
    """A cell that is merged over several rows belongs to each of them."""
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in grid[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = grid[top][left]


def _has_errors(data: bytes) -> bool | None:
    """Whether any cell is an error, such as #DIV/0!. Only an .xlsx file can tell."""
    if not data.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if re.match(r"xl/worksheets/.*xml$", name)]
        errors = (re.search(rb"""t=["']e["']""", archive.read(name)) for name in parts)
        return any(errors) if parts else None


def _restore_errors(grid: Grid, data: bytes, sheet: str) -> None:
    """calamine reads an error as empty. openpyxl is slower, and sees it."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # It warns of styles that it does not know.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        book[sheet].reset_dimensions()
        errors = [cell for row in book[sheet].iter_rows() for cell in row if cell.data_type == "e"]
    for cell in errors:
        if cell.row <= len(grid) and cell.column <= len(grid[0]):
            grid[cell.row - 1][cell.column - 1] = cell.value


def _chosen_sheet(book: calamine.CalamineWorkbook, hints: Hints) -> tuple[str, Header]:
    if hints.sheet not in (None, *book.sheet_names):
        raise unknown("sheet", hints.sheet, book.sheet_names)
    headers = {}
    for name in book.sheet_names if hints.sheet is None else [hints.sheet]:
        top = book.get_sheet_by_name(name).to_python(False, hints.skip_rows + 100)
        headers[name] = best_header(_records(top, hints.skip_rows), hints)
    n_wanted = len(hints.columns) + len(hints.patterns)
    complete = [name for name, header in headers.items() if header.n_matches == n_wanted]
    if len(complete) > 1:
        raise ValueError(
            f"Sheets {', '.join(map(repr, complete))} all have these columns. Choose one with "
            "--sheet."
        )
    return max(headers.items(), key=lambda item: item[1].score)


def from_workbook(data: bytes, hints: Hints) -> Cells:
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        name, header = _chosen_sheet(book, hints)
        sheet = book.get_sheet_by_name(name)
    except calamine.CalamineError as error:
        raise ValueError(f"The workbook is damaged, locked or of another kind: {error}") from None
    if is_blank(header.cells):
        raise ValueError("The file is empty.")
    hints = with_matches(hints, header.cells)
    grid: Grid = sheet.to_python(skip_empty_area=False)
    if has_errors := _has_errors(data):
        _restore_errors(grid, data, name)
    _fill_merged_cells(grid, sheet)
    wanted = dict(zip(hints.columns, positions(header.cells, hints.columns)))
    filled = (row for row in _records(grid, header.line) if not is_blank(row[1]))
    legends = legend_lines(list(itertools.islice(filled, 200)), wanted, hints)
    records = _records(grid, max([header.line, *legends]))
    cells = wanted_cells(records, wanted, len(header.cells), hints)
    if has_errors is None and any((column == "").any() for column in cells.columns.values()):
        hints.note(
            "Some cells are blank or hold errors such as #DIV/0!, and both count as missing. To "
            "tell them apart, save the workbook as .xlsx."
        )
    lines = cells.lines.to_list()
    exact = {
        name: pl.Series([_number(grid[line - 1][position]) for line in lines], dtype=pl.Float64)
        for name, position in wanted.items()
    }
    return cells._replace(exact=exact)
