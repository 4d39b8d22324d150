import jax
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import Status
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.fitted_model import model_from
from jaxreg._resampling.bootstrap.plan import Plan, Resamples
from tests.helpers import at, close, near_rate, same, two_groups

KEY = jax.random.key(0)


def slope_gap(fit):
    return fit.slope[1] - fit.slope[0]


def several(fit):
    return {"gap": slope_gap(fit), "variance": fit.residual_variance, "levels": fit.intercept}


def residual_variance(x, y, *samples, axis):
    sse = 0
    for index in samples:
        u, v = (each[index] - each[index].mean(-1, keepdims=True) for each in (x, y))
        sse += (v * v).sum(-1) - (u * v).sum(-1) ** 2 / (u * u).sum(-1)
    return sse / (sum(index.shape[-1] for index in samples) - 4)


@pytest.mark.parametrize("interval", ["percentile", "basic", "bca"])
@pytest.mark.device
def test_intervals_match_scipy(interval):
    """A skewed statistic, so that the three intervals differ by far more than the tolerance."""
    x, y, group = jaxreg.datasets.arrays("whiteside")
    ours = jaxreg.bootstrap(KEY, several, x, y, group, interval=interval, n_resamples=400_000)
    theirs = stats.bootstrap(
        [np.flatnonzero(group == code) for code in (0, 1)],
        lambda *samples, axis: residual_variance(x, y, *samples, axis=axis),
        method=interval,
        n_resamples=400_000,
        batch=10_000,
        rng=0,
    )
    close(ours.stderr["variance"], theirs.standard_error, 0.02)
    limits = [ours.low["variance"], ours.high["variance"]]
    close(limits, theirs.confidence_interval, 0, 0.15 * theirs.standard_error)
    assert ours.low["levels"].shape == (2,)


@pytest.mark.parametrize("n_controls", [0, 3])
def test_downdating_equals_refitting(n_controls):
    x, y, group = at(two_groups(0), 0)
    weights = np.linspace(0.5, 2, 40)
    controls = np.random.default_rng(0).normal(size=(40, 3)) if n_controls else None
    plan = Plan(Spec(2, 1, False, "pooled", n_controls), "pairs", 99, 40)

    @jax.jit
    def jackknife(x, y, group, weights, controls):
        resamples = Resamples(plan, Rows((x, y), group, weights, controls=controls), KEY, None)
        without = resamples.units.jackknife()
        return jax.vmap(lambda row: model_from(without(row)).fit())(np.arange(40))

    left_out = np.argsort(group, kind="stable")[:, None] == np.arange(40)
    refits = jaxreg.fit(
        x, y, np.where(left_out, -1, group), weights=weights, adjust=controls, covariance="pooled"
    )
    same(jackknife(x, y, group, weights, controls), refits)


@pytest.mark.slow
def test_blocks_batches_sharing_and_missing_rows_do_not_change_the_answer():
    x, y, group = two_groups(1, (3, 40))
    weights, options = np.linspace(0.5, 2, 40), {"n_resamples": 199, "interval": "basic"}
    y[:, -5:] = np.nan

    def run(y, rows=40, **more):
        data = x[0, :rows], y[..., :rows], group[0, :rows]
        return jaxreg.bootstrap(KEY, slope_gap, *data, weights=weights[:rows], **options, **more)

    shared = run(y)
    same(run(y[1], rows=35, block_size=7), at(shared, 1))
    y[2, 0] = np.nan
    same(at(run(y), 1), at(shared, 1))


def test_degenerate_resamples_are_counted_and_left_out():
    x, y, group = two_groups(2, (2, 40))
    group[0], group[1] = np.arange(40) < 3, 0
    result = jaxreg.bootstrap(
        KEY, slope_gap, x, y, group, interval="percentile", keep_replicates=True
    )
    lost = np.isnan(result.replicates[0])
    near_rate(lost, 1 / 9)  # All three draws are the same row.
    assert result.n_degenerate[0] == lost.sum()
    close([result.low[0], result.high[0]], np.nanquantile(result.replicates[0], [0.025, 0.975]))
    assert result.status[1] == Status.TOO_FEW_ROWS
    assert np.isnan([result.estimate[1], result.low[1], result.stderr[1]]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "interval"), [("pairs", "bca"), ("residual", "basic"), ("wild", "percentile")]
)
def test_coverage_with_unequal_variances(scheme, interval):
    data = jaxreg.simulate(KEY, n=(50, 70), slope=[0, 1], sigma=[3, 1], n_datasets=1000)
    options = {"scheme": scheme, "interval": interval, "n_resamples": 399}
    result = jaxreg.bootstrap(jax.random.key(1), slope_gap, *data, **options)
    near_rate((result.low < 1) & (result.high > 1), 0.95, slack=0.005)


@pytest.mark.slow
def test_the_sup_t_band_covers_and_agrees_with_its_region():
    data = jaxreg.simulate(KEY, n=(30, 40), sigma=[3, 1], n_datasets=1000)
    grid = np.linspace(-1, 1.5, 80)
    result = jaxreg.bootstrap_band(jax.random.key(1), *data, grid, n_resamples=199)
    signs = (result.band.low > 0).astype(int) - (result.band.high < 0)
    near_rate((signs == 0).all(-1), 0.95)
    np.testing.assert_array_equal(result.region.sign(grid[:, None]).T, signs)
    np.testing.assert_array_equal(result.band.pvalue <= 0.05, signs != 0)


def test_bad_calls():
    data = at(two_groups(0), 0)
    with pytest.raises(ValueError, match=r"too few for alpha=0\.01.*at least 199"):
        jaxreg.bootstrap(KEY, slope_gap, *data, n_resamples=100, alpha=0.01)
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        jaxreg.bootstrap(0, slope_gap, *data)


@pytest.mark.parametrize("covariance", [None, "HC3"])
def test_a_bare_statistic_gets_the_jackknifes_interval(covariance):
    x, y, group = at(two_groups(0), 0)
    result = jaxreg.bootstrap(KEY, slope_gap, x, y, group, n_resamples=99, covariance=covariance)
    variance = 0
    for code in (0, 1):
        rows = np.flatnonzero(group == code)
        slopes = [np.polyfit(x[kept], y[kept], 1)[0] for kept in (rows[rows != i] for i in rows)]
        variance += (rows.size - 1) * np.var(slopes)
    margin = stats.t.isf(0.025, np.bincount(group).min() - 2) * np.sqrt(variance)
    close([result.estimate - result.low, result.high - result.estimate], margin, 1e-7)
