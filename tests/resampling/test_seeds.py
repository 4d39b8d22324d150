"""Resamples against their definitions in NumPy, with the draws that every release has made."""

import jax
import numpy as np
import pytest

import jaxreg
from benchmarks.accelerators.programs import simulating
from jaxreg._core import platforms
from jaxreg._resampling.draws import coin_flips
from tests.helpers import close

KEY, N_ROWS, N_RESAMPLES = jax.random.key(3), 30, 199
rng = np.random.default_rng(0)
GROUP = np.repeat([0, 1], [12, 18])
X, CONTROLS = rng.normal(size=N_ROWS), rng.normal(size=(N_ROWS, 3))
Y = X + rng.normal(size=(5, N_ROWS)) * (2 - GROUP) + GROUP * X * np.arange(5)[:, None] / 2
WEIGHTS = rng.uniform(0.5, 2, N_ROWS)
ROOT = np.sqrt(WEIGHTS)
DESIGN = np.column_stack([X * GROUP, np.ones(N_ROWS), X, GROUP, CONTROLS]) * ROOT[:, None]
MODEL = {"weights": WEIGHTS, "adjust": CONTROLS, "n_resamples": N_RESAMPLES}


def words():
    bits = jax.vmap(lambda b: jax.random.bits(jax.random.fold_in(KEY, b), (N_ROWS,), np.uint32))
    return np.asarray(bits(np.arange(N_RESAMPLES))).astype(np.int64)


def draws():
    return 12 * GROUP + (words() * np.bincount(GROUP)[GROUP] >> 32)


def hat(design):
    return design @ np.linalg.pinv(design)


def with_hc3(design, y):
    """The first coefficient, and its standard error, for each row of y."""
    influence, room = np.linalg.pinv(design)[0], 1 - hat(design).diagonal()
    return y @ influence, np.linalg.norm((y - y @ hat(design)) * influence / room, axis=-1)


def slope_gap(fit):
    return fit.slope[1] - fit.slope[0]


def expected_replicates(scheme, y):
    y = y * ROOT
    if scheme == "pairs":
        return [np.linalg.lstsq(DESIGN[rows], y[rows])[0][0] for rows in draws()]
    fitted = hat(DESIGN) @ y
    errors = (y - fitted) / np.sqrt(1 - hat(DESIGN).diagonal())
    if scheme == "wild":
        return with_hc3(DESIGN, fitted + np.where(words() >> 31, errors, -errors))[0]
    errors -= (np.bincount(GROUP, errors) / np.bincount(GROUP))[GROUP]
    return with_hc3(DESIGN, fitted + errors[draws()])[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme", ["pairs", *(pytest.param(s, marks=pytest.mark.slow) for s in ("residual", "wild"))]
)
def test_replicates_of_outcomes_that_share_a_design(scheme):
    options = {"scheme": scheme, "interval": "percentile", "keep_replicates": True}
    result = jaxreg.bootstrap(KEY, slope_gap, X, Y, GROUP, **MODEL, **options)
    expected = [expected_replicates(scheme, y) for y in Y]
    close(result.replicates, expected, 1e-8, 1e-10)
    close([result.low, result.high], np.quantile(expected, [0.025, 0.975], 1), 1e-8)


@pytest.mark.slow
def test_a_tpu_counts_the_same_draws():
    with simulating(platforms.Platform("tpu", 16 * 10**9)) as device, jaxreg.precision("float32"):
        data = jax.device_put((X, Y[0], GROUP), device)
        options = {"interval": "percentile", "keep_replicates": True}
        result = jaxreg.bootstrap(KEY, slope_gap, *data, **MODEL, **options)
    close(result.replicates, expected_replicates("pairs", Y[0]), 0, 1e-3)


@pytest.mark.slow
def test_studentized_pairs_by_definition():
    options = {"interval": "studentized", "covariance": "HC3"}
    result = jaxreg.bootstrap(KEY, jaxreg.slope_difference, X, Y[:2], GROUP, **MODEL, **options)
    for y, low, high in zip(Y * ROOT, result.low, result.high):
        estimate, stderr = with_hc3(DESIGN, y)
        values, errors = np.transpose([with_hc3(DESIGN[rows], y[rows]) for rows in draws()])
        critical = np.sort(np.abs(values - estimate) / errors)[-10]
        close([low, high], estimate + np.array([-1, 1]) * critical * stderr, 1e-7)


@pytest.mark.slow
def test_the_wild_interval_ends_where_the_restricted_test_starts_to_reject():
    options = {"interval": "studentized", "scheme": "wild", "covariance": "HC3"}
    result = jaxreg.bootstrap(KEY, jaxreg.slope_difference, X, Y[0], GROUP, **MODEL, **options)

    def pvalue(null):
        y, restricted = Y[0] * ROOT - null * DESIGN[:, 0], hat(DESIGN[:, 1:])
        errors = (y - restricted @ y) / (1 - restricted.diagonal())
        resampled = restricted @ y + np.where(words() >> 31, errors, -errors)
        t, others = (np.abs(np.divide(*with_hc3(DESIGN, each))) for each in (y, resampled))
        return (1 + (others >= t).sum()) / (1 + N_RESAMPLES)

    low, high = float(result.low), float(result.high)
    assert max(pvalue(low - 1e-6), pvalue(high + 1e-6)) <= 0.05
    assert min(pvalue(low + 1e-6), pvalue(high - 1e-6)) > 0.05


@pytest.mark.parametrize("covariance", ["pooled", pytest.param("HC3", marks=pytest.mark.slow)])
def test_step_down_by_definition(covariance):
    def ratio(y):
        estimate, stderr = with_hc3(DESIGN, y)
        if covariance == "pooled":
            variance = ((y - y @ hat(DESIGN)) ** 2).sum(-1) / (N_ROWS - DESIGN.shape[1])
            stderr = np.sqrt(variance) * np.linalg.norm(np.linalg.pinv(DESIGN)[0])
        return (estimate / stderr) ** 2

    errors = Y * ROOT - Y * ROOT @ hat(DESIGN[:, 1:])
    observed, permuted = ratio(errors), ratio(errors[:, words().argsort()])
    order = observed.argsort()
    beyond = np.maximum.accumulate(permuted[order]) >= observed[order, None]
    stepped = np.maximum.accumulate(((1 + beyond.sum(1)) / 200)[::-1])[::-1]
    options = {"hypothesis": "equal_slopes", "covariance": covariance}
    result = jaxreg.westfall_young(KEY, X, Y, GROUP, **MODEL, **options)
    close(result.statistic, observed)
    close(result.pvalue, (1 + (permuted >= observed[:, None]).sum(1)) / 200)
    close(result.adjusted_pvalue[order], stepped)


def test_random_bits_are_stored_even_for_a_key_that_the_compiler_knows():
    """The loop that runs once keeps XLA from drawing them again in every gather."""
    with jax.default_device("cpu"):
        program = jax.jit(lambda resample: coin_flips(KEY, resample, 64)).lower(0).compile()
    assert " while(" in program.as_text()
