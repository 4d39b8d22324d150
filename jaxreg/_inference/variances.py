"""The test that the groups' residual variances are equal."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, some, total
from jaxreg._core.status import Status, first_status, has_numbers, worst
from jaxreg._fitting.lines import Lines
from jaxreg._fitting.model import Fit, Model
from jaxreg._inference.hypotheses import FTest, judged
from jaxreg._inference.request import Request, infer
from jaxreg._inference.wald import Wald
from jaxreg.distributions._tails import f_upper


def _variance_ratio(variance: Array, df: Array, status: Array) -> FTest:
    ratio = variance[1] / variance[0]
    # The tail beyond the ratio is the smaller one, unless the ratio lies near the median.
    up = ratio >= 1
    larger = jnp.where(up, ratio, 1 / ratio)
    tail = f_upper(larger, jnp.where(up, df[1], df[0]), jnp.where(up, df[0], df[1]))
    return judged(FTest, Wald(ratio, df[1], df[0], status), 2 * jnp.minimum(tail, 1 - tail))


def _bartlett(lines: Lines, counted: Array, variance: Array, df: Array, status: Array) -> FTest:
    k = jnp.maximum(counted.sum() - 1, 1).astype(df.dtype)
    excess = jnp.where(counted, divide(variance, lines.variance) - 1, 0)
    correction = 1 + (total(counted / df) - divide(1.0, lines.residuals.df)) / (3 * k)
    statistic = total(df * (excess - jnp.log1p(excess))) / correction / k
    infinite = jnp.full_like(k, jnp.inf)
    return judged(FTest, Wald(statistic, k, infinite, status), f_upper(statistic, k, infinite))


def variances_test(model: Model, _: Request | None = None) -> FTest:
    residuals, usable = model.lines.residuals, model.lines.usable
    in_groups = first_status(
        (some(usable & (residuals.group_df < 0.5)), Status.TOO_FEW_ROWS),
        (some(usable & (residuals.sse == 0)), Status.PERFECT_FIT),
        (some(residuals.is_rough), Status.LOW_PRECISION),
    )
    status = worst(model.status, in_groups)
    counted = usable & has_numbers(status)
    df = jnp.where(counted, residuals.group_df, 1)
    variance = jnp.where(counted, residuals.sse, 1) / df
    if model.spec.n_groups == 2:
        return _variance_ratio(variance, df, status)
    return _bartlett(model.lines, counted, variance, df, status)


def equal_variances(fit: Fit) -> FTest:
    """Test that the groups' residual variances are equal. It assumes normal errors.

    For two groups this is the two-sided test of group 1's variance over group 0's (Visco, eq. 9).
    For more it is Bartlett's test, written as F on infinite `df_den`: his chi-square is
    `statistic * df_num`.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(f"{jaxreg.equal_variances(fitted).statistic:.2f}")
    0.73
    """
    return infer(variances_test, fit)
