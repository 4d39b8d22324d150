"""Least squares from published summaries: C = (n - 1) [[s_x^2, r s_x s_y], [r s_x s_y, s_y^2]]."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.algebra import outer
from jaxreg._core.batching import operand
from jaxreg._core.choices import Covariance
from jaxreg._core.precision import in_float64_if_given, in_type
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.design.factors import COVARIANCES
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.fitted_model import fit_of
from jaxreg._fitting.moments.moments import Extent, from_sums
from jaxreg._fitting.state import Fit, FitState
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run


@in_float64_if_given
def fit_summary(
    *,
    count: ArrayLike,
    x_mean: ArrayLike,
    x_sd: ArrayLike,
    y_mean: ArrayLike,
    y_sd: ArrayLike,
    correlation: ArrayLike,
    covariance: Covariance = "robust",
) -> Fit:
    """The `Fit` of rows that are known only by each group's summaries, as in a paper's table.

    The last axis is groups, and the arguments broadcast. Impossible values give the status
    INVALID_INPUT. The range of x is unknown, so `x_min` and `x_max` are NaN, and a region cannot
    tell where it leaves the data. Results are only as exact as the summaries' digits.

    Args:
        count: Each group's number of rows.
        x_mean, y_mean: Its means.
        x_sd, y_sd: Its standard deviations, with the divisor n - 1.
        correlation: Pearson's, of x and y within the group.
        covariance: "pooled" or "separate", as in `fit`. There are no residuals, so "robust" means
            the second, and the others cannot be had.

    >>> import jaxreg
    >>> fitted = jaxreg.fit_summary(
    ...     count=[20, 25], x_mean=[5, 6], x_sd=2, y_mean=[9, 12], y_sd=4, correlation=[0.2, 0.7]
    ... )
    >>> print(fitted.slope.round(3))
    [0.4 1.4]
    """
    if checks.option("covariance", covariance, COVARIANCES) == "robust":
        covariance = "separate"
    if covariance not in ("pooled", "separate"):
        raise ValueError(
            f"covariance={covariance!r} needs the rows, and summaries do not give them. Use "
            '"pooled" or "separate".'
        )
    given = {"count": count, "x_mean": x_mean, "x_sd": x_sd, "y_mean": y_mean, "y_sd": y_sd}
    checks.same_index(given := given | {"correlation": correlation})
    arrays = {name: checks.array(name, value) for name, value in given.items()}
    shape = checks.broadcast_shape(**{name: array.shape for name, array in arrays.items()})
    if not shape or shape[-1] < 2:
        raise ValueError(f"The summaries need a last axis of two or more groups, got {shape}.")
    # Python's numbers take the type of the arrays beside them.
    dtype = checks.float_type(*(v if np.isscalar(v) else arrays[n] for n, v in given.items()))
    operands = {name: operand(in_type(a, dtype), min(a.ndim, 1)) for name, a in arrays.items()}
    return run(bind(_fit, Spec(shape[-1], 1, False, covariance), dtype), **operands)


def _fit(spec: Spec, dtype: np.dtype, *summaries: Array) -> Fit:
    n, x_mean, x_sd, y_mean, y_sd, correlation = (
        jnp.broadcast_to(value.astype(dtype), (spec.n_groups,)) for value in summaries
    )
    # An empty group has no means, a lone row no spread, and a constant no correlation.
    mean = jnp.where(n[:, None] == 0, 0, jnp.stack([x_mean, y_mean], -1))
    sd = jnp.where(n[:, None] <= 1, 0, jnp.stack([x_sd, y_sd], -1))
    is_valid = (n >= 0) & (n < 2.0**31) & (n == jnp.floor(n)) & ~jnp.isnan(mean).any(-1)
    correlation = jnp.where((sd == 0).any(-1) & jnp.isnan(correlation), 0, correlation)
    is_valid &= (sd >= 0).all(-1) & (jnp.abs(correlation) <= 1)
    n = jnp.where(is_valid, n, 0)
    mean, sd = (jnp.where(is_valid[:, None], values, 0) for values in (mean, sd))
    matrix = jnp.where(
        jnp.eye(2, dtype=bool), 1, jnp.where(is_valid, correlation, 0)[:, None, None]
    )
    cross = jnp.maximum(n - 1, 0)[:, None, None] * outer(sd, sd) * matrix
    cross = jnp.where(jnp.isfinite(mean).all(-1)[:, None, None], cross, jnp.inf)
    unknown = jnp.where(n[:, None] > 0, jnp.nan, jnp.full((), jnp.inf, dtype))
    extent, centre = Extent(unknown, -unknown, ~is_valid), jnp.where(jnp.isfinite(mean), mean, 0)
    moments = from_sums(n.astype(jnp.int32), n, centre, jnp.zeros_like(mean), cross, extent)
    return fit_of(FitState(moments, spec))
