"""Everything in the default `jaxreg.compare`, for two groups, in NumPy and SciPy.

Arrays have the axes (groups, datasets). Critical values are interpolated in 1 / df.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from benchmarks.peers.formulas import ALPHA, Results, effect, two_sided
from benchmarks.peers.formulas import ON_THE_CPU as CPU

_VALUES_AT_ONCE, _STEPS_TO_AN_EDGE, _REGIONS_COMPARED = 2**14, 6, 100
_INVERSE_DF = np.linspace(1e-9, 1, 4096)
_T = special.stdtrit(1 / _INVERSE_DF, 1 - ALPHA / 2)


class Sums(NamedTuple):
    """With d = x - mean, and a first axis of its powers where there are several."""

    n: Any
    mx: Any
    my: Any
    sxx: Any
    sxy: Any
    syy: Any
    low: Any
    high: Any
    meat: Any
    first: Any
    second: Any
    sizes: Any
    ancova: Any


def _of_block(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> Sums:
    member = np.stack([1.0 - group, group], 1)

    def sums(*values: np.ndarray) -> np.ndarray:
        return (np.stack(values, 1) @ member.mT).transpose(1, 2, 0)

    def own(values: np.ndarray) -> np.ndarray:
        return values[0, :, None] + (values[1] - values[0])[:, None] * member[:, 1]

    n = member.sum(2).T
    mx, my = sums(x, y) / n
    d, v = x - own(mx), y - own(my)
    dd = d * d
    sxx, sxy, syy = sums(dd, d * v, v * v)
    e, of_level = v - own(sxy / sxx) * d, own(1 / n)
    leverage = of_level + dd * own(1 / sxx)
    first = 1 / (1 - leverage)
    scaled = e * np.sqrt(first)
    size, squares = np.abs(scaled), scaled * scaled
    weights = np.stack([squares, first, (1 - 2 * leverage) * first * first], 1)
    powers = np.stack([np.ones_like(d), d, dd, dd * d, dd * dd], 2)
    by_power = (weights[:, :, None] * member[:, None]).reshape(len(x), 6, -1) @ powers
    meat, *shares = by_power.reshape(len(x), 3, 2, 5).transpose(1, 3, 2, 0)

    # The parallel lines' gap is sum(a y).
    both = sxx.sum(0)[:, None]
    a = (2 * member[:, 1] - 1) * of_level - (mx[1] - mx[0])[:, None] / both * d
    h, e = of_level + dd / both, v - sxy.sum(0)[:, None] / both * d
    w = a * a / (1 - h)
    ancova = sums(w * e * e, a * a, w * w * (1 - 2 * h), w, w * d, w * dd)
    low, high = (
        (x[:, None] + 1e300 * member[:, ::-1]).min(2),
        (x[:, None] - 1e300 * member[:, ::-1]).max(2),
    )
    sizes = sums(np.sign(scaled), scaled, size, scaled * size)
    return Sums(n, mx, my, sxx, sxy, syy, low.T, high.T, meat, *shares, sizes, ancova)


def _df(total: Any, squares: Any, variance: Any) -> Any:
    own = (total * variance).sum(0) ** 2 / (squares * variance**2).sum(0)
    return np.minimum(total.sum(0) ** 2 / squares.sum(0), own).clip(1)


def _critical(df: Any) -> Any:
    return np.interp(1 / df, _INVERSE_DF, _T)


class Gap:
    """About x = 0."""

    def __init__(self, sums: Sums) -> None:
        n, self.mx, my, sxx, sxy, syy = sums[:6]
        self.n, self.sxx, self.slopes = n, sxx, sxy / sxx
        self.intercepts, self.variance = (
            my - self.slopes * self.mx,
            (syy - self.slopes * sxy) / (n - 2),
        )
        level, cross, self.v11 = (
            sums.meat[0] / n**2,
            sums.meat[1] / (n * sxx),
            sums.meat[2] / sxx**2,
        )
        self.v01 = cross - self.mx * self.v11
        self.v00 = level - self.mx * (cross + self.v01)
        self.level, self.slope = (
            self.intercepts[1] - self.intercepts[0],
            self.slopes[1] - self.slopes[0],
        )
        self.covariance = self.v00.sum(0), self.v01.sum(0), self.v11.sum(0)
        self.centre = (self.mx / sxx).sum(0) / (1 / sxx).sum(0)
        to_basis = np.stack([n ** (k / 2 - 2) * sxx ** (-k / 2) for k in range(5)])
        self._first, self._second = sums.first * to_basis, sums.second * to_basis

    def df_of(self, m00: Any, m01: Any, m11: Any) -> Any:
        """For the share u'M u."""
        f, s, m01 = self._first, self._second, 2 * m01
        t00, t01, t11 = (m00 * f[k] + m01 * f[k + 1] + m11 * f[k + 2] for k in range(3))
        s00, s01, s11 = (m00 * s[k] + m01 * s[k + 1] + m11 * s[k + 2] for k in range(3))
        squares = m00 * s00 + m01 * s01 + m11 * s11 + t00**2 + 2 * t01**2 + t11**2
        return _df(m00 + m11, squares, self.variance)

    def df_at(self, x: Any) -> Any:
        a1 = (x - self.mx) / np.sqrt(self.sxx)
        return self.df_of(1 / self.n, a1 / np.sqrt(self.n), a1 * a1)

    def at(self, x: Any) -> tuple[Any, Any, Any]:
        v00, v01, v11 = self.covariance
        return self.level + self.slope * x, v00 + x * (2 * v01 + x * v11), self.df_at(x)

    def equal_lines(self) -> tuple[Any, Any]:
        """About the centre of accuracy, where the unscaled covariance is diagonal."""
        u11, (_, v01, v11) = (1 / self.sxx).sum(0), self.covariance
        centre = self.centre
        a1, (level, v00, _) = (centre - self.mx) / np.sqrt(self.sxx), self.at(centre)
        u00 = (1 / self.n + a1**2).sum(0)
        df = self.df_of(
            1 / self.n / u00, a1 / np.sqrt(self.n) / u00, a1**2 / u00 + 1 / self.sxx / u11
        )
        trace = v00 / u00 + v11 / u11
        product = (v00 * v11 - (v01 + centre * v11) ** 2) / (u00 * u11) / trace**2
        f = (level**2 / u00 + self.slope**2 / u11) / trace
        return f, special.fdtrc((1 - 2 * product) / (1 - 3 * product), df, f)

    def region(self, name: str, squared_critical: Callable[[Any], Any]) -> Results:
        """Each edge is a root of the quadratic, with the df of its last place."""
        _, v01, v11 = self.covariance
        level, v00, _ = self.at(centre := -v01 / v11)
        c2 = squared_critical(self.df_at(centre + self.slope * v00 / (level * v11)))
        exists, b = level**2 / v00 + self.slope**2 / v11 > c2, level * self.slope
        ends = []
        for is_far in (True, False):
            own = c2
            for _ in range(_STEPS_TO_AN_EDGE):
                a, c = self.slope**2 - own * v11, level**2 - own * v00
                q = -(b + np.copysign(np.sqrt((b * b - a * c).clip(0)), b))
                own = squared_critical(self.df_at(end := centre + (q / a if is_far else c / q)))
            ends.append(np.where(exists, end, np.nan))
            if is_far:
                kind = exists * (1 + (a > 0))
        # A region that barely exists may be missed by this search, so only the first are compared.
        fields = {"kind": kind, "low": np.minimum(*ends), "high": np.maximum(*ends)}
        return {f"{name}.{field}": value[:_REGIONS_COMPARED] for field, value in fields.items()}


