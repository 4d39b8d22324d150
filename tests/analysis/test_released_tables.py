"""No column that an earlier release wrote is renamed, removed or retyped."""

import json
from collections import defaultdict
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxreg

RELEASED = json.loads((Path(__file__).parents[1] / "data/released-columns.json").read_text())


def dataset(name):
    return pl.read_csv(Path(jaxreg.datasets.__path__[0], f"{name}.csv"))


def analyses():
    pupils, row = dataset("hsb82"), pl.int_range(pl.len())
    pupils = pupils.head(500).with_columns(z=row.sin(), arm=(row % 3).cast(str))
    for options in [
        {"by": "school", "y": ["math", "z"]},
        {"group": "arm", "adjust": ["z", "minority"], "at": [0.5]},
        {"x": ["ses", "z"]},
        {"cluster": "school"},
        {"group": ["minority", "arm"]},
        {"curve": "spline", "knots": 1},
        {"by_each": ["minority", "arm"]},
    ]:
        yield jaxreg.analyze(pupils, **{"y": "math", "x": "ses", "group": "sex"} | options)
    optional = {"at": [0, 5], "linearity": True, "tally": True, "potthoff": True, "bootstrap": 39}
    yield jaxreg.analyze(dataset("whiteside"), "gas ~ temperature * insulation", **optional)
    moths = dataset("budworm"), "dead ~ dose * sex"
    yield jaxreg.analyze(*moths, curve="log", family="binomial", trials="moths", potency=True)
    yield jaxreg.analyze(*moths, curve="log", family="negative_binomial")
    trial = dataset("depression"), "bdi ~ month * treatment"
    yield jaxreg.analyze(*trial, cluster="patient", random="slope")


def test_every_released_column_keeps_its_name_and_its_type():
    found = defaultdict(set)
    for analysis in analyses():
        for name in RELEASED:
            if (table := getattr(analysis, name)) is not None:
                for column, kind in table.schema.items():
                    found[name, column].add(str(kind))
    for name, by_type in RELEASED.items():
        for kind, columns in by_type.items():
            assert [column for column in columns if found[name, column] != {kind}] == [], name


@pytest.mark.parametrize("kind", [pl.DataFrame, pd.DataFrame, pa.table])
def test_a_table_without_rows_has_its_types_too(kind):
    table = kind(jaxreg.datasets.rogosa())
    warnings = pa.table(jaxreg.analyze(table, y="y", x="x", group="group").warnings)
    assert warnings.num_rows == 0
    assert all("string" in str(own) for own in warnings.schema.types)
