"""Cells from delimited text. Polars reads them, and this finds the layout and the faulty lines."""

import io
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxreg._files.cells import Cells, FileTable
from jaxreg._files.grids import FIRST_ROWS, Grid, cell_at, is_blank, rows_of_data
from jaxreg._files.headers import Header, Record, best_header, positions, with_matches
from jaxreg._files.hints import Hints
from jaxreg._files.notation import looks_like_a_value

MAX_FIELDS = 2**20
_SPACE, _QUOTE, _NEWLINE = " ", ord('"'), ord("\n")
_QUOTED = rb'"[^"]*+(?:""[^"]*+)*+"'
_SPLIT_NUMBER = re.compile(r"(?:^|,)-?\d{1,3},\d{3}(?:\.\d+)?(?:,|$)")


class _Text(NamedTuple):
    """Whole lines in UTF-8."""

    data: bytes
    first_line: int
    delimiter: str

    def first_records(self) -> list[Record]:
        """They may end inside a quoted cell, so here an open quote is just a character."""
        head = b"".join(itertools.islice(io.BytesIO(self.data), 2 * FIRST_ROWS))
        rows = _Rows.of(self._replace(data=head), may_be_open=True)
        records = rows.grid(rows.n_fields.max(initial=1)).records()
        return [(line, cells[:count]) for (line, cells), count in zip(records, rows.n_fields)]

    def from_line(self, line: int) -> "_Text":
        above = itertools.islice(io.BytesIO(self.data), line - self.first_line)
        return _Text(self.data[sum(map(len, above)) :], line, self.delimiter)


class _Rows(NamedTuple):
    """Strict CSV, with each row's first line and number of fields. Polars tells neither."""

    data: bytes
    delimiter: str
    lines: np.ndarray
    n_fields: np.ndarray

    @staticmethod
    def of(text: _Text, may_be_open: bool = False) -> "_Rows":
        data, delimiter = text.data, text.delimiter
        if not delimiter.isascii():  # Polars takes one byte.
            unquoted = rb"(%s)|%s" % (_QUOTED, delimiter.encode())
            data, delimiter = re.sub(unquoted, lambda found: found[1] or b"\x1e", data), "\x1e"
        if delimiter == _SPACE:
            data = re.sub(rb"(?m)(%s)|^ +| +$|( ) +" % _QUOTED, rb"\1\2", data)
        if not _has_strict_quotes(data, delimiter):
            data = _with_strict_quotes(_Text(data, text.first_line, delimiter), may_be_open)
        others = bytes(set(range(256)) - {ord(delimiter), _NEWLINE, _QUOTE})
        marks = np.frombuffer(data.translate(None, others).replace(b'""', b""), np.uint8)
        line_ends = np.flatnonzero(marks == _NEWLINE)
        last_lines, ends = np.arange(line_ends.size), line_ends
        if _QUOTE in marks:  # Some cells hold delimiters or line ends, which do not count.
            is_outside = ~np.logical_xor.accumulate(marks == _QUOTE) & (marks != _QUOTE)
            last_lines = np.flatnonzero(is_outside[line_ends])
            ends = np.flatnonzero(marks[is_outside] == _NEWLINE)
        n_fields = np.diff(ends, prepend=-1)
        if n_fields.max(initial=0) > MAX_FIELDS:
            raise ValueError(f"A line has over {MAX_FIELDS:,} fields. Give each row its own line.")
        return _Rows(data, delimiter, text.first_line + np.append(0, last_lines + 1)[:-1], n_fields)

    def grid(self, width: int) -> Grid:
        schema = {f"c{i}": pl.String for i in range(width)}
        cells = pl.read_csv(
            self.data,
            has_header=False,
            separator=self.delimiter,
            schema=schema,
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
            raise_if_empty=False,
        )
        return Grid(cells, pl.Series(self.lines))


def _has_strict_quotes(data: bytes, delimiter: str) -> bool:
    """Whether every quote opens a field, closes one, or is doubled inside one."""
    if b'"' not in data:
        return True
    characters = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(characters == _QUOTE)
    beside = characters[np.append(quotes[::2] - 1, quotes[1::2] + 1)]
    return quotes.size % 2 == 0 and np.isin(beside, [ord(delimiter), _NEWLINE, _QUOTE]).all().item()


def _with_strict_quotes(text: _Text, may_be_open: bool) -> bytes:
    """A field such as 5" pipe gets quoted, and a quoted field loses the spaces around it."""

    def strict(field: re.Match[bytes]) -> bytes:
        if field[1] is not None:
            return field[1]
        if field[0].lstrip().startswith(b'"') and field[0].count(b'"') % 2 and not may_be_open:
            line = text.first_line + text.data.count(b"\n", 0, field.start())
            raise ValueError(f"Line {line} opens a quote that is not closed. Close or remove it.")
        return b'"%s"' % field[0].replace(b'"', b'""')

    inner = rb"[^\n%s]" % re.escape(text.delimiter.encode())
    with_quote = rb'(?<!%s)(?: *(%s) *(?!%s)|%s*?"%s*)' % (inner, _QUOTED, inner, inner, inner)
    return re.sub(with_quote, strict, text.data)


