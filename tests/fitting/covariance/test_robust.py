"""The default covariance, against its definition in n x n matrices and against R."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxreg
from jaxreg import Status
from tests.helpers import DATA, close, two_groups

FROM_R = json.loads((DATA / "robust.json").read_text())
CHICKS = pd.read_csv(DATA / "chicks.csv").assign(w=lambda table: 1 + table.index % 3)
ROLES = {"y": "weight", "x": "Time", "group": "Diet", "pairs": "reference"}


def noisy(seed=0, sizes=(7, 12, 21)):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    x, z = rng.normal(size=group.size) + group, rng.normal(size=(group.size, 2))
    y = x + z[:, 0] + rng.normal(size=group.size) * np.where(group == 0, 3, 1) * np.exp(x / 4)
    return x, y, group, z, rng.uniform(0.5, 2, group.size)


def defined(design, y, weights, contrasts, group, n_line_columns=None):
    """F with its two df. The df are those of the first columns, inflated for the others."""
    design, y = design * np.sqrt(weights)[:, None], y * np.sqrt(weights)
    contrasts, members = np.atleast_2d(contrasts), [group == g for g in np.unique(group)]

    def geometry(columns, contrasts):
        influence = contrasts @ np.linalg.pinv(columns)
        a = np.linalg.solve(np.linalg.cholesky(influence @ influence.T), influence)
        return a, np.eye(len(y)) - columns @ np.linalg.pinv(columns)

    a, residual_maker = geometry(design, contrasts)
    e, room = residual_maker @ y, residual_maker.diagonal()
    d = (a * e**2 / room) @ a.T
    own = slice(n_line_columns)
    a_lines, maker = geometry(design[:, own], contrasts[:, own])
    r = (a_lines**2).sum(0)
    w = r / maker.diagonal()
    t = np.array([r[rows].sum() for rows in members])
    s = np.array([(w * (maker**2 @ w))[rows].sum() for rows in members])
    s *= [maker.diagonal()[rows].sum() / room[rows].sum() for rows in members]
    variance = np.array([(e[rows] ** 2).sum() / room[rows].sum() for rows in members])
    df = min(t.sum() ** 2 / s.sum(), (t @ variance) ** 2 / (s @ variance**2))
    df_num = np.trace(d) * np.trace(d @ d) / np.trace(d @ d @ d)
    return ((a @ y) ** 2).sum() / np.trace(d), df_num, df


def as_f(result):
    if hasattr(result, "df_num"):
        return result.statistic, result.df_num, result.df_den
    return np.ravel(result.statistic)[0] ** 2, 1, np.ravel(result.df)[0]


@pytest.mark.parametrize("n_controls", [0, 2])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_every_test_is_as_defined(n_controls, is_weighted):
    x, y, group, z, w = noisy()
    z, w = z[:, :n_controls], w if is_weighted else np.ones_like(w)
    options = {"adjust": z if n_controls else None, "weights": w if is_weighted else None}
    fit = jaxreg.fit(x, y, group, n_groups=3, **options)
    dummies = np.eye(3)[group][:, 1:]
    lines = np.column_stack([x * 0 + 1, x, dummies, dummies * x[:, None], z])
    parallel, unit = np.delete(lines, [4, 5], 1), np.eye(lines.shape[1])
    for found, contrasts in [
        (jaxreg.equal_slopes(fit), unit[4:6]),
        (jaxreg.equal_lines(fit), unit[2:6]),
        (jaxreg.equal_intercepts(fit, at=1.5), unit[2:4] + 1.5 * unit[4:6]),
        (jaxreg.slope_difference(fit), unit[4]),
        (jaxreg.difference(fit, 2.5), unit[2] + 2.5 * unit[4]),
        (jaxreg.contrast(fit, [-2, 1, 1]), unit[4] + unit[5]),
    ]:
        expected = defined(lines, y, w, contrasts, group, 6)
        close(as_f(found), expected)
        close(np.ravel(found.pvalue)[0], stats.f.sf(*expected))
    unit = np.eye(parallel.shape[1])
    close(as_f(jaxreg.equal_adjusted_means(fit)), defined(parallel, y, w, unit[2:4], group, 4))
    close(as_f(jaxreg.ancova(fit)), defined(parallel, y, w, unit[2], group, 4))


def test_several_covariates_and_a_focal_variable_are_as_defined():
    x, y, group, z, w = noisy(1, (15, 25))
    both, ones = np.column_stack([x, z[:, 0]]), np.ones((40, 1))
    fit = jaxreg.fit_multiple(both, y, group, weights=w)
    design = np.column_stack([ones, both, group, group[:, None] * both])
    close(as_f(jaxreg.equal_slopes(fit)), defined(design, y, w, np.eye(6)[4:], group))
    close(as_f(jaxreg.difference(fit, [1, 2])), defined(design, y, w, [0, 0, 0, 1, 1, 2], group))
    close(as_f(jaxreg.ancova(fit)), defined(design[:, :4], y, w, np.eye(4)[3], group))

    fit = jaxreg.fit_focal(x, y, z[:, 0], weights=w)
    design = np.column_stack([ones, both, both.prod(1)])
    close(as_f(jaxreg.equal_lines(fit)), defined(design, y, w, np.eye(4)[2:], 0 * group))
    close(as_f(jaxreg.difference(fit, 2)), defined(design, y, w, [0, 0, 1, 2], 0 * group))
    close(as_f(jaxreg.ancova(fit)), defined(design[:, :3], y, w, [0, 0, 1], 0 * group))


def test_each_term_of_the_ancova_table_is_as_defined():
    x, y, group, z, w = noisy(2)
    site = np.arange(40) % 3
    table = {"x": x, "y": y, "g": group, "z": z[:, 0], "site": site.astype(str), "w": w}
    found = jaxreg.analyze(table, y="y", x="x", group="g", adjust=["z", "site"], weights="w").ancova
    design = np.column_stack([np.eye(3)[group], x, z[:, 0], np.eye(3)[site][:, 1:]])
    for row, (columns, n_line_columns) in enumerate([([3], 4), ([4], None), ([5, 6], None)]):
        expected = defined(design, y, w, np.eye(7)[columns], group, n_line_columns)
        close([found[name][row] for name in ("statistic", "df_num", "df_den")], expected)


def test_the_errors_are_those_of_estimatr_and_sandwich():
    for name, options, where in [
        ("weighted", {"weights": "w", "adjust": "Chick"}, slice(6, 9)),
        ("absorbed", {"absorb": "Chick"}, slice(1, 4)),
        ("poisson", {"family": "poisson"}, slice(5, 8)),
    ]:
        pairs = jaxreg.analyze(CHICKS, **ROLES, **options).pairs
        close(pairs.slope_difference_stderr, FROM_R[name][where], 1e-7)


def test_the_df_are_those_of_clubsandwich_unless_welchs_are_fewer():
    analysis = jaxreg.analyze(CHICKS, **ROLES)
    for name, effect, where in [("lines", "slope_difference", 5), ("parallel", "ancova", 1)]:
        stderr, df = (FROM_R[name][field][where : where + 3] for field in ("stderr", "df"))
        close(analysis.pairs[f"{effect}_stderr"], stderr)
        found = analysis.pairs[f"{effect}_df"].to_numpy()
        assert (found <= np.array(df) * (1 + 1e-9)).all()
        assert np.isclose(found, df, rtol=1e-9).any()


@pytest.mark.parametrize("random", ["intercept", "slope"])
def test_a_mixed_model_has_the_jackknife_of_clubsandwich(random):
    pairs = jaxreg.analyze(CHICKS, **ROLES, cluster="Chick", random=random).pairs
    close(pairs.slope_difference_stderr, FROM_R[random]["stderr"][5:], 1e-5)
    # The rule is simpler than CR2's, and here comes within one df of it.
    close(pairs.slope_difference_df, FROM_R[random]["df"][5:], 0, 1)


@pytest.mark.parametrize("random", [None, "intercept"])
def test_a_pairs_adjusted_pvalue_is_on_the_df_of_its_plain_one(random):
    roles = ROLES | {"pairs": "all", "cluster": "Chick", "random": random}
    analysis = jaxreg.analyze(CHICKS, **roles)
    plain = jaxreg.slope_difference(analysis.fit)
    tukey = jaxreg.slope_difference(analysis.fit, simultaneous="tukey")
    close(tukey.df, plain.df)
    assert (plain.pvalue < tukey.pvalue).all()
    assert (tukey.pvalue < 6 * plain.pvalue).all()


@pytest.mark.parametrize("controls", [None, "z"])
def test_an_estimate_that_rests_on_one_row_has_no_pvalue(controls):
    x, y, group, z, _ = noisy(3)
    x[:7] = [0, 0, 0, 0, 0, 0, 1]
    fit = jaxreg.fit(x, y, group, n_groups=3, adjust=controls and z)
    pooled = jaxreg.fit(x, y, group, n_groups=3, adjust=controls and z, covariance="pooled")
    effect = jaxreg.slope_difference(fit)
    assert effect.status.tolist() == [Status.LONE_ROW, Status.LONE_ROW, Status.OK]
    close(effect.estimate, jaxreg.slope_difference(pooled).estimate)
    close(fit.slope, pooled.slope)
    assert np.isnan(effect.pvalue).tolist() == [True, True, False]
    assert jaxreg.equal_slopes(fit).status == Status.LONE_ROW
    assert (jaxreg.ancova(fit).status == Status.OK).all()


def test_a_row_that_only_fixes_its_own_level_is_harmless_but_one_that_links_groups_is_not():
    x, y, group, _, _ = noisy(4, (10, 10))
    alone = (np.arange(20) == 3).astype(float)
    fit = jaxreg.fit(x, y, group, adjust=alone)
    without = jaxreg.fit(x, np.where(alone, np.nan, y), group)
    close(jaxreg.slope_difference(fit).stderr, jaxreg.slope_difference(without).stderr)
    assert np.isnan(fit.adjust_stderr).all()
    # The second site has one row of the first group, and all those of the second.
    linked = jaxreg.fit(x, y, group, adjust=group + alone)
    assert jaxreg.ancova(linked).status == jaxreg.average_distance(linked).status == Status.LONE_ROW


@pytest.mark.parametrize(
    "options",
    [{}, {"simultaneous": True}, {"simultaneous": "tukey"}, {"within": (-1.0, 3.0)}],
    ids=str,
)
def test_a_region_is_where_its_band_leaves_out_zero(options):
    x, y, group, _, _ = noisy(5, (6, 9, 25))
    rng = np.random.default_rng(0)
    level, slope = rng.normal(size=(2, 20, 1)) * np.geomspace(1, 300, 20)[:, None]
    y = y + rng.normal(size=(20, 40)) + (group > 0) * (level + slope * x)
    fit, within = jaxreg.fit(x, y, group, n_groups=3), options.get("within")
    region = jaxreg.johnson_neyman(fit, **options)
    grid = np.linspace(*within, 60) if within else np.tan(np.linspace(-1.56, 1.56, 60))
    band = jaxreg.band(fit, grid, **options)
    expected = np.sign(band.estimate) * (band.pvalue < 0.05)
    assert (np.moveaxis(region.sign(grid[:, None, None]), 0, -1) == expected).all()
    assert ({0, 1} if within else {0, 1, 2}) <= set(region.kind.ravel().tolist())
    if within is None:
        edge = region.low[:, 0]
        at_edge = jaxreg.difference(fit, np.nan_to_num(edge), **options).pvalue[:, 0]
        close(at_edge[np.isfinite(edge)], 0.05, 1e-7)


def test_the_gradients_of_a_pvalue_and_an_edge():
    x, y, group, _, _ = noisy(6, (15, 25))
    y = y + 6 * group * x

    def found(y):
        result = jaxreg.compare(x, y, group)
        return jax.numpy.log(result.equal_lines.pvalue) + result.region.low + result.ancova.high

    step = np.random.default_rng(0).normal(size=40) * 1e-6
    close(jax.jit(jax.grad(found))(y) @ step, (found(y + step) - found(y - step)) / 2, 1e-5)


def test_equal_variances_is_an_analysis_of_the_residuals_sizes():
    x, y, group, z, _ = noisy(7)
    design = np.column_stack([np.eye(3)[group], np.eye(3)[group] * x[:, None]])
    for controls in (None, z):
        columns = design if controls is None else np.column_stack([design, z])
        maker = np.eye(40) - columns @ np.linalg.pinv(columns)
        e = maker @ y / np.sqrt(maker.diagonal())
        sizes, df = np.abs(e) - np.sign(e).mean() * e, np.bincount(group, maker.diagonal())
        means = np.bincount(group, sizes) / np.bincount(group)
        between = df @ (means - df @ means / df.sum()) ** 2 / 2
        within = ((sizes - means[group]) ** 2).sum() / (df.sum() - 3)
        found = jaxreg.equal_variances(jaxreg.fit(x, y, group, n_groups=3, adjust=controls))
        close(as_f(found), (between / within, 2, df.sum() - 3))


def test_a_curves_df_allow_for_a_spread_that_changes_along_x():
    x, y, group, _, _ = noisy(8, (18, 22))
    powers = np.vander(x, 3, increasing=True)
    design = np.column_stack([powers, group[:, None] * powers])
    pulls = np.linalg.pinv(design)[4:]
    maker = np.eye(40) - design @ np.linalg.pinv(design)
    r = (np.linalg.solve(np.linalg.cholesky(pulls @ pulls.T), pulls) ** 2).sum(0)
    e, room = maker @ y, maker.diagonal()

    def means(values):
        return (np.bincount(group, values) / np.bincount(group))[group]

    d, squares = x - means(x), e**2 / room
    v = np.exp(d * (d @ (squares / means(squares))) / (d @ d))
    v /= means(v)
    dfs = [
        (r @ own) ** 2 / ((r * own / room) @ maker**2 @ (r * own / room))
        for own in (v, v * means(e**2) / means(room))
    ]
    close(jaxreg.equal_slopes(jaxreg.fit_curve(x, y, group, curve="quadratic")).df_den, min(dfs))


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(40) % 9}])
def test_a_large_batch_keeps_its_fractional_df(options):
    """Such a batch looks up its t quantiles in a table, if the df are whole."""
    with jaxreg.engine("numpy"):
        effect = jaxreg.compare(*two_groups(0, (1100, 40)), **options).ancova
    close(effect.high - effect.estimate, stats.t.isf(0.025, effect.df) * effect.stderr)
