"""Between rows and cells, where a cell is one group of one dataset.

Code that reads rows is written once against `Layout`. It handles per-row arrays whose last axis is
rows, and per-cell arrays whose leading axes are the cells.

With D the matrix of the groups' dummies, `by_row` is D v and `group_sums` is D'v.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import platforms, reductions
from jaxreg._core.algebra import crossprod, outer
from jaxreg._core.types import AnyArray
from jaxreg._fitting.moments.moments import Moments, means_about

MAX_UNROLLED_TERMS = 8
"""The products of more would take too long to compile."""


class Layout(Protocol):
    """The incidence of rows in cells, with the sums over each cell's rows."""

    def member(self) -> Array:
        """Which entries of a per-row array belong to a cell."""

    def spread(self, values: Array) -> Array:
        """Each row's own cell's value. Trailing axes stay behind the rows."""

    def sums(self, terms: Sequence[Array]) -> list[Array]:
        """Each cell's sum of each term. Terms must be zero outside `member`."""

    def counts_and_ranges(
        self, flags: Sequence[Array], values: Sequence[Array], mask: Array
    ) -> tuple[list[Array], list[Array], list[Array]]:
        """Each cell's count of each flag, and the extremes of each value under `mask`."""


class Masked:
    """A fused and masked pass for each of a few cells, of shape (groups,) or (segments, groups)."""

    def __init__(self, cell: Array, shape: tuple[int, ...]) -> None:
        self._cell, self._shape = cell, shape

    def member(self) -> Array:
        cells = jnp.arange(math.prod(self._shape), dtype=self._cell.dtype)
        return self._cell == cells.reshape(*self._shape, 1)

    def spread(self, values: Array) -> Array:
        return jnp.expand_dims(values, len(self._shape))

    sums = staticmethod(reductions.sums)
    counts_and_ranges = staticmethod(reductions.counts_and_ranges)


