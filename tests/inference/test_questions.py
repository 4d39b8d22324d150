"""One-sided and equivalence tests, contrasts, predictions and log p-values, on arrays."""

import json

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import Status
from tests.helpers import DATA, at, close, same, two_groups

FROM_R = json.loads((DATA / "questions.json").read_text())
LITTER = jaxreg.datasets.litter()
DOSE = np.unique(LITTER["dose"], return_inverse=True)[1]


def litters(**options):
    x, y, number = LITTER["gesttime"], LITTER["weight"], LITTER["number"] * 1.0
    return jaxreg.fit(x, y, DOSE, n_groups=4, adjust=number, **{"covariance": "pooled"} | options)


@pytest.mark.parametrize("alternative", ["less", "greater"])
def test_one_sided_tests_against_multcomp(alternative):
    expected, ask = FROM_R[alternative], {"alternative": alternative, "pairs": "reference"}
    close(jaxreg.ancova(litters(), **ask).pvalue, expected["alone"])
    effect = jaxreg.ancova(litters(), simultaneous="dunnett", **ask)
    close(effect.pvalue, expected["pvalue"], rtol=0, atol=2e-4)
    limit, open_end = (
        (effect.high, -effect.low) if alternative == "less" else (effect.low, effect.high)
    )
    close(limit, expected["limit"], rtol=0, atol=3e-3)
    assert (open_end == np.inf).all()


@pytest.mark.parametrize("covariance", ["pooled", "robust"])
@pytest.mark.parametrize("family", [False, True, "x", "pairs", "tukey", "dunnett"])
def test_a_one_sided_limit_is_zero_at_the_level_of_its_pvalue(family, covariance):
    ask = {"simultaneous": family, "pairs": "reference", "alternative": "less"}
    fitted = litters(covariance=covariance)
    p = float(jaxreg.difference(fitted, 21.8, **ask).pvalue[0])
    close(jaxreg.difference(fitted, 21.8, alpha=p, **ask).high[0], 0, atol=1e-6)
    assert jaxreg.difference(fitted, 21.8, **ask | {"alternative": "greater"}).pvalue[0] > 0.9


def test_one_sided_dunnett_passes_over_an_empty_group():
    x, y, ask = LITTER["gesttime"], LITTER["weight"], {"simultaneous": "dunnett"}
    for alternative in ("less", "greater"):
        four, five = (
            jaxreg.ancova(jaxreg.fit(x, y, DOSE, n_groups=n), alternative=alternative, **ask)
            for n in (4, 5)
        )
        close(five.pvalue[:3], four.pvalue, rtol=0, atol=1e-3)


def test_every_effect_takes_an_alternative():
    fitted = jaxreg.fit(*jaxreg.datasets.arrays("whiteside"))
    for effect_of in (
        jaxreg.ancova,
        jaxreg.safer_ancova,
        jaxreg.average_distance,
        jaxreg.slope_difference,
        jaxreg.common_slope,
        jaxreg.adjusted_means,
        jaxreg.relative_potency,
        lambda fit, **ask: jaxreg.summarize(fit, **ask).ancova,
        lambda fit, **ask: jaxreg.predict(fit, 3.0, **ask),
        lambda fit, **ask: jaxreg.band(fit, [1.0, 30.0], **ask),
        lambda fit, **ask: jaxreg.contrast(fit, [1, -2], **ask),
        lambda _, **ask: jaxreg.pool_effects([0.1, 0.5, 0.9], [0.1, 0.2, 0.2], **ask),
    ):
        both = effect_of(fitted, alpha=0.1)
        less, greater = (effect_of(fitted, alternative=side) for side in ("less", "greater"))
        close([less.high, greater.low], [both.high, both.low])
        close(2 * np.minimum(less.pvalue, greater.pvalue), both.pvalue)
        close(less.pvalue + greater.pvalue, 1)
        assert np.all((less.pvalue < 0.5) == (both.estimate < 0))


def test_an_alternative_leaves_the_tests_and_regions_two_sided():
    data = jaxreg.datasets.arrays("rogosa")
    both, less = (
        jaxreg.compare(*data, covariance="pooled", alternative=side)
        for side in ("two-sided", "less")
    )
    for name in ("equal_adjusted_means", "equal_slopes", "region", "simultaneous_region"):
        same(getattr(less, name), getattr(both, name))


def test_contrasts_slopes_and_predictions_against_r():
    planned = jaxreg.contrast(litters(), [-1, 1 / 3, 1 / 3, 1 / 3], parallel=True)
    close([planned.estimate, planned.stderr, planned.pvalue], FROM_R["planned"])
    slope = jaxreg.common_slope(litters())
    close([slope.estimate, slope.low, slope.high], FROM_R["common_slope"])
    heights = jaxreg.predict(litters(), 22.5)
    close(np.c_[heights.estimate, heights.low, heights.high], FROM_R["predicted"])
    assert jaxreg.predict(litters(), [22, 22.5, 23]).estimate.shape == (3, 4)
    moths = jaxreg.datasets.budworm()
    data = moths["dose"], moths["dead"], moths["sex"] == "M"
    options = {"family": "binomial", "trials": moths["moths"], "covariance": "pooled"}
    logits = jaxreg.predict(jaxreg.fit_curve(*data, curve="log", **options), 3.0)
    close(np.c_[logits.estimate, logits.stderr], FROM_R["logits"], rtol=1e-7)


