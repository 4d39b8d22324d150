"""A formula gives what its keywords do; and the questions that `analyze` may be asked."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxreg
from tests.helpers import DATA, close, printed, words

FROM_R = json.loads((DATA / "questions.json").read_text())
LITTER = jaxreg.datasets.litter()
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.normal(size=(80, 4)), columns=["y", "x", "z", "w"]).assign(
    g=list("ab") * 40, h=list("ccdd") * 20, code=np.arange(80) // 4 % 3, exp=rng.uniform(1, 9, 80)
)
TABLE["flag"] = TABLE["w"] > 0
TABLE.loc[3, "z"] = np.nan


def agree(first, second):
    for name in ("table", "pairs"):
        one, other = (pd.DataFrame(getattr(each, name)) for each in (first, second))
        pd.testing.assert_frame_equal(one, other, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "beside", "keywords"),
    [
        ("y ~ x * g + z + h", {}, {"group": "g", "adjust": ["z", "h"]}),
        ("y ~ 0 + g / x", {"cluster": "code"}, {"group": "g"}),
        ("y ~ flag * x", {}, {"group": "flag"}),
        ("y ~ x * C(code)", {"reference": 1}, {"group": "code"}),
        ("y ~ x * g * h", {}, {"group": ["g", "h"]}),
        ("y ~ x * g * h", {"group": ["h", "g"]}, {}),
        ("y ~ (x + z) * g", {"x": ["z", "x"]}, {"group": "g"}),
        ("y + w ~ (x + z) * g", {}, {"y": ["y", "w"], "x": ["x", "z"], "group": "g"}),
        ("y ~ x * z + g", {}, {"focal": "z", "adjust": "g"}),
        ("y ~ z * x", {"focal": "z"}, {}),
        ("y ~ x * code", {"group": "code"}, {}),
        ("y ~ x + g", {}, {"group": "g", "parallel": True}),
        ("y ~ z + x + h + g", {"x": "x", "group": "g"}, {"adjust": ["z", "h"], "parallel": True}),
        ("flag ~ x * g", {"family": "binomial"}, {"y": "flag", "group": "g"}),
    ],
)
def test_a_formula_equals_its_keywords(formula, beside, keywords):
    found = jaxreg.analyze(TABLE, formula, **beside)
    expected = jaxreg.analyze(TABLE, **{"y": "y", "x": "x"} | beside | keywords)
    agree(found, expected)
    assert words(found).split("Warnings")[0][:200] == words(expected).split("Warnings")[0][:200]


def test_transformations_equal_columns_made_by_hand():
    found = jaxreg.analyze(TABLE, "log(exp) ~ center(z) * g + x * w + C(code)")
    made = TABLE.assign(
        y=np.log(TABLE.exp),
        z=TABLE.z - TABLE.z.mean(),
        xw=TABLE.x * TABLE.w,
        code=TABLE.code.astype(str),
    )
    agree(found, jaxreg.analyze(made, y="y", x="z", group="g", adjust=["x", "w", "xw", "code"]))
    assert found.table["rows_dropped"][0] == 1
    assert words(found).startswith("log(exp) on center(z), compared by g")
    assert "x:w" in words(found) and "C(code)" in words(found)


def test_products_and_bases_among_the_controls_against_lm():
    table = LITTER | {"half": (1 + np.arange(74)) % 2}
    controls = "poly(number, 2) + C(half) * I(number > 13) + C(half):number"
    formula = f"np.log(weight) ~ gesttime * C(dose) + {controls}"
    pairs = jaxreg.analyze(
        table, formula, group="dose", pairs="reference", covariance="pooled"
    ).pairs
    found = np.c_[pairs["slope_difference_estimate"], pairs["slope_difference_stderr"]]
    close(found, FROM_R["products"], 1e-8)


@pytest.mark.parametrize("formula", ["y ~ x * g + z", "np.exp(y) ~ x * I(w > 0) + z:h"])
def test_any_kind_of_table(formula):
    expected = jaxreg.analyze(TABLE, formula).table["equal_lines_pvalue"]
    shuffled = {name: TABLE[name].set_axis(np.arange(80)[::-1]) for name in TABLE}
    polars = pl.from_pandas(TABLE)
    for table in (polars, polars.lazy(), polars.to_arrow(), TABLE.to_dict("records"), shuffled):
        close(np.array(jaxreg.analyze(table, formula).table["equal_lines_pvalue"]), expected)


def test_a_stream():
    def streamed(formula):
        return jaxreg.analyze(iter([TABLE[:30], TABLE[30:]]), formula, covariance="pooled")

    agree(streamed("y ~ x * g"), jaxreg.analyze(TABLE, "y ~ x * g", covariance="pooled"))
    with pytest.raises(ValueError, match=r"Make center\(x\) a column"):
        streamed("y ~ center(x) * g")


def test_names_and_cells_are_not_code():
    name = "print(1 / 0)"
    table = TABLE.assign(**{name: TABLE.x, "g": TABLE.g.map({"a": "1/0", "b": "exit()"})})
    expected = jaxreg.analyze(TABLE, "y ~ x * g").table["equal_slopes_pvalue"]
    for formula in (f"y ~ `{name}` * g", f"y ~ I(2 * `{name}`) * C(g)"):
        close(jaxreg.analyze(table, formula).table["equal_slopes_pvalue"], expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x * g + (1 | code)", 'cluster="id" with random="intercept"'),
        ("y ~ x * g | code", 'absorb="id"'),
        ("y ~ x * gg", "gg.*'g'"),
        ("y ~ log(xx) * g", "xx"),
        ("x * g", "starts with its outcome"),
        ("y ~ x *", "cannot be read"),
        ("y ~ .", "in place of the dot"),
        ("y ~ x", "compares no lines"),
        ("y ~ g * h", "compares no lines"),
        ("y ~ x + x:g", "compares no lines"),
        ("y ~ x * g + z * h", 'group="g" or group="h"'),
        ("y ~ x + z + g", 'x="x" or x="z"'),
        ("y ~ x * g + g:h", "would change the effect of g"),
        ("y ~ x * z + I(z**2)", "would change the effect of z"),
        ("y ~ 0 + x * z", "need an intercept"),
        ("y ~ poly(x, 2) * g", "curve="),
        ("y ~ x * C(g, contr.sum)", "reference"),
        ("y ~ Q('x') * g", "backticks"),
        ("y ~ nothing(x) * g", "cannot be evaluated"),
        ("np.log(y) ~ x * g", r"no finite value in \d+ rows, such as index 1, where y = -0.5"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.analyze(TABLE, formula)


@pytest.mark.parametrize("table", [TABLE.assign(g=np.nan), pl.from_pandas(TABLE[:0])])
def test_a_column_without_values_is_not_taken_for_a_number(table):
    with pytest.raises(ValueError, match="Column 'g' has no values"):
        jaxreg.analyze(table, "y ~ g * x")


def test_keywords_that_contradict_a_formula():
    with pytest.raises(ValueError, match="Leave out y"):
        jaxreg.analyze(TABLE, "y ~ x * g", y="z")
    with pytest.raises(ValueError, match="that agree with group"):
        jaxreg.analyze(TABLE, "y ~ x * g", group="h")


def test_advice_suits_a_formula():
    crossing = TABLE.assign(y=TABLE.y + 3 * TABLE.x * (TABLE.g == "a"))
    assert "by * in the formula" in words(jaxreg.analyze(crossing, "y ~ x + g"))
    assert "group=" not in words(jaxreg.analyze(TABLE, "y ~ x * g", by="h"))


def test_formulaic_is_imported_only_for_a_formula():
    code = """
