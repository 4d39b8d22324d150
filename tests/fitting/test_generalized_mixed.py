"""Random intercepts for yes/no outcomes and counts, against glmer with 50 nodes."""

import json

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import Status
from tests.helpers import DATA, close, printed

FROM_R = json.loads((DATA / "glmer.json").read_text())
D = {name: np.array(values) for name, values in FROM_R["data"].items()}
NAILS = jaxreg.datasets.toenail()
TOENAIL = {"x": NAILS["month"], "y": NAILS["infected"], "cluster": NAILS["patient"]}
TOENAIL["group"] = NAILS["treatment"] == "terbinafine"
CASES = {
    "toenail": TOENAIL,
    "trials": {"y": D["successes"], "trials": D["n"], "adjust": D["z"]},
    "probit": {"y": D["successes"], "trials": D["n"], "link": "probit"},
    "rare": {"y": D["rare"]},
    "exposure": {"y": D["count"], "family": "poisson", "exposure": D["n"], "adjust": D["z"]},
    "large": {"y": D["large"], "family": "poisson"},
}


def mixed(**options):
    usual = {"x": D["x"], "group": D["g"], "cluster": D["id"], "family": "binomial"}
    return jaxreg.fit(**(usual | {"random": "intercept"} | options))


def with_error(effect):
    return effect.estimate, effect.stderr


@pytest.mark.parametrize("name", CASES)
def test_against_glmer(name):
    fit, expected = mixed(**CASES[name], covariance="pooled"), FROM_R[name]
    found = {
        "slope_difference": with_error(jaxreg.slope_difference(fit)),
        "slope": (fit.slope[0], fit.slope_stderr[0]),
        "ancova": with_error(jaxreg.ancova(fit)),
    }
    for key, values in found.items():
        close(values, expected[key], 0, 0.002 * expected[key][1])
    close(np.sqrt(fit.random_covariance[0, 0]), expected["sd"], 1e-3)
    assert (fit.status, fit.covariance) == (Status.OK, "pooled")


def test_toenail(precision):
    fit = mixed(**TOENAIL, covariance="pooled")
    printed(with_error(jaxreg.slope_difference(fit)), "-0.1368 0.0680")
    printed(np.sqrt(fit.random_covariance), "4.007")


def test_a_variance_of_zero_gives_the_plain_fit():
    """Within each cluster the answers differ more than chance would make them."""
    y = (np.arange(120) // 40 + D["id"] // 2) % 2
    fit, plain = mixed(y=y, covariance="pooled"), jaxreg.fit(D["x"], y, D["g"], family="binomial")
    assert (fit.status, fit.random_covariance) == (Status.OK, 0)
    close(*(with_error(jaxreg.difference(each, 1.0)) for each in (fit, plain)), 1e-6)
    robust = mixed(y=y), mixed(y=y, random=None)
    close(*(jaxreg.difference(each, 1.0).stderr for each in robust), 1e-6)


def test_the_one_step_jackknife_is_near_the_whole_one():
    kept = np.arange(40)[:, None] != D["id"]
    without = mixed(**CASES["trials"], group=np.where(kept, D["g"], -1), covariance="pooled")
    effect = jaxreg.difference(mixed(**CASES["trials"]), 1.0)
    changes = jaxreg.difference(without, 1.0).estimate - effect.estimate
    close(effect.stderr, np.sqrt(39 / 40 * np.sum(changes**2)), 0.05)


def test_bad_datasets_get_a_status_and_spare_the_others():
    y = np.stack([D["rare"], D["x"] > 0, D["id"] % 3 == 0, 0 * D["rare"], 2 * D["rare"]]) * 1.0
    effects = jaxreg.slope_difference(mixed(y=y))
    names = "OK SEPARATION SEPARATION CONSTANT_OUTCOME OUT_OF_RANGE"
    assert [Status(code).name for code in effects.status] == names.split()
    assert np.isnan(effects.estimate).tolist() == [False, *[True] * 4]
    assert mixed(y=D["rare"], cluster=np.arange(120)).status == Status.TOO_FEW_ROWS


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"random": "slope"}, 'Use random="intercept"'),
        ({"family": "negative_binomial"}, 'Use family="poisson"'),
        ({"absorb": D["n"]}, "in adjust"),
    ],
)
def test_refusals_name_the_nearest_call(options, advice):
    with pytest.raises(ValueError, match=advice):
        mixed(y=D["rare"], **options)


@pytest.mark.slow
def test_a_cluster_that_is_drawn_twice_counts_as_two():
    from jaxreg._fitting.design.arguments import checked_data
    from jaxreg._fitting.dispatch import estimator_of
    from jaxreg._fitting.fitted_model import fit_of

    options = {"family": "poisson", "random": "intercept", "cluster": D["id"], "n_clusters": 40}
    data, times = checked_data(D["x"], D["count"], D["g"], options), jax.numpy.arange(40) % 3
    fit_drawn = estimator_of(data.spec).fit_drawn
    drawn = jax.jit(lambda data: data.map(lambda rows: fit_of(fit_drawn(data.spec, rows, times))))
    copy, row = np.nonzero(np.arange(2)[:, None] < np.asarray(times)[D["id"]])
    written_out = {"x": D["x"][row], "y": D["count"][row], "group": D["g"][row]}
    expected = mixed(**written_out, cluster=D["id"][row] + 40 * copy, family="poisson")
    found = drawn(data)
    close([found.slope, found.slope_stderr], [expected.slope, expected.slope_stderr], 1e-5)


@pytest.mark.slow
@pytest.mark.device
def test_under_jit_vmap_and_grad():
    def statistic(x):
        return jaxreg.slope_difference(mixed(x=x, **CASES["trials"], n_clusters=40)).statistic

    direction = np.random.default_rng(0).normal(size=120)
    x = D["x"] + np.array([0, -1e-4, 1e-4])[:, None] * direction
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(statistic)))(x)
    with jaxreg.engine("numpy"):
        close(values, statistic(x), 1e-7)
    close(gradients[0] @ direction, (values[2] - values[1]) / 2e-4, 1e-3)
