"""The checks that run by default, on real studies and on clean data."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import jaxreg
from jaxreg._cli import cache, main
from jaxreg._study.checks import running
from tests.helpers import DATA, words

CHECKED = {"curvature", "dependence", "outlier", "discrete_outcome", "coded_control"}
ROLES = {"y": "y", "x": "x", "group": "g"}


def study(name, y, x, group, **options):
    return jaxreg.analyze(pd.read_csv(DATA / f"{name}.csv"), y=y, x=x, group=group, **options)


def said(analysis):
    """Each kind's message. A full report must have them all."""
    messages = dict(zip(analysis.warnings["kind"], analysis.warnings["message"]))
    assert all(message in words(analysis) for message in messages.values())
    return messages


def clean(seed, n=60):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "y", "z", "other"])
    table = table.assign(g=rng.permutation(np.arange(n) % 2), batch=rng.integers(0, 10, n))
    return table.assign(y=table.y + table.x + table.g, name=[f"n{i}" for i in range(n)])


def test_a_rate_that_levels_off():
    assert "rate bends along conc" in said(study("puromycin", "rate", "conc", "state"))["curvature"]
    table = pd.read_csv(DATA / "puromycin.csv").assign(conc=lambda t: np.log(t.conc))
    assert "curvature" not in said(jaxreg.analyze(table, y="rate", x="conc", group="state"))


@pytest.mark.parametrize("options", [{}, {"absorb": "Chick"}])
def test_chicks_that_were_weighed_again(options):
    messages = said(study("chicks", "weight", "Time", "Diet", **options))
    assert 'Use cluster="Chick"' in messages["dependence"]
    assert "HC3" not in "".join(messages.values())
    assert "dependence" not in said(study("chicks", "weight", "Time", "Diet", cluster="Chick"))


def test_the_countries_that_lie_far_out_are_those_past_bonferronis_bound():
    analysis = study("infant-mortality", "infant", "income", "oil", covariance="pooled")
    message = said(analysis)["outlier"]
    assert "index 27 (Saudi.Arabia: oil = yes, income 1530, infant 650)" in message
    table = pd.read_csv(DATA / "infant-mortality.csv")
    tested = smf.ols("infant ~ income * oil", table).fit().outlier_test()
    named = set(map(int, re.findall(r"index (\d+)", message)))
    assert named == set(tested.index[tested["bonf(p)"] < 0.01])


def test_an_outlier_that_cannot_matter_is_not_mentioned():
    table = clean(0, 2000).assign(y=lambda t: t.y + t.g * (2 + t.x))
    table.loc[5, "y"] += 7
    analysis = jaxreg.analyze(table, **ROLES)
    assert analysis.residuals.studentized.abs().max() > 6
    assert "outlier" not in said(analysis)


def test_the_patient_who_drives_the_slopes_is_named():
    options = {"curve": "log", "family": "poisson", "cluster": "subject"}
    message = said(study("seizures", "y", "base", "trt", **options))["outlier"]
    assert message.startswith("The cluster subject 49 drives the slope test")


def test_a_cluster_is_named_within_its_subgroup():
    table = clean(0, 480).assign(site=np.arange(480) // 240, unit=100 + np.arange(480) // 6)
    table.loc[table.unit == 157, "y"] += 30 * table.x
    warnings = jaxreg.analyze(table, **ROLES, by="site", cluster="unit").warnings
    [(site, message)] = warnings.query("kind == 'outlier'")[["site", "message"]].to_numpy()
    assert site == 1
    assert message.startswith("The cluster unit 157 drives")


def test_a_series_of_months_is_dependent():
    options = {"adjust": "month", "family": "lognormal"}
    message = said(study("seatbelts", "drivers", "t", "period", **options))["dependence"]
    assert "Neighbouring residuals along t are correlated" in message
    independent = clean(0, 192).assign(x=np.arange(192), g=np.arange(192) >= 169, y=clean(1, 192).z)
    assert "dependence" not in kinds(independent)


def test_a_pretest_score_is_no_set_of_codes():
    table = clean(0, 240).assign(score=np.random.default_rng(0).integers(1, 13, 240))
    assert not kinds(table.assign(y=table.y + table.score / 3), adjust="score")
    assert "coded_control" in kinds(table.assign(y=table.y + table.score % 3), adjust="score")


def test_an_outcome_of_0_and_1_and_a_control_of_codes():
    analysis = study("birthweight", "low", "lwt", "smoke", adjust=["race", "age", "ptl"])
    messages = said(analysis)
    assert messages.keys() & CHECKED == {"discrete_outcome", "coded_control"}
    assert list(analysis.warnings.kind).count("coded_control") == 1
    assert "race has only the values 1, 2 and 3" in messages["coded_control"]
    assert "a slope on each of race, age and ptl" in words(analysis)
    table = pd.read_csv(DATA / "birthweight.csv").astype({"race": "category"})
    analysis = jaxreg.analyze(table, y="bwt", x="lwt", group="smoke", adjust=["race", "age"])
    assert "coded_control" not in said(analysis)
    assert "a slope on age, and an effect for each level of race" in words(analysis)
    model = smf.ols("bwt ~ lwt * smoke + race + age", table).fit(cov_type="HC2")
    assert f"age {model.params['age']:.4g} {model.bse['age']:.3g}" in words(analysis)
    assert "lower for smoke = 1 than for smoke = 0" in words(analysis)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "options"), [(16, {}), (200, {"adjust": "z", "covariance": "HC3"})])
