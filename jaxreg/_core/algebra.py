"""Algebra on the matrices of one dataset, which lowers on every platform without LAPACK.

Over a short axis it is elementwise, which fuses under `vmap`. Over a long one it is a matrix
product at full precision, so a matrix that many outcomes share meets them all in one product.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops, platforms

_UNROLLED = 2
_LONG, _LONG_MATRICES, _TALL = 5, 8, 1024
_FLOAT32_RUN = 256
"""A running sum loses digits as it grows, so in float32 longer ones are made in runs of this."""


def _is_for_numpy() -> bool:
    """It fuses nothing, so the fewest operations are quickest."""
    return platforms.current() == platforms.NUMPY


def total(values: Array, axis: int = -1, most_slices: int | None = None) -> Array:
    """Sum over a short axis. Adding slices fuses with the neighbours, where a reduce would not.

    Each slice lengthens the program, so only a sum over very many datasets asks for more than two.
    """
    if _is_for_numpy():
        return lax.reduce_sum(values, [axis % values.ndim])
    if not 0 < values.shape[axis] <= (most_slices or _UNROLLED):
        return values.sum(axis, dtype=values.dtype)
    return functools.reduce(lax.add, jnp.unstack(values, axis=axis))


def some(flags: Array) -> Array:
    """`any` over a short last axis."""
    if not 0 < flags.shape[-1] <= _UNROLLED:
        return flags.any(-1)
    return functools.reduce(lax.bitwise_or, jnp.unstack(flags, axis=-1))


def least(values: Array) -> Array:
    """`min` over a short last axis."""
    if values.shape[-1] > _UNROLLED:
        return values.min(-1)
    return functools.reduce(lax.min, jnp.unstack(values, axis=-1))


def dot(a: Array, b: Array) -> Array:
    return total(a * b)


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(matrix: Array, vector: Array) -> Array:
    if vector.shape[-1] < _LONG:
        return dot(matrix, vector[..., None, :])
    if vector.ndim == 1:
        return lax.dot_general(vector, matrix, _axes(0, matrix.ndim - 1), lax.Precision.HIGHEST)
    return _product(matrix, vector[..., None])[..., 0]


def vecmat(vector: Array, matrix: Array) -> Array:
    if vector.shape[-1] < _LONG:
        return total(vector[..., None] * matrix, -2)
    if vector.ndim == 1:
        return lax.dot_general(vector, matrix, _axes(0, matrix.ndim - 2), lax.Precision.HIGHEST)
    return _product(vector[..., None, :], matrix)[..., 0, :]


def _axes(left: int, right: int) -> lax.DotDimensionNumbers:
    return ((left,), (right,)), ((), ())


def matmul(a: Array, b: Array) -> Array:
    if a.shape[-1] < _LONG_MATRICES and a.shape[-2] < _TALL and not _is_for_numpy():
        return total(a[..., :, :, None] * b[..., None, :, :], -2, _LONG_MATRICES)
    return _product(a, b)


def transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, -1, -2)


def crossprod(a: Array, b: Array, axis: int = 0) -> Array:
    """The sums over rows of every entry of a times every entry of b.

    The rows are along the first axis of b, and along `axis` of a.
    """
    n_runs, spare = divmod(len(b), _FLOAT32_RUN)
    if len(b) > 1 and (a.dtype.itemsize == 8 or n_runs < 4):
        return lax.dot_general(a, b, _axes(axis, 0), lax.Precision.HIGHEST)
    a = jnp.moveaxis(a, axis, 0)
    if len(b) <= 1:
        return (
            jnp.expand_dims(a, range(a.ndim, a.ndim + b.ndim - 1))
            * jnp.expand_dims(b, range(1, a.ndim))
        ).sum(0)
    if max(a.ndim, b.ndim) > 2:  # The TPU's compiler would need minutes and many gigabytes.
        products = crossprod(a.reshape(len(a), -1), b.reshape(len(b), -1))
        return products.reshape(a.shape[1:] + b.shape[1:])
    left, right = (side[spare:].reshape(n_runs, _FLOAT32_RUN, *side.shape[1:]) for side in (a, b))
    return jax.vmap(crossprod)(left, right).sum(0) + crossprod(a[:spare], b[:spare])


def quadratic(matrix: Array, vector: Array) -> Array:
    return dot(matvec(matrix, vector), vector)


def diagonal(matrix: Array) -> Array:
    """As a slice, which fuses with whatever uses it."""
    flat = lax.collapse(matrix, -2)
    return lax.slice_in_dim(flat, 0, None, matrix.shape[-1] + 1, flat.ndim - 1)


def lower_triangle(matrix: Array) -> Array:
    """Its entries on and below the diagonal, row by row along a last axis."""
    return jnp.concatenate([matrix[..., i, : i + 1] for i in range(matrix.shape[-1])], -1)


def from_triangles(entries: Array, size: int) -> Array:
    """The symmetric matrices whose lower triangles are along the last axis."""
    down, across = np.tril_indices(size)
    place = np.zeros((size, size), np.int32)
    place[down, across] = place[across, down] = np.arange(down.size)
    return entries[..., place]


def root(values: Array) -> Array:
    """The square root, with a finite gradient at 0."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """By Horner's rule, with the constant first."""
    value = jnp.asarray(coefficients[-1], x.dtype)
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def divide(a: Array | float, b: Array) -> Array:
    """a / b where b is positive and 0 elsewhere, with a finite gradient."""
    positive = b > 0
    return jnp.where(positive, a, 0) / jnp.where(positive, b, 1)


