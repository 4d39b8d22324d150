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


def two_groups() -> Iterable[float]:
    return [_slopes_test("math ~ ses * sex", data.pupils(), "ses:sex", show=True)]


def four_groups(covariance: str) -> Iterable[float]:
    """statsmodels has no Welch test for lines, so for "separate" only a slope is compared."""
    from statsmodels.formula.api import ols

    model = ols("math ~ ses * four + mean_ses + sampled", data.pupils())
    fitted = model.fit(cov_type="HC3", use_t=True)
    tests = fitted.wald_test_terms(scalar=True)
    print(fitted.summary(), tests, sep="\n")
    return [tests.table.loc["ses:four", "pvalue"] if covariance == "HC3" else fitted.params["ses"]]


def schools() -> Iterable[float]:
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
    """Its errors are pooled, which costs less than jaxreg's for each group."""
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
