"""Floats as integers in the same order, which the CPU back end compares several times faster."""

import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


def _flip_negatives(bits: Array) -> Array:
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)


def to_ordinal(values: Array) -> Array:
    """Integers of the same width that are in the same order as these floats."""
    return _flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def from_ordinal(ordinals: Array, dtype: DTypeLike) -> Array:
    """The inverse of `to_ordinal`."""
    return lax.bitcast_convert_type(_flip_negatives(ordinals), dtype)