def _text_and_header(data: bytes, hints: Hints) -> tuple[_Text, list[Record], Header]:
    """With the delimiter that shows the most of the wanted names, and its first records."""
    text = _Text(data if data.endswith(b"\n") else data + b"\n", 1, ",")
    text, tried = text.from_line(1 + hints.skip_rows), []
    for delimiter in hints.delimiter or f",;\t|{_SPACE}":
        text = text._replace(delimiter=delimiter)
        records = text.first_records()
        header = best_header(records, hints)
        if header.has_every_name and header.n_matches > 1:
            return text, records, header
        tried.append((text, records, header))

    def score(attempt: tuple[_Text, list[Record], Header]) -> tuple[int, bool, int]:
        """Any prose has spaces, so they must show more of those names than the others do."""
        text, _, header = attempt
        return header.n_matches, text.delimiter != _SPACE, header.n_cells

    return max(tried, key=score)


def _over_named_rows(text: _Text, records: list[Record], hints: Hints) -> Header | None:
    """The search for a header sees only the first rows, and a gene may be far below those."""
    for name in hints.numbers:
        start = rf'\n("?{re.escape(name)}"?{re.escape(text.delimiter)}.*\n)'
        if found := re.search(start.encode(), text.data):
            row = _Text(found[1], FIRST_ROWS, text.delimiter).first_records()
            header = best_header([*records[:20], *row], hints)
            return header if header.name_of_a_row else None
    return None


def _is_plausible(rows: Sequence[Sequence[str]], wanted: dict[str, int], hints: Hints) -> bool:
    """Whether these columns hold numbers where they should, and groups that repeat."""

    def column(name: str) -> list[str]:
        return [text for cells in rows if (text := cell_at(cells, wanted[name]))]

    groups = column(hints.labels[0]) if hints.labels else ["", ""]
    has_numbers = all(any(map(looks_like_a_value, column(name))) for name in hints.numbers)
    return has_numbers and len(set(groups)) < len(groups)


def _has_row_names(rows: list[Sequence[str]], header: Header, text: _Text, hints: Hints) -> bool:
    """Whether each row starts with a name that the header lacks, as R's write.table has it."""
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


def _refuse_long_rows(rows: _Rows, grid: Grid, width: int) -> None:
    """A row may have as many fields as the grid, of which those past `width` are empty."""
    is_long = rows.n_fields > grid.cells.width
    is_long[is_long] = grid.only(is_long).is_filled().any(0)
    is_long |= grid._replace(cells=grid.cells[:, width:]).is_filled().any(0)
    if is_long.any():
        raise ValueError(
            f"Line {rows.lines[is_long][0]} has {rows.n_fields[is_long][0]} fields and the header "
            f"has {width}. Put quotes around values that contain the separator, or name it with "
            "--delimiter."
        )


def _check_short_rows(rows: _Rows, data: Grid, width: int, hints: Hints) -> None:
    is_short = rows.n_fields < width
    short = data.only(data.lines.is_in(rows.lines[is_short]).to_numpy()) if is_short.any() else None
    if short is None or short.lines.is_empty():
        return
    for line, cells in short.records() if rows.delimiter == _SPACE else ():
        if any(cells[1:]) and any(map(looks_like_a_value, cells)):
            raise ValueError(
                f"Line {line} has {rows.n_fields[rows.lines == line][0]} fields and the header has "
                f"{width}, and spaces do not show which is missing. Write NA in its place."
            )
    hints.note(
        f"{len(short.lines):,} line(s), from line {short.lines[0]}, have fewer fields than the "
        "header. Their last ones count as missing."
    )


def _note_swallowed_rows(rows: _Rows, grid: Grid, hints: Hints) -> None:
    """Two stray quotes in one column make valid CSV, in which the lines between are one cell."""
    spans_lines = np.diff(rows.lines, append=rows.lines[-1:] + 2) > 1  # The last one may.
    for line, cells in grid.only(spans_lines).records():
        for cell in (cell for cell in cells if "\n" in cell):
            parts = cell.replace("\n", rows.delimiter).split(rows.delimiter)
            is_like_rows = len(parts) - 1 == cell.count("\n") * grid.cells.width
            if is_like_rows and any(map(looks_like_a_value, parts)):
                hints.note(
                    f"A quoted cell from line {line} holds lines that look like rows, and they "
                    "were read as its text. If they are rows, remove the quotes."
                )
                return


def from_text(data: bytes, given: Hints) -> FileTable:
    """`data` is as `as_utf8` gives it."""
    text, records, header = _text_and_header(data, given)
    if is_blank(header.cells):
        raise ValueError("The file is empty" + (" after --skip-rows." if given.skip_rows else "."))
    if not header.n_matches:
        header = _over_named_rows(text, records, given) or header
    hints = with_matches(given, header.variables())
    below = [cells for line, cells in records if line > header.line]
    first_rows = [cells for cells in below[:FIRST_ROWS] if not is_blank(cells)]
    names = list(header.cells)
    if _has_row_names(first_rows, header, text, hints):
        hints.note("The header has no name for the first column, which was read as row names.")
        names.insert(0, "")
        hints = with_matches(given, names)
    positions(names, hints.columns)  # A column that is not there is the first thing to tell.
    rows = _Rows.of(text.from_line(header.line))
    # All rows may end in empty fields. One that has more of them than the rest has slipped.
    grid = rows.grid(max(len(names), min(map(len, first_rows), default=0)))
    grid = Grid(grid.cells[1:], grid.lines[1:])
    rows = rows._replace(lines=rows.lines[1:], n_fields=rows.n_fields[1:])
    width = 1 + max(i for i, name in enumerate(names) if name.strip())
    _refuse_long_rows(rows, grid, width)
    _note_swallowed_rows(rows, grid, hints)
    grid = rows_of_data(grid, names, hints)
    _check_short_rows(rows, grid, width, hints)

    def read(wanted: Sequence[str]) -> Cells:
        return grid.columns(names, wanted)._replace(delimiter=text.delimiter)

    return FileTable(names, hints, read)
