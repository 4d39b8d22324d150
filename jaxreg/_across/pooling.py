"""The random-effects mean of many subgroups' estimates."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import checks, loops
from jaxreg._core.algebra import divide
from jaxreg._core.batching import Operand, operand
from jaxreg._core.choices import Alternative
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.result import Result
from jaxreg._core.roots import bisect
from jaxreg._core.sorting import quantiles
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.estimates.gap import Estimate
from jaxreg._inference.multiplicity.families import pointwise
from jaxreg._inference.request import Request, checked_alternative
from jaxreg._inference.t_tests import t_test
from jaxreg._runtime.engine import is_on_host, run
from jaxreg._runtime.padding import padded_with_nan, trimmed
from jaxreg.distributions._quantiles import t_quantile
from jaxreg.distributions._tails import f_upper, squared_normal_score

_GRID, _REWEIGHTINGS = 32, 24
_PRIOR_DF = 4
"""What the median variance counts for, beside a subgroup's own."""


class PooledEffect(Result):
    """An effect over many subgroups, and how much it varies among them.

    Attributes:
        estimate, stderr: The mean of the subgroups' true effects, with Knapp and Hartung's error.
        df, pvalue, low, high: Its t test and confidence interval.
        tau: The standard deviation of the true effects.
        i_squared: The share of a typical estimate's variance that is due to them, from 0 to 1.
        heterogeneity_statistic, heterogeneity_pvalue: Cochran's test that tau is 0. Given df, it is
            made from each subgroup's normal score.
        prediction_low, prediction_high: Where the true effect of another subgroup should lie.
        shrunken: Each subgroup's best linear prediction, (..., subgroups). NaN if it was skipped.
        n_used, n_skipped: How many subgroups had an estimate and an error, and how many did not.
        status: TOO_FEW_ROWS for under two subgroups. PERFECT_FIT if all the estimates are equal,
            which leaves the mean but no error for it.
    """

    estimate: Array
    stderr: Array
    df: Array
    pvalue: Array
    low: Array
    high: Array
    tau: Array
    i_squared: Array
    heterogeneity_statistic: Array
    heterogeneity_pvalue: Array
    prediction_low: Array
    prediction_high: Array
    shrunken: Array
    n_used: Array
    n_skipped: Array
    status: Array


class _Weighted(NamedTuple):
    weights: Array
    mean: Array
    squares: Array
    """Each estimate's weighted squared distance from the mean."""


class _Subgroups(NamedTuple):
    value: Array
    variance: Array
    is_used: Array

    def weighted(self, tau_squared: Array | float) -> _Weighted:
        weights = jnp.where(self.is_used, 1 / (self.variance + tau_squared), 0)
        mean = divide((weights * self.value).sum(), weights.sum())
        return _Weighted(weights, mean, weights * (self.value - mean) ** 2)

    def deviance(self, tau_squared: Array) -> Array:
        """-2 log of the restricted likelihood, less a constant."""
        weights, _, squares = self.weighted(tau_squared)
        logs = jnp.log(jnp.where(self.is_used, weights, 1))
        return (squares - logs).sum() + jnp.log(weights.sum())

    def score(self, tau_squared: Array) -> Array:
        """Twice the slope of the restricted log-likelihood."""
        weights, _, squares = self.weighted(tau_squared)
        return (weights * (squares - 1 + divide(weights, weights.sum()))).sum()


def _restricted_maximum(estimates: _Subgroups) -> Array:
    """REML's tau squared. The likelihood can have several peaks, so a grid finds the highest."""
    fixed = lax.stop_gradient(estimates)
    least = jnp.where(fixed.is_used, fixed.variance, 1).min() / 100
    most = 8 * (fixed.value**2).max() + 2 * least
    steps = jnp.linspace(0, 1, _GRID - 1, dtype=most.dtype)
    grid = jnp.concatenate([jnp.zeros(1, most.dtype), least * (most / least) ** steps])
    best = jnp.argmin(jax.vmap(fixed.deviance)(grid))
    is_rising = fixed.score(grid[best]) > 0
    start = jnp.clip(best - ~is_rising, 0, _GRID - 2)
    root = bisect(_Subgroups.score, estimates, grid[start], grid[start + 1])
    return jnp.where((best == 0) & ~is_rising, 0, root)


