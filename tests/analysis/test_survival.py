"""Cox models and generalised mixed models from tables: their reports, checks and plots."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxreg
from jaxreg._cli import main
from tests.helpers import DATA, close, words

TRIAL = pd.DataFrame(jaxreg.datasets.breast_cancer())
COX = {"y": "days", "x": "log_receptor", "group": "arm", "family": "cox", "observed": "recurred"}
NAILS = pd.DataFrame(jaxreg.datasets.toenail())
MIXED = {"y": "infected", "x": "month", "group": "treatment", "family": "binomial"}
MIXED |= {"cluster": "patient", "random": "intercept"}


def test_the_report_speaks_in_hazard_ratios_and_counts_the_events():
    analysis = jaxreg.analyze(TRIAL, **COX)
    report, row = words(analysis), analysis.table.iloc[0]
    assert "is lower in tamoxifen where log_receptor is above 2.71" in report
    assert "intercept (se)" not in report
    assert "The hazards are equal at log_receptor = 0.76" in report
    assert (row.events, analysis.lines.events.tolist()) == (299, [205, 94])
    close(row.ancova_ratio, np.exp(-0.327988), 1e-6)
    close(row.proportional_hazards_pvalue, special.chdtrc(3, 7.952833919744), 1e-7)
    expected = json.loads((DATA / "survival.json").read_text())["plain"]["deviance_residuals"]
    close(analysis.residuals.residual[:20], expected, 1e-7)
    assert analysis.warnings.empty
    assert analysis.plot().get_ylabel().startswith("hazard ratio")
    assert jaxreg.plot.residuals(analysis).get_xlabel() == "expected events"
    with pytest.raises(ValueError, match=r"plot\.difference"):
        jaxreg.plot.lines(analysis)


def test_a_trials_forest_has_the_events():
    analysis = jaxreg.analyze(TRIAL, **COX, by_each=["menopause"])
    texts = {text.get_text() for text in analysis.plot().texts}
    assert {"94/246", "205/440"} <= texts


@pytest.mark.parametrize(
    ("recoded", "event"),
    [({0: 1, 1: 2}, None), ({0: "well", 1: "ill"}, "ill"), ({0: False, 1: True}, None)],
)
def test_observed_may_have_any_two_labels(recoded, event):
    table = TRIAL.assign(recurred=TRIAL.recurred.map(recoded))
    assert jaxreg.analyze(table, **COX, event=event).table.events[0] == 299


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("days", -3, "days is -3 in index 7.*cannot be negative"),
        ("recurred", 2, "recurred is 2 in index 7"),
        ("recurred", "lost", "first in row 7.*count the others as censored"),
    ],
)
def test_impossible_values_are_named_with_their_row(column, value, message):
    table = TRIAL.astype({column: type(value)})
    table.loc[7, column] = value
    with pytest.raises(ValueError, match=message):
        jaxreg.analyze(table, **COX)


def test_a_missing_indicator_drops_its_row_and_a_level_without_events_is_set_aside():
    ward = np.where((TRIAL.recurred == 0) & (TRIAL.index < 30), "quiet", TRIAL.menopause)
    table = TRIAL.assign(ward=ward, recurred=TRIAL.recurred.where(TRIAL.index != 50))
    analysis = jaxreg.analyze(table, **COX, adjust="ward")
    rest = jaxreg.analyze(table[ward != "quiet"].dropna(), **COX, adjust="ward")
    close(*(each.table.equal_lines_pvalue for each in (analysis, rest)), 1e-7)
    assert "There are no events where ward is quiet" in words(analysis)


def test_hazards_that_cross_are_warned_of():
    rng, group = np.random.default_rng(0), np.arange(400) % 2
    table = {"t": rng.weibull(1 + 2 * group), "x": rng.normal(size=400), "g": group}
    roles = {"y": "t", "x": "x", "family": "cox", "observed": "d"}
    table |= {"d": np.ones(400), "other": np.arange(400) // 200}
    of_lines = jaxreg.analyze(table, **roles, group="g")
    of_control = jaxreg.analyze(table, **roles, group="other", adjust="g")
    assert "hazard ratios of g and x change over time" in words(of_lines)
    assert "hazard ratios of the controls change over time" in words(of_control)
    stratified = jaxreg.analyze(table, **roles, group="other", absorb="g")
    assert "changing_hazards" not in stratified.warnings["kind"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"recurred": TRIAL.recurred * (TRIAL.arm == "control")}, "0 throughout, in tamoxifen"),
        ({"log_receptor": -TRIAL.days}, "put the events in perfect order"),
    ],
)
def test_a_likelihood_without_a_maximum_has_its_cause(changes, cause):
    assert cause in words(jaxreg.analyze(TRIAL.assign(**changes), **COX))


def test_the_command(tmp_path, capsys):
    TRIAL.replace({"recurred": {0: "no", 1: "yes"}}).to_csv(path := tmp_path / "trial.csv")
    flags = [part for name, value in COX.items() for part in (f"--{name}", value)]
    assert main(["compare", str(path), *flags]) == 0
    assert "There were 299 events" in " ".join(capsys.readouterr().out.split())


def test_the_gap_in_probability_averages_over_the_subjects():
    """Against the delta method on a likelihood that is summed over a fine grid."""
    table = NAILS[NAILS.patient < 120]
    analysis = jaxreg.analyze(table, **MIXED, covariance="pooled")
    fit, u = analysis.fit, np.linspace(-7, 7, 281)
    density = np.exp(-(u**2) / 2) / np.exp(-(u**2) / 2).sum()
    x, y, group = table.month.to_numpy(), table.infected.to_numpy(), table.treatment > "j"
    found = np.r_[fit.intercept[0], fit.slope[0], np.sqrt(fit.random_covariance[0, 0])]

    def eta(theta, group):
        return (theta[group] + theta[2 + group] * x)[:, None] + theta[4] * u

    def loglik(theta):
        rows = special.log_expit((2 * y - 1)[:, None] * eta(theta, group.to_numpy() * 1))
        return np.log(
            np.exp(pd.DataFrame(rows).groupby(table.patient.values).sum()) @ density
        ).sum()

    def gap(theta):
        return np.mean((special.expit(eta(theta, 1)) - special.expit(eta(theta, 0))) @ density)

    def derivatives(function):
        steps = 1e-4 * np.eye(5)
        return lambda theta: (
            np.array([function(theta + h) - function(theta - h) for h in steps]) / 2e-4
        )

    gradient, hessian = derivatives(gap)(found), derivatives(derivatives(loglik))(found)
    row = analysis.table.iloc[0]
    close(row.response_distance_estimate, gap(found), 2e-3)
    close(
        row.response_distance_stderr, np.sqrt(gradient @ np.linalg.solve(-hessian, gradient)), 2e-3
    )
    assert "odds ratios are for a given patient" in words(analysis)
    assert analysis.plot().size == 2


def test_subjects_who_never_change_their_answer():
    table = NAILS.assign(infected=NAILS.patient % 3 == 0)
    report = words(jaxreg.analyze(table, **MIXED))
    assert "hardly ever varies within a cluster of patient" in report
    assert "use the same call without random" in report
