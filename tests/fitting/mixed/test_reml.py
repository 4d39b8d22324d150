import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxreg
from jaxreg import Status
from jaxreg._core.eigen import eigen
from jaxreg._fitting.mixed import criterion
from tests.helpers import at, close, same
from tests.mixed import dense, trials

RANDOM = ["intercept", "slope"]


def fitted(x, y, group, cluster, random="slope", **options):
    return jaxreg.fit(x, y, group, cluster=cluster, n_clusters=24, random=random, **options)


@pytest.mark.parametrize("random", RANDOM)
def test_no_other_variances_are_more_likely(random):
    x, y, group, cluster = trials(count=4, slope_sd=np.c_[[0, 0, 0.2, 1]])
    fits, q = fitted(x, y, group, cluster, random, covariance="pooled"), 1 + (random == "slope")
    for i, outcome in enumerate(y):
        fit = at(fits, i)

        def criterion(roots, outcome=outcome):
            root = np.zeros((q, q))
            root[np.tril_indices(q)] = roots[1:]
            return dense(x, outcome, group, cluster, root @ root.T, roots[0] ** 2)[0]

        ours, b, v = dense(x, outcome, group, cluster, fit.random_covariance, fit.residual_variance)
        assert ours <= optimize.minimize(criterion, np.ones(2 * q)).fun + 1e-9
        close(np.r_[fit.intercept, fit.slope], b)
        close(np.r_[fit.intercept_stderr, fit.slope_stderr], v.diagonal() ** 0.5)


def test_a_variance_of_zero_gives_least_squares():
    x, y, group, cluster = trials(intercept_sd=0, slope_sd=0)
    fit = fitted(x, y, group, cluster, "intercept", covariance="pooled")
    is_zero = np.asarray(fit.random_covariance[:, 0, 0] == 0)
    assert 2 < is_zero.sum() < 10
    assert not fit.status.any()
    for statistic in (jaxreg.slope_difference, jaxreg.average_distance):
        same(
            at(statistic(fit), is_zero),
            at(statistic(jaxreg.fit(x, y, group, covariance="pooled")), is_zero),
        )


def test_a_balanced_study_is_the_t_test_of_its_subjects_own_slopes():
    x, _, group, cluster = trials()
    rng = np.random.default_rng(1)
    y = 3 * rng.normal(size=24)[cluster] + 2 * rng.normal(size=24)[cluster] * x
    y += rng.normal(size=x.size)
    slopes = np.polyfit(x[:5], y.reshape(24, 5).T, 1)[0].reshape(12, 2)
    effect = jaxreg.slope_difference(fitted(x, y, group, cluster, covariance="pooled"))
    stderr = np.sqrt(slopes.var(0, ddof=1).sum() / 12)
    close(
        [effect.estimate, effect.stderr, effect.df], [np.diff(slopes.mean(0))[0], stderr, 22], 1e-7
    )


def test_each_outcome_has_its_own_rows_and_their_order_and_units_do_not_matter():
    x, y, group, cluster = trials()
    many = jaxreg.slope_difference(fitted(x, y, group, cluster))
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(y[3])))
    moved = 1e3 * x[rows] + 1e9, 1e-6 * y[3, rows] + 1, group[rows], 23 - cluster[rows]
    one = jaxreg.slope_difference(fitted(*moved, weights=np.full(rows.size, 1e4)))
    close(
        [one.estimate * 1e9, one.df, one.pvalue],
        [many.estimate[3], many.df[3], many.pvalue[3]],
        1e-6,
    )


def test_a_regions_edges_are_where_the_test_has_its_own_df_and_level():
    x, y, group, cluster = trials(count=1, intercept_sd=2, slope_sd=0)
    fit = fitted(x, y[0] + 2 * group * x, group, cluster, "intercept", covariance="pooled")
    region = jaxreg.johnson_neyman(fit)
    edges = jaxreg.difference(fit, jnp.stack([region.low, region.high]))
    close(edges.pvalue, 0.05, 1e-6)
    assert abs(edges.df[0] - edges.df[1]) > 5