def _moderated(estimates: _Subgroups, df: Array) -> _Subgroups:
    """With each variance drawn towards the median, or one that is small by chance would rule."""
    middle = jnp.full((1, 1), 0.5, df.dtype)
    [[median]] = quantiles(estimates.variance[None], estimates.is_used[None], middle)
    share = _PRIOR_DF / (df + _PRIOR_DF)
    variance = (1 - share) * estimates.variance + share * median
    return estimates._replace(variance=jnp.where(estimates.is_used, variance, 1))


def _deviance_past(given: tuple[_Subgroups, Array], tau_squared: Array) -> Array:
    estimates, limit = given
    return estimates.deviance(tau_squared) - limit


def _upper_tau_squared(estimates: _Subgroups, best: Array) -> Array:
    """The one above the `best` at which twice the log-likelihood has fallen by 1."""
    fixed = lax.stop_gradient(estimates)
    beyond = 64 * jnp.where(fixed.is_used, fixed.value**2 + fixed.variance, 0).max()
    given = estimates, estimates.deviance(best) + 1
    return bisect(_deviance_past, given, lax.stop_gradient(best), beyond)


def _least_squared_scores(estimates: _Subgroups, df: Array, starts: Array) -> Array:
    """Cochran's Q with normal scores in place of t ratios, at the common value that suits them.

    The sum can have several troughs, so a grid finds the lowest. It is concave in each squared
    distance, so every reweighted mean then lowers it.
    """

    def total(estimates: _Subgroups, distances: Array) -> Array:
        scores = squared_normal_score(distances / estimates.variance, df)
        return jnp.where(estimates.is_used, scores, 0).sum()

    def step(common: Array, _: None) -> tuple[Array, None]:
        weights = jax.grad(total, 1)(fixed, (fixed.value - common) ** 2)
        return divide((weights * fixed.value).sum(), weights.sum()), None

    fixed, steps = lax.stop_gradient(estimates), jnp.linspace(0, 1, _GRID, dtype=starts.dtype)
    grid = jnp.append(starts, fixed.value.min() + steps * jnp.ptp(fixed.value))
    best = grid[jnp.argmin(jax.vmap(lambda c: total(fixed, (fixed.value - c) ** 2))(grid))]
    common = lax.stop_gradient(loops.scan(step, best, length=_REWEIGHTINGS)[0])
    return total(estimates, (estimates.value - common) ** 2)


def _pooled(
    estimate: Array, stderr: Array, own_df: Array | None, request: Request, n_given: Array
) -> PooledEffect:
    dtype = checks.float_type(estimate, stderr)
    estimate, stderr = jnp.broadcast_arrays(estimate.astype(dtype), stderr.astype(dtype))
    is_given = ~jnp.isnan(estimate) & ~jnp.isnan(stderr)
    is_invalid = stderr <= 0 if own_df is None else (stderr <= 0) | ~(own_df > 0)
    n_used = is_given.sum(dtype=jnp.int32)
    status = first_status(
        ((is_given & is_invalid).any(), Status.INVALID_INPUT),
        ((is_given & ~(jnp.isfinite(estimate) & jnp.isfinite(stderr))).any(), Status.NON_FINITE),
        (n_used < 2, Status.TOO_FEW_ROWS),
    )
    # Working about the best-known estimate, in units of its error, keeps any scale in range.
    is_used = is_given & has_numbers(status)
    estimate, stderr = jnp.where(is_used, estimate, 0), jnp.where(is_used, stderr, 1)
    best = jnp.argmin(jnp.where(is_used, stderr, jnp.inf))
    origin, unit = lax.stop_gradient((estimate[best], stderr[best]))
    value = jnp.where(is_used, (estimate - origin) / unit, 0)
    estimates = as_given = _Subgroups(value, jnp.where(is_used, stderr / unit, 1) ** 2, is_used)
    if own_df is not None:
        own_df = jnp.where(is_used, own_df, 1).astype(dtype)
        estimates = _moderated(as_given, own_df)
    df, tau_squared = jnp.maximum(n_used - 1, 1).astype(dtype), _restricted_maximum(estimates)
    common, random = estimates.weighted(0), estimates.weighted(tau_squared)
    variance = divide(random.squares.sum() / df, random.weights.sum())
    tested = worst(status, first_status((variance == 0, Status.PERFECT_FIT)))
    variance = jnp.where(has_numbers(tested), variance, 1)
    mean = origin + unit * random.mean
    request = request._replace(alpha=jnp.asarray(request.alpha, dtype))
    test = t_test(Estimate(mean, variance, df, tested, unit), mean, pointwise(request), request)
    critical = t_quantile(request.alpha / 2, df)
    cochran, predicted = common.squares.sum(), tau_squared
    if own_df is not None:
        cochran = _least_squared_scores(as_given, own_df, jnp.stack([common.mean, random.mean]))
        predicted = _upper_tau_squared(estimates, tau_squared)
    reach = critical * unit * jnp.sqrt(predicted + variance)

    # The best-known estimate stays apart, or its weight would swallow the others in rounding.
    others = jnp.where(jnp.arange(value.size) == best, 0, common.weights)
    rest, largest = others.sum(), common.weights[best]
    typical = divide(df * (largest + rest), 2 * largest * rest + (rest**2 - (others**2).sum()))
    shrunken = mean + unit * tau_squared * random.weights * (value - random.mean)
    tau = jnp.where(tau_squared > 0, jnp.sqrt(jnp.where(tau_squared > 0, tau_squared, 1)), 0)
    known, judged = partial(blank, status), partial(blank, tested)
    return PooledEffect(
        estimate=known(mean),
        stderr=test.stderr,
        df=known(df),
        pvalue=test.pvalue,
        low=test.low,
        high=test.high,
        tau=known(unit * tau),
        i_squared=known(divide(tau_squared, tau_squared + typical)),
        heterogeneity_statistic=known(cochran),
        heterogeneity_pvalue=known(f_upper(cochran / df, df, jnp.full_like(df, jnp.inf))),
        prediction_low=judged(mean - reach),
        prediction_high=judged(mean + reach),
        shrunken=jnp.where(is_used, shrunken, jnp.nan),
        n_used=n_used,
        n_skipped=n_given - n_used,
        status=tested,
    )


