"""The maximum-likelihood fit of one model to one dataset, with its statuses and its derivatives.

The estimates b solve s(b, data) = 0, so by the implicit function theorem their derivative is that
of one Newton step from the solution. No gradient passes through the search.

The negative binomial's dispersion alpha = 1 / theta is found as in MASS's glm.nb.
With S Stirling's error in log Gamma, the score in theta is A - B, where

    A = sum(y / (2 theta (theta + y)) + S'(theta + y) - S'(theta)),
    B = sum(u - log(1 + u)),    u = (y - mu) / (theta + mu).

Both are positive, and A / B - 1 is nearly linear in alpha, so the secant method soon finds its
root. If it is positive even at alpha = 0, the counts vary no more than Poisson's, and that stands.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._core.algebra import divide, dot, matmul, some
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant
from jaxreg._fitting.generalized.families import Counts, Family, family_of
from jaxreg._fitting.generalized.newton import (
    MOST_STEPS,
    Maximum,
    Observations,
    maximised,
    newton_step,
    unconverged,
)
from jaxreg._fitting.linear.design import Design, DesignSums
from jaxreg._fitting.moments.group_lines import groups_of
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.moments import (
    Moments,
    extent_of,
    pool,
    tolerances_of,
    variables,
    without_last_covariate,
)
from jaxreg._fitting.moments.passes import moments_of
from jaxreg._fitting.state import Predictor
from jaxreg.distributions._beta import deviance, stirling_slope

_LEAST_ALPHA = 1e-14
"""It stands in for 0, where A and B both vanish."""


def excess_of(data: Observations, at: Maximum) -> Array:
    """A / B - 1, which is positive if alpha is too large."""
    assert at.alpha is not None
    theta = 1 / jnp.maximum(at.alpha, _LEAST_ALPHA)
    y, mu = data.y, data.n * Counts().mean(data.matrix.times(at.coefficients))
    of_a = y / (2 * theta * (theta + y)) + (stirling_slope(theta + y) - stirling_slope(theta))
    of_b = deviance((y - mu) / (theta + mu), (theta + y) / (theta + mu))
    weight = jnp.where(by_row(at.is_fitted, data.matrix.group), data.weight, 0)
    a, b = (weight * (of_a * theta)).sum(), (weight * (of_b * theta)).sum()
    return jnp.where(b > 0, divide(a, b) - 1, 1)


class _Secant(NamedTuple):
    """The last fit with its excess, the alpha to try next, and a bracket of the root."""

    found: Maximum
    excess: Array
    alpha: Array
    low: Array
    high: Array
    is_done: Array
    n_tried: Array


def with_dispersion(data: Observations, start: Maximum) -> Maximum:
    """The estimates that maximise the likelihood over alpha too."""
    mean = divide((data.weight * data.y).sum(), data.weight.sum())
    tolerance = 4 * float(jnp.finfo(data.y.dtype).eps) ** 0.5

    def advance(last: _Secant) -> _Secant:
        alpha, before = last.alpha, last.found.alpha
        assert before is not None
        found = maximised(data, Counts(alpha), last.found._replace(alpha=alpha))
        excess = excess_of(data, found)
        low, high = jnp.where(excess < 0, alpha, last.low), jnp.where(excess < 0, last.high, alpha)
        # If all the means were equal, A / B would be in proportion to 1 + alpha mean.
        slope = jnp.where(
            last.n_tried > 0, (excess - last.excess) / (alpha - before), (1 + excess) * mean
        )
        proposed = alpha - excess / slope
        fallback = jnp.where(high < jnp.inf, (low + high) / 2, 4 * alpha + 1 / mean)
        proposed = jnp.where((low <= proposed) & (proposed <= high), proposed, fallback)
        is_done = jnp.abs(proposed - alpha) <= tolerance * (alpha + 1 / mean)
        is_done |= ~some(found.is_fitted)
        return _Secant(found, excess, proposed, low, high, is_done, last.n_tried + 1)

    def goes_on(last: _Secant) -> Array:
        return ~last.is_done & (last.n_tried < MOST_STEPS)

    zero = jnp.zeros_like(mean)
    first = _Secant(
        start._replace(alpha=zero), zero, zero, zero, zero + jnp.inf, zero > 0, jnp.int32(0)
    )
    last = loops.while_loop(goes_on, advance, first)
    return unconverged(last.found, ~last.is_done)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximum(spec: Spec, data: Observations, start: Maximum) -> Maximum:
    if spec.family == "negative_binomial":
        return with_dispersion(data, start)
    return maximised(data, family_of(spec), start)


@maximum.defjvp
def _maximum_jvp(spec: Spec, given: PyTree, tangents: PyTree) -> tuple[Maximum, Maximum]:
    found = maximum(spec, *given)

    def stepped(data: Observations, alpha: Array | None) -> Maximum:
        change = newton_step(data, family_of(spec, alpha), found).change
        return found._replace(coefficients=found.coefficients + change, alpha=alpha)

    def solved_again(data: Observations) -> Maximum:
        if (alpha := found.alpha) is None:
            return stepped(data, None)
        excess, slope = jax.jvp(
            lambda alpha: excess_of(data, stepped(data, alpha)),
            (alpha,),
            (jnp.ones_like(alpha),),
        )
        return stepped(data, alpha - divide(excess, jnp.where(alpha > 0, slope, 0)))

    return found, jax.jvp(solved_again, given[:1], tangents[:1])[1]


class Sample(NamedTuple):
    """A dataset's rows, with their moments under the prior weights and what is wrong with them."""

    rows: Rows
    moments: Moments
    """Of x, and y per trial or exposure. A row counts as many times as it has trials."""
    design: Design
    data: Observations
    prior: DesignSums
    status: Array

    @staticmethod
    def of(spec: Spec, rows: Rows, shared: Design | None = None) -> "Sample":
        """`shared` is the design, if many outcomes have it."""
        y, used = rows.columns[-1], rows.used(spec.n_groups)
        n = jnp.ones((), y.dtype) if rows.size is None else rows.size
        is_wrong = used & ~family_of(spec).is_possible(y, n, spec.takes_fractions)
        n = n if rows.size is None else jnp.where(used & ~is_wrong, n, 1)
        rates = rows.with_outcome(jnp.where(is_wrong, 0, y) / n)
        if spec.family == "binomial" and rows.size is not None:
            rates = rates._replace(weights=n if rows.weights is None else n * rows.weights)
        moments = moments_of(spec, rates)
        of_y = variables(pool(moments), slice(-1, None))
        is_constant = (of_y.count > 1) & (of_y.cross <= tolerances_of(of_y).singular ** 2)[0, 0]
        design = shared or Design.of(spec, rows.design())
        data, prior = Observations.of(spec, rows, design)
        status = first_status(
            (some(extent_of(moments).is_invalid), Status.INVALID_INPUT),
            (is_wrong.any(), Status.OUT_OF_RANGE),
            (is_constant, Status.CONSTANT_OUTCOME),
            (~jnp.isfinite(prior.tolerances.singular).all(), Status.NON_FINITE),
        )
        return Sample(rows, moments, design, data, prior, status)

    def start(self, spec: Spec) -> Array:
        """The level of the model with an intercept alone."""
        mean, family = pool(self.moments).mean[-1], family_of(spec)
        return family.start(jnp.where((mean > 0) & (mean < family.largest_mean), mean, 0.5))


