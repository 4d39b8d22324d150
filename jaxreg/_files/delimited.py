"""Cells from delimited text."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jaxreg._files.grids import Cells, cell_at, is_blank, legend_lines, wanted_cells
from jaxreg._files.headers import Header, Record, best_header, positions, with_matches
from jaxreg._files.hints import Hints
from jaxreg._files.notation import looks_like_a_value
from jaxreg._files.regular import Body, regular_cells

MAX_LINE_BYTES = 2**24
_PREVIEW_ROWS, _SPACE = 200, " "
_SPLIT_NUMBER = re.compile(r"(?:^|,)-?\d{1,3},\d{3}(?:\.\d+)?(?:,|$)")


def refuse_long_lines(data: bytes) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = max(data.rfind(mark, start, start + MAX_LINE_BYTES + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            line = max(data.count(mark, 0, start) for mark in (b"\n", b"\r")) + 1
            raise ValueError(
                f"Line {line:,} is longer than the {MAX_LINE_BYTES // 2**20} MiB that a line may "
                "be. The file needs a line for each row."
            )
        start = end + 1


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    before = csv.field_size_limit(MAX_LINE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


class _Text:
    """UTF-8 text as rows of fields, with one delimiter. Spaces may come in runs."""

    def __init__(self, data: bytes, delimiter: str, skip_rows: int) -> None:
        self.data, self.delimiter, self._skip_rows = data, delimiter, skip_rows
        self.is_spaced = delimiter == _SPACE or f'{delimiter} "'.encode() in data[:65536]
        self._dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": self.is_spaced}

    def records(self, after: int = 0) -> Iterator[Record]:
        """The rows that start past this line."""
        pending: list[str] = []

        def lines() -> Iterator[str]:
            for line in itertools.islice(io.BytesIO(self.data), self._skip_rows, None):
                text = line.decode()
                pending.append(text.strip() + "\n" if self.delimiter == _SPACE else text)
                yield pending[-1]

        line = self._skip_rows + 1
        try:
            for cells in csv.reader(lines(), **self._dialect):
                if len(pending) > 1:  # A quote left open swallows lines, and is not valid CSV.
                    next(csv.reader(pending, strict=True, **self._dialect))
                if line > after:
                    yield line, cells
                line += len(pending)
                pending.clear()
        except csv.Error:
            raise _OpenQuoteError(
                f"Line {line} opens a quote that is not closed. Close or remove it."
            ) from None

    def preview(self, after: int = 0) -> Iterator[Record]:
        with contextlib.suppress(_OpenQuoteError):
            yield from itertools.islice(self.records(after), _PREVIEW_ROWS)


class _OpenQuoteError(ValueError):
    pass


def _text_and_header(data: bytes, hints: Hints) -> tuple[_Text, Header]:
    texts = [_Text(data, mark, hints.skip_rows) for mark in hints.delimiter or f",;\t|{_SPACE}"]
    tried = [(text, best_header(text.preview(), hints)) for text in texts]
    # Any prose has spaces, so they must show more of the wanted names than the others do.
    return max(
        tried,
        key=lambda pair: (pair[1].n_matches, pair[0].delimiter != _SPACE, pair[1].n_cells),
    )


def _over_named_rows(text: _Text, hints: Hints) -> Header | None:
    """The search for a header sees only the first rows, and a gene may be far below those."""
    for name in hints.numbers:
        start = rf'\n"?{re.escape(name)}"?{re.escape(text.delimiter)}'.encode()
        if found := re.compile(start + rb".*").search(text.data):
            row = _Text(found[0][1:], text.delimiter, 0).preview()
            above = itertools.islice(text.preview(), 20)
            header = best_header([*above, *((_PREVIEW_ROWS, cells) for _, cells in row)], hints)
            return header if header.name_of_a_row else None
    return None


def _is_plausible(rows: Sequence[Sequence[str]], wanted: dict[str, int], hints: Hints) -> bool:
    """Whether these columns hold numbers where they should, and groups that repeat."""

    def column(name: str) -> list[str]:
        return [text for cells in rows if (text := cell_at(cells, wanted[name]))]

    groups = column(hints.labels[0]) if hints.labels else ["", ""]
    has_numbers = all(any(map(looks_like_a_value, column(name))) for name in hints.numbers)
    return has_numbers and len(set(groups)) < len(groups)


def _has_row_names(first_rows: Sequence[Record], header: Header, text: _Text, hints: Hints) -> bool:
    """Whether each row starts with a name that the header lacks, as R's write.table has it."""
    rows = [cells for _, cells in first_rows]
    if {len(cells) for cells in rows} != {len(header.cells) + 1}:
        return False
    if len({cells[0] for cells in rows}) < len(rows) or len(rows) < 2:
        return False
    if any(cells[-1].strip() for cells in rows):
        return not (
            text.delimiter == "," and all(_SPLIT_NUMBER.search(",".join(c[1:])) for c in rows)
        )
    # Or else each row just ends with a delimiter.
    wanted = dict(zip(hints.columns, positions(header.cells, hints.columns)))
    as_named = _is_plausible([cells[1:] for cells in rows], wanted, hints)
    if as_named and _is_plausible(rows, wanted, hints):
        raise ValueError(
            f"Every line after line {header.line} has one field more than the header, and ends "
            "with an empty one. Name the first column if it holds row names, or else end the "
            "header with the separator too."
        )
    return as_named


