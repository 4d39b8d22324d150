"""Cells from a spreadsheet.

Formulas, percent formats and merged cells in .ods are read here, since calamine does not give them.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import product
from typing import Any, NamedTuple
from xml.etree import ElementTree

import polars as pl
import python_calamine as calamine

from jaxreg._core.checks import unknown
from jaxreg._files.cells import Cells, FileTable
from jaxreg._files.grids import FIRST_ROWS, Grid, is_blank, rows_of_data
from jaxreg._files.headers import Header, best_header, positions, with_matches
from jaxreg._files.hints import Hints
from jaxreg._files.notation import as_numbers

Place = tuple[int, int]
"""A cell's row and column, from 0."""
_LITERALS = re.compile(r'"[^"]*"|\[[^]]*]|[\\_*].')
"""The parts of a number's format that only show or pad: a % in them scales nothing."""
_STYLE_OF_A_HUGE_NUMBER = re.compile(
    rb' s="\d+"(?=[^<]*(?:<f[^<]*(?:</f>)?)?<v>-?(?:\d{9}|[\d.]+[eE]\+?\d))'
)


class Details(NamedTuple):
    formulas: set[Place]
    percents: set[Place]
    """The numbers that are shown as percentages."""
    merged: list[tuple[Place, Place]]
    """The corners of each range that calamine does not give."""


class Package:
    """A workbook's parts. The binary formats have none that can be looked into."""

    def __init__(self, data: bytes) -> None:
        self._data, self._parts = data, dict[str, bytes]()
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                self._parts = {name: archive.read(name) for name in archive.namelist()}
        self._sheets = [name for name in self._parts if re.search(r"worksheets/.*xml$", name)]
        self.is_open_document = "content.xml" in self._parts

    def for_calamine(self) -> io.BytesIO:
        """It panics at a huge number that has the format of a date, so those lose their format."""
        if not any(_STYLE_OF_A_HUGE_NUMBER.search(self._parts[name]) for name in self._sheets):
            return io.BytesIO(self._data)
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, part in self._parts.items():
                is_sheet = name in self._sheets
                archive.writestr(name, _STYLE_OF_A_HUGE_NUMBER.sub(b"", part) if is_sheet else part)
        return io.BytesIO(file.getvalue())

    @cached_property
    def has_waiting_formulas(self) -> bool:
        """Libraries that write formulas cannot calculate them, and ask the next reader to."""
        asks = re.search(rb'fullCalcOnLoad="(1|true)"', self._parts.get("xl/workbook.xml", b""))
        return bool(asks) and any(b"</f>" in self._parts[name] for name in self._sheets)

    @property
    def has_merged_rows(self) -> bool:
        """In an .ods file."""
        content = self._parts.get("content.xml", b"")
        return re.search(rb"""number-rows-spanned=["'](?!1["'])""", content) is not None

    def details(self, sheet: str) -> Details | None:
        if self.is_open_document:
            try:
                return _of_open_document(self._parts["content.xml"], sheet)
            except ElementTree.ParseError as error:
                raise ValueError(f"The workbook is damaged: {error}") from None
        return _of_excel(self.for_calamine(), sheet) if self._sheets else None


def _of_excel(file: io.BytesIO, sheet: str) -> Details:
    import openpyxl  # It is slow, and seldom needed.

    details = Details(set(), set(), [])
    with warnings.catch_warnings(action="ignore"):  # It warns of styles that it does not know.
        book = openpyxl.load_workbook(file, read_only=True)
        book[sheet].reset_dimensions()
        for cell in (cell for row in book[sheet].iter_rows() for cell in row):
            if cell.data_type == "f":
                details.formulas.add((cell.row - 1, cell.column - 1))
            if cell.value is not None and "%" in _LITERALS.sub("", cell.number_format):
                details.percents.add((cell.row - 1, cell.column - 1))
    return details


def _named(element: ElementTree.Element) -> tuple[str, dict[str, str]]:
    """Its tag and attributes, without their namespaces."""
    attributes = {key.rpartition("}")[2]: value for key, value in element.items()}
    return element.tag.rpartition("}")[2], attributes


def _rows(content: bytes, sheet: str) -> Iterator[ElementTree.Element]:
    is_inside = False
    for event, element in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        if element.tag.endswith("}table"):
            is_inside = event == "start" and _named(element)[1].get("name") == sheet
        elif event == "end" and element.tag.endswith("}table-row"):
            if is_inside:
                yield element
            element.clear()


def _of_open_document(content: bytes, sheet: str) -> Details:
    details, top = Details(set(), set(), []), 0
    for row in _rows(content, sheet):
        n_rows, left = int(_named(row)[1].get("number-rows-repeated", 1)), 0
        for _, cell in map(_named, row):
            n_columns = int(cell.get("number-columns-repeated", 1))
            if (height := int(cell.get("number-rows-spanned", 1))) > 1:
                details.merged.append(((top, left), (top + height - 1, left)))
            if cell.get("value-type") == "percentage":
                details.percents.update(
                    product(range(top, top + n_rows), range(left, left + n_columns))
                )
            left += n_columns
        top += n_rows
    return details


