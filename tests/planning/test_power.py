import jax
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import Status
from tests.helpers import close, near_rate

TRUTH = {
    "intercept": [1, 1.3],
    "slope": [0.5, 1.5],
    "sigma": 1.5,
    "x_mean": [0, 1],
    "x_sd": [1, 1.5],
}


def test_power_and_errors_match_simulation():
    data = jaxreg.simulate(
        jax.random.key(0), n=(12, 25), design="fixed", n_datasets=40_000, **TRUTH
    )
    fit = jaxreg.fit(*data, covariance="pooled")
    result = jaxreg.summarize(fit)
    for test in ("equal_slopes", "safer_ancova", "ancova"):
        near_rate(
            getattr(result, test).pvalue < 0.05,
            jaxreg.power(test, n=(12, 25), covariance="pooled", **TRUTH),
        )
    near_rate(
        jaxreg.difference(fit, 1.0).pvalue < 0.05,
        jaxreg.power("difference", n=(12, 25), at=1, covariance="pooled", **TRUTH),
    )
    errors = jaxreg.mean_square_errors(n=(12, 25), **{k: TRUTH[k] for k in list(TRUTH)[1:]})
    for name in ("ancova", "average_distance"):
        close(
            ((getattr(result, name).estimate - 0.3 - 25 / 37) ** 2).mean(),
            getattr(errors, name),
            0.03,
        )
    ssx = np.array([11, 24 * 1.5**2])
    shift, slope_variance = (12 * ssx[0] - 25 * ssx[1]) / (37 * ssx.sum()), 1.5**2 * (1 / ssx).sum()
    close([errors.centre - errors.grand_mean, errors.bias], [shift, shift])  # Eqs. 19 and 18
    close(errors.ancova - errors.average_distance, shift**2 * (1 - slope_variance))  # Eq. 20
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 33), 1, 33, 1 / slope_variance)
    close(jaxreg.power("equal_slopes", n=(12, 25), covariance="pooled", **TRUTH), expected)


def test_sample_size_is_the_smallest_that_suffices():
    slope = np.array([[0, 0.2], [0, 1], [0, 0]])
    found = jaxreg.sample_size("equal_slopes", power=0.9, ratio=2, slope=slope)
    assert found.status.tolist() == [Status.OK, Status.OK, Status.INVALID_INPUT]
    n = found.n[:2]
    enough, short = jaxreg.power(
        "equal_slopes", n=np.stack([n, n - np.array([1, 2])]), slope=slope[:2]
    )
    close(found.power[:2], enough)
    assert (enough >= 0.9).all()
    assert (short < 0.9).all()
    with pytest.raises(ValueError, match="No sample size"):
        jaxreg.sample_size("equal_slopes", slope=[1.0, 1.0])


@pytest.mark.parametrize(
    ("errors", "law"),
    [
        ("t5", stats.t(5)),
        ("laplace", stats.laplace()),
        ("uniform", stats.uniform()),
        ("exponential", stats.expon()),
        ("lognormal", stats.lognorm(1)),
    ],
)
def test_error_distributions(errors, law):
    y = jaxreg.simulate(jax.random.key(0), n=(5000, 5000), errors=errors).y
    assert stats.kstest(y * law.std() + law.mean(), law.cdf).pvalue > 0.001


def test_bad_calls():
    for call, words in [
        (lambda: jaxreg.power("difference", n=10), "needs at="),
        (lambda: jaxreg.power("ancova", n=[10, 20, 30]), r"n\[\.\.\., None\]"),
        (lambda: jaxreg.power("ancova", n=2), "at least 3"),
        (lambda: jaxreg.power("ancova", n=9, sigma=-1), "standard deviation"),
        (lambda: jaxreg.simulate(jax.random.key(0), n=10), "two or more groups"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("n", [(20, 20), (25, 75)])
def test_the_default_tests_power_is_near_its_plan(n):
    truth = {"intercept": [0, 0.6], "slope": [0, 0.9], "sigma": [1.5, 1]}
    data = jaxreg.simulate(jax.random.key(0), n=n, design="fixed", n_datasets=10_000, **truth)
    with jaxreg.engine("numpy"):
        fit = jaxreg.fit(*data)
        for test in ("equal_slopes", "safer_ancova", "ancova"):
            rejects = getattr(jaxreg, test)(fit).pvalue < 0.05
            near_rate(rejects, jaxreg.power(test, n=n, **truth), slack=0.02)