def test_what_cannot_be_fitted_has_a_status_and_spares_its_neighbours():
    x, y, group, cluster = trials(count=8)
    x, cluster, is_first = np.tile(x, (8, 1)), np.tile(cluster, (8, 1)), x == 0
    x[1] = cluster[1] // 2
    y[2, x[2] > 1] = np.nan
    y[3] = y[3, is_first].repeat(5) + x[3]
    cluster[4] = group
    y[5, 0], y[6] = np.inf, np.nan
    x[7, group == 1] = 1
    expected = [Status.OK, Status.CONSTANT_IN_CLUSTERS, Status.TOO_FEW_ROWS, Status.PERFECT_FIT]
    expected += [Status.TOO_FEW_CLUSTERS, Status.NON_FINITE, Status.TOO_FEW_ROWS]
    fit = fitted(x, y, group, cluster)
    assert fit.status.tolist() == [*expected, Status.CONSTANT_COVARIATE]
    assert np.isnan(fit.slope[1:7]).all()
    assert np.isnan(fit.random_covariance[1:7]).all()
    assert np.isnan(jaxreg.slope_difference(fit).pvalue).tolist() == [False] + [True] * 7
    same(at(fit, 0), fitted(x[0], y[0], group, cluster[0]), 1e-7)


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(criterion, "MOST_STEPS", 1)
    x, y, group, cluster = trials(count=1)
    # No other test has this many clusters, so its trace is its own.
    fit = jaxreg.fit(x, y[0], group, cluster=cluster, n_clusters=37, random="slope")
    assert fit.status == Status.NOT_CONVERGED
    assert np.isnan(fit.slope).all()


def test_a_control_that_adds_nothing_changes_nothing_and_one_of_the_groups_leaves_the_slopes():
    x, y, group, cluster = trials(count=1)
    z = np.sin(np.arange(x.size))
    plain = fitted(x, y[0], group, cluster, adjust=np.c_[z, 0 * z])
    twice = fitted(x, y[0], group, cluster, adjust=np.c_[z, 2 * z])
    lost = fitted(x, y[0], group, cluster, adjust=np.c_[z, group])
    same(jaxreg.ancova(twice), jaxreg.ancova(plain), 1e-7)
    same(jaxreg.slope_difference(lost), jaxreg.slope_difference(plain), 1e-7)
    assert lost.status == Status.SLOPES_ONLY


@pytest.mark.slow
def test_gradients_are_those_of_the_whole_fit_also_at_a_variance_of_zero():
    x, outcomes, _, cluster = trials(2, 2, 24, np.c_[[1, 0]], np.c_[[0.5, 0]])

    @jax.jit
    @jax.value_and_grad
    def pvalue(values):
        return jaxreg.equal_slopes(fitted(*values, cluster % 3, cluster, n_groups=3)).pvalue

    for y in outcomes:
        values = np.stack([x, y])
        change = 1e-5 * np.random.default_rng(0).normal(size=values.shape)
        by_differences = (pvalue(values + change)[0] - pvalue(values - change)[0]) / 2
        close((pvalue(values)[1] * change).sum(), by_differences, 1e-4)


@pytest.mark.parametrize("random", RANDOM)
def test_float32_keeps_about_four_digits(random):
    x, y, group, cluster = trials(count=200, intercept_sd=np.c_[[0, 1, 3, 30] * 50])
    with jaxreg.engine("numpy"):
        exact = jaxreg.slope_difference(fitted(x, y, group, cluster, random))
        rough = jaxreg.slope_difference(fitted(*map(np.float32, (x, y)), group, cluster, random))
    assert rough.estimate.dtype == np.float32
    close((rough.estimate - exact.estimate) / exact.stderr, np.zeros(200), atol=2e-3)
    close(rough.stderr, exact.stderr, 2e-3)


