"""Time the families against statsmodels, blocked NumPy and R."""

import gc
import shutil
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxreg
from benchmarks import harness
from benchmarks.harness import duration

OPTIONS: dict[str, dict[str, Any]] = {
    "logit": {"family": "binomial"},
    "probit": {"family": "binomial", "link": "probit"},
    "poisson": {"family": "poisson"},
    "negative_binomial": {"family": "negative_binomial"},
    "lognormal": {"family": "lognormal"},
}
_LOOPED = 200
"""The loops' times are scaled up from this many outcomes."""


class Data(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    group: np.ndarray
    controls: np.ndarray

    @property
    def design(self) -> np.ndarray:
        """With the difference in slopes last."""
        x, _, group, controls = self
        return np.column_stack([np.ones_like(x), x, group, controls, x * group])


def simulated(family: str, n_outcomes: int, n_rows: int, n_controls: int) -> Data:
    rng, group = np.random.default_rng(0), np.arange(n_rows, dtype=np.int32) % 2
    x, controls = rng.normal(size=n_rows), rng.normal(size=(n_rows, n_controls))
    eta, shape = 0.5 * x + 0.3 * group + 0.2 * controls.sum(1), (n_outcomes, n_rows)
    if OPTIONS[family]["family"] == "binomial":
        y = rng.logistic(size=shape) < eta
    elif family == "lognormal":
        y = np.exp(eta + rng.normal(size=shape))
    else:
        y = rng.poisson(
            np.exp(1 + eta) * (rng.gamma(2, 0.5, shape) if "neg" in family else 1), shape
        )
    return Data(x, y.astype(float), group, controls)


def _analysis(data: Data, **options: Any) -> Callable[[], np.ndarray]:
    """`analyze`, with every column of its main table."""
    import pandas as pd

    outcomes = pd.DataFrame(data.y.T, copy=False).add_prefix("y")
    controls = pd.DataFrame(data.controls, copy=False).add_prefix("z")
    table = pd.concat([outcomes, controls.assign(x=data.x, group=data.group)], axis=1)
    roles = {"y": list(outcomes), "x": "x", "group": "group", "adjust": list(controls)}
    return lambda: jaxreg.analyze(table, **roles, **options).table["equal_slopes_pvalue"].to_numpy()


def _median_seconds(function: Callable[[], Any], rounds: int) -> float:
    return statistics.median(harness.timed(function)[0] for _ in range(rounds))


def _peers(family: str, data: Data, ours: list[np.ndarray]) -> dict[str, float]:
    from benchmarks.peers import generalized as peers

    sample, design, seconds = data.y[:_LOOPED], data.design, {}
    peers.statsmodels_loop(family, design[:200], sample[:2, :200])
    runs = {"statsmodels": partial(peers.statsmodels_loop, family, design, sample)}
    if family in ("logit", "poisson") and len(data.y) > 1:
        runs["NumPy"] = partial(peers.blocked_numpy, family, design, data.y)
    for name, run in runs.items():
        time.sleep(0.3)
        elapsed, theirs = harness.timed(run)
        gc.collect()  # Its results hold cycles, and would fill the memory.
        elapsed = min(elapsed, harness.timed(run)[0])
        seconds[name] = elapsed * len(data.y) / len(theirs)
        for own in ours:  # The peers stop their searches sooner than jaxreg does.
            np.testing.assert_allclose(own[: len(theirs)], theirs, 0, 1e-3, err_msg=name)
    if shutil.which("Rscript") and len(data.y) > 1:
        elapsed, theirs = peers.r_loop(family, design, sample)
        seconds["R"] = elapsed * len(data.y) / len(theirs)
        np.testing.assert_allclose(ours[0][: len(theirs)], theirs, 0, 1e-3, err_msg="R")
    return seconds


def measure(name: str) -> list[str]:
    family, shape, covariance = (CASES | FURTHER)[name]
    data, options = simulated(family, *shape), OPTIONS[family] | {"covariance": covariance}
    first, from_table = harness.timed(_analysis(data, **options))

    @jax.jit
    def slope_test(data: Data) -> jax.Array:
        return jaxreg.equal_slopes(jaxreg.fit(*data[:3], adjust=data.controls, **options)).pvalue

    on_device = jax.device_put(data)
    from_arrays = np.asarray(slope_test(on_device))
    again = _median_seconds(partial(slope_test, on_device), 5)
    cells = harness.own_cells(first, again)
    np.testing.assert_allclose(from_table, from_arrays, 1e-5)
    del on_device
    peers = _peers(family, data, [from_table, from_arrays]) if covariance == "pooled" else {}
    return cells + [
        f"{duration(t)}: {t / first:.2g}x, {t / again:,.{int(t < 10 * again)}f}x" if t else ""
        for t in map(peers.get, ("statsmodels", "NumPy", "R"))
    ]


MANY, LONG = (20_000, 200, 5), (1, 2_000_000, 10)
CASES = {
    "20,000 outcomes, logit": ("logit", MANY, "pooled"),
    "20,000 outcomes, Poisson": ("poisson", MANY, "pooled"),
    "20,000 outcomes, negative binomial": ("negative_binomial", MANY, "pooled"),
    "2 million rows, logit": ("logit", LONG, "pooled"),
}
FURTHER = {
    "20,000 outcomes, probit": ("probit", MANY, "pooled"),
    "20,000 outcomes, lognormal": ("lognormal", MANY, "pooled"),
    "20,000 outcomes, HC3, logit": ("logit", MANY, "HC3"),
    "2 million rows, Poisson": ("poisson", LONG, "pooled"),
    "2 million rows, HC3, logit": ("logit", LONG, "HC3"),
}


def main(wanted: list[str]) -> None:
    measured = harness.in_own_processes(measure, CASES, FURTHER, wanted)
    harness.tabulate(
        measured, ["statsmodels", "Blocked NumPy", "R"], None if wanted else "families"
    )
