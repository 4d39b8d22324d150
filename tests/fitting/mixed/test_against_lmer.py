import numpy as np
import pytest

import jaxreg
from tests.helpers import close, printed
from tests.mixed import CASES, ROLES, case, from_lmer, study

R = 2e-5
"""lmerTest differentiates numerically, and searches a flat criterion without derivatives."""


def same_test(test, known):
    close(np.ravel([test.statistic, test.df_num, test.df_den]), known[:3], R)
    close(np.log(test.pvalue), np.log(known[3]), 10 * R)


def same_variances(fit, known):
    close(fit.random_covariance.ravel(), known["covariance"], R, R * np.max(known["covariance"]))
    close(fit.residual_variance, known["residual"], R)


@pytest.mark.parametrize("name", CASES)
def test_lines_tests_pairs_and_residuals(name):
    (table, options), known = case(name), from_lmer(name)
    analysis = jaxreg.analyze(table, covariance="pooled", **ROLES, **options, at=[2, 20])
    fit, pairs, lines = analysis.fit, analysis.pairs, analysis.lines
    same_variances(fit, known)
    for field in ("intercept", "slope"):
        close([lines[field], lines[f"{field}_stderr"]], [*known[field].values()], R)
    close(np.ravel([fit.adjust_slope, fit.adjust_stderr]), known["control"], R)
    means = jaxreg.adjusted_means(fit)
    close(np.concatenate([means.estimate, means.stderr, means.df]), [*known["means"].values()], R)
    for test in ("equal_lines", "equal_slopes", "equal_intercepts", "equal_adjusted_means"):
        same_test(getattr(jaxreg, test)(fit), known[test])

    order = np.lexsort((pairs.reference, pairs.group))
    for field in ("estimate", "stderr", "df"):
        for effect in ("slope_difference", "ancova"):
            close(pairs[f"{effect}_{field}"][order], known[effect][field], R)
        for x, found in analysis.differences.groupby("at"):
            close(found[field].iloc[order], known[f"at_{x:.0f}"][field], R)
    if len(pairs) > 1:
        close(pairs.slope_difference_family_pvalue[order], known["tukey"]["pvalue"], 1e-3, 1e-7)
    for field, values in known["rows"].items():
        close(analysis.residuals[field][:20], values, 10 * R, R)


@pytest.mark.device
def test_the_trial_as_lmertest_prints_it():
    roles = {"y": "bdi", "x": "month", "group": "treatment", "reference": "TAU"}
    model = {"adjust": ["baseline", "drug", "length"], "cluster": "patient", "random": "intercept"}
    analysis = jaxreg.analyze(jaxreg.datasets.depression(), covariance="pooled", **roles, **model)
    effect = [analysis.table[f"slope_difference_{name}"] for name in ("estimate", "stderr", "df")]
    printed(effect, "0.495755 0.291393 195.82")
    sds = analysis.table["random_intercept_sd"], analysis.fit.residual_variance**0.5
    printed(sds, "7.28824 4.98352")


@pytest.mark.parametrize("name", ["quadratic", "log", "lognormal", "focal"])
def test_curves_logs_and_a_focal_variable(name):
    table, known = study("chicks" if name == "lognormal" else "trial"), from_lmer(name)
    x, y, group, z, cluster = (table[column].to_numpy() for column in ("x", "y", "g", "z", "id"))
    model = {"cluster": cluster, "random": "slope", "covariance": "pooled"}
    if name == "focal":
        fit = jaxreg.fit_focal(x, y, z, **model)
    elif name == "lognormal":
        fit = jaxreg.fit(x, y, group, n_groups=4, family=name, **model)
    else:
        fit = jaxreg.fit_curve(x, y, group, curve=name, **model)
    same_variances(fit, known)
    if (
        name == "quadratic"
    ):  # The F of several coefficients is the same in any basis, but not its df.
        close(jaxreg.equal_slopes(fit).statistic, known["test"][0], R)
    else:
        same_test(jaxreg.equal_slopes(fit), known["test"])


def test_two_factors_have_lmertests_type_3_tests():
    table, known = study("chicks").eval("h = id % 2"), from_lmer("factors")
    terms = jaxreg.analyze(
        table, covariance="pooled", **ROLES | {"group": ["g", "h"]}, random="slope"
    ).terms
    rows = [known["_row"].index("x:" * (r.aspect == "slope") + r.term) for r in terms.itertuples()]
    for ours, theirs in {"statistic": "F value", "df_num": "NumDF", "df_den": "DenDF"}.items():
        close(terms[ours], np.take(known[theirs], rows), 5 * R)
