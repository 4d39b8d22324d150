"""The cases."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxreg
from benchmarks import controls, genomes, resampling
from benchmarks.harness import (
    Peer,
    Row,
    measure,
    outcomes_table,
    peer_from,
    pooled_peer,
    random_rows,
    warmed_up,
)


def compare(datasets: int, rows: int, targets: tuple[Any, ...]) -> Row:
    """From NumPy arrays."""
    data = random_rows(datasets, rows)
    sample, scale = [each[:100] for each in data], datasets / 100
    return measure(
        lambda: jaxreg.compare(*data, covariance="pooled"),
        peer_from("NumPy + SciPy", "two_groups.with_numpy", *data, target=targets[0], rtol=1e-6),
        peer_from("Numba + SciPy", "compiled.with_numba", *data, target=targets[1], rtol=1e-6),
        peer_from(
            "statsmodels loop, timed on 100",
            "two_groups.with_statsmodels",
            *sample,
            target=targets[2],
            scale=scale,
        ),
    )


def robust_compare(covariance: str, most: float) -> Row:
    """`most` is the target, as a multiple of the pooled one's time."""
    data = random_rows(100_000, 100)
    run = partial(jaxreg.compare, *data)
    numpy = peer_from("NumPy + SciPy", "robust.with_numpy", *data, target=3, rtol=1e-4, atol=1e-6)
    peers = [pooled_peer(run, 1 / most), *[numpy] * (covariance == "robust")]
    return measure(partial(run, covariance=covariance), *peers)


def large_table(rows: int, seed: int = 0) -> Any:
    import polars as pl

    rng = np.random.default_rng(seed)
    group = pl.Series(["control", "treated"]).gather(rng.integers(0, 2, rows, np.int8))
    return pl.DataFrame(
        {
            "subgroup": rng.integers(0, 10_000, rows),
            "group": group,
            "x": rng.normal(size=rows),
            "y": rng.normal(size=rows),
        }
    )


def analyzed(data: Any) -> dict[str, Any]:
    return jaxreg.analyze(
        data, y="y", x="x", group="group", by="subgroup", covariance="pooled", progress=False
    ).table.to_dict()


def analyze(rows: int, target: float | None) -> Row:
    table = large_table(rows)
    peer = peer_from("Polars + SciPy", "tables.with_polars", table, target=target, rtol=1e-6)
    return measure(lambda: analyzed(table), peer, rounds=3)


def read_csv(decimal: str) -> Row:
    import polars as pl

    from jaxreg._files.hints import Hints
    from jaxreg._files.reading import read_table

    style: Any = {"separator": ";", "decimal_comma": True} if decimal == "," else {}
    hints = Hints(numbers=("x", "y"), labels=("group", "subgroup"), either=(), note=print)

    def numbers(table: Any) -> dict[str, Any]:
        return {name: table[name].to_numpy() for name in "xy"}

    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/table.csv"
        large_table(5_000_000).write_csv(path, **style)
        peer = Peer("Polars, with no checks", lambda: numbers(pl.read_csv(path, **style)), 0.25)
        return measure(lambda: numbers(read_table(path, hints).table), lambda: peer, warms_up=False)


def stream(millions: int) -> Row:
    return measure(
        lambda: analyzed(large_table(10**6, seed) for seed in range(millions)),
        rounds=1,
        note="includes making the rows",
    )


def general() -> Row:
    data = random_rows(10_000, 200, g=4, r=(3,))
    given, run = (
        jax.device_put(data),
        jax.jit(
            lambda *data: jaxreg.summarize(
                jaxreg.fit_multiple(*data, n_groups=4, covariance="pooled")
            )
        ),
    )
    return measure(
        lambda: run(*given),
        peer_from("NumPy + SciPy", "general.with_numpy", *data, 4, target=2, rtol=1e-6),
        peer_from(
            "statsmodels loop, timed on 100",
            "general.with_statsmodels",
            *(each[:100] for each in data),
            4,
            target=200,
            scale=100,
        ),
    )


