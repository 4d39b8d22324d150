"""The slope test of every x against every y, in tiles."""

import numpy as np
from scipy import special

from benchmarks.peers.formulas import Results

_TILE = (256, 1024)


def _centred(variables: np.ndarray, group: np.ndarray) -> list[np.ndarray]:
    parts = (variables[:, group == code] for code in (0, 1))
    return [part - part.mean(1, keepdims=True) for part in parts]


def _tiles(m: int, p: int) -> list[tuple[slice, slice]]:
    height, width = _TILE
    return [
        (slice(i, i + height), slice(j, j + width))
        for i in range(0, m, height)
        for j in range(0, p, width)
    ]


def with_numpy(x: np.ndarray, y: np.ndarray, group: np.ndarray, top: int) -> Results:
    """A tile's pairs are looked at one by one only if they beat the weakest that is kept."""
    xs, ys, df = _centred(x, group), _centred(y, group), len(group) - 4
    lengths = [np.sqrt(np.vecdot(part, part))[:, None] for part in xs]
    y_length = np.sqrt(sum(np.vecdot(part, part) for part in ys))[:, None]
    (x0, x1), (y0, y1) = map(np.divide, xs, lengths), (part / y_length for part in ys)
    weight0, weight1 = (length / np.hypot(*lengths) for length in lengths[::-1])
    kept, bar = np.zeros((3, 0)), 0.0
    for down, across in _tiles(len(x), len(y)):
        r0, r1 = x0[down] @ y0[across].T, x1[down] @ y1[across].T
        score = r1 * weight1[down]
        score -= r0 * weight0[down]
        score *= score
        r0 *= r0
        r0 += np.square(r1, out=r1)
        score /= np.subtract(1, r0, out=r0)
        better = np.flatnonzero(score > bar)
        i, j = np.divmod(better, score.shape[1])
        kept = np.hstack([kept, [score.ravel()[better], i + down.start, j + across.start]])
        if kept.shape[1] > 2 * top:
            kept = kept[:, np.argpartition(-kept[0], top)[:top]]
            bar = kept[0].min()
    score, i, j = kept[:, np.argsort(-kept[0])[:top]]
    i, j = i.astype(int), j.astype(int)
    slope0, slope1 = (np.vecdot(a[i], b[j]) / n[i, 0] ** 2 for a, b, n in zip(xs, ys, lengths))
    pvalue, estimate = special.fdtrc(1, df, df * score), slope1 - slope0
    return {
        "x_index": i,
        "y_index": j,
        "estimate": estimate,
        "stderr": np.abs(estimate) / np.sqrt(df * score),
        "pvalue": pvalue,
        "adjusted_pvalue": np.maximum.accumulate(pvalue * (len(x) * len(y) - np.arange(top))).clip(
            max=1
        ),
    }


def bare_product(x: np.ndarray, y: np.ndarray) -> Results:
    """The same multiplications, into one reused tile, and nothing else."""
    tile = np.empty(_TILE)
    for down, across in _tiles(len(x), len(y)):
        np.matmul(x[down], y[across].T, out=tile)
    return {}
