"""Timing a case against its peers, after checking that they agree."""

import gc
import importlib
import operator
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.device import assert_agree
from jaxreg._runtime import engine

Row = dict[str, Any]
_WARMING_SECONDS = 8


class Peer(NamedTuple):
    name: str
    run: Callable[[], Any]
    """Returns arrays, keyed by their path in jaxreg's result."""
    target: float | None = None
    scale: float = 1
    """How many times its sample the whole job is."""
    rtol: float = 1e-7
    atol: float = 1e-9


def peer_from(name: str, function: str, *arguments: Any, **options: Any) -> Callable[[], Peer]:
    """Its module is imported late, so that its memory is not counted as jaxreg's."""

    def make() -> Peer:
        module, _, attribute = function.partition(".")
        run = getattr(importlib.import_module(f"benchmarks.peers.{module}"), attribute)
        return Peer(name, partial(run, *arguments), **options)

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


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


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


def warm_up(ours: Callable[[], Any], compiling: list[float]) -> int:
    """Repeat a call until the engine has compiled what it will, and say at which call it did."""
    last, calls, quiet = 1, 1, 0.0
    while quiet < _WARMING_SECONDS:
        n_compiled, account, calls = len(compiling), dict(engine._cost_so_far), calls + 1  # noqa: SLF001
        quiet += timed(ours)[0]
        if len(compiling) > n_compiled:
            last, quiet = calls, 0.0
        elif account == engine._cost_so_far:  # noqa: SLF001
            break  # Nothing is on its way to being compiled.
    return last


def warmed_up(function: Callable[[], Any]) -> Callable[[], Any]:
    """For a peer that is jaxreg too."""
    warm_up(function, compile_times())
    return function


def measure(
    ours: Callable[[], Any],
    *make_peers: Callable[[], Peer],
    rounds: int = 11,
    note: str = "",
    warms_up: bool = True,
) -> Row:
    """Median times over three alternating turns. jaxreg's peak memory is read before peers load.

    `warms_up` is false for what is always compiled by its first call.
    """
    compiling = compile_times()
    first, result = timed(ours)
    found = {
        "first": first,
        "compiled_by": warm_up(ours, compiling) if warms_up else 1,
        "note": note,
    }
    found["memory"] = peak_megabytes()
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
        {"name": p.name, "time": t * p.scale, "target": p.target} for p, t in zip(peers, others)
    ]
    return found | {"time": own, "peers": rows}
