"""Time each trick of the package against the plain code that it stands for.

A trick stays while it gains a quarter on a whole call. With arguments, run only the cases whose
names contain one of them, and just print.
"""

import contextlib
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxreg
from benchmarks import cases, controls, pages
from benchmarks.harness import random_rows, timed
from benchmarks.resampling import slope_gap
from jaxreg._core.platforms import Sizes

Run = Callable[[], Any]
_SECONDS_FOR_A_VERSION = 1.5


class Trick(NamedTuple):
    description: str
    switch: str
    """The name in the package that turns it off, when it is replaced by `plain`."""
    plain: object = 0


def _never(*_: object) -> bool:
    return False


def _compiled(function: Callable[..., Any], *arguments: Any) -> Run:
    jax.clear_caches()  # Otherwise another version's trace would be used again.
    arguments = jax.device_put(arguments)
    return partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def _compare() -> Run:
    return _compiled(jaxreg.compare, *random_rows(100_000, 100))


def _many_groups() -> Run:
    def test(*rows: Any) -> Any:
        return jaxreg.equal_lines(jaxreg.fit(*rows, n_groups=50))

    return _compiled(test, *random_rows(1000, 500, g=50))


def _slope_test(x: Any, y: Any, group: Any, adjust: Any = None, **options: Any) -> Run:
    def test(*rows: Any) -> Any:
        fit = jaxreg.fit(*rows[:3], adjust=rows[3], **options)
        return jaxreg.slope_difference(fit).pvalue

    return _compiled(test, x, y, group, adjust)


def _outcomes(n_outcomes: int, n_rows: int) -> tuple[np.ndarray, ...]:
    x, _, group = random_rows(n_rows)
    return x, np.random.default_rng(1).normal(size=(n_outcomes, n_rows)), group


def _equal_slopes() -> Run:
    def test(*rows: Any) -> Any:
        return jaxreg.equal_slopes(jaxreg.fit(*rows)).pvalue

    return _compiled(test, *_outcomes(20_000, 500))


def _bootstrap(*rows: Any) -> Run:
    def limits(key: Any, *rows: Any) -> Any:
        return jaxreg.bootstrap(key, slope_gap, *rows, interval="percentile")

    return _compiled(limits, jax.random.key(0), *rows)


def _westfall_young() -> Run:
    options: Any = {"hypothesis": "equal_slopes", "covariance": "pooled", "n_resamples": 999}
    test = partial(jaxreg.westfall_young, **options)
    return _compiled(test, jax.random.key(0), *_outcomes(2000, 200))


def _splines() -> Run:
    def test(*rows: Any) -> Any:
        return jaxreg.equal_lines(jaxreg.fit_curve(*rows)).pvalue

    return _compiled(test, *random_rows(1000, 2000))


def _labelled() -> Run:
    table = cases.large_table(5_000_000)
    return lambda: cases.analyzed(table)["equal_slopes_pvalue"].to_numpy()


def _from_numpy() -> Run:
    return partial(jaxreg.compare, *random_rows(100_000, 100))


