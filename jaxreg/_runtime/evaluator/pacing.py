"""Timing an evaluation, and giving it up when what is left would take longer than compiling."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

from jaxreg._core.settings import set_to

T = TypeVar("T")
_XLA_SORTS_SLOWER = 10
"""Sorting is the one thing at which NumPy is faster, by about this factor."""


class TooSlowError(Exception):
    """Compiling the program would be quicker than going on with NumPy."""


@dataclasses.dataclass
class Stopwatch:
    """It counts the seconds that compiling could save."""

    allowance: float = math.inf
    """What the rest of the work may take."""
    xla_would_sort: bool = True
    """False for a program that is for NumPy alone, and sorts where XLA's own would count."""
    sorting: float = 0.0
    n_runs: int = 1
    """How often the loops around it will still run the present code, this time included."""

    def now(self) -> float:
        return time.perf_counter() - self.xla_would_sort * _XLA_SORTS_SLOWER * self.sorting

    def check(self, seconds_a_run: float) -> None:
        if seconds_a_run * self.n_runs > self.allowance:
            raise TooSlowError


running: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


def paced(turns: Sequence[T]) -> Iterator[T]:
    """A loop's turns. The quickest of two or more, since a first may import, foretells the rest."""
    stopwatch, quickest = running.get() or Stopwatch(), math.inf
    of_the_loop = stopwatch.n_runs
    for n_done, turn in enumerate(turns):
        stopwatch.n_runs = of_the_loop * len(turns) - n_done
        if n_done > 1:
            stopwatch.check(quickest)
        start = stopwatch.now()
        yield turn
        quickest = min(quickest, stopwatch.now() - start)
    stopwatch.n_runs = of_the_loop


def for_another_thread(function: Callable[..., T]) -> Callable[..., T]:
    """With a stopwatch of its own, so that it gives up about when this thread does."""
    stopwatch = copy.copy(running.get())

    def watched(*arguments: object) -> T:
        with set_to(running, stopwatch):
            return function(*arguments)

    return watched


def timed_sort(sort: Callable[..., T]) -> Callable[..., T]:
    def timed(*values: object) -> T:
        start, result = time.perf_counter(), sort(*values)
        if (stopwatch := running.get()) is not None:
            stopwatch.sorting += time.perf_counter() - start
        return result

    return timed
