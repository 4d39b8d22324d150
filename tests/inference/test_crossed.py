"""Crossed factors and contrasts against R's emmeans."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg import Status
from jaxreg._cli import main
from tests.helpers import DATA, close, near_rate, real, same, words

FROM_R = json.loads((DATA / "factors.json").read_text())
PLANTS = pd.read_csv(DATA / "co2.csv").assign(third=np.arange(84) // 7 % 3)
ROLES, TWO = {"y": "uptake", "x": "conc"}, ["Type", "Treatment"]
WITH_A_HOLE = PLANTS.query("Type != 'Quebec' or third != 1")
CASES = {
    "pooled": (PLANTS, {"group": TWO}),
    "HC3": (PLANTS[3:], {"group": ["third", "Type"], "covariance": "HC3"}),
    "CR1": (PLANTS, {"group": TWO, "cluster": "Plant", "covariance": "CR1"}),
    "three": (PLANTS, {"group": [*TWO, "third"]}),
    "empty": (WITH_A_HOLE, {"group": ["Type", "third"]}),
}


@pytest.mark.parametrize("case", CASES)
def test_terms_are_emmeans_joint_tests(case):
    table, options = CASES[case]
    terms = jaxreg.analyze(table, **ROLES, **{"covariance": "pooled"} | options).terms.dropna()
    for aspect, r in FROM_R["crossed"][case].items():
        ours = terms[terms["aspect"] == aspect]
        assert ours["term"].tolist() == r["term"]
        close([ours["df_num"], ours["statistic"]], [r["df"], r["statistic"]], 1e-6)


def test_the_last_factor_is_compared_within_the_first():
    analysis = jaxreg.analyze(PLANTS, **ROLES, group=TWO, reference="nonchilled", cluster="Plant")
    assert analysis.pairs["contrast"].tolist() == [
        "chilled - nonchilled in Mississippi",
        "chilled - nonchilled in Quebec",
    ]
    text = words(analysis)
    assert "The effect of Treatment on it depends on Type (p = 0.0428)" in text
    assert "curvature" in set(analysis.warnings["kind"])
    titles = [ax.get_title("left") for ax in analysis.plot().figure.axes]
    assert titles == ["Mississippi", "Mississippi", "Quebec", "Quebec"]


def test_the_pairs_hold_together_by_bonferroni():
    pairs = jaxreg.analyze(PLANTS, **ROLES, group=TWO).pairs
    close(pairs["ancova_family_pvalue"], 2 * pairs["ancova_pvalue"])


def test_an_empty_cell_is_named():
    analysis = jaxreg.analyze(WITH_A_HOLE, **ROLES, group=["Type", "third"])
    assert "There are no rows for Quebec / third = 1" in words(analysis)
    assert len(analysis.pairs) == 4


def test_subgroups_with_different_holes_equal_a_loop():
    table = pd.concat([PLANTS.assign(site=0), WITH_A_HOLE.assign(site=1)])
    analysis = jaxreg.analyze(table, **ROLES, group=["Type", "third"], by="site", curve="log")
    alone = jaxreg.analyze(WITH_A_HOLE, **ROLES, group=["Type", "third"], curve="log").terms
    close(analysis.terms["pvalue"][6:], alone["pvalue"], gaps=True)
    assert "Type x third, on the slope" in words(analysis)


@pytest.mark.slow
def test_absorbed_subjects_leave_the_terms_within_them():
    table = PLANTS.assign(turn=np.arange(84) % 7 % 2)
    terms = jaxreg.analyze(table, **ROLES, group=["Type", "turn"], absorb="Plant").terms
    assert terms["status"].tolist() == ["slopes only", *["ok"] * 5]


@pytest.mark.slow
def test_welchs_terms_hold_their_size():
    rng, cell = np.random.default_rng(0), np.repeat(np.arange(6), [8, 20, 12, 20, 8, 30])
    y = rng.normal(size=(3000, cell.size)) * np.array([5, 1, 2, 1, 4, 1])[cell]
    table = {"x": rng.normal(size=cell.size), "a": cell // 3, "b": cell % 3, **dict(enumerate(y))}
    terms = jaxreg.analyze(
        table, y=list(range(3000)), x="x", group=["a", "b"], covariance="separate"
    ).terms
    for rejected in (terms["pvalue"] < 0.05).reshape(-1, 6).T:
        near_rate(rejected, 0.05)


def test_bad_calls():
    with pytest.raises(ValueError, match="name the finer one last"):
        jaxreg.analyze(PLANTS, **ROLES, group=["Plant", "Type"])
    with pytest.raises(ValueError, match="no level 'warm'"):
        jaxreg.analyze(PLANTS, **ROLES, group=TWO, reference="warm")
    with pytest.raises(ValueError, match="fewer than two levels"):
        jaxreg.analyze(PLANTS[:42], **ROLES, group=TWO)


def test_the_command(tmp_path):
    flags = ["--y", "uptake", "--x", "conc", "--group", "Type", "--group", "Treatment"]
    flags += ["--covariance", "pooled"]
    flags += ["--table", "terms", "--output", str(output := tmp_path / "terms.parquet")]
    assert main(["compare", str(DATA / "co2.csv"), *flags]) == 0
    close(
        pd.read_parquet(output)["statistic"][::2],
        FROM_R["crossed"]["pooled"]["level"]["statistic"],
        1e-6,
    )


@pytest.mark.parametrize("covariance", ["pooled", "separate", "HC3"])
def test_contrasts(covariance):
    table, _ = real("chicks")
    data = table["Time"], table["weight"], table["Diet"] - 1
    fit = jaxreg.fit(*data, n_groups=4, covariance=covariance)
    pair = [[0, -1, 0, 1]]
    same(jaxreg.contrast(fit, pair), jaxreg.slope_difference(fit, pairs=[(1, 3)]))
    same(jaxreg.contrast(fit, pair, at=10), jaxreg.difference(fit, 10, pairs=[(1, 3)]))
    close(jaxreg.contrast(fit, np.eye(4), at=0).estimate, fit.intercept)
    assert jaxreg.contrast(fit, [0, 0, 0, 0]).status == Status.INVALID_INPUT
    if covariance == "pooled":
        for at, r in zip((None, 10), FROM_R["trend"].values()):
            effect = jaxreg.contrast(fit, [-3, -1, 1, 3], at=at)
            close([effect.estimate, effect.stderr], r, 1e-8)
        with pytest.raises(ValueError, match="one for each of the 4 groups"):
            jaxreg.contrast(fit, [1, -1])


def test_a_contrast_needs_only_its_own_groups():
    x, y = np.random.default_rng(0).normal(size=(2, 31))
    fit = jaxreg.fit(x, y, np.arange(31) // 10, n_groups=4)
    assert jaxreg.contrast(fit, [[1, -2, 1, 0], [1, 0, 0, -1]]).status.tolist() == [
        0,
        Status.TOO_FEW_ROWS,
    ]
