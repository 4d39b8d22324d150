"""The scripts with jaxreg."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks import device
from benchmarks.memory import peak_megabytes
from benchmarks.scripts import data


def _report(**options: Any) -> Any:
    roles = {"y": "math", "x": "ses", "group": "sex"}
    analysis = jaxreg.analyze(data.pupils(), **roles | options)
    print(analysis)
    return analysis


def two_groups(covariance: str = "robust") -> Iterable[float]:
    return _report(covariance=covariance).table.equal_slopes_pvalue


def four_groups(covariance: str) -> Iterable[float]:
    analysis = _report(group="four", adjust=["mean_ses", "sampled"], covariance=covariance)
    return analysis.table.equal_slopes_pvalue if covariance == "HC3" else analysis.fit.slope[0, :1]


def schools(covariance: str = "robust") -> Iterable[float]:
    return _report(by="school", covariance=covariance).table.equal_slopes_pvalue.dropna()


def many_lengths() -> Iterable[float]:
    device.prepare()
    return [
        jaxreg.compare(*rows, covariance="pooled").equal_slopes.pvalue
        for rows in data.datasets_of_many_lengths()
    ]


def large_table(path: str) -> Iterable[float]:
    import polars as pl

    analysis = jaxreg.analyze(
        pl.read_parquet(path), y="y", x="x", group="group", by="subgroup", covariance="pooled"
    )
    return analysis.table["equal_slopes_pvalue"]


def command(_: str, path: str) -> Iterable[float]:
    from jaxreg._cli import main

    assert main(["compare", path, "--y", "y", "--x", "x", "--group", "arm"]) == 0
    return []


def bootstrap() -> Iterable[float]:
    return _report(bootstrap=1999).table.filter(regex="_bootstrap_(stderr|low|high)$").iloc[0]


def spline() -> Iterable[float]:
    return _report(curve="spline").table.equal_slopes_pvalue


def logistic() -> Iterable[float]:
    return _report(y="minority", family="binomial").table.equal_slopes_pvalue


def mixed(random: str) -> Iterable[float]:
    roles = {"y": "bdi", "x": "month", "group": "treatment", "reference": "TAU"}
    model = {"adjust": ["baseline", "drug", "length"], "cluster": "patient", "random": random}
    print(
        analysis := jaxreg.analyze(
            jaxreg.datasets.depression(), **roles, **model, covariance="pooled"
        )
    )
    return analysis.table["equal_slopes_pvalue"]


def focal() -> Iterable[float]:
    return _report(group=None, focal="mean_ses").table.equal_slopes_pvalue


def potthoff() -> Iterable[float]:
    table = _report(by="school", potthoff=True).table
    return table.filter(regex="potthoff_.*_(pvalue|estimate|low|high)$").to_numpy().ravel()


def compare() -> Iterable[float]:
    device.prepare()
    *rows, controls = data.with_controls(300)
    return [jaxreg.compare(*rows, adjust=controls).equal_slopes.pvalue]


def studentized() -> Iterable[float]:
    device.prepare()
    *rows, controls = data.with_controls(300)
    options: dict[str, Any] = {"interval": "studentized", "n_resamples": 1999, "adjust": controls}
    found = jaxreg.bootstrap(jax.random.key(0), jaxreg.slope_difference, *rows, **options)
    return found.estimate, found.low, found.high


def westfall_young() -> Iterable[float]:
    device.prepare()
    *rows, controls = data.with_controls(200, 2000)
    options: dict[str, Any] = {"hypothesis": "equal_slopes", "covariance": "pooled"}
    found = jaxreg.westfall_young(
        jax.random.key(0), *rows, adjust=controls, n_resamples=999, **options
    )
    return np.asarray(found.statistic)


def permutation() -> Iterable[float]:
    device.prepare()
    *rows, controls = data.with_controls(300)
    return [jaxreg.permutation_test(jax.random.key(0), *rows, adjust=controls).pvalue]


def intercepts(n_rows: str) -> Iterable[float]:
    device.prepare()
    rows = np.random.default_rng(0).normal(size=(4, int(n_rows)))
    return [jaxreg.potthoff_intercepts(*rows).pvalue]


def ranks(is_asked: str) -> Iterable[float]:
    table = dict(zip("xyg", data.with_controls(100)))
    print(analysis := jaxreg.analyze(table, y="y", x="x", group="g", potthoff=is_asked == "yes"))
    return analysis.table["equal_slopes_pvalue"]


def monte_carlo() -> Iterable[float]:
    from examples.monte_carlo import study

    device.prepare()
    tests, intervals = study()
    return *tests["rejects"], *intervals["covers"]


def experiment(_: str, model: str = "") -> Iterable[float]:
    import polars as pl

    table = jaxreg.analyze(
        pl.scan_parquet("*.parquet"),
        y=data.OUTCOMES,
        x=[f"{name}_before" for name in data.OUTCOMES],
        x_per_outcome=True,
        group="arm",
        by_each=list(data.SPLITS),
        **data.MODELS[model],
    ).table
    fields = "estimate", "stderr", "pvalue_adjusted"
    return np.ravel([table[f"{e}_{f}"] for e in ("ancova", "average_distance") for f in fields])


def warehouse(_: str, model: str = "") -> Iterable[float]:
    import duckdb

    roles = {"y": "y", "x": "x", "group": "arm", "by": "subgroup"}
    print(
        analysis := jaxreg.analyze(duckdb.read_parquet("*.parquet"), **roles | data.MODELS[model])
    )
    print(f"Peak memory: {peak_megabytes():.0f} MB")
    return analysis.lines["slope"].to_numpy()
