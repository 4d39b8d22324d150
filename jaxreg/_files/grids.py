"""Finding the header and the wanted cells in delimited text or a spreadsheet."""

import contextlib
import csv
import io
import itertools
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import fastexcel
import polars as pl

from jaxreg._core.checks import unknown
from jaxreg._files.hints import Hints

if TYPE_CHECKING:
    from _csv import Reader

_HEADER_ROWS, _BATCH = 100, 2**16
_TOTALS = frozenset({"total", "totals", "grand total", "sum"})
Records = Iterable[tuple[int, Sequence[str]]]
"""Each row's line number and cells."""


class Cells(NamedTuple):
    """The wanted columns, as the file has them."""

    columns: pl.DataFrame
    lines: pl.Series
    delimiter: str | None = None
    exact: pl.DataFrame | None = None
    """In a spreadsheet, the full value of each cell that holds a number."""


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def positions(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where the names are. Letter case and stray spaces count only if they have to."""
    columns = []
    for name in names:
        near = [i for i, cell in enumerate(header) if folded(cell) == folded(name)]
        exact = [i for i in near if header[i].strip() == name.strip()]
        if not near:
            raise unknown("column", name, filter(None, (cell.strip()[:40] for cell in header)))
        if len(near) > 1 and len(exact) != 1:
            raise ValueError(
                f"Columns {near[0] + 1} and {near[1] + 1} are both called {name!r}. Rename one of "
                "them."
            )
        columns.append((exact or near)[0])
    return columns


def _best_header(rows: Records, hints: Hints) -> tuple[tuple[int, int], int]:
    """The score and line of the first row that has the most of the wanted names."""
    wanted, best = {folded(name) for name in hints.columns}, ((-1, 0), 0)
    for line, cells in itertools.islice(rows, _HEADER_ROWS):
        matches = len(wanted & set(map(folded, cells)))
        if matches == len(wanted):
            return (matches, len(cells)), line
        if (score := (matches, sum(bool(cell.strip()) for cell in cells))) > best[0]:
            best = score, line
    return best


class _Body:
    """The rows under the header, noting on the way those that may not be data."""

    def __init__(self, header: Sequence[str], wanted: list[int]) -> None:
        self._room, self._wanted = len(header), wanted
        self._width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
        self.short: list[int] = []
        self.totals: list[int] = []
        self.trailing: list[tuple[int, str]] = []
        """The last lines, if they have nothing but a first cell or are labelled as a total."""

    def records(self, rows: Records) -> Iterator[tuple]:
        for line, cells in rows:
            if not (content := "".join(cells).strip()):
                continue
            if len(cells) > self._room and "".join(cells[self._width :]).strip():
                raise ValueError(
                    f"Line {line} has {len(cells)} fields and the header has {self._width}. Put "
                    "quotes around values that contain the separator, or name it with --delimiter."
                )
            first = cells[0].strip()
            if is_total := first.lower() in _TOTALS:
                self.totals.append(line)
            if is_total or content == first:
                self.trailing.append((line, first))
            else:
                self.trailing.clear()
            if len(cells) < self._width:
                self.short.append(line)
                cells = [*cells, *[""] * (self._width - len(cells))]
            yield line, *(cells[i] for i in self._wanted)

    def footer(self, table: pl.DataFrame) -> list[int]:
        """Trailing lines whose first cell is not a number, nor a label that the data use."""
        uses: Counter[str] = Counter()
        if self.trailing and 0 in self._wanted:
            uses.update(table[str(self._wanted.index(0))].str.strip_chars())
        return [
            line
            for line, text in self.trailing
            if uses[text] <= 1
            and not any(map(str.isdigit, text[:1]))
            and (line not in self.totals or len(self.totals) == 1)
        ]


def _wanted_cells(rows: Records, header_line: int, hints: Hints) -> tuple[Cells, list[int]]:
    rows = itertools.dropwhile(lambda row: row[0] < header_line, rows)
    _, header = next(rows, (0, []))
    if not "".join(header).strip():
        raise ValueError("The file is empty.")
    wanted = positions(header, hints.columns)
    body = _Body(header, wanted)
    schema = [("line", pl.Int64), *((str(i), pl.String) for i in range(len(wanted)))]
    batches, records = [pl.DataFrame(schema=schema)], body.records(rows)
    while batch := list(itertools.islice(records, _BATCH)):
        batches.append(pl.DataFrame(batch, schema, orient="row"))
    table = pl.concat(batches)
    if footer := body.footer(table):
        hints.note(f"Passed over {len(footer)} line(s) of notes or totals, from line {footer[0]}.")
        table = table.filter(~pl.col("line").is_in(footer))
    if short := sorted(set(body.short) - set(footer)):
        hints.note(
            f"{len(short):,} line(s), from line {short[0]}, have fewer fields than the header. "
            "Their last ones count as missing."
        )
    columns = table.drop("line").rename(dict(zip(table.columns[1:], hints.columns)))
    return Cells(columns, table["line"]), wanted


def _swallowed_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell holds what looks like whole rows, as after a quote left open."""
    return any(line.count(delimiter) >= max(width - 1, 2) for line in cell.split("\n")[1:])


def from_text(text: str, hints: Hints) -> Cells:
    def reader_of(text: str, delimiter: str) -> "Reader":
        spaced = f'{delimiter} "' in text[:65536]
        lines = io.StringIO(text, newline=None)
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced)

    def preview(delimiter: str) -> Records:
        reader = reader_of(text[: 2**20], delimiter)
        with contextlib.suppress(csv.Error):
            for cells in reader:
                yield reader.line_num, cells

    def rows(delimiter: str) -> Records:
        reader, last, width = reader_of(text, delimiter), 0, 0
        with contextlib.suppress(csv.Error):
            for cells in reader:
                spans_lines = reader.line_num > last + 1
                if spans_lines and any(_swallowed_rows(cell, delimiter, width) for cell in cells):
                    break
                last, width = reader.line_num, max(width, len(cells))
                yield last, cells
            else:
                return
        raise ValueError(f"Line {last + 1} opens a quote that is not closed. Close or remove it.")

    tried = {mark: _best_header(preview(mark), hints) for mark in hints.delimiter or ",;\t|"}
    delimiter = max(tried, key=lambda mark: tried[mark][0])
    cells, _ = _wanted_cells(rows(delimiter), tried[delimiter][1], hints)
    return cells._replace(delimiter=delimiter)


