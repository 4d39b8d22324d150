"""The covariance matrix V of all the groups' levels and slopes, as block diagonal plus low rank.

    V = diag(B_1, ..., B_g) + A S A'

B_g is the covariance of group g's own estimates. S is that of estimates which the groups share,
such as the controls' slopes, and the loading A says how each line depends on those. So a pair's gap
costs the same however many groups there are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.algebra import dot, matmul, matvec, quadratic, total, transposed, with_ones
from jaxreg._core.batching import take

Position = int | Array
"""Of a group or covariate."""
Signs = dict[int, Position]
"""A sum of lines, as the group that goes with each sign."""


class LineCovariance(NamedTuple):
    """The covariance of a line's level a and slopes b: var(a), cov(b, a) and cov(b)."""

    level: Array
    """The level's variance, (...)."""
    cross: Array
    """(..., r)"""
    slope: Array
    """(..., r, r)"""

    @staticmethod
    def zeros(n_groups: int, n_free: int, dtype: DTypeLike) -> "LineCovariance":
        shapes = (n_groups,), (n_groups, n_free), (n_groups, n_free, n_free)
        return LineCovariance(*(jnp.zeros(shape, dtype) for shape in shapes))

    @staticmethod
    def of(matrix: Array) -> "LineCovariance":
        return LineCovariance(matrix[..., 0, 0], matrix[..., 1:, 0], matrix[..., 1:, 1:])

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
    """The Jacobian A of a line's level and slopes in the estimates that all groups share."""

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


