import itertools
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import Status
from jaxreg._potthoff.bound import ranked
from tests.helpers import at, close, printed, same
from tests.potthoff import definition

PAPER_V = """
.24 1.16 1.30 1.09 -1.76 -.84 -.69 -1.31 -2.93 -2.01 -1.86 -2.71 -3.78 -2.28 -2.04 -4.65
-2.96 -2.69 -3.70 .75 2.92 3.27 -2.18 -.82 -.60 -.54 -2.09 .09 .44 -3.60 -2.24 -2.02 -2.50 -3.75
-1.57 -1.23 -4.43 -3.07 -2.85 -3.65"""


def designs(seed, m, n, count=12):
    """Whole numbers with light to heavy ties, and a different number of rows in each dataset."""
    rng = np.random.default_rng(seed)
    levels = rng.choice([3, 6, 40, 400], (count, 1))
    x, w = (rng.integers(0, levels, (count, size)).astype(float) for size in (m, n))
    x[:, :2], w[:, :2] = [0, 2], [1, 2]
    y, z = (2 * v + rng.integers(0, levels, v.shape) for v in (x, w))
    for v in (x, z):
        v[:, 2:][rng.random(v[:, 2:].shape) < 0.15] = np.nan
    return x, y, w, z + rng.integers(0, 2, (count, 1))


def present(data, index):
    x, y, w, z = (each[index] for each in data)
    first, second = ~np.isnan(x + y), ~np.isnan(w + z)
    return x[first], y[first], w[second], z[second]


def matches(result, v, alpha, unit, precision):
    s, *expected = definition.summary(v, float(result.q), alpha)
    assert (result.n_quadruples, result.n_positive) == (v.size, s)
    tolerance = 1e-12 if precision == "float64" else 2e-4
    close(
        np.array([result.estimate, result.low, result.high]) / unit, expected, tolerance, tolerance
    )


@pytest.mark.device
def test_the_papers_example(precision):
    x, y, _ = jaxreg.datasets.arrays("potthoff")
    result = jaxreg.potthoff_intercepts(x[:5], y[:5], x[5:], y[5:], alpha=0.1)
    assert (result.n_quadruples, result.n_positive, result.method) == (40, 9, "exact")
    printed(
        np.array([result.proportion, result.statistic, result.low, result.high]),
        ".225 -1.041 -3.78 1.30",
    )
    close([result.q1, result.q2, result.estimate], [0.0687908125, 0.0697650396, -2.013681], 5e-6)
    matrix = jaxreg.potthoff_matrix(x[:5], x[5:])
    v = definition.values(x[:5], y[:5], x[5:], y[5:], np.asarray(matrix.quadruples).T)
    close(np.sort(v), np.sort(np.array(PAPER_V.split(), float)), 0, 0.00501)
    sums = [
        2 * np.arcsin(np.asarray(rho, float)[np.tril_indices(40, -1)]).sum()
        for rho in (matrix.rho1, matrix.rho2)
    ]
    # He added 780 terms of four decimals each.
    close(sums, [628.732, 638.516], 0, 780 * 5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 0.1, 2.54e-3])
def test_small_designs_match_the_definition_in_any_unit(unit, precision):
    data = designs(0, 7, 10)
    result = jaxreg.potthoff_intercepts(*(each * unit for each in data), alpha=0.2)
    slopes = jaxreg.potthoff_slopes(*(each * unit for each in data), alpha=0.2)
    for index in range(12):
        x, y, w, z = present(data, index)
        found, one = definition.quadruples(x, w), at(result, index)
        close(
            [one.q1, one.q2],
            definition.bounds(x, w, found),
            1e-9 if precision == "float64" else 1e-5,
        )
        matches(one, definition.values(x, y, w, z, found), 0.2, unit, precision)
        matches(at(slopes, index), definition.slope_differences(x, y, w, z), 0.2, 1, precision)
    close(result.pvalue, 2 * stats.norm.sf(np.abs(result.statistic)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 0.1])