def clustered(
    rows: int, covariance: str, target: float | None = None, is_table: bool = False
) -> Row:
    """From NumPy arrays, with 50 rows to a cluster and the rows in no order."""
    x, y, group = random_rows(rows)
    cluster, y = np.random.default_rng(1).integers(0, rows // 50, rows), y - 0.2 * group * x

    def ours() -> Any:
        if is_table:
            table, roles = (
                {"x": x, "y": y, "g": group, "c": cluster},
                {"y": "y", "x": "x", "group": "g"},
            )
            found = jaxreg.analyze(table, **roles, cluster="c", covariance=covariance).table
            return {name.removeprefix("slope_difference_"): found[name][0] for name in found}
        fit = jaxreg.fit(x, y, group, cluster=cluster, covariance=covariance)
        return jaxreg.slope_difference(fit)

    # With so many clusters, CR3 is all but equal to the CR1 that statsmodels has.
    close = {"rtol": 1e-7 if covariance == "CR1" else 1e-3, "target": target}
    peers = [peer_from("statsmodels, CR1", "general.clustered", x, y, group, cluster, **close)]
    return measure(ours, *peers * bool(target), rounds=1)


class _Focal(NamedTuple):
    interaction: jaxreg.Effect
    average: jaxreg.Effect
    region: Any


def focal(n_datasets: int, **options: Any) -> Row:
    x, y, _ = random_rows(n_datasets, 100)
    data = x, y, np.random.default_rng(1).normal(size=x.shape)

    @jax.jit
    def ours(*given: jax.Array) -> _Focal:
        fit = jaxreg.fit_focal(*given, **{"covariance": "pooled"} | options)
        found = (
            jaxreg.slope_difference(fit),
            jaxreg.average_distance(fit),
            jaxreg.johnson_neyman(fit),
        )
        return _Focal(*found)

    peers = [] if options else [peer_from("NumPy + SciPy", "focal.with_numpy", *data, target=2)]
    return measure(partial(ours, *jax.device_put(data)), *peers, warms_up=False)


def analyze_splines(n_outcomes: int, **options: Any) -> Row:
    table = outcomes_table(np.random.default_rng(0).normal(size=(2 + n_outcomes, 128)))
    roles: dict[str, Any] = {
        "y": list(table.columns.drop(["x", "group"])),
        "x": "x",
        "group": "group",
    }

    def tables(curve: str) -> dict[str, Any]:
        analysis = jaxreg.analyze(table, **roles, **options, curve=curve)
        analysis.table, analysis.regions  # noqa: B018
        return {}

    def lines() -> Peer:
        return Peer("the same with lines", warmed_up(partial(tables, "line")), 0.2)

    return measure(partial(tables, "spline"), lines, rounds=3)


def screen(size: int) -> Row:
    x, y = np.random.default_rng(0).normal(size=(2, size, 200))
    group = np.arange(200) % 2
    ours = partial(
        jaxreg.screen, *jax.device_put((x, y, group)), covariance="pooled", progress=False
    )
    if size > 4096:
        return measure(ours, rounds=1, warms_up=False) | {"most_memory": 1500}
    return measure(
        ours,
        peer_from("tiled NumPy + SciPy", "pairs.with_numpy", x, y, group, 1000, target=1, atol=0),
        peer_from("the bare matrix product", "pairs.bare_product", x, y),
    )


def potthoff(*shape: int, rounds: int = 3) -> Row:
    data = np.random.default_rng(0).normal(size=(4, *shape))
    given = jax.device_put(tuple(data))

    direct = peer_from("direct sum in NumPy", "resampling.direct_potthoff", *data, target=100)
    peers = [direct] * (shape == (20,))
    return measure(lambda: jaxreg.potthoff_intercepts(*given), *peers, rounds=rounds)


CASES: dict[str, Callable[[], Row]] = {
    "Default `compare`, 100,000 x 100": partial(robust_compare, "robust", 4),
    "`compare`, the same, `separate`": partial(robust_compare, "separate", 3),
    "`compare`, the same, `pooled`": partial(compare, 100_000, 100, (4, 2, 1000)),
    "`fit_focal` under `jit`, 100,000 x 100": partial(focal, 100_000),
    "`analyze`, 5 million rows, 10,000 subgroups": partial(analyze, 5_000_000, 1),
    "CR3, 5 million rows in 100,000 clusters": partial(clustered, 5_000_000, "CR3", 3),
    **controls.CASES,
    **genomes.CASES,
    **resampling.CASES,
    "Potthoff, 20 + 20": partial(potthoff, 20, rounds=1),
}
FURTHER: dict[str, Callable[[], Row]] = {
    "`analyze`, 50 million rows": partial(analyze, 50_000_000, None),
    "`analyze`, stream of 100 million rows": partial(stream, 100),
    "The command's reader, CSV of 5 million rows": partial(read_csv, "."),
    "The command's reader, decimal commas": partial(read_csv, ","),
    "10,000 x 200, 4 groups, 3 covariates, all pairs": general,
    "CR1, 5 million rows in 100,000 clusters": partial(clustered, 5_000_000, "CR1", 3),
    "CR3 by `analyze`, 5 million rows": partial(clustered, 5_000_000, "CR3", 3, is_table=True),
    "CR3, 20 million rows in 400,000 clusters": partial(clustered, 20_000_000, "CR3"),
    "`analyze`, splines and regions, 12,625 outcomes x 128 rows": partial(analyze_splines, 12_625),
    "`analyze`, splines with HC3": partial(analyze_splines, 12_625, covariance="HC3"),
    "`analyze`, splines, 126,250 outcomes": partial(analyze_splines, 126_250),
    "`fit_focal`, 10,000 x 100, HC3 and 5 controls": lambda: focal(
        10_000, covariance="HC3", adjust=random_rows(100, 5)[0]
    ),
    "`screen`, 4,096 x 4,096 variables, 200 rows": partial(screen, 4096),
    "`screen`, 40,000 x 40,000": partial(screen, 40_000),
    "Potthoff, 100 + 100": partial(potthoff, 100),
    "Potthoff, 10,000 datasets of 10 + 10": partial(potthoff, 10_000, 10),
    **controls.FURTHER,
    **genomes.FURTHER,
    **resampling.FURTHER,
}
"""Ten times the size, and other options. They are run by name."""