@pytest.mark.parametrize("random", RANDOM)
def test_small_trials_converge_and_hold_their_level(random):
    rng = np.random.default_rng(0)
    sds = rng.choice([0, 0, 0.5, 2], (4000, 1)), rng.choice([0, 0, 0.2, 1], (4000, 1))
    data = trials(0, 4000, 24, sds[0], sds[1] * (random == "slope"))
    with jaxreg.engine("numpy"):
        test = jaxreg.equal_slopes(fitted(*data, random))
    assert np.mean(test.status == Status.OK) > 0.999
    assert 0.035 < np.mean(test.pvalue < 0.05) < 0.065


@pytest.mark.slow
def test_a_cluster_that_the_bootstrap_draws_twice_counts_as_two():
    from jaxreg._fitting.design.arguments import checked_data
    from jaxreg._fitting.fitted_model import fit_of
    from jaxreg._fitting.mixed.fitting import fit_mixed

    x, y, group, cluster = trials(count=1)
    times = np.tile([2, 1, 0], 8)
    data = checked_data(x, y[0], group, {"cluster": cluster, "n_clusters": 24, "random": "slope"})
    weighted = jax.jit(
        lambda: data.map(lambda r: fit_of(fit_mixed(data.spec, r, jnp.array(times))))
    )
    rows = np.arange(120).reshape(24, 5).repeat(times, 0).ravel()
    copied = fitted(x[rows], y[0, rows], group[rows], cluster)
    same(jaxreg.slope_difference(weighted()), jaxreg.slope_difference(copied), 1e-6)
    close(weighted().random_covariance, copied.random_covariance, 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cluster": None, "n_clusters": None}, "random needs cluster"),
        ({"random": "slopes"}, "must be one of"),
        ({"family": "negative_binomial"}, 'Use family="poisson" with random'),
        ({"covariance": "CR1"}, "cannot be used with random. Leave it out"),
        ({"absorb": np.arange(120) % 4}, "one grouping factor"),
    ],
)
def test_what_does_not_combine_is_refused(options, words):
    x, y, group, cluster = trials(count=1)
    with pytest.raises(ValueError, match=words):
        jaxreg.fit(x, y, group, **{"cluster": cluster, "random": "slope"} | options)


def test_functions_that_need_fixed_effects_refuse():
    x, y, group, cluster = trials(count=1)
    fit, model = fitted(x, y[0], group, cluster), {"cluster": cluster, "random": "slope"}
    key, statistic = jax.random.key(0), jaxreg.slope_difference
    for call, words in [
        (lambda: jaxreg.merge(fit, fit), "Join them first"),
        (lambda: jaxreg.nested_models(fit), "use equal_lines"),
        (lambda: jaxreg.shrink_variances(fit), "cannot be used with random"),
        (lambda: jaxreg.fit_multiple(np.c_[x, x**2], y, group, **model), "takes one x"),
        (lambda: jaxreg.fit_segments(x, y, group, 0 * group, n_segments=1, **model), "with by"),
        (lambda: jaxreg.bootstrap(key, statistic, x, y, group, scheme="wild", **model), "pairs"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_eigenvalues_and_vectors(size):
    halves = np.random.default_rng(size).normal(size=(20, size, size))
    matrices = (halves + halves.swapaxes(1, 2)) * np.logspace(-200, 200, 20)[:, None, None]
    matrices[0], matrices[1] = np.eye(size), 1
    values, vectors = map(np.asarray, jax.jit(jax.vmap(eigen))(matrices))
    unit = np.abs(values).max(1, keepdims=True)
    close(np.sort(values) / unit, np.linalg.eigvalsh(matrices) / unit, atol=1e-13)
    images = (vectors @ matrices - values[..., None] * vectors) / unit[..., None]
    close(images, 0 * images, atol=1e-11)
    close(vectors @ vectors.swapaxes(1, 2), np.tile(np.eye(size), (20, 1, 1)), atol=1e-13)
