"""Everything in `jaxreg.compare`, for two groups and one covariate."""

import numpy as np
from scipy import special

from benchmarks.peers.formulas import ALPHA, Results, region, stacked, statistics


def with_numpy(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> Results:
    """Blocks of datasets stay in the cache, and group 0's sums are the totals less group 1's."""
    moments, step = np.empty((8, 2, len(x))), max(2**15 // x.shape[1], 1)
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        own, member = x[part], group[part].astype(float)
        mx, my = own.mean(1), y[part].mean(1)
        u, v = own - mx[:, None], y[part] - my[:, None]
        u1, v1 = u * member, v * member
        n = np.array([x.shape[1] - (n1 := member.sum(1)), n1])
        su, sv = (np.array([[-1], [1]]) * each.sum(1) for each in (u1, v1))
        products = []
        for a, a1, b, sa, sb in ((u, u1, u, su, su), (u, u1, v, su, sv), (v, v1, v, sv, sv)):
            second = np.vecdot(a1, b)
            products.append(np.array([np.vecdot(a, b) - second, second]) - sa * sb / n)
        away = member * 1e300, (1 - member) * 1e300
        ranges = [(own + each).min(1) for each in away], [(own - each).max(1) for each in away]
        moments[..., part] = n, mx + su / n, my + sv / n, *products, *ranges
    return statistics(*moments)


def one_dataset(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> Results:
    """statsmodels' array interface, which is several times faster than its formulas."""
    import statsmodels.api as sm

    full = sm.OLS(y, np.column_stack([np.ones_like(x), x, group, group * x])).fit()
    parallel, covariance = sm.OLS(y, full.model.exog[:, :3]).fit(), full.cov_params()
    centre, df = -covariance[2, 3] / covariance[3, 3], full.df_resid
    gaps, own = full.t_test([[0, 0, 1, centre], [0, 0, 1, x.mean()]]), np.bincount(group) - 2
    variances = np.bincount(group, full.resid**2) / own
    tail = special.fdtrc(own[1], own[0], variances[1] / variances[0])
    row = {
        "equal_lines.pvalue": full.f_test(np.eye(4)[2:]).pvalue,
        "equal_slopes.pvalue": full.pvalues[3],
        "equal_intercepts.pvalue": full.pvalues[2],
        "equal_variances.pvalue": 2 * min(tail, 1 - tail),
        "ancova.pvalue": parallel.pvalues[2],
        "ancova.low": parallel.conf_int()[2, 0],
        "safer_ancova.low": gaps.conf_int()[0, 0],
        "average_distance.pvalue": gaps.pvalue[1],
    }
    shape = centre, gaps.effect[0], full.params[3], (gaps.sd[0] ** 2, covariance[3, 3])
    row |= region("region", *shape, special.fdtri(1, df, 1 - ALPHA))
    return row | region("simultaneous_region", *shape, 2 * special.fdtri(2, df, 1 - ALPHA))


def with_statsmodels(*datasets: np.ndarray) -> Results:
    return stacked(list(map(one_dataset, *datasets)))
