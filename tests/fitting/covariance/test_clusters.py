"""Clustered errors, against R, a jackknife by refitting, and their own limits."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxreg
from jaxreg import Status
from jaxreg._fitting.design.factors import checked_clusters
from tests.helpers import at, close, from_r, near_rate, real, same, words

CASES = {
    "pupils": ("pupils", {"cluster": "school"}),
    "weighted": ("pupils", {"cluster": "school", "adjust": "minority", "weights": "w"}),
    "minority": ("pupils", {"cluster": "school", "by": "minority"}),
    "chicks": ("chicks", {"cluster": "Chick", "pairs": "reference"}),
}
KINDS = ["CR1", "CR3"]


def clustered(seed, shape=(), n=60, n_clusters=12, n_groups=2):
    rng = np.random.default_rng(seed)
    cluster, group = rng.integers(0, n_clusters, n), np.arange(n) % n_groups
    x, y = rng.normal(size=(2, *shape, n)) + rng.normal(size=(2, *shape, n_clusters))[..., cluster]
    return (x, y, group), cluster


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", CASES)
def test_against_r(case, kind):
    (name, options), expected = CASES[case], from_r()["clusters"][case][kind]
    table, roles = real(name)
    analysis = jaxreg.analyze(table, **roles, **options, covariance=kind, at=[1])
    n = np.size(expected["slope_stderr"])
    row, pairs, gaps = analysis.table.iloc[-1], analysis.pairs[-n:], analysis.differences[-n:]
    close(pairs.slope_difference_stderr, expected["slope_stderr"], 1e-8)
    close(pairs.ancova_stderr, expected["ancova_stderr"], 1e-8)
    close(gaps.stderr, expected["stderr_at_1"], 1e-8)
    for test in ("equal_slopes", "equal_lines", "equal_adjusted_means", "equal_variances"):
        q, df = row[f"{test}_df_num"], row[f"{test}_df_den"]
        is_hotelling = kind == "CR3"  # test_levels.py checks those df.
        assert df <= expected["df"] - q + 1 if is_hotelling else df == expected["df"]
        statistic = expected[test] * (df / (df + q - 1) if is_hotelling else 1)
        close(row[f"{test}_statistic"], statistic, 1e-8)
        tail = stats.f.sf(statistic, q, df)
        close(row[f"{test}_pvalue"], tail, 1e-7)
    assert row.clusters - 1 == expected["df"]
    for df in (*pairs.ancova_df, *gaps.df):
        assert df < expected["df"] if kind == "CR3" else df == expected["df"]


@pytest.mark.slow
def test_the_jackknife_by_refitting_with_two_covariates_and_the_clusters_own_levels(precision):
    (x, y, group), cluster = clustered(0, (2,), 90, 9, 3)
    x, y, weights = x.T + 50, y[0], np.exp(y[1] / 3)
    options = {"n_groups": 3, "adjust": np.eye(9)[cluster]}

    def estimates(**more):
        fit = jaxreg.fit_multiple(x, y, group, **options, **more)
        return jaxreg.difference(fit, np.array([50.5, 49.0])), jaxreg.ancova(fit)

    found = estimates(weights=weights, cluster=cluster)
    with jaxreg.precision("float64"):
        without = estimates(weights=weights * (cluster != np.arange(-1, 9)[:, None]))
    for ours, theirs in zip(found, jax.device_get(without)):
        expected = np.sqrt(8 / 9 * ((theirs.estimate[1:] - theirs.estimate[0]) ** 2).sum(0))
        close(ours.stderr, expected, 1e-9 if precision == "float64" else 2e-3)


@pytest.mark.device
def test_clusters_of_one_row_give_the_hc_sandwiches():
    data, _ = clustered(1)
    for kind, sandwich, factor in (("CR1", "HC1", 1), ("CR3", "HC3", np.sqrt(59 / 60))):
        fit = jaxreg.fit(*data, cluster=np.arange(60), covariance=kind)
        plain = jaxreg.fit(*data, covariance=sandwich)
        close(fit.intercept_stderr, factor * plain.intercept_stderr)
        close(jaxreg.adjusted_means(fit).stderr, factor * jaxreg.adjusted_means(plain).stderr)


@pytest.mark.slow
def test_every_door_gives_the_same_and_the_region_follows_the_band():
    (x, y, group), cluster = clustered(2, (3,))
    cluster[:4], y = -1, y + group * (1 + 2 * x)
    expected = jaxreg.compare(x, y, group, cluster=cluster)
    assert expected.fit.covariance == "CR3"
    assert (expected.fit.count.sum(-1) == 56).all()
    assert (expected.fit.n_clusters == len({*cluster[4:]})).all()
    same(jaxreg.compare(x, y, group, cluster=cluster * 10**9), expected)
    own_names = np.where(cluster < 0, -7, cluster + 100 * np.arange(3)[:, None])
    assert checked_clusters(own_names, None).codes.max() < 12
    same(jaxreg.compare(x, y, group, cluster=own_names), expected)
    long = [
        np.broadcast_to(a, x.shape).ravel() for a in (x, y, group, np.arange(3)[:, None], cluster)
    ]
    fits = jaxreg.fit_segments(*long[:4], n_segments=3, cluster=long[4])
    same(jaxreg.summarize(fits), expected)
    table = pd.DataFrame(dict(zip("xygsc", long))).replace({"c": {-1: np.nan}})
    analysis = jaxreg.analyze(table, y="y", x="x", group="g", by="s", cluster="c", linearity=True)
    same(jaxreg.summarize(analysis.fit), expected)
    assert list(analysis.table.rows_dropped) == [4] * 3
    close(analysis.table.linearity_pvalue, jaxreg.linearity(x, y, group, cluster=cluster).pvalue)
    assert analysis.models.slope_stderr.isna().all()
    edge = jaxreg.difference(expected.fit, expected.simultaneous_region.high, simultaneous=True)
    close(edge.pvalue, 0.05)


@pytest.mark.slow
@pytest.mark.device
def test_under_jit_and_grad():
    (x, y, group), cluster = clustered(3)

    def stderr(y, cluster, **options):
        return jaxreg.ancova(jaxreg.fit(x, y, group, cluster=cluster, **options)).stderr

    compiled = jax.jit(lambda y, cluster: stderr(y, cluster, n_clusters=12))
    close(compiled(y, cluster), stderr(y, cluster))
    assert np.isnan(compiled(y, cluster + 1))
    step = 1e-6 * np.eye(60)[7]
    slope = (compiled(y + step, cluster) - compiled(y - step, cluster)) / 2e-6
    close(jax.grad(compiled)(y, cluster)[7], slope, 1e-5)
    with pytest.raises(ValueError, match="Pass n_clusters"):
        jax.jit(stderr)(y, cluster)


@pytest.mark.parametrize("kind", KINDS)
def test_too_few_clusters(kind):
    (x, y, group), cluster = clustered(4, n_groups=3)
    codes = np.stack([cluster, 0 * cluster, group, np.where(group == 2, 0, cluster), cluster % 2])
    result = jaxreg.compare(x, y, group, n_groups=3, cluster=codes, covariance=kind)
    assert list(result.status) == [Status.OK] + [Status.TOO_FEW_CLUSTERS] * 4
    assert np.isnan(result.equal_slopes.pvalue[1:]).all()
    assert list(np.isfinite(result.average_distance.pvalue[3])) == [True, False, False]
    close(result.fit.slope, np.tile(result.fit.slope[0], (5, 1)))
    codes = cluster % (4 if kind == "CR1" else 5)
    few = jaxreg.compare(x, y, group, n_groups=3, cluster=codes, covariance=kind)
    assert (few.equal_slopes.status, few.equal_lines.status) == (0, Status.TOO_FEW_CLUSTERS)


def test_a_cluster_that_a_line_cannot_spare():
    (x, y, group), cluster = clustered(5)
    x = np.where((group == 1) & (cluster != cluster[1]), 2.0, x)
    assert jaxreg.fit(x, y, group, cluster=cluster).status == Status.TOO_FEW_CLUSTERS
    (x, _, _), _ = clustered(5)
    control = np.where(cluster == 3, x**2, group)
    assert (
        jaxreg.fit(x, y, group, cluster=cluster, adjust=control).status == Status.TOO_FEW_CLUSTERS
    )


def test_a_group_of_one_row_still_counts_among_ancovas_rows():
    (x, y, group), cluster = clustered(11)
    group[0] = 2
    fit = jaxreg.fit(x, y, group, n_groups=3, cluster=cluster, covariance="CR1")
    model = sm.OLS(y, np.column_stack([np.ones(60), group == 1, group == 2, x]))
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": cluster}).bse[1]
    close(jaxreg.ancova(fit).stderr, [expected, np.nan, np.nan], gaps=True)


def test_what_cannot_honour_clusters_refuses_them():
    data, cluster = clustered(6)
    fit, table = jaxreg.fit(*data, cluster=cluster), dict(zip("xygc", (*data, cluster)))
    roles, key = {"y": "y", "x": "x", "group": "g", "cluster": "c"}, jax.random.key(0)
    for call, message in [
        (lambda: jaxreg.fit(*data, cluster=cluster, covariance="pooled"), "would ignore cluster"),
        (lambda: jaxreg.analyze(table, **roles, covariance="HC3"), "would ignore cluster"),
        (lambda: jaxreg.fit(*data, covariance="CR1"), "needs cluster"),
        (lambda: jaxreg.fit(*data, n_clusters=3), "needs cluster"),
        (lambda: jaxreg.fit(*data, cluster=cluster, n_clusters=3), "n_clusters=3 is too few"),
        (lambda: jaxreg.fit(*data, cluster=cluster[1:]), "cluster has shape"),
        (lambda: jaxreg.merge(fit, fit), "cannot be merged"),
        (lambda: jaxreg.nested_models(fit), "has clusters"),
        (lambda: jaxreg.analyze(table, **roles, potthoff=True), "cannot honour"),
        (lambda: jaxreg.analyze(iter([table]), **roles), "cluster needs the rows"),
        (
            lambda: jaxreg.bootstrap(key, jaxreg.ancova, *data, cluster=cluster, scheme="residual"),
            "break up",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_report_counts_the_clusters_and_warns_of_few():
    table, roles = real("pupils")
    report = words(jaxreg.analyze(table, **roles, cluster="school"))
    assert "clustered by school (160 clusters)" in report
    assert "Warnings" not in report
    few = words(jaxreg.analyze(table[:120], **roles, cluster="school"))
    assert "Few clusters of school carry the slope test" in few
    assert "a group lies in a single cluster of sex" in words(
        jaxreg.analyze(table, **roles, cluster="sex")
    )


def test_the_size_holds_where_the_unclustered_test_fails():
    (x, y, group), cluster = clustered(7, (1500,), 240, 30)
    group = cluster % 2
    near_rate(jaxreg.ancova(jaxreg.fit(x, y, group, cluster=cluster)).pvalue < 0.05, 0.05)
    assert np.mean(jaxreg.ancova(jaxreg.fit(x, y, group)).pvalue < 0.05) > 0.25


def gap_and_error(fit):
    effect = jaxreg.ancova(fit)
    return effect.estimate, effect.stderr


@pytest.mark.slow
@pytest.mark.parametrize("is_nested", [False, True])
def test_the_bootstrap_draws_whole_clusters(is_nested):
    """Every replicate is the fit of some clusters, each taken a whole number of times."""
    (x, y, group), cluster = clustered(8, n=48, n_clusters=4)
    group = cluster % 2 if is_nested else group
    options = {"cluster": cluster, "n_resamples": 199, "keep_replicates": True}
    result = jaxreg.bootstrap(jax.random.key(0), gap_and_error, x, y, group, **options)
    draws = np.indices([4] * 4).reshape(4, -1).T
    draws = draws[(draws % 2 == [0, 0, 1, 1]).all(1)] if is_nested else draws
    copies = np.where(draws[..., None] == cluster, np.arange(4)[:, None], -1).reshape(
        len(draws), -1
    )
    possible = gap_and_error(jaxreg.fit(*(np.tile(a, 4) for a in (x, y, group)), cluster=copies))
    distance = np.abs(np.array(result.replicates)[:, :, None] - np.array(possible)[:, None])
    is_kept = np.isfinite(np.array(result.replicates)).all(0)
    assert is_kept.mean() > 0.5
    assert np.nanmin(distance.sum(0)[is_kept], -1).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["pairs", "wild"])
def test_the_bootstrap_is_near_the_sandwich_and_the_same_in_a_table(scheme):
    (x, y, _), cluster = clustered(9, n=400, n_clusters=50)
    data, options = (x, y, cluster % 2), {"cluster": cluster, "scheme": scheme, "n_resamples": 999}
    options["interval"] = "bca"
    result = jaxreg.bootstrap(jax.random.key(0), gap_and_error, *data, **options)
    close(result.stderr[0], result.estimate[1], 0.15)
    table = dict(zip("xygc", (*data, cluster)))
    roles = {
        "y": "y",
        "x": "x",
        "group": "g",
        "scheme": scheme,
        "bootstrap": 999,
        "interval": "bca",
    }
    found = jaxreg.analyze(table, **roles, cluster="c").table
    close(
        [found[f"ancova_bootstrap_{end}"][0] for end in ("low", "high")],
        [result.low[0], result.high[0]],
    )
    lone = jaxreg.analyze(table | {"c": cluster % 2}, **roles, cluster="c").table
    assert lone["ancova_bootstrap_status"][0] == "too few clusters"


@pytest.mark.slow
def test_the_bootstrap_band_with_clusters():
    (x, y, group), cluster = clustered(10, n=300, n_clusters=40)
    options = {"cluster": cluster, "n_resamples": 499}
    found = jaxreg.bootstrap_band(jax.random.key(0), x, y, group, [-1.0, 1.0], **options)
    band = at(
        jaxreg.band(jaxreg.fit(x, y, group, cluster=cluster), [-1.0, 1.0], within=(-1, 1)), ...
    )
    close(found.band.stderr, band.stderr)
    close(found.critical, (band.high[0] - band.estimate[0]) / band.stderr[0], 0.15)


@pytest.mark.parametrize("covariance", ["CR1", "CR3"])
def test_subjects_of_one_row_count_neither_absorbed_nor_as_dummies(covariance):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(18), [4] * 12 + [1] * 6)
    (x, y), group = rng.normal(size=(2, 54)), np.arange(54) % 2
    dummies = (subject[:, None] == np.arange(1, 18)).astype(float)

    def slopes(rows=slice(None), **options):
        data, own = (x[rows], y[rows], group[rows]), {k: v[rows] for k, v in options.items()}
        return jaxreg.slope_difference(
            jaxreg.fit(*data, cluster=subject[rows], covariance=covariance, **own)
        )

    close(slopes(adjust=dummies).df, slopes(absorb=subject).df)
    assert slopes(absorb=subject).df <= 11
    same(slopes(adjust=dummies), slopes(slice(48), adjust=dummies))


def with_flagged_clusters(n_flagged, sizes=(8,) * 30, n_outcomes=1000, **options):
    """The ANCOVA of outcomes on which neither x nor a control of some clusters has any effect."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=cluster.size)
    level, slope = rng.normal(size=(2, n_outcomes, len(sizes)))[..., cluster]
    outcomes = level + slope * x / 2 + rng.normal(size=level.shape)
    table = {f"y{i}": y for i, y in enumerate(outcomes)}
    design = {"x": x, "g": cluster % 2, "c": cluster, "flag": 1.0 * (cluster < n_flagged)}
    roles = {"y": list(table), "x": "x", "group": "g", "adjust": "flag", "cluster": "c"}
    return jaxreg.analyze(table | design, **roles, parallel=True, **options)


