"""The negative binomial's dispersion alpha = 1 / theta, by maximum likelihood as in MASS's glm.nb.

With S Stirling's error in log Gamma, the score in theta is A - B, where

    A = sum(y / (2 theta (theta + y)) + S'(theta + y) - S'(theta)),
    B = sum(u - log(1 + u)),    u = (y - mu) / (theta + mu).

Both are positive, and A / B - 1 is nearly linear in alpha, so the secant method soon finds its
root. If it is positive even at alpha = 0, the counts vary no more than Poisson's, and that stands.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._core.algebra import divide, some
from jaxreg._fitting.generalized.families import Counts
from jaxreg._fitting.generalized.newton import MOST_STEPS, Maximum, maximised, unconverged
from jaxreg._fitting.generalized.observations import Observations
from jaxreg._fitting.moments.grouping import by_row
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
