"""Tukey's and Dunnett's methods, against emmeans, multcomp, SciPy and simulation."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxreg
from tests.helpers import close, from_r, near_rate, real, same, words

CASES = {
    "penguins": ("penguins", {"at": [205]}),
    "weighted": ("penguins", {"at": [205], "adjust": "sex", "weights": "w", "covariance": "HC3"}),
    "chicks": ("chicks", {"at": [8]}),
    "flowers": ("iris", {"at": [4]}),
}


@pytest.mark.parametrize("method", ["tukey", "dunnett"])
@pytest.mark.parametrize("case", CASES)
def test_against_r(case, method):
    name, options = CASES[case]
    table, roles = real(name)
    pairs = "all" if method == "tukey" else "reference"
    analysis = jaxreg.analyze(table, **roles, **{"covariance": "pooled"} | options, pairs=pairs)
    for effect, expected in from_r()["families"][case].items():
        is_point = effect == "difference"
        found, lead = (analysis.differences, "") if is_point else (analysis.pairs, f"{effect}_")
        tolerance = 1e-6 if method == "tukey" else 1e-3
        close(found[f"{lead}family_pvalue"], expected[method]["pvalue"], 0, tolerance)
        for end in ("low", "high"):
            error = (found[f"{lead}family_{end}"] - expected[method][end]) / found[f"{lead}stderr"]
            close(error, 0, 0, 1e-6 if method == "tukey" else 2e-3)
    assert f"Effects, by {method.capitalize()}'s method" in words(analysis)
    plain = jaxreg.ancova(analysis.fit, pairs=pairs)
    close(analysis.pairs[["ancova_pvalue", "ancova_low"]].T, [plain.pvalue[0], plain.low[0]])


def four_groups(seed, shape=(), **options):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(4), [5, 9, 12, 14])
    x, y = rng.normal(size=40) + group, rng.normal(size=(*shape, 40))
    return jaxreg.fit(x, y + options.pop("effect", 0) * group * x, group, n_groups=4, **options)


@pytest.mark.parametrize("method", ["tukey", "dunnett"])
def test_the_family_wise_error_is_alpha(method):
    fit = four_groups(0, (3000 if method == "tukey" else 600,), covariance="pooled")
    with jaxreg.engine("numpy"):
        for effect in (jaxreg.slope_difference, jaxreg.safer_ancova):
            found = effect(fit, simultaneous=method, alpha=0.2)
            near_rate((found.pvalue < 0.2).any(-1), 0.2)
            assert ((found.pvalue < 0.2) == (found.low * found.high > 0)).all()


def test_dunnett_at_each_pairs_own_centre_with_clusters_and_controls():
    """The correlations are those of the same contrasts of a full covariance matrix."""
    rng, group = np.random.default_rng(1), np.arange(120) % 4
    (x, z, y), cluster = (
        rng.normal(size=(3, 120)) + [[0.7], [0.4], [0.2]] * group,
        np.arange(120) // 6,
    )
    fit = jaxreg.fit(x, y, group, n_groups=4, adjust=z, cluster=cluster, covariance="CR1")
    found, dummies = jaxreg.safer_ancova(fit, simultaneous="dunnett"), np.eye(4)[group]
    model = sm.OLS(y, np.column_stack([dummies, dummies * x[:, None], z]))
    covariance = model.fit(cov_type="cluster", cov_kwds={"groups": cluster}).cov_params()
    signs = np.eye(4)[1:] - np.eye(4)[0]
    contrasts = np.column_stack([signs, signs * np.asarray(found.at)[:, None], np.zeros(3)])
    correlation = contrasts @ covariance @ contrasts.T / np.outer(found.stderr, found.stderr)
    joint = stats.multivariate_t(shape=correlation, df=19, seed=0)
    inside = [joint.cdf([t] * 3, lower_limit=[-t] * 3, maxpts=10**5) for t in abs(found.statistic)]
    close(found.pvalue, 1 - np.array(inside), 0, 1e-3)


@pytest.mark.parametrize("method", ["tukey", "dunnett"])
@pytest.mark.parametrize("covariance", ["pooled", "separate"])
def test_a_regions_edges_are_where_the_band_meets_zero(method, covariance):
    fit = four_groups(2, effect=1.5, covariance=covariance)
    region = jaxreg.johnson_neyman(fit, simultaneous=method)
    has_edge = np.isfinite(region.low)
    band = jaxreg.band(fit, np.where(has_edge, region.low, 0), simultaneous=method)
    assert has_edge.any()
    close(np.diagonal(band.pvalue)[has_edge], 0.05, 1e-4)


def test_the_methods_lie_between_no_adjustment_and_scheffes():
    fit = four_groups(3)
    widths = [
        np.asarray(jaxreg.average_distance(fit, pairs="reference", simultaneous=family).high)
        for family in (False, "dunnett", "tukey", "pairs")
    ]
    assert (np.diff(widths, axis=0) > 0).all()


@pytest.mark.parametrize("method", ["tukey", "dunnett"])
def test_absent_groups_do_not_count(method):
    x, y, group = jaxreg.datasets.arrays("whiteside")
    alone = jaxreg.slope_difference(jaxreg.fit(x, y, group))
    same(jaxreg.slope_difference(jaxreg.fit(x, y, group), simultaneous=method), alone)
    found = jaxreg.slope_difference(jaxreg.fit(x, y, group, n_groups=4), simultaneous=method)
    close(
        [found.pvalue[0], found.low[0]],
        [alone.pvalue, alone.low],
        1e-9 if method == "tukey" else 2e-3,
    )
    assert np.isnan(found.pvalue[1:]).all()


def test_bad_families():
    fit = four_groups(4)
    with pytest.raises(ValueError, match='needs pairs="reference"'):
        jaxreg.ancova(fit, pairs="all", simultaneous="dunnett")
    with pytest.raises(ValueError, match="holds at one x"):
        jaxreg.band(fit, [0.0], simultaneous="tukey", within=(0, 1))
    with pytest.raises(ValueError, match="must be one of"):
        jaxreg.ancova(fit, simultaneous="x")
