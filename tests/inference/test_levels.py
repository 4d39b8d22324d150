"""Tests hold their level on awkward designs, or have a status."""

from functools import partial

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxreg
from benchmarks import designs, levels
from benchmarks.subgroup_levels import subgroup_effects
from jaxreg import Status
from tests.helpers import close, words


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "A noisy group, 5 + 50",
        "Spread grows with x, 10 + 10",
        "Splines, spread grows, 50 + 50",
        "Sampling weights, 10 + 30",
        "Overdispersed Poisson, 30 + 30",
        "Clusters, 4 noisy + 32",
        "Random intercept, slopes vary, 12 + 12",
    ],
)
def test_the_default_holds_its_level_where_the_classical_test_does_not(name):
    with jaxreg.engine("numpy"):
        *default, classical = levels.sizes(designs.HELD[name], 3000)
    assert max(default) <= 0.075
    assert classical > 0.09


def test_the_default_keeps_most_of_the_pooled_tests_power():
    design = partial(designs.rows, (50, 50))
    with jaxreg.engine("numpy"):
        default, pooled = (
            levels.rejections(levels.slope_test(design, 5000, 0.58, covariance=name))
            for name in ("robust", "pooled")
        )
    assert 0.75 < pooled < 0.85
    assert default > 0.93 * pooled


def test_the_df_of_a_joint_test_follow_their_definition():
    rng = np.random.default_rng(0)
    cluster, group = rng.integers(0, 14, 120), np.arange(120) % 3
    x, y = rng.normal(size=(2, 120)) + rng.normal(size=14)[cluster]
    design = np.column_stack([np.eye(3)[group], np.eye(3)[group] * x[:, None]])
    contrasts = np.kron(np.eye(2), [[-1, 1, 0], [-1, 0, 1]])
    pulls = contrasts @ np.linalg.pinv(design)
    pulls = np.linalg.solve(linalg.sqrtm(pulls @ pulls.T), pulls)
    shares = [pulls[:, cluster == c] @ pulls[:, cluster == c].T for c in range(14)]
    eta = 4 * 5 / sum(np.trace(share @ share) + np.trace(share) ** 2 for share in shares)
    whole, *without = (
        contrasts @ np.linalg.lstsq(design[cluster != c], y[cluster != c])[0] for c in range(-1, 14)
    )
    changes = np.array(without) - whole
    wald = whole @ np.linalg.solve(13 / 14 * changes.T @ changes, whole)
    test = jaxreg.equal_lines(jaxreg.fit(x, y, group, n_groups=3, cluster=cluster))
    assert eta < 13
    close([test.df_den, test.statistic], [eta - 4, wald * (eta - 4) / (4 * (eta - 1))])


@pytest.mark.parametrize("covariance", ["CR1", "CR3"])
@pytest.mark.parametrize("adjusted", [False, True])
def test_a_line_through_two_clusters_has_none_to_spare(covariance, adjusted):
    rng, cluster = np.random.default_rng(0), np.arange(200) // 10
    x, y, group = rng.normal(size=20)[cluster], rng.normal(size=200), cluster < 2
    adjust = rng.normal(size=200) if adjusted else None
    fit = jaxreg.fit(x, y, group, cluster=cluster, covariance=covariance, adjust=adjust)
    assert list(fit.group_status) == [Status.OK, Status.TOO_FEW_CLUSTERS]
    assert np.isnan([fit.slope_stderr[1], jaxreg.equal_slopes(fit).pvalue]).all()


@pytest.mark.parametrize("covariance", ["CR1", "CR3"])
def test_a_gap_that_is_the_same_in_every_cluster_has_no_error(covariance, precision):
    rng, person = np.random.default_rng(0), np.arange(60) // 2
    (x, y), group = rng.normal(size=(2, 40, 30))[..., person], np.arange(60) % 2
    found = jaxreg.compare(x, y, group, cluster=person, covariance=covariance)
    for result in (found, found.equal_lines, found.ancova, found.average_distance, found.region):
        assert (result.status == Status.PERFECT_FIT).all()
    assert np.isfinite(found.fit.slope).all()
    y = y + 0.05 * rng.normal(size=y.shape)
    fit = jaxreg.fit(x, y, group, cluster=person, covariance=covariance)
    assert (fit.status == Status.OK).all()


def test_the_report_says_why_such_a_gap_has_no_test():
    (x, y), person = np.random.default_rng(0).normal(size=(2, 30)), np.arange(60) // 2
    table = {"x": x[person], "y": y[person], "g": np.arange(60) % 2, "person": person}
    analysis = jaxreg.analyze(table, y="y", x="x", group="g", cluster="person")
    assert "every cluster of person shows exactly the same gap" in words(analysis)


@pytest.mark.parametrize("sizes", [[36] * 160, [40] * 25 + [6] * 5, [8] * 50])
def test_the_test_of_heterogeneity_with_small_subgroups(sizes):
    estimate, stderr, df = subgroup_effects(sizes, seed=0, n_datasets=4000)
    with jaxreg.engine("numpy"):
        pooled = jaxreg.pool_effects(estimate, stderr, df=df)
    assert 0.03 < np.mean(np.asarray(pooled.heterogeneity_pvalue) < 0.05) < 0.08


def test_heterogeneity_is_the_least_sum_of_squared_normal_scores():
    rng = np.random.default_rng(0)
    estimate, stderr, df = rng.normal(size=12), rng.uniform(0.3, 1, 12), rng.uniform(5, 40, 12)

    def total(common):
        return (stats.norm.isf(stats.t.sf(abs(estimate - common) / stderr, df)) ** 2).sum()

    pooled, plain = (jaxreg.pool_effects(estimate, stderr, df=given) for given in (df, None))
    close(pooled.heterogeneity_statistic, optimize.minimize_scalar(total).fun, 1e-5)
    known = jaxreg.pool_effects(estimate, stderr, df=np.inf)
    close(known.heterogeneity_statistic, plain.heterogeneity_statistic, 1e-7)
    assert jaxreg.pool_effects(estimate, stderr, df=0).status == Status.INVALID_INPUT
    with pytest.raises(ValueError, match="one for each of 12 subgroups"):
        jaxreg.pool_effects(estimate, stderr, df=[5, 6])


def test_i_squared_with_one_far_smaller_error(precision):
    estimate, stderr = np.array([0.0, 2, -1.5, 3, -2, 1]), np.array([1e-4, 1, 1, 1, 1, 1])
    pooled, weights = jaxreg.pool_effects(estimate, stderr), stderr**-2
    typical = 5 * weights.sum() / (weights.sum() ** 2 - (weights**2).sum())
    close(pooled.i_squared, pooled.tau**2 / (pooled.tau**2 + typical), 1e-5)
    assert 0.7 < pooled.i_squared < 0.9


@pytest.mark.parametrize("options", [{"covariance": "HC0"}, {"cluster": np.arange(24) % 12}])
def test_a_sandwich_that_vanishes_at_one_x_has_a_status(options):
    """All the rows at x = 0 have one y in each group, as counts of nothing do."""
    rng, x, group = np.random.default_rng(0), np.arange(24) // 12 * 0.7, np.arange(24) % 2
    fit = jaxreg.fit(x, np.where(x > 0, rng.normal(size=(50, 24)), group / 3), group, **options)
    summary = jaxreg.summarize(fit)
    for lost in (jaxreg.difference(fit, 0.0), summary.equal_lines, summary.region):
        assert (lost.status != jaxreg.Status.OK).all()
    assert np.isfinite(jaxreg.slope_difference(fit).pvalue).all()
