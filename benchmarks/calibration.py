"""Simulate the permutation tests' size and the bootstrap's coverage, for docs/choosing.md."""

import itertools

import jax
import numpy as np

import jaxreg
from benchmarks import pages
from benchmarks.cases import slope_gap

SIZES = [(5, 15), (10, 30), (20, 20), (30, 90)]
SD_RATIOS = [1 / 4, 1, 4, 8]
"""The first group's error sd over the second's."""
HYPOTHESES = ("equal_lines", "equal_slopes", "ancova")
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


def coverage_table() -> str:
    data = [null_data((10, 30), 4, seed) for seed in range(N_DATASETS // PER_KEY)]
    data = [(x, y[:, 0], group) for x, y, group in data]

    def covered(intervals: list) -> str:
        covers = [
            (np.asarray(limits.low) < 0) & (np.asarray(limits.high) > 0) for limits in intervals
        ]
        return f"{np.mean(covers):.1%}"

    rows = [
        [
            f"t, `{name}`",
            covered([jaxreg.slope_difference(jaxreg.fit(*d, covariance=name)) for d in data]),
        ]
        for name in ("pooled", "separate")
    ]
    for scheme, interval in itertools.product(("pairs", "residual", "wild"), ("percentile", "bca")):
        options = {"scheme": scheme, "interval": interval, "n_resamples": 999}
        limits = [
            jaxreg.bootstrap(jax.random.key(seed), slope_gap, *rows, **options)
            for seed, rows in enumerate(data)
        ]
        rows.append([f"Bootstrap, `{scheme}`, `{interval}`", covered(limits)])
    return pages.markdown(["Interval", "Coverage"], rows)


def main() -> None:
    jaxreg.enable_float64()
    for name, make in (("size", size_table), ("coverage", coverage_table)):
        print(table := make())
        pages.write("choosing.md", table, name)


if __name__ == "__main__":
    main()
