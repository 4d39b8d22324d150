"""Timing a case against its peers, after checking that they agree."""

import gc
import importlib
import multiprocessing
import operator
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import jax
import numpy as np

from benchmarks import pages
from benchmarks.device import assert_agree, prepare
from benchmarks.memory import peak_megabytes
from jaxreg._runtime import engine

T = TypeVar("T")
Row = dict[str, Any]
_WARMING_SECONDS = 30
_seconds_to_start = 0.0
"""Of this process, if it measures a case: until jaxreg had been imported."""


def chosen(tabled: Iterable[str], further: Iterable[str], wanted: list[str]) -> list[str]:
    """The cases whose names contain one of those wanted, or without any, those of the table."""
    every = [*tabled, *further]
    return [name for name in every if any(map(name.__contains__, wanted))] if wanted else [*tabled]


def _started(launched: float, function: Callable[[str], T], name: str) -> T:
    global _seconds_to_start
    prepare()
    importlib.import_module("jaxreg._api")
    _seconds_to_start = time.time() - launched
    return function(name)


def in_own_process(function: Callable[[str], T], name: str) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_started, time.time(), function, name).result()


def in_own_processes(
    function: Callable[[str], T], tabled: Iterable[str], further: Iterable[str], wanted: list[str]
) -> Iterator[tuple[str, T]]:
    return ((name, in_own_process(function, name)) for name in chosen(tabled, further, wanted))


def whole_process(first_call: float) -> float:
    """From the start of this process to its first result, but for making the data."""
    return _seconds_to_start + first_call


def tabulate(
    measured: Iterable[tuple[str, list[str]]], peers: list[str], marker: str | None
) -> None:
    """Print each case's `own_cells` and its peers'. They replace any marked table in the docs."""
    rows = []
    for name, cells in measured:
        rows.append([name, *cells])
        print(" | ".join(rows[-1]), flush=True)
    if marker:
        header = ["Case", "Whole process", "First `analyze`", "Slope test", "Peak memory", *peers]
        pages.write("performance.md", pages.markdown(header, rows), marker)


def own_cells(first: float, again: float) -> list[str]:
    memory = f"{peak_megabytes() / 1000:.2f} GB"
    return [f"{whole_process(first):.1f} s", f"{first:.1f} s", duration(again), memory]


def duration(seconds: float) -> str:
    if seconds >= 999.5:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


class Peer(NamedTuple):
    name: str
    run: Callable[[], Any]
    """Returns arrays, keyed by their path in jaxreg's result."""
    target: float | None = None
    scale: float = 1
    """How many times its sample the whole job is."""
    rtol: float = 1e-7
    atol: float = 1e-9
    alone: Callable[[], float] | None = None
    """The seconds of a whole process of its own, on its sample."""


def _alone(module: str, function: str, arguments: tuple) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "arguments").write_bytes(pickle.dumps(arguments))
        command = [sys.executable, "-m", "benchmarks.peers", module, function, str(path)]
        start, printed = time.time(), subprocess.check_output(command, text=True)
    ended, loading = map(float, printed.split()[-2:])
    return ended - start - loading


def peer_from(name: str, function: str, *arguments: Any, **options: Any) -> Callable[[], Peer]:
    """Its module is imported late, so that its memory is not counted as jaxreg's."""

    def make() -> Peer:
        module, _, attribute = function.partition(".")
        run = getattr(importlib.import_module(f"benchmarks.peers.{module}"), attribute)
        alone = partial(_alone, module, attribute, arguments)
        return Peer(name, partial(run, *arguments), alone=alone, **options)

    return make


def random_rows(*shape: int, g: int = 2, r: tuple[int, ...] = ()) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=shape + r), rng.integers(0, g, shape, np.int32)
    return x, rng.normal(size=shape) + (0.5 + 0.2 * group) * (x.sum(-1) if r else x), group


def outcomes_table(values: np.ndarray) -> Any:
    """The rows of `values` are x, the group, and then the outcomes."""
    import pandas as pd

    table = pd.DataFrame(values[2:].T, columns=[f"y{i}" for i in range(len(values) - 2)])
    return pd.concat([table, pd.DataFrame({"x": values[0], "group": values[1] > 0})], axis=1)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def check(ours: Any, theirs: Mapping[str, Any], peer: Peer) -> None:
    for path, expected in theirs.items():
        found = np.asarray(
            ours[path] if isinstance(ours, dict) else operator.attrgetter(path)(ours)
        )
        found = np.atleast_1d(found)[: len(expected)] if np.ndim(expected) else found
        name, is_rough = f"{peer.name}: {path}", not jax.enable_x64.value
        assert_agree(found, expected, peer.rtol, peer.atol, name, in_float32=is_rough)


def compile_times() -> list[float]:
    """A list that gains the seconds of every later compilation."""
    times: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: (
            times.append(seconds) if event.endswith("backend_compile_duration") else None
        )
    )
    return times


def warm_up(ours: Callable[[], Any], compiling: list[float]) -> None:
    """Repeat a call until the engine has compiled what it will."""
    quiet = 0.0
    while quiet < _WARMING_SECONDS:
        n_compiled, account = len(compiling), dict(engine._cost_so_far)  # noqa: SLF001
        with mock.patch.object(engine, "_with_numpy", wraps=engine._with_numpy) as evaluating:  # noqa: SLF001
            quiet += timed(ours)[0]
        if len(compiling) > n_compiled:
            quiet = 0.0
        elif not evaluating.called and account == engine._cost_so_far:  # noqa: SLF001
            break  # Nothing is on its way to being compiled.


def warmed_up(function: Callable[[], Any]) -> Callable[[], Any]:
    """For a peer that is jaxreg too."""
    warm_up(function, compile_times())
    return function


def pooled_peer(run: Callable[..., Any], target: float | None) -> Callable[[], Peer]:
    """The same call with the pooled covariance. Its numbers are others, so none is compared."""

    def pooled() -> dict[str, Any]:
        jax.block_until_ready(run(covariance="pooled"))
        return {}

    return lambda: Peer("the same, `pooled`", warmed_up(pooled), target and round(target, 2))


def measure(
    ours: Callable[[], Any],
    *make_peers: Callable[[], Peer],
    rounds: int = 6,
    note: str = "",
    warms_up: bool = True,
) -> Row:
    """Median times over three alternating turns. jaxreg's peak memory is read before peers load.

    `warms_up` is false for what is always compiled by its first call.
    """
    compiling = compile_times()
    first, result = timed(ours)
    if warms_up:
        warm_up(ours, compiling)
    found = {"whole": whole_process(first), "note": note, "memory": peak_megabytes()}
    peers = [make() for make in make_peers]
    for peer in peers:
        check(result, theirs := peer.run(), peer)
        check(ours(), theirs, peer)  # The first answer and the repeated call may differ in engine.
    del result
    runs = [ours, *(peer.run for peer in peers)]
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(min(rounds, 3)):
        for run, own_times in zip(runs, times):
            # Each library's idle threads spin for a while, and would slow the next one down.
            time.sleep(0.3)
            gc.collect()  # A peer's results may hold cycles, and would fill the memory.
            if rounds > 3:
                timed(run)
            own_times += [timed(run)[0] for _ in range(-(-rounds // 3))]
    own, *others = map(statistics.median, times)
    rows = [
        {"name": p.name, "time": t * p.scale, "target": p.target}
        | {"whole": p.alone and p.alone() + (p.scale - 1) * t}
        for p, t in zip(peers, others)
    ]
    return found | {"time": own, "peers": rows}
