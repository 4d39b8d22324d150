"""`analyze` in each family: its tables, reports, warnings and plots."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import sparse, special
from statsmodels.genmod import families

import jaxreg
from jaxreg._cli import cache, main
from tests.generalized import CASES, case, drawn, from_glm
from tests.helpers import DATA, close, printed, words

XYG = {"y": "y", "x": "x", "group": "g"}
MOTHS = {"y": "dead", "x": "dose", "group": "sex", "curve": "log"}
SEIZURES = {"y": "y", "x": "base", "group": "trt", "curve": "log"}
NATIONS = {"y": "infantMortality", "x": "ppgdp", "group": "group", "curve": "log"}


def simulated(family="binomial", seed=0, n_rows=120):
    rng, row = np.random.default_rng(seed), np.arange(n_rows)
    x, z = rng.normal(size=(2, n_rows))
    y = drawn(rng, family, 0.5 * x + 0.4 * z + row % 2 / 2)
    return pd.DataFrame({"x": x, "z": z, "y": y, "g": np.array(["a", "b"])[row % 2]})


def messages(analysis, kind):
    warnings = pd.DataFrame(analysis.warnings)
    return " ".join(warnings.message[warnings.kind == kind])


@pytest.mark.parametrize("name", CASES)
def test_gaps_on_the_outcomes_scale_and_residuals_against_r(name):
    (table, options), known = case(name), from_glm(name)
    options |= XYG | {"adjust": ["z1", "z2"]}
    others = {"probit": {"covariance": "HC3"}, "poisson": {"covariance": "CR1", "cluster": "id"}}
    analysis = jaxreg.analyze(table, **options | others.get(name, {"covariance": "pooled"}))
    pair, covariance = analysis.pairs.iloc[0], analysis.fit.covariance
    close(pair.response_distance_estimate, known["response"], 1e-6)
    close(pair.response_distance_stderr, known["errors"][covariance]["response_stderr"], 1e-6)
    close(
        analysis.models.deviance.unique(), [m["deviance"] for m in known["models"].values()], 1e-6
    )
    for column, expected in known["rows"].items():
        if (name, column) != ("negative_binomial", "studentized"):  # R rescales those alone.
            close(analysis.residuals[column][:8], expected, 1e-6)
    if name == "probit":
        assert not analysis.pairs.filter(like="_ratio").size
    else:
        close(
            [pair.ancova_ratio, pair.ancova_ratio_low],
            np.exp([pair.ancova_estimate, pair.ancova_low]),
        )


def test_a_focal_variables_average_marginal_effect():
    rows = pd.read_csv(DATA / "volunteers.csv").rename(columns={"extraversion": "x"})
    roles = {"y": "volunteer", "x": "x", "focal": "neuroticism", "adjust": "sex"}
    analysis = jaxreg.analyze(rows, **roles, family="binomial")
    formula, rows["y"] = "y ~ x * neuroticism + sex", 1 * (rows.volunteer == "yes")
    peer = smf.logit(formula, rows).fit(disp=0)

    def effect(b):
        p = special.expit(peer.model.exog @ b)
        return np.mean(p * (1 - p) * (b[3] + b[4] * rows.x.to_numpy()))

    b = peer.params.to_numpy()
    gradient = np.array([effect(b + step) - effect(b - step) for step in 1e-7 * np.eye(5)]) / 2e-7
    close(analysis.table.response_distance_estimate, effect(b), 1e-7)
    stderr = np.sqrt(gradient @ peer.cov_params() @ gradient)
    close(analysis.table.response_distance_stderr, stderr, 1e-6)
    assert "the odds of volunteer = yes are multiplied by an estimated 1.005" in words(analysis)


def test_the_budworm_assay():
    moths = pd.DataFrame(jaxreg.datasets.budworm())
    analysis = jaxreg.analyze(
        moths, **MOTHS, family="binomial", trials="moths", potency=True, covariance="pooled"
    )
    printed(analysis.lines["ed50"], "9.60 4.69")
    printed(analysis.table["relative_potency_estimate"], "2.048")
    assert not len(analysis.warnings["kind"])
    peer = smf.glm(
        "dead + I(20 - dead) ~ 0 + sex + np.log(dose)", moths, family=families.Binomial()
    )
    at_limits = {
        "sex": ["F", "F"],
        "dose": [analysis.lines[f"ed50_{e}"][0] for e in ("low", "high")],
    }
    logits = peer.fit().get_prediction(pd.DataFrame(at_limits), which="linear")
    close(logits.predicted / logits.se, [-1.959964, 1.959964], 1e-6)
    assert 'family="binomial" with trials="moths"' in words(jaxreg.analyze(moths, **MOTHS))


def test_a_potency_without_bounds_or_parallel_lines_says_so():
    table = simulated()
    flat = jaxreg.analyze(table.assign(y=table.z), **XYG, potency=True)
    assert flat.table.relative_potency_high[0] == np.inf
    assert "its limits are unbounded" in words(flat)
    fanned = table.assign(y=table.z + table.x * np.where(table.g == "a", 1, 3))
    assert "parallel lines" in messages(
        jaxreg.analyze(fanned, **XYG, potency=True), "unequal_slopes"
    )


def test_every_way_to_write_yes_and_no():
    table, options = simulated(), XYG | {"family": "binomial"}
    table.loc[3, "y"] = np.nan
    expected = jaxreg.analyze(table, **options).table.ancova_estimate[0]
    text = table.y.map({0: "alive", 1: "died"})
    for y, event, sign, label in [
        (text, None, 1, "died"),
        (text, "alive", -1, "alive"),
        (pd.Categorical(text, ["died", "alive"]), None, -1, "alive"),
        (table.y.astype("boolean"), None, 1, "True"),
        (table.y + 1, None, 1, "2"),
        (table.y, "0", -1, "0"),
    ]:
        given = table.assign(y=y)
        for kind in (given, pl.from_pandas(given)) if y is text else (given,):
            analysis = jaxreg.analyze(kind, **options, event=event)
            close(analysis.table["ancova_estimate"][0], sign * expected, 1e-7)
            assert f"the odds of y = {label} are" in words(analysis)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": -1}, {"family": "poisson"}, "y is -1 in index 7.*negative"),
        (
            {"y": 0.5},
            {"family": "poisson", "covariance": "pooled"},
            "y is 0.5 in index 7.*whole number",
        ),
        ({"y": 0}, {"family": "lognormal"}, "y is 0 in index 7.*above 0.*poisson"),
        ({"y": 10}, {"family": "binomial", "trials": "n"}, "y is 10 in index 7.*more successes"),
        ({"n": 8.5}, {"family": "binomial", "trials": "n"}, "n is 8.5 in index 7"),
        ({"n": 0}, {"family": "poisson", "exposure": "n"}, "n is 0 in index 7.*exposure above 0"),
        ({"n": -2}, {"family": "poisson", "exposure": "n"}, "n is -2 in index 7"),
        ({"y": 3}, {"family": "binomial"}, "y is 0 or 1.*trials"),
        ({"w": "Yes"}, {"family": "binomial", "y": "w"}, "w has 3.*row 7"),
        ({}, {"family": "binomial", "y": "w", "event": "yse"}, "Bad event for w"),
        ({}, {"y": "w"}, 'just two, use family="binomial"'),
        ({}, {"event": 1}, "event names a label"),
        ({}, {"family": "poisson", "absorb": "w"}, "absorb cannot be used"),
        ({}, {"family": "poisson", "potthoff": True}, "potthoff cannot be used"),
        ({}, {"family": "poisson", "bootstrap": 99, "scheme": "wild"}, 'Use scheme="pairs"'),
        ({}, {"family": "poisson", "y": ["y", "n"], "shrink_variances": True}, "no error variance"),
        ({}, {"potency": True, "curve": "spline"}, "straight lines"),
    ],
)
def test_what_is_impossible_is_named(change, options, message):
    table = simulated()
    table = table.assign(y=table.y + 1, n=9.0, w=np.where(table.y, "yes", "no"))
    for name, value in change.items():
        table.loc[7, name] = value
    with pytest.raises(ValueError, match=message):
        jaxreg.analyze(table, **XYG | options)


def test_streams_take_logs_and_refuse_the_other_families():
    table = simulated().assign(y=lambda rows: np.exp(rows.z))
    whole = jaxreg.analyze(table.assign(y=table.z), covariance="pooled", **XYG).table
    streamed = jaxreg.analyze(
        iter([table[:50], table[50:]]), covariance="pooled", **XYG, family="lognormal"
    ).table
    close(streamed.ancova_ratio, np.exp(whole.ancova_estimate))
    table.loc[70, "y"] = 0
    with pytest.raises(ValueError, match="in row 70"):
        jaxreg.analyze(
            iter([table[:50], table[50:]]), covariance="pooled", **XYG, family="lognormal"
        )
    with pytest.raises(ValueError, match="read only once"):
        jaxreg.analyze(iter([table]), covariance="pooled", **XYG, family="poisson")


@pytest.mark.parametrize(
    ("outcome", "status", "cause"),
    [
        (lambda t: t.y * (t.g == "a"), "separation", "seen to be 0 throughout, for g = b"),
        (lambda t: t.x > 0, "separation", "x, with the controls, predicts y perfectly"),
        (lambda t: t.site == "c", "separation", "at one level of site"),
        (lambda t: 0 * t.y, "constant outcome", "y never varies"),
    ],
)
def test_the_report_explains_what_could_not_be_fitted(outcome, status, cause):
    table = simulated().assign(site=np.repeat(["a", "b", "c"], 40))
    analysis = jaxreg.analyze(table.assign(y=outcome), **XYG, adjust="site", family="binomial")
    assert analysis.table.status[0] == status
    assert analysis.table.filter(regex="slope_difference_e|response_distance_e").isna().all().all()
    assert cause in words(analysis)
    assert "<h" in analysis.to_html()


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_subgroups_and_outcomes_equal_a_loop(precision):
    rng, table = np.random.default_rng(1), simulated("poisson", n_rows=640)
    outcomes = {f"y{i}": rng.permutation(table.y) for i in range(8)} | {"none": 0.0}
    table = table.assign(**outcomes, site=rng.integers(0, 8, 640), time=rng.uniform(1, 2, 640))
    table.loc[::7, "y3"], table.loc[5, "time"] = np.nan, np.nan
    options = {"x": "x", "group": "g", "adjust": "z", "family": "poisson", "exposure": "time"}
    every = jaxreg.analyze(table, y=list(outcomes), by="site", **options, precision=precision)
    one, tolerance = jaxreg.analyze(table[table.site == 2], y="y3", **options), 1e-7
    tolerance = tolerance if precision == "float64" else 2e-3
    for name, columns in {
        "table": "(distance_estimate|distance_stderr|ratio)$",
        "models": "deviance",
    }.items():
        own = getattr(every, name).query("site == 2 and outcome == 'y3'").filter(regex=columns)
        close(own, getattr(one, name).filter(regex=columns), tolerance)
    close(every.overall.ratio, np.exp(every.overall.estimate), gaps=True)
    assert "8 none never varies" in words(every)
    with pytest.raises(ValueError, match="Use analysis"):
        jaxreg.nested_models(every.fit)


@pytest.mark.slow
def test_fractions_under_a_sandwich_can_be_resampled():
    table = simulated().assign(y=lambda rows: special.expit(rows.x + rows.z))
    analysis = jaxreg.analyze(table, **XYG, family="binomial", covariance="HC3", bootstrap=199)
    close(analysis.table.ancova_bootstrap_stderr, analysis.table.ancova_stderr, 0.2)
    assert analysis.residuals.residual.notna().all()


def test_sparse_counts():
    anndata = pytest.importorskip("anndata")
    table = simulated("poisson").rename(index=str)
    counts = np.stack([table.y, table.y[::-1]], -1)
    cells = anndata.AnnData(sparse.csr_matrix(counts), table[["x", "g"]])
    analysis = jaxreg.analyze(cells, y=list(cells.var_names), x="x", group="g", family="poisson")
    expected = jaxreg.analyze(table, **XYG, family="poisson").table.response_distance_stderr
    close(analysis.table["response_distance_stderr"][0], expected)


@pytest.mark.slow
def test_crossed_factors_curves_and_the_optional_statistics():
    table = simulated(n_rows=400).assign(h=np.arange(400) // 2 % 2)
    options = {"family": "binomial", "linearity": True, "tally": True, "bootstrap": 99}
    analysis = jaxreg.analyze(table, **XYG | {"group": ["h", "g"]}, **options)
    peer = smf.logit("y ~ x * C(h, Sum) * C(g, Sum)", table).fit(disp=0)
    close(analysis.terms.pvalue.iloc[-1], peer.pvalues.iloc[-1], 1e-6)
    curved = smf.logit("y ~ x * C(h) * g + I(x**2) : C(h) : g", table).fit(disp=0)
    close(
        analysis.table.linearity_pvalue, curved.wald_test(np.eye(12)[-4:], scalar=True).pvalue, 1e-6
    )
    assert (analysis.pairs.ancova_bootstrap_ratio_low < analysis.pairs.ancova_ratio).all()
    assert re.search("On its own scale, for h = [01], the probability of y = 1", words(analysis))
    spline = jaxreg.analyze(table, **XYG, family="binomial", curve="spline", knots=1)
    assert "Wald chi-square" in words(spline)
    assert spline.models.groupby("model").deviance.count().tolist() == [2, 2, 2, 0]


def test_real_studies_get_advice_that_is_safe_to_follow():
    seizures, nations = (pd.read_csv(DATA / f"{name}.csv") for name in ("seizures", "nations"))
    assert 'family="poisson"' in messages(jaxreg.analyze(seizures, **SEIZURES), "discrete_outcome")
    first = jaxreg.analyze(seizures, **SEIZURES, family="poisson")
    assert 'cluster="subject"' in messages(first, "dependence")
    mended = jaxreg.analyze(seizures, **SEIZURES, family="poisson", cluster="subject")
    assert not messages(mended, "dependence")
    assert "lognormal" in messages(jaxreg.analyze(nations, **NATIONS), "skewed_outcome")
    logged = words(jaxreg.analyze(nations, **NATIONS, family="lognormal"))
    assert "infantMortality is 55.3% lower in other than in africa" in logged
    assert 'family="binomial"' in messages(jaxreg.analyze(simulated(), **XYG), "discrete_outcome")


def test_ordinary_outcomes_get_no_advice_on_their_family():
    rng, table = np.random.default_rng(2), simulated(n_rows=300)
    noisy = table.x + rng.normal(size=300)
    outcomes = {
        "likert": np.clip(np.round(3 + noisy), 1, 5),
        "rating": np.clip(np.round(7 + 2 * noisy), 0, 10),
        "pressure": np.round(120 + 5 * noisy + rng.gamma(4, 5, 300)),
        "score": np.clip(np.round(60 + 15 * noisy), 0, 100),
        "with_a_typo": np.where(table.index == 9, 900, 9 + noisy),
        "change": rng.exponential(size=300) - 1,
    }
    table = table.assign(**outcomes, id=table.index + 1, item=rng.integers(1, 6, 300))
    for name in outcomes:
        kinds = jaxreg.analyze(table, **XYG | {"y": name}).warnings.kind
        assert not {"discrete_outcome", "skewed_outcome"} & {*kinds}, name


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_sound_data_seldom_get_a_warning(family):
    tables = (simulated(family, seed) for seed in range(30))
    kinds = [jaxreg.analyze(t, **XYG, adjust="z", family=family).warnings.kind for t in tables]
    assert sum(map(len, kinds)) <= 3


def test_plots_are_on_the_outcomes_own_scale():
    table = simulated()
    analysis = jaxreg.analyze(table, **XYG, family="binomial")
    ax, own = jaxreg.plot.lines(analysis), table[table.g == "a"].sort_values("x")
    x, y = ax.lines[0].get_data()
    close(y, special.expit(analysis.lines.intercept[0] + analysis.lines.slope[0] * x))
    close(ax.collections[0].get_offsets(), own[["x", "y"]].to_numpy().reshape(6, 10, 2).mean(1))
    assert "probability of y = 1" in ax.get_ylabel()
    assert "deviance" in jaxreg.plot.models(analysis)[0, 0].get_title("left")
    assert "in bins" in jaxreg.plot.residuals(analysis).get_ylabel()
    skewed = jaxreg.analyze(table.assign(y=np.exp(table.z)), **XYG, family="lognormal")
    close(jaxreg.plot.lines(skewed).collections[0].get_offsets()[:, 1], np.exp(table.z[::2]))


def test_the_command_reads_labels_and_names_its_flags(capsys, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    command = ["compare", str(DATA / "volunteers.csv"), "--y", "volunteer", "--x", "extraversion"]
    assert main([*command, "--group", "sex"]) == 2
    assert "--family binomial" in capsys.readouterr().err
    assert main([*command, "--group", "sex", "--family", "binomial", "--event", "no"]) == 0
    assert "volunteer = no on extraversion" in capsys.readouterr().out


def test_the_scale_of_sampling_weights_does_not_change_a_test_of_yes_or_no():
    tables = (simulated().assign(w=lambda rows, c=c: c * np.exp(rows.z / 2)) for c in (1, 250))
    found = (jaxreg.analyze(table, **XYG, family="binomial", weights="w") for table in tables)
    close(*(analysis.table.equal_slopes_pvalue for analysis in found), 1e-6)
