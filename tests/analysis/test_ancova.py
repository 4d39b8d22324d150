"""`Analysis.ancova`, and the report with `parallel=True`."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxreg
from tests.combinations.dense import dummies, fitted
from tests.helpers import DATA, close, near_rate, printed, words
from tests.trials import same_table, same_tables, trial

CABBAGES = pd.read_csv(DATA / "cabbages.csv")
CROSSED = {"y": "VitC", "x": "HeadWt", "group": ["Cult", "Date"]}
TABLE = trial(360)
ROLES = {"y": "sbp", "x": "sbp0", "group": "dose", "adjust": ["batch", "z"]}


def test_the_cabbages_have_spss_type_three_table():
    table = jaxreg.analyze(CABBAGES, covariance="pooled", **CROSSED).ancova
    assert table.term.tolist() == ["HeadWt", "Cult", "Date", "Cult:Date", "residual"]
    printed(table.statistic[:4], "13.85 33.20 3.218 0.412")
    model = smf.ols("VitC ~ HeadWt + C(Cult, Sum) * C(Date, Sum)", CABBAGES).fit()
    theirs = sm.stats.anova_lm(model, typ=3).iloc[[4, 1, 2, 3, 5]]
    close(table.sum_of_squares, theirs["sum_sq"])
    close(table.df_num, theirs["df"])
    close(table.pvalue[:4], theirs["PR(>F)"][:4])


@pytest.mark.parametrize("covariance", ["pooled", "separate", "HC1", "HC3", "CR1", "CR3"])
def test_each_term_is_a_dense_models_wald_test(covariance):
    cluster = "subject" if covariance.startswith("CR") else None
    analysis = jaxreg.analyze(TABLE, weights="w", covariance=covariance, cluster=cluster, **ROLES)
    design = np.c_[
        TABLE.sbp0, dummies(TABLE.batch)[:, 1:], TABLE.z, dummies(TABLE.dose)[:, 1:], np.ones(360)
    ]
    y, weights = TABLE.sbp.to_numpy(), TABLE.w.to_numpy()
    model = fitted(design, y, weights, covariance, TABLE.dose, TABLE.subject)
    table = analysis.ancova
    for row, columns in enumerate([[0], [1, 2, 3], [4]]):
        f, q = model._replace(df=1).test(columns)[0], len(columns)
        if covariance == "CR3":  # Hotelling's T^2
            f *= table.df_den[row] / (table.df_den[row] + q - 1)
        close(table.statistic[row], f, 0.01 if covariance == "separate" and q > 1 else 1e-8)
        assert table.df_num[row] == q
    close(table.pvalue[3], analysis.table["equal_adjusted_means_pvalue"][0])
    assert table.sum_of_squares.notna().all() == (covariance == "pooled")


def test_a_generalised_model_has_walds_chi_squares():
    table = jaxreg.analyze(
        TABLE, family="poisson", covariance="pooled", **ROLES | {"y": "falls"}
    ).ancova
    model = smf.glm("falls ~ sbp0 + batch + z + dose", TABLE, family=sm.families.Poisson()).fit()
    theirs = model.wald_test_terms(scalar=True).table.loc[table.term[:4]]
    close((table.statistic * table.df_num)[:4], theirs["statistic"], 1e-6)
    close(table.pvalue[:4], theirs["pvalue"].astype(float), 1e-5)
    assert table.sum_of_squares.isna().all()


@pytest.mark.parametrize(
    ("random", "statistic", "df"),
    [
        ("intercept", [22.56849, 21.15691, 1.25654, 4.09804], [198.615, 98.939, 95.340, 93.590]),
        ("slope", [20.9, 21.13801, 1.29523, 4.05643], [57.477, 97.980, 95.111, 93.536]),
    ],
)
def test_a_mixed_model_has_lmertests_table(random, statistic, df):
    """From anova(lmer(bdi ~ month + baseline + band + treatment + (1 or month | patient)))."""
    table = pd.DataFrame(jaxreg.datasets.depression())
    table["band"] = pd.cut(table.baseline, [-1, 15, 28, 99], labels=list("abc"))
    roles = {"y": "bdi", "x": "month", "group": "treatment", "adjust": ["baseline", "band"]}
    found = jaxreg.analyze(
        table, cluster="patient", random=random, covariance="pooled", **roles
    ).ancova
    close(found.statistic[:4], statistic, 1e-3)
    close(found.df_den[:4], df, 5e-3)


@pytest.mark.slow
def test_a_spline_is_one_term_and_absorbing_equals_adjusting():
    options = ROLES | {"curve": "spline", "knots": 2, "covariance": "separate"}
    adjusted = jaxreg.analyze(TABLE, **options).ancova
    assert adjusted.df_num[0] == 3
    absorbed = jaxreg.analyze(TABLE, **options | {"adjust": "z", "absorb": "batch"}).ancova
    same_table(absorbed, adjusted[adjusted.term != "batch"])


@pytest.mark.slow
def test_parallel_changes_no_number_and_serves_every_kind_of_table():
    options = ROLES | {"y": ["sbp", "ldl"], "x": ["sbp0", "ldl0"], "x_per_outcome": True}
    options |= {"by_each": "sex", "covariance": "pooled"}
    plain, lazy = jaxreg.analyze(TABLE, **options), pl.from_pandas(TABLE).lazy()
    assert plain.ancova.term[[0, 5]].tolist() == ["sbp0", "ldl0"]
    for table in (TABLE, lazy, iter([TABLE[:100], TABLE[100:]])):
        same_tables(analysis := jaxreg.analyze(table, parallel=True, **options), plain)
        same_table(analysis.ancova, plain.ancova)
    assert "adjusted difference" in words(analysis)
    with pytest.raises(ValueError, match="pass parallel=True"):
        _ = jaxreg.analyze(iter([TABLE]), **ROLES, covariance="pooled").ancova
    for robust in ({}, {"covariance": "HC3"}, {"cluster": "subject"}):
        found = jaxreg.analyze(lazy, parallel=True, **ROLES | robust).ancova
        same_table(found, jaxreg.analyze(TABLE, **ROLES | robust).ancova)


def test_a_redundant_control_has_no_test():
    table = jaxreg.analyze(TABLE.assign(twice=2 * TABLE.z), **ROLES | {"adjust": ["z", "twice"]})
    assert table.ancova.status.tolist() == ["ok", "ok", "collinear", "ok", "ok"]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"covariance": "separate"}, {"cluster": "id"}])
def test_a_factors_test_holds_its_level(options):
    rng, rows = np.random.default_rng(0), np.arange(160)
    noise = rng.normal(size=(2000, 160)) * (1 + 2 * (rows % 8 == 0))
    if "cluster" in options:
        noise += rng.normal(size=(2000, 40))[:, rows // 4]
    table = {"x": rng.normal(size=160), "arm": rows % 8 == 0, "id": rows // 4}
    table["site"] = np.array(list("abcd"))[rows // 40]
    outcomes = {f"y{i}": y for i, y in enumerate(noise)}
    found = jaxreg.analyze(
        table | outcomes,
        y=list(outcomes),
        x="x",
        group="arm",
        adjust="site",
        parallel=True,
        **options,
    ).ancova
    near_rate(found["pvalue"][found["term"] == "site"] < 0.05, 0.05)


def test_the_report_and_plot_lead_with_the_ancova():
    analysis = jaxreg.analyze(
        CABBAGES, y="VitC", x="HeadWt", group="Cult", parallel=True, covariance="pooled"
    )
    text = words(analysis)
    order = ["At the same HeadWt", "common slope", "sum of squares", "Adjusted means", "Tests"]
    assert sorted(order, key=text.index) == order
    model = smf.ols("VitC ~ HeadWt + Cult", CABBAGES).fit()
    data, means = analysis.plot()
    for line, name in zip(data.lines, ["c39", "c52"], strict=True):
        x, y = line.get_data()
        close(y, model.predict(pd.DataFrame({"HeadWt": x, "Cult": name})))
    close([line.get_xdata()[0] for line in means.lines], analysis.lines.adjusted_mean_estimate)
    assert analysis.to_html().count("<figure>") == 2
    assert "parallel=True" in words(
        jaxreg.analyze(CABBAGES, y="VitC", x="HeadWt", group="Cult", covariance="pooled")
    )


def test_a_group_without_a_line_does_not_hide_slopes_that_differ():
    chicks = pd.read_csv(DATA / "chicks.csv").query("Chick in (18, 24, 35)")
    analysis = jaxreg.analyze(chicks, y="weight", x="Time", group="Chick", parallel=True)
    assert "parallel could not be tested: a group has fewer than 3 rows" in words(analysis)
    assert "The slopes differ in some pairs" in words(analysis)


def test_slopes_that_differ_are_warned_of_and_the_option_is_not_offered():
    house = jaxreg.datasets.whiteside()
    roles = {"y": "gas", "x": "temperature", "group": "insulation"}
    assert "unequal_slopes" in jaxreg.analyze(house, parallel=True, **roles).warnings["kind"]
    assert "parallel=True" not in words(jaxreg.analyze(house, **roles))


@pytest.mark.parametrize("reference", ["Before", "After"])
def test_every_signed_difference_has_the_titles_direction(reference):
    roles = {"y": "gas", "x": "temperature", "group": "insulation", "reference": reference}
    analysis = jaxreg.analyze(jaxreg.datasets.whiteside(), **roles)
    text, table = words(analysis), analysis.table
    assert (
        f"The difference, {table['contrast'][0]}, is {table['slope_difference_estimate'][0]:.3g}"
        in text
    )
    intervals = np.array(re.findall(r"95% interval (-?[\d.]+) to (-?[\d.]+)", text), float)
    names = "slope_difference", "average_distance"
    close(intervals, [[table[f"{n}_{end}"][0] for end in ("low", "high")] for n in names], 5e-3)
    assert (
        f"{'lower' if reference == 'Before' else 'higher'} in" in text.partition("Averaged")[2][:60]
    )


def test_the_report_says_where_controls_are_held_and_shows_a_factors_effects():
    text = words(jaxreg.analyze(TABLE, weights="w", covariance="pooled", **ROLES))
    assert f"z = {np.average(TABLE.z, weights=TABLE.w):.4g} (its mean)" in text
    base = re.search(r"batch: \w - (\w)", text)[1]
    formula = f"sbp ~ sbp0 * dose + z + C(batch, Treatment({base!r}))"
    model = smf.wls(formula, TABLE, weights=TABLE.w).fit()
    for name in model.params.filter(like="batch").index:
        assert f"batch: {name[-2]} - {base} {model.params[name]:.4g} {model.bse[name]:.3g}" in text
