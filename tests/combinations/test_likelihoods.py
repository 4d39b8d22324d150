"""Seeded draws of the options with Cox and generalised mixed models, against plain fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from statsmodels.duration.hazard_regression import PHReg

import jaxreg
from tests.combinations.test_combinations import assert_nans_have_reasons, table_of
from tests.helpers import TABLES, close

N_QUICK, N_DRAWS = 4, 24


def with_outcomes(rng):
    table = table_of(rng)
    eta = table.z1 / 2 + table.x1 / 8 + rng.normal(size=40)[table.c] / 2 - 0.6
    return table.assign(
        time=np.ceil(20 * rng.exponential(np.exp(-eta))),
        died=1 * (rng.random(len(table)) < 0.7),
        binomial=1 * (rng.logistic(size=len(table)) < eta),
        poisson=rng.poisson(np.exp(eta)),
    )


def drawn(rng, seed):
    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    options = {"x": "x1", "precision": ("float64", "float32")[seed // 2 % 2]}
    if seed % 2:
        family = one_of("binomial", "poisson")
        options |= {"y": family, "family": family, "cluster": "c", "random": "intercept"}
        options |= one_of({}, {"covariance": "pooled"})
    else:
        options |= {"y": "time", "family": "cox", "observed": "died"}
        options |= one_of({}, {"cluster": "c"}, {"covariance": "HC3"})
        options |= one_of({}, {"absorb": ["turn"]}, {"bootstrap": 49})
    if seed % 3 == 0:
        options |= {"focal": "f"}
    else:
        options |= {"group": one_of(["two"], ["three"], ["three", "two"])}
        options |= one_of({}, {"pairs": "reference"}, {"parallel": True}, {"linearity": True})
        options |= one_of({}, {"curve": "log"}, {"curve": "quadratic"})
    options |= one_of({}, {"at": [2, 5]}, {"within": "observed"}, {"tally": True})
    options |= one_of({}, {"by": "site"}, {"by_each": ["site"]})
    return options | one_of({}, {"adjust": ["z1"]}, {"adjust": ["z1", "batch"]})


def design_of(table, options):
    """With each group's slopes first, or with x, the focal variable and their product."""
    x = np.log(table.x1) if options.get("curve") == "log" else table.x1
    basis = [x, x**2] if options.get("curve") == "quadratic" else [x]
    if "focal" in options:
        columns = [x, table.f, x * table.f]
    else:
        cells = pd.get_dummies(table[options["group"]].sum(axis=1), dtype=float)
        columns = [cells[name] * own for name in cells for own in basis]
        columns += [cells[name] for name in cells.columns[1:]]
    controls = table[options.get("adjust", [])]
    dummies = pd.get_dummies(controls, drop_first=True, dtype=float) if controls.size else controls
    return np.column_stack([*columns, dummies])


def by_grid(table, design, options):
    """The coefficients that maximise a likelihood that is summed over a grid of intercepts."""
    u, y = np.linspace(-6, 6, 121), table[options["y"]].to_numpy()[:, None]
    design, members = np.c_[design, np.ones(len(y))], np.eye(40)[table.c].T

    def misfit(theta):
        eta = (design @ theta[:-1])[:, None] + theta[-1] * u
        is_count = options["family"] == "poisson"
        mean = np.exp(eta) if is_count else special.expit(eta)
        joint = members @ (y * eta - (mean if is_count else np.logaddexp(0, eta))) - u**2 / 2
        scores = (members.T @ special.softmax(joint, 1)) * (y - mean)
        gradient = np.r_[design.T @ scores.sum(1), (scores @ u).sum()]
        return -special.logsumexp(joint, 1).sum(), -gradient

    start = np.r_[np.zeros(design.shape[1]), 0.5]
    return optimize.minimize(misfit, start, jac=True, tol=1e-8).x


@pytest.mark.parametrize(
    "seed", [pytest.param(i, marks=[pytest.mark.slow] * (i >= N_QUICK)) for i in range(N_DRAWS)]
)
def test_against_a_plain_fit(seed):
    rng = np.random.default_rng(seed)
    table, options = with_outcomes(rng), drawn(rng, seed)
    with jaxreg.engine("numpy"):
        analysis = jaxreg.analyze(table, **options)
        assert "nan" not in str(analysis).split(), options
        assert np.size(analysis.plot())
        for name in TABLES:
            getattr(analysis, name)
        assert_nans_have_reasons(analysis.table)
        slopes = np.asarray(analysis.fit.slope)[0]
    table = table[table.site == 0] if "by" in options else table
    design = design_of(table, options)
    if options["family"] == "cox":
        strata = table.turn if "absorb" in options else None
        expected = PHReg(table.time, design, table.died, strata=strata, ties="efron").fit().params
    else:
        expected = by_grid(table, design, options)
    if "focal" in options:
        close(slopes, [expected[0], expected[0] + expected[2]], 0, 2e-4)
    elif options.get("curve") != "quadratic":
        close(slopes, expected[: len(slopes)], 0, 2e-4)
    else:  # A curve's first slope is that of its chord.
        linear, square = expected[: slopes.size].reshape(-1, 2).T
        close(slopes[:, 0], linear + square * (table.x1.min() + table.x1.max()), 0, 2e-4)
