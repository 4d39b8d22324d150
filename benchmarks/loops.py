"""Time twelve equal calls on each engine, each in a new process, for docs/performance.md."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks import pages
from benchmarks.harness import chosen, in_own_process, random_rows, whole_process

ENGINES, N_CALLS = ("auto", "numpy", "xla"), 12


def factor() -> Callable[[], Any]:
    table = dict(zip("xyg", random_rows(7000))) | {"site": (np.arange(7000) % 160).astype(str)}
    roles: dict[str, Any] = {"y": "y", "x": "x", "group": "g", "adjust": "site", "progress": False}
    return lambda: jaxreg.analyze(table, **roles).table


def outcomes(n_outcomes: int, n_controls: int, covariance: str) -> Callable[[], Any]:
    (x, _, group), rng = random_rows(500), np.random.default_rng(1)
    y, controls = rng.normal(size=(n_outcomes, 500)), rng.normal(size=(500, n_controls))
    return partial(jaxreg.compare, x, y, group, adjust=controls, covariance=covariance)


def bootstrap() -> Callable[[], Any]:
    options: dict[str, Any] = {"n_resamples": 1999, "interval": "studentized"}
    key, statistic = jax.random.key(0), jaxreg.slope_difference
    return partial(jaxreg.bootstrap, key, statistic, *random_rows(1000), **options)


CASES: dict[str, Callable[[], Callable[[], Any]]] = {
    "12 x `analyze`, 7,000 rows, a factor of 160 levels": factor,
    "12 x `compare`, 20,000 x 500, 5 controls": partial(outcomes, 20_000, 5, "pooled"),
    "12 x `bootstrap`, 1,999 resamples of 1,000 rows": bootstrap,
}


def seconds(engine: str, name: str) -> float:
    call, start = CASES[name](), time.perf_counter()
    with jaxreg.engine(engine):
        for _ in range(N_CALLS):
            jax.block_until_ready(call())
    return whole_process(time.perf_counter() - start)


def main(wanted: list[str]) -> None:
    rows = []
    for name in chosen(CASES, (), wanted):
        automatic, *fixed = times = [in_own_process(partial(seconds, e), name) for e in ENGINES]
        rows.append([name, *(f"{t:.1f} s" for t in times), f"{automatic / min(fixed):.2f}x"])
        print(*rows[-1], sep=" | ", flush=True)
    if not wanted:
        header = ["Whole process", *(f'`"{name}"`' for name in ENGINES), "Over the better"]
        pages.write("performance.md", pages.markdown(header, rows), "loops")
