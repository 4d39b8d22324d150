"""Work on a dataset's rows or clusters a block at a time, so that its memory stays bounded."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops, platforms
from jaxreg._core.batching import even_blocks, is_on_a_mesh
from jaxreg._core.result import Result, static
from jaxreg._core.types import PyTree
from jaxreg._fitting.moments.grouping import Scattered

T = TypeVar("T")
_FEWEST_ITEMS = 16


class ByCode(Result):
    """A grouped sum: values to add for each code, such as a cluster. A code of -1 adds nothing."""

    codes: Array
    values: Array
    count: int = static()

    def added_to(self, total: Array) -> Array:
        if self.count > self.codes.size:  # A table of its own for each block would cost more.
            return total.at[self.codes].add(self.values, mode="drop", wrap_negative_indices=False)
        return total + Scattered(self.codes, (self.count,)).sums([self.values])[0]


def _is_by_code(node: object) -> bool:
    return isinstance(node, ByCode)


def _zeros(part: PyTree) -> Array:
    if isinstance(part, ByCode):
        return jnp.zeros((part.count, *part.values.shape[1:]), part.values.dtype)
    return jnp.zeros(part.shape, part.dtype)


def _added(part: PyTree, total: Array) -> Array:
    return part.added_to(total) if isinstance(part, ByCode) else total + part


def _totalled(part: PyTree) -> Array:
    return part.added_to(_zeros(part)) if isinstance(part, ByCode) else part


def _blocks(items: PyTree, width: int) -> tuple[np.ndarray, int] | None:
    """None if one will do. Cutting rows that are sharded would move them between devices."""
    length = len(jax.tree.leaves(items)[0])
    most = max(platforms.values_read_at_once() // max(width, 1), _FEWEST_ITEMS)
    return None if length <= 4 * most or is_on_a_mesh(items) else even_blocks(length, most)


def _block(items: T, start: Array, size: int) -> T:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), items)


def sum_in_blocks(
    function: Callable[[Array, T], PyTree], weights: Array, items: T, width: int
) -> PyTree:
    """The sum of `function(weights, items)` over blocks of their first axis.

    The function returns a block's sums or `ByCode`, to which an item of weight 0 adds nothing.
    `width` is about how many values its work on one item holds.
    """
    blocks = _blocks((weights, items), width)
    if blocks is None:
        return jax.tree.map(_totalled, function(weights, items), is_leaf=_is_by_code)
    starts, size = blocks
    repeats = np.arange(len(starts), dtype=np.int32) * size - starts

    @jax.jit  # Finding the sums' shapes and the loop share its trace.
    def of_block(start: Array, n_repeated: Array) -> PyTree:
        is_new = jnp.arange(size, dtype=jnp.int32) >= n_repeated
        own_weights, own_items = _block((weights, items), start, size)
        return function(jnp.where(is_new, own_weights, 0), own_items)

    def add(totals: PyTree, block: tuple[Array, Array]) -> tuple[PyTree, None]:
        return jax.tree.map(_added, of_block(*block), totals, is_leaf=_is_by_code), None

    shapes = jax.eval_shape(of_block, starts[0], repeats[0])
    zeros = jax.tree.map(_zeros, shapes, is_leaf=_is_by_code)
    return loops.scan(add, zeros, (jnp.asarray(starts), jnp.asarray(repeats)))[0]


def map_in_blocks(function: Callable[[PyTree], T], items: PyTree, width: int) -> T:
    """As `sum_in_blocks`, with a value for each item in place of a sum."""
    blocks = _blocks(items, width)
    if blocks is None:
        return function(items)
    starts, size = blocks
    parts = lax.map(lambda start: function(_block(items, start, size)), starts)

    def joined(blocks: Array) -> Array:
        return jnp.concatenate([lax.collapse(blocks[:-1], 0, 2)[: starts[-1]], blocks[-1]])

    return jax.tree.map(joined, parts)
