"""Columns from, and tables in the kind of, a pandas, Polars or Arrow table or a dict."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.checks import unknown
from jaxreg._core.types import Label
from jaxreg._tables.labels import Labels, factorize, is_missing, without_missing

Column: TypeAlias = Any
"""A narwhals series, or a NumPy array."""
NativeTable: TypeAlias = Any
"""A table of whichever library the user's came from."""


def _few_labels(column: nw.Series) -> Labels | None:
    """If a sample finds all of a few levels, comparing with each is faster than hashing."""
    if column.null_count() or column.dtype.is_float() or column.dtype.is_temporal():
        return None
    levels = column.gather_every(len(column) // 1000 + 1).unique().to_list()
    if len(levels) > 4:
        return None
    codes = np.full(len(column), -1, np.int8)
    for code, level in enumerate(levels, 1):
        codes += (column == level).to_numpy().view(np.int8) * np.int8(code)
    return Labels(codes.astype(np.int32), levels) if codes.min() >= 0 else None


def _parse_numbers(name: Label, values: Iterable[Any]) -> np.ndarray:
    numbers = []
    for position, value in enumerate(values):
        try:
            numbers.append(np.nan if is_missing(value) else float(value))
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {name!r} must hold numbers, but row {position} (from 0) is {value!r}. "
                "Convert it to a number, or to a missing value."
            ) from None
    return np.array(numbers, float)


def _as_column(name: Label, values: Any) -> Column:
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    array = np.asarray(values)
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        array = np.array(values, object)  # NumPy would turn a NaN among strings into "nan".
    if array.ndim != 1:
        raise ValueError(f"Column {name!r} must be one-dimensional, got shape {array.shape}.")
    return array


class Frame:
    """The needed columns of one table."""

    def __init__(self, columns: dict[Label, Column], library: Any) -> None:
        self.columns, self.library = columns, library
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns must have one length, got {lengths}.")
        self.size = next(iter(lengths.values()), 0)

    @staticmethod
    def read(table: NativeTable, names: Sequence[Any]) -> "Frame | None":
        """None if this is not a table."""
        if type(table).__name__ == "RecordBatch":
            table = nw.dependencies.get_pyarrow().Table.from_batches([table])
        frame = table if isinstance(table, Mapping) else nw.from_native(table, pass_through=True)
        if not isinstance(frame, Mapping | nw.DataFrame | nw.LazyFrame):
            return None
        known = list(frame) if isinstance(frame, Mapping) else frame.collect_schema().names()
        for name in names:
            if name not in known:
                raise unknown("column", name, known) if known else ValueError("The table is empty.")
        if isinstance(frame, Mapping):
            return Frame({name: _as_column(name, frame[name]) for name in names}, None)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.select(names).collect()
        return Frame({name: frame.get_column(name) for name in names}, frame.implementation)

    def numbers(self, name: Label) -> np.ndarray:
        """As float64, with NaN for missing values."""
        column = self.columns[name]
        if isinstance(column, np.ndarray):
            if column.dtype.kind in "biuf":
                return column.astype(float, copy=False)
            return _parse_numbers(
                name, column.astype(str).tolist() if column.dtype.kind in "mM" else column.tolist()
            )
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            return np.asarray(column.cast(nw.Float64).to_numpy(), float)
        return _parse_numbers(name, column.to_list())

    def is_categorical(self, name: Label) -> bool:
        """Whether a column is declared categorical, or is text that is not mostly numbers."""
        column = self.columns[name]
        if isinstance(column, np.ndarray):
            if column.dtype.kind in "biufmM":
                return False
        elif column.dtype in (nw.Categorical, nw.Enum):
            return True
        elif column.dtype not in (nw.String, nw.Object):
            return False
        levels = self.labels(name).levels
        return sum(map(_is_quantity, levels)) < len(levels) / 2

    def labels(self, name: Label) -> Labels:
        column = self.columns[name]
        if isinstance(column, np.ndarray):
            return factorize(column)
        if column.dtype.is_integer() and not column.null_count():
            return factorize(column.to_numpy())
        # Polars orders a plain Categorical lexically; only its Enum declares an order.
        ordered = [nw.Enum] if column.implementation.is_polars() else [nw.Enum, nw.Categorical]
        declared = column.cat.get_categories().to_list() if column.dtype in ordered else None
        if column.implementation.is_pandas_like():
            codes, distinct = column.to_native().factorize()
            return Labels(codes.astype(np.int32), distinct.tolist(), declared)
        if column.implementation.is_pyarrow() and declared is not None:
            native = column.to_native()
            column = nw.from_native(native.cast(native.type.value_type), series_only=True)
        if (few := _few_labels(column)) is not None:
            return few._replace(declared=declared)
        distinct = column.unique().drop_nulls()
        if not len(distinct):
            return Labels(np.full(self.size, -1, np.int32), [], declared)
        default = {"default": -1} if column.null_count() else {}
        codes = column.replace_strict(
            distinct.to_list(), list(range(len(distinct))), return_dtype=nw.Int32, **default
        )
        return without_missing(codes.to_numpy(), distinct.to_list())._replace(declared=declared)

    def take(self, names: Iterable[Label], rows: np.ndarray) -> "Frame":
        return Frame({name: self.columns[name][rows] for name in names}, self.library)

    @staticmethod
    def stacked(frames: Sequence["Frame"]) -> "Frame":
        def join(parts: list[Column]) -> Column:
            if len(parts) == 1:
                return parts[0]
            if frames[0].library is None:
                return np.concatenate(
                    [p.to_numpy() if isinstance(p, nw.Series) else p for p in parts]
                )
            return nw.concat([part.to_frame() for part in parts]).get_column(parts[0].name)

        return Frame(
            {name: join([f.columns[name] for f in frames]) for name in frames[0].columns},
            frames[0].library,
        )

    def table_with(self, results: dict[str, np.ndarray]) -> NativeTable:
        """A table of the input's kind: these columns, in their own types, then the results."""
        keys = {
            f"by_{name}" if name in results else name: column
            for name, column in self.columns.items()
        }
        if self.library is None:
            return {
                n: c.to_numpy() if isinstance(c, nw.Series) else c for n, c in keys.items()
            } | results
        plain = {n: c.tolist() if c.dtype.kind == "O" else c for n, c in results.items()}
        parts = [
            nw.maybe_reset_index(column.alias(name).to_frame()) for name, column in keys.items()
        ]
        return nw.concat(
            [*parts, nw.from_dict(plain, backend=self.library)], how="horizontal"
        ).to_native()


def _is_quantity(label: Any) -> bool:
    """Whether a label reads as a number. An identifier such as 007 does not."""
    try:
        float(label)
    except (TypeError, ValueError):
        return False
    return not (isinstance(label, str) and label[0] == "0" and label[1:2].isdigit())