@in_float64_if_given
def pool_effects(
    estimate: ArrayLike,
    stderr: ArrayLike,
    *,
    df: ArrayLike | None = None,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
) -> PooledEffect:
    """The random-effects mean of independent subgroups' estimates, and how much they vary.

    The variance between subgroups is REML's, and the interval is Knapp and Hartung's. Without
    `df` they take the standard errors as known, as metafor does. With it, each variance is drawn
    towards their median, and the prediction allows for the error in tau.

    Args:
        estimate, stderr: Along a last axis of subgroups. One with NaN is skipped and counted.
        df: The standard errors' degrees of freedom, which broadcast against them. Without them,
            the intervals are too short and the test of heterogeneity rejects far too often where
            subgroups are small.
        alpha: One less the confidence level of both intervals.
        alternative: For the mean, as in `difference`.

    >>> import jaxreg
    >>> pooled = jaxreg.pool_effects([0.1, 0.5, 0.9, 0.3], [0.1, 0.2, 0.2, 0.1])
    >>> print(f"{pooled.estimate:.2f} ({pooled.low:.2f}, {pooled.high:.2f}), tau {pooled.tau:.2f}")
    0.42 (-0.12, 0.95), tau 0.29
    """
    checks.same_index({"estimate": estimate, "stderr": stderr, "df": df})
    given = {
        "estimate": checks.array("estimate", estimate),
        "stderr": checks.array("stderr", stderr),
    }
    sizes = {values.shape[-1:] for values in given.values()}
    if len(sizes) > 1 or sizes & {(), (0,)}:
        raise ValueError(
            "estimate and stderr need a last axis with the same one or more subgroups, got shapes "
            f"{given['estimate'].shape} and {given['stderr'].shape}."
        )
    [(size,)] = sizes
    if df is not None:
        df = checks.array("df", df)
        if df.shape[-1:] not in ((), (1,), (size,)):
            raise ValueError(f"df needs one value, or one for each of {size} subgroups: {df.shape}")
        given["df"] = (np if is_on_host(df) else jnp).broadcast_to(df, (*df.shape[:-1], size))
    is_padded = is_on_host(given)
    operands = {
        name: operand(padded_with_nan(values, -1) if is_padded else values, 1)
        for name, values in given.items()
    }
    operands.setdefault("df", operand(None))
    level = checks.probability("alpha", alpha)
    request = Request(level, alternative=checked_alternative(alternative, alpha))
    settings = {"request": request, "size": np.array(size, np.int32)}
    pooled = run(_pooled, **operands, **{name: Operand(v, ()) for name, v in settings.items()})
    return pooled._replace(shrunken=trimmed(pooled.shrunken, pooled.estimate.ndim, size))
