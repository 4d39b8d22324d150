"""`by_each` and `x_per_outcome`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import jaxreg
from tests.helpers import close, near_rate, words
from tests.trials import same_table, trial

TABLE = trial()
SPLITS = ["sex", "age", ["sex", "site"]]
OWN = {"y": ["sbp", "ldl"], "x": ["sbp0", "ldl0"], "x_per_outcome": True}
MODELS = {
    "plain": {},
    "controls": {"adjust": ["z", "batch"], "weights": "w", "covariance": "HC3", "at": [20]},
    "clusters": {"cluster": "subject"},
    "three groups": {"group": "dose", "covariance": "separate"},
    "crossed": {"group": ["dose", "arm"]},
    "absorbed": {"absorb": "batch"},
    "spline": {"curve": "spline", "knots": 1},
    "focal": {"group": None, "focal": "z", "at": [20]},
    "lognormal": {"family": "lognormal"},
    "binomial": {"family": "binomial", "y": ["died", "ill"]},
    "poisson": {"family": "poisson", "y": ["falls", "visits"]},
    "negative binomial": {"family": "negative_binomial", "y": ["falls", "visits"]},
    "mixed": {"cluster": "subject", "random": "intercept"},
    "optional": {"linearity": True, "tally": True, "potency": True},
}


def alone(table, columns):
    """Without the columns that name a subgroup, and those that allow for the other datasets."""
    shared = table.filter(regex="adjusted$|simultaneous|tally|shrunken").columns
    return table.drop(columns=[*columns, *shared])


QUICK = ("plain",)


@pytest.mark.parametrize(
    "model", [pytest.param(m, marks=[] if m in QUICK else pytest.mark.slow) for m in MODELS]
)
def test_the_results_are_those_of_separate_calls(model):
    options = {"group": "arm"} | OWN | MODELS[model]
    together = jaxreg.analyze(TABLE, by_each=SPLITS[1:], **options)
    assert together.table.columns[:3].tolist() == ["by", "level", "outcome"]
    for name, by in {"(all)": [], "age": ["age"], "sex, site": ["sex", "site"]}.items():
        for y, x in zip(options["y"], options["x"]):
            apart = jaxreg.analyze(
                TABLE, by=by, **options | {"y": y, "x": x, "x_per_outcome": False}
            )
            for kind in ("table", "pairs", "lines", "terms", "differences"):
                if (expected := getattr(apart, kind)) is not None:
                    own = getattr(together, kind).query(f"by == {name!r} and outcome == {y!r}")
                    same_table(own, alone(expected, by), 1e-7)
    assert "for interaction" in words(together)
    assert together.to_html().count("<figure>") >= 1
    assert len(together.residuals) == 3 * 2 * len(TABLE)
    jaxreg.plot.lines(together, subgroup=("age", "old"), outcome=options["y"][1])


def test_one_correction_covers_every_outcome_and_subgroup():
    for correction, method in (("holm", "holm"), ("by", "fdr_by")):
        table = jaxreg.analyze(
            TABLE, group="arm", by_each=SPLITS, correction=correction, **OWN
        ).table
        assert len(table) == 2 * (1 + 2 + 3 + 6)
        p = table["equal_slopes_pvalue"]
        close(table["equal_slopes_pvalue_adjusted"], multipletests(p, method=method)[1])
        tests = table.query("by != '(all)'").drop_duplicates(["by", "outcome"])
        p = tests["average_distance_interaction_pvalue"]
        close(
            tests["average_distance_interaction_pvalue_adjusted"],
            multipletests(p, method=method)[1],
        )


def test_each_split_is_pooled_apart():
    together = jaxreg.analyze(TABLE, y="sbp", x="sbp0", group="arm", by_each=SPLITS)
    for name, by in zip(["sex", "age", "sex, site"], SPLITS):
        apart = jaxreg.analyze(TABLE, y="sbp", x="sbp0", group="arm", by=by)
        same_table(together.overall[together.overall["by"] == name], apart.overall)
        own = together.pairs[together.pairs["by"] == name]
        shrunken = own["average_distance_shrunken"]
        close(shrunken, apart.pairs["average_distance_shrunken"], gaps=True)
        assert shrunken.isna().sum() == (name == "age")  # The rows without an age are no level.
    assert "(all)" not in set(together.overall["by"])


def test_the_interaction_of_two_large_levels_is_the_z_test_of_their_difference():
    table = jaxreg.analyze(
        trial(60_000), y="died", x="z", group="dose", pairs="reference", by_each="sex"
    ).pairs.query("by == 'sex' and group == 'b'")
    z = np.diff(table["ancova_estimate"]) / np.hypot(*table["ancova_stderr"])
    close(table["ancova_interaction_pvalue"], 2 * stats.norm.sf(abs(z[0])), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "rows"), [(2, 12), (4, 60), (25, 10)])
def test_the_test_of_interaction_holds_its_level(levels, rows):
    rng, n = np.random.default_rng(levels), levels * rows
    level, arm, x = np.arange(n) // rows, np.arange(n) % 2, rng.normal(size=n)
    y = x + arm + level + (1 + level % 3) * rng.normal(size=(2000, n))
    names = [f"y{i}" for i in range(len(y))]
    table = {"x": x, "arm": arm, "site": level} | dict(zip(names, y))
    options = {"y": names, "x": "x", "group": "arm", "by_each": "site"}
    default, pooled = (
        jaxreg.analyze(table, **options, covariance=name).overall for name in ("robust", "pooled")
    )
    for effect in ("average_distance", "slope_difference"):
        near_rate(pooled["heterogeneity_pvalue"][pooled["effect"] == effect] < 0.05, 0.05, 0.01)
        assert np.mean(default["heterogeneity_pvalue"][default["effect"] == effect] < 0.05) < 0.07


def test_the_report_leads_with_the_overall_effect_and_the_interactions():
    text = words(jaxreg.analyze(TABLE, y="sbp", x="sbp0", group="arm", by_each=["sex", "age"]))
    assert text.index("In the whole table") < text.index("distance differs by sex") < 900
    assert "do not show that it differs by age" in text
    assert "Strongest" not in text
    assert "Cochran's Q" in text


def test_each_outcome_is_told_of_with_its_own_x():
    table = TABLE.assign(ldl0=np.where(TABLE.sex == "M", 70, TABLE.ldl0))
    analysis = jaxreg.analyze(table, group="arm", by="sex", **OWN)
    assert "sbp and ldl on sbp0 and ldl0 respectively" in words(analysis)
    assert "ldl0 does not vary" in words(analysis)
    assert jaxreg.plot.lines(analysis, subgroup="F", outcome="ldl").get_xlabel() == "ldl0"
    moderated = jaxreg.analyze(TABLE, focal="z", **OWN)
    legend = jaxreg.plot.lines(moderated, outcome="ldl").get_legend()
    close(float(legend.get_texts()[1].get_text().split()[-1]), TABLE.ldl0.median(), 1e-3)
    one = jaxreg.analyze(TABLE, y=["ldl"], x=["ldl0"], x_per_outcome=True, group="arm")
    assert words(one).startswith("ldl on ldl0,")


def test_warnings_name_their_own_subgroup_and_row():
    table = TABLE.copy()
    table.loc[7, "ldl"] = 500
    warnings = jaxreg.analyze(table, group="arm", by_each="sex", **OWN).warnings
    found = warnings[warnings.kind == "outlier"]
    assert found[["level", "outcome"]].to_numpy().tolist() == [
        ["(all)", "ldl"],
        [table.sex[7], "ldl"],
    ]
    assert found.message.str.contains("index 7 ").all()


def test_clusters_that_span_a_split_are_warned_of():
    options = {"y": "sbp", "x": "sbp0", "group": "arm", "cluster": "subject"}
    warnings = jaxreg.analyze(TABLE, by_each=["sex", "age"], **options).warnings
    assert set(warnings[warnings.kind == "shared_clusters"]["by"]) == {"age"}


def test_the_forest_is_a_trials():
    analysis = jaxreg.analyze(
        TABLE, y="died", x="z", group="arm", family="binomial", by_each=SPLITS
    )
    ax, table = analysis.plot(), analysis.table
    texts = [text.get_text().strip() for text in ax.texts]
    assert texts.index("Overall") < texts.index("sex") < texts.index("F") < texts.index("age")
    assert str(((TABLE.sex == "F") & (TABLE.arm == "drug")).sum()) in texts
    assert f"{table['average_distance_interaction_pvalue'][3]:.4f}" in texts
    assert ax.get_xscale() == "log"
    x, y = ax.collections[-1].get_offsets().T
    close(x[y.argsort()], table["average_distance_ratio"][1:])


def test_a_stream_and_a_pickle_give_the_same():
    options = {"group": "arm", "by_each": SPLITS, "adjust": "z"} | OWN
    whole = jaxreg.analyze(TABLE, covariance="pooled", **options)
    stream = jaxreg.analyze(
        iter([TABLE[:10], TABLE[10:500], TABLE[500:]]), covariance="pooled", **options
    )
    same_table(stream.table, whole.table)
    assert "for interaction" in words(stream)
    assert str(pickle.loads(pickle.dumps(whole))) == str(whole)


def test_a_split_may_be_a_control_too_and_may_have_one_level():
    table = TABLE.assign(country="NZ")
    options = {"y": "sbp", "x": "sbp0", "group": "arm"}
    analysis = jaxreg.analyze(table, adjust="sex", by_each=["sex", "country"], **options)
    apart = jaxreg.analyze(table, by="sex", **options).table
    close(analysis.table["ancova_pvalue"][1:3], apart["ancova_pvalue"])
    assert pd.isna(analysis.table["ancova_interaction_pvalue"].iloc[-1])
    assert "Fewer than two levels of country" in words(analysis)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "site", "by_each": "sex"}, "cannot be used together"),
        ({"by_each": ["sex", "sex"]}, "twice"),
        ({"by_each": [[]]}, "one or more different columns"),
        ({"by_each": "arm"}, "named twice"),
        ({"by_each": "gender"}, "gender"),
        ({"by_each": "sex", "correction": "bh"}, 'Use correction="by"'),
        (OWN | {"x": "sbp0"}, "Name one x for each"),
        (OWN | {"x": ["sbp", "ldl0"]}, "its own x"),
        (OWN | {"at": {"sbp0": [1]}}, "one list of points"),
    ],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.analyze(TABLE, **{"y": "sbp", "x": "sbp0", "group": "arm"} | options)
