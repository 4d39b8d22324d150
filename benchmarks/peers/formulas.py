"""Everything in `jaxreg.compare` from two groups' moments, in NumPy and SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

ALPHA = 0.05
Results = dict[str, np.ndarray]


def stacked(rows: list[Results]) -> Results:
    return {path: np.array([row[path] for row in rows]) for path in rows[0]}


def by_table(quantile: Callable[[np.ndarray], np.ndarray], df: np.ndarray) -> np.ndarray:
    """SciPy's quantiles are slow, so each distinct df is done once."""
    return quantile(np.arange(df.min(), df.max() + 1))[(df - df.min()).astype(int)]


def t_critical(df: np.ndarray) -> np.ndarray:
    return by_table(lambda df: special.stdtrit(df, 1 - ALPHA / 2), df)


def effect(name: str, estimate: Any, variance: Any, df: Any, critical: Any) -> Results:
    stderr = np.sqrt(variance)
    t, margin = estimate / stderr, critical * stderr
    fields = {
        "estimate": estimate,
        "stderr": stderr,
        "statistic": t,
        "low": estimate - margin,
        "high": estimate + margin,
    }
    fields["pvalue"] = 2 * special.stdtr(df, -np.abs(t))
    return {f"{name}.{field}": value for field, value in fields.items()}


def region(name: str, centre: Any, level: Any, slope: Any, variances: Any, c2: Any) -> Results:
    a, b, c = slope**2 - c2 * variances[1], level * slope, level**2 - c2 * variances[0]
    with np.errstate(invalid="ignore"):
        root = np.sqrt(b * b - a * c)
    q = -(b + np.copysign(root, b))
    exists, ends = ~np.isnan(root), (centre + q / a, centre + c / q)
    fields = {"kind": exists * (1 + (a > 0)), "low": np.minimum(*ends), "high": np.maximum(*ends)}
    fields["sign_low"] = exists * np.sign(np.where(a > 0, -slope, level))
    fields["sign_high"] = exists * np.sign(np.where(a > 0, slope, level))
    return {f"{name}.{field}": value for field, value in fields.items()}


def statistics(
    n: Any, mx: Any, my: Any, sxx: Any, sxy: Any, syy: Any, low: Any, high: Any
) -> Results:
    """From moments of shape (2, datasets)."""
    slope, df = sxy / sxx, n.sum(0) - 4
    intercept, sse = my - slope * mx, syy - slope * sxy
    s2, gap_slope, slope_unit = sse.sum(0) / df, slope[1] - slope[0], (1 / sxx).sum(0)
    centre, mean = (mx / sxx).sum(0) / slope_unit, (n * mx).sum(0) / (df + 4)
    level = my[1] - my[0] + slope[1] * (centre - mx[1]) - slope[0] * (centre - mx[0])
    unit = (1 / n).sum(0) + (mx[1] - mx[0]) ** 2 / sxx.sum(0)
    variances, critical = (s2 * unit, s2 * slope_unit), t_critical(df)

    def gap_at(x: Any) -> tuple[Any, Any]:
        return level + gap_slope * (x - centre), variances[0] + variances[1] * (x - centre) ** 2

    f_slopes, (at_zero, zero_variance) = gap_slope**2 / variances[1], gap_at(0)
    out = {
        "fit.intercept": intercept.T,
        "fit.slope": slope.T,
        "fit.intercept_stderr": np.sqrt(s2 * (1 / n + mx**2 / sxx)).T,
        "fit.slope_stderr": np.sqrt(s2 / sxx).T,
        "fit.residual_variance": s2,
        "fit.x_min": low.T,
        "fit.x_max": high.T,
        "safer_ancova.at": centre,
        "average_distance.at": mean,
    }
    out |= effect(
        "ancova", level, s2 * (df + f_slopes) / (df + 1) * unit, df + 1, t_critical(df + 1)
    )
    out |= effect("safer_ancova", level, variances[0], df, critical)
    out |= effect("average_distance", *gap_at(mean), df, critical)
    for name, f in (("equal_slopes", f_slopes), ("equal_intercepts", at_zero**2 / zero_variance)):
        out |= {f"{name}.statistic": f, f"{name}.pvalue": 2 * special.stdtr(df, -np.sqrt(f))}
    f = (f_slopes + level**2 / variances[0]) / 2
    out |= {
        "equal_lines.statistic": f,
        "equal_lines.pvalue": np.exp(-df / 2 * np.log1p(2 * f / df)),
    }
    ratio = sse[1] / (n[1] - 2) / (sse[0] / (n[0] - 2))
    tail = special.fdtrc(n[1] - 2, n[0] - 2, ratio)
    out |= {
        "equal_variances.statistic": ratio,
        "equal_variances.pvalue": 2 * np.minimum(tail, 1 - tail),
    }
    out |= region("region", centre, level, gap_slope, variances, critical**2)
    c2 = df * np.expm1(-2 * np.log(ALPHA) / df)
    return out | region("simultaneous_region", centre, level, gap_slope, variances, c2)
