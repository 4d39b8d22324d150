"""Whole batches in array operations, for CuPy on a GPU or for NumPy. No kernel is hand-written."""

from typing import Any

import numpy as np

from benchmarks.peers.formulas import Libraries, Results, effect, statistics, t_critical

_VALUES_AT_ONCE = {"numpy": 2**15, "cupy": 2**27}
"""A CPU wants a block that stays in its cache, and a GPU few launches."""


def _dot(a: Any, b: Any) -> Any:
    """Along the last axis. CuPy has no `vecdot`."""
    return np.vecdot(a, b) if isinstance(a, np.ndarray) else (a * b).sum(-1)


def compare(on: Libraries, x: Any, y: Any, group: Any) -> Results:
    """Everything in `jaxreg.compare`. Group 0's sums are the totals less group 1's."""
    xp = on.arrays
    moments = xp.empty((8, 2, len(x)))
    step = max(_VALUES_AT_ONCE[xp.__name__] // x.shape[1], 1)
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        own, member = x[part], group[part].astype(float)
        mx, my = own.mean(1), y[part].mean(1)
        u, v = own - mx[:, None], y[part] - my[:, None]
        u1, v1, n1 = u * member, v * member, member.sum(1)
        n = xp.stack([x.shape[1] - n1, n1])
        su, sv = (xp.stack([-total, total]) for total in (u1.sum(1), v1.sum(1)))
        products = []
        for a, a1, b, sa, sb in ((u, u1, u, su, su), (u, u1, v, su, sv), (v, v1, v, sv, sv)):
            second = _dot(a1, b)
            products.append(xp.stack([_dot(a, b) - second, second]) - sa * sb / n)
        away = member * 1e300, (1 - member) * 1e300
        low = xp.stack([(own + each).min(1) for each in away])
        high = xp.stack([(own - each).max(1) for each in away])
        moments[..., part] = xp.stack([n, mx + su / n, my + sv / n, *products, low, high])
    return statistics(*moments, on=on)


def shared_design(on: Libraries, x: Any, outcomes: Any, group: Any, controls: Any) -> Results:
    """The slope test. One QR of the design serves all outcomes; the product is its last column."""
    xp, member = on.arrays, group.astype(float)
    design = xp.column_stack([xp.ones_like(x), x, member, controls, x * member])
    q, r = xp.linalg.qr(design)
    effects, df = outcomes @ q, xp.full(1, float(design.shape[0] - design.shape[1]))
    squares = _dot(outcomes, outcomes) - _dot(effects, effects)
    estimate, variance = effects[:, -1] / r[-1, -1], squares / df / r[-1, -1] ** 2
    found = effect("", estimate, variance, df, t_critical(df, on), on)
    return {path.removeprefix("."): values for path, values in found.items()}


def bootstrap(on: Libraries, x: Any, y: Any, group: Any, n_resamples: int) -> Results:
    """Percentile limits of the difference in slopes, from rows that are drawn within groups.

    All the datasets share their draws, as jaxreg's do. So each sum is one product with the counts.
    """
    xp = on.arrays
    rng, gaps = xp.random.default_rng(0), xp.zeros((len(x), n_resamples))
    for sign, code in ((-1, 0), (1, 1)):
        u, v = x[:, group == code], y[:, group == code]
        n = u.shape[1]
        draws = rng.integers(0, n, (n_resamples, n)) + n * xp.arange(n_resamples)[:, None]
        counts = xp.bincount(draws.ravel(), minlength=n_resamples * n).reshape(n_resamples, n)
        su, sv, suu, suv = xp.stack([u, v, u * u, u * v]) @ counts.T.astype(float)
        gaps += sign * (suv - su * sv / n) / (suu - su * su / n)
    low, high = xp.quantile(gaps, xp.array([0.025, 0.975]), axis=1)
    return {"low": low, "high": high, "stderr": gaps.std(1, ddof=1)}
