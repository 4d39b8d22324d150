"""Outcomes that share a design get what each would get alone."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._core import reductions
from jaxreg._fitting import dispatch
from jaxreg._runtime import reading
from tests.helpers import at, close, same


def outcomes(seed, n_groups=2, shape=(24,)):
    """A design with unused rows, and outcomes of which a third have some fault."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.arange(60) % n_groups)
    x, y = rng.normal(size=60), rng.normal(size=(*shape, 60)) + group
    weights, controls = rng.uniform(0.5, 2, 60), rng.normal(size=(60, 2))
    x[0], group[1], weights[2], controls[3, 0] = np.nan, -1, 0, np.nan
    flat = y.reshape(-1, 60)
    flat[:, :2], flat[1, ::4], flat[2], flat[3, 9] = np.nan, np.nan, np.nan, np.inf
    flat[4], flat[5], flat[6, np.nanargmax(x)] = 0.1, 1 + 2 * x, np.nan
    flat[7, group == 1], flat[8] = np.nan, flat[8] * np.exp(3 * rng.normal(size=60))
    return x, y, group, weights, controls


def alone(function, x, y, group, **options):
    """With a design for each outcome, nothing is shared."""
    with jaxreg.engine("numpy"):
        return function(np.broadcast_to(x, y.shape), y, group, **options)


