import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import jaxreg
from jaxreg import Status
from jaxreg._fitting.generalized import newton
from tests.generalized import FAMILIES, drawn, outcomes
from tests.helpers import at, close, same


@pytest.mark.parametrize("family", FAMILIES)
def test_many_outcomes_with_missing_values_equal_a_loop(family):
    x, y, group = outcomes(family)
    rng = np.random.default_rng(1)
    y[rng.random(y.shape) < 0.1], z = np.nan, rng.normal(size=(90, 2))
    together = jaxreg.compare(x, y, group, family=family, adjust=z)
    for i in (0, 11):
        has = ~np.isnan(y[i])
        alone = jaxreg.compare(x[has], y[i, has], group[has], family=family, adjust=z[has])
        same(at(together, i), alone, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("covariance", ["pooled", "HC3"])
def test_trials_are_their_rows(covariance):
    rng = np.random.default_rng(0)
    x, group, n = rng.normal(size=30), np.arange(30) % 2, rng.integers(0, 6, 30)
    z, y = rng.normal(size=30), rng.binomial(n, special.expit(x))
    options = {"family": "binomial", "covariance": covariance}
    counted = jaxreg.fit(x, y, group, trials=n, adjust=z, **options)
    assert counted.count.sum() == (n > 0).sum()
    row = np.repeat(np.arange(30), n)
    is_success = np.concatenate([np.arange(size) < k for k, size in zip(y, n)])
    options |= {"cluster": row, "covariance": "CR3"} if covariance == "HC3" else {}
    listed = jaxreg.fit(x[row], is_success, group[row], adjust=z[row], **options)
    factor = 1 if covariance == "pooled" else np.sqrt(1 - 1 / (n > 0).sum())
    for effect in (jaxreg.average_distance, jaxreg.adjusted_means):
        close(effect(counted).estimate, effect(listed).estimate, 1e-7)
        close(effect(counted).stderr * factor, effect(listed).stderr, 1e-7)


def test_two_doses_in_each_group_are_enough():
    fit = jaxreg.fit(
        [0, 1, 0, 1], [2, 5, 3, 9], [0, 0, 1, 1], family="binomial", trials=10, covariance="pooled"
    )
    cells = np.array([2, 8, 5, 5, 3, 7, 9, 1])
    effect = jaxreg.slope_difference(fit)  # Woolf's, for a ratio of odds ratios.
    close([effect.estimate, effect.stderr], [np.log(21 / 4), np.sqrt((1 / cells).sum())], 1e-7)


@pytest.mark.parametrize("n_groups", [3, 20])
def test_curves_in_many_groups_with_a_whole_set_of_dummies(n_groups):
    rng = np.random.default_rng(2)
    x, group, site = 1000 + rng.normal(size=900), np.arange(900) % n_groups, rng.integers(0, 4, 900)
    y, dummies, u = drawn(rng, "poisson", np.sin(x) + site / 4), np.eye(4)[site], x - 1000
    options = {"curve": "quadratic", "n_groups": n_groups, "family": "poisson"}
    fit = jaxreg.fit_curve(x, y, group, adjust=dummies, covariance="pooled", **options)
    own = np.eye(n_groups)[group][:, 1:]
    design = np.c_[dummies, own, u, u**2, own * u[:, None], own * u[:, None] ** 2]
    peer, q = sm.GLM(y, design, sm.families.Poisson()).fit(tol=1e-13), 2 * (n_groups - 1)
    wald = peer.wald_test(np.eye(design.shape[1])[-q:], scalar=True)
    close(jaxreg.equal_slopes(fit).pvalue, wald.pvalue, 1e-6)
    close(jaxreg.nested_models(fit).a.deviance, peer.deviance)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_bad_outcomes_get_a_status_and_spare_their_neighbours(precision, link):
    x, y, group = outcomes("binomial")
    x[:4], z = 0, np.arange(90) >= 86
    y[:, 86:] = [0, 0, 1, 1]
    y[0] = x > 0.1
    y[1] = np.where(x == 0, [0, 0, 1, 1] + [0] * 86, x > 0)
    y[2], y[3] = np.where(group, x > 0.1, y[2]), y[3] * group
    y[4, z], y[5], y[6], y[7, 3], y[8, 3] = 1, 0, 1, 2, 0.5
    expected = [Status.SEPARATION] * 5 + [Status.CONSTANT_OUTCOME] * 2 + [Status.OUT_OF_RANGE] * 2
    options = {"family": "binomial", "link": link, "adjust": z}
    with jaxreg.precision(precision):
        result = jaxreg.compare(x, y, group, **options)
        alone = jaxreg.compare(x, y[-1], group, **options)
    assert result.status.tolist() == expected + [Status.OK] * 3
    assert result.equal_slopes.status.tolist() == result.status.tolist()
    assert np.isnan(result.equal_slopes.pvalue[:9]).all()
    assert np.isnan(result.fit.slope[:4]).tolist() == [[1, 1], [1, 1], [0, 1], [1, 0]]
    assert result.ancova.status[2] == Status.OK  # Parallel lines are not separated there.
    close(result.equal_slopes.pvalue[-1], alone.equal_slopes.pvalue, 1e-3)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_separation_is_what_a_linear_program_finds(precision):
    rng = np.random.default_rng(3)
    x, z = rng.integers(-3, 4, (2, 300, 20)).astype(float)
    group, y = np.arange(20) % 2, drawn(rng, "binomial", 0.8 * x)
    with jaxreg.precision(precision):
        status = jaxreg.fit(x, y, group, adjust=z[..., None], family="binomial").status

    def is_separated(x, y, z):
        signed = (2 * y[:, None] - 1) * np.c_[np.eye(2)[group], np.eye(2)[group] * x[:, None], z]
        return optimize.linprog(-signed.sum(0), -signed, np.zeros(20), bounds=(-1, 1)).fun < -1e-7

    expected = np.array([*map(is_separated, x, y, z)])
    assert 0.2 < expected.mean() < 0.8
    assert status.tolist() == np.where(expected, Status.SEPARATION, Status.OK).tolist()


@pytest.mark.parametrize("family", FAMILIES)
def test_hard_data_reach_the_maximum(family):
    """Heavy tails in x and steep slopes make Newton's full steps overshoot."""
    rng = np.random.default_rng(4)
    x, group = rng.standard_t(1.5, (200, 90)), np.arange(90) % 2
    y = drawn(rng, family, (x - 1).clip(None, 9))
    fit = jaxreg.fit(x, y, group, family=family)
    assert (fit.status == Status.OK).mean() > 0.95
    assert not (fit.status == Status.NOT_CONVERGED).any()
    eta = np.asarray(fit.intercept)[:, group] + np.asarray(fit.slope)[:, group] * x
    mean = special.expit(eta) if family == "binomial" else np.exp(eta)
    score = (y - mean) / (1 if fit.theta is None else 1 + mean / np.asarray(fit.theta)[:, None])
    imbalance = (score * x * group).sum(1) / np.abs(score * x * group).sum(1)
    assert np.nanmax(np.abs(imbalance)) < 1e-6


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 2)
    x, y, group = outcomes("poisson", n_rows=1234, count=1)
    fit = jaxreg.fit(x, y[0], group, family="poisson", n_groups=7)  # No other test has its trace.
    assert fit.status == Status.NOT_CONVERGED
    assert np.isnan(fit.slope).all()


