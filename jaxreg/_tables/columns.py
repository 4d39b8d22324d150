"""One column of any library, as numbers or as labels."""

import contextlib
import importlib
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias, cast

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.dates import as_times
from jaxreg._core.types import Label
from jaxreg._tables.labels import Labels, factorize, is_missing, told_apart, without_missing

Column: TypeAlias = nw.Series | np.ndarray
NativeColumn: TypeAlias = Any
"""Whatever the user's table holds: a list, an array, or any library's series."""
Library: TypeAlias = Literal[
    nw.Implementation.PANDAS, nw.Implementation.POLARS, nw.Implementation.PYARROW
]
"""A table's. A dict or records have none."""
_NAME = "value"
"""Every series goes by this, since Polars would take a name such as ^g$ for a pattern."""


def _plain_arrow(values: NativeColumn) -> NativeColumn:
    """Without views and run-end encoding, for which Arrow has few kernels."""
    arrow, kind = nw.dependencies.get_pyarrow(), values.type
    if isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    if arrow.types.is_run_end_encoded(kind):
        return _plain_arrow(importlib.import_module("pyarrow.compute").run_end_decode(values))
    if arrow.types.is_interval(kind):  # DuckDB's INTERVAL, for which a month has 30 days
        return arrow.chunked_array([_as_durations(values.combine_chunks())])
    plain = {arrow.string_view(): arrow.large_string(), arrow.binary_view(): arrow.large_binary()}
    if arrow.types.is_dictionary(kind) and kind.value_type in plain:
        return values.cast(arrow.dictionary(kind.index_type, plain[kind.value_type], kind.ordered))
    return values.cast(plain[kind]) if kind in plain else values


