"""Subgroups' rows as padded arrays, in a few widths so that uneven sizes share programs."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxreg._core.batching import take
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.factors import Factor, ranks
from jaxreg._fitting.design.spec import Spec
from jaxreg._runtime.padding import bucket, padded_length
from jaxreg._tables.encoding import Encoded

T = TypeVar("T")
Width = TypeVar("Width", int, tuple[int, int])
_VALUES_AT_ONCE = 2**23


class RowsByCell:
    """The rows of each cell, found by one sort."""

    def __init__(self, cell: np.ndarray, keep: np.ndarray, n_cells: int) -> None:
        kept = np.flatnonzero(keep)
        # NumPy sorts 16-bit integers by their digits, which is several times faster.
        keys = cell[kept].astype(np.uint16) if n_cells <= 2**16 else cell[kept]
        self._order = np.append(kept[np.argsort(keys, kind="stable")], 0)
        self.sizes = np.bincount(cell[kept], minlength=n_cells)
        self._starts = np.cumsum(self.sizes) - self.sizes

    @property
    def widths(self) -> list[int]:
        return [bucket(n, 64, 4) if n <= 1024 else bucket(n, 1024, 2) for n in self.sizes.tolist()]

    def padded(self, column: np.ndarray, cells: np.ndarray, width: int) -> np.ndarray:
        """These cells' values along a first axis, filled out to one width with NaN or -1."""
        real = np.arange(width) < self.sizes[cells, None]
        rows = self._order[np.where(real, self._starts[cells, None] + np.arange(width), -1)]
        filling = np.nan if column.dtype.kind == "f" else -1
        return np.moveaxis(np.where(real, column.take(rows, -1), filling), -2, 0)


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
        columns = rows._replace(y=rows.y[outcome])
        for width, _, subgroups in by_width(cells.widths, lambda width: most_rows // width):
            padded = jax.tree.map(partial(cells.padded, cells=subgroups, width=width), columns)
            yield Part(subgroups * n_outcomes + outcome, padded)


class Subgroups(NamedTuple):
    """Some subgroups with all their outcomes, as the array functions take them."""

    codes: np.ndarray
    data: Data
    """With the dataset axes (subgroups, outcomes)."""
    positions: np.ndarray
    """Each row's in the table, (subgroups, rows), or -1."""


def padded_subgroups(rows: Encoded, n_subgroups: int, spec: Spec) -> Iterator[Subgroups]:
    rows, counts = rows._replace(y=rows.y[:]), rows.n_further_levels
    if n_subgroups == 1:
        whole = _as_data(take(rows, np.s_[None,]), spec, counts, renumbered=lambda codes: codes)
        yield Subgroups(np.zeros(1, int), whole, np.arange(rows.group.size)[None])
        return
    cells = RowsByCell(rows.segment, rows.group >= 0, n_subgroups)
    positions = np.arange(rows.group.size)
    most_rows = _VALUES_AT_ONCE // (len(rows.x) + len(rows.controls) + len(rows.y))
    widths = np.array(cells.widths)
    for width, _, codes in by_width(cells.widths, lambda width: most_rows // width):
        # Copies of one table then share the program that read it.
        width = min(width, padded_length(int(cells.sizes[widths == width].max())))
        part, own = jax.tree.map(partial(cells.padded, cells=codes, width=width), (rows, positions))
        yield Subgroups(codes, _as_data(part, spec, counts, renumbered=ranks), own)


def _as_data(
    rows: Encoded, spec: Spec, counts: list[int], renumbered: Callable[[np.ndarray], np.ndarray]
) -> Data:
    """`counts` are the levels of the absorbed factors after the first."""

    def factor(codes: np.ndarray) -> Factor:
        own = renumbered(codes)
        return Factor(own[:, None], bucket(int(own.max(initial=0)) + 1, 16, 2))

    further = (Factor(codes[:, None], count) for codes, count in zip(rows.absorbed[1:], counts))
    return Data(
        (np.stack(rows.x, -1) if spec.multiple else rows.x[0])[:, None],
        rows.y[:],
        rows.group[:, None],
        None if rows.weights is None else rows.weights[:, None],
        rows.controls.swapaxes(1, 2)[:, None] if spec.n_controls else None,
        spec,
        factor(rows.cluster) if rows.cluster is not None and spec.is_clustered else None,
        (*map(factor, rows.absorbed[:1]), *further),
        size=None if rows.size is None else rows.size[:, None],
        observed=None if rows.observed is None else rows.observed[:, None],
    )