def _checked(records: Iterable[Record], text: _Text, width: int, room: int) -> Iterator[Record]:
    """A row may have `room` fields, of which those past `width` are empty."""
    for line, cells in records:
        n_cells = len(cells)
        if (
            n_cells > width
            and not is_blank(cells)
            and (n_cells > room or not is_blank(cells[width:]))
        ):
            raise ValueError(
                f"Line {line} has {n_cells} fields and the header has {width}. Put quotes around "
                "values that contain the separator, or name it with --delimiter."
            )
        if text.delimiter == _SPACE and 1 < n_cells < width and any(map(looks_like_a_value, cells)):
            raise ValueError(
                f"Line {line} has {n_cells} fields and the header has {width}, and spaces do not "
                "show which is missing. Write NA in its place."
            )
        yield line, cells


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell is what two stray quotes in one column would make of the lines between."""
    if "\n" not in cell or cell.count(delimiter) != cell.count("\n") * (width - 1):
        return False
    return any(map(looks_like_a_value, cell.replace("\n", delimiter).split(delimiter)))


def _watched(records: Iterable[Record], text: _Text, width: int, hints: Hints) -> Iterator[Record]:
    """With a note on the first cell that seems to have swallowed rows, though it is valid CSV."""
    records = iter(records)
    for line, cells in records:
        yield line, cells
        if "\n" in "".join(cells) and any(_holds_rows(c, text.delimiter, width) for c in cells):
            hints.note(
                f"A quoted cell from line {line} holds lines that look like rows, and they were "
                "read as its text. If they are rows, remove the quotes."
            )
            break
    yield from records


def from_text(data: bytes, hints: Hints) -> Cells:
    """`data` is as `as_utf8` gives it."""
    with _long_fields():
        text, header = _text_and_header(data, hints)
        if is_blank(header.cells):
            list(itertools.islice(text.records(), 1))  # An open quote may be the cause.
            raise ValueError(
                "The file is empty" + (" after --skip-rows." if hints.skip_rows else ".")
            )
        if not header.n_matches:
            header = _over_named_rows(text, hints) or header
        given, hints = hints, with_matches(hints, header.variables())
        first_rows = [row for row in text.preview(header.line) if not is_blank(row[1])]
        names = list(header.cells)
        if _has_row_names(first_rows, header, text, hints):
            hints.note("The header has no name for the first column, which was read as row names.")
            names.insert(0, "")
            hints = with_matches(given, names)
        wanted = dict(zip(hints.columns, positions(names, hints.columns)))
        legends = legend_lines(first_rows, wanted, hints)
        after = max([header.line, *legends])
        body = [row for row in first_rows if row[0] > after]
        # All rows may end in empty fields. One that has more of them than the rest has slipped.
        room = max(len(names), min((len(cells) for _, cells in body), default=0))
        cells = None
        if body and not text.is_spaced and room == len(names):
            cells = regular_cells(
                Body(data, body[0][0], text.delimiter, len(names)), body, wanted, hints
            )
        if cells is None:
            width = max(i for i, name in enumerate(names) if name.strip()) + 1
            records = _checked(text.records(after), text, width, room)
            cells = wanted_cells(_watched(records, text, room, hints), wanted, width, hints)
    return cells._replace(delimiter=text.delimiter)
