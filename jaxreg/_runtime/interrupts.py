"""Keeping a Ctrl-C that Python would discard.

Python raises `KeyboardInterrupt` in whatever code runs next. In a finaliser, or in the callback
that JAX gives the garbage collector, an exception cannot propagate: it goes to
`sys.unraisablehook`, and a run of hours carries on. So long work listens at that hook, and raises
the interrupt again before its next step.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator


class _Listening(threading.local):
    """Each thread's own, since only the main one is interrupted."""

    is_on = False
    was_interrupted = False


_listening = _Listening()


def raise_if_kept() -> None:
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
        raise_if_kept()


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """An interrupt that is discarded in this block is raised by its end. It is a decorator too."""
    is_outermost = not _listening.is_on and threading.current_thread() is threading.main_thread()
    with _at_the_hook() if is_outermost else contextlib.nullcontext():
        yield
        raise_if_kept()
