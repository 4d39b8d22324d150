"""Controls are one matrix, and a design is read once for all its outcomes."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from jax.extend.core import subjaxprs

import jaxreg
from jaxreg._runtime.evaluator import primitives
from tests.helpers import at, close, same

N_ROWS = 300
CLUSTERS = {"cluster": np.arange(N_ROWS) % 25, "n_clusters": 25}
COVARIANCES = [{}, {"covariance": "HC3"}, CLUSTERS]


def study(n_controls, n_outcomes=7):
    rng = np.random.default_rng(0)
    x, controls = rng.normal(size=N_ROWS), rng.normal(size=(N_ROWS, n_controls))
    y = rng.normal(size=(n_outcomes, N_ROWS)) + controls.sum(1)
    return x, y, np.arange(N_ROWS) % 2, controls


def equations(jaxpr):
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


@pytest.mark.parametrize("options", COVARIANCES)
def test_a_program_does_not_grow_with_the_controls(options):
    def length(n_controls):
        x, y, group, controls = study(n_controls)
        program = jax.make_jaxpr(lambda z: jaxreg.fit(x, y[0], group, adjust=z, **options))
        return sum(1 for _ in equations(program(controls).jaxpr))

    assert length(200) <= 1.1 * length(5)


@pytest.mark.parametrize("options", COVARIANCES)
def test_no_outcome_has_a_factorisation_of_its_own(options, monkeypatch):
    """No product for each outcome is as long as that of the controls with themselves."""
    sizes, multiply = [], primitives._matrix_products

    def note(left, right):
        if max(left.shape[-1], right.shape[-1]) == 7:
            sizes.append(left[..., 0].size * right.shape[1])
        return multiply(left, right)

    monkeypatch.setattr(primitives, "_matrix_products", note)
    x, y, group, controls = study(100)
    with jaxreg.engine("numpy"):
        jaxreg.fit(x, y, group, adjust=controls, **options)
    assert sizes
    assert max(sizes) < N_ROWS * 100**2 / 2


@pytest.mark.parametrize("covariance", ["pooled", "HC3"])
def test_sixty_controls_and_outcomes_that_lack_rows(covariance):
    x, y, group, controls = study(60)
    y[1, :30], y[2, ::7] = np.nan, np.nan
    fit = jaxreg.fit(x, y, group, adjust=controls, covariance=covariance)
    effect = jaxreg.slope_difference(fit)
    design = np.column_stack([x * group, x, group, np.ones(N_ROWS), controls])
    for i, outcome in enumerate(y):
        model = sm.OLS(outcome, design, missing="drop")
        found = model.fit(cov_type=covariance.replace("pooled", "nonrobust"))
        close([effect.estimate[i], effect.stderr[i]], [found.params[0], found.bse[0]])
        close([fit.adjust_slope[i], fit.adjust_stderr[i]], [found.params[4:], found.bse[4:]])


def test_an_outcome_whose_rows_lie_far_from_the_rest_keeps_its_digits():
    x, y, group, controls = study(3)
    x[:100] += 1e9
    y[1, :100], y[2, ::9] = np.nan, np.nan
    alone = jaxreg.fit(x[100:], y[1, 100:], group[100:], adjust=controls[100:])
    same(at(jaxreg.fit(x, y, group, adjust=controls), 1), alone)


def test_moments_merging_and_picking_see_each_outcome_whole():
    x, y, group, controls = study(3)
    y[2, ::9] = np.nan
    fit = jaxreg.fit(x, y, group, adjust=controls, covariance="pooled")
    for i in (0, 2):
        rows = np.column_stack([x, controls, y[i]])[(group == 1) & ~np.isnan(y[i])]
        for moments in (at(fit.moments, i), jax.tree.map(lambda a, i=i: a[i], fit).moments):
            close(moments.cross[1], np.cov(rows.T) * (len(rows) - 1))
            close(moments.mean[1], rows.mean(0))
    halves = (
        jaxreg.fit(x[part], y[:, part], group[part], adjust=controls[part], covariance="pooled")
        for part in (np.s_[:140], np.s_[140:])
    )
    same(jaxreg.merge(*halves), fit)
