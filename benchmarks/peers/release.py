"""A worker, as in processes.py, that imports the released jaxreg: `release.py JOB SIZE...`."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxreg


def outcomes_table(values: np.ndarray) -> Any:
    """The rows of `values` are x, the group, and then the outcomes."""
    import pandas as pd

    table = pd.DataFrame(values[2:].T, columns=[f"y{i}" for i in range(len(values) - 2)])
    return pd.concat([table, pd.DataFrame({"x": values[0], "group": values[1] > 0})], axis=1)


def slope_tests(table: Any) -> dict[str, np.ndarray]:
    names = list(table.columns[:-2])
    found = jaxreg.analyze(table, y=names, x="x", group="group", progress=False).table
    return {name: found[name].to_numpy() for name in ("equal_slopes_pvalue", "ancova_estimate")}


def _potthoff(samples: tuple) -> dict[str, np.ndarray]:
    result = jaxreg.potthoff_intercepts(*samples)
    return {
        name: np.asarray(getattr(result, name)) for name in ("pvalue", "estimate", "low", "high")
    }


def _job(name: str, values: np.ndarray) -> Callable[[], dict[str, np.ndarray]]:
    if name == "analyze":
        return partial(slope_tests, outcomes_table(values))
    return partial(_potthoff, jax.device_put(tuple(values)))


def main(name: str, *shape: str) -> None:
    jaxreg.enable_float64()
    job = _job(name, np.fromfile("input").reshape([*map(int, shape)]))
    for call, _ in enumerate(sys.stdin):
        results = job()
        for field in results if call == 0 else ():
            results[field].tofile(f"{field}.result")
        print(flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
