"""One pass over a lazy table: totals of terms, for each cell of rows that share their labels."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.types import Label
from jaxreg._runtime.notices import progress_bar
from jaxreg._tables.columns import as_column, numbers_of
from jaxreg._tables.engines import LazyTable

Total = Literal["sum", "min", "max", "count"]
ROWS, _CELL = "rows", "cell"


class Cells(NamedTuple):
    """Combinations of some columns' labels, as the engine holds them. A missing label counts."""

    columns: tuple[Label, ...]
    labels: nw.DataFrame
    """With a column for each of those, in their order."""

    def distinct(self, columns: Sequence[Label], among: np.ndarray) -> tuple["Cells", np.ndarray]:
        """Each combination of these columns once, and the first of these positions that has it."""
        keys = [_key(i) for i in range(len(columns))]
        own = self.labels[among].select(
            nw.nth(self.columns.index(name)).alias(key) for name, key in zip(columns, keys)
        )
        first = own.with_row_index(_CELL).unique(keys, keep="first")
        return Cells(tuple(columns), first.drop(_CELL)), among[first[_CELL].to_numpy()]


class Totals(NamedTuple):
    cells: Cells
    values: dict[str, np.ndarray]
    """By the names that `Query.total` gave, with the cells' `ROWS`."""
    known_cell: np.ndarray
    """Each one's position among the cells that the query was given, or 0 without those."""


def _key(position: int) -> str:
    return f"key{position}"


class Query:
    """Collects the terms to total. Its `parameter`s have a value for each of the `known` cells."""

    def __init__(self, table: LazyTable, by: Sequence[Label], known: Cells | None = None) -> None:
        """It groups by the columns `by`, and by the known cells. A row in none is left out."""
        self._table, self._by, self._known = table, tuple(by), known
        self._keys = tuple(dict.fromkeys([*(known.columns if known else ()), *by]))
        self._numbers: dict[Label, str] = {}
        self._parameters: dict[str, np.ndarray] = {}
        self._steps: list[dict[str, nw.Expr]] = []
        self._terms: dict[str, nw.Expr] = {}
        self._totals: dict[str, Total] = {}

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
        """Each piece of the table has cells of its own, so a cell's labels may come again."""
        parts = nw.concat(list(self._of_pieces(purpose, progress)))

        def numbers(name: str) -> np.ndarray:
            return numbers_of(name, as_column(name, parts[name].to_native()))

        labels = parts.select(_key(self._keys.index(name)) for name in self._by)
        values = {name: numbers(name) for name in (ROWS, *self._terms)}
        known = np.zeros(len(parts)) if self._known is None else numbers(_CELL)
        return Totals(Cells(self._by, labels), values, known.astype(np.intp))

    def _of_pieces(self, purpose: str, progress: bool | None) -> Iterator[nw.DataFrame]:
        table = self._table
        if not table.pieces:
            yield table.collect(self._on(table.frame))
            return
        with progress_bar(table.n_rows, purpose, progress, "rows") as bar:
            for piece, n_rows in table.pieces:
                yield table.collect(self._on(piece))
                bar.update(n_rows)

    def _on(self, piece: nw.LazyFrame) -> nw.LazyFrame:
        keys = {_key(i): self._table.column(name) for i, name in enumerate(self._keys)}
        numbers = {own: self._table.number(name) for name, own in self._numbers.items()}
        rows, by = piece.select(**keys, **numbers), [_key(self._keys.index(n)) for n in self._by]
        if self._known is not None:
            rows, by = self._joined(rows, self._known.labels), [*by, _CELL]
        for step in filter(None, self._steps):
            rows = rows.with_columns(**step)
        totals = [getattr(nw.col(name), how)() for name, how in self._totals.items()]
        return rows.select(*by, **self._terms).group_by(by).agg(nw.len().alias(ROWS), *totals)

    def _joined(self, rows: nw.LazyFrame, cells: nw.DataFrame) -> nw.LazyFrame:
        """In SQL a missing label matches nothing, so such a column is joined on its text."""
        columns = self._parameters | {_CELL: np.arange(len(cells))}
        small = nw.from_dict(columns, backend=cells.implementation)
        small = nw.concat([nw.maybe_reset_index(cells), small], how="horizontal")
        on = {}
        for name in cells.columns:
            on[f"on_{name}"] = label = nw.col(name)
            if cells[name].null_count():
                on[f"on_{name}"] = label.cast(nw.String).fill_null("")
                on[f"lacks_{name}"] = label.is_null()
        right = self._table.uploaded(small).select(*columns, **on)
        return rows.with_columns(**on).join(right, on=list(on), how="inner")
