import io
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.text import Text

import jaxreg
from jaxreg import plot
from tests.helpers import DATA, close, real


@pytest.fixture(autouse=True)
def render():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_one_dataset_with_awkward_labels():
    names = [r"$\bad{$", "_Жен"]
    data = jaxreg.datasets.rogosa() | {"group": np.repeat(names[::-1], 10)}
    analysis = jaxreg.analyze(data, y="y", x="x", group="group", covariance="pooled")
    left, right = analysis.plot()
    assert legend(left) == names
    close(left.lines[1].get_xydata()[0], [0.28, 0.497115 + 3.31095 * 0.28], 1e-5)
    assert "_Жен higher" in legend(right)
    close(right.patches[0].get_x(), 1.634383, 1e-6)
    assert plot.models(analysis).shape == (2, 2)
    ax = pyplot.subplots()[1]
    assert plot.residuals(analysis, ax=ax) is ax
    close(ax.collections[0].get_offsets()[:, 1].sum(), 0, 0, 1e-10)


@pytest.mark.parametrize("size", [12, 160, 2000])
def test_forest(size):
    rng, rows = np.random.default_rng(0), np.arange(size * 10)
    data = {
        "x": rng.normal(size=rows.size),
        "y": rng.normal(size=rows.size),
        "g": rows % 2,
        "s": rows // 10,
    }
    analysis = jaxreg.analyze(data, y="y", x="x", group="g", by="s")
    ax = analysis.plot()
    drawn = np.concatenate([each.get_offsets()[:, 0] for each in ax.collections[1:]])
    close(np.sort(drawn), np.sort(analysis.table["average_distance_estimate"]))
    assert plot.lines(analysis, subgroup=3).get_title("left") == "s 3"
    with pytest.raises(ValueError, match="Choose one, as in subgroup=0"):
        plot.lines(analysis)


def test_region_of_two_covariates():
    u, v, e = np.random.default_rng(0).normal(size=(3, 200))
    arm = np.arange(200) % 2
    data = {"u": u, "v": v, "y": e + arm * (u - v), "arm": np.where(arm, "drug", "control")}
    ax = jaxreg.analyze(data, y="y", x=["u", "v"], group="arm").plot()
    assert legend(ax)[0] == "drug higher (95% simultaneous)"
    shaded = ax.collections[0].get_paths()[0]
    assert shaded.contains_point((2, -2))
    assert not shaded.contains_point((0, 0))


def test_bootstrap_and_power():
    data = jaxreg.datasets.arrays("whiteside")
    options = {"n_resamples": 199, "interval": "basic", "keep_replicates": True}
    result = jaxreg.bootstrap(jax.random.key(0), lambda fit: fit.slope[0], *data, **options)
    close(
        [line.get_xdata()[0] for line in plot.bootstrap(result).lines],
        [result.low, result.high, result.estimate],
    )
    assert legend(plot.power([10, 20], [[0.2, 0.5], [0.4, 0.9]], labels=["a", "b"])) == ["a", "b"]


def test_each_line_has_its_band_over_its_own_range():
    table, roles = real("penguins")
    gentoo = table[table.species == "Gentoo"].dropna(subset="body_mass_g")
    band = plot.lines(jaxreg.analyze(table, **roles, covariance="separate")).collections[-1]
    x, y = band.get_paths()[0].vertices.T
    model = smf.ols("body_mass_g ~ flipper_length_mm", gentoo).fit()
    assert (x.min(), x.max()) == (203, 231)
    close(
        np.unique(y[x == 203]),
        model.get_prediction(gentoo[:1].assign(flipper_length_mm=203)).conf_int()[0],
    )


def test_extrapolation_is_hatched():
    table, roles = real("penguins")
    ax = plot.difference(jaxreg.analyze(table, **roles), pair=["Chinstrap", "Gentoo"])
    [filled] = [patch for patch in ax.patches if patch.get_fill()]
    assert (filled.get_x(), filled.get_width()) == (203, 9)
    assert max(p.get_x() + p.get_width() for p in ax.patches if p.get_hatch()) == 231


