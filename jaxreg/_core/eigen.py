"""The eigenvalues and eigenvectors of a small symmetric matrix, by Jacobi's rotations.

Like the rest of the algebra it needs no LAPACK, and so lowers on every platform.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._core.algebra import diagonal, divide, matmul, outer, total

_MOST_SWEEPS = 30


class Eigen(NamedTuple):
    """A matrix as vectors' @ diag(values) @ vectors. They are in no particular order."""

    values: Array
    vectors: Array
    """A row for each value."""

    def matrix(self, values: Array) -> Array:
        """With these in place of its own."""
        return matmul(self.vectors.T * values, self.vectors)


def _rotated(turn: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """Make 0 of every entry (i, j) off the diagonal with i + j = `turn`, modulo the size."""
    matrix, vectors = state
    position = jnp.arange(len(matrix), dtype=jnp.int32)
    partner = (turn - position) % len(matrix)
    own = diagonal(matrix)
    entry = total(jnp.where(position == partner[:, None], matrix + matrix.T, 0))
    entry, gap = jnp.where(partner == position, 0, entry), own - own[partner]
    leads = jnp.where(gap == 0, position < partner, gap > 0)
    tangent = divide(jnp.where(leads, entry, -entry), jnp.abs(gap) + jnp.sqrt(gap**2 + entry**2))
    cosine = 1 / jnp.sqrt(1 + tangent**2)

    def turned(rows: Array) -> Array:
        return cosine[:, None] * (rows + tangent[:, None] * rows[partner])

    return turned(turned(matrix).T), turned(vectors)


@jax.custom_jvp
def eigen(matrix: Array) -> Eigen:
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size == 1:
        return Eigen(matrix[0], identity)

    def goes_on(state: tuple[Array, tuple[Array, Array]]) -> Array:
        n_sweeps, (left, _) = state
        own = jnp.abs(diagonal(left))
        is_left = (1 - identity) * left**2 > eps**1.5 * outer(own, own) + eps**3 * own.max() ** 2
        return is_left.any() & (n_sweeps < _MOST_SWEEPS)

    def sweep(state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        return state[0] + 1, loops.fori_loop(0, size, _rotated, state[1])

    unit = jnp.abs(matrix).max()  # The squares of the entries must not overflow.
    start = divide(matrix, unit), identity
    if size == 2:
        left, vectors = _rotated(1, start)
    else:
        _, (left, vectors) = loops.while_loop(goes_on, sweep, (jnp.int32(0), start))
    return Eigen(unit * diagonal(left), vectors)


@eigen.defjvp
def _eigen_jvp(given: tuple[Array], tangents: tuple[Array]) -> tuple[Eigen, Eigen]:
    """By first-order perturbation. Vectors of equal values do not turn towards each other."""
    values, vectors = found = eigen(*given)
    change, gap = matmul(matmul(vectors, tangents[0]), vectors.T), values[:, None] - values
    is_apart = jnp.abs(gap) > jnp.finfo(gap.dtype).eps ** 0.5 * jnp.abs(values[:, None] + values)
    turning = change * jnp.where(is_apart, 1 / jnp.where(is_apart, gap, 1), 0)
    return found, Eigen(diagonal(change), matmul(turning, vectors))
