"""Each row's leverage, h_i = w_i x_i'(X'WX)^-1 x_i."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.algebra import divide, invert, total
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.matrix import ModelMatrix


class Leverage(NamedTuple):
    """h_i for each row."""

    value: Array
    fixes_line: Array
    """Whether it alone fixes part of its group's line."""

    @staticmethod
    def of(design: Factorisation, matrix: ModelMatrix, weights: Array) -> "Leverage":
        leverage = weights * matrix.quadratic(design.inverse.between_rows(design.each_column))
        shares, line_inverse = matrix.level_shares(weights), design.inverse.own
        lines = matrix.first_columns(matrix.n_own)
        if shares is not None:  # The levels account for the column of ones.
            leverage += shares - divide(weights, total(design.groups.weight))
            line_inverse = invert(lines.gram(weights))
        in_line = lines.quadratic(line_inverse.matrix())
        return Leverage(leverage, is_exactly_one(weights * in_line))

    @property
    def room(self) -> Array:
        """1 - h, or 1 for a row that is fitted exactly, whose residual is zero."""
        return jnp.where(is_exactly_one(self.value), 1, 1 - self.value)


def room_or_nan(leverage: Array) -> Array:
    """1 - h for a row's diagnostics, which one that is fitted exactly does not have."""
    return jnp.where(is_exactly_one(leverage), jnp.nan, 1 - leverage)


def leverage_rounding(dtype: DTypeLike) -> float:
    """A row alone in a factor's first level has a leverage that is off by about n roundings."""
    return max(1024 * float(jnp.finfo(dtype).eps), 1e-10)


def is_exactly_one(leverage: Array) -> Array:
    return 1 - leverage < leverage_rounding(leverage.dtype)