class ContrastCovariance(NamedTuple):
    """L V L', the covariance of q contrasts, with its factors."""

    total: Array
    """(q, q)"""
    contrasts: Array
    """The columns L_g of L that belong to each group, (g, q, 1 + r)."""
    weighted: Array
    """L_g B_g, in the same shape."""
    common: Array
    """The columns of L that belong to parallel lines' common slopes, (q, n)."""
    loading: Array
    """L A, (q, shared)."""
    written: Array | None = None
    """Takes each run of d contrasts to those that a user would write for the same test, (d, d)."""

    @property
    def groups(self) -> None:
        """Any of them may be involved."""
        return None

    def as_written(self) -> Array:
        """The same for all the contrasts, (q, q)."""
        size = 1 if self.written is None else len(self.written)
        runs = jnp.eye(len(self.total) // size, dtype=self.total.dtype)
        return runs if self.written is None else jnp.kron(runs, self.written)

    def of_shared(self, shared_terms: Array) -> Array:
        """What each of these terms of S adds to `total`, (terms, q, q)."""
        return matmul(matmul(self.loading, shared_terms), self.loading.T)

    def by_group(self, shared_terms: Array) -> Array:
        """Each group's term of `total`, (g, q, q), given its term of S."""
        own = matmul(self.weighted, transposed(self.contrasts))
        return own + self.of_shared(shared_terms) if shared_terms.size else own


class GapCovariance(NamedTuple):
    """The covariance of a signed sum of a few groups' lines, with its terms.

    Its level and slopes are 1 + r contrasts, which it describes as `ContrastCovariance` does.
    """

    total: LineCovariance
    signs: Signs
    offsets: list[Array]
    """How far along x each line's level was taken."""
    blocks: list[LineCovariance]
    shared: Loading

    @property
    def groups(self) -> Array:
        return jnp.stack([jnp.asarray(group, jnp.int32) for group in self.signs.values()])

    @property
    def contrasts(self) -> Array:
        """L_g for those groups alone."""
        slopes = np.eye(1 + self.offsets[0].size, dtype=self.total.level.dtype)[1:]
        each = zip(self.signs, self.offsets)
        return jnp.stack([sign * jnp.vstack([with_ones(by), slopes]) for sign, by in each])

    @property
    def loading(self) -> Array:
        return self.shared.matrix()

    def of_shared(self, shared_terms: Array) -> Array:
        """What each of these terms of S adds to `total`, (terms, 1 + r, 1 + r)."""
        return self.shared.covariance(shared_terms).matrix()

    def by_group(self, shared_terms: Array) -> Array:
        """Each group's term of `total`, given its term of S."""
        own = [block.matrix() for block in self.blocks]
        terms, codes = self.of_shared(shared_terms), jnp.arange(len(shared_terms))
        for group, block in zip(self.signs.values(), own):
            terms += jnp.where(codes[:, None, None] == group, block, 0)
        return terms


class BlockCovariance(NamedTuple):
    """V = diag(B_1, ..., B_g) + A S A', the covariance of all the levels and slopes."""

    blocks: LineCovariance
    """B, with a first axis of groups."""
    loading: Loading
    """A, with a first axis of groups."""
    shared: Array
    """S, (shared, shared)."""
    common: Array
    """The loading of parallel lines' common slopes, which have no block, (n, shared)."""
    of_controls: Array
    """The variances of the controls' slopes, (c,). Their whole covariance would cost each outcome
    c times as much, so it is kept only where they are among the common slopes."""

    @staticmethod
    def dense(covariance: Array, n_groups: int, n_common: int = 0) -> "BlockCovariance":
        """From V itself, with any common slopes last: then B = 0, A = I and S = V."""
        size = len(covariance)
        identity = jnp.eye(size, dtype=covariance.dtype)
        of_lines = identity[: size - n_common].reshape(n_groups, -1, size)
        return BlockCovariance(
            blocks=LineCovariance.zeros(n_groups, of_lines.shape[1] - 1, covariance.dtype),
            loading=Loading.of(of_lines),
            shared=covariance,
            common=identity[size - n_common :],
            of_controls=identity[0, :0],
        )

    def moved(self, by: Array) -> "BlockCovariance":
        """The same, with each group's level taken `by` further along x."""
        return self._replace(blocks=self.blocks.moved(by), loading=self.loading.moved(by))

    def common_variances(self) -> Array:
        """Those of parallel lines' common slopes, (n,). One that was skipped has 0."""
        return dot(matmul(self.common, self.shared), self.common)

    def within_groups(self) -> LineCovariance:
        """The blocks on the diagonal of V."""
        if not self.shared.size:
            return self.blocks
        return self.blocks.plus(self.loading.covariance(self.shared))

    def of_contrasts(self, contrasts: Array, common: Array | None = None) -> ContrastCovariance:
        """For L of shape (q, g, 1 + r), and any further columns for the common slopes, (q, n)."""
        by_group, flat = contrasts.swapaxes(0, 1), lax.collapse(contrasts, 1)
        weighted = matmul(by_group, self.blocks.matrix())
        covariance, loading = matmul(lax.collapse(weighted.swapaxes(0, 1), 1), flat.T), flat[:, :0]
        if self.shared.size:
            loading = matmul(flat, self.loading.flat())
            loading = loading if common is None else loading + matmul(common, self.common)
            covariance += matmul(matmul(loading, self.shared), loading.T)
        common = flat[:, :0] if common is None else common
        return ContrastCovariance(covariance, by_group, weighted, common, loading)

    def of_lines(self, signs: Signs, offset: Callable[[Position], Array]) -> GapCovariance:
        """For a signed sum of lines, with each one's level taken `offset(group)` further along x.

        It costs the same however many other groups there are.
        """
        offsets, blocks, loadings = [*map(offset, signs.values())], [], []
        for (sign, group), by in zip(signs.items(), offsets):
            blocks.append(take(self.blocks, group).moved(by))
            loadings.append([sign * part for part in take(self.loading, group).moved(by)])
        loading = Loading(*(functools.reduce(jnp.add, terms) for terms in zip(*loadings)))
        shared = [loading.covariance(self.shared)] if self.shared.size else []
        covariance = functools.reduce(LineCovariance.plus, blocks + shared)
        return GapCovariance(covariance, signs, offsets, blocks, loading)
