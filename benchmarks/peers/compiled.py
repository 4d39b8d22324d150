"""Everything in `jaxreg.compare`, with the moments by Numba."""

import numba
import numpy as np

from benchmarks.peers.formulas import Results, statistics


@numba.njit(parallel=True, fastmath=True)
def _numba_moments(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Branch-free, so that the sums vectorise."""
    out, rows = np.empty((8, 2, len(x))), x.shape[1]
    for d in numba.prange(len(x)):
        n1 = sx = sy = sx1 = sy1 = 0.0
        for i in range(rows):
            g = float(group[d, i])
            n1 += g
            sx += x[d, i]
            sy += y[d, i]
            sx1 += g * x[d, i]
            sy1 += g * y[d, i]
        for k in range(2):
            n = n1 if k else rows - n1
            mx, my = (sx1 if k else sx - sx1) / n, (sy1 if k else sy - sy1) / n
            sxx = sxy = syy = 0.0
            low, high = 1e300, -1e300
            for i in range(rows):
                g = 1.0 if group[d, i] == k else 0.0
                u, v = g * (x[d, i] - mx), g * (y[d, i] - my)
                sxx += u * u
                sxy += u * v
                syy += v * v
                low, high = min(low, u), max(high, u)
            for field, value in enumerate((n, mx, my, sxx, sxy, syy, low + mx, high + mx)):
                out[field, k, d] = value
    return out


def with_numba(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> Results:
    return statistics(*_numba_moments(x, y, group))