def test_counts_without_overdispersion_have_an_infinite_theta():
    x, _, group = outcomes("poisson")
    y = np.round(np.exp(1 + x / 2))
    fit = jaxreg.fit(x, y, group, family="negative_binomial")
    assert fit.theta == np.inf
    same(jaxreg.ancova(fit), jaxreg.ancova(jaxreg.fit(x, y, group, family="poisson")), 1e-7)


def test_values_outside_the_range():
    x, y, group = outcomes("poisson", count=3)
    y[0, 5], y[1, 5] = -1, 0.5
    assert jaxreg.fit(x, y, group, family="poisson").status.tolist() == [19, 0, 0]
    assert jaxreg.fit(x, y, group, family="poisson", covariance="pooled").status.tolist() == [
        19,
        19,
        0,
    ]
    assert jaxreg.fit(x, y + 1, group, family="lognormal").status.tolist() == [19, 0, 0]
    for options in ({"family": "binomial", "trials": 2}, {"family": "poisson", "exposure": 0 * x}):
        assert jaxreg.fit(x, y[2], group, **options).status == Status.OUT_OF_RANGE
    for wild in ({"x": np.r_[np.inf, x[1:]]}, {"x": x, "adjust": np.r_[np.inf, x[:0:-1]]}):
        assert jaxreg.fit(y=y[2], group=group, family="poisson", **wild).status == Status.NON_FINITE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gamma"}, "family must be one of"),
        ({"family": "poisson", "link": "probit"}, 'takes link="log"'),
        ({"trials": 5}, 'trials needs family="binomial"'),
        ({"family": "binomial", "exposure": 2.0}, "exposure needs family="),
        ({"family": "binomial", "trials": np.ones(3)}, "trials"),
        ({"family": "binomial", "covariance": "separate"}, "The mean sets the variance"),
        ({"family": "poisson", "absorb": np.arange(90) // 3}, "name subjects as cluster"),
    ],
)
def test_options_that_do_not_combine(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.fit(*outcomes("binomial"), **options)


def test_functions_that_do_not_combine():
    data, key = outcomes("binomial"), jax.random.key(0)
    fit = jaxreg.fit(*data, family="binomial")
    for call, advice in [
        (lambda: jaxreg.merge(fit, fit), "Join them first"),
        (lambda: jaxreg.shrink_variances(fit), "Leave it out"),
        (lambda: jaxreg.equal_variances(fit), "means set the variances"),
        (lambda: jaxreg.fit_segments(*data, data[2], n_segments=2, family="poisson"), "analyze"),
        (
            lambda: jaxreg.bootstrap(key, jaxreg.ancova, *data, family="binomial", scheme="wild"),
            "pairs",
        ),
        (lambda: jaxreg.relative_potency(jaxreg.fit_curve(*data)), "straight lines"),
    ]:
        with pytest.raises(ValueError, match=advice):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"family": family} for family in FAMILIES]
    + [{"family": "binomial", "link": "probit", "covariance": "HC3"}],
)
def test_jit_vmap_and_grad(options):
    x, y, group = outcomes(options["family"], count=3)
    y[0], y[1, 7], z = np.nan, np.nan, np.cos(np.arange(90))

    def t(x, y):
        fit = jaxreg.fit(x, y, group, adjust=z, **options)
        return jaxreg.slope_difference(fit).statistic + jaxreg.ancova(fit).statistic

    def of_all(x):
        return jnp.nansum(jax.vmap(t, (None, 0))(x, y))

    value, gradient = jax.jit(jax.value_and_grad(of_all))(x)
    close(value, np.nansum(t(x, y)), 1e-7)
    step = 1e-4 * np.sin(np.arange(90))
    close(gradient @ step, np.nansum(t(x + step, y) - t(x - step, y)) / 2, 1e-3)
    with jaxreg.precision("float32"):
        single = jax.jit(t)(x, y[1])
    assert single.dtype == np.float32
    close(single, t(x, y[1]), 1e-3)