class Fitted(NamedTuple):
    """One model at its maximum."""

    variant: Variant
    design: Design
    """That of the separate lines."""
    data: Observations
    prior: DesignSums
    """As in `Sample`, but without any covariate that the model leaves out."""
    found: Maximum
    status: Array
    """A failure of the whole dataset, or OK."""

    @property
    def family(self) -> Family:
        return family_of(self.variant.spec, self.found.alpha)

    @property
    def predictor(self) -> Predictor:
        basis, level, of_columns = self.prior.basis, *jnp.split(self.found.coefficients, [1], 1)
        level -= dot(of_columns, basis.offsets)[:, None]
        slopes = matmul(of_columns, basis.transform)
        return Predictor(basis.origin, jnp.column_stack([level, slopes]), self.found.alpha)


def fit_model(variant: Variant, sample: Sample) -> Fitted:
    """The separate or the parallel lines. A group without one takes no part."""
    spec, data, moments, status = variant.spec, sample.data, sample.moments, sample.status
    if variant.drops_product:
        data, moments = data.with_columns(variant.columns), without_last_covariate(moments)
    data = data._replace(matrix=data.matrix._replace(n_own=1 + variant.n_free))
    of_design = groups_of(moments, variant.n_free, spec.fewest_residual_df).status
    rate, top = moments.mean[:, -1], family_of(spec).largest_mean
    group_status = first_status(
        ((moments.count > 0) & (status != Status.OK.value), status),
        (of_design != Status.OK.value, of_design),
        ((rate <= 0) | (rate >= top * (1 - 4 * jnp.finfo(rate.dtype).eps)), Status.SEPARATION),
    )
    coefficients = jnp.zeros_like(data.rounding).at[:, 0].set(sample.start(spec))
    found = maximum(spec, data, Maximum(coefficients, group_status))
    return Fitted(variant, sample.design, data, sample.prior.for_model(variant), found, status)