def test_a_control_that_two_clusters_carry_is_tested_on_their_df():
    """On G - 1 df it rejected 16% of the time."""
    terms = with_flagged_clusters(2).ancova
    is_flag = terms["term"] == "flag"
    assert (terms["df_den"][is_flag] < 2).all()
    assert (terms["pvalue"][is_flag] < 0.05).mean() < 0.05


def test_the_common_slope_of_uneven_clusters_holds_its_level():
    """On G - 1 df it rejected 11% of the time."""
    analysis = with_flagged_clusters(10, sizes=(100, 60, *[4] * 28), n_outcomes=2000)
    near_rate(analysis.table["common_slope_pvalue"] < 0.05, 0.05)
    of_x = analysis.ancova["pvalue"][analysis.ancova["term"] == "x"]
    close(of_x, analysis.table["common_slope_pvalue"], 1e-8)


def test_the_df_of_a_common_slope_follow_their_definition():
    (x, y, group), cluster = clustered(3)
    design = np.column_stack([group == 0, group == 1, x])
    found = jaxreg.common_slope(jaxreg.fit(x, y, group, cluster=cluster))
    close(found.df, jackknife_df([0, 0, 1], design, cluster), 1e-8)


def jackknife_df(contrasts, design, cluster):
    """From the clusters' shares in some contrasts, as methods.md defines them."""
    pulls, q = np.atleast_2d(contrasts) @ np.linalg.pinv(design), len(np.atleast_2d(contrasts))
    pulls = np.linalg.solve(np.linalg.cholesky(pulls @ pulls.T), pulls)
    shares = [pulls[:, cluster == c] @ pulls[:, cluster == c].T for c in np.unique(cluster)]
    eta = q * (q + 1) / sum(np.trace(share @ share) + np.trace(share) ** 2 for share in shares)
    return eta - q


