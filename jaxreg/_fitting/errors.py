"""The covariance of all the groups' lines: a block for each, plus a low-rank shared part."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import dot, matmul, matvec, quadratic, total
from jaxreg._core.result import Result, static


class Covariance(NamedTuple):
    """The covariance of a line's level at some x, and of its slopes."""

    level: Array
    """The level's variance, (...)."""
    cross: Array
    """(..., r)"""
    slope: Array
    """(..., r, r)"""

    def moved(self, by: Array) -> "Covariance":
        """The same, with the level taken `by` further along x."""
        if by.size == 0:
            return self
        cross = self.cross + matvec(self.slope, by)
        return Covariance(self.level + dot(self.cross + cross, by), cross, self.slope)

    def scaled(self, factor: Array) -> "Covariance":
        level, cross, slope = self
        return Covariance(
            level * factor, cross * factor[..., None], slope * factor[..., None, None]
        )

    def plus(self, other: "Covariance") -> "Covariance":
        return Covariance(*(a + b for a, b in zip(self, other)))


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

    def covariance(self, shared: Array) -> Covariance:
        through = matmul(self.slope, shared)
        slope = matmul(through, jnp.swapaxes(self.slope, -1, -2))
        return Covariance(quadratic(shared, self.level), matvec(through, self.level), slope)


class Errors(Result):
    """The covariance of all the lines: each group's block, plus loading @ shared @ loading'."""

    blocks: Covariance
    """With a first axis of groups, as `loading` has."""
    loading: Loading
    shared: Array
    """(shared, shared)"""
    is_robust: bool = static(default=False)
    shared_parts: Array | None = None
    """Each group's term of `shared`, where the groups' variances are estimated apart."""

    def moved(self, by: Array) -> "Errors":
        return self._replace(blocks=self.blocks.moved(by), loading=self.loading.moved(by))

    def unpacked(self) -> tuple[Covariance, Loading, Array]:
        return self.blocks, self.loading, self.shared

    def within_groups(self) -> Covariance:
        return (
            self.blocks.plus(self.loading.covariance(self.shared))
            if self.shared.size
            else self.blocks
        )
