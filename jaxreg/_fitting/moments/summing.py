"""Sums over rows or clusters, a block at a time, for one dataset or for segments of long data.

What is summed is written once, as a function of a block of one dataset and of that dataset's
parameters. It returns arrays, which are the block's sums, or `ByCode`.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.batching import even_blocks, is_on_a_mesh, take
from jaxreg._core.platforms import sizes
from jaxreg._core.result import Result, static
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.factors import Factor, paired
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.moments.layout import Scattered

T = TypeVar("T")
_FEWEST_ITEMS = 16


class Items(Protocol):
    """What is summed over: arrays along a first axis of rows or clusters."""

    def only(self, keep: Array) -> Self:
        """The others then add nothing to any sum."""


ItemType = TypeVar("ItemType", bound=Items)


class ByCode(Result):
    """A grouped sum: values to add for each code, such as a cluster. No segments share one."""

    codes: Array
    values: Array
    count: int = static()

    def added_to(self, total: Array) -> Array:
        if self.values.shape[1:] == (1,):  # A vector is scattered several times as fast.
            return self._replace(values=self.values[:, 0]).added_to(total[:, 0])[:, None]
        if self.count > self.codes.size:  # A table of its own for each block would cost more.
            return total.at[self.codes].add(self.values, mode="drop", wrap_negative_indices=False)
        return total + Scattered(self.codes, (self.count,)).sums([self.values])[0]


def _is_by_code(node: object) -> bool:
    return isinstance(node, ByCode)


def _zeros(parts: PyTree) -> PyTree:
    def zeros(part: PyTree) -> Array:
        if isinstance(part, ByCode):
            return jnp.zeros((part.count, *part.values.shape[1:]), part.values.dtype)
        return jnp.zeros(part.shape, part.dtype)

    return jax.tree.map(zeros, parts, is_leaf=_is_by_code)


def _added(parts: PyTree, totals: PyTree) -> PyTree:
    def added(part: PyTree, total: Array) -> Array:
        return part.added_to(total) if isinstance(part, ByCode) else total + part

    return jax.tree.map(added, parts, totals, is_leaf=_is_by_code)


def _totalled(part: PyTree) -> Array:
    return part.added_to(_zeros(part)) if isinstance(part, ByCode) else part


def _blocks(items: Items, width: int | None) -> tuple[np.ndarray, int] | None:
    """None if one will do. Cutting rows that are sharded would move them between devices."""
    length = len(jax.tree.leaves(items)[0])
    most = max(sizes().read_values // width, _FEWEST_ITEMS) if width else length
    return None if length <= 4 * most or is_on_a_mesh(items) else even_blocks(length, most)


def _block(items: ItemType, start: Array, size: int) -> ItemType:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), items)


def _summed(function: Callable[[ItemType], PyTree], items: ItemType, width: int | None) -> PyTree:
    if (blocks := _blocks(items, width)) is None:
        return jax.tree.map(_totalled, function(items), is_leaf=_is_by_code)
    starts, size = blocks
    repeats = np.arange(len(starts), dtype=np.int32) * size - starts

    @jax.jit  # Finding the sums' shapes and the loop share its trace.
    def of_block(start: Array, n_repeated: Array) -> PyTree:
        is_new = jnp.arange(size, dtype=jnp.int32) >= n_repeated
        return function(_block(items, start, size).only(is_new))

    def add(totals: PyTree, block: tuple[Array, Array]) -> tuple[PyTree, None]:
        return _added(of_block(*block), totals), None

    zeros = _zeros(jax.eval_shape(of_block, starts[0], repeats[0]))
    return loops.scan(add, zeros, (jnp.asarray(starts), jnp.asarray(repeats)))[0]


class OneDataset(NamedTuple, Generic[ItemType]):
    """The sum over one dataset's rows or clusters, a block at a time."""

    items: ItemType
    width: int | None
    """About how many values the work on one item holds. With None, all are taken at once."""

    def each(self, function: Callable[..., T]) -> Callable[..., T]:
        """Lift a function of one dataset's parameters to all the datasets."""
        return function

    def sum(self, function: Callable[..., PyTree], *parameters: PyTree) -> PyTree:
        """Of `function(block, *parameters)` over each dataset's blocks."""
        return _summed(lambda block: function(block, *parameters), self.items, self.width)

    def n_flagged(self, flags: Array) -> Array:
        """Of each dataset's items."""
        return flags.sum(dtype=jnp.int32)

    def for_products(self) -> "Datasets":
        """For work that holds the product of every two of an item's values."""
        return self._replace(width=self.width and -(-(self.width**2) // 16))

    def narrowed(self, width: int) -> "Datasets":
        return self._replace(width=self.width and width)

    def own_levels(self, factor: Factor) -> Factor:
        """With no level shared between datasets."""
        return factor

    def over_clusters(self, clusters: Items, width: int) -> "Datasets":
        return OneDataset(clusters, self.width and width)

    def over_levels(self, levels: Items, width: int) -> "Datasets":
        return self.over_clusters(levels, width)

    def map(self, function: Callable[..., T], *parameters: PyTree) -> T:
        """A value for each item, in place of a sum."""
        if (blocks := _blocks(self.items, self.width)) is None:
            return function(self.items, *parameters)
        starts, size = blocks
        parts = lax.map(lambda i: function(_block(self.items, i, size), *parameters), starts)

        def joined(blocks: Array) -> Array:
            return jnp.concatenate([lax.collapse(blocks[:-1], 0, 2)[: starts[-1]], blocks[-1]])

        return jax.tree.map(joined, parts)


class _Owned(NamedTuple):
    """Items, with the segment that each belongs to."""

    items: PyTree
    segment: Array

    def only(self, keep: Array) -> "_Owned":
        return _Owned(self.items.only(keep), self.segment)


class Segments(NamedTuple, Generic[ItemType]):
    """As `OneDataset`, for several datasets' items in any order. Each item is a block."""

    items: ItemType
    width: int
    segment: Array
    """Each item's dataset. One that is in none must add nothing to any sum."""
    n_segments: int

    @staticmethod
    def of(rows: Rows, width: int, segment: Array, n_segments: int) -> "Segments[Rows]":
        """Each segment gets clusters of its own, and levels of the largest absorbed factor."""
        segment = segment.clip(0, n_segments - 1).astype(jnp.int32)
        segments = Segments(rows, width, segment, n_segments)
        if rows.absorbed:
            largest, *further = rows.absorbed
            rows = rows._replace(absorbed=(segments.own_levels(largest), *further))
        if rows.cluster is not None:
            rows = rows._replace(cluster=segments.own_levels(rows.cluster))
        return segments._replace(items=rows)

    def each(self, function: Callable[..., T]) -> Callable[..., T]:
        return jax.vmap(function)

    def sum(self, function: Callable[..., PyTree], *parameters: PyTree) -> PyTree:
        def of_item(item: ItemType, segment: Array) -> PyTree:
            return function(take(item, np.s_[None,]), *take(parameters, segment))

        def of_block(block: _Owned) -> PyTree:
            def coded(part: PyTree) -> ByCode:
                if isinstance(part, ByCode):
                    return take(part, np.s_[:, 0])
                return ByCode(block.segment, part, self.n_segments)

            return jax.tree.map(coded, jax.vmap(of_item)(*block), is_leaf=_is_by_code)

        gathered = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(parameters))
        width = max(self.width**2, gathered) // 4
        return _summed(of_block, _Owned(self.items, self.segment), width or 1)

    def n_flagged(self, flags: Array) -> Array:
        return jax.ops.segment_sum(flags.astype(jnp.int32), self.segment, self.n_segments)

    def for_products(self) -> "Datasets":
        return self

    def narrowed(self, width: int) -> "Datasets":
        return self

    def own_levels(self, factor: Factor) -> Factor:
        return paired(Factor(self.segment, self.n_segments), factor)

    def over_clusters(self, clusters: Items, width: int) -> "Datasets":
        return self._over(clusters, math.isqrt(width) + 1, self._rows.cluster)

    def over_levels(self, levels: Items, width: int) -> "Datasets":
        return self._over(levels, width, self._rows.absorbed[0])

    @property
    def _rows(self) -> Rows:
        assert isinstance(self.items, Rows)
        return self.items

    def _over(self, items: Items, width: int, factor: Factor | None) -> "Datasets":
        assert factor is not None
        owner = jnp.zeros(factor.count, jnp.int32).at[factor.codes].max(self.segment)
        return Segments(items, width, owner, self.n_segments)


Datasets = OneDataset | Segments
