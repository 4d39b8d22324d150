"""A screen's course. It takes a panel of x and of y at a time, so neither need fit in memory."""

import itertools
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._across.screening.design import PairTest, SortedDesign, listed, pair_test
from jaxreg._across.screening.partners import BestPartners
from jaxreg._across.screening.ranking import Found, Totals, best_first
from jaxreg._across.screening.shortlist import Entries, Shortlist
from jaxreg._across.screening.tiles import (
    CompleteSearch,
    Goal,
    IncompleteSearch,
    Progress,
    Search,
    Variables,
    advanced,
)
from jaxreg._core import platforms
from jaxreg._core.batching import Operand, operand, take
from jaxreg._core.counts import Count
from jaxreg._core.settings import is_tracing
from jaxreg._core.types import AnyArray
from jaxreg._runtime import notices
from jaxreg._runtime.compilation import compiled
from jaxreg._runtime.engine import run
from jaxreg._runtime.padding import bucket
from jaxreg._runtime.placement import Placement

_BYTES_A_VALUE = 128
"""Of each side of a screen."""
_VALUES_AT_ONCE, _FEWEST_MERGED = 2**23, 2**18
_TILES_BETWEEN_NEWS = 128
"""For each device, before the progress bar moves and an interrupt is noticed."""


class Panel(NamedTuple):
    start: int
    values: AnyArray