def test_the_df_of_parallel_lines_gaps_allow_for_the_common_slopes():
    (x, y, group), cluster = clustered(0, (2,), 90, 12, 3)
    x, y, weights = x.T + 3 * group[:, None] + 50, y[0], np.exp(y[1] / 3)
    fit = jaxreg.fit_multiple(x, y, group, n_groups=3, cluster=cluster, weights=weights)
    design = np.sqrt(weights)[:, None] * np.column_stack([np.eye(3)[group], x])
    gaps = np.array([[-1, 1, 0, 0, 0], [-1, 0, 1, 0, 0]])
    each = [jackknife_df(gap, design, cluster) for gap in gaps]
    close(jaxreg.ancova(fit, pairs="reference").df, each, 1e-8)
    close(jaxreg.equal_adjusted_means(fit).df_den, jackknife_df(gaps, design, cluster), 1e-8)


@pytest.mark.parametrize("is_absorbed", [False, True])
def test_the_df_of_the_lines_allow_for_the_controls(is_absorbed):
    (x, y, group), cluster = clustered(0, (2,), 90, 12)
    x, control, y, level = x[0], x[1] + 3 * group, y[0], np.arange(90) // 2 % 5
    controls = np.column_stack([control, np.eye(5)[level, 1:]])
    options = {"adjust": control, "absorb": level} if is_absorbed else {"adjust": controls}
    fit = jaxreg.fit(x, y, group, cluster=cluster, **options)
    separate = np.column_stack([group, group * (x - x.mean()), x, np.ones(90), controls])
    of_lines, parallel = np.eye(9)[:2], np.delete(separate, 1, 1)
    close(jaxreg.average_distance(fit).df, jackknife_df(of_lines[0], separate, cluster), 1e-8)
    close(jaxreg.equal_lines(fit).df_den, jackknife_df(of_lines, separate, cluster), 1e-8)
    close(jaxreg.ancova(fit).df, jackknife_df(np.eye(8)[0], parallel, cluster), 1e-8)
    close(jaxreg.common_slope(fit).df, jackknife_df(np.eye(8)[1], parallel, cluster), 1e-8)


