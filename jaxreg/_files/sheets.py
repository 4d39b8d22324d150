"""What calamine does not tell of a workbook: formulas, percent formats, merged cells in .ods."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple
from xml.etree import ElementTree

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
            yield from [element] * is_inside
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
