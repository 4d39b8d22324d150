"""Cox regression on arrays, against R's coxph and by its own properties."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import Status
from jaxreg._fitting.state import state_of
from tests.helpers import DATA, at, close, printed

FROM_R = json.loads((DATA / "survival.json").read_text())
TRIAL = jaxreg.datasets.breast_cancer()
X, DAYS, OBSERVED = TRIAL["log_receptor"], TRIAL["days"] * 1.0, TRIAL["recurred"]
GROUP, YEARS = (TRIAL["arm"] != "control") * 1, np.ceil(DAYS / 365)
WEIGHTS, SITE = 0.5 + TRIAL["nodes"] % 4, (1 + np.arange(686)) % 25
CASES = {
    "plain": {"y": DAYS},
    "ties": {},
    "control": {"adjust": TRIAL["age"]},
    "strata": {"adjust": TRIAL["age"], "absorb": (TRIAL["grade"], TRIAL["menopause"] == "pre")},
    "weights": {"weights": WEIGHTS, "covariance": "pooled"},
    "sandwich": {"weights": WEIGHTS, "absorb": TRIAL["grade"], "covariance": "HC0"},
    "clusters": {"weights": WEIGHTS, "adjust": TRIAL["age"], "cluster": SITE, "covariance": "CR1"},
}


def cox(x=X, y=YEARS, group=GROUP, observed=OBSERVED, **options):
    return jaxreg.fit(x, y, group, family="cox", observed=observed, **options)


def with_error(effect):
    return np.array([effect.estimate, effect.stderr])


@pytest.mark.parametrize("name", CASES)
def test_against_coxph(name):
    fit, expected = cox(**CASES[name]), FROM_R[name]
    found = {
        "slope_difference": with_error(jaxreg.slope_difference(fit)),
        "slope": np.array([fit.slope[0], fit.slope_stderr[0]]),
        "ancova": with_error(jaxreg.ancova(fit)),
    }
    for key, values in found.items():
        if name == "clusters":  # R's has no factor for small samples.
            values[1] /= np.sqrt(25 / 24 * 685 / (686 - (3 if key == "ancova" else 4)))
        close(values, expected[key], 1e-7)
    assert fit.status == Status.OK
    assert (fit.group_status == Status.OK).all()
    drift = state_of(fit).hazards.drift.statistic
    if name in ("plain", "ties"):
        close(drift[0], expected["drift"]["GLOBAL"], 1e-7)
    if name == "control":
        close(drift[1], expected["drift"]["age"], 1e-7)


def test_the_trial_by_default(precision):
    fit = cox(y=DAYS)
    printed(with_error(jaxreg.slope_difference(fit)), "-0.15740 0.06421")
    printed(with_error(jaxreg.ancova(fit)), "-0.32799 0.12514")
    assert (fit.covariance, fit.n_events.tolist()) == ("pooled", [205, 94])


def test_the_one_step_jackknife_is_near_the_whole_one():
    kept = np.arange(25)[:, None] != SITE
    without = jaxreg.slope_difference(cox(group=np.where(kept, GROUP, -1))).estimate
    effect = jaxreg.slope_difference(cox(cluster=SITE))
    close(effect.stderr, np.sqrt(24 / 25 * np.sum((without - effect.estimate) ** 2)), 0.02)


def test_what_needs_an_intercept_is_refused_or_blank():
    fit = cox()
    assert np.isnan(fit.intercept).all()
    assert np.isnan(jaxreg.crossing_point(fit).height)
    assert np.isnan(jaxreg.contrast(fit, [1, 0], at=2).estimate)
    close(jaxreg.contrast(fit, [-1, 1], at=2).stderr, jaxreg.difference(fit, 2).stderr)
    for function in (jaxreg.adjusted_means, jaxreg.nested_models, jaxreg.equal_variances):
        with pytest.raises(ValueError, match=r"(?i)cox model"):
            function(fit)


def test_only_the_order_of_the_times_and_not_the_units_of_x_matter():
    order = np.random.default_rng(0).permutation(686)
    moved = cox(1e6 * X[order] + 1e9, YEARS[order] ** 3 - 1, GROUP[order], OBSERVED[order])
    close(jaxreg.equal_lines(moved).statistic, jaxreg.equal_lines(cox()).statistic, 1e-7)
    assert moved.count.sum() == 686  # Those censored at a time of 0 are kept.


def test_a_batch_of_biomarkers_with_missing_values_equals_a_loop():
    rng = np.random.default_rng(1)
    x = np.where(rng.random((3, 686)) < 0.1, np.nan, X + rng.normal(size=(3, 686)))
    batch = jaxreg.slope_difference(cox(x))
    for i, has_x in enumerate(np.isfinite(x)):
        alone = cox(x[i, has_x], YEARS[has_x], GROUP[has_x], OBSERVED[has_x])
        close(with_error(at(batch, i)), with_error(jaxreg.slope_difference(alone)), 1e-7)


def test_a_group_without_events_is_left_out():
    group = np.where((OBSERVED == 0) & (np.arange(686) % 7 == 0), 2, GROUP)
    fit, others = cox(group=group, n_groups=3), cox(group=np.where(group == 2, -1, group))
    assert fit.group_status.tolist() == [Status.OK, Status.OK, Status.SEPARATION]
    first_pair = at(jaxreg.difference(fit, 1.0), 0)
    close(with_error(first_pair), with_error(jaxreg.difference(others, 1.0)), 1e-7)


def test_bad_datasets_get_a_status_and_spare_the_others(precision):
    x, y, observed = (np.tile(values * 1.0, (6, 1)) for values in (X, DAYS, OBSERVED))
    x[1], x[2], y[3, 5], observed[4, 5], observed[5] = -DAYS, 1, -1, 2, 0
    effects = jaxreg.slope_difference(cox(x, y, observed=observed))
    names = "OK SEPARATION CONSTANT_COVARIATE OUT_OF_RANGE OUT_OF_RANGE SEPARATION"
    assert [Status(code).name for code in effects.status] == names.split()
    printed(effects.estimate[0], "-0.1574")
    assert np.isnan(effects.estimate[1:]).all()


def test_strata_that_tell_the_groups_apart_leave_the_slopes():
    fit = cox(absorb=2 * TRIAL["grade"] + GROUP)
    assert fit.status == Status.SLOPES_ONLY
    assert jaxreg.slope_difference(fit).status == Status.OK


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": None}, "needs observed"),
        ({"cluster": SITE, "random": "intercept"}, "Keep cluster without it"),
        ({"exposure": DAYS}, "exposure needs"),
        ({"covariance": "separate"}, "cannot be used"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cox(**options)


@pytest.mark.parametrize("options", [{}, {"cluster": SITE}])
def test_the_bootstrap_agrees_with_the_errors(options):
    found = jaxreg.bootstrap(
        jax.random.key(0),
        jaxreg.slope_difference,
        *(X, DAYS, GROUP),
        family="cox",
        observed=OBSERVED,
        n_resamples=199,
        **options,
    )
    close(found.stderr, jaxreg.slope_difference(cox(y=DAYS, **options)).stderr, 0.15)


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.parametrize(
    "options", [{}, {"absorb": TRIAL["grade"], "n_levels": 4, "weights": WEIGHTS}]
)
def test_under_jit_vmap_and_grad(options):
    def statistic(x):
        return jaxreg.slope_difference(cox(x, **options)).statistic

    direction = np.random.default_rng(0).normal(size=686)
    x = X + np.array([0, -1e-5, 1e-5])[:, None] * direction
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(statistic)))(x)
    with jaxreg.engine("numpy"):
        close(values, statistic(x), 1e-8)
    close(jnp.dot(gradients[0], direction), (values[2] - values[1]) / 2e-5, 1e-4)
