"""Writing results so that a file is either complete or untouched."""

import json
import math
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl
from polars import selectors

TABLE_FORMATS = (".csv", ".json", ".parquet")
PLOT_FORMATS = (".png", ".pdf", ".svg")


def check_target(
    flag: str, path: Path, formats: tuple[str, ...], source: os.stat_result | None
) -> None:
    """Refuse, before any work is done, a path that could not or must not be written."""
    if source is not None and path.exists() and os.path.samestat(path.stat(), source):
        raise ValueError(f"{flag} {path} is the input file, which is never overwritten.")
    if path.suffix.lower() not in formats:
        raise ValueError(f"{flag} {path} must end in {', '.join(formats[:-1])} or {formats[-1]}.")
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder.")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"{flag} {path}: the folder {path.parent} does not exist.")


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    target = path.resolve()
    scratch = target.with_name(f".{secrets.token_hex(8)}{path.suffix.lower()}")
    try:
        write(scratch)
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _inert(text: pl.Expr) -> pl.Expr:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that stops it."""
    is_formula = text.str.contains(r"^(\s*[=+\-@]|[\t\r])") & ~text.str.contains(
        r"^[+-]?\d+(\.\d+)?$"
    )
    return pl.when(is_formula).then("'" + text).otherwise(text)


def _write_csv(table: pl.DataFrame, path: Path) -> None:
    names = pl.DataFrame({"name": table.columns}).select(_inert(pl.col("name"))).to_series()
    table = table.rename(dict(zip(table.columns, names)))
    texts = [column for column in table if column.dtype == pl.String]
    # Without the mark, Excel would read other scripts in a legacy code page.
    marked = any(column.str.contains(r"[^\x00-\x7f]").any() for column in [names, *texts])
    safe = table.with_columns(
        _inert(pl.nth(table.columns.index(text.name))).alias(text.name) for text in texts
    )
    safe.write_csv(path, include_bom=marked)


def _write_json(table: pl.DataFrame, path: Path) -> None:
    def plain(value: object) -> object:  # JSON has no infinity, and null would read as missing.
        return (
            ("Infinity" if value > 0 else "-Infinity")
            if isinstance(value, float) and math.isinf(value)
            else value
        )

    rows = [
        {name: plain(value) for name, value in row.items()} for row in table.iter_rows(named=True)
    ]
    path.write_text(
        json.dumps(rows, ensure_ascii=False, indent=1, default=str) + "\n", encoding="utf-8"
    )


def write_table(table: pl.DataFrame, path: Path) -> None:
    table = table.with_columns(
        selectors.float().fill_nan(None),
        (selectors.enum() | selectors.categorical()).cast(pl.String),
    )
    write: Any = {".csv": _write_csv, ".json": _write_json, ".parquet": pl.DataFrame.write_parquet}[
        path.suffix.lower()
    ]
    write_atomically(path, lambda scratch: write(table, scratch))
