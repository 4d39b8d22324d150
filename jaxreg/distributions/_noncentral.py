"""The singly and doubly noncentral F, as Poisson mixtures of central ones."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.distributions._beta import deviance, stirling_error
from jaxreg.distributions._tails import f_upper

_TERMS = 64


def _poisson_terms(mean: Array) -> tuple[Array, Array]:
    """Counts that span a Poisson distribution, and their weights, along a new first axis.

    A wide distribution is sampled at every h-th count. Weights and summand both vary smoothly
    over a standard deviation, so this trapezoid rule is exact to rounding.
    """
    mean = jnp.where(mean >= 0, jnp.maximum(mean, 1e-20), jnp.nan)
    reach = 8.5 * jnp.sqrt(lax.stop_gradient(mean))
    first = jnp.floor(jnp.maximum(lax.stop_gradient(mean) - reach, 0))
    stride = jnp.ceil((jnp.minimum(lax.stop_gradient(mean), reach) + reach + 14) / _TERMS)
    index = jnp.arange(_TERMS, dtype=mean.dtype).reshape(-1, *(1,) * mean.ndim)
    count = first + stride * index
    n = jnp.maximum(count, 1)
    log_weight = -n * deviance((mean - n) / n, mean / n) - stirling_error(n)
    log_weight -= jnp.log(2 * jnp.pi * n) / 2
    return count, jax.nn.softmax(jnp.where(count == 0, -mean, log_weight), axis=0)


def noncentral_f_upper(
    f: Array, df_num: Array, df_den: Array, numerator: Array, denominator: Array | None = None
) -> Array:
    """P(F > f), given the noncentralities of the numerator and, if any, the denominator."""
    if denominator is not None:
        f, df_num, df_den, numerator, denominator = jnp.broadcast_arrays(
            f, df_num, df_den, numerator, denominator
        )

        def term(count_and_weight: tuple[Array, Array]) -> Array:
            df = df_den + 2 * count_and_weight[0]
            scaled = f * (1 + 2 * count_and_weight[0] / df_den)
            return count_and_weight[1] * noncentral_f_upper(scaled, df_num, df, numerator)

        return jnp.minimum(lax.map(term, _poisson_terms(denominator / 2)).sum(0), 1)
    f, df_num, df_den, numerator = jnp.broadcast_arrays(f, df_num, df_den, numerator)
    count, weight = _poisson_terms(numerator / 2)
    df = df_num + 2 * count
    tails = f_upper(f * (df_num / df), df, df_den)
    return jnp.minimum((weight * tails).sum(0), 1)
