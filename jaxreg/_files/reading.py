"""Reading a user's file, whose format is told from its content and not from its name."""

import io
import os
import sys
import zipfile
from collections.abc import Iterator
from typing import BinaryIO

import fastexcel
import polars as pl

from jaxreg._files import grids
from jaxreg._files.decoding import decode
from jaxreg._files.hints import Hints
from jaxreg._files.values import typed

MAX_BYTES = 2**29
"""The most that is read whole: a text file, an unpacked workbook, or a Parquet file's columns."""


def _refuse_past_limit(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The input is larger than the {MAX_BYTES // 2**20} MiB that can be read whole. Save "
            "it as a Parquet file, which is read in batches at any size."
        )


def _parquet(
    source: str | BinaryIO, hints: Hints, factors: tuple[str, ...]
) -> pl.DataFrame | Iterator[pl.DataFrame]:
    def batches(lazy: pl.LazyFrame) -> Iterator[pl.DataFrame]:
        yield from lazy.collect_batches(chunk_size=2**20)

    lazy = pl.scan_parquet(source, glob=False)
    header = lazy.collect_schema().names()
    wanted = zip(hints.columns, grids.positions(header, hints.columns))
    lazy = lazy.select(pl.nth(position).alias(name) for name, position in wanted)
    for name, dtype in lazy.collect_schema().items():
        if dtype.is_nested() or dtype == pl.Binary:
            raise ValueError(f"Column {name!r} holds {dtype}, not numbers or labels.")
    lazy = lazy.with_columns(pl.col(name).cast(pl.String).cast(pl.Categorical) for name in factors)
    n_rows = lazy.select(pl.len()).collect().item()
    if 8 * n_rows * len(hints.columns) > MAX_BYTES:
        hints.note(f"Reading {n_rows:,} rows in batches, with labels exactly as they are stored.")
        return batches(lazy)
    return typed(grids.Cells(lazy.collect(), pl.int_range(1, n_rows + 1, eager=True)), hints)


def _read(
    path: str, hints: Hints, factors: tuple[str, ...]
) -> pl.DataFrame | Iterator[pl.DataFrame]:
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with open(path, "rb") as file:
            if file.peek(4).startswith(b"PAR1") and file.seekable():
                return _parquet(os.path.abspath(path), hints, factors)
            _refuse_past_limit(os.fstat(file.fileno()).st_size)
            data = file.read(MAX_BYTES + 1)
    _refuse_past_limit(len(data))
    if data.startswith(b"PAR1"):
        return _parquet(io.BytesIO(data), hints, factors)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _refuse_past_limit(sum(member.file_size for member in archive.infolist()))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return typed(grids.from_workbook(data, hints), hints)
    return typed(grids.from_text(decode(data, hints), hints), hints)


def read_table(
    path: str, hints: Hints, factors: tuple[str, ...] = ()
) -> pl.DataFrame | Iterator[pl.DataFrame]:
    """The wanted columns, named as the user typed them. "-" is standard input.

    `factors` are label columns that must be categorical even if the file stores numbers.
    """
    try:
        return _read(path, hints, factors)
    except (pl.exceptions.PolarsError, fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"The file is damaged or cut short: {str(error).splitlines()[0]}"
        ) from None
