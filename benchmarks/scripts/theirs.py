"""The scripts that a user would write instead."""

from collections.abc import Iterable
from typing import Any

from benchmarks.scripts import data


def _slopes_test(formula: str, table: Any, term: str, show: bool = False) -> float:
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    model = ols(formula, table).fit()
    anova = anova_lm(model)
    if show:
        print(model.summary(), anova, sep="\n")
    return anova.loc[term, "PR(>F)"]


def two_groups(_: str) -> Iterable[float]:
    return [_slopes_test("math ~ ses * sex", data.pupils(), "ses:sex", show=True)]


def four_groups(covariance: str) -> Iterable[float]:
    """statsmodels has no Welch test for lines, so for "separate" only a slope is compared."""
    from statsmodels.formula.api import ols

    model = ols("math ~ ses * four + mean_ses + sampled", data.pupils())
    fitted = model.fit(cov_type="HC3", use_t=True)
    tests = fitted.wald_test_terms(scalar=True)
    print(fitted.summary(), tests, sep="\n")
    return [tests.table.loc["ses:four", "pvalue"] if covariance == "HC3" else fitted.params["ses"]]


def schools(_: str) -> Iterable[float]:
    return [
        _slopes_test("math ~ ses * sex", school, "ses:sex")
        for _, school in data.pupils().groupby("school")
        if (school.sex.value_counts() >= 3).sum() == 2
    ]


def many_lengths() -> Iterable[float]:
    import pandas as pd
    from statsmodels.formula.api import ols

    return [
        ols("y ~ x * g", pd.DataFrame({"x": x, "y": y, "g": group})).fit().pvalues["x:g"]
        for x, y, group in data.datasets_of_many_lengths()
    ]


def large_table(path: str) -> Iterable[float]:
    import polars as pl

    from benchmarks.peers.tables import with_polars

    return with_polars(pl.read_parquet(path))["equal_slopes_pvalue"]


def studentized() -> Iterable[float]:
    """Its errors are pooled, which costs less than jaxreg's HC2."""
    import numpy as np
    from statsmodels.regression.linear_model import OLS

    x, y, group, controls = data.with_controls(300)
    design = np.column_stack([x * group, np.ones_like(x), x, group, controls])
    fit, rng, ratios = OLS(y, design).fit(), np.random.default_rng(0), []
    members = [np.flatnonzero(group == code) for code in (0, 1)]
    for _ in range(1999):
        rows = np.concatenate([rng.choice(own, own.size) for own in members])
        again = OLS(y[rows], design[rows], hasconst=True).fit()
        ratios.append(abs(again.params[0] - fit.params[0]) / again.bse[0])
    margin = np.sort(ratios)[1899] * fit.bse[0]
    return fit.params[0], fit.params[0] - margin, fit.params[0] + margin


def westfall_young() -> Iterable[float]:
    from benchmarks.peers.resampling import permuted_ols

    return permuted_ols(*data.with_controls(200, 2000), 999)["statistic"]


def monte_carlo() -> Iterable[float]:
    from benchmarks.peers.monte_carlo import study

    return study()


def experiment(_: str) -> Iterable[float]:
    """One pass sums the finest cells. Each split adds those up, and is solved in closed form."""
    import numpy as np
    import polars as pl
    from scipy import special

    terms = {}
    for name in data.OUTCOMES:
        x, y = pl.col(f"{name}_before"), pl.col(name)
        terms |= {f"{name}_{i}": term for i, term in enumerate([x, y, x * x, x * y, y * y])}
    cells = pl.scan_parquet("*.parquet").group_by("arm", *data.SPLITS)
    cells = cells.agg(pl.len(), **{n: term.sum() for n, term in terms.items()})
    cells = cells.collect(engine="streaming")
    splits = [["arm"], *([name, "arm"] for name in data.SPLITS)]
    totals = [cells.group_by(by).agg(pl.col("len", *terms).sum()).sort(by) for by in splits]
    totals = np.vstack([each.select("len", *terms).to_numpy() for each in totals])
    n = totals[:, 0].reshape(-1, 2).T[..., None]
    sx, sy, xx, xy, yy = totals[:, 1:].reshape(-1, 2, len(data.OUTCOMES), 5).transpose(3, 1, 0, 2)
    mx, my, xx, xy, yy = sx / n, sy / n, xx - sx * sx / n, xy - sx * sy / n, yy - sy * sy / n

    def tested(estimate: Any, variance: Any, sse: Any, df: Any) -> list[Any]:
        stderr = np.sqrt(variance * sse / df)
        p = 2 * special.stdtr(df, -np.abs(estimate / stderr)).ravel()
        order, holm = np.argsort(p), np.empty(p.size)
        holm[order] = np.maximum.accumulate(p[order] * np.arange(p.size, 0, -1)).clip(max=1)
        return [estimate.ravel(), stderr.ravel(), holm]

    common, apart, away = xy.sum(0) / xx.sum(0), mx[1] - mx[0], sx.sum(0) / n.sum(0) - mx
    ancova = tested(
        my[1] - my[0] - common * apart,
        (1 / n).sum(0) + apart**2 / xx.sum(0),
        yy.sum(0) - common * xy.sum(0),
        n.sum(0) - 3,
    )
    distance = tested(
        np.diff(my + xy / xx * away, axis=0)[0],
        (1 / n + away**2 / xx).sum(0),
        (yy - xy**2 / xx).sum(0),
        n.sum(0) - 4,
    )
    return np.ravel([*ancova, *distance])


def warehouse(_: str) -> Iterable[float]:
    import duckdb

    sums = "count(*), sum(x), sum(y), sum(x * x), sum(x * y), sum(y * y)"
    query = f"SELECT {sums} FROM '*.parquet' GROUP BY subgroup, arm ORDER BY subgroup, arm"
    return [
        (xy - x * y / n) / (xx - x * x / n) for n, x, y, xx, xy, _ in duckdb.sql(query).fetchall()
    ]
