import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxreg
from tests.generalized import CASES, as_arrays, from_glm
from tests.helpers import DATA, close, printed, same

R = 1e-6
"""R takes its errors from the weights of its last step but one."""


@pytest.mark.parametrize("covariance", ["pooled", "HC0", "HC3", "CR1"])
@pytest.mark.parametrize("name", CASES)
def test_lines_means_and_potency(name, covariance):
    data, options = as_arrays(name, covariance)
    fit, known, k = jaxreg.fit(*data, **options), from_glm(name), options["n_groups"]
    errors, models = known["errors"][covariance], known["models"]
    close(np.r_[fit.intercept, fit.adjust_slope, fit.slope], models["a"]["coefficients"], R)
    close(np.r_[fit.intercept_stderr, fit.adjust_stderr, fit.slope_stderr], errors["stderr"], R)
    close(fit.residual_variance * fit.df, known["pearson"], R)
    means = jaxreg.adjusted_means(fit)
    close(means.estimate, errors["means"], R)
    close(means.stderr, errors["means_stderr"], R)
    assert (means.df[0] == np.inf) == (covariance != "CR1")

    coefficients = np.array(models["c"]["coefficients"])[[0, 1, k]]

    def t(shift):
        contrast = np.array([-1, 1, -shift])
        return contrast @ coefficients / np.sqrt(contrast @ errors["assay"] @ contrast)

    potency, critical = (
        jaxreg.relative_potency(fit, pairs=[(0, 1)]),
        stats.t.isf(0.025, means.df[0]),
    )
    close(t(potency.estimate[0]), 0, atol=R)
    close(potency.statistic, t(0) * np.sign(coefficients[2]), R)
    if abs(t(1e12)) > critical:
        close(np.abs([t(potency.low[0]), t(potency.high[0])]), critical, R)
    else:
        assert (potency.low[0], potency.high[0]) == (-np.inf, np.inf)


@pytest.mark.parametrize("name", CASES)
def test_nested_models(name):
    data, options = as_arrays(name)
    fit, known, k = jaxreg.fit(*data, **options), from_glm(name)["models"], options["n_groups"]
    nested, each = jaxreg.nested_models(fit), np.arange(k)
    places = {
        "a": np.r_[each, k + 2 + each],
        "b": np.repeat([0, 1], k),
        "c": np.r_[each, [k] * k],
        "d": np.r_[0 * each, 3 + each],
    }
    for letter, place in places.items():
        model, expected = getattr(nested, letter), known[letter]
        close([model.deviance, model.df], [expected["deviance"], expected["df"]], R)
        close(np.r_[model.intercept, model.slope], np.take(expected["coefficients"], place), R)
        errors = np.r_[model.intercept_stderr, model.slope_stderr]
        close(errors, np.take(expected["stderr"], place), R)
    for letter, test in zip(
        "bcd", (nested.equal_lines, nested.equal_slopes, nested.equal_intercepts)
    ):
        ratio = 2 * (known["a"]["loglik"] - known[letter]["loglik"])
        close(test.sum_of_squares, ratio, R)
        close(test.pvalue, stats.chi2.sf(ratio, known[letter]["df"] - known["a"]["df"]), 10 * R)
    assert fit.theta == (known["a"]["theta"] and pytest.approx(known["a"]["theta"], R))
    elsewhere = jaxreg.nested_models(fit, at=2.0)
    assert elsewhere.equal_intercepts.status == jaxreg.Status.INVALID_INPUT
    close(elsewhere.c.intercept, nested.c.intercept + 2 * nested.c.slope)


