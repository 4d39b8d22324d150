"""Reading a user's file, whose format is told from its content and not from its name."""

import io
import os
import sys
from collections.abc import Iterator
from typing import BinaryIO

import polars as pl

from jaxreg._files import formats
from jaxreg._files.decoding import as_utf8
from jaxreg._files.delimited import from_text, refuse_long_lines
from jaxreg._files.grids import Cells
from jaxreg._files.headers import positions, with_matches
from jaxreg._files.hints import MISSING, Hints
from jaxreg._files.notation import without_marked
from jaxreg._files.values import typed

Table = pl.DataFrame | Iterator[pl.DataFrame]
_BATCH_ROWS = 2**20


def _columnar(lazy: pl.LazyFrame, hints: Hints, factors: tuple[str, ...]) -> Table:
    """From a format that stores its columns' types."""
    header = lazy.collect_schema().names()
    hints = with_matches(hints, header)
    stored = positions(header, hints.columns)
    lazy = lazy.select(pl.nth(position).alias(str(i)) for i, position in enumerate(stored))
    for name, dtype in zip(hints.columns, lazy.collect_schema().dtypes()):
        if dtype.is_nested() or dtype == pl.Binary:
            raise ValueError(f"Column {name!r} holds {dtype}, not numbers or labels.")

    def batches() -> Iterator[pl.DataFrame]:
        for batch in lazy.collect_batches(chunk_size=_BATCH_ROWS):
            if hints.missing != MISSING:
                batch = pl.DataFrame([without_marked(c, hints).alias(c.name) for c in batch])
            yield _with_factors(batch.rename(dict(zip(batch.columns, hints.columns))), factors)

    n_rows = lazy.select(pl.len()).collect().item()
    if 8 * n_rows * len(hints.columns) > formats.MAX_BYTES:
        hints.note(f"Reading {n_rows:,} rows in batches, with labels exactly as they are stored.")
        return batches()
    cells = Cells(dict(zip(hints.columns, lazy.collect())), pl.int_range(1, n_rows + 1, eager=True))
    return _with_factors(typed(cells, hints), factors)


def _with_factors(table: pl.DataFrame, factors: tuple[str, ...]) -> pl.DataFrame:
    def as_factor(column: pl.Series) -> pl.Series:
        return column.alias("").cast(pl.String).cast(pl.Categorical).alias(column.name)

    return pl.DataFrame(
        [as_factor(c) if c.name in factors and c.dtype != pl.Enum else c for c in table]
    )


def _scanned(source: str | BinaryIO, kind: str) -> pl.LazyFrame:
    scan = pl.scan_parquet if kind == "parquet" else pl.scan_ipc
    return scan(source, glob=False)


def _from_bytes(data: bytes, hints: Hints, factors: tuple[str, ...]) -> Table:
    kind = formats.format_of(data := formats.unpacked(data))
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
            return typed(from_text(as_utf8(data, hints), hints), hints)
        case "workbook":
            from jaxreg._files.workbooks import from_workbook

            return typed(from_workbook(data, hints), hints)
        case "parquet" | "feather":
            return _columnar(_scanned(io.BytesIO(data), kind), hints, factors)
        case "arrow stream":
            return _columnar(pl.read_ipc_stream(data).lazy(), hints, factors)
        case "json" | "json lines":
            read = pl.read_json if kind == "json" else pl.read_ndjson
            table = read(io.BytesIO(as_utf8(data, hints)), infer_schema_length=None)
            return _columnar(table.lazy(), hints, factors)
    from jaxreg._files.packages import from_package  # Its reader is slow to import.

    return _with_factors(typed(from_package(data, kind, hints), hints), factors)


def _read(path: str, hints: Hints, factors: tuple[str, ...]) -> Table:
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

    `factors` are label columns that must be categorical even if the file stores numbers.
    """
    try:
        return _read(path, hints, factors)
    except pl.exceptions.PolarsError as error:
        raise ValueError(
            f"The file is damaged or cut short: {str(error).splitlines()[0]}"
        ) from None