def test_clean_data_seldom_have_a_warning(n, options):
    with jaxreg.engine("numpy"):
        found = [
            jaxreg.analyze(clean(s, n), **ROLES, **options)._findings.first.checks
            for s in range(150)
        ]
    assert np.mean([any(checks) for checks in found]) <= 0.05


def test_every_subgroup_and_outcome_is_checked_and_the_digest_counts_them():
    table = pd.concat([clean(seed).assign(site=seed) for seed in range(8)], ignore_index=True)
    table["v"] = table.other + 3 * table.x**2 * (table.site == 2)
    table.loc[[70, 71], "y"] += 25
    table.loc[table.site == 5, "v"] += 3 * np.sin(3 * table.batch)
    analysis = jaxreg.analyze(table, **ROLES | {"y": ["y", "v"]}, by="site", adjust="z")
    found = analysis.warnings[analysis.warnings.kind.isin(CHECKED)]
    expected = [[1, "y", "outlier"], [2, "v", "curvature"], [5, "v", "dependence"]]
    assert found[["site", "outcome", "kind"]].to_numpy().tolist() == expected
    assert all(message in words(analysis) for message in found.message)
    assert all(f"index {row} (" in found.message.iloc[0] for row in (70, 71))


def test_a_group_of_few_clusters_is_warned_of_in_a_report_and_in_a_digest():
    rng, cluster = np.random.default_rng(0), np.arange(290) // 10
    table = dict(zip("xab", rng.normal(size=(3, 290)))) | {"c": cluster}
    table["g"] = np.where(cluster < 3, "rare", "common")
    for y in ("a", ["a", "b"]):
        analysis = jaxreg.analyze(table, y=y, x="x", group="g", cluster="c")
        assert "Few clusters of c carry the slope test" in words(analysis)
        assert "few_clusters" in analysis.warnings["kind"]


def test_a_table_alone_runs_no_check_and_other_columns_may_hold_anything(monkeypatch):
    table = {name: column.to_numpy() for name, column in clean(0).items()}
    table |= {"lists": [[1, 2]] * 60, "short": [1, 2], "nothing": None, "mixed": [1, "a"] * 30}
    with monkeypatch.context() as patch:
        patch.delattr(running, "run_checks")
        analysis = jaxreg.analyze(table, **ROLES)
        assert analysis.table["status"] == "ok"
    assert list(analysis.warnings) == ["outcome", "kind", "message"]
    stream = jaxreg.analyze(iter([clean(0), clean(1)]), **ROLES, covariance="separate")
    assert not set(stream.warnings.kind) & CHECKED


def test_two_fixed_subgroups_are_no_sample():
    report = words(study("co2", "uptake", "conc", "Treatment", by="Type"))
    assert report.index("In Type Mississippi:") < report.index("In Type Quebec:") < 600
    assert "use group=['Type', 'Treatment'] without by." in report
    assert "Over 2 subgroups" not in report


