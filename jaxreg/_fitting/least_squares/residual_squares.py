"""A residual sum of squares as the difference y'Wy - b'X'Wy, and the statuses that it decides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import steering
from jaxreg._core.algebra import dot, matmul, matvec, some, total
from jaxreg._core.status import Status, first_status, has_numbers
from jaxreg._fitting.covariance.solution import GroupResiduals
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.estimability import Aliasing, Estimability
from jaxreg._fitting.moments.group_lines import GroupLines
from jaxreg._fitting.moments.moments import Moments, tolerances_of, variables
from jaxreg._fitting.moments.tolerances import Tolerances


class ResidualSquares(NamedTuple):
    """A sum of squares, with the tolerances under which it is rounding."""

    squares: Array
    tolerances: Tolerances

    @staticmethod
    def of_outcome(moments: Moments, groups: GroupLines) -> "ResidualSquares":
        """Those of y about each group's mean. They are 0 unless it is usable and y is finite."""
        of_y, is_kept = variables(moments, slice(-1, None)), has_outcome(moments, groups)
        tolerances = tolerances_of(of_y).each(lambda each: jnp.where(is_kept, each[:, 0], 0))
        return ResidualSquares(jnp.where(is_kept, of_y.cross[:, 0, 0], 0), tolerances)

    @property
    def value(self) -> Array:
        return jnp.where(self.squares > self.tolerances.singular**2, self.squares, 0)

    @property
    def is_imprecise(self) -> Array:
        return self.value < self.tolerances.low_precision**2

    def inheriting(self, slopes: Array, tolerances: Tolerances) -> "ResidualSquares":
        """With the rounding that these slopes bring, of variables with these tolerances."""
        inherited = tolerances.each(lambda tolerance: dot(tolerance, jnp.abs(slopes)))
        return self._replace(tolerances=self.tolerances.each(jnp.add, inherited))

    def less(self, explained: Array, slopes: Array, tolerances: Tolerances) -> "ResidualSquares":
        """After a regression with those slopes."""
        return self._replace(squares=self.squares - explained).inheriting(slopes, tolerances)

    def pooled(self) -> "ResidualSquares":
        """From each group's, their total."""
        return ResidualSquares(total(self.value), self.tolerances.pooled())

    def by_group(self, in_groups: "ResidualSquares", df: Array, group_df: Array) -> GroupResiduals:
        return GroupResiduals(in_groups.value, self.value, df, group_df, in_groups.is_imprecise)


def has_outcome(moments: Moments, groups: GroupLines) -> Array:
    """Which groups are usable, and have finite values of y."""
    return groups.usable & jnp.isfinite(moments.cross[:, -1, -1])


def explained_in_groups(
    slopes: Array, products: Array, cross: Array, most_slices: int | None = None
) -> Array:
    """What common slopes b take from each group's sum of squares: 2 b'X_g'y_g - b'X_g'X_g b.

    `slopes` are (m, ...), their `products` with y (g, m, ...) and their `cross`-products (g, m, m).
    """
    flat = cross.reshape(-1, len(slopes))
    fitted = matvec(flat, slopes) if slopes.ndim == 1 else matmul(flat, lax.collapse(slopes, 1))
    return total((2 * products - fitted.reshape(products.shape)) * slopes, 1, most_slices)


def estimability_of(
    spec: Spec,
    moments: Moments,
    groups: GroupLines,
    of_design: Array,
    residual: ResidualSquares,
    aliasing: Aliasing | None = None,
) -> Estimability:
    """The design's statuses, with those that y and its residual sum of squares add."""
    is_infinite = ~jnp.isfinite(moments.cross[:, -1, -1])
    if_infinite = Status.OUT_OF_RANGE if spec.family == "lognormal" else Status.NON_FINITE
    group_status = jnp.where(is_infinite, jnp.int8(if_infinite), groups.status)
    status = first_status(
        (of_design == Status.INVALID_INPUT.value, of_design),
        (some(is_infinite), if_infinite),
        (~has_numbers(of_design), of_design),
        (some(groups.usable) & (residual.value == 0), Status.PERFECT_FIT),
        (residual.is_imprecise, Status.LOW_PRECISION),
        (True, of_design),
    )
    return Estimability(*steering.computed_once((group_status, status)), aliasing)
