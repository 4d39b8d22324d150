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


def _hc2(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and its variance."""
    n, ones = x.shape[-1], np.ones(x.shape[-1])
    x, y = x - (x @ ones / n)[..., None], y - (y @ ones / n)[..., None]
    squares = x * x
    sxx = squares @ ones
    slope = np.vecdot(x, y) / sxx
    room = np.maximum(1 - 1 / n - squares / sxx[..., None], 1e-12)
    return slope, np.vecdot(squares / room, (y - slope[..., None] * x) ** 2) / sxx**2


def _share_squares(x: np.ndarray) -> np.ndarray:
    """S of the default's df, for a slope whose t is 1 / sxx."""
    n, x = x.shape[-1], x - x.mean(-1, keepdims=True)
    sxx = np.vecdot(x, x)
    u = x / np.sqrt(sxx)[:, None]
    leverage = 1 / n + u**2
    w = u**2 / (1 - leverage)
    traces = (w.sum(1) / n) ** 2 + 2 * np.vecdot(w, u) ** 2 / n + np.vecdot(w, u**2) ** 2
    return (np.vecdot(w**2, 1 - 2 * leverage) + traces) / sxx**2


def _rejects(groups: list[np.ndarray]) -> list[float]:
    a, b = lines = [Line.of(*rows) for rows in groups]
    df, welch = a.df + b.df, a.variance + b.variance
    totals, variances = np.array([(1 / own.sxx, own.sse / own.df) for own in lines]).swapaxes(0, 1)
    squares = np.array([_share_squares(x) for x, _ in groups])
    own_df = [(totals * v).sum(0) ** 2 / (squares * v**2).sum(0) for v in (1, variances)]
    tests = [
        (sum(_hc2(*rows)[1] for rows in groups), np.minimum(*own_df)),
        ((a.sse + b.sse) / df * (1 / a.sxx + 1 / b.sxx), df),
        (welch, welch**2 / (a.variance**2 / a.df + b.variance**2 / b.df)),
    ]
    gap = np.abs(b.slope - a.slope)
    return [np.mean(2 * special.stdtr(own, -gap / np.sqrt(v)) < 0.05) for v, own in tests]


def _covers(rng: np.random.Generator, groups: list[np.ndarray]) -> np.ndarray:
    def resampled(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, n = x.shape
        drawn = rng.integers(0, n, (count, N_RESAMPLES, n), np.intp)
        drawn += n * np.arange(count)[:, None, None]
        return _hc2(x.take(drawn), y.take(drawn))

    (slope, variance), (again, its_variance) = (
        np.stack([line(*rows) for rows in groups], 1) for line in (_hc2, resampled)
    )
    gap = slope[1] - slope[0]
    ratios = np.abs(again[1] - again[0] - gap[:, None]) / np.sqrt(its_variance.sum(0))
    critical = np.partition(ratios, rank := N_RESAMPLES - (N_RESAMPLES + 1) // 20)[:, rank]
    return np.abs(gap) < critical * np.sqrt(variance.sum(0))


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