def with_two_wide_clusters(n_datasets, apart=0):
    """They carry the common slope of 3, about which each cluster has its own."""
    rng, cluster = np.random.default_rng(0), np.arange(160) // 8
    x = rng.normal(size=(n_datasets, 160)) * np.where(cluster < 2, 6, 1)
    level, slope = 0.3 * rng.normal(size=(2, n_datasets, 20))[..., cluster]
    y, group = level + (3 + slope) * x + rng.normal(size=x.shape), cluster % 2
    return (x + apart * group, y + 3 * apart * group, group), cluster


def test_a_gap_that_leans_on_the_slope_of_two_clusters_holds_its_level():
    """On the df of the groups' means alone, it rejected 17% of the time."""
    data, cluster = with_two_wide_clusters(2000, apart=10)
    assert np.mean(jaxreg.ancova(jaxreg.fit(*data, cluster=cluster)).pvalue < 0.05) < 0.075


def test_a_gap_that_leans_on_a_control_of_two_clusters_holds_its_level():
    """On the df of the lines without controls, it rejected 15% of the time."""
    (control, y, group), cluster = with_two_wide_clusters(2000, apart=10)
    x = np.random.default_rng(1).normal(size=160)
    fit = jaxreg.fit(x, y, group, adjust=control[..., None], cluster=cluster)
    assert np.mean(jaxreg.average_distance(fit).pvalue < 0.05) < 0.075


