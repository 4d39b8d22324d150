"""ANCOVA uses every row, and a result that is missing says why."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxreg
from jaxreg import Status
from tests.helpers import at, close, same, two_groups

# The cars with manual gears in R's mtcars (Motor Trend, 1974).
CARS = {
    "mpg": [21, 21, 22.8, 32.4, 30.4, 33.9, 27.3, 26, 30.4, 15.8, 19.7, 15, 21.4],
    "wt": [2.62, 2.875, 2.32, 2.2, 1.615, 1.835, 1.935, 2.14, 1.513, 3.17, 2.77, 3.57, 2.78],
    "cyl": [6, 6, 4, 4, 4, 4, 4, 4, 4, 8, 6, 8, 4],
}


def words(analysis):
    return " ".join(str(analysis).split())


def trial(sizes=(12, 14)):
    """Group 0 is a control group at dose 0."""
    rng, group = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes)
    x, z, w = rng.uniform(1, 3, (3, group.size))
    x = x * (group > 0)
    return pd.DataFrame({"x": x, "z": z, "w": w, "g": group, "y": x + z + rng.normal(size=x.size)})


def test_a_group_of_two_cars_counts_as_it_does_in_lm():
    analysis = jaxreg.analyze(CARS, y="mpg", x="wt", group="cyl", covariance="pooled")
    close([analysis.pairs["ancova_estimate"][0], analysis.pairs["ancova_df"][0]], [-2.277, 9], 2e-4)
    close(analysis.table["equal_adjusted_means_pvalue"], 0.684, 1e-3)
    assert analysis.pairs["status"].tolist() == ["ok", "too few rows", "too few rows"]
    assert analysis.pairs["ancova_status"].tolist() == ["ok"] * 3
    assert (analysis.table["rows_used"], analysis.table["rows_in_lines"]) == (13, 11)
    for phrase in ("use all 13 rows", "rest on the 11 rows", "8 has no line: it has fewer than 3"):
        assert phrase in words(analysis)


@pytest.mark.parametrize("covariance", ["pooled", "HC1", "HC3"])
@pytest.mark.parametrize("sizes", [(12, 14), (9, 2, 14)])
def test_a_control_group_at_dose_zero(covariance, sizes):
    data = trial(sizes)
    options = {"n_groups": len(sizes), "weights": data.w, "adjust": data.z}
    fit = jaxreg.fit(data.x, data.y, data.g, covariance=covariance, **options)
    kind = "nonrobust" if covariance == "pooled" else covariance
    model = smf.wls("y ~ C(g) + x + z", data, weights=data.w).fit(cov_type=kind, use_t=True)
    effect, levels = jaxreg.ancova(fit, pairs="reference"), slice(1, len(sizes))
    close([effect.estimate, effect.pvalue], [model.params[levels], model.pvalues[levels]])
    test = model.f_test(np.eye(len(model.params))[levels])
    close(jaxreg.equal_adjusted_means(fit).pvalue, test.pvalue)
    means = {name: np.average(data[name], weights=data.w) for name in "xz"}
    predicted = model.get_prediction(pd.DataFrame({"g": range(len(sizes)), **means}))
    adjusted = jaxreg.adjusted_means(fit)
    close([adjusted.estimate, adjusted.stderr], [predicted.predicted_mean, predicted.se_mean])
    assert fit.status != Status.OK


def test_a_lone_row_has_a_level_but_no_variance_of_its_own():
    data = trial((9, 1, 14))
    pooled, robust = (
        jaxreg.ancova(jaxreg.fit(data.x, data.y, data.g, n_groups=3, covariance=covariance))
        for covariance in ("pooled", "separate")
    )
    close(pooled.pvalue[:2], smf.ols("y ~ C(g) + x", data).fit().pvalues[1:3])
    assert robust.status.tolist() == [Status.TOO_FEW_ROWS, Status.OK, Status.TOO_FEW_ROWS]


def test_ancova_needs_x_to_vary_in_some_group():
    data = trial()
    assert jaxreg.ancova(jaxreg.fit(data.g, data.y, data.g)).status == Status.CONSTANT_COVARIATE


def test_ancova_can_be_resampled_without_separate_lines():
    data = trial()
    analysis = jaxreg.analyze(data, y="y", x="x", group="g", bootstrap=199)
    row = analysis.table.iloc[0]
    assert row.ancova_bootstrap_low < row.ancova_estimate < row.ancova_bootstrap_high
    assert row.ancova_bootstrap_status == "ok"
    assert row.slope_difference_bootstrap_status == "constant covariate"


@pytest.mark.parametrize("covariance", ["separate", "HC3"])
def test_partial_eta_squared_is_a_share_of_sums_of_squares(covariance):
    data = at(two_groups(0), 0)
    fit, pooled = jaxreg.fit(*data, covariance=covariance), jaxreg.fit(*data)
    models, summary = jaxreg.nested_models(pooled), jaxreg.summarize(fit)
    for name, smaller, larger in [
        ("equal_lines", models.b, models.a),
        ("equal_slopes", models.c, models.a),
        ("equal_intercepts", models.d, models.a),
        ("equal_adjusted_means", models.b, models.c),
    ]:
        for test in (getattr(jaxreg, name)(fit), getattr(summary, name)):
            close(test.partial_eta_squared, 1 - larger.sse / smaller.sse)
    curved = (jaxreg.linearity(*data, covariance=name) for name in (covariance, "pooled"))
    close(*(test.partial_eta_squared for test in curved))


@pytest.mark.parametrize("codes", [(0, 1), (0, 2), (1, 2)])
def test_two_of_three_groups_get_the_variance_ratio(codes):
    x, y, group = two_groups(1)
    three = jaxreg.fit(x, y, np.array(codes)[group], n_groups=3)
    same(jaxreg.equal_variances(three), jaxreg.equal_variances(jaxreg.fit(x, y, group)))


@pytest.mark.slow
def test_a_bootstrap_that_loses_many_resamples_says_so():
    x, y = np.random.default_rng(0).normal(size=(2, 15))
    group = np.arange(15) > 2
    key, options = jax.random.key(0), {"n_resamples": 199}
    result = jaxreg.bootstrap(key, lambda fit: fit.slope[0], x, y, group, interval="bca", **options)
    assert result.status == Status.LOST_RESAMPLES
    assert np.isfinite([result.low, result.high]).all()
    band = jaxreg.bootstrap_band(
        key, x, y, group, [0.0], scheme="pairs", covariance="pooled", **options
    )
    assert band.status == band.region.status == Status.LOST_RESAMPLES
    analysis = jaxreg.analyze({"x": x, "y": y, "g": group}, y="y", x="x", group="g", bootstrap=199)
    assert analysis.table["slope_difference_bootstrap_status"] == "lost resamples"
    assert "cannot be trusted" in words(analysis)
    assert ") unreliable" in words(analysis)


@pytest.mark.parametrize(
    ("change", "options", "status", "cause"),
    [
        ({"c": lambda t: 2 * t.g}, {"adjust": ["c"]}, "slopes only", "c is confounded with g"),
        (
            {"c": lambda t: "s" + t.g.astype(str)},
            {"adjust": "c"},
            "slopes only",
            "each c has a level",
        ),
        ({"c": lambda t: 2 * t.x}, {"adjust": "c"}, "collinear", "c follows from x within"),
        ({"c": lambda t: 2 * t.x}, {"x": ["x", "c"]}, "collinear", "c is a combination of the"),
        ({"w": lambda t: t.w - 1.2}, {"weights": "w"}, "invalid input", "weight in w is negative"),
        ({"z": lambda t: t.z / (t.index != 3)}, {"adjust": "z"}, "non finite", "z has a value"),
        ({"y": lambda t: t.y / (t.index != 3)}, {}, "non finite", "y has a value"),
    ],
)
def test_a_failure_names_its_column_and_no_line_is_called_ok(change, options, status, cause):
    data = trial().assign(x=lambda t: t.x + t.w).assign(**change)
    options = {"y": "y", "x": "x", "group": "g", **options}
    analysis = jaxreg.analyze(data, **options)
    assert analysis.lines.status.tolist() == [status] * 2
    assert cause in words(analysis)
    twice = pd.concat([data.assign(site=1), data.assign(site=2)])
    assert cause in words(jaxreg.analyze(twice, by="site", **options))