Values = list[list[Any]]
"""A sheet's rows, as calamine converts them."""


def _text(value: object) -> str:
    if isinstance(value, calamine.CellError):
        return value.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value.days < 0 else ""
        clock = f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return clock.removesuffix(".000000")
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _number(value: object) -> float | None:
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return float(value) if isinstance(value, int | float) else None


def _fill_merged_cells(values: Values, ranges: Iterable[tuple[Place, Place]]) -> None:
    """A cell that is merged over several rows belongs to each of them."""
    for (top, left), (bottom, _) in ranges:
        for row in values[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = values[top][left]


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


def _refuse_uncalculated(cells: Cells, name: str, position: int, formulas: set[Place]) -> None:
    """XlsxWriter stores 0 for every formula, and openpyxl nothing."""
    rows = zip(cells.lines, cells.columns[name])
    results = {line: text for line, text in rows if (line - 1, position) in formulas}
    if results and set(results.values()) <= {None, "0"}:
        raise ValueError(
            f"Column {name!r} has formulas that were never calculated, from row {min(results)}. "
            "Open the workbook in a spreadsheet program, recalculate it and save it."
        )


def _values(sheet: calamine.CalamineSheet, n_rows: int | None = None) -> Values:
    try:
        return sheet.to_python(False, n_rows, preserve_errors=True)
    except BaseException as error:
        if type(error).__name__ not in ("PanicException", "OverflowError"):
            raise
        raise ValueError(
            f"Sheet {sheet.name!r} has a number that is too large for its format of a date or a "
            "duration. Give that cell the format General."
        ) from None


def _chosen_sheet(book: calamine.CalamineWorkbook, hints: Hints) -> tuple[str, Header]:
    if hints.sheet not in (None, *book.sheet_names):
        raise unknown("sheet", hints.sheet, book.sheet_names)
    headers = {}
    for name in book.sheet_names if hints.sheet is None else [hints.sheet]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        top = _values(sheet, hints.skip_rows + FIRST_ROWS)
        records = [(line, list(map(_text, row))) for line, row in enumerate(top, 1)]
        headers[name] = best_header(records[hints.skip_rows :], hints)
    complete = [name for name, header in headers.items() if header.has_every_name]
    if len(complete) > 1:
        raise ValueError(
            f"Sheets {', '.join(map(repr, complete))} all have these columns. Choose one with "
            "--sheet."
        )
    return max(headers.items(), key=lambda item: item[1].score)


def from_workbook(data: bytes, hints: Hints) -> FileTable:
    try:
        package = Package(data)
        book = calamine.CalamineWorkbook.from_filelike(package.for_calamine())
        name, header = _chosen_sheet(book, hints)
        sheet = book.get_sheet_by_name(name, load_merged_cells=not package.is_open_document)
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"The workbook is damaged, locked or of another kind: {error}") from None
    if is_blank(header.cells):
        raise ValueError("The file is empty.")
    hints, values = with_matches(hints, header.variables()), _values(sheet)
    details = cache(partial(package.details, name))
    if not package.is_open_document:
        _fill_merged_cells(values, sheet.merged_cell_ranges)
    elif package.has_merged_rows and (known := details()):
        _fill_merged_cells(values, known.merged)
    texts = [[_text(value) or None for value in row] for row in values[header.line :]]
    schema = {f"c{i}": pl.String for i in range(len(values[0]))}
    lines = pl.int_range(header.line + 1, len(values) + 1, eager=True)
    grid = rows_of_data(Grid(pl.DataFrame(texts, schema, orient="row"), lines), header.cells, hints)

    def read(names: Sequence[str]) -> Cells:
        cells, rows = grid.columns(header.cells, names), [values[i - 1] for i in grid.lines]
        exact = dict[str, pl.Series]()
        cells = cells._replace(exact=exact)
        for name, position in zip(names, positions(header.cells, names)):
            if package.has_waiting_formulas and (known := details()):
                _refuse_uncalculated(cells, name, position, known.formulas)
            exact[name] = pl.Series([_number(row[position]) for row in rows], dtype=pl.Float64)
            exact[name] = _on_one_scale(cells, name, position, details, hints)
        return cells

    analysed = grid.columns(header.cells, hints.columns).columns.values()
    if package.is_open_document and any(column.null_count() for column in analysed):
        hints.note(
            "Some cells are blank or hold errors such as #DIV/0!, and both count as missing. To "
            "tell them apart, save the workbook as .xlsx."
        )
    return FileTable(header.cells, hints, read)