import sys, jaxreg
jaxreg.analyze(jaxreg.datasets.whiteside(), y="gas", x="temperature", group="insulation")
assert "formulaic" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def litters(**options):
    formula = "weight ~ gesttime * C(dose) + number"
    return jaxreg.analyze(LITTER, formula, pairs="reference", covariance="pooled", **options)


def test_dunnetts_test_and_a_planned_contrast_of_the_litters():
    weights = {0: -1, 5: 1 / 3, 50: 1 / 3, 500: 1 / 3}
    analysis = litters(parallel=True, alternative="less", contrast=weights)
    close(analysis.pairs["ancova_family_pvalue"], FROM_R["less"]["pvalue"], rtol=0, atol=2e-4)
    printed(analysis.table["level_contrast_estimate"][0], "-2.77284")
    printed(analysis.table["level_contrast_stderr"][0], "1.04676")
    close(analysis.table["common_slope_low"], FROM_R["common_slope"][1])
    assert "(95% upper limit -0.626, one-sided p = 0.0158)" in words(analysis)
    assert "the planned contrast is -2.773" in words(analysis)


def test_margins_and_predictions():
    analysis = litters(margin={"slope_difference": 10, "difference": (-9, np.inf)}, at=22.5)
    close(analysis.pairs["slope_difference_equivalence_pvalue"], FROM_R["equivalence"]["p.value"])
    assert "The lines were not shown to be parallel: in the weakest case, 5 - 0" in words(analysis)
    assert "The gap at gesttime = 22.5 was shown to be above -9" in words(analysis)
    assert "The lines were shown to be parallel" in words(litters(margin={"slope_difference": 20}))
    found = analysis.predictions
    close(np.c_[found["estimate"], found["low"], found["high"]], FROM_R["predicted"])


