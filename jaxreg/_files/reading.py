"""Reading a user's file, whose format is told from its content and not from its name."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import BinaryIO

import narwhals.stable.v2 as nw
import polars as pl

from jaxreg._files import folders, formats
from jaxreg._files.decoding import as_utf8
from jaxreg._files.delimited import from_text, refuse_long_lines
from jaxreg._files.grids import Cells
from jaxreg._files.headers import best_header, positions, with_matches
from jaxreg._files.hints import MISSING, Hints
from jaxreg._files.notation import without_marked
from jaxreg._files.values import typed
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.others import MOST_ROWS

Table = pl.DataFrame | LazyTable
_PIECE_ROWS, _MOST_BYTES_TO_READ_TWICE = 2**24, 2**25
_MOST_SKIPPED_LINES = 10_000
_COMMENTS = rb"(?:\s*+(?:(?:#|//|--|```).*\n|/\*(?s:.*?)\*/))*+"


def _table(read: Callable[[Hints], Cells], hints: Hints, n_bytes: int = 0) -> pl.DataFrame:
    """The other columns have a reading of their own, so that nothing in them can stop this one."""
    final = hints  # With the columns that `on_header` adds, and their kinds
    if (on_header := hints.on_header) is not None:

        def remembered(own: Hints, header: Sequence[str]) -> Hints:
            nonlocal final
            return (final := on_header(own, header))

        hints = hints._replace(on_header=remembered)
    cells = read(hints)
    if hints.is_raw:
        return pl.DataFrame([column.alias(name) for name, column in cells.columns.items()])
    table = typed(cells, final)
    hints.on_places("line" if cells.delimiter else "row", cells.lines)
    if not hints.wants_others or table.height > MOST_ROWS or n_bytes > _MOST_BYTES_TO_READ_TWICE:
        return table
    with contextlib.suppress(ValueError, pl.exceptions.PolarsError):
        again = read(hints._replace(adds_others=True, keeps_every_row=True, note=lambda _: None))
        is_used = again.lines.is_in(cells.lines.implode())
        if is_used.sum() == table.height:
            others = [name for name in again.columns if name not in table.columns]
            return table.hstack(
                [
                    _unmarked(again.columns[name].filter(is_used), hints).alias(name)
                    for name in others
                ]
            )
    return table


def _unmarked(column: pl.Series, hints: Hints) -> pl.Series:
    column = column.alias("")
    is_text = isinstance(column.dtype, pl.String | pl.Categorical)
    return without_marked(column.cast(pl.String), hints) if is_text else column


def _columnar(
    lazy: pl.LazyFrame, hints: Hints, factors: tuple[str, ...], is_many_files: bool = False
) -> Table:
    """From a format that stores its columns' types. A large table is left where it is."""
    schema = lazy.collect_schema()
    header, dtypes = schema.names(), schema.dtypes()
    try:
        hints = with_matches(hints, header)
        stored = positions(header, hints.columns)
    except ValueError:
        _refuse_variables_in_rows(lazy, hints)
        raise
    for name, position in zip(hints.columns, stored):
        if (dtype := dtypes[position]).is_nested() or dtype == pl.Binary:
            raise ValueError(f"Column {name!r} holds {dtype}, not numbers or labels.")

    def read(hints: Hints) -> Cells:
        names = with_matches(hints, header).columns
        selected = (pl.nth(place).alias(str(i)) for i, place in enumerate(positions(header, names)))
        columns = dict(zip(names, lazy.select(selected).collect()))
        return Cells(columns, pl.int_range(1, n_rows + 1, eager=True))

    n_rows = lazy.select(pl.len()).collect().item()
    is_large = 8 * n_rows * len(hints.columns) > formats.MAX_BYTES
    if not (is_large or (is_many_files and n_rows > MOST_ROWS)):
        return _with_factors(_table(read, hints), factors)
    hints.note(f"Reading {n_rows:,} rows where they are, with labels exactly as they are stored.")
    columns = []
    names = with_matches(hints._replace(adds_others=hints.wants_others), header).columns
    for name, position in zip(names, positions(header, names)):
        column = pl.nth(position)
        if hints.missing != MISSING and name in hints.columns:
            unmarked = partial(without_marked, hints=hints)
            column = column.map_batches(unmarked, dtypes[position], is_elementwise=True)
        columns.append((column.cast(pl.String) if name in factors else column).alias(name))
    return _in_pieces(lazy, columns, n_rows)


def _in_pieces(lazy: pl.LazyFrame, columns: list[pl.Expr], n_rows: int) -> LazyTable:
    pieces = [
        (nw.from_native(lazy.slice(start, size).select(columns)), size)
        for start in range(0, n_rows, _PIECE_ROWS)
        for size in [min(_PIECE_ROWS, n_rows - start)]
    ]
    return LazyTable(nw.from_native(lazy.select(columns)), pieces)


def _refuse_variables_in_rows(lazy: pl.LazyFrame, hints: Hints) -> None:
    first = lazy.head(100).collect()
    rows = [first.columns, *([str(value) for value in row] for row in first.iter_rows())]
    best_header(enumerate(rows), hints).variables()