def _panels(variables: AnyArray) -> Iterator[Panel]:
    """Of one shape, so that they share programs. The last is filled out with constants."""
    count = 1 if is_tracing() else -(-variables.size // platforms.in_memory(_BYTES_A_VALUE))
    size = -(-len(variables) // count)
    for start in range(0, len(variables), size):
        values = variables if count == 1 else np.asarray(variables[start : start + size])
        spare = size - len(values)
        yield Panel(start, np.pad(values, ((0, spare), (0, 0))) if spare else values)


class Course(NamedTuple):
    design: SortedDesign
    test: str
    goal: Goal
    size: int
    """How many pairs are kept."""
    placement: Placement

    def run(
        self, x: AnyArray, y: AnyArray | None, progress: bool | None
    ) -> tuple[list[Found], Totals]:
        outcomes, parts, totals = x if y is None else y, list[Found](), list[Totals]()
        with notices.progress_bar(
            len(x) * len(outcomes), "Screening", progress and not is_tracing(), "pairs"
        ) as bar:
            for down, across in ((a, b) for a in _panels(x) for b in _panels(outcomes)):
                shift = np.int32(down.start - across.start) if y is None else None
                variables = Variables(down.values, across.values, self.design, shift, self.test)
                variables = variables if is_tracing() else jax.device_put(variables)
                n_pairs = min(len(down.values), len(x) - down.start) * min(
                    len(across.values), len(outcomes) - across.start
                )
                for search, kept in self._searched(variables, n_pairs, bar.update):
                    found, counted = self._tested(
                        search, variables, kept, (down.start, across.start)
                    )
                    parts, totals = parts + found, [_added([*totals, counted])]
                if sum(part.x_index.size for part in parts) > max(4 * self.size, _FEWEST_MERGED):
                    best, n_failed = best_first(parts, self.goal.best_per, self.size)
                    parts = [best]
                    totals = [totals[0]._replace(n_tests=totals[0].n_tests - n_failed)]
        return parts, totals[0]

    def _empty(self, variables: Variables) -> Progress:
        n_devices, dtype, (best_per, rungs) = self.placement.n_devices, self.design.dtype, self.goal
        below = jax.tree.map(lambda zero: np.full((n_devices, len(rungs)), zero), Count.known(0))
        if best_per is not None:
            own = variables.x if best_per == "x" else variables.y
            return Progress(BestPartners.empty(len(own), dtype, n_devices), below)
        # Welch's scores are only close to their p-values' order, so some more pairs are tested.
        top = self.size + self.design.is_separate * (16 + self.size // 8)
        return Progress(
            Shortlist.empty(min(top, len(variables.x) * len(variables.y)), dtype, n_devices), below
        )

    def _searched(
        self, variables: Variables, n_pairs: int, done: Callable[[int], object]
    ) -> Iterator[tuple[Search, Progress]]:
        """A stretch of tiles at a time. A search that is known to have none is not compiled."""
        complete, empty = CompleteSearch.of(variables), self._empty(variables)
        assert complete.x.is_irregular is not None
        searches: list[Search] = [complete, IncompleteSearch.of(variables, complete.x.is_irregular)]
        settings = (self.placement, self.goal)
        stretch = _TILES_BETWEEN_NEWS * self.placement.n_devices
        if is_tracing():
            yield from (
                (s, advanced(empty, s, variables, np.int32(0), s.n_tiles, *settings))
                for s in searches
            )
            return
        counts = [int(search.n_tiles) for search in searches]
        for search, count in zip(searches, counts):
            kept = empty
            for start, stop in itertools.pairwise([*range(0, count, stretch), count]):
                kept = advanced(kept, search, variables, np.int32(start), np.int32(stop), *settings)
                jax.block_until_ready(kept)
                done(n_pairs * (stop - start) // sum(counts))
            yield from [(search, kept)] * (count > 0)

    def _tested(
        self, search: Search, variables: Variables, kept: Progress, starts: tuple[int, int]
    ) -> tuple[list[Found], Totals]:
        """A search's candidates, in parts of bounded memory."""
        candidates, totals = _candidates(kept, self.goal.best_per)
        count = candidates[0].size
        step = max(_VALUES_AT_ONCE // (self.design.order.size * self.design.spec.values_a_row()), 1)
        if not is_tracing():
            candidates = jax.device_get(candidates)
            count = min(bucket(int((candidates[0] >= 0).sum()), 64, 4), count)
        shared, found = {"search": Operand(search, ()), "variables": Operand(variables, ())}, []
        for start in range(0, count, step):
            i, j, own_tests = take(candidates, slice(start, min(start + step, count)))
            tests = run(_test_of, **shared, i=operand(i), j=operand(j))
            x_index, y_index = (
                index + first * (i >= 0).astype(i.dtype) for index, first in zip((i, j), starts)
            )
            found.append(Found(tests, x_index, y_index, own_tests))
        return found, totals


def _added(totals: list[Totals]) -> Totals:
    return totals[0] if len(totals) == 1 else _sum(totals)


@compiled()
def _sum(totals: list[Totals]) -> Totals:
    return Totals._make(reduce(operator.add, counts).refreshed() for counts in zip(*totals))


@compiled(1)
def _candidates(
    progress: Progress, best_per: str | None
) -> tuple[tuple[Array, Array, Array], Totals]:
    """The best pairs over all devices, ahead of any spare places, and their variables' tests."""
    each = [take(progress, device) for device in range(len(progress.below.rough))]
    totals = _added([Totals(own.kept.n_tests, own.below) for own in each])
    if isinstance(lists := progress.kept, Shortlist):
        _, x_index, y_index = take(
            Entries(*map(jnp.ravel, lists.entries)).best_first(), slice(lists.top)
        )
        return (x_index, y_index, 0 * x_index), totals
    best = reduce(BestPartners.joined, (take(lists, device) for device in range(len(each))))
    own = listed(best.strength >= 0)
    partner, counts = (
        jnp.where(own < 0, spare, values[own]) for spare, values in zip((-1, 0), best[1:])
    )
    return ((own, partner, counts) if best_per == "x" else (partner, own, counts)), totals


def _test_of(search: Search, variables: Variables, i: Array, j: Array) -> PairTest:
    ranked, design = search.test(variables, i, j), variables.design
    if design.covariance != "robust":
        return ranked
    model = design.model(design.spec._replace(covariance="robust"), variables.x[i], variables.y[j])
    return ranked.or_weaker(pair_test(variables.test, model))
