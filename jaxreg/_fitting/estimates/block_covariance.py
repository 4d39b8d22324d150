"""The covariance of all the groups' lines: a block for each, plus a low-rank shared part."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.algebra import dot, matmul, matvec, quadratic, total
from jaxreg._core.result import Result, static

SANDWICH_ROUNDINGS = 64
"""A sandwich's variance counts as zero within this many roundings of its scale."""


class LineCovariance(NamedTuple):
    """The covariance of a line's level at some x, and of its slopes."""

    level: Array
    """The level's variance, (...)."""
    cross: Array
    """(..., r)"""
    slope: Array
    """(..., r, r)"""

    def moved(self, by: Array) -> "LineCovariance":
        """The same, with the level taken `by` further along x."""
        if by.size == 0:
            return self
        cross = self.cross + matvec(self.slope, by)
        return LineCovariance(self.level + dot(self.cross + cross, by), cross, self.slope)

    def scaled(self, factor: Array) -> "LineCovariance":
        level, cross, slope = self
        return LineCovariance(
            level * factor, cross * factor[..., None], slope * factor[..., None, None]
        )

    def matrix(self) -> Array:
        """For the level and then the slopes, (..., 1 + r, 1 + r)."""
        level, cross, slope = self
        return jnp.block([[level[..., None, None], cross[..., None, :]], [cross[..., None], slope]])

    def plus(self, other: "LineCovariance") -> "LineCovariance":
        return LineCovariance(*(a + b for a, b in zip(self, other)))


class Loading(NamedTuple):
    """How a line's level and slopes depend on estimates that all groups share."""

    level: Array
    """(..., shared)"""
    slope: Array
    """(..., r, shared)"""

    def moved(self, by: Array) -> "Loading":
        if self.slope.size == 0:
            return self
        return Loading(self.level + total(self.slope * by[..., None], -2), self.slope)

    @staticmethod
    def of(matrix: Array) -> "Loading":
        return Loading(matrix[..., 0, :], matrix[..., 1:, :])

    @staticmethod
    def identity(n_groups: int, n_free: int, dtype: DTypeLike) -> "Loading":
        """Every level and slope is itself among the shared estimates."""
        size = n_groups * (1 + n_free)
        return Loading.of(jnp.eye(size, dtype=dtype).reshape(n_groups, 1 + n_free, size))

    def matrix(self) -> Array:
        """For the level and then the slopes, (..., 1 + r, shared)."""
        return jnp.concatenate([self.level[..., None, :], self.slope], -2)

    def flat(self) -> Array:
        """The same for one group after another, (p, shared)."""
        return lax.collapse(self.matrix(), 0, 2)

    def covariance(self, shared: Array) -> LineCovariance:
        through = matmul(self.slope, shared)
        slope = matmul(through, jnp.swapaxes(self.slope, -1, -2))
        return LineCovariance(quadratic(shared, self.level), matvec(through, self.level), slope)


class BlockCovariance(Result):
    """The covariance of all the lines: each group's block, plus loading @ shared @ loading'."""

    blocks: LineCovariance
    """With a first axis of groups, as `loading` has."""
    loading: Loading
    shared: Array
    """(shared, shared)"""
    is_robust: bool = static(default=False)
    shared_parts: Array | None = None
    """Each group's term of `shared`, where the groups' variances are estimated apart."""
    of_controls: Array | None = None
    """The variances of the controls' slopes, (c,)."""

    @staticmethod
    def dense(covariance: Array, n_groups: int, of_controls: Array | None) -> "BlockCovariance":
        """From the covariance of every level and slope with every other, (p, p)."""
        r, dtype = len(covariance) // n_groups - 1, covariance.dtype
        blocks = LineCovariance(*(jnp.zeros((n_groups, *[r] * rank), dtype) for rank in range(3)))
        return BlockCovariance(
            blocks, Loading.identity(n_groups, r, dtype), covariance, True, None, of_controls
        )

    def moved(self, by: Array) -> "BlockCovariance":
        return self._replace(blocks=self.blocks.moved(by), loading=self.loading.moved(by))

    def unpacked(self) -> tuple[LineCovariance, Loading, Array]:
        return self.blocks, self.loading, self.shared

    def within_groups(self) -> LineCovariance:
        return (
            self.blocks.plus(self.loading.covariance(self.shared))
            if self.shared.size
            else self.blocks
        )
