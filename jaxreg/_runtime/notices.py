"""Telling the user that something slow is under way, and hearing if they stop it.

Python raises `KeyboardInterrupt` in whatever code runs next. In a finaliser, or in the callback
that JAX gives the garbage collector, an exception cannot propagate: it goes to
`sys.unraisablehook`, and a run of hours carries on. So long work listens at that hook, and raises
the interrupt again before its next step.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from jaxreg._core.settings import set_to


class _Listening(threading.local):
    """Each thread's own, since only the main one is interrupted."""

    is_on = False
    was_interrupted = False


_listening = _Listening()


def raise_if_interrupted() -> None:
    """Call this between the steps of long work."""
    if _listening.was_interrupted:
        _listening.was_interrupted = False
        raise KeyboardInterrupt


@contextlib.contextmanager
def _at_the_hook() -> Iterator[None]:
    earlier = sys.unraisablehook

    def keep(discarded: "sys.UnraisableHookArgs") -> None:
        if _listening.is_on and isinstance(discarded.exc_value, KeyboardInterrupt):
            _listening.was_interrupted = True
        else:
            earlier(discarded)

    sys.unraisablehook, _listening.is_on = keep, True
    try:
        yield
    finally:
        _listening.is_on = False
        if sys.unraisablehook is keep:
            sys.unraisablehook = earlier
        raise_if_interrupted()


@contextlib.contextmanager
def keeping_interrupts() -> Iterator[None]:
    """An interrupt that is discarded in this block is raised by its end. It is a decorator too."""
    is_outermost = not _listening.is_on and threading.current_thread() is threading.main_thread()
    with _at_the_hook() if is_outermost else contextlib.nullcontext():
        yield
        raise_if_interrupted()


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
        raise_if_interrupted()


@contextlib.contextmanager
def progress_bar(
    total: int | None, label: str, progress: bool | None, unit: str = "datasets"
) -> Iterator[Bar]:
    """By default it appears on a terminal or in a notebook, once a second has passed."""
    with keeping_interrupts():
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
    with set_to(_progress, progress), keeping_interrupts():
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
