"""The test that the groups' residual variances are equal."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, some, total
from jaxreg._core.status import Status, first_status, has_numbers, worst
from jaxreg._fitting.covariance.clusters import ClusteredErrors, cluster_factor
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.state import Fit, Model, of_groups
from jaxreg._inference.hypotheses import FTest, judged
from jaxreg._inference.request import Request, infer
from jaxreg._inference.wald import FRatio, Terms, all_equal
from jaxreg.distributions._tails import f_upper


def _variance_ratio(variance: Array, df: Array, status: Array) -> FRatio:
    return FRatio(variance[1] / variance[0], df[1], df[0], status)


def _bartlett(
    lines: SolvedLines, counted: Array, variance: Array, df: Array, status: Array
) -> FRatio:
    k = jnp.maximum(counted.sum() - 1, 1).astype(df.dtype)
    excess = jnp.where(counted, divide(variance, lines.residuals.mean_square) - 1, 0)
    correction = 1 + (total(counted / df) - divide(1.0, lines.residuals.df)) / (3 * k)
    statistic = total(df * (excess - jnp.log1p(excess))) / correction / k
    return FRatio(statistic, k, jnp.full_like(k, jnp.inf), status)


def _of_squared_residuals(model: Model, robust: ClusteredErrors, status: Array) -> FRatio:
    """The clustered Wald test that the squared residuals have one mean in all groups."""
    lines, dtype = model.lines, robust.spread.rows.dtype
    count = jnp.where(lines.usable, robust.spread.rows, 0)
    df = total(count - lines.usable)
    factor = cluster_factor(model.spec.covariance, robust.lines.n_clusters, total(count), df)
    mean = divide(lines.residuals.sse, count)[:, None]
    terms = Terms(mean, jnp.zeros_like(mean)[..., None], jnp.eye(count.size, dtype=dtype)[:, None])
    errors = lines.errors._replace(shared=factor * robust.spread.products)
    shares = lines.cluster_shares and lines.cluster_shares.of_levels()
    return all_equal(lines._replace(estimated=errors, cluster_shares=shares), terms, status)


def _tested(ratio: FRatio, is_two_sided: Array | bool) -> FTest:
    # The tail beyond the ratio is the smaller one, unless the ratio lies near the median.
    f, df_num, df_den, _ = ratio
    is_upper = (f >= 1) | jnp.logical_not(is_two_sided)
    larger = jnp.where(is_upper, f, 1 / jnp.where(is_upper, 1, f))
    tail = f_upper(larger, jnp.where(is_upper, df_num, df_den), jnp.where(is_upper, df_den, df_num))
    return judged(FTest, ratio, jnp.where(is_two_sided, 2 * jnp.minimum(tail, 1 - tail), tail))


def variances_test(model: Model, _: Request | None = None) -> FTest:
    residuals, usable = model.lines.residuals, model.lines.usable
    in_groups = first_status(
        (some(usable & (residuals.group_df < 0.5)), Status.TOO_FEW_ROWS),
        (some(usable & (residuals.sse == 0)), Status.PERFECT_FIT),
        (some(residuals.is_imprecise), Status.LOW_PRECISION),
    )
    status = worst(model.fitted_status, in_groups)
    if isinstance(model.robust, ClusteredErrors):
        return _tested(_of_squared_residuals(model, model.robust, status), False)
    counted = usable & has_numbers(status)
    df = jnp.where(counted, residuals.group_df, 1)
    variance = jnp.where(counted, residuals.sse, 1) / df
    if model.spec.n_groups == 2:
        return _tested(_variance_ratio(variance, df, status), True)
    is_pair = counted.sum() == 2
    pair = jnp.stack([jnp.argmax(counted), counted.size - 1 - jnp.argmax(counted[::-1])])
    of_two = _variance_ratio(variance[pair], df[pair], status)
    of_more = _bartlett(model.lines, counted, variance, df, status)
    return _tested(jax.tree.map(partial(jnp.where, is_pair), of_two, of_more), is_pair)


def equal_variances(fit: Fit) -> FTest:
    """Test that the groups' residual variances are equal. It assumes normal errors.

    Where two groups have rows, this is the two-sided test of the later one's variance over the
    other's (Visco, eq. 9). For more it is Bartlett's test, written as F on infinite `df_den`: his
    chi-square is `statistic * df_num`. Both need independent rows, so with clusters it is instead
    the clustered test that the squared residuals have one mean, which needs no normality.

    Args:
        fit: From `fit` or one of its variants.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(f"{jaxreg.equal_variances(fitted).statistic:.2f}")
    0.73
    """
    return infer(variances_test, of_groups(fit, "equal_variances", 'If in doubt, use "HC3".'))
