"""Inference runs on any coefficients and covariance: here those of statsmodels' logistic fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.df_rules import residual_df
from jaxreg._fitting.estimates.estimates import Estimates
from jaxreg._fitting.model import Model
from jaxreg._inference import hypotheses
from jaxreg._inference.contrasts import contrast_of, joint_tests
from jaxreg._inference.differences import differences_of
from jaxreg._inference.effects import ancova_of, slope_differences_of
from jaxreg._inference.regions.johnson_neyman import regions_of
from jaxreg._inference.regions.results import RegionKind
from jaxreg._inference.request import checked_request
from tests.helpers import close


class Logistic:
    """Separate and parallel lines in logits, with a control, and levels at the mean x."""

    def __init__(self, n_groups):
        rng = np.random.default_rng(n_groups)
        x, z, group = rng.normal(5, 2, 900), rng.normal(size=900), np.arange(900) % n_groups
        y = rng.random(900) < 1 / (1 + np.exp(-(x - 5) * (0.2 + 0.4 * group) - z / 2))
        dummies, self.mean, self.n_groups = np.eye(n_groups)[group], x.mean(), n_groups
        own = (dummies[..., None] * sm.add_constant(x - self.mean)[:, None]).reshape(900, -1)
        self.separate = sm.Logit(y, np.column_stack([own, z])).fit(disp=0)
        self.parallel = sm.Logit(y, np.column_stack([dummies, x - self.mean, z])).fit(disp=0)
        self.spec, self.count = Spec(n_groups, 1, False, "pooled"), np.bincount(group)

    def _estimates(self, fitted, n_own):
        size = self.n_groups * n_own
        return Estimates.dense(
            jnp.asarray(fitted.params[:size].reshape(-1, n_own)),
            jnp.asarray(fitted.cov_params()[:size, :size]),
            residual_df(jnp.array(np.inf)),
            jnp.array([self.mean]),
        )

    def ask(self, statistic, **arguments):
        request = checked_request(self.spec, **arguments)

        @jax.jit
        def asked(points):
            lines, count = self._estimates(self.separate, 2), jnp.asarray(self.count)
            model = Model(self.spec, count, lines, lambda: self._estimates(self.parallel, 1))
            return statistic(model, request.completed(model, points, None, None))

        return asked(request.points)

    def contrasts(self, weights, rows):
        """On the separate lines' coefficients, of which the control's is last."""
        return np.pad(np.kron(weights, rows), ((0, 0), (0, 1)))

    def gap(self, x):
        return self.separate.t_test(self.contrasts([[-1, 1]], [[1, x - self.mean]]))


@pytest.mark.parametrize("n_groups", [2, 3])
def test_wald_tests(n_groups):
    fits, against_first = Logistic(n_groups), np.eye(n_groups)[1:] - np.eye(n_groups)[0]

    def tests(model, _):
        ratios = hypotheses.lines_ratio, hypotheses.slopes_ratio, hypotheses.adjusted_means_ratio
        found = [hypotheses.model_test(model, ratio) for ratio in ratios]
        return found + joint_tests(model, jnp.asarray(against_first))

    lines, slopes, levels = (
        fits.separate.wald_test(fits.contrasts(against_first, rows), scalar=True)
        for rows in (np.eye(2), [[0, 1]], [[1, 0]])
    )
    ancova = fits.parallel.wald_test(np.pad(against_first, ((0, 0), (0, 2))), scalar=True)
    found = fits.ask(tests)
    for ours, theirs in zip(found, (lines, slopes, ancova, levels, slopes), strict=True):
        close([ours.statistic * ours.df_num, ours.pvalue], [theirs.statistic, theirs.pvalue], 1e-7)
        assert ours.df_den == np.inf
    assert np.isnan(found[0].partial_eta_squared)  # There are no sums of squares.


def assert_effect(ours, theirs):
    expected = [theirs.effect, theirs.sd, theirs.pvalue, *theirs.conf_int()[0]]
    found = [ours.estimate, ours.stderr, ours.pvalue, ours.low, ours.high]
    close(found, np.concatenate([*map(np.ravel, expected)]), 1e-7)


def test_contrasts_and_effects():
    three, weights = Logistic(3), np.array([-1, -0.5, 2])

    def combined(model, request):
        return contrast_of(model, request, jnp.asarray(weights))

    for at, rows in (({}, [[0, 1]]), ({"at": 7.0}, [[1, 7 - three.mean]])):
        assert_effect(
            three.ask(combined, **at), three.separate.t_test(three.contrasts([weights], rows))
        )
    two = Logistic(2)
    assert_effect(two.ask(differences_of, at=3.0), two.gap(3.0))
    assert_effect(two.ask(slope_differences_of), two.separate.t_test([0, -1, 0, 1, 0]))
    assert_effect(two.ask(ancova_of), two.parallel.t_test([-1, 1, 0, 0]))


@pytest.mark.parametrize("simultaneous", [False, True])
def test_the_johnson_neyman_region(simultaneous):
    fits = Logistic(2)
    region = fits.ask(regions_of, simultaneous=simultaneous)
    critical = stats.chi2.isf(0.05, 1 + simultaneous) ** 0.5
    edges = [
        optimize.brentq(lambda x, c=c: fits.gap(x).tvalue.item() - c, -5, 15, xtol=1e-12)
        for c in (-critical, critical)
    ]
    assert (region.kind, region.sign_low, region.sign_high) == (RegionKind.OUTSIDE, -1, 1)
    close([region.low, region.high], edges, 1e-7)
