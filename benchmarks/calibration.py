"""Simulate the permutation tests' size and the bootstrap's coverage, for docs/levels.md."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxreg
from benchmarks import designs, levels, pages
from benchmarks.resampling import slope_gap

SIZES = [(5, 15), (10, 30), (30, 90)]
SD_RATIOS = [1 / 4, 1, 4]
"""The first group's error sd over the second's."""
HYPOTHESES = ("equal_lines", "equal_slopes", "ancova")
INTERVALS = [
    *(("pairs", interval) for interval in ("studentized", "jackknife", "bca", "percentile")),
    ("residual", "studentized"),
    ("wild", "studentized"),
]
N_DATASETS, N_OUTCOMES, PER_KEY = 4000, 5, 200


def null_data(sizes: tuple[int, int], ratio: float, seed: int) -> tuple[np.ndarray, ...]:
    """One line for both groups, with outcomes that correlate at a half."""
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], sizes)
    x = rng.normal(size=(PER_KEY, group.size))
    common, apart = (rng.normal(size=(PER_KEY, n, group.size)) for n in (1, N_OUTCOMES))
    return x, x[:, None] + np.where(group, 1, ratio) * (common + apart) / 2**0.5, group


def rejection_rates(sizes: tuple[int, int], ratio: float, hypothesis: str) -> np.ndarray:
    """For one outcome, and for any of them. Each outcome's own p-value is `permutation_test`'s."""
    rates = []
    for seed in range(N_DATASETS // PER_KEY):
        tests = jaxreg.westfall_young(
            jax.random.key(seed),
            *null_data(sizes, ratio, seed),
            hypothesis=hypothesis,
            n_resamples=99,
        )
        singly, jointly = np.asarray(tests.pvalue), np.asarray(tests.adjusted_pvalue).min(-1)
        rates.append([np.mean(singly <= 0.05), np.mean(jointly <= 0.05)])
    return np.mean(rates, 0)


def size_table() -> str:
    rows = []
    for sizes in SIZES:
        rates = np.array([[rejection_rates(sizes, r, h) for h in HYPOTHESES] for r in SD_RATIOS])
        print(sizes, rates.round(3).tolist(), flush=True)
        cells = [f"{single:.1%}, {joint:.1%}" for single, joint in rates.max(1)]
        rows.append([" + ".join(map(str, sizes)), *cells])
    return pages.markdown(["Rows", *(f"sd ratio {ratio:g}" for ratio in SD_RATIOS)], rows)


def _covered(intervals: list) -> str:
    covers = [(np.asarray(limits.low) < 0) & (np.asarray(limits.high) > 0) for limits in intervals]
    return f"{np.mean(covers):.1%}"


def _of_rows(sizes: tuple[int, int], seed: int) -> tuple[tuple, dict]:
    x, y, group = null_data(sizes, 4, seed)
    return (x, y[:, 0], group), {}


def _of_clusters(count: int, seed: int) -> tuple[tuple, dict]:
    """Padded, so that all the designs share a program."""
    rng = np.random.default_rng(seed)
    found = designs.clusters((count // 2,) * 2, rng, PER_KEY, unevenness=0.8)
    spare = (0, 24 * count - found["group"].size)
    x, y = (np.pad(found[name], ((0, 0), spare)) for name in ("x", "y"))
    group, cluster = (
        np.pad(found[name], spare, constant_values=-1) for name in ("group", "cluster")
    )
    return (x, y, group), {"cluster": cluster, "n_clusters": count}


DESIGNS = {
    "10 + 30 rows": partial(_of_rows, (10, 30)),
    "50 + 150 rows": partial(_of_rows, (50, 150)),
    "12 clusters": partial(_of_clusters, 12),
    "30 clusters": partial(_of_clusters, 30),
}


def coverages(design: Callable[[int], tuple[tuple, dict]]) -> dict[str, str]:
    studies = [design(seed) for seed in range(N_DATASETS // PER_KEY)]
    is_clustered, found = bool(studies[0][1]), {}
    for name in ["robust"] if is_clustered else ["robust", "pooled"]:
        fits = (jaxreg.fit(*data, covariance=name, **more) for data, more in studies)
        found[f"t, `{name}`"] = _covered(list(map(jaxreg.slope_difference, fits)))
    for scheme, interval in INTERVALS:
        if is_clustered and scheme == "residual":
            continue
        statistic = jaxreg.slope_difference if interval == "studentized" else slope_gap
        options = {"scheme": scheme, "interval": interval, "n_resamples": 999}
        found[name := f"Bootstrap, `{scheme}`, `{interval}`"] = _covered(
            [
                jaxreg.bootstrap(jax.random.key(seed), statistic, *data, **options, **more)
                for seed, (data, more) in enumerate(studies)
            ]
        )
        print(name, found[name], flush=True)
    return found


def coverage_table() -> str:
    columns = list(map(coverages, DESIGNS.values()))
    names = sorted({name: 0 for column in columns for name in column}, key=lambda n: n[0] != "t")
    rows = [[name, *(column.get(name, "") for column in columns)] for name in names]
    return pages.markdown(["Interval", *DESIGNS], rows)


if __name__ == "__main__":
    levels.write({"size": size_table, "coverage": coverage_table})
