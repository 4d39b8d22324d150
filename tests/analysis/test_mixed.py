import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection

import jaxreg
from tests.helpers import close, words
from tests.mixed import ROLES, trials


def table_of(seed=0, count=1, **truth):
    x, y, group, cluster = trials(seed, count, **truth)
    outcomes = {"y": y[0]} | {f"y{i}": values for i, values in enumerate(y)}
    return pd.DataFrame({"x": x, "g": group, "id": cluster} | outcomes)


def kinds(analysis):
    return set(analysis.warnings.kind) - {"dropped_rows"}


def test_the_report_and_the_table_give_the_variances():
    analysis = jaxreg.analyze(table_of(), **ROLES, random="slope")
    [covariance], row = analysis.fit.random_covariance, analysis.table.iloc[0]
    sd = np.sqrt(covariance.diagonal())
    close([row.random_intercept_sd, row.random_slope_sd], sd)
    close(row.random_correlation, covariance[0, 1] / sd.prod())
    mean = np.array([1, table_of().dropna().x.mean()])
    between = mean @ covariance @ mean
    share = between / (between + analysis.fit.residual_variance[0])
    assert f"slopes is {row.random_correlation:.2f}. At the mean x" in words(analysis)
    assert f"the intraclass correlation is {share:.2f}" in words(analysis)
    assert "Each id had a random intercept and a" in words(analysis)
    assert (row.clusters, analysis.fit.covariance, analysis.models) == (24, "CR3", None)


def test_a_variance_of_zero_is_said_in_words_and_is_no_warning():
    table = table_of(count=12, intercept_sd=0, slope_sd=0)
    outcomes = [f"y{i}" for i in range(12)]
    for random, said in [("intercept", "is estimated as zero"), ("slope", "once one is known")]:
        many = jaxreg.analyze(table, **ROLES | {"y": outcomes}, random=random)
        found = many.table.assign(one=many.table.get("random_correlation", 0)).eval(
            "abs(one) > 0.99999" if random == "slope" else "random_intercept_sd == 0"
        )
        assert "which is an ordinary result" in words(many)
        analysis = jaxreg.analyze(table, **ROLES | {"y": outcomes[found.argmax()]}, random=random)
        assert said in words(analysis)
        assert analysis.table.status[0] == "ok"
        assert not kinds(analysis)


def test_advice_leads_from_independent_rows_to_a_mixed_model_and_then_stops():
    table = table_of(slope_sd=1.5)
    plain = jaxreg.analyze(table, **ROLES | {"cluster": None})
    assert 'use cluster="id" with random=' in words(plain)
    assert not kinds(jaxreg.analyze(table, **ROLES, random="intercept"))
    assert not kinds(jaxreg.analyze(table, **ROLES, random="slope"))
    classical = ROLES | {"random": "intercept", "covariance": "pooled"}
    assert "random_slopes" in kinds(jaxreg.analyze(table, **classical))
    assert not kinds(jaxreg.analyze(table_of(slope_sd=0), **classical))


def test_an_outlier_is_far_from_its_own_clusters_line():
    table = table_of(intercept_sd=20, slope_sd=0)
    table.loc[table.id == 3, "y"] += 200
    assert "The cluster id 3 drives" in words(jaxreg.analyze(table, **ROLES, random="intercept"))
    options = ROLES | {"random": "intercept", "covariance": "pooled"}
    assert "outlier" not in kinds(jaxreg.analyze(table, **options))
    row = table.dropna().query("x == 4").index[0] - 2
    table.loc[row, "y"] += 9
    assert f"the answer: index {row} " in words(jaxreg.analyze(table, **options))


@pytest.mark.parametrize(("n_clusters", "is_warned"), [(4, True), (12, False)])
def test_few_clusters_are_warned_of(n_clusters, is_warned):
    table = table_of().assign(y=lambda rows: rows.y.where(rows.id < n_clusters))
    assert ("few_clusters" in kinds(jaxreg.analyze(table, **ROLES, random="slope"))) == is_warned


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("x = id // 2", "x never varies within a cluster of id, so it can have no random slope"),
        ("y = y / (x < 2) * (x < 2)", "too few rows to tell their random effects"),
        ("y = id + x", "lie on the lines of their own clusters"),
        ("id = g", "account for every difference between the clusters"),
    ],
)
def test_a_failure_is_explained_once(change, cause):
    analysis = jaxreg.analyze(table_of().eval(change), **ROLES, random="slope")
    assert words(analysis).count(cause) == 1
    assert analysis.table.random_slope_sd.isna().all()
    assert analysis.residuals.residual.isna().all()


def test_subgroups_and_outcomes_are_each_fitted_as_if_alone():
    table = pd.concat([table_of(seed, 2).assign(site=seed) for seed in range(2)])
    many = jaxreg.analyze(table, **ROLES | {"y": ["y0", "y1"]}, by="site", random="slope").table
    one = jaxreg.analyze(table_of(1, 2), **ROLES | {"y": "y1"}, random="slope").table
    names = ["ancova_stderr", "slope_difference_df", "equal_lines_df_den", "random_slope_sd"]
    close(many[names].iloc[3], one[names].iloc[0], 1e-7)


def test_float32_keeps_the_intercept_at_zero():
    table = table_of().eval("x = x + 2000")
    exact, rough = (
        jaxreg.analyze(table, **ROLES, random="slope", precision=precision).table
        for precision in ("float64", "float32")
    )
    names = ["random_intercept_sd", "random_correlation", "equal_lines_df_den", "ancova_stderr"]
    close(rough[names], exact[names], 1e-3)


def test_the_plots_show_each_clusters_line_and_the_residuals_about_it():
    analysis = jaxreg.analyze(table_of(), **ROLES, random="slope")
    drawn = [c for c in jaxreg.plot.lines(analysis).collections if isinstance(c, LineCollection)]
    paths = [path.vertices for lines in drawn for path in lines.get_paths()]
    rows = analysis.residuals.sort_values(["group", "position"])
    assert len(paths) == 24
    close(np.concatenate(paths)[:, 1], rows.fitted)
    points = [dots.get_offsets() for dots in jaxreg.plot.residuals(analysis).collections]
    close(np.concatenate(points), rows[["fitted", "residual"]], atol=1e-12)


@pytest.mark.slow
def test_the_cluster_bootstrap_is_near_the_t_interval():
    model = {"random": "slope", "bootstrap": 499, "interval": "studentized"}
    row = jaxreg.analyze(table_of(n_clusters=60), **ROLES, **model).table.iloc[0]
    for effect in ("slope_difference", "ancova"):
        limits = [
            row[[f"{effect}{kind}_low", f"{effect}{kind}_high"]] for kind in ("", "_bootstrap")
        ]
        close(limits[1], limits[0].astype(float), atol=0.4 * row[f"{effect}_stderr"])
        assert row[f"{effect}_bootstrap_n_degenerate"] == 0


@pytest.mark.parametrize(
    ("options", "mend"),
    [
        ({"cluster": ["id", "g"]}, "For a second grouping factor"),
        ({"absorb": "y0"}, "one grouping factor"),
        ({"family": "negative_binomial"}, 'Use family="poisson" with random'),
    ],
)
def test_what_does_not_combine_is_refused(options, mend):
    with pytest.raises(ValueError, match=mend):
        jaxreg.analyze(table_of(), **ROLES | options, random="intercept")