def test_a_digest_with_all_the_questions():
    asked = {"margin": {"ancova": 9}, "contrast": {"a": 1}, "alternative": "greater"}
    analysis = jaxreg.analyze(
        TABLE.assign(site=np.arange(80) // 10), "y ~ x * g", by="site", **asked
    )
    n_shown = (analysis.table["ancova_equivalence_pvalue_adjusted"] < 0.05).sum()
    assert f"shown to be small in {n_shown} of the 8 subgroups" in words(analysis)
    assert (analysis.overall["high"] == np.inf).all() and "one-sided p" in words(analysis)
    limits = jaxreg.plot.forest(analysis).get_xlim()
    assert np.isfinite(limits).all() and limits[0] < np.median(
        analysis.table["average_distance_low"]
    )


def test_no_average_gap_is_shown_to_be_small_without_a_shared_range():
    apart = TABLE.assign(x=TABLE.x + 9 * (TABLE.g == "a"))
    analysis = jaxreg.analyze(apart, "y ~ x * g", margin={"average_distance": 99})
    assert "not shown to be small: the groups' ranges of x do not overlap" in words(analysis)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 0.1}, "an effect's name"),
        ({"margin": {"slopes": 0.1}}, "has slope_difference"),
        ({"margin": {"ancova": -1}}, "above 0"),
        ({"margin": {"ancova": (0.8, 1.25)}}, "give their logs"),
        ({"contrast": [-1, 1]}, "labels, each with its weight"),
        ({"contrast": {6: 1}}, "group.*6"),
        ({"layer": "counts"}, "for an AnnData"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(ValueError, match=message):
        litters(**options)


def test_new_users_without_a_baseline_have_their_difference_in_means():
    table = TABLE.assign(x=np.where(TABLE.h == "c", 0, TABLE.x))
    analysis = jaxreg.analyze(table, "y ~ x + g", by="h")
    means = table[table.h == "c"].groupby("g").y.mean()
    close(analysis.table["ancova_estimate"][0], means["b"] - means["a"])
    assert "In h c: At the same x, y is" in words(analysis)
    assert "In h c: The groups' lines could not" in (
        text := words(jaxreg.analyze(table, "y ~ x * g", by="h"))
    )
    assert "At the one value of x, y is" in text


def test_outcomes_whose_pvalues_underflow_are_still_ranked():
    x, group = rng.normal(size=2000), np.arange(2000) % 2
    table = {f"y{size}": size * group + rng.normal(size=2000) for size in (20, 60, 40)}
    analysis = jaxreg.analyze(table | {"x": x, "g": group}, y=list(table), x="x", group="g")
    assert (analysis.table["average_distance_pvalue"] == 0).all()
    assert sorted(table, key=words(analysis).partition("smallest p-value")[2].index) == [
        "y60",
        "y40",
        "y20",
    ]
    heights = jaxreg.plot.volcano(analysis).collections[0].get_offsets()[:, 1]
    close(heights, np.sort(-jaxreg.average_distance(analysis.fit).log_pvalue) / np.log(10))
