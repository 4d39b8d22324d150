"""Algebra on the small matrices of one dataset.

It is all elementwise: under `vmap` that fuses, lowers on every platform without LAPACK, and
never meets the reduced-precision matmul of a GPU or TPU.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_UNROLLED = 2
_UNROLLED_PIVOTS = 2


def total(values: Array, axis: int = -1) -> Array:
    """Sum over a short axis. Adding slices fuses with the neighbours, where a reduce would not."""
    if not 0 < values.shape[axis] <= _UNROLLED:
        return values.sum(axis, dtype=values.dtype)
    return functools.reduce(lax.add, _slices(values, axis))


def some(flags: Array) -> Array:
    """`any` over a short last axis."""
    if not 0 < flags.shape[-1] <= _UNROLLED:
        return flags.any(-1)
    return functools.reduce(lax.bitwise_or, _slices(flags, -1))


def least(values: Array) -> Array:
    """`min` over a short last axis."""
    if values.shape[-1] > _UNROLLED:
        return values.min(-1)
    return functools.reduce(lax.min, _slices(values, -1))


def _slices(values: Array, axis: int) -> list[Array]:
    axis %= values.ndim
    return [lax.index_in_dim(values, i, axis, keepdims=False) for i in range(values.shape[axis])]


def dot(a: Array, b: Array) -> Array:
    return total(a * b)


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def matvec(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[..., None, :])


def matmul(a: Array, b: Array) -> Array:
    return total(a[..., :, :, None] * b[..., None, :, :], -2)


def quadratic(matrix: Array, vector: Array) -> Array:
    return dot(matvec(matrix, vector), vector)


def diagonal(matrix: Array) -> Array:
    return total(jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0))


def divide(a: Array | float, b: Array) -> Array:
    """a / b where b is positive and 0 elsewhere, with a finite gradient."""
    positive = b > 0
    return jnp.where(positive, a, 0) / jnp.where(positive, b, 1)


class Swept(NamedTuple):
    inverse: Array
    """A^-1, with zeros in the rows and columns that were skipped."""
    solution: Array
    """A^-1 B."""
    remainder: Array
    """D - B' A^-1 B."""
    rank: Array


def sweep(a: Array, b: Array, d: Array | None = None, floor: Array | None = None) -> Swept:
    """Sweep the symmetric matrix [[A, B], [B', D]] on A (Goodnight's operator).

    `floor` is the root of the rounding error in each diagonal entry of A. A variable whose pivot
    is within the error that it inherits from those before it is skipped, in any units.
    """
    size = a.shape[-1]
    if d is None:
        d = jnp.zeros((*b.shape[:-2], b.shape[-1], b.shape[-1]), b.dtype)
    position = jnp.arange(size)

    def step(index: Array | int, state: Swept) -> Swept:
        a, b, d, rank = state
        here = position == index
        pivot = a[..., index, index]
        column, row = jnp.where(here, -1, a[..., index]), b[..., index, :]
        noise: Array | float = 0.0
        if floor is not None:
            noise = dot(jnp.where(position <= index, jnp.abs(column), 0), floor) ** 2
        keep = pivot > noise
        scale = divide(1.0, jnp.where(keep, pivot, 0))[..., None]
        return Swept(
            jnp.where(here | here[:, None], 0, a) - outer(column * scale, column),
            jnp.where(here[:, None], 0, b) - outer(column * scale, row),
            d - outer(row * scale, row),
            rank + keep,
        )

    state = Swept(a, b, d, jnp.zeros(a.shape[:-2], jnp.int32))
    if size <= _UNROLLED_PIVOTS:
        state = functools.reduce(lambda state, index: step(index, state), range(size), state)
    else:
        state = lax.fori_loop(0, size, step, state)
    return state._replace(inverse=-state.inverse)
