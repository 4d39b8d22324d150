"""Telling the user that something slow is under way, and hearing if they stop it."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from jaxreg._core.settings import set_to
from jaxreg._runtime import interrupts

_PATIENCE = 1.0
"""Seconds of silence before anything is shown."""
_progress: ContextVar[bool | None] = ContextVar("progress", default=None)


def _is_shown(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


class Bar(NamedTuple):
    """The steps of long work. Shown or not, it stops the work at a step that follows Ctrl-C."""

    show: Callable[[int], object] = lambda count: None

    def update(self, count: int) -> None:
        self.show(count)
        interrupts.raise_if_kept()


@contextlib.contextmanager
def progress_bar(
    total: int | None, label: str, progress: bool | None, unit: str = "datasets"
) -> Iterator[Bar]:
    """By default it appears on a terminal or in a notebook, once a second has passed."""
    with interrupts.kept():
        if not _is_shown(progress):
            yield Bar()
            return
        from tqdm.auto import tqdm  # Scripts that show no bar are spared the import.

        delay = 0 if progress else _PATIENCE
        with tqdm(total=total, desc=label, unit=f" {unit}", leave=False, delay=delay) as shown:
            yield Bar(shown.update)


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """For a call that may be long. Its `progress` decides whether compilations are announced."""
    with set_to(_progress, progress), interrupts.kept():
        yield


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
