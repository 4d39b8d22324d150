"""Time Cox regression against survival, and generalised mixed models against lme4."""

import shutil
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxreg
from benchmarks import harness
from benchmarks.harness import duration

_LOOPED = {"glmer": 60, "coxph": 500, "coxph.fit": 2000}
"""The loops' times are scaled up from so many datasets."""


class Case(NamedTuple):
    arrays: dict[str, np.ndarray]
    """The arguments of `fit`."""
    options: dict[str, Any]
    for_r: np.ndarray
    """The design's columns."""
    own: str
    """The argument that differs by dataset."""
    peers: tuple[str, ...]


def yes_or_no(n_outcomes: int, n_rows: int, cluster_size: int) -> Case:
    rng, cluster = np.random.default_rng(0), np.arange(n_rows, dtype=np.int32) // cluster_size
    x, n_clusters = rng.normal(size=n_rows), n_rows // cluster_size
    eta = 0.5 * x + rng.normal(size=(n_outcomes, n_clusters))[:, cluster]
    y = 1.0 * (rng.logistic(size=eta.shape) < eta)
    arrays = {"x": x, "y": y, "group": cluster % 2, "cluster": cluster}
    options = {"family": "binomial", "random": "intercept", "n_clusters": n_clusters}
    return Case(arrays, options, np.stack([x, cluster % 2, cluster]), "y", ("glmer",))


def biomarkers(n_markers: int, n_rows: int) -> Case:
    rng, group = np.random.default_rng(0), np.arange(n_rows, dtype=np.int32) % 2
    x, controls = rng.normal(size=(n_markers, n_rows)), rng.normal(size=(n_rows, 3))
    event = rng.exponential(np.exp(0.3 * group - 0.3 * controls.sum(1)))
    end = rng.exponential(2, n_rows)
    time, observed = np.ceil(365 * np.minimum(event, end)), 1.0 * (event <= end)
    arrays = {"x": x, "y": time, "group": group, "observed": observed, "adjust": controls}
    for_r = np.vstack([time, observed, group, controls.T])
    return Case(arrays, {"family": "cox"}, for_r, "x", ("coxph", "coxph.fit"))


def _first_call(case: Case) -> np.ndarray:
    """`analyze`, with every column of its table. It takes one x, so biomarkers go to `fit`."""
    arrays, own = dict(case.arrays), case.arrays[case.own]
    if case.own == "x" and len(own) > 1:
        fit = jaxreg.fit(**arrays, **case.options, covariance="pooled")
        return np.asarray(jaxreg.slope_difference(fit).estimate)
    many = {name: arrays.pop(name) for name in (case.own, "adjust") if name in arrays}
    roles: dict[str, Any] = {name: name for name in arrays}
    for name, values in many.items():
        columns = {f"{name}{i}": v for i, v in enumerate(values.T if name == "adjust" else values)}
        arrays, roles[name] = arrays | columns, list(columns)
    options = {name: value for name, value in case.options.items() if name != "n_clusters"}
    table = jaxreg.analyze(arrays, **roles, **options, covariance="pooled").table
    return table["slope_difference_estimate"]


def _in_r(case: Case, peer: str) -> tuple[float, np.ndarray]:
    """The seconds by R's own clock, scaled up, and each dataset's estimate and error."""
    every, script = case.arrays[case.own], Path(__file__).parent / "peers" / "likelihoods.R"
    sample = every[: _LOOPED[peer]]
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([case.for_r, sample]).tofile(Path(folder) / "input")
        command = ["Rscript", str(script), peer, str(sample.shape[1])]
        seconds, *found = map(float, subprocess.check_output(command, cwd=folder).split())
    return seconds * len(every) / len(sample), np.reshape(found, (-1, 2))


def measure(name: str) -> list[str]:
    case = (CASES | FURTHER)[name]()
    first, from_first = harness.timed(partial(_first_call, case))

    @jax.jit
    def slope_test(arrays: dict[str, jax.Array]) -> tuple[jax.Array, ...]:
        effect = jaxreg.slope_difference(jaxreg.fit(**arrays, **case.options, covariance="pooled"))
        return effect.estimate, effect.stderr, effect.pvalue

    on_device = jax.device_put(case.arrays)
    estimate, stderr, _ = map(np.asarray, slope_test(on_device))
    again = statistics.median(harness.timed(partial(slope_test, on_device))[0] for _ in range(3))
    cells, said = harness.own_cells(first, again), []
    np.testing.assert_allclose(from_first, estimate, 1e-4, 1e-5)
    for peer in case.peers if shutil.which("Rscript") and name in CASES else ():
        seconds, theirs = _in_r(case, peer)
        # Laplace's approximation is off by some hundredths of an error, and more for many clusters.
        off = np.abs(estimate[: len(theirs)] - theirs[:, 0]) / stderr[: len(theirs)]
        assert off.max() < (0.25 if peer == "glmer" else 1e-4), f"{peer} is {off.max():.2g} se off."
        said.append(
            f"`{peer}` {duration(seconds)}: {seconds / first:,.1f}x, {seconds / again:,.1f}x"
        )
    return [*cells, "; ".join(said)]


CASES = {
    "20,000 logistic outcomes, 40 clusters of 5": partial(yes_or_no, 20_000, 200, 5),
    "A logistic outcome, 1 million rows in 50,000 clusters": partial(yes_or_no, 1, 10**6, 20),
    "Cox, 20,000 biomarkers x 300 patients": partial(biomarkers, 20_000, 300),
    "Cox, 1 million patients": partial(biomarkers, 1, 10**6),
}
FURTHER = {
    "Tenfold biomarkers": partial(biomarkers, 200_000, 300),
    "Tenfold patients": partial(biomarkers, 1, 10**7),
    "Tenfold logistic outcomes": partial(yes_or_no, 200_000, 200, 5),
    "Tenfold logistic rows": partial(yes_or_no, 1, 10**7, 20),
}


def main(wanted: list[str]) -> None:
    measured = harness.in_own_processes(measure, CASES, FURTHER, wanted)
    harness.tabulate(measured, ["R"], None if wanted else "likelihoods")
