"""A table that stays in its query engine: Polars, DuckDB, Dask or Spark.

Narwhals writes each query once for them all. It can neither draw a sample nor hand an engine a
small table to join, so only those two steps know the engines apart. No engine's error is caught.
"""

import copy
import importlib.util
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.types import Label
from jaxreg._tables.columns import Library, NativeColumn

_ENGINES = {
    nw.Implementation.POLARS: "Polars",
    nw.Implementation.DUCKDB: "DuckDB",
    nw.Implementation.DASK: "Dask",
    nw.Implementation.PYSPARK: "Spark",
    nw.Implementation.PYSPARK_CONNECT: "Spark",
}
_MICROSECONDS_A_DAY = 86_400e6
_COPIES = 4
"""Of its columns, which an analysis in memory holds at once."""
_TEXT = nw.String, nw.Categorical, nw.Enum
_TIMES = nw.Date, nw.Datetime, nw.Duration


class LazyTable:
    """Its columns go by their positions, since Polars would take a name like ^g$ for a pattern."""

    def __init__(
        self, frame: nw.LazyFrame, pieces: Sequence[tuple[nw.LazyFrame, int]] = ()
    ) -> None:
        """`pieces` are the same rows in parts, with their sizes, for a bar to follow a query."""
        self.frame, self.pieces, schema = frame, pieces, frame.collect_schema()
        self.names: list[Label] = list(schema.names())
        self._dtypes = dict(zip(self.names, schema.dtypes()))
        self._positions = {name: i for i, name in enumerate(self.names)}
        self.engine = _ENGINES.get(frame.implementation, str(frame.implementation))
        self.takes_sums = frame.implementation in _ENGINES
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

    def holds_labels(self, name: Label) -> bool:
        """Whether rows can be grouped by it."""
        dtype = self._dtypes[name]
        return dtype.is_numeric() or dtype.is_temporal() or dtype in (*_TEXT, nw.Boolean)

    def holds_numbers(self, name: Label) -> bool:
        """Not every engine can turn times into numbers."""
        if (dtype := self._dtypes[name]) not in _TIMES:
            return dtype.is_numeric() or dtype == nw.Boolean
        try:
            self.frame.select(self.number(name))
        except NotImplementedError:
            return False
        return True

    def number(self, name: Label) -> nw.Expr:
        """The column in float64, with times in days."""
        column, dtype = self.column(name), self._dtypes[name]
        if dtype in _TIMES:
            is_date = dtype != nw.Duration
            column = column.dt.timestamp("us") if is_date else column.dt.total_microseconds()
        value = column.cast(nw.Float64)
        value = value / _MICROSECONDS_A_DAY if dtype in _TIMES else value
        if name in self.logged:
            return nw.when(value <= 0).then(np.inf).otherwise(value).log()
        return value

    def collect(self, query: nw.LazyFrame) -> nw.DataFrame:
        is_polars = query.implementation.is_polars()
        return query.collect(engine="streaming") if is_polars else query.collect()

    def _selected(self, names: Sequence[Label]) -> nw.LazyFrame:
        return self.frame.select(self.column(name).alias(f"c{i}") for i, name in enumerate(names))

    def _natives(self, query: nw.LazyFrame) -> list[NativeColumn]:
        return [column.to_native() for column in self.collect(query).iter_columns()]

    def columns(self, names: Sequence[Label], n_rows: int | None = None) -> list[NativeColumn]:
        """These columns in memory, or only their first rows."""
        if not names:
            return []
        query = self._selected(names)
        return self._natives(query if n_rows is None else query.head(n_rows))

    def sample(self, names: Sequence[Label], share: float, seed: int) -> list[NativeColumn]:
        """Each row is drawn with this chance. The same table and seed give the same rows."""
        rows = self._selected(names).to_native()
        return self._natives(nw.from_native(_SAMPLERS[self.engine](rows, share, seed)))

    def uploaded(self, small: nw.DataFrame) -> nw.LazyFrame:
        """A table of this one's `library`, where this one can join it."""
        native = self.frame.to_native()
        if self.engine == "DuckDB":  # Only its own connection will do, and it finds `rows` by name.
            rows = small.to_native()  # noqa: F841
            return nw.from_native(native.query("jaxreg_table", "SELECT * FROM rows"))
        if self.engine == "Spark":
            return nw.from_native(native.sparkSession.createDataFrame(small.to_native()))
        return small.lazy(cast(Any, self.frame.implementation))

    def _bytes_needed(self, n_columns: int) -> int:
        return _COPIES * 8 * n_columns * self.n_rows

    def fits_in_memory(self, n_columns: int) -> bool:
        return self._bytes_needed(n_columns) <= memory_limit()

    def refuse_past_memory(self, n_columns: int, what: str, instead: str) -> None:
        """Before `what` reads every row of so many columns."""
        if not self.fits_in_memory(n_columns):
            needed, memory = self._bytes_needed(n_columns), memory_limit()
            raise ValueError(
                f"{what} needs every row in memory. {self.n_rows:,} rows of {n_columns:,} columns "
                f"would take about {needed / 1e9:,.1f} GB, and this process can have "
                f"{memory / 1e9:,.1f} GB. {instead}"
            )


def _polars_sample(rows: Any, share: float, seed: int) -> Any:
    drawn = nw.dependencies.get_polars().col("row").hash(seed) < int(share * (2**64 - 1))
    return rows.with_row_index("row").filter(drawn).drop("row")


def _duckdb_sample(rows: Any, share: float, seed: int) -> Any:
    how = f"{100 * share:.12f} PERCENT (bernoulli, {seed})"
    return rows.query("jaxreg_rows", f"SELECT * FROM jaxreg_rows USING SAMPLE {how}")


_SAMPLERS: dict[str, Callable[[Any, float, int], Any]] = {
    "Polars": _polars_sample,
    "DuckDB": _duckdb_sample,
    "Dask": lambda rows, share, seed: rows.sample(frac=share, random_state=seed),
    "Spark": lambda rows, share, seed: rows.sample(fraction=share, seed=seed),
}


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
