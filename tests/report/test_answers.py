"""What a report leads with, and how much it prints."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxreg
from jaxreg._cli import cache, main
from jaxreg._core.text import pvalue
from tests.helpers import DATA, close, words
from tests.report.test_warnings import ROLES, clean, study

SEATBELTS = {"y": "drivers", "x": "t", "group": "period", "adjust": "month", "family": "lognormal"}


def n_lines(analysis):
    return len(str(analysis).splitlines())


def test_the_seatbelt_law_at_its_cutoff(capsys, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    command = ["compare", str(DATA / "seatbelts.csv")]
    command += [f"--{role}={name}" for role, name in SEATBELTS.items()]
    assert main(command) == 0
    without = " ".join(capsys.readouterr().out.split())
    assert "share no range of t" in without
    assert "where the data of law begin, use --at 170." in without
    assert "lower in law" not in without

    assert main([*command, "--at", "170"]) == 0
    _, first, *_ = capsys.readouterr().out.splitlines()
    table = pd.read_csv(DATA / "seatbelts.csv")
    model = smf.ols("np.log(drivers) ~ I(t - 170) * period + month", table).fit()
    assert round(100 * np.expm1(model.params["period[T.law]"])) == -21
    assert first.startswith("  At t = 170, drivers is 21% lower in law than in before")


def test_the_common_slope_of_the_cabbages():
    options = {"parallel": True, "covariance": "pooled"}
    report = words(study("cabbages", "VitC", "HeadWt", ["Date", "Cult"], **options))
    table = pd.read_csv(DATA / "cabbages.csv")
    low, high = smf.ols("VitC ~ HeadWt + Date * Cult", table).fit().conf_int().loc["HeadWt"]
    assert f"slope of VitC on HeadWt is -4.503 (95% interval {low:.3g} to {high:.3g}," in report
    assert "HeadWt -4.503 1.21 " in report


def test_the_common_slope_of_a_mixed_model():
    options = {"adjust": ["baseline", "drug", "length"], "cluster": "patient", "parallel": True}
    analysis = jaxreg.analyze(
        jaxreg.datasets.depression(),
        y="bdi",
        x="month",
        group="treatment",
        random="intercept",
        **options,
    )
    assert "The common slope of bdi on month is -0.7016 " in words(analysis)


@pytest.mark.parametrize("covariance", ["robust", "pooled", "separate", "HC3"])
def test_all_the_coefficients_are_the_parallel_models(covariance):
    table = clean(0, 90).assign(y=lambda t: t.y + t.g * t.x + t.z, site=list("bca") * 30)
    options = {"adjust": ["z", "site"], "parallel": True, "covariance": covariance}
    analysis = jaxreg.analyze(table, **ROLES, **options)
    report, slopes = words(analysis), smf.ols("y ~ x + g + z + site", table).fit().params
    for label, term in {
        "x": "x",
        "z": "z",
        "site: b - a": "site[T.b]",
        "site: c - a": "site[T.c]",
    }.items():
        assert f" {label} {slopes[term]:.4g} " in report
    separate = smf.ols("y ~ x * g + z + site", table).fit().params
    close(
        analysis.fit.adjust_slope[0],
        [separate.z, np.nan, separate["site[T.b]"], separate["site[T.c]"]],
        gaps=True,
    )
    sentence = report[report.index("The common slope") :].partition(").")[0]
    assert sentence.endswith(f"p = {pvalue(analysis.ancova.pvalue[0])}")


def test_on_log_log_axes_it_is_the_exponent():
    options = {"curve": "log", "parallel": True}
    roles = "nations", "infantMortality", "ppgdp", "group"
    assert "it is the exponent of ppgdp" in words(study(*roles, family="lognormal", **options))
    assert "exponent" not in words(study(*roles, **options))


@pytest.mark.parametrize(
    "options",
    [{}, {"adjust": ["z", "other"]}, {"parallel": True}, {"curve": "spline"}, {"at": [-1, 0, 1]}],
    ids=str,
)
def test_two_groups_without_warnings_take_45_lines(options):
    analysis = jaxreg.analyze(clean(0, 200), **ROLES, **options)
    assert analysis.warnings.empty
    assert n_lines(analysis) <= 45


def test_an_assay_does_too():
    roles = {"y": "dead", "trials": "moths", "x": "dose", "group": "sex", "family": "binomial"}
    assert (
        n_lines(jaxreg.analyze(jaxreg.datasets.budworm(), **roles, curve="log", potency=True)) <= 45
    )


def test_an_experiments_four_metrics_take_60_lines():
    rng, metrics = np.random.default_rng(0), ["revenue", "sessions", "clicks", "minutes"]
    splits = {"country": list("ABCDEF"), "device": ["ios", "web", "android"], "new": [0, 1]}
    table = clean(0, 4000).assign(**{name: rng.choice(own, 4000) for name, own in splits.items()})
    gain = table.g * (0.2 + 0.5 * (table.device == "web"))
    table = table.assign(**{name: table.x + gain + rng.normal(size=4000) for name in metrics})
    analysis = jaxreg.analyze(table, **ROLES | {"y": metrics}, by_each=list(splits))
    assert "differs by device" in words(analysis)
    assert n_lines(analysis) <= 60


def test_a_digest_ranks_by_the_effect_that_it_shows():
    table = clean(0, 2000).assign(site=np.arange(2000) % 20)
    table["y"] += np.where(table.site == 3, 4 * table.g * table.x, table.g * table.site / 10)
    analysis = jaxreg.analyze(table, **ROLES, by="site")
    lines = str(analysis).splitlines()
    for name, title in {
        "average_distance": "Average distance",
        "slope_difference": "Slope difference",
    }.items():
        start = next(i for i, line in enumerate(lines) if line.startswith(f"{title}: ")) + 2
        expected = analysis.table.nsmallest(5, f"{name}_pvalue").site
        assert [int(line.split()[0]) for line in lines[start : start + 5]] == list(expected)


@pytest.mark.parametrize(
    "options", [{}, {"curve": "cubic"}, {"adjust": "z"}, {"y": ["y", "other"]}], ids=str
)
def test_a_range_of_x_is_that_of_the_rows_used(options):
    table = clean(0, 80)
    table.loc[0, ["x", "y"]] = 77, np.nan
    table.loc[0, "other"] = 0 if "y" in options else np.nan
    analysis = jaxreg.analyze(table, **ROLES | options)
    assert analysis.lines.x_max[:2].max() == pytest.approx(table.x[1:].max())
    if "y" not in options:
        assert words(analysis) == words(jaxreg.analyze(table[1:], **ROLES | options)).replace(
            "none dropped", "1 dropped for a missing value"
        )


def test_subgroups_without_a_shared_range_are_summed_up_by_their_slopes():
    table = clean(0, 120).assign(x=lambda t: t.x + 20 * t.g, half=np.arange(120) // 60)
    analysis = jaxreg.analyze(table, **ROLES, by_each=["half"])
    assert "In the whole table, the slope of y on x is" in words(analysis)
    assert "No average is given" in words(analysis)
    assert analysis.plot().get_xlabel().startswith("slope difference")


def test_an_empty_outcome_spares_the_others_forest():
    table = clean(0, 120).assign(empty=np.nan, half=np.arange(120) // 60)
    analysis = jaxreg.analyze(table, **ROLES | {"y": ["empty", "y"]}, by_each=["half"])
    assert analysis.plot().get_title("left") == "y on x"
