"""Simulate the default tests' size and power, for docs/levels.md. Name tables to run only those."""

import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import jaxreg
from benchmarks import designs, pages
from benchmarks.counts import counts_table
from benchmarks.designs import Arguments, Design

N_DATASETS, PER_DESIGN = 4000, 250
"""Clusters' sizes are drawn again for each so many."""
TESTS = "Slopes", "Distance", "Equal lines", "Tukey", "Band"


def draws(design: Design, count: int, step: int = PER_DESIGN) -> Iterator[Arguments]:
    rng = np.random.default_rng(0)
    return (design(rng, min(step, count)) for _ in range(0, count, step))


def fitted(arguments: Arguments, **options: str) -> jaxreg.Fit:
    return (jaxreg.fit_curve if "curve" in arguments else jaxreg.fit)(**arguments, **options)


def least(pvalues: np.ndarray) -> np.ndarray:
    """Of each dataset's pairs."""
    return np.reshape(pvalues, (len(pvalues), -1)).min(1)


def first(pvalues: np.ndarray) -> np.ndarray:
    return np.reshape(pvalues, (len(pvalues), -1))[:, 0]


def band_pvalues(fit: jaxreg.Fit) -> np.ndarray:
    """0 where any pair's simultaneous region is not empty, and 1 elsewhere."""
    region = jaxreg.johnson_neyman(fit, simultaneous=True, pairs="all")
    is_empty = region.count == 0 if fit.knots is not None else region.kind == 0
    return least(np.where(np.asarray(region.status) == 0, is_empty, np.nan))


def pvalues_of(fit: jaxreg.Fit) -> list[np.ndarray]:
    """Of the `TESTS`."""
    return [
        np.asarray(jaxreg.equal_slopes(fit).pvalue),
        first(jaxreg.average_distance(fit).pvalue),
        np.asarray(jaxreg.equal_lines(fit).pvalue),
        least(jaxreg.average_distance(fit, simultaneous="tukey", pairs="all").pvalue),
        band_pvalues(fit),
    ]


def rejections(pvalues: np.ndarray, alpha: float = 0.05) -> np.ndarray:
    """The share along the last axis, among the tests that exist."""
    return (pvalues < alpha).sum(-1) / np.isfinite(pvalues).sum(-1)


def sizes(design: Design, count: int = N_DATASETS) -> np.ndarray:
    """How often each of the `TESTS` rejects, and then the classical test of the slopes."""
    found = []
    for arguments in draws(design, count):
        is_clustered = "cluster" in arguments and "random" not in arguments
        classical = fitted(arguments, covariance="CR1" if is_clustered else "pooled")
        found.append([*pvalues_of(fitted(arguments)), jaxreg.equal_slopes(classical).pvalue])
    return rejections(np.concatenate(found, -1))


def report_kinds(arguments: Arguments, dataset: int) -> set[str]:
    """The warnings of a report on one dataset."""
    table = {"x": arguments["x"][dataset], "y": arguments["y"][dataset], "g": arguments["group"]}
    options = {name: arguments[name] for name in ("curve", "family", "random") if name in arguments}
    if "observed" in arguments:
        table["observed"], options["observed"] = arguments["observed"][dataset], "observed"
    if "cluster" in arguments:
        table["cluster"], options["cluster"] = arguments["cluster"], "cluster"
    if "adjust" in arguments:
        controls = {f"z{i}": column for i, column in enumerate(arguments["adjust"][dataset].T)}
        table, options["adjust"] = table | controls, list(controls)
    return set(jaxreg.analyze(table, y="y", x="x", group="g", **options).warnings["kind"])


def warnings(design: Design, kinds: set[str] | None = None, count: int = 200) -> float:
    """How often a report has a warning of these kinds, or of any."""
    [arguments] = draws(design, count, count)
    found = [report_kinds(arguments, dataset) for dataset in range(count)]
    return float(np.mean([bool(own if kinds is None else own & kinds) for own in found]))


def slope_test(design: Design, count: int, slope: float = 0, **options: str) -> np.ndarray:
    """Its p-values, where the first group's slope is greater by so much."""
    found = []
    for arguments in draws(design, count, 5000):
        arguments["y"] = arguments["y"] + slope * arguments["x"] * (arguments["group"] == 0)
        found.append(jaxreg.equal_slopes(fitted(arguments, **options)).pvalue)
    return np.concatenate(found)


def row(name: str, *rates: float, form: str = "{:.1%}") -> list[str]:
    print(*(cells := [name, *map(form.format, rates)]), sep=" | ", flush=True)
    return cells


def held_table() -> str:
    rows = [row(name, *sizes(design)) for name, design in designs.HELD.items()]
    return pages.markdown(["Design", *TESTS, "Classical slopes"], rows)


def missed_table() -> str:
    kinds = {"long_tailed_x", "skewed_outcome"}
    rows = [
        row(name, *sizes(design), warnings(design, kinds))
        for name, design in designs.MISSED.items()
    ]
    return pages.markdown(["Design", *TESTS, "Classical slopes", "Warns"], rows)


def tail_table() -> str:
    def times_nominal(design: Design, covariance: str) -> float:
        return rejections(slope_test(design, 500_000, covariance=covariance), 1e-4) / 1e-4

    rows = [
        row(
            name,
            *(times_nominal(designs.HELD[name], c) for c in ("robust", "pooled")),
            form="{:.1f}",
        )
        for name in designs.IN_THE_TAIL
    ]
    return pages.markdown(["Design", "Default", "`pooled`"], rows)


def power_table() -> str:
    rows = []
    for n in (5, 5), (10, 10), (10, 30), (50, 50):
        slope = 2.8 * np.sqrt(1 / (n[0] - 3) + 1 / (n[1] - 3))
        test = partial(slope_test, partial(designs.rows, n), 20_000, slope)
        powers = (rejections(test(covariance=name)) for name in ("robust", "pooled"))
        rows.append(row("{} + {}".format(*n), *powers))
    return pages.markdown(["Rows", "Default", "`pooled`"], rows)


def alarms_table() -> str:
    rows = [row(name, warnings(design, count=500)) for name, design in designs.CLEAN.items()]
    return pages.markdown(["Design", "Any warning"], rows)


def write(tables: dict[str, Callable[[], str]]) -> None:
    """Those that the command names, or else all."""
    jaxreg.enable_float64()
    for name in sys.argv[1:] or tables:
        pages.write("levels.md", tables[name](), name)


if __name__ == "__main__":
    write(
        {
            "held": held_table,
            "missed": missed_table,
            "tail": tail_table,
            "power": power_table,
            "counts": counts_table,
            "alarms": alarms_table,
        }
    )