def from_workbook(data: bytes, hints: Hints) -> Cells:
    try:
        book = fastexcel.read_excel(data)
    except fastexcel.FastExcelError:
        raise ValueError(
            "The file is a damaged workbook, or an archive that must be unpacked first."
        ) from None

    def load(sheet: str, dtype: Any, n_rows: int | None = None) -> pl.DataFrame:
        return book.load_sheet(
            sheet, header_row=None, skip_rows=0, n_rows=n_rows, dtypes=dtype
        ).to_polars()

    def rows(grid: pl.DataFrame) -> Records:
        return enumerate(grid.fill_null("").iter_rows(), 1)

    if hints.sheet not in (None, *book.sheet_names):
        raise unknown("sheet", hints.sheet, book.sheet_names)
    names = book.sheet_names if hints.sheet is None else [hints.sheet]
    tried = {name: _best_header(rows(load(name, "string", _HEADER_ROWS)), hints) for name in names}
    if (
        len(
            complete := [
                name for name, (score, _) in tried.items() if score[0] == len(hints.columns)
            ]
        )
        > 1
    ):
        raise ValueError(
            f"Sheets {', '.join(map(repr, complete))} all have these columns. Choose one with "
            "--sheet."
        )
    sheet = max(tried, key=lambda name: tried[name][0])
    cells, wanted = _wanted_cells(rows(load(sheet, "string")), tried[sheet][1], hints)
    # As text, a number keeps only nine decimals.
    numbers = load(sheet, "float")
    exact = {name: numbers[:, i].gather(cells.lines - 1) for name, i in zip(hints.columns, wanted)}
    return cells._replace(exact=pl.DataFrame(exact))
