"""Reading a user's file, whose format is told from its content and not from its name."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import BinaryIO

import narwhals.stable.v2 as nw
import polars as pl

from jaxreg._files import conditions, folders, formats
from jaxreg._files.cells import Cells, FileTable
from jaxreg._files.decoding import as_utf8
from jaxreg._files.delimited import from_text
from jaxreg._files.headers import (
    MissingColumnError,
    best_header,
    other_columns,
    positions,
    with_matches,
)
from jaxreg._files.hints import MISSING, Hints
from jaxreg._files.notation import without_marked
from jaxreg._files.values import typed
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.others import MOST_ROWS
from jaxreg._tables.sources import FromFile, LeftOut, Places

_PIECE_ROWS = 2**24
_MOST_SKIPPED_LINES = 10_000
_COMMENTS = rb"(?:\s*+(?:(?:#|//|--|```).*\n|/\*(?s:.*?)\*/))*+"


def _table(file: FileTable, factors: tuple[str, ...] = ()) -> FromFile:
    """The wanted columns of the rows that meet any condition. The others are not even parsed."""
    hints, read, left_out = file.hints, file.read, None
    cells = read(hints.columns)
    if hints.is_raw:
        return FromFile(pl.DataFrame([c.alias(name) for name, c in cells.columns.items()]))
    is_kept = pl.repeat(True, len(cells.lines), eager=True)
    if hints.where is not None:
        is_kept = conditions.meets(hints.where, read(conditions.tested_columns(hints.where)), hints)
        cells, left_out = cells.only(is_kept), LeftOut(hints.where, int((~is_kept).sum()))
    columns = [_as_factor(c) if c.name in factors else c for c in typed(cells, hints)]
    names = other_columns(file.header, hints.columns)
    if hints.wants_others and names and len(is_kept) <= MOST_ROWS:
        with contextlib.suppress(ValueError, pl.exceptions.PolarsError):  # They were not asked for.
            others = read(names).only(is_kept).columns
            columns += [_unmarked(column, hints).alias(name) for name, column in others.items()]
    places = Places("line" if cells.delimiter else "row", cells.lines)
    return FromFile(pl.DataFrame(columns), places, left_out)


def _unmarked(column: pl.Series, hints: Hints) -> pl.Series:
    column = column.alias("")
    is_text = isinstance(column.dtype, pl.String | pl.Categorical)
    return without_marked(column.cast(pl.String), hints) if is_text else column


def _as_factor(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Enum:
        return column
    return column.alias("").cast(pl.String).cast(pl.Categorical).alias(column.name)


def _columnar(
    lazy: pl.LazyFrame, hints: Hints, factors: tuple[str, ...], faults: Mapping[str, str] = {}
) -> FromFile:
    """From a format that stores its columns' types. A large table is left where it is."""
    schema = lazy.collect_schema()
    header, dtypes = schema.names(), schema.dtypes()
    try:
        hints = with_matches(hints, header)
        names = [*hints.columns, *conditions.tested_columns(hints.where)]
        stored = positions(header, names)
    except ValueError:
        _refuse_variables_in_rows(lazy, hints)
        raise
    for name, position in zip(names, stored):
        if header[position] in faults:
            raise ValueError(faults[header[position]])
        if dtypes[position].is_nested() or dtypes[position] == pl.Binary:
            raise ValueError(f"Column {name!r} holds {dtypes[position]}, not numbers or labels.")
    n_rows = lazy.select(pl.len()).collect().item()
    if 8 * n_rows * len(hints.columns) > formats.MAX_BYTES:
        hints.note(f"Reading {n_rows:,} rows where they are, with labels exactly as stored.")
        return _left_in_place(lazy, n_rows, hints, factors)

    def read(names: Sequence[str]) -> Cells:
        selected = (pl.nth(place).alias(str(i)) for i, place in enumerate(positions(header, names)))
        columns = dict(zip(names, lazy.select(selected).collect()))
        return Cells(columns, pl.int_range(1, n_rows + 1, eager=True))

    return _table(FileTable(header, hints, read), factors)


def _left_in_place(
    lazy: pl.LazyFrame, n_rows: int, hints: Hints, factors: tuple[str, ...]
) -> FromFile:
    schema, tested = lazy.collect_schema(), conditions.tested_columns(hints.where)
    header, dtypes = schema.names(), schema.dtypes()
    others = other_columns(header, hints.columns) if hints.wants_others else []
    names, columns = list(dict.fromkeys([*hints.columns, *tested, *others])), []
    for name, position in zip(names, positions(header, names)):
        column, dtype = pl.nth(position), dtypes[position]
        if hints.missing != MISSING and name in (*hints.columns, *tested):
            unmarked = partial(without_marked, hints=hints)
            column = column.map_batches(unmarked, dtype, is_elementwise=True)
        if name in tested and dtype.is_float():  # Polars holds that NaN is above every number.
            column = column.fill_nan(None)
        columns.append(column.alias(name))
    as_factors = [pl.nth(names.index(name)).cast(pl.String) for name in factors]
    is_kept = pl.lit(True)
    if hints.where is not None:
        is_kept = conditions.condition(hints.where, lazy.select(columns).select(tested))

    def chosen(rows: pl.LazyFrame) -> nw.LazyFrame:
        return nw.from_native(rows.select(columns).filter(is_kept).with_columns(as_factors))

    pieces = [
        (chosen(lazy.slice(start, _PIECE_ROWS)), min(_PIECE_ROWS, n_rows - start))
        for start in range(0, n_rows, _PIECE_ROWS)
    ]
    table = LazyTable(chosen(lazy), pieces)
    left_out = None if hints.where is None else LeftOut(hints.where, n_rows - table.n_rows)
    return FromFile(table, left_out=left_out)