def test_a_parallel_contrast_of_one_group_is_its_adjusted_mean():
    fitted = litters(covariance="robust")
    means, each = jaxreg.adjusted_means(fitted), jaxreg.contrast(fitted, np.eye(4), parallel=True)
    close([each.estimate, each.low], [means.estimate, means.low])


def test_equivalence_against_emmeans():
    test = jaxreg.equivalence(jaxreg.slope_difference(litters(), pairs="reference"), 10)
    close([test.statistic, test.pvalue], list(FROM_R["equivalence"].values()))
    close([test.low, test.high], list(FROM_R["ninety"].values()))


def test_equivalence_is_shown_just_when_the_interval_is_inside():
    effects = jaxreg.slope_difference(jaxreg.fit(*two_groups(0)))
    low, high = np.quantile(effects.low, 0.3), np.quantile(effects.high, 0.8)
    test = jaxreg.equivalence(effects, (low, high))
    is_shown = test.pvalue < 0.05
    assert 0 < is_shown.sum() < 64 and (is_shown == (low < test.low) & (test.high < high)).all()
    one_end = jaxreg.equivalence(effects, (0, np.inf))
    close(one_end.pvalue, stats.t.sf(effects.statistic, effects.df))


@pytest.mark.parametrize("margin", [0, -1, np.nan, np.inf, (1, -1), (1, 2, 3)])
def test_bad_margins(margin):
    with pytest.raises(ValueError, match="margin must be"):
        jaxreg.equivalence(jaxreg.ancova(litters()), margin)


def test_other_bad_questions():
    with pytest.raises(TypeError, match="takes an Effect"):
        jaxreg.equivalence(jaxreg.equal_slopes(litters()), 1)
    with pytest.raises(ValueError, match="alternative must be one of"):
        jaxreg.ancova(litters(), alternative="lower")
    with pytest.raises(ValueError, match="alpha below"):
        jaxreg.ancova(litters(), alternative="less", alpha=0.95)
    with pytest.raises(ValueError, match="Leave out at"):
        jaxreg.contrast(litters(), [1, -1, 0, 0], at=22, parallel=True)
    with pytest.raises(ValueError, match="no one slope"):
        jaxreg.common_slope(jaxreg.fit_curve(*jaxreg.datasets.arrays("whiteside")))


