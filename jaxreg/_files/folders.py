"""The one table that a folder of Parquet files, or a pattern of paths, stands for."""

import glob
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import polars as pl

from jaxreg._core.text import counted, some_of

_LOGS = {"_delta_log": "Delta", "metadata/*.metadata.json": "Iceberg", ".hoodie": "Hudi"}
"""Where each format records which of a table's files, and which of their rows, still count."""
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Folder(NamedTuple):
    table: pl.LazyFrame
    faults: dict[str, str]
    """Why a column cannot be used, for those that some files lack or hold as another kind."""


def is_many(path: str) -> bool:
    """A file that is called data[1].csv is that file, and no pattern."""
    return os.path.isdir(path) or (glob.escape(path) != path and not os.path.lexists(path))


def _under(path: Path) -> Iterator[Path]:
    """As the engines do, it passes over names that start with . or _, such as _SUCCESS."""
    if not path.is_dir():
        yield path
        return
    for entry in sorted(path.iterdir()):
        yield from () if entry.name.startswith((".", "_")) else _under(entry)


def files_of(path: str) -> list[Path]:
    found = [path] if os.path.isdir(path) else sorted(glob.glob(path, recursive=True))
    if not found:
        raise ValueError(f"No file is called {path}, and none fits it as a pattern.")
    return list(dict.fromkeys(f for name in found for f in _under(Path(os.path.abspath(name)))))


def _is_parquet(file: Path) -> bool:
    """One that is so named counts even if it is damaged, so that it stops the run."""
    if file.suffix.lower() in (".parquet", ".pq"):
        return True
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return content.read(4) == b"PAR1"


def _parquet_files(path: str, note: Callable[[str], None]) -> list[Path]:
    files = {file: _is_parquet(file) for file in files_of(path)}
    if not any(files.values()):
        raise ValueError(
            f"{path} has no Parquet files, and only those are read together. Name one file."
        )
    for folder in sorted({folder for file in files for folder in file.parents}):
        for name in (name for log, name in _LOGS.items() if any(folder.glob(log))):
            raise ValueError(
                f"{folder} is a table in the {name} format, whose files still hold the rows that "
                f"were deleted or overwritten. Open it with a reader for {name}, and save it as "
                "Parquet or pass it to jaxreg.analyze."
            )
    if others := [file.name for file, is_parquet in files.items() if not is_parquet]:
        note(f"Passed over {counted(len(others), 'file')} of other formats: {some_of(others, 6)}.")
    return [file for file, is_parquet in files.items() if is_parquet]


def _partitions(files: list[Path], path: str) -> dict[str, pl.Series]:
    """Each file's values from folders such as site=3. Those above the named one have no say."""
    parts = Path(path).parts
    fixed = (
        parts if os.path.isdir(path) else itertools.takewhile(lambda p: p == glob.escape(p), parts)
    )
    n_above = len(Path(os.path.abspath(Path(*fixed))).parts) - 1

    def keys_of(file: Path) -> dict[str, str]:
        pairs = (name.split("=", 1) for name in file.parts[n_above:-1] if "=" in name)
        return {unquote(key): unquote(value) for key, value in pairs}

    keys = list(map(keys_of, files))
    names = dict.fromkeys(itertools.chain(*keys))
    texts = {name: pl.Series([own.get(name) for own in keys]) for name in names}
    return {name: _in_own_type(text.replace(_NO_VALUE, None)) for name, text in texts.items()}


def _in_own_type(text: pl.Series) -> pl.Series:
    """Numbers or dates, only if they are written back the same. So 1.1 and 1.10 stay apart."""
    for values in (
        text.cast(pl.Int64, strict=False),
        text.cast(pl.Float64, strict=False),
        text.replace_strict({"true": True, "false": False}, default=None),
        text.str.to_date("%Y-%m-%d", strict=False),
    ):
        if values.cast(pl.String).equals(text):
            return values
    return text


def _common_type(dtypes: set[pl.DataType]) -> pl.DataType | None:
    """pandas may write a column as integers in one file and floats in the next, and so on."""
    if len(dtypes) == 1:
        return next(iter(dtypes))
    if all(dtype.is_numeric() or dtype == pl.Boolean for dtype in dtypes):
        return pl.Int64() if all(dtype.is_integer() for dtype in dtypes) else pl.Float64()
    if all(dtype in (pl.String, pl.Categorical, pl.Enum) or dtype.is_integer() for dtype in dtypes):
        return pl.String()
    zones = {getattr(dtype, "time_zone", None) for dtype in dtypes}
    if all(dtype in (pl.Date, pl.Datetime) for dtype in dtypes) and len(zones) == 1:
        return pl.Datetime("us", *zones)
    return None


def scanned(path: str, note: Callable[[str], None]) -> Folder:
    files = _parquet_files(path, note)
    partitions, parts = _partitions(files, path), dict[Path, pl.LazyFrame]()

    def scan(files: list[Path]) -> pl.LazyFrame:
        return pl.scan_parquet(files, glob=False, hive_partitioning=False)

    def kind(position: int) -> tuple[Path, pl.Schema]:
        return files[position].parent, scan([files[position]]).collect_schema()

    for (_, schema), (first, *rest) in itertools.groupby(range(len(files)), kind):
        # A file's own column is never replaced by a folder's name.
        keys = {
            n: pl.lit(own[first], own.dtype) for n, own in partitions.items() if n not in schema
        }
        parts[files[first]] = scan([files[i] for i in (first, *rest)]).with_columns(**keys)
    return _united(parts)


def _united(parts: dict[Path, pl.LazyFrame]) -> Folder:
    """A column that cannot be joined up is left as nulls, and stops only a run that needs it."""
    schemas = {file: part.collect_schema() for file, part in parts.items()}
    columns = {
        file: {name: pl.nth(position) for position, name in enumerate(schema)}
        for file, schema in schemas.items()
    }
    common, faults = dict[str, pl.DataType](), dict[str, str]()
    for name in dict.fromkeys(itertools.chain(*schemas.values())):
        if lacking := [file for file, schema in schemas.items() if name not in schema]:
            faults[name] = f"{lacking[0]} has no column {name!r}, and other files have."
            continue
        dtypes = {schema[name] for schema in schemas.values()}
        if len(dtypes) > 1:  # A file without a value does not know the column's type.
            counts = pl.collect_all(p.select(columns[f][name].count()) for f, p in parts.items())
            dtypes = {s[name] for s, n in zip(schemas.values(), counts) if n.item()} or {pl.Null()}
        if (dtype := _common_type(dtypes)) is None:
            kinds = " and ".join(sorted(map(str, dtypes)))
            faults[name] = f"The files hold {name!r} as {kinds}. Save them with one type."
        else:
            common[name] = dtype
    alike = [
        part.select(
            *(columns[file][name].cast(dtype).alias(name) for name, dtype in common.items()),
            *(pl.lit(None).alias(name) for name in faults),
        )
        for file, part in parts.items()
    ]
    return Folder(pl.concat(alike), faults)
