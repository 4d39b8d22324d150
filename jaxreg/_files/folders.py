"""The Parquet files that a folder or a pattern of paths stands for."""

import glob
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxreg._core.text import counted, some_of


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
    return list(dict.fromkeys(file for name in found for file in _under(Path(name))))


def _is_parquet(file: Path) -> bool:
    """One that is so named counts even if it is damaged, so that it stops the run."""
    if file.suffix.lower() in (".parquet", ".pq"):
        return True
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return content.read(4) == b"PAR1"


def parquet_files(path: str, note: Callable[[str], None]) -> list[str]:
    files = {file: _is_parquet(file) for file in files_of(path)}
    if not any(files.values()):
        raise ValueError(
            f"{path} has no Parquet files, and only those are read together. Name one file."
        )
    if others := [file.name for file, is_parquet in files.items() if not is_parquet]:
        note(f"Passed over {counted(len(others), 'file')} of other formats: {some_of(others, 6)}.")
    return [os.path.abspath(file) for file, is_parquet in files.items() if is_parquet]
