"""A focal variable against R's emmeans, and against two groups."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg import Status
from jaxreg._cli import main
from tests.helpers import DATA, at, close, real, same, two_groups, words

FROM_R = json.loads((DATA / "factors.json").read_text())["focal"]
STATES = pd.DataFrame(jaxreg.datasets.states()).assign(
    w=1 + np.arange(50) % 3, region=np.arange(50) % 13
)
ROLES = {"y": "income", "x": "murder", "focal": "illiteracy"}
ARRAYS = [STATES[name].to_numpy() for name in ("murder", "income", "illiteracy")]
CASES = {
    "pooled": {"adjust": "hs_grad", "covariance": "pooled"},
    "HC3": {"adjust": "hs_grad", "covariance": "HC3", "weights": "w"},
    "CR1": {"adjust": "hs_grad", "covariance": "CR1", "cluster": "region"},
    "absorbed": {"absorb": "region", "covariance": "HC3"},
}


@pytest.mark.parametrize("case", CASES)
def test_against_r(case):
    analysis, r = jaxreg.analyze(STATES, **ROLES, **CASES[case]), FROM_R[case]
    row, slopes = analysis.table.iloc[0], analysis.differences
    for field in ("at", "estimate", "stderr"):
        close([*slopes[field], row[f"average_distance_{field}"]], r[field], 1e-7)
    for name in ("slope_difference", "ancova"):
        close(row[[f"{name}_estimate", f"{name}_stderr"]], r[name], 1e-8)
    assert "The effect of illiteracy" in words(analysis) or "that the effect of" in words(analysis)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "pooled"},
        {"cluster": np.arange(40) % 10, "covariance": "CR1"},
        {"covariance": "HC2", "adjust": np.cos(np.arange(40))},
    ],
)
@pytest.mark.parametrize("is_shared", [False, True])
def test_zeros_and_ones_give_the_two_groups_results(options, is_shared):
    x, y, group = two_groups(0, (12, 40))
    x, group, y[3, 9] = (x[0], group[0], np.nan) if is_shared else (x, group, np.nan)
    ours, theirs = (
        jaxreg.summarize(fit(x, y, group, **options)) for fit in (jaxreg.fit_focal, jaxreg.fit)
    )
    same(ours, theirs._replace(equal_variances=None), 1e-7)


def test_offsets_and_units_cost_no_accuracy():
    x, y, focal = ARRAYS[0].round(), ARRAYS[1], (10 * ARRAYS[2]).round()
    near, far = jaxreg.fit_focal(x, y, focal), jaxreg.fit_focal(x + 1e9, y, 2.0**40 * (focal + 1e9))
    close(
        jaxreg.difference(far, 1e9 + 3).estimate * 2.0**40,
        jaxreg.difference(near, 3).estimate,
        1e-10,
    )
    close(jaxreg.equal_lines(far).statistic, jaxreg.equal_lines(near).statistic, 1e-10)


def test_bad_datasets_spare_their_neighbours():
    x, y, focal = (np.tile(values, (4, 1)) for values in ARRAYS)
    focal[1], focal[2, 0], y[3, 4:] = 2, np.inf, np.nan
    effects = jaxreg.slope_difference(jaxreg.fit_focal(x, y, focal))
    expected = Status.OK, Status.CONSTANT_COVARIATE, Status.NON_FINITE, Status.TOO_FEW_ROWS
    assert effects.status.tolist() == list(expected)
    same(at(effects, 0), jaxreg.slope_difference(jaxreg.fit_focal(*ARRAYS)))


@pytest.mark.slow
def test_absorbed_subjects_leave_the_interaction():
    table, _ = real("chicks")
    table = table[table["Diet"] < 3]
    options = {"y": "weight", "x": "Time", "absorb": "Chick", "cluster": "Chick"}
    ours, theirs = (
        jaxreg.analyze(table, **options, **{role: "Diet"}) for role in ("focal", "group")
    )
    columns = ["slope_difference_estimate", "slope_difference_stderr"]
    close(ours.table[columns], theirs.table[columns], 1e-8)
    assert np.isnan([each.table["average_distance_estimate"][0] for each in (ours, theirs)]).all()
    assert ours.table["status"][0] == "slopes only"
    assert "cannot be told from the effects of Chick" in words(ours)


def test_what_needs_groups_says_so():
    fit = jaxreg.fit_focal(*ARRAYS)
    for function in (jaxreg.equal_variances, jaxreg.adjusted_means, jaxreg.nested_models):
        with pytest.raises(ValueError, match="needs groups"):
            function(fit)
    for option in (
        {"covariance": "separate"},
        {"potthoff": True},
        {"reference": 1},
        {"linearity": True},
    ):
        with pytest.raises(ValueError, match="needs groups"):
            jaxreg.analyze(STATES, **ROLES, **option)
    with pytest.raises(ValueError, match="takes a straight line"):
        jaxreg.analyze(STATES, **ROLES, curve="log")
    with pytest.raises(ValueError, match="Name either group"):
        jaxreg.analyze(STATES, **ROLES, group="region")


def test_a_numeric_group_is_pointed_to_focal():
    assert 'use focal="illiteracy"' in words(
        jaxreg.analyze(STATES, y="income", x="murder", group="illiteracy")
    )
    with pytest.raises(ValueError, match="name it as focal"):
        jaxreg.analyze(jaxreg.datasets.hsb82(), y="math", x="school", group="ses")


def test_subgroups_outcomes_and_their_digest():
    table = STATES.assign(half=np.arange(50) % 2)
    analysis = jaxreg.analyze(table, **ROLES | {"y": ["income", "life_exp"]}, by="half", tally=True)
    alone = jaxreg.analyze(table[1::2], **ROLES | {"y": "life_exp"})
    close(analysis.table["ancova_stderr"][3], alone.table["ancova_stderr"][0])
    close(analysis.residuals["studentized"][-25:], alone.residuals["studentized"])
    assert "the interaction is clear in" in words(analysis)
    analysis.plot()


def test_the_plot_has_the_simple_slopes():
    analysis = jaxreg.analyze(STATES, **ROLES, adjust="hs_grad")
    lines, _ = analysis.plot()
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lines.lines]
    close(slopes, FROM_R["pooled"]["estimate"][:3], 1e-7)
    jaxreg.plot.residuals(analysis)


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["bca", "studentized"])
def test_the_bootstrap(interval):
    (x, y, focal), key = ARRAYS, jax.random.key(0)
    statistic = (
        jaxreg.slope_difference
        if interval == "studentized"
        else lambda fit: fit.slope[1] - fit.slope[0]
    )
    result = jaxreg.bootstrap(key, statistic, x, y, focal=focal, interval=interval, n_resamples=999)
    table = jaxreg.analyze(STATES, **ROLES, bootstrap=999, interval=interval).table
    close(
        table.filter(regex="slope_difference_bootstrap_(low|high)").iloc[0],
        [result.low, result.high],
        1e-7,
    )
    robust = jaxreg.slope_difference(jaxreg.fit_focal(*ARRAYS, covariance="HC3"))
    close(result.stderr, robust.stderr, 0.25)


def test_the_command(tmp_path):
    STATES.to_csv(source := tmp_path / "states.csv", index=False)
    flags = ["--y", "income", "--x", "murder", "--focal", "illiteracy", "--adjust", "hs_grad"]
    flags += ["--table", "differences", "--output", str(output := tmp_path / "slopes.csv")]
    assert main(["compare", str(source), *flags]) == 0
    close(pd.read_csv(output)["estimate"], FROM_R["pooled"]["estimate"][:3], 1e-7)


@pytest.mark.parametrize("cluster", [None, np.arange(40) % 10])
def test_by_default_zeros_and_ones_give_the_two_groups_errors(cluster):
    """Their df differ a little, since a focal variable has no groups to give a variance each."""
    rows, options = two_groups(0, (12, 40)), {"cluster": cluster, "adjust": np.cos(np.arange(40))}
    fits = jaxreg.fit_focal(*rows, **options), jaxreg.fit(*rows, **options)
    for effect in (jaxreg.slope_difference, jaxreg.ancova, jaxreg.average_distance):
        close(*(effect(fit).stderr for fit in fits), 1e-7)
