"""Time mixed models against lmerTest and lme4."""

import shutil
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxreg
from benchmarks import harness
from benchmarks.harness import duration

_LOOPED = 100
"""The loop's time is scaled up from this many outcomes."""


class Data(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    group: np.ndarray
    cluster: np.ndarray
    controls: np.ndarray


class Case(NamedTuple):
    random: str
    n_outcomes: int
    n_rows: int
    n_clusters: int
    missing: float = 0.0


def simulated(case: Case) -> Data:
    rng, shape = np.random.default_rng(0), (case.n_outcomes, case.n_rows)
    cluster = np.sort(np.arange(case.n_rows, dtype=np.int32) % case.n_clusters)
    x, controls = rng.normal(size=case.n_rows), rng.normal(size=(case.n_rows, 2))
    level, slope = rng.normal(size=(2, case.n_outcomes, case.n_clusters))
    y = 0.5 * x + 0.2 * controls.sum(1) + level[:, cluster] + rng.normal(size=shape)
    y += 0.4 * (case.random == "slope") * slope[:, cluster] * x
    y[rng.random(shape) < case.missing] = np.nan
    return Data(x, y, cluster % 2, cluster, controls)


def _first_analysis(data: Data, random: str) -> tuple[float, np.ndarray]:
    """`analyze`, with every column of its main table."""
    import pandas as pd

    outcomes = pd.DataFrame(data.y.T, copy=False).add_prefix("y")
    controls = pd.DataFrame(data.controls, copy=False).add_prefix("z")
    design = controls.assign(x=data.x, group=data.group, id=data.cluster)
    table = pd.concat([outcomes, design], axis=1)
    roles = {"y": list(outcomes), "x": "x", "group": "group", "adjust": list(controls)}

    def pvalues() -> np.ndarray:
        analysis = jaxreg.analyze(table, **roles, cluster="id", random=random, covariance="pooled")
        return analysis.table["slope_difference_pvalue"].to_numpy()

    return harness.timed(pvalues)


def _in_r(data: Data, random: str) -> tuple[float, np.ndarray]:
    """The seconds by R's own clock, scaled up, and each outcome's estimate, error and p-value."""
    sample, script = data.y[:_LOOPED], Path(__file__).parent / "peers" / "mixed.R"
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([data.x, data.group, data.cluster, data.controls.T, sample]).tofile(
            Path(folder) / "input"
        )
        command = ["Rscript", str(script), random, *map(str, sample.shape[::-1])]
        seconds, *found = map(float, subprocess.check_output(command, cwd=folder).split())
    return seconds * len(data.y) / len(sample), np.reshape(found, (-1, 3))


def measure(name: str) -> list[str]:
    case = CASES[name]
    first, from_table = _first_analysis(data := simulated(case), case.random)

    @jax.jit
    def slope_test(data: Data) -> tuple[jax.Array, ...]:
        clusters = {"cluster": data.cluster, "n_clusters": case.n_clusters, "random": case.random}
        effect = jaxreg.slope_difference(
            jaxreg.fit(*data[:3], adjust=data.controls, covariance="pooled", **clusters)
        )
        return effect.estimate, effect.stderr, effect.pvalue

    on_device = jax.device_put(data)
    ours = np.transpose(slope_test(on_device))
    again = statistics.median(harness.timed(partial(slope_test, on_device))[0] for _ in range(3))
    cells = harness.own_cells(first, again)
    np.testing.assert_allclose(from_table, ours[:, 2], 1e-4, equal_nan=False)
    if not shutil.which("Rscript"):
        return [*cells, ""]
    seconds, theirs = _in_r(data, case.random)
    # lme4 stops its search sooner, and now and then far from the minimum.
    agree = np.isclose(ours[: len(theirs)], theirs, 2e-3, 1e-4).all(1)
    assert agree.mean() >= 0.95, f"Only {agree.mean():.0%} of the fits agree with R's."
    return [*cells, f"{duration(seconds)}: {seconds / first:,.1f}x, {seconds / again:,.0f}x"]


CASES = {
    **{
        f"20,000 outcomes, {random}{', 10% missing' * bool(missing)}": Case(
            random, 20_000, 160, 30, missing
        )
        for random in ("intercept", "slope")
        for missing in (0, 0.1)
    },
    **{f"1 million rows, {r}": Case(r, 1, 1_000_000, 50_000) for r in ("intercept", "slope")},
}


def main(wanted: list[str]) -> None:
    measured = harness.in_own_processes(measure, CASES, (), wanted)
    harness.tabulate(measured, ["R"], None if wanted else "mixed")
