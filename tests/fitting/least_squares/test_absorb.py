"""Absorbed factors, against dummies in statsmodels, pyfixest, and a jackknife by refitting."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxreg
from jaxreg import Status
from tests.helpers import at, close, real, same, words

N_FIRMS, N_YEARS = 15, 4


def panel(seed=0, n=150):
    """Firms span the groups, and nest in regions. Their effects go with x."""
    rng = np.random.default_rng(seed)
    firm, year = rng.permutation(np.arange(n) % N_FIRMS), rng.integers(0, N_YEARS, n)
    group, effect = rng.integers(0, 2, n), rng.normal(size=N_FIRMS)[firm]
    x, z, error = rng.normal(size=(3, n)) + effect
    y = 3 * effect + year + z + x * (1 + group / 2) + error * (1 + group)
    columns = {"x": x + 20, "y": y, "g": group, "z": z, "firm": firm, "year": year}
    return pd.DataFrame(
        columns | {"w": rng.uniform(0.5, 2, n), "region": firm % 7, "batch": np.arange(n) % 11}
    )


def fitted(table, absorb=("firm", "year"), **options):
    absorbed = tuple(table[name].to_numpy() for name in absorb)
    return jaxreg.fit(
        table.x, table.y, table.g, adjust=table.z, weights=table.w, absorb=absorbed, **options
    )


def with_dummies(table, terms="x * g + z + C(firm) + C(year)", **options):
    return smf.wls(f"y ~ {terms}", table, weights=table.w).fit(**options)


@pytest.mark.parametrize("covariance", ["pooled", "separate", "HC0", "HC1", "HC2", "HC3"])
def test_every_result_equals_that_with_dummies(covariance):
    table = panel()
    fit = fitted(table, covariance=covariance)
    dummies = np.column_stack([table.z, np.eye(N_FIRMS)[table.firm], np.eye(N_YEARS)[table.year]])
    expected = jaxreg.fit(
        table.x, table.y, table.g, adjust=dummies, weights=table.w, covariance=covariance
    )
    ours, theirs = (jaxreg.summarize(found)._replace(fit=None) for found in (fit, expected))
    same(ours, theirs, 1e-8)
    close(fit.intercept, expected.intercept, 1e-8)
    close(fit.adjust_stderr, expected.adjust_stderr[:1], 1e-8)
    if covariance != "separate":
        model = with_dummies(table, cov_type=covariance.replace("pooled", "nonrobust"))
        effect = jaxreg.slope_difference(fit)
        close([effect.estimate, effect.stderr], [model.params["x:g"], model.bse["x:g"]], 1e-8)
        close(fit.adjust_slope, model.params["z"], 1e-8)
        assert fit.df == model.df_resid


@pytest.mark.filterwarnings("ignore:.*singleton", "ignore:The inplace keyword")
@pytest.mark.parametrize("cluster", ["firm", "region", "batch", "year"])
def test_cr1_equals_pyfixest_with_nested_levels_and_singletons(cluster):
    import pyfixest

    table = panel()
    table.loc[:2, ["firm", "region"]] = [[15, 0], [16, 1], [17, 1]]
    model = pyfixest.feols("y ~ x * g + z | firm + year", table, {"CRV1": cluster}, weights="w")
    effect = jaxreg.slope_difference(fitted(table, cluster=table[cluster], covariance="CR1"))
    close(effect.estimate, model.coef()["x:g"], 1e-6)
    close(effect.stderr, model.se()["x:g"], 1e-6)
    close(effect.pvalue, model.pvalue()["x:g"], 1e-5)


@pytest.mark.parametrize("crosses", [False, True])
def test_cr3_is_the_jackknife_whether_or_not_levels_nest_in_clusters(crosses):
    table = panel()
    if crosses:  # But the first three firms still lie in one cluster each.
        table["region"] = np.where(table.firm < 3, table.firm, table.batch % 7)
    fit = fitted(table, cluster=table.region)
    for effect, terms, name in (
        (jaxreg.slope_difference(fit), "x * g", "x:g"),
        (jaxreg.ancova(fit), "x + g", "g"),
    ):
        whole, *without = (
            with_dummies(table[table.region != left], f"{terms} + z + C(firm) + C(year)").params[
                name
            ]
            for left in range(-1, 7)
        )
        close(effect.stderr, np.sqrt(6 / 7 * np.sum((np.array(without) - whole) ** 2)), 1e-8)


@pytest.mark.slow
def test_cr3_holds_its_level_where_levels_cross_the_clusters():
    rng, row = np.random.default_rng(0), np.arange(240)
    cluster, level, group = row % 20, row // 4, rng.integers(0, 2, 240)
    x = rng.normal(size=240) + rng.normal(size=20)[cluster]
    slopes = rng.normal(size=(4000, 20, 2))[:, cluster, group]
    y = slopes * x + rng.normal(size=(4000, 240)) + rng.normal(size=(4000, 60))[:, level]
    p = jaxreg.slope_difference(jaxreg.fit(x, y, group, absorb=level, cluster=cluster)).pvalue
    assert 0.02 < np.mean(p < 0.05) < 0.07


@pytest.mark.parametrize("options", [{"covariance": "HC3"}, {"cluster": "batch"}])
@pytest.mark.slow
def test_subgroups_outcomes_and_segments_equal_separate_fits(options):
    first, second = panel(1).assign(site=0), panel(2).assign(site=1)
    table = pd.concat([first, second], ignore_index=True).assign(v=lambda t: t.y**2)
    table.loc[[3, 200], "v"], table.loc[5, "z"] = np.nan, np.nan
    roles = {"x": "x", "group": "g", "adjust": "z", "weights": "w", "absorb": ["year", "firm"]}
    analysis = jaxreg.analyze(table, y=["y", "v"], by="site", **roles, **options)

    def arrays(rows):
        return {
            name: rows[value] if name == "cluster" else value for name, value in options.items()
        }

    for dataset, (site, outcome) in enumerate([(0, "y"), (0, "v"), (1, "y"), (1, "v")]):
        rows = table[table.site == site].assign(y=lambda t, name=outcome: t[name])
        expected = fitted(rows, **arrays(rows))
        close(analysis.fit.slope_stderr[dataset], expected.slope_stderr, 1e-8)
        close(analysis.fit.intercept[dataset], expected.intercept, 1e-8)
    segments = jaxreg.fit_segments(
        *(table[name] for name in ("x", "y", "g", "site")),
        n_segments=2,
        adjust=table.z,
        weights=table.w,
        absorb=(table.firm, table.year),
        **arrays(table),
    )
    close(segments.slope_stderr, analysis.fit.slope_stderr[::2], 1e-8)


@pytest.mark.slow
def test_outcomes_on_one_design_under_jit_and_their_gradients():
    table = panel()
    y = np.random.default_rng(0).normal(size=(3, 150)) + table.y.to_numpy()
    y[1, :9] = np.nan
    x, group, firm = (table[name].to_numpy() for name in ("x", "g", "firm"))

    def pvalues(y, **options):
        return jaxreg.equal_slopes(jaxreg.fit(x, y, group, covariance="HC1", **options)).pvalue

    absorbed = jax.jit(lambda y, firm: pvalues(y, absorb=firm, n_levels=N_FIRMS))
    dummies = np.eye(N_FIRMS)[firm]
    close(absorbed(y, firm), pvalues(y, adjust=dummies), 1e-8)
    gradient = jax.grad(lambda y: absorbed(y, firm).sum())(y)
    close(gradient, jax.grad(lambda y: pvalues(y, adjust=dummies).sum())(y), 1e-7, 1e-12)


@pytest.mark.parametrize("role", ["absorb", "adjust"])
def test_subjects_within_groups_leave_the_slopes(role):
    table, roles = real("chicks")
    table["Chick"] = table.Chick.astype("category")
    analysis = jaxreg.analyze(
        table, covariance="pooled", **roles, **{role: "Chick"}, pairs="reference"
    )
    model = smf.ols("weight ~ Time + Time : C(Diet) + C(Chick)", table).fit()
    names = [f"Time:C(Diet)[T.{diet}]" for diet in (2, 3, 4)]
    close(analysis.pairs.slope_difference_estimate, model.params[names], 1e-8)
    close(analysis.pairs.slope_difference_stderr, model.bse[names], 1e-8)
    close(analysis.table.equal_slopes_pvalue, model.f_test(names).pvalue, 1e-7)
    assert analysis.fit.status == Status.SLOPES_ONLY
    assert np.isnan(analysis.fit.intercept).all()
    assert analysis.pairs.average_distance_estimate.isna().all()
    assert analysis.table.equal_lines_pvalue.isna().all()
    assert "each Chick has a level of its own" in words(analysis)
    assert "ANCOVA's test does not hold" not in words(analysis)
    assert analysis.plot().figure.axes


def test_a_digest_of_slopes_alone():
    table, roles = real("chicks")
    table = table[table.Diet < 3].assign(log=np.log(table.weight), root=np.sqrt(table.weight))
    analysis = jaxreg.analyze(table, **roles | {"y": ["weight", "log", "root"]}, absorb="Chick")
    assert analysis.table.equal_slopes_pvalue.notna().all()
    assert "each Chick has a level of its own" in words(analysis)
    assert " nan" not in str(analysis)
    assert analysis.plot().figure.axes


def test_absorbing_x_itself_leaves_the_gaps():
    """As in an event study: the years take up the common trend, and not the difference in trend."""
    table = panel().assign(x=lambda t: t.year)
    fit, model = (
        fitted(table, covariance="pooled"),
        with_dummies(table, "g + g : x + z + C(firm) + C(year)"),
    )
    assert np.isnan(fit.slope).all()
    close(jaxreg.slope_difference(fit).stderr, model.bse["g:x"], 1e-8)
    close(jaxreg.difference(fit, 0.0).estimate, model.params["g"], 1e-8)


def test_a_large_factor_in_adjust_is_absorbed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(900, 2)), columns=["x", "y"])
    table = table.assign(g=np.arange(900) % 2, w=1, site=[f"s{i // 3}" for i in range(900)])
    analysis = jaxreg.analyze(table, y="y", x="x", group="g", adjust="site", covariance="pooled")
    close(analysis.table.equal_slopes_pvalue, with_dummies(table, "x * g + site").pvalues["x:g"])
    assert "each level of site was absorbed" in words(analysis)


@pytest.mark.slow
def test_codes_may_be_sparse_or_missing_and_a_stray_one_is_flagged():
    table = panel()
    expected = jaxreg.slope_difference(fitted(table[table.firm > 0]))
    sparse = table.assign(firm=table.firm * 10**9 - 1)
    same(jaxreg.slope_difference(fitted(sparse)), expected)
    rows = [table[name].to_numpy() for name in ("x", "y", "g")]
    codes = np.stack([table.firm, table.firm + 1])
    fits = jax.jit(lambda codes: jaxreg.fit(*rows, absorb=codes, n_levels=N_FIRMS).status)(codes)
    assert list(at(fits, np.s_[:])) == [Status.OK, Status.INVALID_INPUT]


def test_what_cannot_be_done_is_refused_at_once():
    row = np.arange(4000)
    data = row / 7, np.sin(row), row % 2
    with pytest.raises(ValueError, match=r"Apart from the largest.* 601 levels"):
        jaxreg.fit(*data, absorb=(row % 900, row % 601))
    with pytest.raises(ValueError, match=r'CR3 would hold .* Use covariance="CR1"'):
        jaxreg.fit(*data, absorb=(row % 900, row % 499), cluster=row)
    with pytest.raises(ValueError, match="Pass n_levels too"):
        jax.jit(lambda codes: jaxreg.fit(*data, absorb=codes))(row)
    with pytest.raises(ValueError, match="n_levels=5 is too few"):
        jaxreg.fit(*data, absorb=row % 9, n_levels=5)
    with pytest.raises(TypeError, match="Pass a tuple for several factors"):
        jaxreg.fit(*data, absorb=[row % 9, row % 5])
    with pytest.raises(ValueError, match="absorb cannot merge"):
        jaxreg.merge(fit := fitted(panel()), fit)
    roles = {"y": "y", "x": "x", "group": "g"}
    with pytest.raises(ValueError, match="absorb"):
        jaxreg.analyze(panel(), **roles, absorb="firm", bootstrap=199)
    wide = dict(zip("xyg", data)) | {"a": row % 900, "b": row % 499, "c": row}
    with pytest.raises(ValueError, match="CR3 would hold"):
        jaxreg.analyze(wide, **roles, absorb=["a", "b"], cluster="c")
