"""Telling the user that something slow is under way."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar

from jaxreg._core.settings import set_to

_PATIENCE = 1.0
"""Seconds of silence before anything is shown."""
_progress: ContextVar[bool | None] = ContextVar("progress", default=None)


def _is_shown(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


class Bar:
    """It shows nothing. tqdm's has the same method."""

    def update(self, count: int) -> None:
        pass


def progress_bar(
    total: int | None, label: str, progress: bool | None, unit: str = "datasets"
) -> contextlib.AbstractContextManager[Bar]:
    """By default it appears on a terminal or in a notebook, once a second has passed."""
    if not _is_shown(progress):
        return contextlib.nullcontext(Bar())
    from tqdm.auto import tqdm  # Scripts that show no bar are spared the import.

    delay = 0 if progress else _PATIENCE
    return tqdm(total=total, desc=label, unit=f" {unit}", leave=False, delay=delay)


def showing(progress: bool | None) -> contextlib.AbstractContextManager[None]:
    """Let a call's `progress` argument decide whether its compilations are announced."""
    return set_to(_progress, progress)


@contextlib.contextmanager
def if_slow(message: str) -> Iterator[None]:
    """Print the message if the block is still running after a second."""

    def announce() -> None:
        from tqdm import tqdm

        tqdm.write(message, sys.stderr)  # This keeps clear of any bar.

    timer = threading.Timer(_PATIENCE, announce)
    timer.daemon = True
    if _is_shown(_progress.get()):
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
