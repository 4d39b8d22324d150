"""Moderated variances against limma's eBayes."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxreg
from jaxreg._across import shrinkage
from tests.helpers import DATA, close, near_rate, same, words

FROM_R = json.loads((DATA / "limma.json").read_text())
PATIENTS = pd.DataFrame(jaxreg.datasets.leukemia()).groupby("lineage").head(7)
PROBES = [name for name in PATIENTS if name.endswith("_at")]
AGE, Y, IS_T = PATIENTS["age"].to_numpy(), PATIENTS[PROBES].to_numpy().T, PATIENTS["lineage"] == "T"
ROLES = {"y": PROBES, "x": "age", "group": "lineage"}


def outcomes(case):
    if case == "alike":
        return np.outer(np.resize([1, -1], 40), Y[0]) + np.outer(np.arange(1, 41) / 400, AGE * IS_T)
    row, column = np.indices(Y.shape) + 1
    holes = np.where((row + 3 * column) % 17 == 0, np.nan, Y)
    holes[1] = 7
    return holes if case == "missing" else Y


@pytest.mark.parametrize("case", ["complete", "missing", "alike", "quadratic"])
def test_against_limma(case):
    curve, adjust = "quadratic" if case == "quadratic" else "line", PATIENTS["sex"] == "M"
    fit = jaxreg.fit_curve(
        AGE,
        outcomes(case),
        IS_T,
        curve=curve,
        adjust=adjust if case == "complete" else None,
        covariance="pooled",
    )
    shrunk, r = jaxreg.shrink_variances(fit), FROM_R[case]
    test = jaxreg.equal_slopes(shrunk)
    close([shrunk.df[:40], shrunk.residual_variance[:40]], [r["df"], r["variance"]], 1e-8)
    close(test.pvalue[:40], r["pvalue"], 1e-6)
    is_fitted = np.asarray(fit.status) == 0
    close(
        test.partial_eta_squared[is_fitted], jaxreg.equal_slopes(fit).partial_eta_squared[is_fitted]
    )
    same(jaxreg.equal_variances(shrunk).pvalue, jaxreg.equal_variances(fit).pvalue)


def test_analyze_moderates_both_models_within_each_subgroup():
    table = pd.concat([PATIENTS.assign(site=0), PATIENTS.assign(site=1, age=AGE[::-1])])
    analysis = jaxreg.analyze(
        table, **ROLES, adjust="sex", by="site", shrink_variances=True, covariance="pooled"
    )
    close(analysis.table["equal_slopes_pvalue"][:40], FROM_R["complete"]["pvalue"], 1e-6)
    close(analysis.table["ancova_pvalue"][:40], FROM_R["parallel"]["pvalue"], 1e-6)
    assert "Smyth's (2004) empirical Bayes" in words(analysis)
    assert "shrink_variances=True" not in words(analysis)
    assert "shrink_variances=True borrows" in words(jaxreg.analyze(PATIENTS, **ROLES))


def test_regions_and_tests_of_several_groups_hold_their_level():
    rng, group = np.random.default_rng(0), np.arange(12) % 3
    y = rng.normal(size=(6000, 12)) / np.sqrt(rng.chisquare(5, (6000, 1)))
    fit = jaxreg.shrink_variances(
        jaxreg.fit(rng.normal(size=12), y, group, n_groups=3, covariance="pooled")
    )
    close(fit.df, 6 + 5, 0.05)
    near_rate(jaxreg.equal_lines(fit).pvalue < 0.05, 0.05)
    near_rate(jaxreg.johnson_neyman(fit, simultaneous="x", pairs=[(0, 1)]).kind != 0, 0.05)


def test_the_gamma_functions_are_scipys():
    x = np.geomspace(0.01, 1e7, 50)
    close(jax.jit(shrinkage._trigamma)(x), special.polygamma(1, x), 1e-10)
    close(jax.jit(shrinkage._log_less_digamma)(x), np.log(x) - special.digamma(x), 1e-10, 1e-13)
    close(jax.jit(shrinkage._inverse_trigamma)(special.polygamma(1, x)), x, 1e-8)


@pytest.mark.slow
def test_under_jit():
    def pvalues(y):
        return jaxreg.equal_slopes(
            jaxreg.shrink_variances(jaxreg.fit(AGE, y, IS_T, covariance="pooled"))
        ).pvalue

    close(jax.jit(pvalues)(outcomes("missing"))[:40], FROM_R["missing"]["pvalue"], 1e-6)


def test_bad_calls():
    with pytest.raises(ValueError, match="the covariance is HC3"):
        jaxreg.shrink_variances(jaxreg.fit(AGE, Y, IS_T, covariance="HC3"))
    with pytest.raises(ValueError, match="needs several"):
        jaxreg.shrink_variances(jaxreg.fit(AGE, Y[0], IS_T))
    with pytest.raises(ValueError, match="the covariance is CR3"):
        jaxreg.analyze(PATIENTS, **ROLES, cluster="sex", shrink_variances=True)


@pytest.mark.parametrize("n_constant", [5, 20, 30])
def test_constant_outcomes_leave_the_result_free_of_the_unit(n_constant):
    y = np.where(np.arange(40)[:, None] < n_constant, 7, Y[:40])
    small, large = (
        jaxreg.equal_slopes(jaxreg.shrink_variances(jaxreg.fit(AGE, y * unit, IS_T))).pvalue
        for unit in (1e-6, 1e6)
    )
    close(small[n_constant:], large[n_constant:], 1e-7)


def test_by_default_each_groups_variance_is_moderated_for_welchs_test():
    terms = []
    for rows in (IS_T.to_numpy(), ~IS_T.to_numpy()):
        sse = np.polyfit(AGE[rows], Y[:, rows].T, 1, full=True)[1]
        logs = np.log(sse / 2) - special.digamma(5 / 2)  # Smyth's (2004) moments, on 5 df
        excess = logs.var(ddof=1) - special.polygamma(1, 5 / 2)
        half = optimize.brentq(lambda a, excess=excess: special.polygamma(1, a) - excess, 0.01, 99)
        df = 5 + 2 * half
        moderated = (sse + 2 * np.exp(logs.mean() + special.digamma(half))) / df
        terms.append((moderated / (7 * AGE[rows].var()), df))
    effect = jaxreg.slope_difference(jaxreg.shrink_variances(jaxreg.fit(AGE, Y, IS_T)))
    variance = sum(term for term, _ in terms)
    close(effect.stderr**2, variance, 1e-7)
    close(effect.df, variance**2 / sum(term**2 / df for term, df in terms), 1e-7)
