import itertools

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._resampling.permutation import freedman_lane
from tests.helpers import close, near_rate

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.device
def test_small_tests_match_every_permutation():
    rng = np.random.default_rng(0)
    x, group, one = rng.normal(size=8), np.arange(8) // 4, np.ones(8)
    y = x + group * (1 + x) + rng.normal(size=8)
    line, parallel, full = np.c_[one, x], np.c_[one, x, group], np.c_[one, x, group, x * group]
    every = np.array(list(itertools.permutations(range(8))))

    def residual(design, y):
        return y - y @ (design @ np.linalg.pinv(design))

    for hypothesis, small, large in [
        ("equal_lines", line, full),
        ("equal_slopes", parallel, full),
        ("ancova", line, parallel),
    ]:
        permuted = y - residual(small, y) + residual(small, y)[every]
        ratio = (residual(small, permuted) ** 2).sum(1) / (residual(large, permuted) ** 2).sum(1)
        exact = (ratio >= ratio[0] * (1 - 1e-9)).mean()
        options = {"hypothesis": hypothesis, "covariance": "pooled", "n_resamples": 40_000}
        found = jaxreg.permutation_test(KEY, x, y, group, **options).pvalue
        close(found, exact, 0, 4 * np.sqrt(exact * (1 - exact) / 40_000))


@pytest.mark.slow
def test_size_with_unequal_variances_and_different_intercepts():
    data = jaxreg.simulate(
        KEY, n=(30, 60), intercept=[0, 5], slope=2, sigma=[3, 1], n_datasets=1000
    )
    result = jaxreg.permutation_test(
        jax.random.key(1), *data, hypothesis="equal_slopes", n_resamples=99
    )
    near_rate(result.pvalue <= 0.05, 0.05)
    assert result.pvalue.min() == 0.01


@pytest.mark.slow
@pytest.mark.device
def test_westfall_young():
    rng = np.random.default_rng(1)
    x, group = rng.normal(size=30), np.arange(30) % 2
    y = rng.normal(size=(1000, 1, 30)) + 0.5 * rng.normal(size=(1000, 5, 30))
    y[:, 3] += 4 * group
    y[:, 4], y[:, 0, 3] = np.nan, np.nan
    options = {"n_resamples": 99, "covariance": "pooled"}
    result = jaxreg.westfall_young(KEY, x, y, group, **options)
    near_rate((result.adjusted_pvalue[:, :3] <= 0.05).any(1), 0.05)
    assert (result.adjusted_pvalue[:, 3] <= 0.05).all()
    assert np.isnan(result.adjusted_pvalue[:, 4]).all()
    assert (result.adjusted_pvalue[:, :4] >= result.pvalue[:, :4]).all()
    single = jaxreg.permutation_test(KEY, x, y[:, 1], group, block_size=7, **options)
    close(single.pvalue, result.pvalue[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize("hypothesis", ["equal_lines", "equal_slopes", "ancova"])
def test_the_default_holds_its_size_when_a_small_group_is_noisy(hypothesis):
    rng, group = np.random.default_rng(0), np.repeat([0, 1], [10, 30])
    x = rng.normal(size=(3000, 40))
    errors = rng.normal(size=(3000, 1, 40)) + rng.normal(size=(3000, 4, 40))
    y = errors * np.where(group, 1, 4)
    result = jaxreg.westfall_young(KEY, x, y, group, hypothesis=hypothesis, n_resamples=99)
    assert 0.03 < np.mean(result.pvalue <= 0.05) < 0.07
    assert 0.03 < np.mean(result.adjusted_pvalue.min(-1) <= 0.05) < 0.07


@pytest.mark.parametrize("hypothesis", ["equal_slopes", "ancova"])
def test_the_defaults_products_give_the_pvalues_of_refitting(hypothesis):
    rng, group = np.random.default_rng(0), np.repeat([0, 1, 2], [6, 10, 14])
    x, z = rng.normal(size=(2, 30))
    y = rng.normal(size=(6, 30)) * np.where(group, 1, 4)
    options = {"n_groups": 3, "adjust": z, "hypothesis": hypothesis, "n_resamples": 199}
    options["weights"] = rng.uniform(0.5, 2, 30)
    with jaxreg.engine("numpy"):
        by_products = jaxreg.westfall_young(KEY, x, y, group, **options)
        single = jaxreg.permutation_test(KEY, x, y, group, **options)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(freedman_lane, "is_refitted", lambda spec: True)
            refitted = jaxreg.westfall_young(KEY, x, y[:5], group, **options)
    close(single.pvalue, by_products.pvalue)
    close(refitted.pvalue, by_products.pvalue[:5])
