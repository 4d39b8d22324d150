"""Compiled code that the command keeps on disk between runs."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

MAX_BYTES = 256 * 2**20
_UNREADABLE = r"Error reading persistent compilation cache entry for '(\w+)'"


def _folder() -> Path | None:
    """None if there is no home folder, or no leave to write in it."""
    with contextlib.suppress(OSError, RuntimeError):
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache") / "jaxreg" / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) else None
    return None


@contextlib.contextmanager
def _replacing_damaged_entries(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read, and compiles again, but never overwrites it.

    The warning gives the program's name and not the entry's, so all of that name are deleted.
    """
    show = warnings.showwarning

    def delete_or_show(message: Warning | str, *details: Any, **options: Any) -> None:
        if (unreadable := re.match(_UNREADABLE, str(message))) is None:
            show(message, *details, **options)
            return
        for path in folder.glob(f"{unreadable[1]}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = delete_or_show
        yield


@contextlib.contextmanager
def keeping_compiled_code() -> Iterator[None]:
    """Use the command's own cache, unless the user has set JAX's up already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None or not (folder := _folder()):
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
    with _replacing_damaged_entries(folder):
        yield
