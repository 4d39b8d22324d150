"""Levene's test that the groups' errors have one spread, in a form that allows for skew.

It is an analysis of variance of z = |e| - m e, where e are the residuals over sqrt(1 - h), and m is
the mean of their signs. Under skew, |e| alone moves with the error in the fitted line. That term
takes this out (Im 2000; Machado and Santos Silva 2000), and needs no median.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.algebra import divide, dot, root, total
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.covariance.default_df import share_weights
from jaxreg._fitting.estimates.wald import FRatio, classical_ratio
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.tolerances import rounding_error


def size_terms(residuals: Array) -> list[Array]:
    """What `ResidualSizes` sums, from e in units of the residuals' root mean square."""
    size = jnp.abs(residuals)
    sign = jnp.where(size > sign_rounding(size.dtype), jnp.sign(residuals), 0)
    return [sign, residuals, size, size**2, residuals * size]


def sign_rounding(dtype: DTypeLike) -> float:
    """A smaller residual has no sign."""
    return float(jnp.finfo(dtype).eps) ** 0.5


class ResidualSizes(NamedTuple):
    """Each group's sums, over the rows that are not fitted exactly."""

    n_rows: Array
    signs: Array
    values: Array
    sizes: Array
    squares: Array
    signed_squares: Array

    @staticmethod
    def of(
        matrix: ModelMatrix, weights: Array, residuals: Array, leverage: Array
    ) -> "ResidualSizes":
        """The residuals are in units of their root mean square."""
        over_room, _ = share_weights(leverage)
        scaled = root(weights * over_room) * residuals
        counted = ((weights > 0) & (over_room > 0)).astype(scaled.dtype)
        return ResidualSizes(*map(matrix.totals, (counted, *size_terms(scaled))))

    def ratio(self, group_df: Array, is_used: Array, status: Array) -> FRatio:
        """A group counts as many values as it has df, since its residuals are correlated."""
        n, df = (jnp.where(is_used, each, 0) for each in (self.n_rows, group_df))
        m = divide(dot(is_used, self.signs), total(n))
        means = divide(self.sizes - m * self.values, n)
        squares = (1 + m**2) * self.squares - 2 * m * self.signed_squares
        between = dot(df, (means - divide(dot(df, means), total(df))) ** 2)
        within = dot(is_used, squares - n * means**2)
        within_df = dot(is_used, df - 1)
        rounding = rounding_error(dot(is_used, squares))
        ratio = classical_ratio(between, is_used.sum() - 1, within, within_df, rounding)
        status = worst(status, first_status((within_df < 0.5, Status.TOO_FEW_ROWS)))
        return ratio._replace(status=worst(status, ratio.status))
