"""`pool_effects`, against metafor, a search of the likelihood and simulation."""

import numpy as np
import pytest

import jaxreg
from jaxreg import Status
from tests.helpers import at, close, from_r, near_rate, real, same, words


@pytest.mark.parametrize("case", ["schools", "vaccine", "alike"])
def test_against_metafor(case, precision):
    given, expected = from_r()["pooled"][case].values()
    found = jaxreg.pool_effects(**given)
    for name, value in expected.items():
        close(getattr(found, name), value, 1e-8 if precision == "float64" else 2e-3)
    assert (found.tau == 0) == (case == "alike")


def test_an_analysis_pools_its_subgroups_with_their_df():
    table, roles = real("pupils")
    analysis = jaxreg.analyze(table, **roles, by="school", covariance="pooled")
    row = analysis.overall.set_index("effect").loc["average_distance"]
    assert (row.contrast, row.n_used, row.n_skipped, row.status) == ("Male - Female", 122, 38, "ok")
    effects = [analysis.pairs[f"average_distance_{name}"] for name in ("estimate", "stderr", "df")]
    plain, with_df = (jaxreg.pool_effects(*effects[:2], df=df) for df in (None, effects[2]))
    for name, value in from_r()["pooled"]["schools"]["found"].items():  # R takes no df.
        if name == "shrunken":
            close(plain.shrunken[np.isfinite(plain.shrunken)], value, 1e-8)
            close(analysis.pairs.average_distance_shrunken, with_df.shrunken, 1e-8, gaps=True)
        else:
            close(getattr(plain, name), value, 1e-8)
            close(row[name], getattr(with_df, name), 1e-8)
    lead = f"is {row.estimate:.3g} higher in Male than in Female (95% interval {row.low:.3g} to"
    assert lead in words(analysis)[:600]
    close(analysis.plot().patches[0].get_xy()[:3, 0], [row.low, row.estimate, row.high])
    assert jaxreg.analyze(table, **roles).overall is None


def test_each_outcome_pair_and_covariate_has_its_row():
    u, v, a, b = np.random.default_rng(0).normal(size=(4, 300))
    table = {"u": u, "v": v, "a": a, "b": b, "g": np.arange(300) % 3, "s": np.arange(300) // 60}
    analysis = jaxreg.analyze(table, y=["a", "b"], x=["u", "v"], group="g", by="s")
    overall, pairs = analysis.overall, analysis.pairs
    assert len(overall["effect"]) == 2 * 3 * 5
    row, rows = ((t["outcome"] == "b") & (t["contrast"] == "2 - 0") for t in (overall, pairs))
    given = (pairs[f"slope_difference_{name}_v"][rows] for name in ("estimate", "stderr"))
    expected = jaxreg.pool_effects(*given, df=pairs["slope_difference_df_v"][rows])
    close(overall["high"][row & (overall["effect"] == "slope_difference_v")], expected.high)
    close(pairs["slope_difference_shrunken_v"][rows], expected.shrunken)
    assert "In a of s 0" in words(analysis)


def test_tau_is_the_highest_peak_of_the_likelihood():
    rng = np.random.default_rng(1)
    stderr = np.exp(2 * rng.normal(size=(400, 4)))
    estimate = rng.standard_t(2, (400, 4)) * np.hypot(stderr, rng.exponential(size=(400, 1)))

    def deviance(tau):
        weights = 1 / (stderr**2 + tau[..., None] ** 2)
        mean = np.average(np.broadcast_to(estimate, weights.shape), -1, weights, keepdims=True)
        return (weights * (estimate - mean) ** 2 - np.log(weights)).sum(-1) + np.log(
            weights.sum(-1)
        )

    best = deviance(np.append(0, np.geomspace(1e-4, 1e4, 2000))[:, None]).min(0)
    assert (deviance(np.asarray(jaxreg.pool_effects(estimate, stderr).tau)) < best + 0.01).all()


def test_missing_and_impossible_subgroups():
    estimate, stderr = np.tile([0.1, 0.9, 0.4, -0.3], (6, 1)), np.full((6, 4), 0.2)
    estimate[0, 1], estimate[1, 1:], stderr[2, 0], estimate[3, 0], estimate[4] = (
        np.nan,
        np.nan,
        0,
        np.inf,
        2,
    )
    found = jaxreg.pool_effects(estimate, stderr)
    names = "OK TOO_FEW_ROWS INVALID_INPUT NON_FINITE PERFECT_FIT OK"
    assert [Status(status).name for status in found.status] == names.split()
    assert (list(found.n_skipped), found.estimate[4], found.tau[4]) == ([1, 3, 0, 0, 0, 0], 2, 0)
    assert np.isnan(found.pvalue[1:5]).all()
    kept = jaxreg.pool_effects([0.1, 0.4, -0.3], [0.2] * 3)
    same(at(found, 0)._replace(shrunken=None, n_skipped=0), kept._replace(shrunken=None))
    close(found.shrunken[0], np.insert(kept.shrunken, 1, np.nan), gaps=True)
    close(jaxreg.pool_effects(estimate[5] * 1e-200, stderr[5] * 1e-200).tau, found.tau[5] * 1e-200)
    with pytest.raises(ValueError, match="the same one or more subgroups"):
        jaxreg.pool_effects([1, 2, 3], [1, 2])


def test_coverage():
    rng = np.random.default_rng(2)
    stderr = rng.uniform(0.5, 2, 20)
    found = jaxreg.pool_effects(rng.normal(size=(3000, 20)) * np.hypot(1, stderr), stderr)
    near_rate(found.low * found.high < 0, 0.95)
