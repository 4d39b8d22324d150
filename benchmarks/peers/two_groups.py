"""Everything in `jaxreg.compare`, for two groups and one covariate."""

import numpy as np
from scipy import special

from benchmarks.peers import batched
from benchmarks.peers.formulas import ALPHA, ON_THE_CPU, Results, region, stacked


def with_numpy(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> Results:
    return batched.compare(ON_THE_CPU, x, y, group)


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