def test_a_potency_far_from_one_covers():
    (x, y, group), cluster = with_two_wide_clusters(2000)
    potency = jaxreg.relative_potency(jaxreg.fit(x, y + 30 * group, group, cluster=cluster))
    assert np.mean((potency.low < 10) & (potency.high > 10)) > 0.925


@pytest.mark.slow
@pytest.mark.parametrize("model", ["poisson", "cox", "random"])
def test_other_models_gaps_lean_on_the_slope_too(model):
    rng, dfs = np.random.default_rng(1), []
    options = (
        {"family": "cox", "observed": np.ones(160)} if model == "cox" else {"family": "poisson"}
    )
    y = rng.exponential(size=160) if model == "cox" else rng.poisson(3, 160)
    for apart in (0, 10):
        (x, _, group), cluster = with_two_wide_clusters(1, apart)
        random = "intercept" if model == "random" else None
        fit = jaxreg.fit(x[0], y, group, cluster=cluster, random=random, **options)
        dfs.append(jaxreg.ancova(fit).df)
    assert dfs[0] > 14
    assert dfs[1] < 6


def test_an_x_with_one_value_leaves_the_df_of_the_means():
    (_, y, group), cluster = clustered(3)
    fit = jaxreg.fit(np.full(60, 0.1), y, group, cluster=cluster, weights=np.ones(60) / 3)
    close(jaxreg.ancova(fit).df, jackknife_df([-1, 1], np.eye(2)[group], cluster), 1e-8)


@pytest.mark.parametrize("random", [None, "intercept"])
def test_a_control_that_one_cluster_carries_keeps_its_estimate_and_has_no_error(random):
    analysis = with_flagged_clusters(1, n_outcomes=1, random=random)
    assert np.isfinite(analysis.fit.adjust_slope).all()
    assert np.isnan(analysis.fit.adjust_stderr).all()
    assert analysis.ancova["status"][:3].tolist() == ["ok", "too few clusters", "ok"]
    assert "without an estimate" not in str(analysis)
