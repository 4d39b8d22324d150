"""Passes over a lazy table: totals for each cell of rows that share their labels, and a sample.

The sample is seeded, and does not depend on the rows' order.
After a join or a group-by, an engine gives the rows in another order each time. So they are drawn
by a hash of their values. Equal rows then share their fate. Where there are many, the engine
counts the distinct rows in a wider range of hashes, and each is drawn in proportion to its count.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.types import Label
from jaxreg._runtime.notices import progress_bar
from jaxreg._tables.columns import NativeColumn, as_column, numbers_of
from jaxreg._tables.dialects import HASHES
from jaxreg._tables.engines import LazyTable

Total = Literal["sum", "min", "max", "count"]
ROWS, _CELL = "rows", "cell"
CHANGED = (
    "The table gave other rows when it was read again. If its query draws random numbers, or its "
    "files are being written, store it first."
)


class Known(NamedTuple):
    """Cells that a later pass finds again, by the engine's own hash of each label.

    So no label is sent back, whatever its type, and a missing one matches as any other does.
    """

    columns: tuple[Label, ...]
    hashes: np.ndarray
    """(cells, columns)"""
    n_rows: np.ndarray


class Cells(NamedTuple):
    """Combinations of some columns' labels, as the engine holds them. A missing label counts."""

    columns: tuple[Label, ...]
    labels: nw.DataFrame
    """With a column for each of those, in their order."""
    hashes: np.ndarray
    n_rows: np.ndarray

    def distinct(self, columns: Sequence[Label], among: np.ndarray) -> tuple[Known, np.ndarray]:
        """Each combination of these columns once, and the first of these positions that has it."""
        hashes = self.hashes[:, list(map(self.columns.index, columns))]
        combination = np.zeros(len(hashes), np.int64)
        for own in hashes.T:
            distinct, codes = np.unique(own, return_inverse=True)
            _, combination = np.unique(combination * distinct.size + codes, return_inverse=True)
        found, first = np.unique(combination[among], return_index=True)
        n_rows = np.bincount(combination, self.n_rows)[found]
        return Known(tuple(columns), hashes[among[first]], n_rows), among[first]


class Totals(NamedTuple):
    cells: Cells
    values: dict[str, np.ndarray]
    """By the names that `Query.total` gave, with the cells' `ROWS`."""
    known_cell: np.ndarray
    """Each one's position among the cells that the query was given, or 0 without those."""


def _key(position: int) -> str:
    return f"key{position}"


def _hash(position: int) -> str:
    return f"hash{position}"