CASES: dict[str, tuple[Callable[[], Run], list[Trick]]] = {
    "`compare`, 100,000 x 100": (
        _compare,
        [
            Trick("Summing short rows as integers", "_fitting.moments.passes._is_short", _never),
            Trick("A table of critical values", "_inference.compare._TABLED_DF"),
            Trick("F tests from the gap's t ratios", "_inference.compare._has_one_gap", _never),
        ],
    ),
    "`compare`, 100,000 x 100, NumPy input": (
        _from_numpy,
        [Trick("Reading NumPy's memory in place", "_runtime.engine.has_large", _never)],
    ),
    "`equal_lines`, 1,000 x 500, 50 groups": (
        _many_groups,
        [Trick("Cochran's Q", "_inference.contrast_matrices._many_independent", lambda _: None)],
    ),
    "Slope test, 100,000 x 100, HC3": (
        lambda: _slope_test(*random_rows(100_000, 100), covariance="HC3"),
        [
            Trick("Adding two slices", "_core.algebra._UNROLLED"),
        ],
    ),
    "`equal_slopes`, 20,000 outcomes on 500 rows": (
        _equal_slopes,
        [
            Trick(
                "One fused pass over an outcome", "_fitting.batches.shared_designs._MAX_FUSED_SUMS"
            ),
            Trick(
                "Ending XLA's chains of copied arithmetic",
                "_core.steering.computed_once",
                lambda v: v,
            ),
        ],
    ),
    "Slope test, 20,000 outcomes on 500 rows, 5 controls, HC3": (
        lambda: _slope_test(*controls.outcomes(5), covariance="HC3"),
        [Trick("Selecting each row's group", "_fitting.moments.grouping._SELECTED_GROUPS")],
    ),
    "Slope test, 20,000 outcomes on 500 rows, 5 controls, 5% of y missing": (
        lambda: _slope_test(*controls.with_missing()),
        [Trick("Products with masks", "_fitting.batches.incomplete._MAX_PRODUCTS")],
    ),
    "Slope test, 2,000 outcomes on 500 rows, 50 absorbed levels": (
        lambda: _slope_test(*_outcomes(2000, 500), absorb=np.arange(500) % 50),
        [Trick("Keeping the dummies", "_fitting.batches.regressions._MOST_KEPT_DUMMIES")],
    ),
    "`bootstrap`, 9,999 x 1,000": (
        lambda: _bootstrap(*random_rows(1000)),
        [
            Trick("Storing the random bits", "_core.steering.kept_in_memory", lambda f, v, _: f(v)),
            Trick(
                "One fused pass over the drawn rows", "_resampling.bootstrap.pairs._MAX_FUSED_SUMS"
            ),
        ],
    ),
    "Splines, 1,000 x 2,000": (
        _splines,
        [
            Trick("Knots by counting", "_core.sorting.sizes", lambda: Sizes(sorted_values=2**31)),
        ],
    ),
    "`westfall_young`, 2,000 outcomes x 200": (
        _westfall_young,
        [
            Trick("Adding many slices", "_resampling.permutation.projections._MOST_SLICES"),
        ],
    ),
    "`analyze`, 5 million rows": (
        _labelled,
        [Trick("Comparing with a few labels", "_tables.columns._few_labels", lambda _: None)],
    ),
}


def _without(trick: Trick | None) -> contextlib.AbstractContextManager[object]:
    return mock.patch(f"jaxreg.{trick.switch}", trick.plain) if trick else contextlib.nullcontext()


def _median_times(versions: list[tuple[Trick | None, Run]]) -> list[float]:
    """The versions take turns, so that the machine's noise falls on them all."""
    turns, end = [], time.perf_counter() + _SECONDS_FOR_A_VERSION * len(versions)
    while len(turns) < 5 or time.perf_counter() < end:
        turns.append([])
        for trick, run in versions:
            with _without(trick):
                turns[-1].append(timed(run)[0])
    return list(map(statistics.median, zip(*turns)))


def measure(name: str) -> list[list[str]]:
    jax.config.update("jax_platforms", "cpu")
    jaxreg.enable_float64()
    (make, tricks), versions, results = CASES[name], [], []
    for trick in (None, *tricks):
        with _without(trick):
            versions.append((trick, run := make()))
            results.append(jax.tree.leaves([run() for _ in range(3)][-1]))
        for ours, plain in zip(results[0], results[-1], strict=True):
            np.testing.assert_allclose(ours, plain, 1e-5, 1e-9)
    ours, *plain = _median_times(versions)
    return [
        [
            name * (trick is tricks[0]),
            trick.description,
            f"`{trick.switch}`",
            f"{seconds / ours:.2f}x",
        ]
        for trick, seconds in zip(tricks, plain)
    ]


def main(wanted: list[str]) -> None:
    rows = []
    for name in CASES:
        if not wanted or any(part in name for part in wanted):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                for row in pool.submit(measure, name).result():
                    print(" | ".join(row), flush=True)
                    rows.append(row)
    if not wanted:
        header = ["Case", "Trick", "See", "Gain"]
        pages.write("performance.md", pages.markdown(header, rows), "tricks")


if __name__ == "__main__":
    main(sys.argv[1:])
