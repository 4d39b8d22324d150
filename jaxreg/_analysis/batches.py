"""Subgroups' rows as padded arrays, in a few widths so that uneven sizes share programs."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxreg._runtime.padding import bucket
from jaxreg._tables.encoding import Encoded

T = TypeVar("T")
Width = TypeVar("Width", int, tuple[int, int])


class RowsByCell:
    """The rows of each cell, found by one sort."""

    def __init__(self, cell: np.ndarray, keep: np.ndarray, n_cells: int) -> None:
        kept = np.flatnonzero(keep)
        self._order = np.append(kept[np.argsort(cell[kept], kind="stable")], 0)
        self.sizes = np.bincount(cell[kept], minlength=n_cells)
        self._starts = np.cumsum(self.sizes) - self.sizes

    def rows_in(self, cell: int) -> np.ndarray:
        return self._order[self._starts[cell] :][: self.sizes[cell]]

    def padded(self, column: np.ndarray, cells: np.ndarray, width: int) -> np.ndarray:
        """These cells' values as rows of one width, filled out with NaN or the code -1."""
        real = np.arange(width) < self.sizes[cells, None]
        rows = self._order[np.where(real, self._starts[cells, None] + np.arange(width), -1)]
        return np.where(real, column[rows], np.nan if column.dtype.kind == "f" else -1)


class Part(NamedTuple, Generic[T]):
    """Arrays for some of the items, with those items' positions among all."""

    positions: np.ndarray
    values: T


def in_order(parts: list[Part[T]]) -> T:
    """All the parts as one."""
    order = np.argsort(np.concatenate([part.positions for part in parts]))
    return jax.tree.map(
        lambda *leaves: np.concatenate(leaves)[order], *(part.values for part in parts)
    )


def by_width(
    widths: list[Width], size: Callable[[Width], int]
) -> Iterator[tuple[Width, int, np.ndarray]]:
    """(width, batch size, items) for batches of items of one width."""
    items_of = defaultdict(list)
    for item, width in enumerate(widths):
        items_of[width].append(item)
    for width, items in items_of.items():
        at_once = 1 if len(widths) == 1 else max(size(width), 1)
        for start in range(0, len(items), at_once):
            yield width, at_once, np.array(items[start : start + at_once])


def padded_datasets(rows: Encoded, n_subgroups: int, most_rows: int) -> Iterator[Part[Encoded]]:
    """Batches of datasets, whose y is their one outcome, padded with NaN and the group -1."""
    n_outcomes = len(rows.y)
    for outcome in range(n_outcomes):
        cells = RowsByCell(rows.segment, rows.used(outcome), n_subgroups)
        widths = [
            bucket(size, 64, 4) if size <= 1024 else bucket(size, 1024, 2) for size in cells.sizes
        ]
        columns = rows._replace(y=rows.y[outcome])
        for width, _, subgroups in by_width(widths, lambda width: most_rows // width):
            padded = jax.tree.map(partial(cells.padded, cells=subgroups, width=width), columns)
            yield Part(subgroups * n_outcomes + outcome, padded)