def test_identical_lines_do_not_vary_though_their_x_do():
    rng, site = np.random.default_rng(0), np.arange(1200) // 60
    x, group = rng.normal(size=1200) + site / 5, np.arange(1200) % 2
    table = {"x": x, "y": x * group + rng.normal(size=1200), "g": group, "site": site}
    analysis = jaxreg.analyze(table, **ROLES, by="site")
    assert analysis.overall["heterogeneity_pvalue"][-1] < 1e-6  # Of the average distance
    assert "The data do not show that the gap at x = 1.8" in words(analysis)
    assert ") varies among them" not in words(analysis)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_the_command_sees_other_columns_and_names_flags(suffix, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    table, path = pl.read_csv(DATA / "chicks.csv"), tmp_path / f"chicks.{suffix}"
    table = table.with_columns(remark=pl.Series(["a", "A ", "NA"] * 200).head(table.height))
    getattr(table, f"write_{suffix.replace('xlsx', 'excel')}")(path)
    roles = ["--y", "weight", "--x", "Time", "--group", "Diet"]
    output = ["--table", "warnings", "--output", str(tmp_path / "warnings.csv")]
    assert main(["compare", str(path), *roles, *output]) == 0
    printed = capsys.readouterr()
    assert "use --cluster Chick" in " ".join(printed.out.split())
    assert not printed.err
    assert "dependence" in pl.read_csv(tmp_path / "warnings.csv")["kind"]


def kinds(table, **options):
    return set(jaxreg.analyze(table, **ROLES | options).warnings["kind"])


@pytest.mark.parametrize("seed", range(6))
def test_no_other_outcome_is_offered_as_a_cluster(seed):
    table, rng = clean(seed, 300), np.random.default_rng(seed)
    noisy = table.y + rng.normal(size=300) / 2
    table = table.assign(
        score=(2 * noisy).round(),
        reversed=(20 - table.y).round(),
        visits=rng.poisson(np.exp(1 + table.y / 3)),
        decile=pd.qcut(noisy, 10, labels=False),
        grade=pd.cut(noisy, 6, labels=list("FEDCBA")).astype(str),
    )
    assert "dependence" not in kinds(table)
    assert "dependence" not in kinds(table.drop(columns="grade").sort_values("score"))


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_subjects_are_found_even_if_their_numbers_go_with_y(is_shuffled):
    table = clean(0, 240).assign(subject=np.arange(240) // 6)
    table = table.assign(g=table.subject % 2, y=table.y + table.subject / 8)
    table = table.sample(frac=1, random_state=0) if is_shuffled else table
    message = said(jaxreg.analyze(table, **ROLES))["dependence"]
    assert 'Use cluster="subject". For repeated measures' in message
    assert "absorb" not in message


def test_a_few_batches_are_offered_as_a_factor_and_that_ends_the_warning():
    table = clean(0, 200).assign(y=lambda t: t.y + np.sin(3 * t.batch))
    assert 'use absorb="batch".' in said(jaxreg.analyze(table, **ROLES))["dependence"]
    assert not kinds(table, absorb="batch")


def test_subjects_numbers_among_the_controls():
    messages = said(study("chicks", "weight", "Time", "Diet", adjust="Chick"))
    assert 'use cluster="Chick" without adjust' in messages["coded_control"]
    assert "adjust" not in messages["dependence"]
    rng, subject = np.random.default_rng(0), np.arange(240) // 12
    quantities = {"age": rng.integers(20, 45, 20)[subject], "week": np.arange(240) % 12 + 2}
    quantities |= {"year": 2001 + subject, "pay": rng.integers(900, 9000, 20)[subject]}
    table = clean(0, 240).assign(g=subject % 2, **quantities)
    assert "coded_control" not in kinds(table, adjust=list(quantities))


def test_shrunken_variances_make_no_outliers():
    table, rng = clean(0, 12), np.random.default_rng(0)
    genes = dict(zip(map(str, range(500)), rng.normal(size=(500, 12)))) | {"flat": np.full(12, 0.1)}
    table = pd.concat([table, pd.DataFrame(genes)], axis=1)
    assert "outlier" not in kinds(table, y=list(genes), shrink_variances=True)
    table.loc[3, "7"] += 500
    found = jaxreg.analyze(table, **ROLES | {"y": list(genes)}, shrink_variances=True).warnings
    assert list(found.outcome[found.kind == "outlier"]) == ["7"]


def test_a_joint_test_that_is_missing_says_why():
    table = clean(0, 240).assign(c=np.arange(240) // 8, g=np.arange(240) < 32)
    analysis = jaxreg.analyze(table, **ROLES, curve="spline", cluster="c")
    assert list(analysis.table.loc[0, ["status", "equal_lines_status"]]) == [
        "ok",
        "too few clusters",
    ]
    assert "no test of parallel curves and equal curves: too few" in said(analysis)["missing_test"]


def test_the_command_sees_the_other_columns_of_a_long_file(monkeypatch, capsys):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    path = f"{jaxreg.datasets.__path__[0]}/hsb82.csv"
    assert main(["compare", path, "--y", "math", "--x", "ses", "--group", "sex"]) == 0
    assert "use --cluster school" in " ".join(capsys.readouterr().out.split())