def test_larger_designs_are_searched_to_the_same_values(unit, precision):
    data = designs(1, 36, 50)
    if precision == "float32":  # Finer data have slopes that float32 cannot tell apart.
        data = tuple(
            np.where(np.nanmax(data[0], 1, keepdims=True) > 40, each // 10, each) for each in data
        )
    scaled = [each * unit for each in data]
    result = jaxreg.potthoff_intercepts(*scaled, method="nonzero", n_samples=1000)
    slopes = jaxreg.potthoff_slopes(*scaled)
    for index in range(12):
        x, y, w, z = present(data, index)
        v = definition.values(x, y, w, z, definition.quadruples(x, w))
        matches(at(result, index), v, 0.05, unit, precision)
        matches(at(slopes, index), definition.slope_differences(x, y, w, z), 0.05, 1, precision)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "n", "method"), [(7, 10, "dense"), (36, 50, "stratified")])
def test_random_ranking_of_ties(m, n, method):
    data, key = designs(2, m, n, 6), jax.random.key(3)
    data = tuple(np.nan_to_num(each) for each in data)
    result = jaxreg.potthoff_intercepts(
        *data, ties="random", key=key, method=method, n_samples=1000
    )
    for index in range(6):
        x, y, w, z = present(data, index)
        ranks = [np.argsort(sample.order) for sample in ranked(x, w, key, True)]
        found = definition.quadruples(x, w, *ranks)
        matches(at(result, index), definition.values(x, y, w, z, found), 0.05, 1, "float64")
        if method == "dense":
            close([result.q1[index], result.q2[index]], definition.bounds(x, w, found))


@pytest.mark.slow
def test_exact_equals_dense_and_sampling_is_within_its_error():
    rng = np.random.default_rng(4)
    x, w = rng.normal(size=(2, 3, 14))
    x[1], w[1], x[2] = np.round(x[1]), np.round(w[1]), x[2] ** 9
    exact = jaxreg.potthoff_bound(x, w)
    same(jaxreg.potthoff_bound(x, w, method="dense"), exact, 1e-8, 0)
    errors = []
    for scheme in ("simple", "nonzero", "stratified"):
        bound = partial(jaxreg.potthoff_bound, x[0], w[0], method=scheme, n_samples=10_000)
        runs = jax.vmap(bound)(key=jax.random.split(jax.random.key(0), 200))
        for estimates, truth in ((runs.q1, exact.q1[0]), (runs.q2, exact.q2[0])):
            assert abs(estimates.mean() - truth) < 4 * estimates.std() / np.sqrt(200)
        close(runs.q_stderr.mean(), runs.q.std(), 0.25)
        errors.append(runs.q_stderr.mean())
        if scheme != "simple":  # The paper's claim for 10,000 samples.
            assert (np.abs(np.sqrt(runs.q / exact.q[0]) - 1) < 0.01).mean() >= 0.98
    assert errors == sorted(errors, reverse=True)


@pytest.mark.slow
def test_counts_past_two_to_the_31_without_64_bit_types():
    rng = np.random.default_rng(5)
    x, w = rng.integers(0, 5, (2, 600)).astype(float)
    y, z = (v + rng.integers(0, 4, 600) for v in (x, w))
    with jaxreg.precision("float32"):
        result = jaxreg.potthoff_intercepts(x, y, w, z)
    # The rows take few distinct values, so the definition runs on those, with multiplicities.
    (a, times0), (b, times1) = (
        np.unique(np.c_[p], axis=0, return_counts=True) for p in ((x, y), (w, z))
    )
    i, big_i, j, big_j = found = definition.quadruples(a[:, 0], b[:, 0])
    v, times = (
        definition.values(*a.T, *b.T, found),
        times0[i] * times0[big_i] * times1[j] * times1[big_j],
    )
    assert result.n_quadruples == times.sum() > 2**33
    assert result.n_positive == times @ (np.sign(v) + 1) / 2
    assert result.method == "stratified"
    k = 0.5 - stats.norm.isf(0.025) * np.sqrt(float(result.q))
    expected = np.quantile(v, [k, 0.5, 1 - k], weights=times, method="inverted_cdf")
    close([result.low, result.estimate, result.high], expected, 1e-6)