class Inverse(NamedTuple):
    """Of a symmetric matrix of cross-products, as rows' @ diag(scale) @ rows.

    Applying the factors in turn keeps twice the digits that applying their product would.
    """

    rows: Array
    """Row j takes from variable j its regression on those before it."""
    scale: Array
    """One over the sum of squares that this leaves. It is 0 where nothing is left: the variable
    is then skipped, and its row is a combination of the variables that vanishes."""

    @property
    def is_kept(self) -> Array:
        return self.scale > 0

    @property
    def rank(self) -> Array:
        return total(self.is_kept.astype(jnp.int32))

    @property
    def _is_scalar(self) -> bool:
        return self.scale.shape[-1] == 1

    @property
    def unit_rows(self) -> Array:
        """They turn the variables into orthonormal ones, and skipped ones into 0."""
        return self.rows * root(self.scale)[..., None]

    def orthogonal(self, products: Array) -> Array:
        """From products with the variables, those with what is left of each."""
        return products if self._is_scalar else matvec(self.rows, products)

    def times(self, vector: Array) -> Array:
        scaled = self.scale * self.orthogonal(vector)
        return scaled if self._is_scalar else vecmat(scaled, self.rows)

    def times_rows(self, matrix: Array) -> Array:
        """`times` for each row of a matrix."""
        return matmul(self._orthogonal_rows(matrix) * self.scale[..., None, :], self.rows)

    def quadratic(self, vector: Array) -> Array:
        orthogonal = self.orthogonal(vector)
        return dot(self.scale * orthogonal, orthogonal)  # Its own square might overflow.

    def between_rows(self, matrix: Array) -> Array:
        """matrix @ inverse @ matrix'."""
        left = self._orthogonal_rows(matrix)
        return matmul(left * self.scale[..., None, :], transposed(left))

    def _orthogonal_rows(self, matrix: Array) -> Array:
        return matrix if self._is_scalar else matmul(matrix, transposed(self.rows))

    def matrix(self) -> Array:
        """With zeros in the rows and columns that were skipped."""
        if self._is_scalar:
            return self.scale[..., None]
        return matmul(transposed(self.rows) * self.scale[..., None, :], self.rows)

    def variances(self, matrix: Array) -> Array:
        """The diagonal of `between_rows`."""
        left = self._orthogonal_rows(matrix)
        return dot(left * self.scale[..., None, :], left)

    def rounding(self, tolerance: Array) -> Array:
        """What each row inherits of the variables' `tolerance`."""
        return tolerance if self._is_scalar else matvec(jnp.abs(self.rows), tolerance)


def invert(cross: Array, tolerance: Array | None = None) -> Inverse:
    """By Gram and Schmidt's process, a variable at a time.

    `tolerance` is the root of the rounding error in each diagonal entry. A variable is skipped if
    what is left of it is within the error that it inherits from those before it, in any units.
    """
    size = cross.shape[-1]
    tolerance = jnp.zeros(size, cross.dtype) if tolerance is None else tolerance
    if size <= 1:
        return Inverse(jnp.ones_like(cross), _scale(cross.reshape(cross.shape[:-1]), tolerance))
    if size == 2:
        return _invert_pair(cross, tolerance)

    def step(so_far: Inverse, variable: tuple[Array, Array]) -> tuple[Inverse, None]:
        (rows, scale), (products, here) = so_far, variable
        along = matvec(rows, products)
        slopes = jnp.where(scale > 0, along * scale, 0)
        row = here - vecmat(slopes, rows)
        left = total(jnp.where(here, products, 0) - slopes * along)
        own = _scale(left, dot(jnp.abs(row), tolerance))
        rows = jnp.where(here[:, None], row[..., None, :], rows)
        return Inverse(rows, jnp.where(here, own[..., None], scale)), None

    empty = Inverse(jnp.zeros_like(cross), jnp.zeros_like(cross[..., 0]))
    return loops.scan(step, empty, (jnp.moveaxis(cross, -2, 0), np.eye(size, dtype=bool)))[0]


def _scale(squares: Array, rounding: Array) -> Array:
    is_kept = squares > rounding**2
    return jnp.where(is_kept, 1 / jnp.where(is_kept, squares, 1), 0)


def _invert_pair(cross: Array, tolerance: Array) -> Inverse:
    """The same without a loop, for a line's level and slope."""
    first, _, between, second = jnp.unstack(lax.collapse(cross, -2), axis=-1)
    of_first, of_second = jnp.unstack(tolerance, axis=-1)
    first_scale = _scale(first, of_first)
    slope = jnp.where(first_scale > 0, between * first_scale, 0)
    second_scale = _scale(second - slope * between, jnp.abs(slope) * of_first + of_second)
    identity = np.eye(2, dtype=cross.dtype)
    rows = jnp.where(np.eye(2, k=-1, dtype=bool), -slope[..., None, None], identity)
    return Inverse(rows, jnp.stack([first_scale, second_scale], -1))


def finite(centre: Array) -> Array:
    """A centre to subtract, or 0: an infinite value must reach the sums, and not become NaN."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(centre), centre, 0))


def with_ones(values: Array) -> Array:
    """A design matrix with an intercept column first."""
    return jnp.concatenate([jnp.ones((*values.shape[:-1], 1), values.dtype), values], -1)
