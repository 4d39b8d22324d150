"""`jaxreg.analyze` by subgroup, in Polars and SciPy."""

import polars as pl

from benchmarks.peers.formulas import Results, statistics


def with_polars(table: pl.DataFrame) -> Results:
    x, y, n = pl.col("x"), pl.col("y"), pl.len().cast(pl.Float64)
    moments = (
        table.group_by("subgroup", "group")
        .agg(
            n=n,
            mx=x.mean(),
            my=y.mean(),
            xx=x.var(),
            xy=pl.cov(x, y),
            yy=y.var(),
            low=x.min(),
            high=x.max(),
        )
        .sort("group", "subgroup")
    )
    columns = moments.drop("subgroup", "group").to_numpy().T.reshape(8, 2, -1).copy()
    columns[3:6] *= columns[0] - 1
    found = {path.replace(".", "_"): value for path, value in statistics(*columns).items()}
    return {
        name: value
        for name, value in found.items()
        if not name.startswith("fit") and "kind" not in name
    }