@pytest.mark.device
def test_published_numbers():
    moths = jaxreg.datasets.budworm()
    data = moths["dose"], moths["dead"], moths["sex"] == "M"
    fit = jaxreg.fit_curve(*data, curve="log", family="binomial", trials=20, covariance="pooled")
    slopes = jaxreg.slope_difference(fit)
    printed([slopes.estimate, slopes.stderr], "0.5091 0.3895")
    printed(jaxreg.relative_potency(fit).estimate, "2.048")

    rows = pd.read_csv(DATA / "volunteers.csv")
    data = rows.extraversion, rows.volunteer == "yes", rows.neuroticism
    product = jaxreg.slope_difference(
        jaxreg.fit_focal(*data, adjust=rows.sex == "male", family="binomial")
    )
    printed([product.estimate, product.stderr], "-0.0085525 0.0029335")

    rows = pd.read_csv(DATA / "nations.csv")
    data = rows.ppgdp, rows.infantMortality, rows.group.factorize()[0]
    fit = jaxreg.fit_curve(*data, n_groups=3, curve="log", family="lognormal", covariance="pooled")
    printed(jaxreg.equal_slopes(fit).pvalue, "0.00053")

    rows = pd.read_csv(DATA / "seizures.csv")
    data, options = (
        (rows.base, rows.y, rows.trt != "placebo"),
        {"curve": "log", "family": "poisson"},
    )
    fit = jaxreg.fit_curve(*data, **options, covariance="pooled")
    printed(1e12 * jaxreg.equal_slopes(fit).pvalue, "7")
    fit = jaxreg.fit_curve(*data, **options, cluster=rows.subject, covariance="CR1")
    printed(jaxreg.equal_slopes(fit).pvalue, "0.03")


@pytest.mark.parametrize("covariance", ["pooled", "HC3", "CR1"])
@pytest.mark.parametrize(("n_groups", "n_controls"), [(2, 0), (2, 3), (6, 0), (12, 1)])
def test_fiellers_limits_in_a_gaussian_assay(covariance, n_groups, n_controls):
    rng = np.random.default_rng(n_groups)
    group, cluster, z = (
        np.arange(120) % n_groups,
        np.arange(120) // 5,
        rng.normal(size=(120, n_controls)),
    )
    dose = np.exp(rng.normal(size=120) + group / 4)
    y = group / 3 - np.log(dose) + z.sum(1) + rng.normal(size=120) * (1 + group % 2)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    robust = {"pooled": {}, "HC3": {"cov_type": "HC3"}, "CR1": robust}[covariance]
    peer = sm.OLS(y, np.c_[np.log(dose), np.eye(n_groups)[group], z]).fit(use_t=True, **robust)

    def pvalue(ratio):
        contrast = np.zeros(len(peer.params))
        contrast[:3] = -np.log(ratio), -1, 1
        return peer.t_test(contrast).pvalue

    options = {"adjust": z, "cluster": cluster if covariance == "CR1" else None}
    fit = jaxreg.fit_curve(
        dose, y, group, curve="log", n_groups=n_groups, covariance=covariance, **options
    )
    potency = jaxreg.relative_potency(fit, pairs="reference")
    estimate = np.exp((peer.params[2] - peer.params[1]) / peer.params[0])
    limits = [optimize.brentq(lambda r: pvalue(r) - 0.05, estimate, end) for end in (1e-6, 1e6)]
    close([potency.estimate[0], potency.low[0], potency.high[0]], [estimate, *limits], 1e-8)
    close(potency.pvalue[0], pvalue(1))


def test_the_cluster_jackknife_is_one_newton_step_from_the_fit():
    (x, y, group), options = as_arrays("poisson", "CR3")
    design = np.c_[np.eye(2)[group], np.eye(2)[group] * x[:, None], options["adjust"]]
    given = {"exposure": options["exposure"], "var_weights": options["weights"]}
    mean = sm.GLM(y, design, sm.families.Poisson(), **given).fit(tol=1e-13).mu
    changes = []
    for cluster in np.unique(options["cluster"]):
        weights = options["weights"] * (options["cluster"] != cluster)
        information = design.T @ (design * (weights * mean)[:, None])
        changes.append(np.linalg.solve(information, design.T @ (weights * (y - mean))))
    expected = np.sqrt(np.square(changes).sum(0) * (len(changes) - 1) / len(changes))
    close(jaxreg.fit(x, y, group, **options).slope_stderr, expected[2:4], 1e-7)


def test_lognormal_is_least_squares_of_the_log():
    x, y, group = jaxreg.datasets.arrays("whiteside")
    same(jaxreg.compare(x, y, group, family="lognormal"), jaxreg.compare(x, np.log(y), group))
