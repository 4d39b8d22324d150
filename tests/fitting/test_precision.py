"""Single precision, units and offsets change no result without a status that says so."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxreg
from jaxreg import Status
from tests.helpers import close, public_leaves

N_ROWS = 400
CLUSTERS = {"cluster": np.arange(N_ROWS) % 40, "n_clusters": 40}


def confounded(control):
    """The groups differ only through the square of a standardised control."""
    rng = np.random.default_rng(0)
    curve = ((control - control.mean()) / control.std()) ** 2
    group = (curve + rng.normal(size=N_ROWS) > 1).astype(np.int32)
    x = rng.normal(size=N_ROWS)
    return x, x + 2 * curve + rng.normal(size=N_ROWS), group


def years():
    year = np.random.default_rng(1).integers(2000, 2021, N_ROWS).astype(float)
    return *confounded(year), np.column_stack([year, year**2])


def ten_minutes(effect=0.5):
    """float32 has only five values there."""
    time = (1.7e9 + np.random.default_rng(1).uniform(0, 600, N_ROWS)).astype(np.float32)
    rng, drift = np.random.default_rng(0), (time.astype(float) - 1.7e9) / 200
    group = (drift + rng.normal(size=N_ROWS) > 1.5).astype(np.int32)
    x = rng.normal(size=N_ROWS)
    return x, x + effect * drift + rng.normal(size=N_ROWS), group, time.astype(float)[:, None]


def by_statsmodels(x, y, group, controls):
    standardised = (controls - controls.mean(0)) / controls.std(0)
    return sm.OLS(y, np.column_stack([group, x, np.ones(N_ROWS), standardised])).fit()


def in_float32(*arrays):
    return [array.astype(np.float32) if array.dtype == float else array for array in arrays]


@pytest.mark.parametrize("data", [years, ten_minutes])
@pytest.mark.parametrize("n_outcomes", [1, 9])
def test_float32_keeps_a_control_that_is_no_alias(data, n_outcomes):
    x, y, group, controls = in_float32(*data())
    outcomes = np.tile(y, (n_outcomes, 1))
    outcomes[1::2, :7] = np.nan
    with jaxreg.precision("float32"):
        fit = jaxreg.fit(x, outcomes, group, adjust=controls)
        effect = jaxreg.ancova(fit)
    assert np.isfinite(fit.adjust_slope).all()
    for i in range(min(n_outcomes, 2)):
        rows = np.isfinite(outcomes[i])
        design = np.column_stack([group, x, np.ones(N_ROWS), controls - controls[0]])
        expected = sm.OLS(y[rows].astype(float), design[rows]).fit(cov_type="HC2")
        close(effect.estimate[i], expected.params[0], 0, 0.01 * expected.bse[0])
        close(effect.stderr[i], expected.bse[0], 0.01)


def test_residuals_within_a_controls_rounding_get_a_status():
    x, y, group, time = in_float32(*ten_minutes(effect=2))
    with jaxreg.precision("float32"):
        assert jaxreg.ancova(jaxreg.fit(x, y, group, adjust=time)).status == Status.PERFECT_FIT


@pytest.mark.device
def test_a_compiled_program_keeps_it_too():
    x, y, group, controls = years()
    with jaxreg.precision("float32"):
        effect = jax.jit(lambda z: jaxreg.ancova(jaxreg.fit(x, y, group, adjust=z)))(controls)
    close(effect.pvalue, by_statsmodels(x, y, group, controls).pvalues[0], 0.02)


def test_float32_sums_say_when_they_cannot_tell():
    x, y, group, controls = in_float32(*years())
    with jaxreg.precision("float32"):
        halves = (np.s_[:200], np.s_[200:])
        parts = [
            jaxreg.fit(x[half], y[half], group[half], adjust=controls[half], covariance="pooled")
            for half in halves
        ]
        assert jaxreg.ancova(jaxreg.merge(*parts)).status == Status.LOW_PRECISION


def test_an_alias_within_its_own_rounding_is_dropped(precision):
    x, y, group, controls = years()
    celsius = 20 + np.sin(controls[:, 0])
    both = np.column_stack([celsius, celsius * 1.8 + 32, celsius + 273.15]).astype(precision)
    fit = jaxreg.fit(x.astype(precision), y.astype(precision), group, adjust=both)
    assert np.isnan(fit.adjust_slope).tolist() == [False, True, True]
    assert (fit.status, fit.df) == (Status.OK, N_ROWS - 5)


UNIT_FREE = r"\.(status|pvalue|statistic|df|df_num|df_den)$"
MODELS = {
    "lines": {},
    "separate": {"covariance": "separate"},
    "HC3": {"covariance": "HC3"},
    "controls": {"adjust": years()[3][:, :1] - 2010},
    "CR3": CLUSTERS,
    "mixed": CLUSTERS | {"random": "intercept"},
}


def same_in_any_units(compare, precision, but=()):
    x, y, group, _ = years()
    y = y + np.sin(CLUSTERS["cluster"])

    def in_units(of_x, of_y):
        result = compare((x * of_x).astype(precision), (y * of_y).astype(precision), group)
        leaves = public_leaves(result).items()
        return {path: v for path, v in leaves if re.search(UNIT_FREE, path) and path not in but}

    expected = in_units(1, 1)
    assert expected[".equal_slopes.status"] == Status.OK
    for units in [(1e10, 1e-9), (1e9, 1e9), (1e-9, 1e10), (1e-9, 1e-9)]:
        for path, value in in_units(*units).items():
            rtol = 5e-3 if precision == "float32" else 1e-6
            np.testing.assert_allclose(value, expected[path], rtol, err_msg=f"{path} {units}")


@pytest.mark.parametrize("model", MODELS)
def test_no_result_depends_on_units(model, precision):
    # lmerTest's df for a joint test of a level and a slope depend on the units of x, as ours do.
    but = (".equal_lines.df_den", ".equal_lines.pvalue") if model == "mixed" else ()
    with jaxreg.engine("numpy"):
        same_in_any_units(lambda *rows: jaxreg.compare(*rows, **MODELS[model]), precision, but)


@pytest.mark.device
def test_nor_does_it_when_compiled():
    with jaxreg.precision("float32"):
        same_in_any_units(jax.jit(jaxreg.compare), "float32")


def unix_times():
    rng, group = np.random.default_rng(0), np.arange(N_ROWS) % 2
    seconds = rng.uniform(-60, 60, N_ROWS)
    return 1.7e9 + seconds, seconds * (1 + group / 100) + rng.normal(size=N_ROWS), group


KEY = jax.random.key(0)
OF_ROWS = {
    "compare": lambda *rows: jaxreg.compare(*rows).equal_slopes,
    "a fit": lambda *rows: jaxreg.slope_difference(jaxreg.fit(*rows)),
    "a merged fit": lambda *rows: jaxreg.equal_slopes(
        jaxreg.merge(*[jaxreg.fit(*rows, covariance="pooled")] * 2)
    ),
    "a gap": lambda *rows: jaxreg.difference(jaxreg.fit(*rows), 1.7e9 + 30),
    "permutations": lambda *rows: jaxreg.permutation_test(KEY, *rows, n_resamples=19),
    "Potthoff": lambda x, y, _: jaxreg.potthoff_slopes(x[:15], y[:15], x[15:30], y[15:30]),
}


@pytest.mark.parametrize("name", OF_ROWS)
@pytest.mark.parametrize("column", [np.asarray, pd.Series, np.ndarray.tolist])
def test_float64_input_keeps_its_digits_without_64_bit_types(name, column):
    rows = [column(values) for values in unix_times()]
    expected = public_leaves(OF_ROWS[name](*rows))
    with jax.enable_x64(False):
        result = OF_ROWS[name](*rows)
    assert result.status == Status.OK
    assert isinstance(result.pvalue, jax.Array)
    assert result.pvalue.dtype == np.float32
    for path, value in public_leaves(result).items():
        np.testing.assert_array_equal(value, expected[path].astype(value.dtype), err_msg=path)


def test_float32_can_still_be_forced():
    with jaxreg.precision("float32"):
        assert jaxreg.fit(*unix_times()).status == Status.CONSTANT_COVARIATE