def models(n_rows=90):
    rng = np.random.default_rng(0)
    y, rows = rng.poisson(2, (3, n_rows)) * 1.0, np.arange(n_rows)
    clusters = {"cluster": rows // 3, "n_clusters": n_rows // 3}
    return {
        "gaussian": (y, {}),
        "control": (y, {"adjust": rng.normal(size=n_rows)}),
        "absorbed": (y, {"absorb": rows % 5, "n_levels": 5}),
        "clustered": (y, clusters),
        "mixed": (y, clusters | {"random": "intercept"}),
        "poisson": (y, {"family": "poisson"}),
        "latent": ((y > 1) * 1.0, clusters | {"family": "binomial", "random": "intercept"}),
        "cox": (y + 1, {"family": "cox", "observed": rows % 7 > 0}),
    }


@pytest.mark.parametrize("name", ["gaussian", "poisson", "cox"])
def test_under_jit_and_vmap(name):
    (y, options), x, group = models()[name], np.sin(np.arange(90.0)), np.arange(90) % 2

    def questions(y, margin):
        fitted = jaxreg.fit(x, y, group, **options)
        return (
            jaxreg.equivalence(jaxreg.common_slope(fitted), margin),
            jaxreg.contrast(fitted, [-1, 1], parallel=True, alternative="less"),
            None if name == "cox" else jaxreg.predict(fitted, 0.5),
        )

    mapped = jax.jit(jax.vmap(questions, (0, None)))(y, 0.5)
    for one, other in zip(jax.tree.leaves(mapped), jax.tree.leaves(questions(y, 0.5))):
        np.testing.assert_allclose(one, other, rtol=1e-7)
    close(mapped[1].estimate, jaxreg.ancova(jaxreg.fit(x, y, group, **options)).estimate)


@pytest.mark.parametrize("baseline", [0.0, 3.7])
def test_with_one_value_of_x_the_ancova_is_the_difference_in_means(baseline):
    y, group = models()["gaussian"][0][0], np.arange(90) % 3 == 0
    x = np.full(90, baseline)
    for covariance, is_equal in (("pooled", True), ("separate", False), ("robust", False)):
        fitted = jaxreg.fit(x, y, group, covariance=covariance)
        expected = stats.ttest_ind(y[group], y[~group], equal_var=is_equal)
        close(jaxreg.ancova(fitted).statistic, expected.statistic)
        close(
            jaxreg.ancova(fitted).pvalue,
            expected.pvalue,
            rtol=0.01 if covariance == "robust" else 1e-9,
        )
        close(jaxreg.adjusted_means(fitted).estimate, [y[~group].mean(), y[group].mean()])
        for effect in (jaxreg.common_slope(fitted), jaxreg.relative_potency(fitted)):
            assert np.isnan(effect.estimate) and effect.status == Status.CONSTANT_COVARIATE
        assert np.isnan(jaxreg.nested_models(fitted).c.slope).all()
    confounded = jaxreg.ancova(jaxreg.fit(x + group, y, group))
    assert confounded.status == Status.CONSTANT_COVARIATE


@pytest.mark.parametrize("name", models())
def test_a_covariate_with_one_value_changes_no_ancova(name):
    (y, options), x, group = models()[name], np.sin(np.arange(90.0)), np.arange(90) % 2
    with_it = jaxreg.fit_multiple(np.c_[np.full(90, 2.5), x], y[0], group, **options)
    found, expected = jaxreg.ancova(with_it), jaxreg.ancova(jaxreg.fit(x, y[0], group, **options))
    close(
        [found.estimate, found.stderr, found.df],
        [expected.estimate, expected.stderr, expected.df],
        1e-6,
    )


def strong(size, dtype):
    rng = np.random.default_rng(0)
    (x, noise), group = rng.normal(size=(2, 600)), np.arange(600) % 3
    return x.astype(dtype), (noise + size * group * (1 + x)).astype(dtype), group


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 1e-4), ("float64", 1e-11)])
def test_log_pvalues_where_pvalues_underflow(dtype, rtol):
    with jaxreg.precision(dtype):
        fitted = jaxreg.fit(*strong(30, dtype), n_groups=3, covariance="pooled")
        test, effect = jaxreg.equal_lines(fitted), at(jaxreg.slope_difference(fitted), 0)
        families = [
            jaxreg.difference(fitted, 1.0, simultaneous=family).log_pvalue[0]
            for family in (False, "dunnett", "tukey", "pairs", True)
        ]
        in_range = jaxreg.band(fitted, [1.0], within=(0, 2)).log_pvalue[0, 0]
    for result, f, q in ((test, test.statistic, 4), (effect, effect.statistic**2, 1)):
        x = 594 / (594 + q * mpmath.mpf(float(f)))
        assert result.pvalue == 0
        close(result.log_pvalue, float(mpmath.log(mpmath.betainc(297, q / 2, 0, x, True))), rtol)
    assert np.isfinite(families).all() and (np.diff(families) > 0).all()
    assert families[0] < in_range < families[-1]


@pytest.mark.parametrize("covariance", ["pooled", "robust"])
def test_log_pvalues_are_the_logs_of_the_pvalues(covariance):
    x, y, group = two_groups(0)
    found = jaxreg.compare(x, y, group, covariance=covariance)
    one_sided = jaxreg.ancova(found.fit, alternative="less")
    for result in (found.equal_lines, found.equal_variances, found.ancova, one_sided):
        close(result.log_pvalue, np.log(result.pvalue), atol=1e-12)
    lost = jaxreg.compare(x, y * np.nan, group, covariance=covariance)
    assert np.isnan([lost.equal_lines.log_pvalue, lost.ancova.log_pvalue]).all()


@pytest.mark.parametrize("statistic", [jaxreg.equal_lines, jaxreg.slope_difference])
def test_the_gradient_of_a_strong_effects_log_pvalue(statistic):
    x, y, group = strong(30, "float64")

    def log_p(step):
        return statistic(jaxreg.fit(x, y + step * x * group, group, n_groups=3)).log_pvalue.sum()

    close(jax.grad(log_p)(0.0), (log_p(1e-4) - log_p(-1e-4)) / 2e-4, 1e-6)


def test_the_power_of_the_average_distance():
    lines = {"n": [20, 60], "slope": [0.0, 0.5], "intercept": [0, 0.4], "x_mean": [0.0, 1.0]}
    for covariance in ("pooled", "robust"):
        expected = jaxreg.power("difference", at=0.75, covariance=covariance, **lines)
        close(jaxreg.power("average_distance", covariance=covariance, **lines), expected)
    del lines["n"]
    size = jaxreg.sample_size("average_distance", **lines)
    fewer, enough = (jaxreg.power("average_distance", n=size.n - k, **lines) for k in (1, 0))
    assert fewer < 0.8 <= enough


def test_an_x_whose_squares_underflow_is_not_taken_to_have_one_value():
    rng, group = np.random.default_rng(0), np.arange(40) % 2
    x = rng.normal(size=40) + group
    fit = jaxreg.fit(1e-170 * x, x + rng.normal(size=40), group)
    assert jaxreg.ancova(fit).status == jaxreg.Status.CONSTANT_COVARIATE


def test_linearity_names_an_infinite_x():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    x[7] = np.inf
    assert jaxreg.linearity(x, y, np.arange(40) % 2).status == jaxreg.Status.NON_FINITE