def test_statuses_and_unbounded_intervals():
    x, y, w, z = designs(0, 7, 10)
    w[0] += 1000
    x[1], x[2, 1:], y[3, 0], w[4, 0], x[5, 2:] = 1, np.nan, np.inf, np.inf, np.nan
    result = jaxreg.potthoff_intercepts(x, y, w, z, alpha=0.01)
    assert result.status[:6].tolist() == [Status(code) for code in (7, 2, 1, 5, 5, 0)]
    assert np.isnan([result.pvalue[:5], result.estimate[:5], result.n_positive[:5]]).all()
    assert (result.low[5], result.high[5]) == (-np.inf, np.inf)


def test_float32_says_when_an_offset_has_cost_digits():
    x, y, w, z = (each / 7 for each in designs(0, 7, 10))
    x[0], w[0] = x[0] + 1e6, w[0] + 1e6
    with jaxreg.precision("float32"):
        result = jaxreg.potthoff_intercepts(x, y, w, z)
    assert result.status.tolist() == [Status.LOW_PRECISION] + [Status.OK] * 11


@pytest.mark.slow
def test_outcomes_share_a_design_unless_their_missing_rows_differ():
    x, y, w, z = designs(6, 7, 10)
    for outcomes in (np.nan_to_num(z), z):
        expected = jaxreg.potthoff_intercepts(
            np.tile(x[0], (12, 1)), y, np.tile(w[0], (12, 1)), outcomes
        )
        same(jax.jit(jaxreg.potthoff_intercepts)(x[0], y, w[0], outcomes), expected)


@pytest.mark.device
def test_matrix_matches_the_definition():
    x, _, w, _ = present(designs(7, 7, 10), 0)
    matrix = jaxreg.potthoff_matrix(x, w)
    found = np.asarray(matrix.quadruples).T
    assert set(zip(*found)) == set(zip(*definition.quadruples(x, w)))
    close([matrix.rho1, matrix.rho2], definition.correlations(x, w, found))


def test_sizes_past_a_limit_are_refused():
    x = np.arange(5000.0)
    for call, words in [
        (lambda: jaxreg.potthoff_slopes(x, x, x, x), "5,000 rows.*at most 4,096"),
        (lambda: jaxreg.potthoff_bound(x[:60], x[:60], method="dense"), "3,132,900"),
        (lambda: jaxreg.potthoff_matrix(x[:40], x[:40]), r"matrices of [\d,]+ x .* GiB"),
        (lambda: jaxreg.potthoff_bound(x[:5], x[:5], ties="random"), "needs a key"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_kendalls_variance_with_tied_x():
    x = np.array([0.0, 0, 1, 2, 2, 2, 3])
    pairs = np.sign(x[:, None] - x)
    w = [
        (np.sign(np.subtract.outer(y, y)) * pairs)[pairs > 0].mean() / 2
        for y in itertools.permutations(range(7))
    ]
    data = designs(0, 7, 10)
    close(jaxreg.potthoff_slopes(np.tile(x, (12, 1)), *data[1:]).q1, np.var(w))


@pytest.mark.slow
def test_size_is_at_most_alpha_where_ancova_fails():
    rng = np.random.default_rng(8)
    x, w = rng.normal(size=8), rng.normal(size=16)
    spread = np.array([1e-4, 0.1, 0.3, 1, 3, 10, 1e4])[:, None, None]
    y, z = x + spread * rng.normal(size=(7, 2000, 8)), w + rng.normal(size=(7, 2000, 16))
    for test in (jaxreg.potthoff_intercepts, jaxreg.potthoff_slopes):
        result = test(x, y, w, z)
        # The inner five are variance ratios from 1/100 to 100.
        assert (result.pvalue[1:-1] < 0.05).mean(1).max() <= 0.05
        # The bound is not slack: it is the variance of w when one group's errors dominate.
        close(result.proportion[np.array([-1, 0])].var(1), [result.q1[0, 0], result.q2[0, 0]], 0.12)
    ancova = jaxreg.ancova(
        jaxreg.fit(np.r_[x, w], np.concatenate([y, z], -1), np.arange(24) >= 8, covariance="pooled")
    )
    assert (ancova.pvalue[-2] < 0.05).mean() > 0.12