def _refuse_variables_in_rows(lazy: pl.LazyFrame, hints: Hints) -> None:
    first = lazy.head(100).collect()
    rows = [first.columns, *([str(value) for value in row] for row in first.iter_rows())]
    best_header(enumerate(rows), hints).variables()


def in_memory(file: FromFile) -> pl.DataFrame:
    if isinstance(table := file.table, pl.DataFrame):
        return table
    table.refuse_past_memory(len(table.names), "This", "Give it fewer rows.")
    return pl.DataFrame([c.alias(name) for name, c in zip(table.names, table.columns(table.names))])


def _scanned(source: str | BinaryIO, kind: str) -> pl.LazyFrame:
    scan = pl.scan_parquet if kind == "parquet" else pl.scan_ipc
    return scan(source, glob=False, hive_partitioning=False)


def _as_strict_json(data: bytes) -> bytes:
    """Python writes NaN and Infinity bare, which JSON itself does not allow."""
    if b"NaN" not in data and b"Infinity" not in data:
        return data
    strict = {b"NaN": b"null", b"Infinity": b'"inf"', b"-Infinity": b'"-inf"'}
    return re.sub(
        rb'"[^"\\]*(?:\\.[^"\\]*)*"|NaN|-?Infinity', lambda m: strict.get(m[0], m[0]), data
    )


def _from_decoded(data: bytes, hints: Hints, factors: tuple[str, ...]) -> FromFile:
    """JSON, which may follow comments, a Markdown fence or skipped lines; or delimited text."""
    skipped = rb"(?:.*\n){%d}" % min(hints.skip_rows, _MOST_SKIPPED_LINES)
    lead = re.match(skipped + _COMMENTS + rb'\s*(?=(\[\s*)?\{\s*")', data)
    if lead is None:
        try:
            return _table(from_text(data, hints))
        except MissingColumnError as error:
            raise ValueError(
                f"{error} If the names look garbled, name the file's encoding with --encoding."
            ) from None
    if n_lines := lead[0].rstrip().count(b"\n") + bool(lead[0].strip()):
        hints.note(f"Passed over {n_lines:,} line(s) of comments, and read the rest as JSON.")
    records = _as_strict_json(data[lead.end() :].rstrip().removesuffix(b"```"))
    read = pl.read_json if lead[1] else pl.read_ndjson
    return _columnar(read(io.BytesIO(records), infer_schema_length=None).lazy(), hints, factors)


def _from_bytes(data: bytes, hints: Hints, factors: tuple[str, ...]) -> FromFile:
    kind = formats.format_of(data := formats.unpacked(data))
    for flag, value, kinds in (
        ("--skip-rows", hints.skip_rows, ("text", "workbook")),
        ("--sheet", hints.sheet, ("workbook",)),
    ):
        if value and kind not in kinds:
            raise ValueError(f"{flag} does not apply to this file, whose format is {kind}.")
    match kind:  # Each format's library is slow to import.
        case "text":
            return _from_decoded(as_utf8(data, hints), hints, factors)
        case "workbook":
            from jaxreg._files.workbooks import from_workbook

            return _table(from_workbook(data, hints))
        case "parquet" | "feather":
            return _columnar(_scanned(io.BytesIO(data), kind), hints, factors)
        case "arrow stream":
            return _columnar(pl.read_ipc_stream(data).lazy(), hints, factors)
    from jaxreg._files.packages import from_package

    return _table(from_package(data, kind, hints), factors)


def _read(path: str, hints: Hints, factors: tuple[str, ...]) -> FromFile:
    if path != "-" and folders.is_many(path):
        if hints.skip_rows or hints.sheet:
            raise ValueError("--skip-rows and --sheet do not apply to Parquet files.")
        folder = folders.scanned(path, hints.note)
        return _columnar(folder.table, hints, factors, folder.faults)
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


def read_table(path: str, hints: Hints, factors: tuple[str, ...] = ()) -> FromFile:
    """The wanted columns, named as the user typed them. "-" is standard input.

    A folder or a pattern of paths is one table, in Parquet files.

    `factors` are label columns that must be categorical even if the file stores numbers.
    """
    try:
        return _read(path, hints, factors)
    except pl.exceptions.PolarsError as error:
        which = "A file" if folders.is_many(path) else "The file"
        raise ValueError(f"{which} is damaged or cut short: {str(error).splitlines()[0]}") from None