def _slope_gap(fit):
    return fit.slope[1] - fit.slope[0]


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["bca", "studentized"])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_the_bootstrap_agrees_with_the_sandwich(interval, is_clustered):
    rng = np.random.default_rng(5)
    cluster = np.arange(400) // 4
    x, group, time = rng.normal(size=400), cluster % 2, rng.uniform(1, 3, 400)
    y = drawn(rng, "poisson", np.log(time) + x * rng.normal(0.3, 0.2, 100)[cluster])
    options = {"family": "poisson", "exposure": time}
    options |= {"cluster": cluster} if is_clustered else {"covariance": "HC3"}
    effect = jaxreg.slope_difference(jaxreg.fit(x, y, group, **options))
    statistic = _slope_gap if interval == "bca" else jaxreg.slope_difference
    result = jaxreg.bootstrap(
        jax.random.key(0), statistic, x, y, group, interval=interval, n_resamples=999, **options
    )
    close(result.estimate, effect.estimate)
    close(result.stderr, effect.stderr, 0.15)
    close([result.low, result.high], [effect.low, effect.high], atol=0.4 * effect.stderr)


def test_a_large_batch_gets_normal_critical_values():
    """Such a batch of least squares looks its t quantiles up in a table of whole df."""
    effect = jaxreg.compare(
        *outcomes("poisson", count=1100, n_rows=20), family="poisson", covariance="pooled"
    ).ancova
    close(effect.high - effect.estimate, stats.norm.isf(0.025) * effect.stderr)


def test_families_of_statements_on_infinite_df():
    x, y, _ = outcomes("poisson", count=1)
    fit = jaxreg.fit(x, y[0], np.arange(90) % 3, n_groups=3, family="poisson", covariance="pooled")
    tukey = jaxreg.ancova(fit, simultaneous="tukey")
    expected = stats.studentized_range.sf(np.sqrt(2) * np.abs(tukey.statistic), 3, np.inf)
    close(tukey.pvalue, expected, 1e-6)
    everywhere = jaxreg.difference(fit, 1.0, simultaneous=True)
    close(everywhere.pvalue, stats.chi2.sf(everywhere.statistic**2, 4))
    pointwise = jaxreg.ancova(fit, pairs="reference").pvalue
    dunnett = jaxreg.ancova(fit, simultaneous="dunnett").pvalue
    assert ((pointwise < dunnett) & (dunnett < 2 * pointwise)).all()
    in_range = jaxreg.band(fit, [1.0], within=(-1.0, 1.0))
    assert ((critical := (in_range.high - in_range.estimate) / in_range.stderr) > 2).all()
    assert (critical**2 < stats.chi2.isf(0.05, 2)).all()
