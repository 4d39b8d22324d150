"""`screen`: its checks, its course, and the tests of the pairs that it kept."""

from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxreg._across.multiplicity import holm_steps
from jaxreg._across.screening.design import TESTS, Design, PairTest, pair_test, room_for_groups
from jaxreg._across.screening.shortlist import Entries, Shortlist
from jaxreg._across.screening.tiles import (
    CompleteSearch,
    IncompleteSearch,
    Search,
    Variables,
    advanced,
)
from jaxreg._core import checks
from jaxreg._core.batching import operand, stacked, take
from jaxreg._core.counts import Count
from jaxreg._core.result import Result
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.types import AnyArray
from jaxreg._fitting.rows import checked_data
from jaxreg._runtime import notices
from jaxreg._runtime.compilation import compiled, is_tracing
from jaxreg._runtime.padding import trimmed
from jaxreg._runtime.placement import Devices, Placement

MAX_TOP, MAX_VARIABLES, MAX_PAIRS = 10**6, 10**7, 10**12
_TILES_BETWEEN_NEWS = 128
"""For each device, before the progress bar moves and an interrupt is noticed."""


class Screen(Result):
    """The strongest pairs of a screen, strongest first.

    Attributes:
        x_index, y_index: The pair's positions in x and y.
        estimate, stderr: The difference in slopes, or ANCOVA's effect: group 1 minus group 0.
            They are NaN for "equal_lines", which tests two differences at once.
        statistic, df, pvalue: t on `df` degrees of freedom, or for "equal_lines" F on (2, `df`).
        adjusted_pvalue: Holm's, over all `n_tests` tests.
        status: OK, or LOW_PRECISION for a pair that fits almost perfectly.
        n_tests, n_skipped: How many pairs were tested, and how many could not be.
    """

    _properties = ("n_tests", "n_skipped")

    x_index: Array
    y_index: Array
    estimate: Array
    stderr: Array
    statistic: Array
    df: Array
    pvalue: Array
    adjusted_pvalue: Array
    status: Array
    _tested: Count
    _skipped: Count

    @property
    def n_tests(self) -> AnyArray:
        return self._tested.whole()

    @property
    def n_skipped(self) -> AnyArray:
        return self._skipped.whole()


