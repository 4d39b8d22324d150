"""A table that stays in its query engine: Polars, DuckDB, Dask or Spark.

Narwhals writes each query once for them all, but for the steps in `dialects.py`. No engine's error
is caught.
"""

import copy
import importlib.util
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Literal

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.types import Label
from jaxreg._tables.columns import Library, NativeColumn
from jaxreg._tables.dialects import DIALECTS, Dialect

MOST_COLLECTED = 2**24
"""Values, up to which a table is simply brought into memory."""
_IN_A_DAY = {"us": 86_400e6, "ns": 86_400e9}
COPIES = 4
"""Of its columns, which an analysis in memory holds at once."""
_TEXT = nw.String, nw.Categorical, nw.Enum
_TIMES = nw.Date, nw.Datetime, nw.Duration


class LazyTable:
    """Its columns go by their positions, since Polars would take a name like ^g$ for a pattern."""

    def __init__(
        self, frame: nw.LazyFrame, pieces: Sequence[tuple[nw.LazyFrame, int]] = ()
    ) -> None:
        """`pieces` are the same rows in parts, with their sizes, for a bar to follow a query."""
        self.takes_sums = frame.implementation in DIALECTS
        self._dialect = DIALECTS.get(frame.implementation, Dialect(str(frame.implementation)))
        self.frame = nw.from_native(self._dialect.with_plain_names(frame.to_native()))
        self.pieces, self.engine, schema = pieces, self._dialect.name, self.frame.collect_schema()
        is_renamed = self.frame.to_native() is not frame.to_native()
        self.names: list[Label] = list(frame.to_native().columns if is_renamed else schema)
        self._dtypes = dict(zip(self.names, schema.dtypes()))
        self._positions = {name: i for i, name in enumerate(self.names)}
        self.logged: frozenset[Label] = frozenset()
        if self.library.is_pyarrow() and importlib.util.find_spec("pyarrow") is None:
            message = f"A table in {self.engine} needs pyarrow. To add it, run: pip install pyarrow"
            raise ModuleNotFoundError(message, name="pyarrow")

    def with_logs(self, names: Sequence[Label]) -> "LazyTable":
        """The `number` of these columns is then their log, or infinite where they have none."""
        table = copy.copy(self)
        table.logged = frozenset(names)
        return table

    @property
    def library(self) -> Library:
        """That of what it collects."""
        if self.frame.implementation.is_polars():
            return nw.Implementation.POLARS
        is_dask = self.frame.implementation.is_dask()
        return nw.Implementation.PANDAS if is_dask else nw.Implementation.PYARROW

    @cached_property
    def n_rows(self) -> int:
        return int(self.collect(self.frame.select(nw.len())).item())

    def column(self, name: Label) -> nw.Expr:
        return nw.nth(self._positions[name])

    def is_text(self, name: Label) -> bool:
        return self._dtypes[name] in _TEXT

    def is_boolean(self, name: Label) -> bool:
        return self._dtypes[name] == nw.Boolean

    def holds_labels(self, name: Label) -> bool:
        """Whether rows can be grouped by it."""
        dtype = self._dtypes[name]
        return dtype.is_numeric() or dtype.is_temporal() or dtype in (*_TEXT, nw.Boolean)

    def holds_numbers(self, name: Label) -> bool:
        """Not every engine can turn times into numbers."""
        if (dtype := self._dtypes[name]) not in _TIMES:
            return dtype.is_numeric() or dtype == nw.Boolean
        if self.engine in ("DuckDB", "Spark"):  # narwhals drops a duration's days there.
            return False
        try:
            self.frame.select(self.number(name))
        except NotImplementedError:
            return False
        return True

    def number(self, name: Label) -> nw.Expr:
        """The column in float64, with times in days."""
        column, dtype = self.column(name), self._dtypes[name]
        unit: Literal["ns", "us"] = "ns" if getattr(dtype, "time_unit", None) == "ns" else "us"
        if dtype == nw.Duration:
            column = (
                column.dt.total_nanoseconds() if unit == "ns" else column.dt.total_microseconds()
            )
        elif dtype in _TIMES:
            column = column.dt.timestamp(unit)
        value = column.cast(nw.Float64)
        value = value / _IN_A_DAY[unit] if dtype in _TIMES else value
        if name in self.logged:
            return nw.when(value <= 0).then(np.inf).otherwise(value).log()
        return value

    def collect(self, query: nw.LazyFrame) -> nw.DataFrame:
        is_polars = query.implementation.is_polars()
        return query.collect(engine="streaming") if is_polars else query.collect()

    def selected(self, names: Sequence[Label]) -> nw.LazyFrame:
        return self.frame.select(self.column(name).alias(f"c{i}") for i, name in enumerate(names))

    def columns(self, names: Sequence[Label]) -> list[NativeColumn]:
        """These columns in memory. One query gives them all, so their rows go together."""
        return [column.to_native() for column in self.collect(self.selected(names)).iter_columns()]

    def with_hash(
        self, query: nw.LazyFrame, name: str, columns: Sequence[str], seed: int = 0
    ) -> nw.LazyFrame:
        return nw.from_native(self._dialect.with_hash(query.to_native(), name, columns, seed))

    def uploaded(self, columns: Mapping[str, np.ndarray]) -> nw.LazyFrame:
        return nw.from_native(self._dialect.uploaded(self.frame.to_native(), columns))

    def _bytes_needed(self, n_columns: int) -> int:
        return COPIES * 8 * n_columns * self.n_rows

    def fits_in_memory(self, n_columns: int) -> bool:
        return self._bytes_needed(n_columns) <= memory_limit()

    def fits_easily(self, n_columns: int) -> bool:
        return n_columns * self.n_rows <= MOST_COLLECTED and self.fits_in_memory(4 * n_columns)

    def refuse_past_memory(self, n_columns: int, what: str, instead: str) -> None:
        """Before `what` reads every row of so many columns."""
        if not self.fits_in_memory(n_columns):
            needed, memory = self._bytes_needed(n_columns), memory_limit()
            raise ValueError(
                f"{what} needs every row in memory. {self.n_rows:,} rows of {n_columns:,} columns "
                f"would take about {needed / 1e9:,.1f} GB, and this process can have "
                f"{memory / 1e9:,.1f} GB. {instead}"
            )


def memory_limit() -> float:
    """In bytes: the least of the machine's, a container's and the process's."""
    limits = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)
        ]
    return min(limit for limit in limits if limit > 0)
