"""Log p-values, from a result's own statistic and df.

They are found only when they are asked for, since they would give `compare` a third more kernels.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.batching import operand
from jaxreg._core.precision import in_float64_if_given
from jaxreg._runtime.engine import run
from jaxreg.distributions._tails import LOG_2, log_f_upper, log_t_upper


def _of_t(t: Array, df: Array) -> Array:
    # Harmless stand-ins keep a bad dataset's NaN out of the gradients of shared inputs.
    is_known = ~jnp.isnan(t)
    t, df = (jnp.where(is_known, value, 1) for value in (t, df))
    return jnp.where(is_known, LOG_2 + log_t_upper(jnp.abs(t), df), jnp.nan)


def _of_f(f: Array, df_num: Array, df_den: Array, is_two_sided: Array | None) -> Array:
    is_known = ~jnp.isnan(f)
    f, df_num, df_den = (jnp.where(is_known, value, 1) for value in (f, df_num, df_den))
    log_p = log_f_upper(f, df_num, df_den)
    if is_two_sided is not None:
        lower = log_f_upper(1 / jnp.where(is_two_sided, f, 1), df_den, df_num)
        log_p = jnp.where(is_two_sided, LOG_2 + jnp.minimum(log_p, lower), log_p)
    return jnp.where(is_known, log_p, jnp.nan)


@in_float64_if_given
def of_t_test(t: Array, df: Array) -> Array:
    """For one two-sided test."""
    return run(_of_t, t=operand(t), df=operand(df))


@in_float64_if_given
def of_f_test(f: Array, df_num: Array, df_den: Array, is_two_sided: Array | None) -> Array:
    given = {"f": f, "df_num": df_num, "df_den": df_den, "is_two_sided": is_two_sided}
    return run(_of_f, **{name: operand(values) for name, values in given.items()})