def screen(
    x: ArrayLike,
    y: ArrayLike | None,
    group: ArrayLike,
    *,
    top: int = 1000,
    test: str = "equal_slopes",
    adjust: ArrayLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Screen:
    """Compare two groups' lines for every x against every y, and keep the strongest pairs.

    Each pair's result is that of `fit` on it, with one error variance. A pair that `fit` could not
    test is skipped and counted: one with a constant or infinite variable, too few rows or a perfect
    fit. Among equal results the lower x comes first, and then the lower y.

    Args:
        x: The covariates, (m, rows). NaN leaves a row out of that variable's pairs.
        y: The outcomes, (p, rows). With None, each x is the outcome of every other x.
        group: Codes 0 and 1, or booleans, (rows,). A negative code leaves the row out.
        top: How many pairs to keep, at most a million. Fewer come back if fewer were tested, except
            under `jit`, where the spare places hold the index -1 and NaN.
        test: "equal_slopes", "equal_lines" or "ancova".
        adjust: Controls, (rows, c), each with one slope for both groups.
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
    data = checked_data(x, x if y is None else y, group, 2, None, adjust, "pooled", multiple=False)
    n_pairs = _checked_pairs(data.x, data.y, data.group, data.adjust, y is None)
    placement, room = Placement.of(devices), room_for_groups(data.group)
    given = data.x, None if y is None else data.y, data.group, data.adjust
    with notices.showing(progress):
        variables, searches, n_tiles, empty = _prepared(
            *given, test, room, min(top, n_pairs), placement
        )
        if is_tracing():
            run = partial(advanced, empty)
            found = [
                run(s, variables, np.int32(0), n, placement) for s, n in zip(searches, n_tiles)
            ]
            return _tested(found, variables, n_pairs)
        found = _searched(searches, list(map(int, n_tiles)), variables, empty, placement, progress)
        return _without_spare_places(_tested(found, variables, n_pairs))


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
        raise ValueError("With y=None, x needs two or more variables to pair.")
    if max(len(x), len(y)) > MAX_VARIABLES or n_pairs > MAX_PAIRS:
        raise ValueError(
            f"screen takes at most {MAX_VARIABLES:,} variables a side and {MAX_PAIRS:,} pairs, got "
            f"{len(x):,} x {len(y):,}. Screen them in parts."
        )
    return n_pairs


@compiled(4, 5, 6, 7)
def _prepared(
    x: Array,
    y: Array | None,
    group: Array,
    adjust: Array | None,
    test: str,
    room: tuple[int, int],
    top: int,
    placement: Placement,
) -> tuple[Variables, list[Search], list[Array], Shortlist]:
    dtype = checks.float_type(x, y, adjust)
    x, y, adjust = jax.tree.map(lambda values: values.astype(dtype), (x, y, adjust))
    variables = Variables(x, y, Design.of(group, adjust, room), test)
    fixed = lax.stop_gradient(variables)
    searches: list[Search] = [CompleteSearch.of(fixed), IncompleteSearch.of(fixed)]
    empty = stacked(*[Shortlist.empty(top, dtype)] * placement.n_devices)
    return variables, searches, [search.n_tiles for search in searches], empty


def _searched(
    searches: list[Search],
    n_tiles: list[int],
    variables: Variables,
    empty: Shortlist,
    placement: Placement,
    progress: bool | None,
) -> list[Shortlist]:
    """A stretch of tiles at a time. A search that has none is not compiled."""
    found, stretch = [], _TILES_BETWEEN_NEWS * placement.n_devices
    with notices.progress_bar(sum(n_tiles), "Screening", progress, "tiles") as bar:
        for search, count in zip(searches, n_tiles):
            shortlists = empty
            for start in range(0, count, stretch):
                ends = np.int32(start), np.int32(min(start + stretch, count))
                shortlists = advanced(shortlists, search, variables, *ends, placement)
                jax.block_until_ready(shortlists)
                bar.update(int(ends[1] - ends[0]))
            found += [shortlists] * (count > 0)
    return found


@compiled(2)
def _tested(found: list[Shortlist], variables: Variables, n_pairs: int) -> Screen:
    """Each search's best pairs are fitted from their rows, and those results decide."""
    top, design = take(found[0], 0).top, variables.design
    best = [
        take(Entries(*map(jnp.ravel, lists.entries)).best_first(), slice(top)) for lists in found
    ]
    _, x_index, y_index = map(jnp.concatenate, zip(*best))

    def fitted(i: Array, j: Array) -> PairTest:
        x, y = design.arranged(variables.x[i]), design.arranged(variables.outcomes[j])
        return pair_test(variables.test, design.model(x, y))

    tests = Placement().map_datasets(
        fitted, variables.at_once, i=operand(x_index), j=operand(y_index)
    )
    is_test = (x_index >= 0) & has_numbers(tests.status)
    counts = [take(lists.n_tests, i) for lists in found for i in range(len(lists.size))]
    n_tests = reduce(add, counts) - Count.of(((x_index >= 0) & ~is_test).sum())
    order = jnp.lexsort((y_index, x_index, -tests.evidence, tests.pvalue, ~is_test))[:top]
    tests, x_index, y_index, is_test = take((tests, x_index, y_index, is_test), order)
    adjusted = holm_steps(tests.pvalue, n_tests.value().astype(tests.pvalue.dtype))
    numbers = tests._asdict() | {"adjusted_pvalue": jnp.minimum(adjusted, 1)}
    del numbers["status"], numbers["evidence"]
    return Screen(
        x_index=jnp.where(is_test, x_index, -1),
        y_index=jnp.where(is_test, y_index, -1),
        **{name: jnp.where(is_test, value, jnp.nan) for name, value in numbers.items()},
        status=jnp.where(is_test, tests.status, jnp.int8(Status.TOO_FEW_ROWS)),
        _tested=n_tests,
        _skipped=Count.known(n_pairs) - n_tests,
    )


def _without_spare_places(result: Screen) -> Screen:
    pairs = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return result._replace(**trimmed(pairs, 0, int((np.asarray(result.x_index) >= 0).sum())))
