"""Curves against R, and their bands and regions against their definitions."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from benchmarks import levels
from jaxreg import Status
from tests.helpers import DATA, at, close, real, same

FROM_R = json.loads((DATA / "curves.json").read_text())
AGE, HEIGHT, IS_BOY = jaxreg.datasets.arrays("children")
CHILDREN = {"y": "height_inches", "x": "age_months", "group": "sex"}
CASES = {
    "spline": {"curve": "spline"},
    "one_knot": {"curve": "spline", "knots": 1},
    "given_knots": {"curve": "spline", "knots": [120, 150, 160, 190], "weights": "w"},
    "quadratic": {"curve": "quadratic", "covariance": "HC3"},
    "cubic": {"curve": "cubic", "adjust": "z"},
    "log": {"curve": "log"},
    "clustered": {"curve": "spline", "knots": 2, "cluster": "Chick", "covariance": "CR1"},
}


@pytest.mark.parametrize("case", CASES)
def test_against_r(case):
    table = pd.DataFrame(jaxreg.datasets.children()).assign(w=1 + np.arange(198) % 3, z=np.sin(AGE))
    table, roles = real("chicks") if case == "clustered" else (table, CHILDREN)
    r, options = FROM_R[case], CASES[case]
    analysis = jaxreg.analyze(
        table, **roles, **{"covariance": "pooled"} | options, at=r["at"], linearity=True
    )
    gaps, tests, pair = analysis.differences[: len(r["at"])], analysis.table, analysis.pairs.iloc[0]
    close([gaps["estimate"], gaps["stderr"]], [r["estimate"], r["stderr"]], 1e-8)
    for name in ("equal_lines", "equal_slopes"):
        close(tests[f"{name}_statistic"], r[name], 1e-8)
    for name in ("ancova", "average_distance"):
        close(pair[[f"{name}_estimate", f"{name}_stderr"]], r[name], 1e-8)
    if "covariance" not in options and case != "log":
        close(tests["linearity_statistic"], r["linearity"], 1e-8)
        close(analysis.residuals["studentized"][:6], r["residual"], 1e-8)


def test_the_array_functions_speak_in_x():
    fit, r = jaxreg.fit_curve(AGE, HEIGHT, 1 - IS_BOY, covariance="pooled"), FROM_R["spline"]
    close(fit.knots, np.quantile(AGE, [0, 0.25, 0.5, 0.75, 1]))
    close([fit.x_min, fit.x_max], [[102, 99], [219, 221]])
    close(jaxreg.band(fit, r["at"]).estimate, r["estimate"])
    close(jaxreg.equal_intercepts(fit, at=200).statistic, (r["estimate"][2] / r["stderr"][2]) ** 2)
    close(
        jaxreg.linearity(AGE, HEIGHT, IS_BOY, curve="spline", covariance="pooled").statistic,
        r["linearity"],
    )
    assert np.isnan(jaxreg.average_distance(fit).at)
    with pytest.raises(ValueError, match="A spline has no one slope"):
        jaxreg.slope_difference(fit)
    with pytest.raises(ValueError, match="may cross more than once"):
        jaxreg.crossing_point(fit)
    with pytest.raises(ValueError, match="knots of its own"):
        jaxreg.merge(fit, fit)


def test_a_log_is_a_line_in_log_x():
    curve, line = (
        jaxreg.fit_curve(AGE, HEIGHT, IS_BOY, curve="log"),
        jaxreg.fit(np.log(AGE), HEIGHT, IS_BOY),
    )
    same(curve, line)
    same(jaxreg.slope_difference(curve), jaxreg.slope_difference(line))
    ours = jaxreg.johnson_neyman(curve, simultaneous=True)
    theirs = jaxreg.johnson_neyman(line, within=np.log([99, 221]))
    close([ours.low[0], ours.high[0]], np.exp([theirs.low, theirs.high]))
    assert jaxreg.difference(curve, 0).status == Status.NOT_POSITIVE


@pytest.mark.parametrize("curve", ["cubic", "spline"])
def test_an_offset_costs_no_accuracy(curve):
    near, far = (
        jaxreg.fit_curve(AGE + offset, HEIGHT, IS_BOY, curve=curve) for offset in (0, 2**40)
    )
    close(jaxreg.equal_lines(far).statistic, jaxreg.equal_lines(near).statistic, 1e-11)
    close(jaxreg.difference(far, 2**40 + 200).stderr, jaxreg.difference(near, 200).stderr, 1e-11)
    regions = [jaxreg.johnson_neyman(fit, simultaneous=True) for fit in (near, far)]
    close(regions[1].low - 2**40, regions[0].low, 0, 2**-12, gaps=True)


def wavy(n_groups):
    """Gaps that change sign several times, from barely seen to very precise."""
    rng, group = np.random.default_rng(0), np.arange(120) % n_groups
    x, noise = rng.uniform(1, 10, 120), np.geomspace(1e-3, 3, 40)[:, None]
    return (
        x,
        group * np.sin(x + rng.uniform(0, 6, (40, 1))) + noise * rng.normal(size=(40, 120)),
        group,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "covariance", "n_groups", "family"),
    [
        ("spline", "pooled", 2, {"simultaneous": True}),
        ("spline", "separate", 2, {"within": (2.0, 12.0)}),
        ("cubic", "HC3", 3, {"simultaneous": True}),
        pytest.param("quadratic", "pooled", 3, {"simultaneous": "dunnett"}, marks=pytest.mark.slow),
    ],
)
def test_a_region_is_where_its_band_leaves_out_zero(curve, covariance, n_groups, family):
    x, y, group = wavy(n_groups)
    fit = jaxreg.fit_curve(x, y, group, curve=curve, covariance=covariance, n_groups=n_groups)
    pair = {} if "dunnett" in family.values() else {"pairs": [(0, 1)]}
    region = at(jaxreg.johnson_neyman(fit, **family, **pair), np.s_[:, 0])
    ends = max(x.min(), family.get("within", [0])[0]), x.max()
    grid = np.linspace(*ends, 64)
    band = at(jaxreg.band(fit, grid, **family, **pair), np.s_[:, 0])
    signs = (band.low > 0).astype(int) - (band.high < 0)
    # Only a stretch or a break that is narrower than a cell may be missed.
    assert (signs != region.sign(grid[:, None]).T).mean() < 0.002
    assert region.count.max() >= 2
    edges = np.concatenate([region.low, region.high], -1)
    pvalues = jaxreg.band(fit, edges, **family, **pair).pvalue[:, 0]
    close(np.asarray(pvalues)[(edges > ends[0]) & (edges < ends[1])], 0.05, 1e-5)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    x, y, group = wavy(2)

    def first_edge(y):
        return jaxreg.johnson_neyman(jaxreg.fit_curve(x, y, group), simultaneous=True).high[0]

    close(jax.jit(jax.vmap(first_edge))(y[:3]), [first_edge(row) for row in y[:3]])
    step = 1e-6 * np.cos(x)
    slope = jax.jit(jax.grad(first_edge))(y[20]) @ step
    close(slope, (first_edge(y[20] + step) - first_edge(y[20] - step)) / 2, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n_groups", "knots"), [(2, 3), (3, 2)])
def test_the_band_is_tight(n_groups, knots):
    rng, group, pvalues = np.random.default_rng(0), np.arange(40 * n_groups) % n_groups, []
    for _ in range(10):
        x, y = rng.uniform(size=group.size), rng.normal(size=(600, group.size))
        fit = jaxreg.fit_curve(x, y, group, n_groups=n_groups, knots=knots, covariance="pooled")
        pvalues.append(levels.band_pvalues(fit))
    assert 0.032 < levels.rejections(np.concatenate(pvalues)) < 0.06


def test_each_fault_has_its_status():
    rng, group = np.random.default_rng(0), np.arange(48) % 2
    x, y = np.tile(np.linspace(1, 9, 48), (6, 1)), rng.normal(size=48)
    x[1, group == 1] = np.resize([1, 5, 9], 24)
    x[2, :44] = 1
    x[3, group == 1] /= 3
    x[4, 0], x[5] = np.inf, 2
    expected = [
        "OK",
        "TOO_FEW_VALUES",
        "TOO_FEW_VALUES",
        "SHORT_RANGE",
        "NON_FINITE",
        "CONSTANT_COVARIATE",
    ]
    summary = jaxreg.summarize(jaxreg.fit_curve(x, y, group))
    assert [Status(code).name for code in summary.status] == expected
    assert summary.region.count[1:].sum() == 0
    assert summary.ancova.status[1] == summary.ancova.status[3] == Status.OK
    assert jaxreg.fit_curve(x[0], y, group, knots=[3, 5, 10]).status == Status.BAD_KNOTS
    for lowest in (0, -1):
        x[0, 0] = lowest
        assert jaxreg.fit_curve(x[0], y, group, curve="log").status == Status.NOT_POSITIVE
    y[0] = np.nan
    assert jaxreg.fit_curve(x[0], y, group, curve="log").status == Status.OK


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": [150, 150]}, "must rise, without ties"),
        ({"knots": 2.5}, "a whole number of them, or a list"),
        ({"knots": 0}, "at least 1"),
        ({"curve": "cubic", "knots": 2}, 'only for curve="spline"'),
        ({"curve": "loess"}, "must be one of"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.fit_curve(AGE, HEIGHT, IS_BOY, **options)


def test_absorbed_levels_equal_dummies():
    level = np.arange(198) % 7
    absorbed = jaxreg.fit_curve(AGE, HEIGHT, IS_BOY, absorb=level)
    dummies = jaxreg.fit_curve(AGE, HEIGHT, IS_BOY, adjust=np.eye(7)[level])
    same(*(jaxreg.johnson_neyman(fit, simultaneous=True) for fit in (absorbed, dummies)), 1e-7)


def gap_at_200(fit):
    return jaxreg.difference(fit, 200.0)


@pytest.mark.slow
def test_resampling():
    key, data, curve = (
        jax.random.key(0),
        (AGE, HEIGHT, IS_BOY),
        {"curve": "spline", "n_resamples": 999},
    )
    fit = jaxreg.fit_curve(*data, covariance="HC3")
    limits, expected = (
        jaxreg.bootstrap(key, gap_at_200, *data, **curve, interval="studentized"),
        gap_at_200(fit),
    )
    close([limits.low, limits.high], [expected.low, expected.high], 0, 0.2)
    band = jaxreg.bootstrap_band(key, *data, [99, 200, 221], **curve)
    close(band.band.estimate[1], expected.estimate)
    close(band.region.low, jaxreg.johnson_neyman(fit, simultaneous=True).low, 0, 1, gaps=True)
    test = jaxreg.permutation_test(
        key, *data, **curve, hypothesis="equal_slopes", covariance="pooled"
    )
    close([test.statistic, test.pvalue], [FROM_R["spline"]["equal_slopes"], 0.001])


def test_default_knots_that_tie_are_made_distinct():
    hours, strain = np.tile([0, 0, 24, 48, 72, 96, 120.0], 6), np.arange(42) // 21
    y = np.tanh(hours / 60) * (1 + strain / 3) + np.random.default_rng(0).normal(size=42) / 20
    for x, knots in ((hours, [0, 24, 48, 96, 120]), (-hours, [-120, -96, -48, -24, 0])):
        fit = jaxreg.fit_curve(x, y, strain)
        close(fit.knots, knots)
        assert fit.status == Status.OK
    table, roles = {"x": hours, "y": y, "g": strain}, {"y": "y", "x": "x", "group": "g"}
    by_default = jaxreg.analyze(table, **roles, curve="spline")
    given = jaxreg.equal_slopes(jaxreg.fit_curve(hours, y, strain, knots=[48, 96]))
    close(by_default.table["equal_slopes_statistic"], given.statistic)
    assert "2 interior knots, at x = 48 and 96" in " ".join(str(by_default).split())
    # Where the subgroups differ in their ties, they keep one number of knots.
    table = {name: np.tile(column, 2) for name, column in table.items()} | {
        "s": np.arange(84) // 42
    }
    table["x"][42:] += np.arange(42)
    both = jaxreg.analyze(table, **roles, curve="spline", by="s")
    assert list(both.table["status"]) == ["ok", "ok"]
    close(both.fit.knots[0], [0, 24, 48, 96, 120])
