"""Handing large NumPy arrays to the CPU back end.

JAX reads an array in place only if it starts on a multiple of 64 bytes, which NumPy's seldom do.
Its own copy goes to small pages of fresh memory, and takes several times as long as one by NumPy.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")
_BOUNDARY = 64
_LARGE_BYTES = 2**23


def aligned(tree: T) -> T:
    """With copies of the large NumPy arrays, in the types that JAX would give them."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(map(_is_large, leaves)):
        return tree
    dtypes = [jax.typeof(leaf).dtype for leaf in leaves]  # A thread has JAX settings of its own.
    with ThreadPoolExecutor() as pool:
        return jax.tree.unflatten(structure, pool.map(_copied, leaves, dtypes))


def _is_large(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.nbytes >= _LARGE_BYTES


def _copied(leaf: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if not _is_large(leaf):
        return leaf
    room = np.empty(leaf.size * dtype.itemsize + _BOUNDARY, np.uint8)
    start = -room.ctypes.data % _BOUNDARY
    copy = room[start : start - _BOUNDARY].view(dtype).reshape(leaf.shape)
    with np.errstate(over="ignore"):
        copy[...] = leaf
    return copy
