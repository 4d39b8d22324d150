"""Sizes and coverage under the null, by simulation."""

import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import RegionKind
from tests.helpers import close, near_rate


def null(seed, group, spread=1.0, r=()):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(len(group), *r))
    return x, rng.normal(size=(20_000, len(group))) * spread, group


@pytest.mark.slow
def test_sizes_and_coverage_of_two_lines():
    x, y, group = null(0, np.arange(21) < 8)
    result = jaxreg.compare(x, y, group, covariance="pooled")
    for name in ("lines", "slopes", "intercepts", "variances", "adjusted_means"):
        near_rate(getattr(result, f"equal_{name}").pvalue < 0.05, 0.05)
    for effect in (result.ancova, result.safer_ancova, result.average_distance):
        near_rate((effect.low < 0) & (effect.high > 0), 0.95)
    near_rate(result.simultaneous_region.kind == RegionKind.EMPTY, 0.95)
    near_rate(result.region.contains(0.7), 0.05)
    band = jaxreg.band(result.fit, np.linspace(-0.5, 1, 60), within=(-0.5, 1.0))
    near_rate(((band.low < 0) & (band.high > 0)).all(-1), 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "q"), [(False, 1), ("x", 3), ("pairs", 2), (True, 6)])
def test_each_of_potthoffs_families(family, q):
    x, y, group = null(1, np.arange(45) % 3, r=(2,))
    fit = jaxreg.fit_multiple(x, y, group, n_groups=3, covariance="pooled")
    points = np.random.default_rng(2).normal(size=(24, 2)) * 2
    band = jaxreg.band(fit, points, simultaneous=family, n_outcomes=2)
    multiple = ((band.high - band.estimate) / band.stderr)[0]
    close(multiple, np.sqrt(q * stats.f.isf(0.025, q, 36)))
    wrong = np.asarray((band.low > 0) | (band.high < 0))
    wrong = wrong[:, : 3 if family in ("pairs", True) else 1, : 24 if family in ("x", True) else 1]
    familywise = wrong.reshape(10_000, -1).any(1)  # two outcomes to a study
    assert 0.005 < familywise.mean() < 0.05 + 4 * np.sqrt(0.05 * 0.95 / 10_000)


def test_robust_options_hold_their_size_where_pooling_fails():
    # HC3 is a large-sample method, so the smaller group must not be tiny.
    group = np.arange(320) < 80
    data = null(3, group, np.where(group, 4.0, 1.0))
    assert (jaxreg.ancova(jaxreg.fit(*data, covariance="pooled")).pvalue < 0.05).mean() > 0.2
    for covariance in ("separate", "HC3"):
        fit = jaxreg.fit(*data, covariance=covariance)
        for test in (jaxreg.ancova, jaxreg.equal_lines):
            near_rate(test(fit).pvalue < 0.05, 0.05, slack=0.01)
