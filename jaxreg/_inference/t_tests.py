"""Student's t test and interval of a contrast: t = l'b / se, and l'b +- c se."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.result import Result
from jaxreg._core.status import blank, has_estimate, has_numbers
from jaxreg._fitting.estimates.gap import Estimate
from jaxreg._inference import log_pvalues
from jaxreg._inference.multiplicity.families import Scheffe
from jaxreg._inference.multiplicity.sides import NullDistribution, Tails
from jaxreg._inference.request import Request
from jaxreg.distributions._tails import t_upper


class Effect(Result):
    """An estimate with its t test and confidence interval.

    Attributes:
        estimate, stderr: For a difference, the later group minus the reference.
        statistic, df, pvalue: The t test of zero. In a simultaneous family the p-value is
            adjusted, so it is below alpha exactly when the interval leaves out zero.
        low, high: The interval. Under a one-sided alternative, one end is infinite.
        at: The value of x that the estimate is for.
        status: A `Status` code.
    """

    estimate: Array
    stderr: Array
    statistic: Array
    df: Array
    pvalue: Array
    low: Array
    high: Array
    at: Array
    status: Array
    _log_pvalue: Array | None = dataclasses.field(default=None, kw_only=True)
    """Set where the p-value is not that of one two-sided t test."""

    @property
    def log_pvalue(self) -> Array:
        """Its natural log, which stays finite where the p-value underflows to 0."""
        if self._log_pvalue is None:
            return log_pvalues.of_t_test(self.statistic, self.df)
        return self._log_pvalue + 0 * self.pvalue  # It is missing wherever the p-value is.


def with_log_pvalue(effect: Effect, log_pvalue: Array) -> Effect:
    """With another test than its two-sided one."""
    defined = partial(blank, effect.status)
    return effect._replace(pvalue=defined(jnp.exp(log_pvalue)), _log_pvalue=defined(log_pvalue))


class TRatio(NamedTuple):
    """t = estimate / stderr, with its df."""

    stderr: Array
    t: Array
    df: Array


def t_ratio(estimate: Estimate) -> TRatio:
    # Harmless stand-ins keep a bad dataset's NaN out of the gradients of shared inputs.
    variance = jnp.where(has_numbers(estimate.status), estimate.variance, 1)
    precision = jax.lax.rsqrt(variance)
    return TRatio(
        variance * precision * estimate.sigma,
        estimate.value / estimate.sigma * precision,
        jnp.where(estimate.df > 0, estimate.df, 1),
    )


def t_test(estimate: Estimate, at: Array, family: NullDistribution, request: Request) -> Effect:
    """An estimate's test and interval within a family of statements."""
    ratio, defined = t_ratio(estimate), partial(blank, estimate.status)
    tails: Tails = family.one_sided() if request.direction else family
    margin = tails.critical(request.alpha, ratio.df) * ratio.stderr
    unbounded = jnp.full_like(margin, jnp.inf)
    effect = Effect(
        estimate=jnp.where(has_estimate(estimate.status), estimate.value, jnp.nan),
        stderr=defined(ratio.stderr),
        statistic=defined(ratio.t),
        df=defined(ratio.df),
        pvalue=defined(2 * t_upper(jnp.abs(ratio.t), ratio.df)),
        low=defined(-unbounded if request.direction < 0 else estimate.value - margin),
        high=defined(unbounded if request.direction > 0 else estimate.value + margin),
        at=at,
        status=estimate.status,
    )
    if isinstance(tails, Scheffe) and tails.is_one_test:
        return effect
    directed = -ratio.t if request.direction < 0 else ratio.t
    return with_log_pvalue(effect, tails.log_pvalue(directed, ratio.df))
