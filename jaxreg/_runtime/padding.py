"""Filling an axis out to one of a few lengths, so that a new length needs no new program."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._core.types import ArrayLike

T = TypeVar("T")
_SHORTEST, _LONGEST = 64, 2**20


def bucket(size: int, smallest: int, factor: int) -> int:
    """The first of smallest, smallest * factor, ... that holds `size`."""
    while smallest < size:
        smallest *= factor
    return smallest


def padded_length(length: int) -> int:
    """The next power of two. An axis so long that copying it is slow keeps its length."""
    return length if length > _LONGEST else bucket(length, _SHORTEST, 2)


def padded_with_nan(array: ArrayLike, axis: int) -> np.ndarray:
    """A host array as floats, with this axis filled out to its `padded_length`."""
    values = np.asarray(array)
    values = values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    widths = [(0, 0)] * values.ndim
    widths[axis] = 0, padded_length(values.shape[axis]) - values.shape[axis]
    return np.pad(values, widths, constant_values=np.nan)


def trimmed(result: T, axis: int, length: int) -> T:
    """A result without its padding. It is cut on the host, since JAX would compile each slice."""
    if jax.tree.leaves(result)[0].shape[axis] == length:
        return result
    index = (*[slice(None)] * axis, slice(length))
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[index], result))
