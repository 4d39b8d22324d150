"""The tests and pairwise effects of many groups and covariates, and of many outcomes."""

import itertools

import numpy as np
from scipy import special

from benchmarks.peers.formulas import Results, effect, stacked, t_critical


def with_numpy(x: np.ndarray, y: np.ndarray, group: np.ndarray, g: int) -> Results:
    r, z = x.shape[-1], np.concatenate([np.ones_like(y)[..., None], x, y[..., None]], -1)
    shift = z.mean(1, keepdims=True) * (np.arange(r + 2) > 0)
    z -= shift
    raw = np.stack([(z * (group == k)[..., None]).transpose(0, 2, 1) @ z for k in range(g)], 1)
    n = raw[..., 0, 0]
    mean = raw[..., 0, 1:] / n[..., None]
    cross = raw[..., 1:, 1:] - n[..., None, None] * mean[..., :, None] * mean[..., None, :]

    def solve(cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inverse = np.linalg.inv(cross[..., :r, :r])
        slope = np.matvec(inverse, cross[..., :r, r])
        return inverse, slope, cross[..., r, r] - np.vecdot(slope, cross[..., :r, r])

    (inverse, slope, sse), (pooled, common, sse_c) = solve(cross), solve(cross.sum(1))
    sse_b, df = solve(raw.sum(1)[:, 1:, 1:])[2], n.sum(1) - g * (r + 1)
    s2, df_c = sse.sum(1) / df, df + (g - 1) * r

    def height(at: np.ndarray, k: object) -> tuple[np.ndarray, np.ndarray]:
        away = at - mean[:, k, :r]
        return mean[:, k, r] + np.vecdot(slope[:, k], away), 1 / n[:, k] + np.vecdot(
            away, np.matvec(inverse[:, k], away)
        )

    level, unit = height(-shift[..., 1:-1], slice(None))
    level -= (level / unit).sum(1, keepdims=True) / (1 / unit).sum(1, keepdims=True)
    out = {
        "fit.slope": slope,
        "fit.slope_stderr": np.sqrt(s2[:, None, None] * np.diagonal(inverse, 0, 2, 3)),
    }
    for name, extra, q, error, left in [
        ("equal_lines", sse_b - sse.sum(1), (g - 1) * (r + 1), s2, df),
        ("equal_slopes", sse_c - sse.sum(1), (g - 1) * r, s2, df),
        ("equal_intercepts", (level**2 / unit).sum(1), g - 1, s2, df),
        ("equal_adjusted_means", sse_b - sse_c, g - 1, sse_c / df_c, df_c),
    ]:
        out[f"{name}.pvalue"] = special.fdtrc(q, left, extra / q / error)
    own = n - r - 1
    bartlett = (df * np.log(s2) - (own * np.log(sse / own)).sum(1)) / (
        1 + ((1 / own).sum(1) - 1 / df) / (3 * g - 3)
    )
    out["equal_variances.pvalue"] = special.chdtrc(g - 1, bartlett)
    j, k = np.array(list(itertools.combinations(range(g), 2))).T
    apart, s2, df, df_c = mean[:, k] - mean[:, j], s2[:, None], df[:, None], df_c[:, None]
    unit = (
        1 / n[:, j]
        + 1 / n[:, k]
        + np.vecdot(apart[..., :r], np.matvec(pooled[:, None], apart[..., :r]))
    )
    estimate = apart[..., r] - np.vecdot(apart[..., :r], common[:, None])
    out |= effect("ancova", estimate, sse_c[:, None] / df_c * unit, df_c, t_critical(df_c))
    both, pulls = inverse[:, j] + inverse[:, k], np.matvec(inverse, mean[..., :r])
    centre = np.linalg.solve(both, (pulls[:, j] + pulls[:, k])[..., None])[..., 0]
    for name, at in (("average_distance", 0), ("safer_ancova", centre)):
        (first, unit_j), (second, unit_k) = height(at, j), height(at, k)
        out |= effect(name, second - first, s2 * (unit_j + unit_k), df, t_critical(df))
    gap, q = slope[:, k] - slope[:, j], (g - 1) * (r + 1)
    for name, c2 in (
        ("region", t_critical(df) ** 2),
        ("simultaneous_region", q * special.fdtri(q, df[0], 0.95)),
    ):
        out[f"{name}.quadratic"] = (
            gap[..., :, None] * gap[..., None, :] - (c2 * s2)[..., None, None] * both
        )
        out[f"{name}.linear"] = (second - first)[..., None] * gap
        out[f"{name}.constant"] = (second - first) ** 2 - c2 * s2 * (unit_j + unit_k)
    return out


def with_statsmodels(xs: np.ndarray, ys: np.ndarray, groups: np.ndarray, g: int) -> Results:
    import statsmodels.api as sm

    r, rows = xs.shape[-1], []
    signs = np.array([np.eye(g)[k] - np.eye(g)[j] for j, k in itertools.combinations(range(g), 2)])
    for x, y, group in zip(xs, ys, groups):
        dummies, one = np.eye(g)[group], np.ones((len(y), 1))
        own = (dummies[:, :, None] * x[:, None]).reshape(len(y), -1)
        a, b, c, d = (
            sm.OLS(y, np.hstack(parts)).fit()
            for parts in [(dummies, own), (one, x), (dummies, x), (one, own)]
        )
        slopes = np.kron(signs[:, None], np.eye(r))
        levels, slopes = (
            np.hstack([signs, 0 * slopes[:, 0]]),
            np.pad(slopes, ((0, 0), (0, 0), (g, 0))),
        )
        through = slopes @ a.cov_params()
        centre = -np.linalg.solve(through @ slopes.transpose(0, 2, 1), through @ levels[..., None])
        row = {
            "equal_lines.pvalue": a.compare_f_test(b)[1],
            "equal_slopes.pvalue": a.compare_f_test(c)[1],
            "equal_intercepts.pvalue": a.compare_f_test(d)[1],
            "equal_adjusted_means.pvalue": c.compare_f_test(b)[1],
        }
        for name, test in [
            ("ancova", c.t_test(np.pad(signs, ((0, 0), (0, r))))),
            ("average_distance", a.t_test(levels + x.mean(0) @ slopes)),
            ("safer_ancova", a.t_test(levels + (centre * slopes).sum(1))),
        ]:
            row |= {f"{name}.pvalue": test.pvalue, f"{name}.low": test.conf_int()[:, 0]}
        rows.append(row)
    return stacked(rows)


def clustered(x: np.ndarray, y: np.ndarray, group: np.ndarray, cluster: np.ndarray) -> Results:
    import statsmodels.api as sm

    design = np.column_stack([np.ones_like(x), x, group, group * x])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}, "use_t": True}
    fit = sm.OLS(y, design, hasconst=True).fit(**options)
    return {"estimate": fit.params[3], "stderr": fit.bse[3], "pvalue": fit.pvalues[3]}
