"""Potthoff's direct sum, and bootstraps and permutations of the difference in slopes."""

import numpy as np

from benchmarks.peers.formulas import Results


def direct_potthoff(x: np.ndarray, y: np.ndarray, w: np.ndarray, z: np.ndarray) -> Results:
    """Each half of the T x T matrices in strips, as products of the quadruples' unit vectors."""
    from scipy import stats

    (i, big_i), (j, big_j) = np.nonzero(x[:, None] < x), np.nonzero(w[:, None] < w)
    p, q = np.nonzero((x[i, None] <= w[big_j]) & (w[j] <= x[big_i, None]))
    i, big_i, j, big_j = i[p], big_i[p], j[q], big_j[q]
    a, b = x[big_i] - w[j], w[big_j] - x[i]
    v, size = np.sort((a * (z[big_j] - y[i]) - b * (y[big_i] - z[j])) / (a + b)), len(a)
    a, b = (each[:, None] / np.hypot(a, b)[:, None] for each in (a, b))
    bounds = []
    for unit in (
        a * np.eye(len(x))[i] + b * np.eye(len(x))[big_i],
        b * np.eye(len(w))[j] + a * np.eye(len(w))[big_j],
    ):
        total = 0.0
        for start in range(0, size, 64):
            strip = unit[start : start + 64] @ unit[start:].T
            np.arcsin(np.minimum(strip, 1, out=strip), out=strip)
            total += 2 * strip.sum() - strip[:, :64].sum()
        bounds.append(total / (2 * np.pi * size**2))
    k = int(size / 2 - stats.norm.isf(0.025) * np.sqrt(max(bounds)) * size)
    return {
        "q1": bounds[0],
        "q2": bounds[1],
        "n_positive": (v > 0).sum(),
        "estimate": np.median(v),
        "low": v[k],
        "high": v[-1 - k],
    }


def scipy_bootstrap(
    x: np.ndarray, outcomes: np.ndarray, group: np.ndarray, n_resamples: int
) -> Results:
    from scipy import stats

    def one(y: np.ndarray) -> tuple[float, float, float]:
        def slope(rows: np.ndarray) -> np.ndarray:
            u, v = x.take(rows), y.take(rows)
            su = u.sum(-1) / rows.shape[-1]
            return (np.vecdot(u, v) - su * v.sum(-1)) / (np.vecdot(u, u) - su * su * rows.shape[-1])

        result = stats.bootstrap(
            [np.flatnonzero(group == code) for code in (0, 1)],
            lambda first, second, axis: slope(second) - slope(first),
            n_resamples=n_resamples,
            batch=200,
            method="percentile",
            rng=0,
        )
        return (*result.confidence_interval, result.standard_error)

    return dict(zip(("low", "high", "stderr"), np.apply_along_axis(one, -1, outcomes).T))


def shared_bootstrap(
    x: np.ndarray, outcomes: np.ndarray, group: np.ndarray, n_resamples: int
) -> Results:
    """A resample's slope is linear in y, so a block of them is one product with all outcomes."""
    rng, gaps = np.random.default_rng(0), np.zeros((len(outcomes), n_resamples))
    for sign, code in ((-1, 0), (1, 1)):
        u, y = x[group == code], outcomes[:, group == code]
        for start in range(0, n_resamples, 500):
            size, n = min(500, n_resamples - start), len(u)
            draws = rng.integers(0, n, (size, n), np.int32) + n * np.arange(size)[:, None]
            counts = np.bincount(draws.ravel(), minlength=size * n).reshape(size, n).astype(float)
            weights = counts * (u - (counts @ u / n)[:, None])
            gaps[:, start : start + size] += y @ weights.T * (sign / (weights @ u))
    low, high = np.quantile(gaps, [0.025, 0.975], axis=1)
    return {"low": low, "high": high, "stderr": gaps.std(1, ddof=1)}


def controlled_bootstrap(
    x: np.ndarray, y: np.ndarray, group: np.ndarray, controls: np.ndarray, n_resamples: int
) -> Results:
    """A block of resamples' counts times the rows' outer products, and then a solve for each."""
    rng, order = np.random.default_rng(0), np.argsort(group, kind="stable")
    columns = np.column_stack([x * group, np.ones_like(x), x, group, controls, y])[order]
    (n, k), sizes = columns.shape, np.bincount(group)
    down, across = np.tril_indices(k)
    table, place = columns[:, down] * columns[:, across], np.zeros((k, k), int)
    place[down, across] = place[across, down] = np.arange(down.size)
    gaps = []
    for start in range(0, n_resamples, 500):
        size = min(500, n_resamples - start)
        first, second = (rng.integers(0, count, (size, count), np.int32) for count in sizes)
        draws = np.hstack([first, sizes[0] + second]) + n * np.arange(size)[:, None]
        counts = np.bincount(draws.ravel(), minlength=size * n).reshape(size, n).astype(float)
        cross = (counts @ table)[:, place]
        gaps.append(np.linalg.solve(cross[:, :-1, :-1], cross[:, :-1, -1:])[:, 0, 0])
    low, high = np.quantile(every := np.concatenate(gaps), [0.025, 0.975])
    return {"low": low, "high": high, "stderr": every.std(ddof=1)}


def permuted_ols(
    x: np.ndarray, outcomes: np.ndarray, group: np.ndarray, controls: np.ndarray, n_resamples: int
) -> Results:
    """Its adjustment is single-step, so only the F ratios are the same."""
    from nilearn.mass_univariate import permuted_ols

    others = np.column_stack([x, group, controls])
    found = permuted_ols((x * group)[:, None], outcomes.T, others, n_perm=n_resamples, verbose=0)
    return {"statistic": found["t"][0] ** 2}
