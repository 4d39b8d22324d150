"""What calamine does not tell of a workbook: errors, percent formats, and merged cells in .ods."""

import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple
from xml.etree import ElementTree

from jaxreg._files.formats import workbook_part

Place = tuple[int, int]
"""A cell's row and column, from 0."""
_AT_THE_ROOT = "[Content_Types].xml", "_rels/.rels"
_LITERALS = re.compile(r'"[^"]*"|\[[^]]*]|[\\_*].')
"""The parts of a number's format that only show or pad: a % in them scales nothing."""
_POINTER = re.compile(rb"""((?:Target|PartName)=["'])([^"']+)""")


def in_usual_layout(data: bytes) -> bytes:
    """With the parts of an .xlsx file under xl/, where calamine looks for them."""
    if not data.startswith(b"PK"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if (part := workbook_part(archive)) in (None, "xl/workbook.xml"):
            return data
        folder, name = posixpath.split(str(part))

        def moved(path: str) -> str:
            if not path.startswith(prefix := f"{folder}/" * bool(folder)) or path in _AT_THE_ROOT:
                return path
            return "xl/" + re.sub(
                rf"^(_rels/)?{re.escape(name)}", r"\1workbook.xml", path[len(prefix) :]
            )

        def pointed(match: re.Match[bytes], is_root: bool) -> bytes:
            is_absolute = is_root or match[2].startswith(b"/")
            return (
                match[1] + b"/" + moved(match[2].decode().lstrip("/")).encode()
                if is_absolute
                else match[0]
            )

        with zipfile.ZipFile(result := io.BytesIO(), "w") as usual:
            for path in archive.namelist():
                content = archive.read(path)
                if path.endswith(".rels") or path in _AT_THE_ROOT:
                    content = _POINTER.sub(partial(pointed, is_root=path in _AT_THE_ROOT), content)
                usual.writestr(moved(path), content)
    return result.getvalue()


def has_errors(data: bytes) -> bool | None:
    """Whether any cell is an error, such as #DIV/0!. Only an .xlsx file can tell."""
    if not data.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if re.match(r"xl/worksheets/.*xml$", name)]
        errors = (re.search(rb"""t=["']e["']""", archive.read(name)) for name in parts)
        return any(errors) if parts else None


class Details(NamedTuple):
    errors: dict[Place, str]
    percents: set[Place]
    """The numbers that are shown as percentages."""
    merged: list[tuple[Place, Place]]
    """The corners of each range that calamine does not give."""


def is_open_document(data: bytes) -> bool:
    return data.startswith(b"PK") and "content.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()


def has_merged_rows(data: bytes) -> bool:
    """In an .ods file."""
    if not is_open_document(data):
        return False
    content = zipfile.ZipFile(io.BytesIO(data)).read("content.xml")
    return re.search(rb"""number-rows-spanned=["'](?!1["'])""", content) is not None


def details_of(data: bytes, sheet: str) -> Details | None:
    """None for the binary formats."""
    if is_open_document(data):
        try:
            return _of_open_document(data, sheet)
        except ElementTree.ParseError as error:
            raise ValueError(f"The workbook is damaged: {error}") from None
    if has_errors(data) is None:
        return None
    import openpyxl  # It is slow, and seldom needed.

    details = Details({}, set(), [])
    with warnings.catch_warnings(action="ignore"):  # It warns of styles that it does not know.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        book[sheet].reset_dimensions()
        for cell in (cell for row in book[sheet].iter_rows() for cell in row):
            if cell.data_type == "e":
                details.errors[cell.row - 1, cell.column - 1] = cell.value
            elif cell.value is not None and "%" in _LITERALS.sub("", cell.number_format):
                details.percents.add((cell.row - 1, cell.column - 1))
    return details


def _named(element: ElementTree.Element) -> tuple[str, dict[str, str]]:
    """Its tag and attributes, without their namespaces."""
    attributes = {key.rpartition("}")[2]: value for key, value in element.items()}
    return element.tag.rpartition("}")[2], attributes


def _rows(data: bytes, sheet: str) -> Iterator[ElementTree.Element]:
    is_inside = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if element.tag.endswith("}table"):
                is_inside = event == "start" and _named(element)[1].get("name") == sheet
            elif event == "end" and element.tag.endswith("}table-row"):
                yield from [element] * is_inside
                element.clear()


def _of_open_document(data: bytes, sheet: str) -> Details:
    details, top = Details({}, set(), []), 0
    for row in _rows(data, sheet):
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
