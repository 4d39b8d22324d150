"""Writing results so that a file is either complete or untouched."""

import contextlib
import io
import json
import math
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import polars as pl

TABLE_FORMATS = (".csv", ".json", ".parquet")
PLOT_FORMATS = (".png", ".pdf", ".svg")
PAGE_FORMATS = (".html", ".htm")
_WRITTEN_AT_ONCE = 2**24
"""Bytes, between which an interrupt is seen."""


def check_target(
    flag: str, path: Path, formats: tuple[str, ...], sources: Iterable[os.stat_result]
) -> None:
    """Refuse, before any work is done, a path that could not or must not be written."""
    try:
        existing = path.stat()
    except FileNotFoundError:
        existing = None
    except OSError as error:
        raise ValueError(f"{flag} {path}: {error.strerror}.") from None
    if existing is not None and any(os.path.samestat(existing, own) for own in sources):
        raise ValueError(f"{flag} {path} is the input file, which is never overwritten.")
    if path.suffix.lower() not in formats:
        raise ValueError(f"{flag} {path} must end in {', '.join(formats[:-1])} or {formats[-1]}.")
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder.")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"{flag} {path}: the folder {path.parent} does not exist.")
    # Replacing a file needs leave only from its folder, so its own protection is checked here.
    if existing is not None and not (existing.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise ValueError(f"{flag} {path} is read-only. Make it writable, or choose another name.")
    if not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(f"{flag} {path}: the folder {path.parent} cannot be written to.")


def write_all(files: Mapping[Path, bytes], before_replacing: Callable[[], None]) -> None:
    """No file is replaced until all their successors are complete."""
    scratch = {path: path.resolve().with_name(f".{secrets.token_hex(8)}") for path in files}
    try:
        for path, content in files.items():
            with _naming(path), scratch[path].open("wb") as file:
                for start in range(0, len(content), _WRITTEN_AT_ONCE):
                    file.write(content[start : start + _WRITTEN_AT_ONCE])
                if path.exists():
                    scratch[path].chmod(path.stat().st_mode)
        before_replacing()
        for path in files:
            with _naming(path):
                scratch[path].replace(path.resolve())
    finally:
        for unused in scratch.values():
            with contextlib.suppress(OSError):
                unused.unlink()


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _inert(text: pl.Series) -> pl.Series:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that stops it."""
    is_number = text.str.contains(r"^[+-]?\d+(\.\d+)?$")
    is_formula = text.str.contains(r"^(\s*[=+\-@]|[\t\r])") & ~is_number
    return ("'" + text).zip_with(is_formula.fill_null(False), text)


def _mapped(table: pl.DataFrame, change: Callable[[pl.Series], pl.Series]) -> pl.DataFrame:
    """Column by column, and not by name, which Polars might take for a pattern."""
    return pl.DataFrame([change(column.alias("")).alias(column.name) for column in table])


def _without_durations(column: pl.Series) -> pl.Series:
    """CSV has no form for them, so they are written as the report shows them."""
    if column.dtype != pl.Duration:
        return column
    return pl.Series([None if value is None else str(value) for value in column], dtype=pl.String)


def _write_csv(table: pl.DataFrame, file: io.BytesIO) -> None:
    table = _mapped(table, _without_durations)
    names = _inert(pl.Series(table.columns))
    texts = [column.alias("") for column in table if column.dtype == pl.String]
    # Without the mark, Excel would read other scripts in a legacy code page.
    marked = any(text.str.contains(r"[^\x00-\x7f]").any() for text in [names, *texts])
    safe = _mapped(table, lambda column: _inert(column) if column.dtype == pl.String else column)
    safe.columns = names.to_list()
    safe.write_csv(file, include_bom=marked)


def _write_json(table: pl.DataFrame, file: io.BytesIO) -> None:
    def plain(value: object) -> object:  # JSON has no infinity, and null would read as missing.
        return (
            ("Infinity" if value > 0 else "-Infinity")
            if isinstance(value, float) and math.isinf(value)
            else value
        )

    rows = [
        {name: plain(value) for name, value in row.items()} for row in table.iter_rows(named=True)
    ]
    file.write((json.dumps(rows, ensure_ascii=False, indent=1, default=str) + "\n").encode())


def _portable(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():
        return column.fill_nan(None)
    return column.cast(pl.String) if column.dtype in (pl.Enum, pl.Categorical) else column


def table_bytes(table: pl.DataFrame, path: Path) -> bytes:
    """In the format that the path's ending names."""
    writers: dict[str, Callable[[pl.DataFrame, io.BytesIO], object]] = {
        ".csv": _write_csv,
        ".json": _write_json,
        ".parquet": pl.DataFrame.write_parquet,
    }
    writers[path.suffix.lower()](_mapped(table, _portable), file := io.BytesIO())
    return file.getvalue()