def same_fit(actual, expected):
    """Of 17 groups in 60 rows some always lack a line, so nothing is pooled over them all."""
    same(actual, expected, 1e-9, 1e-10, r"residual_variance|\.df" * (actual.count.shape[-1] == 17))
    for name in ("count", "x_min", "x_max"):
        np.testing.assert_array_equal(getattr(actual, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("n_groups", "covariance"), [(2, "pooled"), (3, "HC3"), (12, "separate"), (17, "pooled")]
)
def test_with_weights_controls_and_missing_values(n_groups, covariance):
    for seed in range(3):
        x, y, group, weights, controls = outcomes(seed, n_groups)
        options = {"n_groups": n_groups, "weights": weights, "adjust": controls}
        with jaxreg.engine("numpy"):
            fit = jaxreg.fit(x, y, group, covariance=covariance, **options)
        same_fit(fit, alone(jaxreg.fit, x, y, group, covariance=covariance, **options))


@pytest.mark.device
def test_under_jit_with_several_designs(monkeypatch):
    monkeypatch.setattr(reading, "_outcomes_at_once", lambda *_: 32)  # Several turns
    x, y, group, *_ = outcomes(0, shape=(2, 12))
    designs = np.stack([x, x**2])[:, None]
    expected = alone(jaxreg.fit, designs, y, group)
    same_fit(jax.jit(jaxreg.fit)(designs, y, group), expected)
    with jaxreg.engine("numpy"):
        same_fit(jaxreg.fit(designs, y, group), expected)


def test_only_incomplete_outcomes_are_read_again(monkeypatch):
    x, y, group, *_ = outcomes(0)
    seen, rows_at = [], dispatch.rows_at
    monkeypatch.setattr(dispatch, "rows_at", lambda *args: seen.append(args[1]) or rows_at(*args))
    with jaxreg.engine("numpy"):
        jaxreg.compare(x, y, group, covariance="pooled")
    assert set(seen[0][0].tolist()) - {8} == {1, 2, 3, 6, 7}


@pytest.mark.slow
def test_gradients_pass_over_missing_values():
    x, y, group, *_ = outcomes(0)
    y = y[[0, 1, 6, *range(9, 24)]]

    def total(x, y, shape):
        return jaxreg.equal_slopes(
            jaxreg.fit(jax.numpy.broadcast_to(x, shape), y, group)
        ).pvalue.sum()

    shared, apart = (jax.grad(total, (0, 1))(x, y, shape) for shape in (x.shape, y.shape))
    assert np.isfinite(shared[0]).all()
    same(shared, apart)


@pytest.mark.device
def test_large_offsets_cost_no_digits(precision):
    x, y, group, *_ = outcomes(0)
    offset = 1e12 if precision == "float64" else 1e3
    x, y = ((values + offset).astype(precision) for values in (x, y[9:]))
    with jaxreg.engine("numpy"):
        fit = jaxreg.fit(x, y, group)
    with jaxreg.precision("float64"):
        expected = alone(jaxreg.fit, x.astype(float) - offset, y.astype(float) - offset, group)
    eps = np.finfo(precision).eps
    close(fit.slope, expected.slope, 0, 8 * eps)
    close(fit.slope_stderr, expected.slope_stderr, 8 * eps)


def test_bounded_sums_are_within_their_stated_error():
    rng = np.random.default_rng(0)
    terms = rng.uniform(-1, 1, (6, 2048)) * np.array([[1e-280], [1e-3], [1], [3], [1e300], [0]])
    terms[2], terms[3] = np.nextafter(1, 0), -3
    bounds = np.abs(terms).max(-1)
    [found] = reductions.bounded_sums([terms], [bounds])
    for total, row, bound in zip(found.tolist(), terms, bounds):
        error = abs(Fraction(total) - sum(map(Fraction, row)))
        assert error <= 2 * row.size * math.ulp(1.0) * bound
    assert np.isnan(reductions.bounded_sums([terms[:1]], [np.array([np.inf])])[0]).all()


def test_a_lone_extreme_value_does_not_hide_collinearity():
    """The rounding of short sums grows with their largest term."""
    rng, group = np.random.default_rng(0), np.arange(2000) % 2
    x = np.where(np.arange(2000) < 4, rng.normal(size=(40, 2000)), 0.1)
    rows = np.stack([x, 0.7 * x + 3], -1), rng.normal(size=2000), group
    assert (jaxreg.fit_multiple(*rows, covariance="pooled").status == jaxreg.Status.COLLINEAR).all()
    assert (jaxreg.fit_multiple(*rows).status != jaxreg.Status.OK).all()


@pytest.mark.parametrize("n_outcomes", [1, 9])
@pytest.mark.parametrize("variable", ["x", "y", "adjust"])
def test_an_infinite_value_spoils_only_its_own_groups_moments(variable, n_outcomes):
    rng, group = np.random.default_rng(0), np.arange(60) % 2
    data = {"x": rng.normal(size=60), "y": rng.normal(size=(n_outcomes, 60))}
    data["adjust"] = rng.normal(size=(60, 1))
    expected = jaxreg.fit(group=group, **data).moments
    data[variable].flat[[0, 2]] = np.inf, -np.inf
    fit = jaxreg.fit(group=group, **data)
    assert fit.status[0] == jaxreg.Status.NON_FINITE
    close(fit.moments.cross[:, 1], expected.cross[:, 1])


@pytest.mark.parametrize("n_groups", [2, 40])
@pytest.mark.parametrize("n_controls", [0, 1])
def test_a_stray_group_code_is_flagged_under_jit(n_groups, n_controls):
    x, y, z = np.random.default_rng(0).normal(size=(3, 400))
    group, controls = np.arange(400) % n_groups, z[:, None] if n_controls else None
    group[7] = n_groups
    fit = jax.jit(lambda codes: jaxreg.fit(x, y, codes, n_groups=n_groups, adjust=controls).status)
    assert fit(group) == jaxreg.Status.INVALID_INPUT


@pytest.mark.slow
def test_a_compiled_program_refits_an_outcome_whose_rows_lie_far_from_the_rest():
    x, y, group, _, controls = outcomes(0)
    x[:30] += 1e9
    y = y[9:]
    y[1, :30] = np.nan
    fit = jax.jit(jaxreg.fit)(x, y, group, adjust=controls)
    same(at(fit, 1), jaxreg.fit(x[30:], y[1, 30:], group[30:], adjust=controls[30:]))


@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_segments_of_very_different_lengths(is_traced):
    rng, lengths = np.random.default_rng(0), [10] * 30 + [50, 900]
    segment = rng.permutation(np.repeat(np.arange(32), lengths))
    x, y, z = rng.normal(size=(3, segment.size))
    group = np.argsort(np.argsort(segment, kind="stable")) % 2

    def fitted(segment):
        return jaxreg.fit_segments(x, y, group, segment, n_segments=32, adjust=z[:, None])

    fit = (jax.jit(fitted) if is_traced else fitted)(segment)
    for i in (0, 30, 31):
        rows = segment == i
        same(at(fit, i), jaxreg.fit(x[rows], y[rows], group[rows], adjust=z[rows, None]))
