"""Smyth's (2004) empirical Bayes, in which outcomes lend each other their error variances.

The true variances are taken as scaled inverse chi-square. Its two parameters are those that match
the mean and the variance of the logs of the residual mean squares.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import loops
from jaxreg._core.algebra import divide
from jaxreg._core.batching import Operand, take
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.sorting import quantiles
from jaxreg._core.status import Status
from jaxreg._core.text import option
from jaxreg._core.types import PyTree
from jaxreg._fitting.covariance.solution import Prior, Solution
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.fitted_model import fit_of, model_from
from jaxreg._fitting.state import BothModels, Fit, FitState, run_on_state, state_of
from jaxreg._runtime.engine import run

_SHIFT, _NEWTON_STEPS = 10, 8
_LEAST_SHARE = 1e-5
"""Of the median variance. As in limma, a smaller one counts as this, since 0 has no log."""
MeanSquares = tuple[Array, Array]
"""And their df, which are 0 for an outcome that has none."""


def _log_less_digamma(x: Array) -> Array:
    """By the recurrence, and then Stirling's series. Unlike XLA's, it runs on every engine."""
    far, series = x + _SHIFT, 0.0 * x
    for coefficient in (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) / far**2
    steps = 1 / (x[..., None] + jnp.arange(_SHIFT, dtype=x.dtype))
    return 0.5 / far + series + steps.sum(-1) - jnp.log1p(_SHIFT / x)


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _trigamma(x: Array) -> Array:
    return 1 / x - _slope(_log_less_digamma, x)


def _inverse_trigamma(value: Array) -> Array:
    """By Newton's method on its reciprocal, which is nearly straight."""

    def step(_: Array, x: Array) -> Array:
        here = _trigamma(x)
        return x + here * (1 - here / value) / _slope(_trigamma, x)

    return loops.fori_loop(
        0, _NEWTON_STEPS, step, jnp.minimum(0.5, 1 / jnp.sqrt(value)) + 1 / value
    )


def _prior(mean_squares: MeanSquares) -> Prior:
    """Of one family of outcomes, repeated for each."""
    variance, df = mean_squares
    counts = df > 0
    n, half = counts.sum().astype(df.dtype), jnp.where(counts, df, 1) / 2
    varies = counts & (variance > 0)
    # Where most outcomes are constant, only the others can give the floor a scale.
    among = jnp.where(2 * varies.sum() > counts.sum(), counts, varies)
    median = quantiles(variance[None], among[None], jnp.full((1, 1), 0.5, df.dtype))[0, 0]
    variance = jnp.maximum(variance, _LEAST_SHARE * jnp.where(varies.any(), median, 1))

    def mean(values: Array) -> Array:
        return divide(jnp.where(counts, values, 0).sum(), n)

    logs = jnp.log(variance) + _log_less_digamma(half)
    excess = divide(n * mean((logs - mean(logs)) ** 2), n - 1) - mean(_trigamma(half))
    prior_half = _inverse_trigamma(jnp.where(excess > 0, excess, 1))
    prior = Prior(
        jnp.where(excess > 0, jnp.exp(mean(logs) - _log_less_digamma(prior_half)), mean(variance)),
        jnp.where((n < 2) | ~varies.any(), 0, jnp.where(excess > 0, 2 * prior_half, jnp.inf)),
        df.sum(),
    )
    return jax.tree.map(partial(jnp.full_like, df), prior)


def _mean_squares(spec: Spec, lines: Solution) -> MeanSquares:
    """That of all the rows, and then under the separate covariance each group's."""
    residuals, status = lines.residuals, lines.estimability.pair_status
    sse, df = residuals.total[None], residuals.df[None]
    if spec.covariance == "separate":
        sse, df = jnp.append(sse, residuals.sse), jnp.append(df, residuals.group_df)
    is_broken = (status == Status.NON_FINITE.value) | (status == Status.INVALID_INPUT.value)
    df = jnp.where(is_broken | ~jnp.isfinite(sse) | (df < 0.5), 0, df)
    return divide(sse, df), df


def mean_squares_of(state: FitState) -> BothModels[MeanSquares]:
    model = model_from(state)
    return BothModels(*(_mean_squares(state.spec, model.solved(each)) for each in (False, True)))


def priors_of(mean_squares: BothModels[MeanSquares]) -> BothModels[Prior]:
    """The separate lines and the parallel ones each have their own, as does each group."""
    stacked = jax.tree.map(lambda *both: jnp.stack(both), *mean_squares)
    priors = jax.vmap(jax.vmap(_prior, 1, 1))(stacked)

    def of_model(own: Prior) -> Prior:
        of_groups = take(own, np.s_[:, 1:]) if own.df.shape[1] > 1 else None
        return take(own, np.s_[:, 0])._replace(of_groups=of_groups)

    return BothModels(of_model(take(priors, 0)), of_model(take(priors, 1)))


def for_shrinking(spec: Spec) -> Spec:
    """The model whose variances are moderated. The default's are those of the groups."""
    spec.require_least_squares(
        option("shrink_variances"), "That has no error variance to shrink. Leave it out."
    )
    spec.require_fixed_effects(
        option("shrink_variances"), "Each outcome has several. Leave it out."
    )
    if spec.covariance == "robust":
        return spec._replace(covariance="pooled" if spec.is_focal else "separate")
    if spec.is_robust:
        raise ValueError(
            f"{option('shrink_variances')} needs an error variance for each outcome or group, and "
            f"the covariance is {spec.covariance}. Use the default, without clusters."
        )
    return spec


def _with_prior(state: FitState, prior: PyTree) -> Fit:
    return fit_of(state._replace(prior=prior))


@in_float64_if_given
def shrink_variances(fit: Fit) -> Fit:
    """Moderate each outcome's error variance by those of the others, as limma's `eBayes` does.

    The outcomes are the last dataset axis, and should be of one kind, as genes are. Every test,
    effect and region of the result uses the moderated variance, on the degrees of freedom that it
    gains. So do its `residual_variance` and `df`. It matters most with few rows.

    Args:
        fit: From `fit` or one of its variants. With the pooled covariance the result is limma's.
            With the default or the separate one, each group's variance is moderated apart, and the
            tests are Welch's. Neither allows for a spread that changes with x.

    >>> import jaxreg, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> genes = rng.normal(size=(500, 12)) * rng.lognormal(0, 0.3, (500, 1))
    >>> fitted = jaxreg.fit(np.arange(12), genes, np.arange(12) % 2)
    >>> print(fitted.df[0], jaxreg.shrink_variances(fitted).df[0] > 12)
    8.0 True
    """
    state = state_of(fit)
    state = state._replace(spec=for_shrinking(state.spec))
    if not state.shape or state.shape[-1] < 2:
        raise ValueError(
            "shrink_variances borrows from other outcomes, so the fit needs several on its last "
            f"dataset axis. This one's axes are {state.shape}."
        )
    mean_squares = run(mean_squares_of, fit=state._replace(controls=None).operand())
    prior = run(priors_of, outcomes=Operand(mean_squares, state.shape[:-1]))
    return run_on_state(_with_prior, state, prior=Operand(prior, state.shape))