def in_memory(table: Table) -> pl.DataFrame:
    if isinstance(table, pl.DataFrame):
        return table
    table.refuse_past_memory(len(table.names), "This", "Give it fewer rows.")
    return table.collect(table.frame).to_native()


def _with_factors(table: pl.DataFrame, factors: tuple[str, ...]) -> pl.DataFrame:
    def as_factor(column: pl.Series) -> pl.Series:
        return column.alias("").cast(pl.String).cast(pl.Categorical).alias(column.name)

    return pl.DataFrame(
        [as_factor(c) if c.name in factors and c.dtype != pl.Enum else c for c in table]
    )


def _scanned(source: str | BinaryIO, kind: str) -> pl.LazyFrame:
    scan = pl.scan_parquet if kind == "parquet" else pl.scan_ipc
    return scan(source, glob=False)


def _as_strict_json(data: bytes) -> bytes:
    """Python writes NaN and Infinity bare, which JSON itself does not allow."""
    if b"NaN" not in data and b"Infinity" not in data:
        return data
    strict = {b"NaN": b"null", b"Infinity": b'"inf"', b"-Infinity": b'"-inf"'}
    return re.sub(
        rb'"[^"\\]*(?:\\.[^"\\]*)*"|NaN|-?Infinity', lambda m: strict.get(m[0], m[0]), data
    )


def _behind_comments(data: bytes, hints: Hints) -> bytes | None:
    """JSON that follows comments, a Markdown fence or the lines of --skip-rows; else None."""
    skipped = rb"(?:\xef\xbb\xbf)?(?:.*\n){%d}" % min(hints.skip_rows, _MOST_SKIPPED_LINES)
    lead = re.match(skipped + _COMMENTS, data)
    if not lead or not formats.is_json(data[lead.end() : lead.end() + 1024]):
        return None
    n_lines = data.count(b"\n", 0, lead.end())
    hints.note(f"Passed over {n_lines:,} line(s) of comments, and read the rest as JSON.")
    return data[lead.end() :].rstrip().removesuffix(b"```")


def _from_bytes(data: bytes, hints: Hints, factors: tuple[str, ...]) -> Table:
    kind = formats.format_of(data := formats.unpacked(data))
    if kind == "text" and (json := _behind_comments(data, hints)) is not None:
        kind, data, hints = formats.format_of(json), json, hints._replace(skip_rows=0)
    for flag, value, kinds in (
        ("--skip-rows", hints.skip_rows, ("text", "workbook")),
        ("--sheet", hints.sheet, ("workbook",)),
    ):
        if value and kind not in kinds:
            raise ValueError(f"{flag} does not apply to this file, whose format is {kind}.")
    if kind in ("text", "json lines"):
        refuse_long_lines(data)
    match kind:
        case "text":
            return _table(partial(from_text, as_utf8(data, hints)), hints, len(data))
        case "workbook":
            from jaxreg._files.workbooks import from_workbook

            return _table(partial(from_workbook, data), hints, len(data))
        case "parquet" | "feather":
            return _columnar(_scanned(io.BytesIO(data), kind), hints, factors)
        case "arrow stream":
            return _columnar(pl.read_ipc_stream(data).lazy(), hints, factors)
        case "json" | "json lines":
            read = pl.read_json if kind == "json" else pl.read_ndjson
            table = read(
                io.BytesIO(_as_strict_json(as_utf8(data, hints))), infer_schema_length=None
            )
            return _columnar(table.lazy(), hints, factors)
    from jaxreg._files.packages import from_package  # Its reader is slow to import.

    return _with_factors(_table(partial(from_package, data, kind), hints, len(data)), factors)


def _read(path: str, hints: Hints, factors: tuple[str, ...]) -> Table:
    if path != "-" and folders.is_many(path):
        if hints.skip_rows or hints.sheet:
            raise ValueError("--skip-rows and --sheet do not apply to Parquet files.")
        files = folders.parquet_files(path, hints.note)
        lazy = pl.scan_parquet(files, glob=False, hive_partitioning=True, extra_columns="ignore")
        return _columnar(lazy, hints, factors, is_many_files=True)
    if path == "-":
        data = sys.stdin.buffer.read(formats.MAX_BYTES + 1)
    else:
        with open(path, "rb") as file:
            kind = formats.format_of(file.peek(1024))
            if (
                kind in ("parquet", "feather")
                and file.seekable()
                and not (hints.skip_rows or hints.sheet)
            ):
                return _columnar(_scanned(os.path.abspath(path), kind), hints, factors)
            formats.refuse_past_limit(os.fstat(file.fileno()).st_size)
            data = file.read(formats.MAX_BYTES + 1)
    formats.refuse_past_limit(len(data))
    return _from_bytes(data, hints, factors)


def read_table(path: str, hints: Hints, factors: tuple[str, ...] = ()) -> Table:
    """The wanted columns, named as the user typed them. "-" is standard input.

    A folder or a pattern of paths is one table, in Parquet files.

    `factors` are label columns that must be categorical even if the file stores numbers.
    """
    try:
        return _read(path, hints, factors)
    except pl.exceptions.PolarsError as error:
        cause = "The file is damaged or cut short"
        if folders.is_many(path):
            cause = "The files are damaged, or do not have the same columns"
        raise ValueError(f"{cause}: {str(error).splitlines()[0]}") from None
