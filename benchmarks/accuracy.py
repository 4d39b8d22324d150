"""Measure float32 against float64 on the same float32 data, and write docs/precision.md's table."""

from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks import pages

# Datasets, rows, the offset of x and y, and the error sd. x has sd 1 and the slopes are near 1.
CASES = {
    "100 rows": (200, 100, 0, 1),
    "1,000,000 rows": (4, 1_000_000, 0, 1),
    "offset 1e3": (200, 100, 1e3, 1),
    "offset 1e5": (200, 100, 1e5, 1),
    "R² 0.99": (200, 100, 0, 0.1),
    "R² 0.9999": (200, 100, 0, 0.01),
}
BlockCovariance = dict[str, tuple[Any, Any]]
"""For each family, its values and the scale that their error is measured on."""


def _slope_gap(fit: jaxreg.Fit) -> jax.Array:
    return fit.slope[1] - fit.slope[0]


def families(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> tuple[BlockCovariance, np.ndarray]:
    result = jaxreg.compare(x, y, group, covariance="pooled")
    effect, region, fit = result.safer_ancova, result.simultaneous_region, result.fit
    robust = [
        jaxreg.safer_ancova(jaxreg.fit(x, y, group, covariance=c)).stderr
        for c in ("robust", "separate", "HC3")
    ]
    tests = [result.equal_lines.pvalue, result.equal_slopes.pvalue, result.equal_variances.pvalue]
    near = np.abs(np.asarray(region.low) - np.asarray(effect.at)) < 3
    found: BlockCovariance = {
        "Slopes, in standard errors": (fit.slope, fit.slope_stderr),
        "Effects and limits, in standard errors": ([effect.estimate, effect.low], effect.stderr),
        "Standard errors, relative": (effect.stderr, effect.stderr),
        "Default, Welch and HC3 standard errors, relative": (robust, robust),
        "p-values, relative": (tests, tests),
        "Region edges within 3 sd of x, in sd": (np.where(near, region.low, np.nan), 1),
    }
    cluster = np.arange(x.shape[-1]) // 10
    for random in ("intercept", "slope"):
        mixed = jaxreg.slope_difference(jaxreg.fit(x, y, group, cluster=cluster, random=random))
        found[f"Random {random}: limits, in standard errors"] = (mixed.low, mixed.stderr)
    if x.shape[-1] == 100:
        limits = jaxreg.bootstrap(
            jax.random.key(0), _slope_gap, x, y, group, n_resamples=999, interval="percentile"
        )
        rank = jaxreg.potthoff_intercepts(x[:, :40:2], y[:, :40:2], x[:, 1:40:2], y[:, 1:40:2])
        found["Bootstrap limits, in standard errors"] = (limits.low, limits.stderr)
        found["Potthoff's Q (20 + 20 rows), relative"] = (rank.q, rank.q)
        found["Potthoff's limits, in interval widths"] = (rank.low, rank.high - rank.low)
    return {name: jax.device_get(each) for name, each in found.items()}, np.asarray(result.status)


def column(datasets: int, rows: int, offset: float, sd: float) -> dict[str, str]:
    rng, group = np.random.default_rng(0), np.arange(rows) % 2
    x, e = rng.normal(size=(2, datasets, rows))
    y = x + sd * (e + group * (1 + x) * 4 / rows**0.5)
    x, y = (np.float32(each + offset) for each in (x, y))
    with jaxreg.precision("float32"):
        single, status = families(x, y, group)
    with jaxreg.precision("float64"):
        double, _ = families(np.float64(x), np.float64(y), group)
    cells = {
        name: f"{np.nanmax(np.abs(np.subtract(single[name][0], values)) / np.array(scale)):.0e}"
        for name, (values, scale) in double.items()
    }
    return cells | {
        "Flagged `LOW_PRECISION`": f"{np.mean(status == jaxreg.Status.LOW_PRECISION):.0%}"
    }


def main() -> None:
    columns = [column(*case) for case in CASES.values()]
    rows = [[name, *(each.get(name, "") for each in columns)] for name in columns[0]]
    table = pages.markdown(["Largest error", *CASES], rows)
    print(table)
    pages.write("precision.md", f"{pages.machine()}\n\n{table}")


if __name__ == "__main__":
    main()