def _ancova(sums: Sums) -> tuple[Any, Any, Any]:
    n, mx, my, sxx, sxy, syy = sums[:6]
    (variance, total, squares, w, wd, wdd), both = sums.ancova, sxx.sum(0)
    slope = sxy.sum(0) / both
    squares = squares + (w / n) ** 2 + 2 * wd**2 / (n * both) + wdd * wdd.sum(0) / both**2
    own = (syy - slope * (2 * sxy - slope * sxx)) / (n - 1 - sxx / both)
    return my[1] - my[0] - slope * (mx[1] - mx[0]), variance.sum(0), _df(total, squares, own)


def _levene(sums: Sums) -> tuple[Any, Any]:
    n, (signs, values, sizes, signed), df = sums.n, sums.sizes, sums.n - 2
    m = signs.sum(0) / n.sum(0)
    means = (sizes - m * values) / n
    within = ((1 + m**2) * sums.meat[0] - 2 * m * signed - n * means**2).sum(0)
    f = (means[1] - means[0]) ** 2 / (1 / df).sum(0) / within * (df.sum(0) - 2)
    return f, two_sided(np.sqrt(f), df.sum(0) - 2, CPU)


def with_numpy(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> Results:
    step = max(_VALUES_AT_ONCE // x.shape[1], 1)
    blocks = [
        _of_block(x[i : i + step], y[i : i + step], group[i : i + step])
        for i in range(0, len(x), step)
    ]
    sums = Sums(*(np.concatenate(parts, -1) for parts in zip(*blocks)))
    gap = Gap(sums)
    out = {
        "fit.intercept": gap.intercepts.T,
        "fit.slope": gap.slopes.T,
        "fit.intercept_stderr": np.sqrt(gap.v00).T,
        "fit.slope_stderr": np.sqrt(gap.v11).T,
        "fit.x_min": sums.low.T,
        "fit.x_max": sums.high.T,
    }
    effects = {
        "ancova": _ancova(sums),
        "safer_ancova": gap.at(gap.centre),
        "average_distance": gap.at((sums.n * sums.mx).sum(0) / sums.n.sum(0)),
    }
    for name, (estimate, variance, df) in effects.items():
        out |= effect(name, estimate, variance, df, _critical(df))
    tests = {"equal_lines": gap.equal_lines(), "equal_variances": _levene(sums)}
    of_slopes = gap.slope, gap.covariance[2], gap.df_of(0, 0, 1 / sums.sxx)
    for name, (estimate, variance, df) in (
        ("equal_slopes", of_slopes),
        ("equal_intercepts", gap.at(0)),
    ):
        tests[name] = estimate**2 / variance, two_sided(estimate / np.sqrt(variance), df, CPU)
    for name, (f, pvalue) in tests.items():
        out |= {f"{name}.statistic": f, f"{name}.pvalue": pvalue}
    out |= gap.region("region", lambda df: _critical(df) ** 2)
    return out | gap.region(
        "simultaneous_region", lambda df: df * np.expm1(-2 * np.log(ALPHA) / df)
    )
