"""Moments of long tables, read in chunks of a few fixed sizes so that little is ever compiled."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from jaxreg._core.batching import Operand
from jaxreg._core.types import PyTree
from jaxreg._fitting.model import Meat, read_meat
from jaxreg._fitting.moments import Moments, combine, no_rows, widened
from jaxreg._fitting.passes import segment_layout, segment_moments
from jaxreg._fitting.rows import Rows, Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run
from jaxreg._runtime.padding import bucket
from jaxreg._tables.encoding import Encoded

T = TypeVar("T")
_SMALL_CHUNK, _LARGE_CHUNK = 2**12, 2**18


def _add(spec: Spec, so_far: Moments, rows: Rows, segment: jax.Array) -> Moments:
    layout = segment_layout(rows, segment, len(so_far.count), spec)
    return combine(so_far, segment_moments(rows, layout, spec))


def _meat(spec: Spec, moments: Moments, rows: Rows, segment: jax.Array) -> Meat | None:
    return read_meat(rows, segment_layout(rows, segment, len(moments.count), spec), moments, spec)


class Accumulator:
    """One outcome's moments for every subgroup and group seen so far."""

    def __init__(self, outcome: int, spec: Spec, backend: Backend) -> None:
        self._outcome, self._spec, self._backend = outcome, spec, backend
        self._moments = no_rows((0, 0), spec.n_covariates + 1, spec.n_covariates, backend.precision)
        self._shift = np.zeros((0, spec.n_covariates + 1))
        """In float32, what is taken from each subgroup's values before they are rounded."""

    def add(self, table: Encoded, n_subgroups: int, n_groups: int) -> None:
        n_subgroups = 1 if n_subgroups == 1 else bucket(n_subgroups, 256, 4)
        self._grow((n_subgroups, max(n_groups, 2)), len(table.columns(self._outcome)))
        if self._backend.precision == "float32":
            self._choose_shifts(table)
        with self._backend.active():
            for rows, segment in self._chunks(table):
                # Waiting for the chunk before keeps the queue, and so the memory, short.
                jax.block_until_ready(self._moments)
                self._moments = self._run(_add, rows, segment)

    def _run(self, function: Callable[..., T], rows: Rows, segment: np.ndarray) -> T:
        arrays = {"moments": self._moments, "rows": rows, "segment": segment}
        operands = {name: Operand(tree, ()) for name, tree in arrays.items()}
        return run(bind(function, self._spec), **operands)

    def meat(self, table: Encoded) -> Meat | None:
        """The second pass that a sandwich needs."""
        if not self._spec.is_sandwich:
            return None
        total: PyTree = Meat(*np.zeros(2))
        with self._backend.active():
            for chunk in self._chunks(table):
                part = jax.device_get(self._run(_meat, *chunk))
                total = jax.tree.map(lambda a, b: a + b.astype(float), total, part)
        return total

    def moments(self) -> Moments:
        """On the host, in float64 and in the data's own units."""
        moments = jax.device_get(self._moments)
        if self._backend.precision == "float64":
            return moments
        return widened(moments, np.nan_to_num(self._shift)[:, None])

    def _grow(self, cells: tuple[int, int], k: int) -> None:
        """Make room for new subgroups, groups and dummies. A new dummy was 0 in earlier rows."""
        *old_cells, old_k = self._moments.mean.shape
        if (*cells, k) == (*old_cells, old_k):
            return
        self._spec = self._spec._replace(n_groups=cells[1])
        grown = no_rows(cells, k, self._spec.n_covariates, self._backend.precision)
        variables = np.array([*range(old_k - 1), k - 1])
        for new, old in zip(jax.tree.leaves(grown), jax.tree.leaves(jax.device_get(self._moments))):
            core = [variables if size == old_k else np.arange(size) for size in old.shape[2:]]
            new[np.ix_(*map(np.arange, old_cells), *core)] = old
        shift = np.full((cells[0], k), np.nan)
        shift[: old_cells[0]] = 0
        shift[: old_cells[0], variables] = self._shift
        self._moments, self._shift = grown, shift

    def _choose_shifts(self, table: Encoded) -> None:
        """A subgroup's shift is its mean in the first table that has usable rows of it."""
        used, size = table.used(self._outcome), len(self._shift)
        for shift, column in zip(self._shift.T, table.columns(self._outcome)):
            keep = used & np.isfinite(column)
            count = np.bincount(table.segment[keep], minlength=size)
            new = np.isnan(shift) & (count > 0)
            shift[new] = np.bincount(table.segment[keep], column[keep], size)[new] / count[new]

    def _chunks(self, table: Encoded) -> Iterator[tuple[Rows, np.ndarray]]:
        columns, length = table.columns(self._outcome), table.segment.size
        size = (
            _SMALL_CHUNK
            if length <= 16 * _SMALL_CHUNK
            else _LARGE_CHUNK // bucket(len(columns) // 4, 1, 2)
        )
        # Merging costs a pass over the cells, so a chunk must be at least as long as they are many.
        size = bucket(self._moments.count.size, size, 2)
        for start in range(0, length, size):
            span = slice(start, start + size)
            segment, values = table.segment[span], [column[span] for column in columns]
            if self._backend.precision == "float32":
                values = [
                    column - np.nan_to_num(shift[segment])
                    for column, shift in zip(values, self._shift.T)
                ]
            weights = None if table.weights is None else table.weights[span]
            chunk = Rows._make([tuple(values), table.group[span], weights]), segment
            if spare := size - segment.size:
                chunk = jax.tree.map(
                    partial(np.pad, pad_width=(0, spare), constant_values=-1), chunk
                )
            yield chunk
