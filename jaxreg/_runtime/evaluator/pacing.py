"""Timing an evaluation, and giving it up when what is left would take longer than compiling."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_XLA_SORTS_SLOWER = 10
"""Sorting is the one thing at which NumPy is faster, by about this factor."""


class TooSlowError(Exception):
    """Compiling the program would be quicker than going on with NumPy."""


@dataclasses.dataclass
class Stopwatch:
    """It counts the seconds that compiling could save."""

    allowance: float = math.inf
    """What the rest of a loop may take."""
    xla_would_sort: bool = True
    """False for a program that is for NumPy alone, and sorts where XLA's own would count."""
    sorting: float = 0.0

    def now(self) -> float:
        return time.perf_counter() - self.xla_would_sort * _XLA_SORTS_SLOWER * self.sorting

    def check(self, seconds_left: float) -> None:
        if seconds_left > self.allowance:
            raise TooSlowError


running: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


def paced(turns: Sequence[T]) -> Iterator[T]:
    """A loop's turns. The quickest of two or more, since a first may import, foretells the rest."""
    stopwatch, quickest = running.get() or Stopwatch(), math.inf
    for n_done, turn in enumerate(turns, 1):
        start = stopwatch.now()
        yield turn
        quickest = min(quickest, stopwatch.now() - start)
        if n_done > 1 and n_done < len(turns):
            stopwatch.check(quickest * (len(turns) - n_done))


def timed_sort(sort: Callable[..., T]) -> Callable[..., T]:
    def timed(*values: object) -> T:
        start, result = time.perf_counter(), sort(*values)
        if (stopwatch := running.get()) is not None:
            stopwatch.sorting += time.perf_counter() - start
        return result

    return timed
