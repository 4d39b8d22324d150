"""Cells from a spreadsheet."""

import datetime
import io
import itertools
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import polars as pl
import python_calamine as calamine

from jaxreg._core.checks import unknown
from jaxreg._files.grids import Cells, is_blank, legend_lines, wanted_cells
from jaxreg._files.headers import Header, Record, best_header, positions, with_matches
from jaxreg._files.hints import Hints
from jaxreg._files.notation import as_numbers
from jaxreg._files.sheets import (
    Details,
    Place,
    details_of,
    has_errors,
    has_merged_rows,
    in_usual_layout,
    is_open_document,
)

Value = int | float | str | bool | datetime.time | datetime.date | datetime.timedelta
Grid = list[list[Value]]


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        clock = f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return clock.removesuffix(".000000")
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _number(value: object) -> float | None:
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return float(value) if isinstance(value, int | float) else None


def _records(grid: Grid, after: int) -> Iterator[Record]:
    for line, values in enumerate(itertools.islice(grid, after, None), after + 1):
        yield line, list(map(_text, values))


def _fill_merged_cells(grid: Grid, ranges: Iterable[tuple[Place, Place]]) -> None:
    """A cell that is merged over several rows belongs to each of them."""
    for (top, left), (bottom, _) in ranges:
        for row in grid[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = grid[top][left]


def _on_one_scale(
    cells: Cells, name: str, position: int, details: Callable[[], Details | None], hints: Hints
) -> pl.Series:
    """A column's exact numbers. A cell shown as 12% holds 0.12, and so does text beside it."""
    assert cells.exact is not None
    exact, text = cells.exact[name], cells.columns[name]
    is_text = text.str.contains(r"\d\s*%\s*$") & exact.is_null()
    if name in hints.labels or not (is_text.any() and exact.count()):
        return exact
    known, rows = details(), cells.lines.filter(exact.is_not_null()) - 1
    are_percents = {(row, position) in known.percents for row in rows} if known else set()
    if are_percents == {False}:
        return exact
    values = as_numbers(text.str.replace(r"\s*%\s*$", ""), hints.decimal or ".")
    if are_percents != {True} or (is_text & values.is_null()).any():
        raise ValueError(
            f"The scale is unclear: {cells.quoted(name, is_text)}, which is text among numbers "
            "that may be fractions or percentages. Store it as a number like the others."
        )
    hints.note(f"Column {name!r} has percentages, which were all read as fractions: 12% is 0.12.")
    return (values / 100).zip_with(is_text, exact)


def _chosen_sheet(book: calamine.CalamineWorkbook, hints: Hints) -> tuple[str, Header]:
    if hints.sheet not in (None, *book.sheet_names):
        raise unknown("sheet", hints.sheet, book.sheet_names)
    headers = {}
    for name in book.sheet_names if hints.sheet is None else [hints.sheet]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        top = sheet.to_python(False, hints.skip_rows + 100)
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
        data = in_usual_layout(data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        name, header = _chosen_sheet(book, hints)
        sheet = book.get_sheet_by_name(name, load_merged_cells=not is_open_document(data))
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"The workbook is damaged, locked or of another kind: {error}") from None
    if is_blank(header.cells):
        raise ValueError("The file is empty.")
    hints = with_matches(hints, header.variables())
    grid: Grid = sheet.to_python(skip_empty_area=False)
    details, shows_errors = cache(partial(details_of, data, name)), has_errors(data)
    _fill_merged_cells(grid, sheet.merged_cell_ranges or ())
    if (shows_errors or has_merged_rows(data)) and (known := details()):
        _fill_merged_cells(grid, known.merged)
        for (row, column), text in known.errors.items():  # calamine reads one as empty.
            if row < len(grid) and column < len(grid[0]):
                grid[row][column] = text
    wanted = dict(zip(hints.columns, positions(header.cells, hints.columns)))
    filled = (row for row in _records(grid, header.line) if not is_blank(row[1]))
    legends = legend_lines(list(itertools.islice(filled, 200)), wanted, hints)
    records = _records(grid, max([header.line, *legends]))
    cells = wanted_cells(records, wanted, len(header.cells), hints)
    if shows_errors is None and any((column == "").any() for column in cells.columns.values()):
        hints.note(
            "Some cells are blank or hold errors such as #DIV/0!, and both count as missing. To "
            "tell them apart, save the workbook as .xlsx."
        )
    lines = cells.lines.to_list()
    exact = {
        name: pl.Series([_number(grid[line - 1][position]) for line in lines], dtype=pl.Float64)
        for name, position in wanted.items()
    }
    cells = cells._replace(exact=exact)
    scaled = {name: _on_one_scale(cells, name, i, details, hints) for name, i in wanted.items()}
    return cells._replace(exact=scaled)
