"""Simulate awkward designs for docs/levels.md: how often tests reject, and reports warn."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import jaxreg
from benchmarks import pages

N_DESIGNS, N_EACH, N_REPORTS = 20, 200, 10
"""For each design, so many outcomes give the rates, and the first of them each get a report."""
Table = dict[str, np.ndarray]
Draw = Callable[[np.random.Generator, int], Table]
"""One design, whose y is (outcomes, rows). Every null hypothesis holds."""


def clustered(n_clusters: int, n_treated: int, rng: np.random.Generator, count: int) -> Table:
    """Clusters of 8 rows, each with a level and a slope of its own. f is 1 in some of them."""
    cluster = np.arange(n_clusters).repeat(8)
    x = rng.normal(size=cluster.size) + rng.normal(size=n_clusters)[cluster] / 2
    level, slope = rng.normal(size=(2, count, n_clusters))[..., cluster]
    y = x + 0.7 * level + 0.3 * slope * x + rng.normal(size=level.shape)
    table = {"x": x, "y": y, "f": 1.0 * (cluster < n_treated), "c": cluster, "g": cluster % 4}
    return table | {"z": rng.normal(size=cluster.size) + rng.normal(size=n_clusters)[cluster]}


def noisy_where_treated(rng: np.random.Generator, count: int) -> Table:
    table = clustered(36, 4, rng, count)
    return table | {"y": table["x"] + (table["y"] - table["x"]) * (1 + 3 * table["f"])}


def independent(n_rows: int, rng: np.random.Generator, count: int) -> Table:
    row, (x, f) = np.arange(n_rows), rng.normal(size=(2, n_rows))
    labels = {"g": row % 2, "a": row % 3, "b": row // 3 % 4, "pair": row // 2}
    return {"x": x, "f": f, "y": x + rng.normal(size=(count, n_rows))} | labels


def spreading(rng: np.random.Generator, count: int) -> Table:
    table = independent(200, rng, count)
    return table | {"y": table["x"] + (table["y"] - table["x"]) * np.exp(0.7 * table["f"])}


def surveyed(rng: np.random.Generator, count: int) -> Table:
    return independent(400, rng, count) | {"w": rng.lognormal(0, 0.8, 400)}


def skewed(rng: np.random.Generator, count: int) -> Table:
    table = independent(90, rng, count)
    errors = rng.exponential(size=(count, 90)) - 1
    return table | {"y": table["x"] + errors * np.where(table["g"], 4, 1)}


class Case(NamedTuple):
    draw: Draw
    options: dict[str, Any]
    kind: str
    """Of the warning."""
    mend: str
    """The covariance that it names."""
    tests: tuple[str, str] = ("equal_lines", "equal_lines")
    """As asked, and then under that covariance."""
    n_each: int = N_EACH


FOCAL, CROSSED = {"focal": "f"}, {"group": ["a", "b"]}
BY_CLUSTER, SPLINE = {"cluster": "c"}, {"group": "f", "curve": "spline"}
CR1, CELLS = BY_CLUSTER | {"covariance": "CR1"}, partial(independent, 96)
CASES = {
    "CR1, focal 1 in 4 of 36 clusters": Case(
        partial(clustered, 36, 4), FOCAL | CR1, "few_clusters", "CR3"
    ),
    "CR1, spline, 12 + 88 clusters": Case(
        partial(clustered, 100, 12), SPLINE | CR1, "few_clusters", "CR3"
    ),
    "HC1, 3 x 4 cells of 8 rows": Case(
        CELLS, CROSSED | {"covariance": "HC1"}, "undercoverage", "separate"
    ),
    "HC3, the same": Case(CELLS, CROSSED | {"covariance": "HC3"}, "undercoverage", "separate"),
    "HC0, 100 absorbed levels of 2 rows": Case(
        partial(independent, 200),
        {"group": "g", "absorb": "pair", "covariance": "HC0"},
        "undercoverage",
        "HC3",
    ),
    "Pooled, sd growing with a focal variable": Case(spreading, FOCAL, "unequal_variances", "HC3"),
    "Pooled, sampling weights": Case(
        surveyed, {"group": "g", "weights": "w"}, "sampling_weights", "HC3"
    ),
    "Potthoff's intercepts, 45 + 45 skewed rows, sd ratio 4": Case(
        skewed,
        {"group": "g", "potthoff": True},
        "skewed_outcome",
        "separate",
        ("potthoff_intercepts", "ancova"),
        n_each=40,
    ),
}
BANDS = {
    "Focal 1 in 4 of 36 clusters": (partial(clustered, 36, 4), FOCAL),
    "The same, four times as noisy there": (noisy_where_treated, FOCAL),
    "The first with a control": (partial(clustered, 36, 4), FOCAL | {"adjust": "z"}),
    "Focal 1 in 8 of 36": (partial(clustered, 36, 8), FOCAL),
    "Lines, 4 + 96 clusters": (partial(clustered, 100, 4), {"group": "f"}),
    "Lines, 4 groups of 4 clusters": (partial(clustered, 16, 0), {"group": "g"}),
    "Lines over the observed range, 4 + 32": (
        partial(clustered, 36, 4),
        {"group": "f", "within": "observed"},
    ),
    "Spline, 4 + 32": (partial(clustered, 36, 4), SPLINE),
    "Spline, 18 + 18": (partial(clustered, 36, 18), SPLINE),
}


def analysed(table: Table, **options: Any) -> jaxreg.Analysis:
    """With each outcome as a dataset."""
    outcomes = {f"y{i}": y for i, y in enumerate(table["y"])}
    return jaxreg.analyze(table | outcomes | {"y": table["x"]}, y=list(outcomes), x="x", **options)


def kinds_of(table: Table, outcome: int, **options: Any) -> set[str]:
    """The warnings of a report on one outcome, with only the columns that the model names."""
    named = np.hstack([*options.values(), "x"]).tolist()
    own = {name: table[name] for name in table if name in named} | {"y": table["y"][outcome]}
    return set(jaxreg.analyze(own, y="y", x="x", **options).warnings["kind"])


def rates(case: Case, n_designs: int = N_DESIGNS, n_reports: int = N_REPORTS) -> list[float]:
    """How often the test rejects, the report warns, and the test rejects after its advice."""
    rng, found = np.random.default_rng(0), []
    mended = case.options | {"covariance": case.mend, "potthoff": False}
    for _ in range(n_designs):
        table = case.draw(rng, case.n_each)
        before, after = (
            np.mean(analysed(table, **options).table[f"{test}_pvalue"] < 0.05)
            for options, test in zip((case.options, mended), case.tests)
        )
        warns = [case.kind in kinds_of(table, i, **case.options) for i in range(n_reports)]
        found.append([before, np.mean(warns), after])
    return np.mean(found, 0).tolist()


def band_rate(draw: Draw, options: dict[str, Any], n_designs: int = N_DESIGNS) -> float:
    """How often CR3's simultaneous region of any pair is not empty."""
    rng, found = np.random.default_rng(0), []
    for _ in range(n_designs):
        table, own = draw(rng, N_EACH), options | BY_CLUSTER
        within = (table["x"].min(), table["x"].max()) if own.pop("within", None) else None
        fit = analysed(table, **own).fit
        region = jaxreg.johnson_neyman(fit, simultaneous=True, within=within)
        has_any = region.count > 0 if "curve" in options else region.kind != 0
        found.append(np.reshape(has_any, (N_EACH, -1)).any(1)[fit.status == 0])
    return float(np.concatenate(found).mean())


