"""Recognising a user's table, and taking columns out of it."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.checks import unknown
from jaxreg._core.text import counted, label_text
from jaxreg._core.types import Label
from jaxreg._tables.annotated import Outcomes, is_annotated, variables_at
from jaxreg._tables.columns import Library, NativeColumn
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.labels import is_list_like

NativeTable: TypeAlias = Any
"""A table of whichever library the user's came from."""


class Places(NamedTuple):
    """What a table's rows are known by, other than their positions."""

    noun: str
    labels: NativeColumn
    """Taken by position."""
    columns: Mapping[Label, NativeColumn] = {}
    """For a column that was stacked from several, the one that each value came from."""

    def of(self, row: int, column: Label = None) -> str:
        label = self.labels[row]
        parts = label if isinstance(label, tuple) else [label]
        origin = f", column {self.columns[column][row]}" if column in self.columns else ""
        return f"{self.noun} {' / '.join(map(label_text, parts))}{origin}"


class LeftOut(NamedTuple):
    """The rows of a file that did not meet a condition."""

    condition: str
    n_rows: int

    @property
    def sentence(self) -> str:
        rows = counted(self.n_rows, "row")
        return f"The condition {label_text(self.condition)} left out {rows} of the file."


class FromFile(NamedTuple):
    """A table that knows each row's place in its file, and what was left out on the way."""

    table: NativeTable
    places: Places | None = None
    left_out: LeftOut | None = None


class Source(NamedTuple):
    """A table whose columns have not been read yet."""

    names: list[Label]
    columns: Callable[[Sequence[Label]], list[NativeColumn]]
    """The native columns of these names."""
    library: Library | None
    block: Callable[[Sequence[Label]], Outcomes | None] = lambda names: None
    """A copy of these columns as floats, if the library can give them all at once."""
    first_rows: Callable[[Sequence[Label], int], list[NativeColumn]] | None = None
    """As `columns`, up to a number of rows, where reading them all would cost."""
    n_measured: int = 0
    """How many of the last columns are known to be measurements, and not labels."""
    lazy: LazyTable | None = None
    """If it is in a query engine."""
    places: Places | None = None
    left_out: LeftOut | None = None

    def heads(self, names: Sequence[Label], n_rows: int) -> list[NativeColumn]:
        """The first rows of these columns, which later changes to the table do not reach."""
        columns = self.first_rows(names, n_rows) if self.first_rows else self.columns(names)
        return [_head(column, n_rows) for column in columns]


def _head(column: NativeColumn, n_rows: int) -> NativeColumn:
    if not (is_list_like(column) and hasattr(column, "__getitem__")) or isinstance(column, Mapping):
        return []
    head = getattr(column, "iloc", column)[:n_rows]
    if hasattr(head, "copy"):
        return head.copy()
    if nw.dependencies.is_polars_series(head):  # It would take a name such as ^g$ for a pattern.
        head = head.alias("")
    # Polars and Arrow may be reading a NumPy array in place, and gathering makes a copy.
    gather = getattr(head, "gather", None) or getattr(head, "take", None)
    return head if gather is None else gather(np.arange(len(head)))


def _pandas_block(table: NativeTable, names: Sequence[Label]) -> np.ndarray | None:
    if len(names) < 2:  # Alone, a column needs no copy.
        return None
    position = dict(zip(table.columns.tolist(), range(table.shape[1])))
    block = table.take([position[name] for name in names], axis=1)
    if not all(dtype.kind in "iuf" for dtype in set(block.dtypes.to_numpy().tolist())):
        return None
    return np.array(block.to_numpy(float, na_value=np.nan).T, order="C")


def _from_annotated(table: NativeTable, layer: str | None) -> Source:
    if layer is not None and layer not in table.layers:
        raise unknown("layer", layer, [name for name in table.layers if name is not None])
    variables = table.var_names.tolist()
    position = dict(zip(variables, range(len(variables))))

    def block(names: Sequence[Label]) -> Outcomes | None:
        if not names or not position.keys() >= set(names):
            return None
        return variables_at(table, layer, np.array([position[name] for name in names]))

    def columns(names: Sequence[Label]) -> list[NativeColumn]:
        measured = [name for name in names if name in position]
        found = dict(zip(measured, () if (values := block(measured)) is None else values))
        return [found[name] if name in found else table.obs[name] for name in names]

    names = [*table.obs.columns, *variables]
    source = Source(names, columns, nw.Implementation.PANDAS, block, n_measured=len(variables))
    index = table.obs.index
    return source._replace(places=Places("index", index) if index.is_unique else None)


