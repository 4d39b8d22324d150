"""Everything in `jaxreg.compare` from two groups' moments, in NumPy and SciPy.

NumPy's functions hand CuPy's arrays over to CuPy, so the formulas run on a GPU too.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

ALPHA = 0.05
Results = dict[str, np.ndarray]


class Libraries(NamedTuple):
    arrays: ModuleType
    special: ModuleType


ON_THE_CPU = Libraries(np, special)


def stacked(rows: list[Results]) -> Results:
    return {path: np.array([row[path] for row in rows]) for path in rows[0]}


def by_table(
    quantile: Callable[[np.ndarray], np.ndarray], df: np.ndarray, on: Libraries = ON_THE_CPU
) -> np.ndarray:
    """SciPy's quantiles are slow, so each distinct df is done once, and on the host."""
    least, most = float(df.min()), float(df.max())
    return on.arrays.asarray(quantile(np.arange(least, most + 1)))[(df - least).astype(int)]


def t_critical(df: np.ndarray, on: Libraries = ON_THE_CPU) -> np.ndarray:
    return by_table(lambda df: special.stdtrit(df, 1 - ALPHA / 2), df, on)


def two_sided(t: Any, df: Any, on: Libraries) -> Any:
    if on == ON_THE_CPU:
        return 2 * special.stdtr(df, -np.abs(t))
    return on.special.fdtrc(1.0, df, t * t)  # CuPy has no tail of t.


def effect(
    name: str, estimate: Any, variance: Any, df: Any, critical: Any, on: Libraries = ON_THE_CPU
) -> Results:
    stderr = np.sqrt(variance)
    t, margin = estimate / stderr, critical * stderr
    fields = {
        "estimate": estimate,
        "stderr": stderr,
        "statistic": t,
        "low": estimate - margin,
        "high": estimate + margin,
    }
    fields["pvalue"] = two_sided(t, df, on)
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
    n: Any,
    mx: Any,
    my: Any,
    sxx: Any,
    sxy: Any,
    syy: Any,
    low: Any,
    high: Any,
    on: Libraries = ON_THE_CPU,
) -> Results:
    """From moments of shape (2, datasets)."""
    slope, df = sxy / sxx, n.sum(0) - 4
    intercept, sse = my - slope * mx, syy - slope * sxy
    s2, gap_slope, slope_unit = sse.sum(0) / df, slope[1] - slope[0], (1 / sxx).sum(0)
    centre, mean = (mx / sxx).sum(0) / slope_unit, (n * mx).sum(0) / (df + 4)
    level = my[1] - my[0] + slope[1] * (centre - mx[1]) - slope[0] * (centre - mx[0])
    unit = (1 / n).sum(0) + (mx[1] - mx[0]) ** 2 / sxx.sum(0)
    variances, critical = (s2 * unit, s2 * slope_unit), t_critical(df, on)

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
        "ancova", level, s2 * (df + f_slopes) / (df + 1) * unit, df + 1, t_critical(df + 1, on), on
    )
    out |= effect("safer_ancova", level, variances[0], df, critical, on)
    out |= effect("average_distance", *gap_at(mean), df, critical, on)
    for name, f in (("equal_slopes", f_slopes), ("equal_intercepts", at_zero**2 / zero_variance)):
        out |= {f"{name}.statistic": f, f"{name}.pvalue": two_sided(np.sqrt(f), df, on)}
    f = (f_slopes + level**2 / variances[0]) / 2
    out |= {
        "equal_lines.statistic": f,
        "equal_lines.pvalue": np.exp(-df / 2 * np.log1p(2 * f / df)),
    }
    ratio = sse[1] / (n[1] - 2) / (sse[0] / (n[0] - 2))
    tail = on.special.fdtrc(n[1] - 2, n[0] - 2, ratio)
    out |= {
        "equal_variances.statistic": ratio,
        "equal_variances.pvalue": 2 * np.minimum(tail, 1 - tail),
    }
    out |= region("region", centre, level, gap_slope, variances, critical**2)
    c2 = df * np.expm1(-2 * math.log(ALPHA) / df)
    return out | region("simultaneous_region", centre, level, gap_slope, variances, c2)
