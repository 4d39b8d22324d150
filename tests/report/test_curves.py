"""What `analyze` tabulates, says and draws for curves."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg._cli import main
from tests.helpers import DATA, close, real, words

CHILDREN = pd.DataFrame(jaxreg.datasets.children())
ROLES = {"y": "height_inches", "x": "age_months", "group": "sex", "curve": "spline"}
ENZYME = {"y": "rate", "x": "conc", "group": "state"}


def test_the_warning_of_curvature_names_the_option_that_ends_it():
    table = pd.read_csv(DATA / "puromycin.csv")
    assert 'curve="log" if it levels off' in words(jaxreg.analyze(table, **ENZYME))
    analysis = jaxreg.analyze(table, **ENZYME, curve="log")
    assert "rises by 25.7 for each doubling of conc in treated, and by 18.7" in words(analysis)
    assert analysis.warnings.empty
    assert analysis.lines["x_min"].tolist() == [0.02, 0.02]


def test_a_curve_that_is_too_stiff_is_warned_of():
    x = np.linspace(0, 9, 200)
    table = {
        "x": x,
        "y": np.sin(x) + np.random.default_rng(0).normal(size=200) / 5,
        "g": np.arange(200) % 2,
    }
    analysis = jaxreg.analyze(table, y="y", x="x", group="g", curve="quadratic")
    assert "more than this quadratic allows" in words(analysis)
    assert "allows" not in words(
        jaxreg.analyze(table, y="y", x="x", group="g", curve="spline", knots=7)
    )


def test_subgroups_and_outcomes_equal_a_loop():
    table = CHILDREN.assign(site=np.arange(198) % 8 < 3, other=np.sqrt(CHILDREN["height_inches"]))
    table.loc[::9, "other"] = np.nan
    roles = ROLES | {"simultaneous": "x"}
    analysis = jaxreg.analyze(
        table, **roles | {"y": ["height_inches", "other"]}, by="site", tally=True
    )
    for (site, y), row in analysis.table.set_index(["site", "outcome"]).iterrows():
        alone = jaxreg.analyze(table[table["site"] == site], **roles | {"y": y})
        close(row["equal_slopes_pvalue"], alone.table["equal_slopes_pvalue"][0])
        ours = analysis.regions.query("site == @site and outcome == @y and not simultaneous")
        close(
            ours[["low", "high", "sign"]],
            alone.regions.query("not simultaneous")[["low", "high", "sign"]],
        )
    assert "at quantiles of each subgroup's age_months" in words(analysis)
    assert words(pickle.loads(pickle.dumps(analysis))) == words(analysis)
    analysis.plot()


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"cluster": "Chick"}, {"absorb": "Chick", "cluster": "Chick"}])
def test_repeated_measures(more):
    table, roles = real("chicks")
    analysis = jaxreg.analyze(table, **roles, curve="quadratic", **more)
    assert "curves differ in shape" in words(analysis)
    assert analysis.regions.empty == ("absorb" in more)
    assert "<svg" not in analysis.to_html() and "<img" in analysis.to_html()
    jaxreg.plot.residuals(analysis)


@pytest.mark.slow
def test_dates_are_shown_as_dates():
    start = np.datetime64("2010-01-01")
    table = CHILDREN.assign(
        age_months=start + (30 * CHILDREN["age_months"]).to_numpy("timedelta64[D]")
    )
    analysis = jaxreg.analyze(table, **ROLES, knots=[np.datetime64("2023-01-01")])
    assert "1 interior knot, at age_months = 2023-01-01" in words(analysis)
    with pytest.raises(ValueError, match="knots has a date"):
        jaxreg.analyze(CHILDREN, **ROLES, knots=[np.datetime64("2023-01-01")])


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda t: t[(t.sex == "boy") | (t.age_months < 130)], {}, "does not span the knots at"),
        (lambda t: t, {"knots": [150, 300]}, "not inside the range of age_months, 99 to 221"),
        (lambda t: t.assign(age_months=t.age_months // 80), {"curve": "cubic"}, "too few distinct"),
        (lambda t: t.assign(age_months=t.age_months - 99), {"curve": "log"}, "which has no log"),
    ],
)
def test_the_report_names_the_cause(change, options, cause):
    assert cause in words(jaxreg.analyze(change(CHILDREN), **ROLES | options))


def test_the_drawn_curves_are_the_fitted_ones():
    analysis = jaxreg.analyze(CHILDREN, **ROLES)
    boys, girls = jaxreg.plot.lines(analysis).lines
    rows = analysis.residuals.query("group == 'boy'")
    ages = CHILDREN["age_months"][rows["position"]]
    close(np.interp(ages, *boys.get_data()), rows["fitted"], 1e-4)
    assert girls.get_xdata()[[0, -1]].tolist() == [99, 221]
    jaxreg.plot.models(analysis)


def test_lines_have_regions_too():
    analysis = jaxreg.analyze(CHILDREN, **ROLES | {"curve": "line"})
    row, regions = analysis.table.iloc[0], analysis.regions.query("simultaneous")
    close(regions.iloc[-1][["low", "high", "sign"]], [row["simultaneous_region_high"], 221, -1])


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_bootstrap_of_a_table(precision):
    table = jaxreg.analyze(CHILDREN, **ROLES, bootstrap=999, precision=precision).table
    for name in ("ancova", "average_distance"):
        close(table[f"{name}_bootstrap_stderr"], table[f"{name}_stderr"], 0.15)


def test_the_command(tmp_path, capsys):
    CHILDREN.to_csv(source := tmp_path / "children.csv", index=False)
    flags = [
        "--y",
        "height_inches",
        "--x",
        "age_months",
        "--group",
        "sex",
        "--curve",
        "spline",
        "--table",
        "regions",
    ]
    flags += ["--knots", "131.25,158,184.75", "--output", str(output := tmp_path / "regions.csv")]
    assert main(["compare", str(source), *flags]) == 0
    close(pd.read_csv(output)["low"], jaxreg.analyze(CHILDREN, **ROLES).regions["low"])
    assert "differ in shape" in capsys.readouterr().out


@pytest.mark.parametrize("group", ["g", ["s", "g"]])
def test_an_average_that_is_mostly_extrapolation_is_warned_of(group):
    rng, g = np.random.default_rng(0), np.arange(400) % 2
    x = np.where(g, rng.uniform(0, 10, 400), rng.uniform(0, 3, 400))
    table = {"x": x, "y": np.sqrt(x) + g + rng.normal(size=400), "g": g, "s": np.arange(400) // 200}
    report = words(jaxreg.analyze(table, y="y", x="x", group=group, curve="cubic"))
    assert "cover only part of the range of x. The average distance is over all of it" in report


def test_crossed_curves_are_not_said_to_be_in_a_log():
    rng, row = np.random.default_rng(0), np.arange(120)
    table = {"t": rng.uniform(size=120), "y": rng.normal(size=120), "a": row % 2, "b": row // 60}
    report = words(jaxreg.analyze(table, y="y", x="t", group=["a", "b"], curve="quadratic"))
    assert "the shape of y on t differs" in report


def test_one_far_row_is_no_short_range():
    x, y = np.random.default_rng(0).normal(size=(2, 100))
    x[0] = 5
    analysis = jaxreg.analyze(
        {"x": x, "y": y, "g": np.arange(100) % 2}, y="y", x="x", group="g", curve="spline"
    )
    assert "extrapolation" not in analysis.warnings["kind"]
