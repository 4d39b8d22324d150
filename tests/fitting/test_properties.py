"""What must not change the answer, and what a bad dataset may not do to its neighbours."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxreg
from jaxreg import RegionKind, Status
from tests.helpers import at, close, public_leaves, same, two_groups

seeds = st.integers(0, 2**31)
quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)
TESTS = "equal_lines", "equal_slopes", "equal_adjusted_means", "equal_variances"
EFFECTS = "ancova", "safer_ancova", "average_distance"


def pvalues(result):
    return np.array([getattr(result, name).pvalue for name in TESTS + EFFECTS])


@quick
@given(seeds)
def test_row_order(seed):
    data, order = two_groups(seed), np.random.default_rng(seed).permutation(40)
    same(jaxreg.compare(*(each[:, order] for each in data)), jaxreg.compare(*data), 1e-7)


@quick
@given(seeds)
def test_swapping_groups_flips_signs(seed):
    x, y, group = two_groups(seed)
    a, b = jaxreg.compare(x, y, group), jaxreg.compare(x, y, 1 - group)
    close(pvalues(b), pvalues(a))
    close(b.ancova.low, -a.ancova.high)
    close(b.region.low, a.region.low, 1e-7, gaps=True)
    close(b.region.sign(1.0), -a.region.sign(1.0))


@quick
@given(
    seeds, st.sampled_from([(1.7e9, 1.0), (0.0, 2.0**-30), (-(2.0**40), 2.0**20)]), st.booleans()
)
def test_shifting_and_scaling(seed, change, both):
    x, y, group = two_groups(seed)
    # On a grid of 2^-16 the changed values are exact, so only the arithmetic is under test.
    x, y, (shift, scale) = np.round(x * 2**16) / 2**16, np.round(y * 2**16) / 2**16, change
    a = jaxreg.compare(x, y, group)
    b = jaxreg.compare(shift + scale * x, shift + scale * y if both else y, group)
    assert (b.status == Status.OK).all()
    close(pvalues(b), pvalues(a))
    close(b.region.low, shift + scale * a.region.low, 1e-8, gaps=True)


def test_padding_nan_and_masked_rows_are_left_out():
    x, y, group = two_groups(0)
    padded = jaxreg.compare(
        x, np.where(np.arange(40) < 30, y, np.inf), np.c_[group[:, :30], group[:, 30:] - 9]
    )
    x[:, 30:34], y[:, 34:] = np.nan, np.nan
    same(jaxreg.compare(x, y, group), padded)
    same(jaxreg.compare(np.ma.masked_invalid(x), y, group), padded)
    same(jaxreg.fit(x[:, :30], y[:, :30], group[:, :30] == 1), padded.fit)
    assert (padded.fit.count.sum(-1) == 30).all()
    close(padded.fit.x_max[:, 1], np.where(group == 1, x, -np.inf)[:, :30].max(1))


def test_compare_equals_the_loop_and_the_single_functions():
    data = two_groups(1)
    result = jaxreg.compare(*data, alpha=0.1)
    for i in range(3):
        same(jaxreg.summarize(jaxreg.fit(*at(data, i)), alpha=0.1), at(result, i))
    for name in (*TESTS, "equal_intercepts"):
        same(getattr(jaxreg, name)(result.fit), getattr(result, name))
    for name in EFFECTS:
        same(getattr(jaxreg, name)(result.fit, alpha=0.1), getattr(result, name))
    region = jaxreg.johnson_neyman(result.fit, alpha=0.1, simultaneous=True)
    same(region, result.simultaneous_region)


def test_dataset_axes_broadcast():
    x, y, group = two_groups(2)
    fit = jaxreg.fit(x[:2, None], y[:3], group[0])
    same(at(fit, (1, 2)), jaxreg.fit(x[1], y[2], group[0]))
    gaps = jaxreg.difference(fit, np.arange(4.0).reshape(4, 1, 1))
    close(gaps.estimate[3], np.diff(fit.intercept + 3 * fit.slope)[..., 0])


def test_merged_and_segmented_equal_whole():
    x, y, group = two_groups(3)
    x += 1e6
    whole = jaxreg.fit(x, y, group, covariance="pooled")
    for first in (np.arange(40) < 13, group == 0, np.zeros(40, bool)):
        parts = (
            jaxreg.fit(x, y, np.where(side, group, -1).astype(np.int32), covariance="pooled")
            for side in (first, ~first)
        )
        same(jaxreg.merge(*parts), whole)
    order = np.random.default_rng(0).permutation(x.size)
    long = [each.ravel()[order] for each in (x, y, group, np.arange(x.size) // 40)]
    same(jaxreg.fit_segments(*long, n_segments=64, covariance="pooled"), whole)
    with pytest.raises(ValueError, match="segment holds the code 63"):
        jaxreg.fit_segments(*long, n_segments=60, covariance="pooled")


def spoiled():
    x, y, group = two_groups(4)
    group[0], group[1, 2:], group[1, :2] = 0, 0, 1
    x[2, group[2] == 1] = 0.1
    y[3] = 0.1 + 0.3 * x[3] + 0.7 * group[3]
    x[4, 5], y[5, 6], group[6, 0], y[7], y[8] = np.inf, -np.inf, 2, np.nan, 0.3
    few, flat, perfect, infinite, invalid = (Status(code) for code in (1, 2, 4, 5, 6))
    return (x, y, group), [few, few, flat, perfect, infinite, infinite, invalid, few, perfect]


def test_bad_datasets_get_a_status_and_leave_the_rest_alone(precision):
    data, expected = spoiled()
    with jaxreg.engine("numpy"):  # The engines round differently.
        result, clean = jaxreg.compare(*data), jaxreg.compare(*two_groups(4))
    assert result.status[:9].tolist() == expected
    assert (result.region.kind[:9] == RegionKind.UNDEFINED).all()
    for path, leaf in public_leaves(at(result, slice(9))).items():
        if path.startswith((".ancova", ".equal_adjusted_means")):
            leaf = np.delete(leaf, [1, 2])  # These lack only a line, which ANCOVA does not need.
        if leaf.dtype.kind == "f" and not path.startswith(".fit"):
            assert np.isnan(leaf).all(), path
    assert result.ancova.status[1:3].tolist() == [Status.OK] * 2
    same(at(result, slice(9, None)), at(clean, slice(9, None)), 0, 0)


def test_weights():
    x, y, group = two_groups(5)
    weights = np.ones_like(x)
    weights[0, 0], weights[1, 0], weights[2, 0], weights[3, 0] = -1, np.inf, 0, np.nan
    fit = jaxreg.fit(x, y, group, weights=weights)
    assert fit.status[:2].tolist() == [Status.INVALID_INPUT, Status.NON_FINITE]
    group[2:4, 0] = -1
    same(at(fit, slice(2, None)), at(jaxreg.fit(x, y, group), slice(2, None)))


def test_no_rows_at_all():
    assert jaxreg.fit(np.zeros(0), np.zeros(0), np.zeros(0, int)).status == Status.TOO_FEW_ROWS


def test_float32_says_when_digits_are_lost():
    x, y, group = two_groups(6)
    y[0], x[1] = x[0] + 0.01 * y[0], x[1] + 1e5
    x[2], y[2] = x[2] * 1e-9, y[2] * 1e-9
    exact = jaxreg.compare(x, y, group)
    with jaxreg.precision("float32"):
        result = jaxreg.compare(x, y, group)
    assert result.status[:3].tolist() == [Status.LOW_PRECISION, Status.LOW_PRECISION, Status.OK]
    close(result.ancova.stderr[:2], exact.ancova.stderr[:2], 0.05)
    close(pvalues(result)[:, 2:], pvalues(exact)[:, 2:], 1e-3)


def test_float32_holds_with_a_million_rows():
    x, y, group = two_groups(7, (1_000_003,))
    x, y = (x + 100).astype(np.float32), (y + 100).astype(np.float32)
    exact = jaxreg.fit(x.astype(float), y.astype(float), group)
    for fit in (
        jaxreg.fit(x, y, group),
        at(jaxreg.fit_segments(x, y, group, 0 * group, n_segments=1), 0),
    ):
        assert fit.slope.dtype == np.float32
        close(fit.slope, exact.slope, 1e-5)
        close(fit.residual_variance, exact.residual_variance, 1e-5)


@pytest.mark.parametrize("covariance", ["pooled", "separate"])
@pytest.mark.slow
def test_gradients_match_differences(covariance):
    x, y, group = at(two_groups(8), 0)
    y[9] = np.nan

    def numbers(x, y):
        fit = jaxreg.fit(x, y, group, covariance=covariance)
        effect = jaxreg.ancova(fit)
        return effect.estimate + effect.pvalue + jaxreg.equal_slopes(fit).pvalue

    value_and_grad = jax.jit(jax.value_and_grad(numbers, (0, 1)))
    step = np.random.default_rng(0).normal(size=(2, 40)) * 1e-6
    ahead, behind = (value_and_grad(x + s * step[0], y + s * step[1])[0] for s in (1, -1))
    close(np.sum(np.array(value_and_grad(x, y)[1]) * step), (ahead - behind) / 2, 1e-6)


def test_a_bad_neighbour_keeps_shared_gradients_finite():
    x, y, group = two_groups(9, (2, 40))
    group[0] = 0
    gradient = jax.jit(jax.grad(lambda x: jaxreg.ancova(jaxreg.fit(x, y, group)).pvalue[1]))(x[0])
    assert np.isfinite(gradient).all()
    assert gradient.any()


@pytest.mark.slow
def test_region_edges_have_gradients_beside_empty_regions_and_bad_datasets():
    x, y, group = two_groups(9, (8, 40))
    group[0] = 0

    @jax.jit
    @jax.value_and_grad
    def edges(x):
        return jnp.nansum(jaxreg.johnson_neyman(jaxreg.fit(x, y, group)).low)

    step = np.random.default_rng(0).normal(size=40) * 1e-7
    close(edges(x[1])[1] @ step, (edges(x[1] + step)[0] - edges(x[1] - step)[0]) / 2, 1e-5)


def test_new_numbers_do_not_retrace():
    fit = jaxreg.fit(*two_groups(10))
    counted = jax.jit(chex.assert_max_traces(lambda at, a: jaxreg.difference(fit, at, alpha=a), 1))
    same(counted(1.0, 0.05), jaxreg.difference(fit, 1.0))
    same(jax.vmap(lambda one: jaxreg.difference(one, 2.0, alpha=0.01))(fit), counted(2.0, 0.01))
    jaxreg.compare(*two_groups(10))
    with jax.no_tracing(True):
        jaxreg.compare(*two_groups(11), alpha=0.2)
        jaxreg.difference(fit, 3.0, alpha=0.2)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x, g, f: jaxreg.fit(x, x[:-1], g), ValueError, r"y has shape \(39,\)"),
        (lambda x, g, f: jaxreg.fit(x, x, g * 1.0), TypeError, "group must hold integer"),
        (lambda x, g, f: jaxreg.fit(x.astype(str), x, g), TypeError, "jaxreg.analyze"),
        (
            lambda x, g, f: jaxreg.fit(jnp.ones((2, 40)), jnp.ones((3, 40)), g),
            ValueError,
            "broadcast",
        ),
        (
            lambda x, g, f: jaxreg.fit(x, x, g, covariance="hc3"),
            ValueError,
            "'HC3', 'CR1', 'CR3'; got 'hc3'",
        ),
        (lambda x, g, f: jaxreg.fit(x, x, g, n_groups=1), ValueError, "n_groups must be at least"),
        (lambda x, g, f: jaxreg.fit_multiple(x, x, g), ValueError, "rows, covariates"),
        (lambda x, g, f: jaxreg.compare(x, x, g, alpha=5), ValueError, "5% is 0.05"),
        (lambda x, g, f: jaxreg.ancova(x), TypeError, "must be a Fit"),
        (lambda x, g, f: jaxreg.ancova(f, pairs=[(0, 2)]), ValueError, "codes below 2"),
        (lambda x, g, f: jaxreg.band(f, 1.0), ValueError, "grid must have shape"),
        (lambda x, g, f: jaxreg.band(f, x, within=(2, 1)), ValueError, "low <= high"),
        (lambda x, g, f: jaxreg.precision("double"), ValueError, "'float64'"),
    ],
)
def test_bad_calls_say_what_to_mend(call, error, words):
    x, y, group = at(two_groups(0), 0)
    with pytest.raises(error, match=words):
        call(x, group, jaxreg.fit(x, y, group))


def test_results_are_immutable_and_readable():
    fit = jaxreg.fit(*two_groups(0))
    assert "status=[OK, OK, ..., OK, OK] shape (64,)" in repr(fit)
    assert Status(fit.status[0]) is Status.OK
    with pytest.raises(AttributeError):
        fit.slope = 1