def false_alarms(slope: float, count: int = 1000) -> float:
    """How often a report on 20 + 20 clean rows has any warning, at this difference in slopes."""
    rng, warned = np.random.default_rng(0), []
    for _ in range(count):
        table = independent(40, rng, 1)
        table["y"] += slope * table["g"] * table["x"]
        warned.append(bool(kinds_of(table, 0, group="g")))
    return float(np.mean(warned))


def warned_table() -> str:
    rows = []
    for name, case in CASES.items():
        before, warns, after = rates(case)
        rows.append([name, f"{before:.1%}", f"{warns:.0%}", f"`{case.mend}`", f"{after:.1%}"])
    return pages.markdown(["Design", "Rejects", "Warns", "Advice", "Then rejects"], rows)


def bands_table() -> str:
    rows = [[name, f"{band_rate(*design):.1%}"] for name, design in BANDS.items()]
    return pages.markdown(["Design", "Rejects"], rows)


def alarms_table() -> str:
    slopes = 0, 0.3, 0.65, 1.5
    header = ["Difference in slopes", *(f"{slope:g}" for slope in slopes)]
    return pages.markdown(header, [["Any warning", *(f"{false_alarms(s):.1%}" for s in slopes)]])


def main() -> None:
    jaxreg.enable_float64()
    tables = {"warned": warned_table, "clustered-bands": bands_table, "alarms": alarms_table}
    for name in sys.argv[1:] or tables:
        with jaxreg.engine("numpy"):
            print(table := tables[name](), flush=True)
        pages.write("levels.md", table, name)


if __name__ == "__main__":
    main()
