"""The gap between two groups' lines: Rogosa's D(X), and Potthoff's d(X).

    D(x) = a + b'u,    var D(x) = var(a) + 2 u' cov(b, a) + u' cov(b) u,    u = x - centre.

It is a contrast at every x at once, which is what bands and regions need.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import dot, with_ones
from jaxreg._core.status import Status, first_status, worst
from jaxreg._core.types import PyTree
from jaxreg._fitting.estimates.block_covariance import LineCovariance, Position
from jaxreg._fitting.estimates.estimate_df import EstimateDf

T = TypeVar("T")
Codes = tuple[tuple[int, int], ...] | None
"""Each pair's (reference, other), or None for the one pair of two groups."""


class Estimate(NamedTuple):
    """One contrast l'b, with its variance l'Vl and the df of its t ratio."""

    value: Array
    variance: Array
    """In units of sigma^2. In those of the data, it might be too small or large for float32."""
    df: Array
    status: Array
    sigma: Array

    def failing(self, condition: Array, status: Status) -> "Estimate":
        return self._replace(status=worst(self.status, first_status((condition, status))))


class Gap(NamedTuple):
    """A line with its covariance, written about `centre` to avoid cancellation far from x = 0."""

    origin: Array
    """(r,)"""
    centre: Array
    """Measured from `origin`, (r,)."""
    level: Array
    """a, the gap at `centre`."""
    slope: Array
    """b, (r,)."""
    covariance: LineCovariance
    """In units of sigma^2."""
    sigma: Array
    df: EstimateDf
    status: Array
    slope_status: Array | None = None
    """Where the slopes may be estimable although the heights are not."""
    rounding: LineCovariance | None = None
    """A variance under this is zero, as a sandwich's is where all the rows at one x have one y."""

    def at(self, x: Array) -> Estimate:
        return self.off_centre((x - self.origin) - self.centre)

    def at_centre(self) -> Estimate:
        return self._estimate(self.level, lambda part: part.level, self.df_at_centre, self.status)

    def off_centre(self, by: Array) -> Estimate:
        """The gap and its variance (Rogosa 1980, eq. 3), `by` away from the centre."""
        value = self.level + dot(self.slope, by)
        df = self.df.of(with_ones(by))
        return self._estimate(value, lambda part: part.moved(by).level, df, self.status)

    def slope_along(self, covariate: Position) -> Estimate:
        status = self.status if self.slope_status is None else self.slope_status
        df = self.df.of(self._only(1 + covariate))
        return self._estimate(
            self.slope[covariate], lambda part: part.slope[covariate, covariate], df, status
        )

    @property
    def df_at_centre(self) -> Array:
        return self.df.of(self._only(0))

    def _only(self, position: Position) -> Array:
        """The weights that pick the level or one slope."""
        return (jnp.arange(1 + self.slope.size) == position).astype(self.level.dtype)

    def _estimate(
        self, value: Array, variance_in: Callable[[LineCovariance], Array], df: Array, status: Array
    ) -> Estimate:
        variance = variance_in(self.covariance)
        estimate = Estimate(value, variance, df, status, self.sigma)
        if self.rounding is None:
            return estimate
        return estimate.failing(variance <= variance_in(self.rounding), Status.PERFECT_FIT)


def pair_axes(df_axis: int | None) -> Gap:
    """For `vmap`: which fields differ by pair. Where df do not, neither do critical values."""
    return Gap(None, 0, 0, 0, 0, None, df_axis, 0, 0, 0)  # type: ignore[arg-type]


def for_pairs(function: Callable[..., T], gaps: Gap, *others: PyTree) -> T:
    """`function(gap, *others)` for each pair, with an axis of pairs if `gaps` has one."""

    def axes(given: PyTree) -> PyTree:
        if not isinstance(given, Gap):
            return 0
        return pair_axes(0 if jax.tree.leaves(given.df)[0].ndim else None)

    if gaps.level.ndim == 0:
        return function(gaps, *others)
    return jax.vmap(function, tuple(map(axes, (gaps, *others))))(gaps, *others)
