"""Levels that are missing or tell nothing, and labels that look alike."""

import datetime
import pickle
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxreg
from tests.helpers import close, words
from tests.trials import as_pandas, same_table, trial

ROLES = {"x": "sbp0", "group": "arm"}
FAMILIES = {"binomial": ("died", sm.families.Binomial), "poisson": ("falls", sm.families.Poisson)}


def slope_gap(table, y, controls, family):
    fit = smf.glm(f"{y} ~ sbp0 * arm + {controls}", table, family=family()).fit(tol=1e-12)
    return fit.params["sbp0:arm[T.drug]"], fit.bse["sbp0:arm[T.drug]"]


@pytest.mark.parametrize(("family", "value"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
@pytest.mark.parametrize("control", ["batch", "is_q"])
def test_a_level_in_which_y_never_varies_is_set_aside(family, value, control):
    (y, peer), table = FAMILIES[family], trial(300)
    table = table.assign(is_q=1.0 * (table.batch == "q"))
    table.loc[table.batch == "q", y] = value
    analysis, rest = (
        jaxreg.analyze(table, y=y, covariance="pooled", **ROLES, family=family, adjust=control),
        table[table.batch != "q"],
    )
    found = analysis.table.iloc[0]
    expected = slope_gap(rest, y, "batch" if control == "batch" else "1", peer)
    close(found[["slope_difference_estimate", "slope_difference_stderr"]], expected, 1e-6)
    assert (found.status, found.rows_used, found.rows_dropped) == ("ok", len(rest), 300 - len(rest))
    level = "batch is q" if control == "batch" else "is_q is 1"
    assert f"{y} never varies where {level}." in words(analysis)
    assert "rows_set_aside" in analysis.warnings.kind.tolist()
    assert "the rest  " not in str(pickle.loads(pickle.dumps(analysis))).partition("Controls")[2]
    assert len(analysis.residuals) == len(rest)


def test_each_outcome_and_subgroup_sets_aside_its_own_levels():
    table = trial(600)
    table.loc[(table.batch == "q") & (table.sex == "M"), "died"] = 0
    # Without those rows, dose a has only deaths among the men.
    table.loc[(table.batch != "q") & (table.sex == "M") & (table.dose == "a"), "died"] = 1
    options = ROLES | {"y": ["died", "ill"], "family": "binomial", "adjust": ["batch", "dose"]}
    found = jaxreg.analyze(table, **options, by_each="sex").table
    men = table[table.sex == "M"]
    rest = men[(men.batch != "q") & (men.dose != "a")]
    assert found.rows_used.tolist() == [600, 600, *[600 - len(men)] * 2, len(rest), len(men)]
    expected = slope_gap(rest, "died", "batch + dose", sm.families.Binomial)
    close(found.loc[4, ["slope_difference_estimate", "slope_difference_stderr"]], expected, 1e-6)


def test_sparse_outcomes_set_aside_the_same_rows():
    import anndata
    from scipy import sparse

    table = trial(300)
    table.loc[table.batch == "q", "falls"] = 0
    names, options = ["falls", "visits"], ROLES | {"family": "poisson", "adjust": "batch"}
    cells = anndata.AnnData(
        sparse.csr_matrix(table[names].to_numpy(float)),
        table.drop(columns=names).rename(index=str),
        pd.DataFrame(index=names),
    )
    expected = jaxreg.analyze(table, y=names, **options).table
    assert expected.rows_dropped.tolist() == [(table.batch == "q").sum(), 0]
    same_table(jaxreg.analyze(cells, y=names, **options).table, expected)


def test_a_control_that_predicts_every_row_is_still_separation():
    table = trial(100).assign(died=lambda t: 1 * (t.sex == "M"))
    found = jaxreg.analyze(table, y="died", **ROLES, family="binomial", adjust="sex").table
    assert (found.status[0], found.rows_dropped[0]) == ("separation", 0)


def test_arrays_of_shares_with_trials_get_a_status():
    x, group = np.tile(np.arange(6.0), 2), np.repeat([0, 1], 6)
    share = (1 + x + group) / 8
    options = {"family": "binomial", "covariance": "HC3"}
    assert (
        jaxreg.fit(x, share, group, **options, trials=np.full(12, 8)).status
        == jaxreg.Status.OUT_OF_RANGE
    )
    assert jaxreg.fit(x, share, group, **options).status == jaxreg.Status.OK


@pytest.mark.parametrize("split", ["by", "by_each"])
def test_rows_without_a_level_are_no_part_of_the_test_of_interaction(split):
    table = trial()
    table.loc[table.age.isna() & (table.arm == "drug"), "sbp"] += 5
    analysis = jaxreg.analyze(table, y="sbp", **ROLES, **{split: "age"})
    known = jaxreg.analyze(table.dropna(subset="age"), y="sbp", **ROLES, **{split: "age"})
    same_table(analysis.overall, known.overall[["estimate", "heterogeneity_pvalue", "n_used"]])
    assert analysis.table.rows_used.iloc[-1] == table.age.isna().sum()
    assert ("Only the known levels" in words(analysis)) == (split == "by_each")


def test_subjects_that_are_numbered_in_each_group_are_pointed_out():
    rng = np.random.default_rng(0)
    arm, mouse, day = (a.ravel() for a in np.mgrid[:2, :12, :4])
    size = day + rng.normal(size=(2, 12))[arm, mouse] + rng.normal(size=96)
    table = pd.DataFrame({"arm": arm, "mouse": mouse, "day": day, "size": size})
    options = {"y": "size", "x": "day", "group": "arm", "cluster": "mouse", "random": "intercept"}
    options["covariance"] = "pooled"
    said = words(jaxreg.analyze(table, **options))
    assert "Each of the 12 labels of mouse has rows in both groups" in said
    # Nor are subjects of their own, or sites whose patients are in both arms.
    for labels in (mouse + 12 * arm, mouse // 2):
        assert "labels of mouse" not in words(jaxreg.analyze(table.assign(mouse=labels), **options))


@pytest.mark.parametrize("kind", ["polars", "arrow", "pandas", "lists"])
@pytest.mark.parametrize("unit", ["us", "ns"])
def test_the_hour_that_repeats_when_summer_time_ends_is_two_subgroups(kind, unit):
    start, zone = datetime.datetime(2024, 10, 26, 23, tzinfo=datetime.UTC), "Europe/Berlin"
    hours = [start + datetime.timedelta(hours=i % 4) for i in range(200)]
    times = pl.Series(hours).dt.convert_time_zone(zone).dt.cast_time_unit(unit)
    table = pl.from_pandas(trial(200)).with_columns(hour=times)
    table = {
        "polars": table,
        "arrow": table.to_arrow(),
        "pandas": table.to_pandas(),
        "lists": table.to_dict(as_series=False)
        | {"hour": [h.astimezone(ZoneInfo(zone)) for h in hours]},
    }[kind]
    found = jaxreg.analyze(table, y="sbp", **ROLES, by="hour").table
    found = pd.DataFrame(found) if kind == "lists" else as_pandas(found)
    assert found.rows_used.tolist() == [50] * 4
    assert [pd.Timestamp(hour).tz_convert("UTC") for hour in found.hour] == hours[:4]


def test_by_default_subjects_that_are_numbered_in_each_group_do_no_harm():
    rng = np.random.default_rng(0)
    arm, mouse, day = (a.ravel() for a in np.mgrid[:2, :12, :4])
    size = day + rng.normal(size=(3000, 2, 12))[:, arm, mouse] + rng.normal(size=(3000, 96))
    with jaxreg.engine("numpy"):
        default, pooled = (
            jaxreg.average_distance(
                jaxreg.fit(day, size, arm, cluster=mouse, random="intercept", covariance=name)
            )
            for name in ("robust", "pooled")
        )
    assert np.mean(default.pvalue < 0.05) < 0.06 < 0.15 < np.mean(pooled.pvalue < 0.05)