class Query:
    """Collects the terms to total. Its `parameter`s have a value for each of the `known` cells."""

    def __init__(self, table: LazyTable, by: Sequence[Label], known: Known | None = None) -> None:
        """It groups by the columns `by`, and by the known cells. A row in none is left out."""
        self._table, self._by, self._known = table, tuple(by), known
        self._keys = tuple(dict.fromkeys([*(known.columns if known else ()), *by]))
        self._numbers: dict[Label, str] = {}
        self._parameters: dict[str, np.ndarray] = {}
        self._steps: list[dict[str, nw.Expr]] = []
        self._terms: dict[str, nw.Expr] = {}
        self._totals: dict[str, Total] = {}

    @property
    def n_known(self) -> int:
        return 0 if self._known is None else self._known.n_rows.size

    def number(self, name: Label) -> nw.Expr:
        return nw.col(self._numbers.setdefault(name, f"number{len(self._numbers)}"))

    def parameter(self, values: np.ndarray) -> nw.Expr:
        self._parameters[name := f"parameter{len(self._parameters)}"] = values
        return nw.col(name)

    def named(self, value: nw.Expr, step: int) -> nw.Expr:
        """A value that is worked out once for each row. It may use those of earlier steps."""
        self._steps += [{} for _ in range(len(self._steps), step + 1)]
        self._steps[step][name := f"step{step}_{len(self._steps[step])}"] = value
        return nw.col(name)

    def total(self, term: nw.Expr, how: Total = "sum") -> str:
        """Its name among the results. Null terms are passed over."""
        self._terms[name := f"term{len(self._terms)}"], self._totals[name] = term, how
        return name

    def run(self, purpose: str, progress: bool | None) -> Totals:
        """Each piece of the table has cells of its own, so a cell's labels may come again.

        It stops unless every row that was counted before is accounted for.
        """
        parts = nw.concat(list(self._of_pieces(purpose, progress)))

        def numbers(name: str) -> np.ndarray:
            return numbers_of(name, as_column(name, parts[name].to_native()))

        values = {name: numbers(name) for name in (ROWS, *self._terms)}
        known = np.zeros(len(parts), np.intp) if self._known is None else numbers(_CELL).astype(int)
        expected = [self._table.n_rows] if self._known is None else self._known.n_rows
        if not np.array_equal(np.bincount(known, values[ROWS], len(expected)), expected):
            raise ValueError(CHANGED)
        places = list(map(self._keys.index, self._by))
        hashes = np.array([numbers(_hash(place)) for place in places], np.int64).T
        cells = Cells(self._by, parts.select(map(_key, places)), hashes, values[ROWS])
        return Totals(cells, values, known)

    def _of_pieces(self, purpose: str, progress: bool | None) -> Iterator[nw.DataFrame]:
        table = self._table
        if not table.pieces:
            yield table.collect(self._on(table.frame))
            return
        total = sum(n_rows for _, n_rows in table.pieces)
        with progress_bar(total, purpose, progress, "rows") as bar:
            for piece, n_rows in table.pieces:
                yield table.collect(self._on(piece))
                bar.update(n_rows)

    def _on(self, piece: nw.LazyFrame) -> nw.LazyFrame:
        keys = {_key(i): self._table.column(name) for i, name in enumerate(self._keys)}
        numbers = {own: self._table.number(name) for name, own in self._numbers.items()}
        rows, by = piece.select(**keys, **numbers), [_key(self._keys.index(n)) for n in self._by]
        if self._known is not None:
            rows, by = self._joined(rows, self._known), [*by, _CELL]
        for step in filter(None, self._steps):
            rows = rows.with_columns(**step)
        totals = [getattr(nw.col(name), how)() for name, how in self._totals.items()]
        cells = rows.select(*by, **self._terms).group_by(by).agg(nw.len().alias(ROWS), *totals)
        return self._hashed(cells, self._by)

    def _hashed(self, rows: nw.LazyFrame, columns: Sequence[Label]) -> nw.LazyFrame:
        for place in map(self._keys.index, columns):
            rows = self._table.with_hash(rows, _hash(place), [_key(place)])
        return rows

    def _joined(self, rows: nw.LazyFrame, known: Known) -> nw.LazyFrame:
        on = dict(zip(map(_hash, range(len(known.columns))), known.hashes.T))
        small = self._table.uploaded(on | self._parameters | {_CELL: np.arange(known.n_rows.size)})
        return self._hashed(rows, known.columns).join(small, on=list(on), how="inner")


_WIDENING = 8
_STANDARD_DEVIATIONS = 5
"""Of a sample's size: so many rows may be missed, or drawn in bunches. That is 1% of 250,000."""


def sample(table: LazyTable, names: Sequence[Label], share: float, seed: int) -> list[NativeColumn]:
    """These columns, for about this share of the rows. It is as if each were drawn by itself."""
    rows = table.selected(names)
    columns = rows.collect_schema().names()
    hashed, width = table.with_hash(rows, "hash", columns, seed), share
    # Where no row repeats, the first range is the sample, and the engine need not count.
    in_range = hashed.filter(nw.col("hash") < int(width * HASHES))
    found = table.collect(in_range.head(int(2 * share * table.n_rows)))
    hashes, positions, counts = np.unique(found["hash"].to_numpy(), True, return_counts=True)
    while width < 1 and not _is_even(counts * (share / width), share * table.n_rows):
        width = min(width * _WIDENING, 1)
        in_range = hashed.filter(nw.col("hash") < int(width * HASHES))
        found = table.collect(in_range.group_by(*columns, "hash").agg(nw.len().alias("count")))
        positions = np.argsort(found["hash"].to_numpy())
        hashes, counts = (found[name].to_numpy()[positions] for name in ("hash", "count"))
    copies = np.floor(counts * (share / width) + hashes / (width * HASHES)).astype(np.intp)
    drawn = np.random.default_rng(seed).permutation(positions.repeat(copies))
    return [found[name][drawn].to_native() for name in columns]


def _is_even(expected: np.ndarray, size: float) -> bool:
    """From each distinct row's expected copies: whether they add up, and few come in bunches."""
    missed, bunched = abs(expected.sum() - size), expected[expected > 1].sum()
    return bool(max(missed, bunched) < _STANDARD_DEVIATIONS * np.sqrt(size))
