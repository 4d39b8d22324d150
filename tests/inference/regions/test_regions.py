"""Regions against the bands that define them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import RegionKind
from jaxreg._inference.regions.johnson_neyman import solved_shape
from jaxreg._inference.standard_scale import StandardScale
from tests.helpers import close, two_groups

GRID = np.tan(np.linspace(-1.56, 1.56, 601))


def band_sign(band):
    return (band.low > 0).astype(int) - (band.high < 0)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["pooled", "separate", "HC3"])
def test_regions_agree_with_their_bands(covariance):
    fit = jaxreg.fit(*two_groups(0), covariance=covariance)
    for options in ({}, {"simultaneous": True}, {"within": (-1.0, 2.0)})[covariance == "HC3" :]:
        region, band = jaxreg.johnson_neyman(fit, **options), jaxreg.band(fit, GRID, **options)
        assert {RegionKind.EMPTY, RegionKind.INSIDE, RegionKind.OUTSIDE} <= set(
            region.kind.tolist()
        )
        np.testing.assert_array_equal(region.sign(GRID[:, None]).T, band_sign(band))
        np.testing.assert_array_equal(band.pvalue < 0.05, band_sign(band) != 0)
        if not options:
            edge = jaxreg.difference(fit, jnp.stack([region.low, region.high])).pvalue
            close(edge[:, region.kind != RegionKind.EMPTY], 0.05, 1e-7)


def test_a_tiny_group_can_split_a_welch_region():
    rng = np.random.default_rng(0)
    group = np.tile(np.arange(40) < 3, (64, 1)).astype(np.int32)
    seen = 0
    for _ in range(8):
        x = rng.normal(size=(64, 40)) * np.where(group, 8, 1)
        y = rng.normal(size=(64, 40)) + group * (4 + 0.1 * x)
        fit = jaxreg.fit(x, y, group, covariance="separate")
        region, expected = jaxreg.johnson_neyman(fit), band_sign(jaxreg.band(fit, GRID))
        np.testing.assert_array_equal(region.sign(GRID[:, None]).T, expected)
        seen += (region.kind == RegionKind.SPLIT).sum()
    assert seen > 0


@pytest.mark.parametrize(("level", "slope"), [(3.0, 2.0), (-3.0, 2.0), (3.0, -2.0)])
def test_a_slope_on_the_threshold_gives_a_half_line(level, slope):
    zero, one, level, slope = jnp.array([0.0, 1.0, level, slope])
    shape = solved_shape(StandardScale(zero, one, level, slope, zero, zero), 2.0)
    edge = (4 - level**2) / (2 * level * slope)
    assert (shape.kind, shape.sign_low) == (RegionKind.INSIDE, np.sign(level))
    close(shape[1:3], [edge, np.inf] if level * slope > 0 else [-np.inf, edge])


def test_parallel_lines_give_a_bounded_region_and_no_crossing():
    x, y = np.tile(np.arange(5.0), 2), np.array([4.0, 7, 8, 11, 15, 14, 17, 18, 21, 25])
    fit = jaxreg.fit(x, y, np.arange(10) // 5, covariance="pooled")
    region = jaxreg.johnson_neyman(fit)
    assert region.kind == RegionKind.INSIDE
    close(region.low + region.high, 4)
    assert np.isnan(jaxreg.crossing_point(fit).estimate)


def test_the_crossing_set_is_the_rest_of_the_line():
    fit = jaxreg.fit(*two_groups(0))
    crossing, x = jaxreg.crossing_point(fit), GRID[:, None]
    close(crossing.estimate, -np.diff(fit.intercept)[:, 0] / np.diff(fit.slope)[:, 0])
    between = (crossing.low <= x) & (x <= crossing.high)
    expected = jaxreg.band(fit, GRID).pvalue.T >= 0.05
    np.testing.assert_array_equal(between == (crossing.kind == RegionKind.INSIDE), expected)
    np.testing.assert_array_equal(crossing.contains(x), expected)


def test_the_finite_range_multiplier():
    x, y, group = jaxreg.datasets.arrays("rogosa")
    fit = jaxreg.fit(x, y, group, covariance="pooled")
    for within, expected in [
        ((x.min(), x.max()), 2.656302),
        ((1.0, 1.0), stats.t.isf(0.025, 16)),
        ((-np.inf, np.inf), np.sqrt(2 * stats.f.isf(0.05, 2, 16))),
    ]:
        band = jaxreg.band(fit, [1.0], within=tuple(map(float, within)))
        close((band.high - band.estimate) / band.stderr, expected, 1e-6)


@pytest.mark.parametrize("covariance", ["pooled", "separate"])
def test_regions_of_two_covariates(covariance):
    rng = np.random.default_rng(1)
    x, group = rng.normal(size=(90, 2)), np.arange(90) % 3
    y = group * (x @ [0.6, -0.4]) + rng.normal(size=90)
    fit = jaxreg.fit_multiple(x, y, group, n_groups=3, covariance=covariance)
    region = jaxreg.johnson_neyman(fit, simultaneous=True)
    expected = band_sign(jaxreg.band(fit, 2 * x, simultaneous=True))
    assert set(expected.ravel().tolist()) == {-1, 0, 1}
    np.testing.assert_array_equal(region.sign(2 * x[:, None]).T, expected)
    if covariance == "pooled":
        tally = jaxreg.tally(fit, 2 * x)
        close(
            [tally.above, tally.below, tally.undecided],
            [(expected == s).sum(1) for s in (1, -1, 0)],
        )


@pytest.mark.slow
def test_a_scanned_region_has_a_gradient_after_it_has_been_evaluated():
    x, y, group = jaxreg.datasets.arrays("rogosa")

    def edge(y):
        return jaxreg.johnson_neyman(jaxreg.fit(x, y, group, covariance="separate")).low

    step = 1e-6 * np.eye(20)[3]
    with jaxreg.engine("numpy"):
        slope = (edge(y + step) - edge(y - step)) / 2e-6
    close(jax.grad(edge)(y)[3], slope, 1e-4)
