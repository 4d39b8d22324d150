"""The few steps of a query that narwhals cannot write for every engine.

None of them makes a view or a table, or looks one up by name, so a user's database may be
read-only, and is left as it was.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

HASHES = 2**53
"""A hash is a whole number below this, which float64 holds exactly."""
_SPARE_BITS = 11


class Dialect:
    """An engine that takes no sums. Each method is of its own kind of table."""

    def __init__(self, name: str) -> None:
        self.name = name

    def with_plain_names(self, rows: Any) -> Any:
        """Names that no dot or star can turn into something else."""
        return rows

    def with_hash(self, rows: Any, name: str, columns: Sequence[str], seed: int) -> Any:
        """With a new column. Values that the engine groups together have the same hash."""
        raise NotImplementedError

    def uploaded(self, rows: Any, columns: Mapping[str, np.ndarray]) -> Any:
        """A small table of numbers, where these rows can be joined to it."""
        raise NotImplementedError


class _Polars(Dialect):
    def with_hash(self, rows: Any, name: str, columns: Sequence[str], seed: int) -> Any:
        pl = nw.dependencies.get_polars()
        hashes = pl.struct(columns).hash(seed) // 2**_SPARE_BITS
        return rows.with_columns(hashes.cast(pl.Int64).alias(name))

    def uploaded(self, rows: Any, columns: Mapping[str, np.ndarray]) -> Any:
        return nw.dependencies.get_polars().LazyFrame(columns)


class _DuckDB(Dialect):
    def with_plain_names(self, rows: Any) -> Any:
        return rows.project(", ".join(f"#{i + 1} AS c{i}" for i in range(len(rows.columns))))

    def with_hash(self, rows: Any, name: str, columns: Sequence[str], seed: int) -> Any:
        hashes = f"hash(hash({seed}, {', '.join(columns)})) >> {_SPARE_BITS}"
        return rows.project(f"*, ({hashes})::BIGINT AS {name}")

    def uploaded(self, rows: Any, columns: Mapping[str, np.ndarray]) -> Any:
        """Only the table's own connection will do, which a relation of one row stands for."""
        duckdb = nw.dependencies.get_duckdb()
        lists = {name: duckdb.ConstantExpression(own.tolist()) for name, own in columns.items()}
        unnested = (duckdb.FunctionExpression("unnest", own).alias(n) for n, own in lists.items())
        return rows.limit(0).aggregate("count(*)").project(*unnested)


class _Dask(Dialect):
    def with_hash(self, rows: Any, name: str, columns: Sequence[str], seed: int) -> Any:
        hashes = rows[list(columns)].map_partitions(_pandas_hashes, seed, meta=(name, "int64"))
        return rows.assign(**{name: hashes})

    def uploaded(self, rows: Any, columns: Mapping[str, np.ndarray]) -> Any:
        small = nw.from_dict(columns, backend=nw.Implementation.PANDAS)
        return small.lazy(nw.Implementation.DASK).to_native()


def _pandas_hashes(part: Any, seed: int) -> Any:
    """pandas hashes bits. So numbers become floats, which they are in a part that has a gap."""
    import pandas as pd

    def comparable(column: Any) -> Any:
        if not pd.api.types.is_numeric_dtype(column):
            return column
        values = column.to_numpy(float, na_value=np.nan) + 0.0  # -0.0 becomes 0.0.
        return np.where(np.isnan(values), np.nan, values)

    values = pd.DataFrame({name: comparable(own) for name, own in part.items()}, part.index)
    hashes = pd.util.hash_pandas_object(values, index=False).to_numpy()
    mixed = pd.util.hash_array(hashes + np.uint64(seed)) >> _SPARE_BITS
    return pd.Series(mixed.astype(np.int64), part.index)


class _Spark(Dialect):
    def with_plain_names(self, rows: Any) -> Any:
        return rows.toDF(*(f"c{i}" for i in range(len(rows.columns))))

    def with_hash(self, rows: Any, name: str, columns: Sequence[str], seed: int) -> Any:
        hashes = f"shiftrightunsigned(xxhash64({seed}, {', '.join(columns)}), {_SPARE_BITS})"
        return rows.selectExpr("*", f"{hashes} AS {name}")

    def uploaded(self, rows: Any, columns: Mapping[str, np.ndarray]) -> Any:
        return rows.sparkSession.createDataFrame(nw.dependencies.get_pyarrow().table(columns))


DIALECTS = {
    nw.Implementation.POLARS: _Polars("Polars"),
    nw.Implementation.DUCKDB: _DuckDB("DuckDB"),
    nw.Implementation.DASK: _Dask("Dask"),
    nw.Implementation.PYSPARK: _Spark("Spark"),
    nw.Implementation.PYSPARK_CONNECT: _Spark("Spark"),
}
