"""The files that the whole-process cases read."""

from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.scripts.data import OUTCOMES, SPLITS

_ROWS_A_FILE = 1_000_000


def _design(rng: np.random.Generator) -> dict[str, np.ndarray | pl.Series]:
    days = pl.Series(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
    return {
        "arm": rng.integers(2, size=_ROWS_A_FILE, dtype=np.int8),
        "z": rng.normal(size=_ROWS_A_FILE),
        "weekday": days.gather(rng.integers(7, size=_ROWS_A_FILE)),
        "store": rng.integers(50, size=_ROWS_A_FILE, dtype=np.int16),
    }


def _experiment(rng: np.random.Generator) -> pl.DataFrame:
    columns = _design(rng)
    for name, count in SPLITS.items():
        levels = pl.Series([f"{name}{level}" for level in range(count)])
        columns[name] = levels.gather(rng.integers(count, size=_ROWS_A_FILE))
    for name in OUTCOMES:
        before, noise = rng.normal(size=(2, _ROWS_A_FILE))
        columns[f"{name}_before"] = 10 + before
        columns[name] = 10 + 0.6 * before + 0.003 * np.asarray(columns["arm"]) + noise
    return pl.DataFrame(columns)


def _warehouse(rng: np.random.Generator) -> pl.DataFrame:
    columns, (x, noise) = _design(rng), rng.normal(size=(2, _ROWS_A_FILE))
    subgroup = rng.integers(1000, size=_ROWS_A_FILE, dtype=np.int32)
    y = 0.5 * x + 0.01 * np.asarray(columns["arm"]) + noise
    return pl.DataFrame(columns | {"subgroup": subgroup, "x": x, "y": y})


def write_for(script: str, folder: Path) -> None:
    """If it reads one of these tables. Its first argument is the millions of rows."""
    name, *arguments = script.split()
    if (simulate := {"experiment": _experiment, "warehouse": _warehouse}.get(name)) is not None:
        for part in range(int(arguments[0])):
            simulate(np.random.default_rng(part)).write_parquet(folder / f"{part:03}.parquet")
    if name == "command":
        table = pl.concat(_warehouse(np.random.default_rng(i)) for i in range(int(arguments[0])))
        table = table.select("subgroup", "weekday", "arm", pl.col("x").round(4), "y")
        table.write_csv(folder / "table.csv")
        table.write_parquet(folder / "table.parquet")