def _as_durations(intervals: NativeColumn) -> NativeColumn:
    layout = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    parts = np.frombuffer(intervals.buffers()[1], layout, len(intervals), intervals.offset * 16)
    is_null = np.asarray(intervals.is_null())
    parts = np.where(is_null, np.zeros((), layout), parts)  # A null's bytes may be anything.
    days = (30 * parts["months"].astype(np.int64) + parts["days"]).astype("m8[D]")
    durations = days + (parts["nanoseconds"] // 1000).astype("m8[us]")
    return nw.dependencies.get_pyarrow().array(durations, mask=is_null)


def _arrow_series(values: NativeColumn) -> nw.Series:
    return nw.from_native(_plain_arrow(values), series_only=True).alias(_NAME)


def _plain_pandas(values: NativeColumn) -> NativeColumn:
    pandas = nw.dependencies.get_pandas()
    series = pandas.Series(values, copy=False).reset_index(drop=True).rename(_NAME)
    if not isinstance(series.dtype, pandas.ArrowDtype):
        return series
    backing = _plain_arrow(nw.dependencies.get_pyarrow().array(series.array))
    if nw.dependencies.get_pyarrow().types.is_dictionary(backing.type):
        indices = backing.unify_dictionaries().combine_chunks()
        codes = indices.indices.cast("int64").fill_null(-1).to_numpy()
        categories = indices.dictionary.to_pandas()
        return pandas.Series(pandas.Categorical.from_codes(codes, categories), name=_NAME)
    return pandas.Series(pandas.arrays.ArrowExtensionArray(backing), name=_NAME)


def plain_numbers(values: NativeColumn) -> np.ndarray | None:
    """A native column of ordinary numbers, without the cost of wrapping it; None for any other."""
    if type(values) is np.ndarray:
        return values if values.ndim == 1 and values.dtype.kind in "iuf" else None
    if nw.dependencies.is_polars_series(values):
        is_plain = type(values.dtype).__name__ in ("Float64", "Float32", "Int64", "Int32")
    elif nw.dependencies.is_pyarrow_chunked_array(values):
        is_plain = str(values.type) in ("double", "float", "int64", "int32")
    else:
        is_plain = False
    return values.to_numpy() if is_plain else None


def as_column(name: Label, values: NativeColumn) -> Column:
    pandas, arrow = nw.dependencies.get_pandas(), nw.dependencies.get_pyarrow()
    if pandas and isinstance(
        values, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray
    ):
        values = _plain_pandas(values)
    elif arrow and isinstance(values, arrow.Array | arrow.ChunkedArray):
        values = _plain_arrow(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series.alias(_NAME)
    if isinstance(values, np.ma.MaskedArray):
        values = (
            values.filled(values.dtype.type("NaT"))
            if values.dtype.kind in "mM"
            else values.tolist()
        )
    array = np.asarray(values)
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        array = np.array(values, object)  # NumPy would turn a NaN among strings into "nan".
    if array.ndim != 1:
        raise ValueError(f"Column {name!r} must be one-dimensional, got shape {array.shape}.")
    return array


def times_of(column: Column) -> np.ndarray | None:
    """A column of dates or durations as NumPy's, in UTC; None for any other."""
    if isinstance(column, np.ndarray):
        return as_times(column)
    if column.dtype == nw.Object:
        return as_times(column.to_numpy())
    if column.dtype == nw.Time:
        return as_times(np.array(column.to_list(), object))
    if column.dtype not in (nw.Date, nw.Datetime, nw.Duration):
        return None
    if getattr(column.dtype, "time_zone", None):
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if column.implementation.is_pandas_like() and hasattr(
        column.to_native().dtype, "pyarrow_dtype"
    ):
        return np.asarray(nw.dependencies.get_pyarrow().array(column.to_native()))
    return as_times(column.to_numpy())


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


def numbers_of(name: Label, column: Column) -> np.ndarray:
    """As float64, with NaN for missing values."""
    if isinstance(column, np.ndarray):
        if column.dtype.kind in "biuf":
            return column.astype(float, copy=False)
        return _parse_numbers(
            name, column.astype(str) if column.dtype.kind in "mM" else column.tolist()
        )
    if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
        return _parse_numbers(name, column.to_list())
    # Arrow's own cast refuses integers past 2^53, which like all numbers are rounded here.
    if column.implementation.is_pyarrow():
        return np.asarray(column.to_native().cast("float64", safe=False), float)
    if column.implementation.is_pandas_like():
        return column.to_native().to_numpy(float, na_value=np.nan)
    return np.asarray(column.cast(nw.Float64).to_numpy(), float)


def is_factor(name: Label, column: Column) -> bool:
    """Whether a control is categorical or text."""
    if isinstance(column, np.ndarray):
        if column.dtype.kind in "biufmM":
            return False
    elif column.dtype in (nw.Categorical, nw.Enum):
        return True
    elif column.dtype not in (nw.String, nw.Object):
        return False
    levels = labels_of(name, column).levels
    text = [level for level in levels if isinstance(level, str | bytes)]
    if 0 < len(text) < len(levels):
        raise ValueError(
            f"Control {name!r} mixes text, such as {text[0]!r}, with other values. Make it all "
            "text for a factor, or all numbers for a slope."
        )
    return bool(text) or not levels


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


def _levels(distinct: nw.Series) -> list[Label]:
    """Python's times stop at microseconds, so finer ones stay NumPy's."""
    if getattr(distinct.dtype, "time_unit", None) != "ns":
        return _python_values(distinct)
    times = cast(np.ndarray, times_of(distinct))
    is_fine = times.view(np.int64) % 1000 != 0
    coarse = iter(_python_values(distinct[np.flatnonzero(~is_fine)]))
    return [time if fine else next(coarse) for time, fine in zip(times, is_fine)]


def _python_values(distinct: nw.Series) -> list[Label]:
    has_zone = getattr(distinct.dtype, "time_zone", None) is not None
    return list(map(told_apart, distinct.to_list())) if has_zone else distinct.to_list()


def _codes_and_distinct(column: nw.Series) -> tuple[np.ndarray, nw.Series]:
    native = column.to_native()
    if column.implementation.is_pyarrow():
        encoded = native.dictionary_encode().unify_dictionaries().combine_chunks()
        return encoded.indices.fill_null(-1).to_numpy(), _arrow_series(encoded.dictionary)
    distinct = column.unique().drop_nulls()
    codes = native.replace_strict(distinct.to_native(), list(range(len(distinct))), default=-1)
    return codes.to_numpy(), distinct


def labels_of(name: Label, column: Column) -> Labels:
    if isinstance(column, np.ndarray) or not column.dtype.is_nested():
        try:
            return _labels_of(column)
        except TypeError as error:
            if "unhashable" not in str(error):
                raise
    raise ValueError(
        f"Column {name!r} holds lists or records, not labels. Convert it to text, or pass each of "
        "its parts as a column."
    )


def _labels_of(column: Column) -> Labels:
    if isinstance(column, np.ndarray):
        return factorize(column)
    is_wide = column.dtype in (nw.Int128, nw.UInt128)
    if column.dtype.is_integer() and not is_wide and not column.null_count():
        return factorize(column.to_numpy())
    # Polars orders a plain Categorical lexically; only its Enum declares an order.
    ordered = [nw.Enum] if column.implementation.is_polars() else [nw.Enum, nw.Categorical]
    declared = column.cat.get_categories().to_list() if column.dtype in ordered else None
    if column.implementation.is_pandas_like():
        codes, distinct = column.to_native().factorize()
        return Labels(codes.astype(np.int32), distinct.tolist(), declared)
    if column.implementation.is_pyarrow() and declared is not None:
        native = column.to_native()
        column = _arrow_series(native.cast(native.type.value_type))
    if column.null_count() == len(column):
        return Labels(np.full(len(column), -1, np.int32), [], declared)
    if (few := _few_labels(column)) is not None:
        return few._replace(declared=declared)
    codes, distinct = _codes_and_distinct(column)
    return without_missing(codes, _levels(distinct))._replace(declared=declared)


def series_of(values: list[Label], library: Library) -> nw.Series:
    """Labels as a library's column. Those that no one type holds become text."""
    if not values:  # An empty table's columns must have a type too.
        return nw.new_series(_NAME, values, nw.String, backend=library)
    if {np.datetime64, np.timedelta64} & set(map(type, values)):
        with contextlib.suppress(TypeError, ValueError):
            kind = next(v.dtype.kind for v in values if isinstance(v, np.generic))
            return nw.new_series(_NAME, np.array(values, f"{kind}8[ns]"), backend=library)
    try:
        return nw.new_series(_NAME, values, backend=library)
    except (TypeError, ValueError, OverflowError):
        text = [None if is_missing(value) else str(value) for value in values]
        return nw.new_series(_NAME, text, backend=library)


def joined(parts: Sequence[Column], library: Library | None) -> Column:
    """A stream's parts of one column, whose type may have changed on the way."""
    if len(parts) == 1:
        return parts[0]
    if library is None:
        return np.concatenate([p.to_numpy() if isinstance(p, nw.Series) else p for p in parts])
    series = [part for part in parts if isinstance(part, nw.Series)]
    if len(series) == len(parts) and all(
        (part.implementation, part.dtype) == (library, parts[0].dtype) for part in series
    ):
        return nw.concat([part.to_frame() for part in series]).get_column(_NAME)
    values = [
        value
        for part in parts
        for value in (part.to_list() if isinstance(part, nw.Series) else part.tolist())
    ]
    if any(isinstance(value, float) for value in values):
        values = [float(value) if isinstance(value, int) else value for value in values]
    return series_of(values, library)