def _as_record(row: object) -> Mapping[Label, object] | None:
    """A row given as a dict, named tuple or dataclass of single values."""
    if hasattr(row, "_asdict"):
        row = row._asdict()
    elif dataclasses.is_dataclass(row) and not isinstance(row, type):
        row = {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    if isinstance(row, Mapping) and any(not is_list_like(value) for value in row.values()):
        return row
    return None


def _from_records(rows: Iterable[object]) -> Source:
    records = []
    for position, row in enumerate(rows):
        if (record := _as_record(row)) is None:
            raise TypeError(f"Record {position} (from 0) is not a dict of values: {row!r}.")
        records.append(record)
    names = list(dict.fromkeys(name for record in records for name in record))

    def columns(wanted: Sequence[Label], n_rows: int | None = None) -> list[NativeColumn]:
        return [[record.get(name) for record in records[:n_rows]] for name in wanted]

    return Source(names, columns, None, first_rows=columns)


def _source(table: NativeTable, layer: str | None) -> Source | None:
    """None if this is not a table."""

    def picked(names: Sequence[Label]) -> list[NativeColumn]:
        return [table[name] for name in names]

    if isinstance(table, FromFile):
        return _must_be_table(table.table)._replace(places=table.places, left_out=table.left_out)
    if isinstance(table, Mapping):
        return Source(list(table), picked, None)
    if isinstance(table, np.ndarray) and table.dtype.names:
        return Source(list(table.dtype.names), picked, None)
    if is_annotated(table):
        return _from_annotated(table, layer)
    # narwhals refuses any duplicate name, though only those that are used matter.
    if nw.dependencies.is_pandas_dataframe(table):
        places = Places("index", table.index) if table.index.is_unique else None
        block = partial(_pandas_block, table)
        return Source(
            table.columns.tolist(), picked, nw.Implementation.PANDAS, block, places=places
        )
    arrow = nw.dependencies.get_pyarrow()
    if arrow is not None and isinstance(table, arrow.Table | arrow.RecordBatch):
        return Source(table.column_names, picked, nw.Implementation.PYARROW)
    if isinstance(table, LazyTable):
        return _from_engine(table)
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return Source(list(frame.columns), picked, frame.implementation)
    return _from_engine(LazyTable(frame)) if isinstance(frame, nw.LazyFrame) else None


def _from_engine(table: LazyTable) -> Source:
    return Source(table.names, table.columns, table.library, lazy=table)


def source_of_columns(columns: Mapping[Label, NativeColumn], library: Library) -> Source:
    return Source(list(columns), lambda names: [columns[name] for name in names], library)


def _must_be_table(table: NativeTable, layer: str | None = None) -> Source:
    if layer is not None and not is_annotated(table):
        raise ValueError(f"layer is for an AnnData, got {type(table).__name__}. Leave it out.")
    if (source := _source(table, layer)) is None:
        raise TypeError(
            "data must be a pandas, Polars, Arrow, DuckDB, Dask or Spark table, a dict of columns, "
            f"a list of records, an AnnData, or an iterator of tables; got {type(table).__name__}."
        )
    return source


class Sources(NamedTuple):
    names: list[Label]
    """The first table's columns."""
    tables: Iterator[Source]
    only: Source | None
    """The one table, or None if they are a stream and can be read only once."""

    @staticmethod
    def of_one(source: Source) -> "Sources":
        return Sources(source.names, iter([source]), source)

    @property
    def is_stream(self) -> bool:
        return self.only is None


def sources_of(data: NativeTable, layer: str | None = None) -> Sources:
    """`layer` is an AnnData's, in place of its X."""
    as_table = partial(_must_be_table, layer=layer)
    source = _source(data, layer)
    if source is not None or not is_list_like(data) or isinstance(data, np.ndarray):
        has_its_layer = layer is None or is_annotated(data)
        return Sources.of_one(source if source and has_its_layer else as_table(data))
    items = iter(data)
    if not (first := list(itertools.islice(items, 1))):
        return Sources([], iter([]), None)
    if _as_record(first[0]) is not None and layer is None:
        return Sources.of_one(_from_records(itertools.chain(first, items)))
    names = as_table(first[0]).names
    # Popping the first table lets go of it once it has been read.
    tables = itertools.chain((first.pop() for _ in range(1)), items)
    return Sources(names, map(as_table, tables), None)
