"""The binomial, Poisson and negative binomial log-likelihoods, as functions of a row's eta.

eta is the linear predictor and n the row's trials or exposure. The variance of y is

    binomial:  n p (1 - p),     p = logistic(eta), or the normal distribution function of eta
    counts:    mu + alpha mu^2,  mu = n exp(eta), with alpha = 1 / theta, or 0 for Poisson's
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import divide
from jaxreg._fitting.design.spec import Spec
from jaxreg.distributions._beta import deviance, stirling_error


class Derivatives(NamedTuple):
    """The score and the information of each row's log-likelihood in its eta."""

    score: Array
    observed: Array
    """Minus the second derivative."""
    expected: Array
    """Fisher's information, which is the working weight."""


def _largest_eta(dtype: np.dtype) -> float:
    """Up to this, even the square of exp(eta) is finite."""
    return 0.4 * math.log(jnp.finfo(dtype).max)


def _exp(eta: Array) -> Array:
    largest = _largest_eta(eta.dtype)
    return jnp.exp(eta.clip(-largest, largest))


def _half_deviance(y: Array, mean: Array) -> Array:
    """y log(y / mean) - (y - mean), with nothing lost where they are close."""
    count = jnp.where(y > 0, y, mean)
    return jnp.where(y > 0, y * deviance((mean - count) / count, mean / count), mean)


def _are_counts(values: Array, may_be_fractions: bool) -> Array:
    is_possible = (values >= 0) & (values < jnp.inf)
    rounding = 8 * jnp.finfo(values.dtype).eps * values  # As in a proportion times its trials.
    is_whole = jnp.abs(values - jnp.floor(values + 0.5)) <= rounding
    return is_possible if may_be_fractions else is_possible & is_whole


@dataclasses.dataclass(frozen=True)
class Logit:
    """The binomial family with the logit link, log(p / (1 - p)) = eta."""

    largest_mean = 1.0

    def start(self, mean: Array) -> Array:
        """About the eta that has this mean."""
        return jnp.log(mean / (1 - mean))

    def chances(self, eta: Array) -> tuple[Array, Array]:
        """p and 1 - p, each to full precision."""
        odds = _exp(eta)
        q = 1 / (1 + odds)
        return odds * q, q

    def mean(self, eta: Array) -> Array:
        return self.chances(eta)[0]

    def derivatives(self, y: Array, n: Array, eta: Array) -> Derivatives:
        p, q = self.chances(eta)
        return Derivatives(y * q - (n - y) * p, n * p * q, n * p * q)

    def loglik(self, y: Array, n: Array, eta: Array) -> Array:
        """But for a constant."""
        eta = eta.clip(-_largest_eta(eta.dtype), _largest_eta(eta.dtype))
        return y * eta + n * jnp.log(self.chances(eta)[1])

    def deviance(self, y: Array, n: Array, eta: Array) -> Array:
        p, q = self.chances(eta)
        return 2 * (_half_deviance(y, n * p) + _half_deviance(n - y, n * q))

    def is_possible(self, y: Array, n: Array, may_be_fractions: bool) -> Array:
        return _are_counts(y, may_be_fractions) & _are_counts(n, may_be_fractions) & (y <= n)


@dataclasses.dataclass(frozen=True)
class Probit(Logit):
    """The binomial family with the probit link, p = Phi(eta)."""

    def start(self, mean: Array) -> Array:
        logit = super().start(mean)
        return logit / jnp.sqrt(2.5 + jnp.abs(logit) / 2)

    def _clipped(self, eta: Array) -> Array:
        largest = math.sqrt(2 * _largest_eta(eta.dtype))
        return eta.clip(-largest, largest)

    def chances(self, eta: Array) -> tuple[Array, Array]:
        is_low, eta = eta < 0, self._clipped(eta)
        tail = lax.erfc(jnp.where(is_low, -eta, eta) * math.sqrt(0.5)) / 2
        return jnp.where(is_low, tail, 1 - tail), jnp.where(is_low, 1 - tail, tail)

    def derivatives(self, y: Array, n: Array, eta: Array) -> Derivatives:
        (p, q), eta = self.chances(eta), self._clipped(eta)
        density = jnp.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)
        up, down = density / p, density / q  # The inverse Mills ratios.
        observed = y * up * (up + eta) + (n - y) * down * (down - eta)
        return Derivatives(y * up - (n - y) * down, observed, n * up * down)

    def loglik(self, y: Array, n: Array, eta: Array) -> Array:
        p, q = self.chances(eta)
        return y * jnp.log(p) + (n - y) * jnp.log(q)


class Counts(NamedTuple):
    """Poisson's family with the log link, or given alpha the negative binomial."""

    alpha: Array | None = None

    @property
    def largest_mean(self) -> float:
        return math.inf

    def start(self, mean: Array) -> Array:
        return jnp.log(mean)

    def mean(self, eta: Array) -> Array:
        return _exp(eta)

    def derivatives(self, y: Array, n: Array, eta: Array) -> Derivatives:
        mu = n * _exp(eta)
        if self.alpha is None:
            return Derivatives(y - mu, mu, mu)
        share = 1 / (1 + self.alpha * mu)  # Poisson's, in the variance.
        return Derivatives((y - mu) * share, mu * (1 + self.alpha * y) * share**2, mu * share)

    def deviance(self, y: Array, n: Array, eta: Array) -> Array:
        mu = n * _exp(eta)
        if self.alpha is None:
            return 2 * _half_deviance(y, mu)
        theta = self._theta
        excess, ratio = (mu - y) / (y + theta), (mu + theta) / (y + theta)
        return 2 * (_half_deviance(y, mu) - (y + theta) * deviance(excess, ratio))

    def loglik(self, y: Array, n: Array, eta: Array) -> Array:
        """Poisson's, but for a constant."""
        return y * eta - n * _exp(eta)

    def saturated_loglik(self, y: Array) -> Array:
        """A negative binomial's log-likelihood at mu = y, less Poisson's."""
        theta = self._theta
        return stirling_error(y + theta) - stirling_error(theta) - jnp.log1p(y / theta) / 2

    @property
    def _theta(self) -> Array:
        """Large in place of infinite."""
        assert self.alpha is not None
        return jnp.where(self.alpha > 0, divide(1.0, self.alpha), 1e18)

    def is_possible(self, y: Array, n: Array, may_be_fractions: bool) -> Array:
        return _are_counts(y, may_be_fractions) & (n > 0) & (n < jnp.inf)


Family = Logit | Counts


def family_of(spec: Spec, alpha: Array | None = None) -> Family:
    return Counts(alpha) if spec.link == "log" else Probit() if spec.link == "probit" else Logit()