@pytest.mark.parametrize(
    ("options", "n_panels"),
    [
        ({}, 2),
        ({"group": "3"}, 4),
        ({"group": "8"}, 2),
        ({"by": "8"}, 1),
        ({"y": "many"}, 1),
        ({"x": "two"}, 1),
    ],
)
def test_long_labels_are_not_clipped(options, n_panels):
    rng, rows, long = (
        np.random.default_rng(0),
        np.arange(160),
        "a long name of the kind that surveys have, ",
    )
    table = {f"{long}{i}": rng.normal(size=160) for i in range(45)}
    names = list(table)
    table |= {str(n): np.char.add(long, (rows // (160 // n + 1)).astype(str)) for n in (3, 8)}
    table["2"] = np.char.add(long, (rows % 2).astype(str))
    lists = {"many": names[2:], "two": names[:2]}
    roles = {"y": names[2], "x": names[0], "group": "2"} | {
        k: lists.get(v, v) for k, v in options.items()
    }
    figure = np.ravel(jaxreg.analyze(table, **roles).plot())[0].figure
    figure.savefig(io.BytesIO())
    drawn, paper = figure.get_tightbbox(), figure.bbox_inches.padded(0.01)
    assert len(figure.axes) == n_panels
    assert paper.contains(*drawn.min)
    assert paper.contains(*drawn.max)


def test_many_groups_are_named_at_their_lines_ends_without_overlap():
    table, roles = real("chicks")
    analysis = jaxreg.analyze(table, **roles | {"group": "Chick"})
    ax = plot.lines(analysis)
    ax.figure.draw_without_rendering()
    *names, heading = ax.texts
    assert ax.get_legend() is None
    assert heading.get_text() == f"Chick ({len(names)} of 50)"
    assert len(names) > 15
    lines = analysis.lines.set_index("group")
    for name in names:
        line = lines.loc[int(name.get_text())]
        close(name.xy[1], line.intercept + line.slope * name.xy[0])
    boxes = [Text.get_window_extent(name) for name in names]
    assert all(upper.y0 >= lower.y1 for upper, lower in itertools.pairwise(boxes))


def test_logged_variables_have_log_axes():
    table, roles = pd.read_csv(DATA / "nations.csv"), {"y": "infantMortality", "x": "ppgdp"}
    roles |= {"group": "group", "curve": "log"}
    axes = jaxreg.analyze(table, family="lognormal", **roles).plot().figure.axes
    assert [ax.get_xscale() for ax in axes] == ["log"] * 4
    assert [ax.get_yscale() for ax in axes] == ["log", "linear", "linear", "linear"]
    narrow = plot.lines(jaxreg.analyze(table[table.ppgdp > 8000], **roles))
    assert (narrow.get_xscale(), narrow.get_yscale()) == ("log", "linear")


@pytest.mark.parametrize("doses", [(1, 2), (1, 2, 4)])
def test_a_parallel_line_assay_is_lines_on_a_log_axis(doses):
    dose, preparation = np.tile(doses, 8), np.repeat(["standard", "test"], 4 * len(doses))
    response = np.log(dose) + np.random.default_rng(0).normal(size=dose.size) / 9
    table = {"dose": dose, "preparation": preparation, "response": response}
    roles = {"y": "response", "x": "dose", "group": "preparation"}
    ax, _ = jaxreg.analyze(table, **roles, curve="log", potency=True).plot()
    assert ax.get_xscale() == "log"
    for line in ax.lines:
        x, y = line.get_data()
        close(y, np.polyval(np.polyfit(np.log(x), y, 1), np.log(x)), 1e-8, 1e-10)


def test_no_two_pairs_share_a_label():
    names = [f"patients who were given {drug} in the morning" for drug in "ABCDE"]
    x, y = np.random.default_rng(0).normal(size=(2, 100))
    analysis = jaxreg.analyze({"x": x, "y": y, "g": names * 20}, y="y", x="x", group="g")
    for ax in (plot.forest(analysis), analysis.plot().figure.axes[1]):
        labels = [label.get_text() for label in ax.get_yticklabels()]
        assert len(set(labels)) == 10
        assert max(map(len, labels)) <= 36


def test_a_wild_band_does_not_flatten_the_data():
    table = pd.read_csv(DATA / "seizures.csv")
    options = {"curve": "log", "family": "poisson", "cluster": "subject"}
    ax = plot.lines(jaxreg.analyze(table, y="y", x="base", group="trt", **options))
    assert table.y.max() < ax.get_ylim()[1] < 2 * table.y.max()


def test_crossed_factors_panels_have_one_range_of_y():
    table = pd.read_csv(DATA / "co2.csv")
    ax = jaxreg.analyze(table, y="uptake", x="conc", group=["Type", "Treatment"]).plot()
    first, _, second, _ = ax.figure.axes
    assert first.get_ylim() == second.get_ylim()
    assert first.get_ylim()[0] < table.uptake.min() < table.uptake.max() < first.get_ylim()[1]
