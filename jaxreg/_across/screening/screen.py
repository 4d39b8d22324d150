"""`screen`, with the checks of its arguments and its course.

It takes a panel of x and of y at a time, so neither need fit in memory.
"""

import itertools
import operator
import warnings
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._across.screening.design import (
    TESTS,
    PairTest,
    SortedDesign,
    listed,
    pair_test,
    room_for_groups,
)
from jaxreg._across.screening.ranking import (
    LEVEL,
    Found,
    Screen,
    Totals,
    best_first,
    ranked,
    rungs_for,
)
from jaxreg._across.screening.shortlist import BestPartners, Entries, Shortlist
from jaxreg._across.screening.tiles import (
    CompleteSearch,
    Goal,
    IncompleteSearch,
    Progress,
    Search,
    Variables,
    advanced,
)
from jaxreg._core import checks, platforms
from jaxreg._core.batching import Operand, operand, take
from jaxreg._core.choices import Hypothesis
from jaxreg._core.counts import Count
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.settings import is_tracing, on_own_devices
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._fitting.design.arguments import checked_data
from jaxreg._runtime import notices
from jaxreg._runtime.compilation import bind, compiled
from jaxreg._runtime.engine import run
from jaxreg._runtime.padding import bucket, trimmed
from jaxreg._runtime.placement import Devices, Placement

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
            if count > 0:
                yield search, kept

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


MAX_TOP, MAX_VARIABLES, MAX_PAIRS = 10**6, 10**7, 10**12


@on_own_devices()
@in_float64_if_given
def screen(
    x: ArrayLike,
    y: ArrayLike | None,
    group: ArrayLike,
    *,
    top: int = 1000,
    test: Hypothesis = "equal_slopes",
    adjust: ArrayLike | None = None,
    best_per: Literal["x", "y"] | None = None,
    correction: Literal["holm", "bh"] = "holm",
    covariance: Literal["robust", "pooled", "separate"] = "robust",
    devices: Devices = None,
    progress: bool | None = None,
) -> Screen:
    """Compare two groups' lines for every x against every y, and keep the strongest pairs.

    Each pair's result is that of `fit` on it. A pair that `fit` could not test is skipped and
    counted: one with a constant or infinite variable, too few rows or a perfect fit. Among
    equal results the lower x comes first, and then the lower y.

    Args:
        x: The covariates, (m, rows). NaN leaves a row out of that variable's pairs. It may be
            a memory map larger than memory, such as genotypes in int8.
        y: The outcomes, (p, rows). With None, each x is the outcome of every other x.
        group: Codes 0 and 1, or booleans, (rows,). A negative code leaves the row out.
        top: How many pairs to keep, at most a million. Fewer come back if fewer were tested, except
            under `jit`, where the spare places hold the index -1 and NaN.
        test: "equal_slopes", "equal_lines" or "ancova".
        adjust: Controls, (rows, c), each with one slope for both groups.
        best_per: "x" or "y", to keep each such variable's best pair in place of the `top` ones. Its
            p-value is then adjusted over that variable's own tests.
        correction: "holm", or "bh" for the false discovery rate. That is exact for the discoveries
            at 0.05, and a warning says if `top` may be too few for them.
        covariance: "robust" keeps the pairs by Welch's test, and gives each the result of that or
            of `fit`'s default, whichever has the larger p-value. "separate" is Welch's alone.
            "pooled" is the quickest, but fills the list with false leads if variances differ.
        devices: Share the pairs among these devices.
        progress: Whether to show a bar. The default shows one on a terminal, for long runs.

    Returns:
        A `Screen`. x and y may each have ten million variables, and make 10^12 pairs.

    >>> import jaxreg, numpy as np
    >>> genes, group = np.random.default_rng(0).normal(size=(30, 40)), np.arange(40) % 2
    >>> genes[7] += np.where(group, 3, -3) * genes[2]
    >>> best = jaxreg.screen(genes, None, group, top=1)
    >>> print(best.x_index, best.y_index, best.n_tests)
    [2] [7] 870
    """
    top, test = checks.count("top", top, 1, MAX_TOP), checks.option("test", test, TESTS)
    checks.option("best_per", best_per, (None, "x", "y"))
    checks.option("covariance", covariance, ("robust", "separate", "pooled"))
    if checks.option("correction", correction, ("holm", "bh")) == "bh" and best_per:
        raise ValueError(
            f"{option('best_per')} adjusts over each variable's own tests, and "
            f"{option('correction', 'bh')} over all. For a false discovery rate over the "
            f"variables, leave it out, and apply that adjustment to the adjusted p-values."
        )
    data = checked_data(x, x if y is None else y, group, {"adjust": adjust})
    data = jax.tree.map(_on_every_device, data)
    n_pairs = _checked_pairs(data.x, data.y, data.group, data.adjust, y is None)
    placement, room = Placement.of(devices), room_for_groups(data.group)
    size = {None: min(top, n_pairs), "x": len(data.x), "y": len(data.y)}[best_per]
    goal = Goal(best_per, rungs_for(size, n_pairs) if correction == "bh" else ())
    shared = {"group": operand(data.group, 1), "adjust": operand(data.adjust, 2)}
    platform = platforms.of_device(devices[0]) if devices else platforms.holding(data)
    in_precision = jax.enable_x64(data.dtype == np.float64)
    with notices.showing(progress), platforms.tracing_for(platform), in_precision:
        design = run(bind(SortedDesign.of, room, data.dtype, covariance), **shared)
        course = Course(design, test, goal, size, placement)
        found = course.run(data.x, None if y is None else data.y, progress)
        result = ranked(*found, Count.known(n_pairs), goal, correction, size)
    if is_tracing():
        return result
    if correction == "bh" and not result.has_all_discoveries:
        warnings.warn(too_few_kept(top), stacklevel=2)
    return _without_spare_places(result)


def _on_every_device(values: AnyArray) -> AnyArray:
    """Every variable meets every other, so under `jit` none may stay explicitly sharded."""
    mesh = jax.typeof(values).sharding.mesh
    return jax.reshard(values, jax.NamedSharding(mesh, jax.P())) if mesh.explicit_axes else values


def _checked_pairs(
    x: AnyArray, y: AnyArray, group: AnyArray, adjust: AnyArray | None, with_itself: bool
) -> int:
    """The number of pairs, if the shapes are those of a screen."""
    for name, variables in (("x", x), ("y", y)):
        if variables.ndim != 2 or not variables.size:
            raise ValueError(
                f"{name} must have shape (variables, rows), got {variables.shape}. For one "
                f"variable, pass {name}[None]."
            )
    if group.ndim != 1 or (adjust is not None and adjust.ndim != 2):
        raise ValueError(
            "All the pairs share their rows, so group must have shape (rows,) and adjust (rows, c)."
        )
    n_pairs = len(x) * (len(y) - with_itself)
    if not n_pairs:
        raise ValueError("Without y, x needs two or more variables to pair.")
    if max(len(x), len(y)) > MAX_VARIABLES or n_pairs > MAX_PAIRS:
        raise ValueError(
            f"screen takes at most {MAX_VARIABLES:,} variables a side and {MAX_PAIRS:,} pairs, got "
            f"{len(x):,} x {len(y):,}. Screen them in parts."
        )
    return n_pairs


def too_few_kept(top: int) -> str:
    return (
        f"{option('top', top)} may be too few to hold every discovery at {LEVEL}, and the adjusted "
        "p-values are then upper bounds. Raise it."
    )


def _without_spare_places(result: Screen) -> Screen:
    pairs = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return result._replace(**trimmed(pairs, 0, int((np.asarray(result.x_index) >= 0).sum())))
