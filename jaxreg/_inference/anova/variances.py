"""The tests that the groups' residual variances are equal: the variance ratio, and Bartlett's.

F = s_1^2 / s_0^2,    chi^2 = sum(df_g log(s^2 / s_g^2)) / C,
C = 1 + (sum(1 / df_g) - 1 / df) / (3 (g - 1))
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, some, total
from jaxreg._core.status import Status, first_status, has_numbers, worst
from jaxreg._fitting.covariance.solution import GroupResiduals
from jaxreg._fitting.estimates.estimates import Estimates
from jaxreg._fitting.estimates.wald import FRatio
from jaxreg._fitting.fitted_model import FittedModel
from jaxreg._fitting.state import Fit, state_of
from jaxreg._inference.contrast_matrices import all_equal, heights
from jaxreg._inference.hypotheses import FTest, judged
from jaxreg._inference.request import Request, infer
from jaxreg.distributions._tails import f_upper


def _variance_ratio(variance: Array, df: Array, status: Array) -> FRatio:
    return FRatio(variance[1] / variance[0], df[1], df[0], status)


def _bartlett(
    residuals: GroupResiduals, counted: Array, variance: Array, df: Array, status: Array
) -> FRatio:
    k = jnp.maximum(counted.sum() - 1, 1).astype(df.dtype)
    excess = jnp.where(counted, divide(variance, residuals.mean_square) - 1, 0)
    correction = 1 + (total(counted / df) - divide(1.0, residuals.df)) / (3 * k)
    statistic = total(df * (excess - jnp.log1p(excess))) / correction / k
    return FRatio(statistic, k, jnp.full_like(k, jnp.inf), status)


def _tested(ratio: FRatio, is_two_sided: Array | bool) -> FTest:
    # The tail beyond the ratio is the smaller one, unless the ratio lies near the median.
    f, df_num, df_den, _ = ratio
    is_upper = (f >= 1) | jnp.logical_not(is_two_sided)
    larger = jnp.where(is_upper, f, 1 / jnp.where(is_upper, 1, f))
    tail = f_upper(larger, jnp.where(is_upper, df_num, df_den), jnp.where(is_upper, df_den, df_num))
    test = judged(FTest, ratio, jnp.where(is_two_sided, 2 * jnp.minimum(tail, 1 - tail), tail))
    return test._replace(_is_two_sided=jnp.asarray(is_two_sided))


def variances_test(model: FittedModel, _: Request | None = None) -> FTest:
    residuals, usable = model.residuals, model.lines.usable
    in_groups = first_status(
        (some(usable & (residuals.group_df < 0.5)), Status.TOO_FEW_ROWS),
        (some(usable & (residuals.sse == 0)), Status.PERFECT_FIT),
        (some(residuals.is_imprecise), Status.LOW_PRECISION),
    )
    status = worst(model.fitted_status, in_groups)
    if isinstance(spread := model.spread, Estimates):
        return _tested(all_equal(spread, heights(spread, spread.centre), status), False)
    if spread is not None:
        return _tested(spread.ratio(residuals.group_df, usable, status), False)
    counted = usable & has_numbers(status)
    df = jnp.where(counted, residuals.group_df, 1)
    variance = jnp.where(counted, residuals.sse, 1) / df
    if model.spec.n_groups == 2:
        return _tested(_variance_ratio(variance, df, status), True)
    is_pair = counted.sum() == 2
    pair = jnp.stack([jnp.argmax(counted), counted.size - 1 - jnp.argmax(counted[::-1])])
    of_two = _variance_ratio(variance[pair], df[pair], status)
    of_more = _bartlett(residuals, counted, variance, df, status)
    return _tested(jax.tree.map(partial(jnp.where, is_pair), of_two, of_more), is_pair)


def equal_variances(fit: Fit) -> FTest:
    """Test that the groups' residual variances are equal.

    By default it is Levene's test on the sizes of the residuals, in a form that holds for skewed
    errors too. With clusters and no random effects, it is the clustered test that the squared
    residuals have one mean.

    Under any other covariance it assumes normal errors. Where two groups have rows, it is then the
    two-sided test of the later one's variance over the other's (Visco, eq. 9). For more it is
    Bartlett's test, written as F on infinite `df_den`: his chi-square is `statistic * df_num`.

    Args:
        fit: From `fit` or one of its variants.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(f"{jaxreg.equal_variances(fitted).statistic:.2f}")
    0.54
    """
    state_of(fit).spec.require("equal_variances")
    return infer(variances_test, fit)
