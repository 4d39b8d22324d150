"""examples/monte_carlo.py in NumPy, with closed forms and blocks that stay in the cache."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

SIZES, SD_RATIOS, GAPS = [(10, 30), (20, 20), (30, 10)], [1, 3], [0, 0.5, 1]
N_DATASETS, N_RESAMPLES, _BLOCK = 5000, 999, 2


class Line(NamedTuple):
    slope: np.ndarray
    sxx: np.ndarray
    sse: np.ndarray
    df: int

    @staticmethod
    def of(x: np.ndarray, y: np.ndarray) -> "Line":
        n, ones = x.shape[-1], np.ones(x.shape[-1])
        sx, sy = x @ ones, y @ ones
        sxx, sxy = np.vecdot(x, x) - sx * sx / n, np.vecdot(x, y) - sx * sy / n
        return Line(slope := sxy / sxx, sxx, np.vecdot(y, y) - sy * sy / n - slope * sxy, n - 2)

    @property
    def variance(self) -> np.ndarray:
        return self.sse / self.df / self.sxx


def _hc3(x: np.ndarray, y: np.ndarray, line: Line) -> np.ndarray:
    x, y = x - x.mean(-1, keepdims=True), y - y.mean(-1, keepdims=True)
    leverage = 1 / x.shape[-1] + x**2 / line.sxx[:, None]
    terms = x * (y - line.slope[:, None] * x) / (1 - leverage)
    return np.vecdot(terms, terms) / line.sxx**2


def _rejects(groups: list[np.ndarray]) -> list[float]:
    a, b = lines = [Line.of(*rows) for rows in groups]
    df, welch = a.df + b.df, a.variance + b.variance
    tests = [
        ((a.sse + b.sse) / df * (1 / a.sxx + 1 / b.sxx), df),
        (welch, welch**2 / (a.variance**2 / a.df + b.variance**2 / b.df)),
        (sum(_hc3(x, y, line) for (x, y), line in zip(groups, lines)), df),
    ]
    gap = np.abs(b.slope - a.slope)
    return [np.mean(2 * special.stdtr(own, -gap / np.sqrt(v)) < 0.05) for v, own in tests]


def _covers(rng: np.random.Generator, groups: list[np.ndarray]) -> np.ndarray:
    def resampled(x: np.ndarray, y: np.ndarray) -> Line:
        count, n = x.shape
        drawn = rng.integers(0, n, (count, N_RESAMPLES, n), np.intp)
        drawn += n * np.arange(count)[:, None, None]
        return Line.of(x.take(drawn), y.take(drawn))

    (a, b), (c, d) = ([line(*rows) for rows in groups] for line in (Line.of, resampled))
    gap = b.slope - a.slope
    ratios = np.abs(d.slope - c.slope - gap[:, None]) / np.sqrt(c.variance + d.variance)
    critical = np.partition(ratios, rank := N_RESAMPLES - (N_RESAMPLES + 1) // 20)[:, rank]
    return np.abs(gap) < critical * np.sqrt(a.variance + b.variance)


def study() -> list[float]:
    """The rejection rates, and then the coverage, in the order of the example's tables."""
    rng, rejects, coverage = np.random.default_rng(0), [], []
    for sizes, ratio, gap in itertools.product(SIZES, SD_RATIOS, GAPS):
        groups = [rng.normal(size=(2, N_DATASETS, n)) for n in sizes]
        groups[0][1] *= ratio
        groups[1][1] += gap * groups[1][0]
        rejects.append(_rejects(groups))
        if gap == 0:
            blocks = (slice(i, i + _BLOCK) for i in range(0, N_DATASETS, _BLOCK))
            with np.errstate(all="ignore"):
                coverage.append(np.mean([_covers(rng, [g[:, b] for g in groups]) for b in blocks]))
    by_test = np.reshape(rejects, (len(SIZES), -1, 3)).swapaxes(1, 2)
    return [*by_test.ravel(), *coverage]