class Scattered:
    """Rows in any order, scattered to cells of shape (groups,) or (segments, groups).

    A row in no cell is dropped. On a GPU, padding that all went to one cell would queue for it.
    """

    def __init__(self, cell: Array, shape: tuple[int, ...]) -> None:
        self._shape, self._size = shape, math.prod(shape)
        self._member = (cell >= 0) & (cell < self._size)
        self._cell = jnp.where(self._member, cell, 0).astype(jnp.int32)

    def member(self) -> Array:
        return self._member

    def spread(self, values: Array) -> Array:
        flat = values.reshape(self._size, *values.shape[len(self._shape) :])
        return flat.at[self._cell].get(mode="clip")

    def sums(self, terms: Sequence[Array]) -> list[Array]:
        # A scatter is one long running sum. In float32 it is dealt out over many short ones.
        rows = self._cell.size
        lanes = 1 if terms[0].dtype.itemsize == 8 else min(max(rows // (4 * self._size), 1), 1024)
        index = self._cell + self._size * (jnp.arange(rows, dtype=jnp.int32) % lanes)
        index = jnp.where(self._member, index, -1)
        totals = [jax.ops.segment_sum(term, index, lanes * self._size) for term in terms]
        return [total.reshape(lanes, *self._shape, *total.shape[1:]).sum(0) for total in totals]

    def counts_and_ranges(
        self, flags: Sequence[Array], values: Sequence[Array], mask: Array
    ) -> tuple[list[Array], list[Array], list[Array]]:
        index = jnp.where(self._member, self._cell, -1)

        def scatter(reduction: Callable[..., Array], value: Array) -> Array:
            return reduction(lax.stop_gradient(value), index, self._size).reshape(self._shape)

        return (
            [scatter(jax.ops.segment_sum, flag.astype(jnp.int32)) for flag in flags],
            [scatter(jax.ops.segment_min, jnp.where(mask, value, jnp.inf)) for value in values],
            [scatter(jax.ops.segment_max, jnp.where(mask, value, -jnp.inf)) for value in values],
        )


def by_group(group: Array, n_groups: int) -> Layout:
    """The faster layout for one dataset."""
    if n_groups <= platforms.most_masked_groups():
        return Masked(group, (n_groups,))
    return Scattered(group, (n_groups,))


def sums_and_products(
    layout: Layout, extra: Sequence[Array], left: Sequence[Array], right: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Each cell's sums of `extra`, and its symmetric matrix of the sums of left[i] * right[j]."""
    size = len(left)
    if size > MAX_UNROLLED_TERMS:
        others = jnp.stack(right)

        def row(term: Array) -> Array:
            return jax.vmap(lambda other: layout.sums([term * other])[0], 0, -1)(others)

        matrix = jnp.moveaxis(lax.map(row, jnp.stack(left)), 0, -1)
        return (layout.sums(extra) if extra else []), matrix
    totals = layout.sums([*extra, *products(left, right)])
    return totals[: len(extra)], symmetric(totals[len(extra) :], size)


def products(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    """The lower triangle of left[i] * right[j], row by row."""
    return [left[i] * right[j] for i in range(len(left)) for j in range(i + 1)]


def symmetric(triangle: Sequence[Array], size: int) -> Array:
    """The symmetric matrix with this lower triangle, given row by row."""

    def entry(i: int, j: int) -> Array:
        return triangle[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]

    return jnp.stack([jnp.stack([entry(i, j) for j in range(size)], -1) for i in range(size)], -2)


_SELECTED_GROUPS = 4
"""Up to this many, choosing each group's value in turn is quicker than a gather."""
_LONG_ROWS = 2**12
"""From this many rows, that holds only for a single value."""


def at_codes(values: Array, codes: AnyArray) -> Array:
    """`values[codes]`, with the nearest value for a code that is out of range."""
    return values.at[codes].get(mode="clip", wrap_negative_indices=False)


def by_row(values: Array, group: Array) -> Array:
    """Each row's own group's value. A row of no group gets any group's."""
    if len(values) > _SELECTED_GROUPS or (len(group) >= _LONG_ROWS and values[0].size > 1):
        return at_codes(values, group)
    codes = group.reshape(-1, *[1] * (values.ndim - 1))
    chosen = values[0] if len(values) > 1 else jnp.repeat(values, len(group), 0)
    for code in range(1, len(values)):
        chosen = jnp.where(codes == code, values[code], chosen)
    return chosen


def centred(values: Array, moments: Moments, group: Array, used: Array) -> Array:
    """The variables of `moments`, (rows, k), less their groups' means; 0 in the unused rows."""
    rounding = means_about(moments, moments.mean)
    deviations = (values - by_row(moments.mean, group)) - by_row(rounding, group)
    return jnp.where(used[:, None], deviations, 0)


def interacted(values: Array, group: Array, n_groups: int) -> Array:
    """A copy of the columns for each group, which is 0 in the other groups' rows."""
    if n_groups == 1:
        return values
    is_member = group[:, None, None] == jnp.arange(n_groups, dtype=group.dtype)[:, None]
    copies = jnp.where(is_member, values[:, None], 0)
    return copies.reshape(len(values), n_groups * values.shape[1])


def is_scattered(n_groups: int) -> bool:
    return n_groups > platforms.most_masked_groups()


def group_sums(values: Array, group: Array, n_groups: int) -> Array:
    """Of a vector. Unused rows must be 0."""
    layout = by_group(group, n_groups)
    return layout.sums([jnp.where(layout.member(), values, 0)])[0]


def group_crossprods(left: Array, right: Array, group: Array, n_groups: int) -> Array:
    """Each group's `crossprod` of a matrix with a matrix or a vector. Unused rows must add 0."""
    if is_scattered(n_groups):
        terms = outer(left, right) if right.ndim == 2 else left * right[:, None]
        return Scattered(group, (n_groups,)).sums([terms])[0]
    if right.ndim == 1:  # With the vector first, its outcomes need no transposing.
        return crossprod(right, interacted(left, group, n_groups)).reshape(n_groups, left.shape[1])
    products = crossprod(interacted(left, group, n_groups), right)
    return products.reshape(n_groups, left.shape[1], right.shape[1])
