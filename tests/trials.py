"""A simulated trial with all that real ones have, and a comparison of whole tables."""

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

TABLES = ("table", "pairs", "lines", "overall", "terms", "regions", "differences")


def trial(n=900, seed=0):
    rng = np.random.default_rng(seed)
    subject = rng.integers(n // 6, size=n)
    table = pd.DataFrame(
        {
            "subject": subject,
            "arm": np.array(["control", "drug"])[subject % 2],
            "dose": rng.choice(["a", "b", "c"], n),
            "sex": np.array(["F", "M"])[subject // 2 % 2],
            "site": subject // 4 % 3 + 10,
            "age": rng.choice(np.array(["young", "old", None]), n, p=[0.45, 0.4, 0.15]),
            "batch": rng.choice(list("pqrs"), n),
            "z": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
        }
    )
    effect, level = (table.arm == "drug") * (1 + (table.sex == "M")), rng.normal(size=n // 6)
    for k, name in enumerate(["sbp", "ldl", "bmi"]):
        table[f"{name}0"] = baseline = rng.normal(20 + 50 * k, 3, n)
        table[name] = 0.6 * baseline - 2 * effect + table.z + level[subject] + rng.normal(size=n)
    table["died"] = (rng.random(n) < 0.5 - 0.1 * effect).astype(int)
    table["ill"] = (rng.random(n) < 0.4).astype(int)
    table["falls"], table["visits"] = rng.negative_binomial(3, 0.4, (2, n))
    return table


def as_pandas(table):
    return nw.from_native(table).to_pandas().reset_index(drop=True)


def same_table(actual, expected, rtol=1e-8):
    """In every column of the expected one, relative to that column's own scale."""
    actual, expected = as_pandas(actual), as_pandas(expected)
    assert len(actual) == len(expected)
    for name, column in expected.items():
        if column.dtype.kind != "f":
            texts = [own.astype(object).fillna("").map(str) for own in (actual[name], column)]
            assert texts[0].tolist() == texts[1].tolist(), name
            continue
        finite = np.abs(column[np.isfinite(column)])
        atol = rtol * (np.median(finite) if finite.size else 0) + 1e-12
        np.testing.assert_allclose(actual[name], column, rtol, atol, err_msg=name)


def same_tables(actual, expected, rtol=1e-8):
    assert np.isfinite(as_pandas(expected.table)["equal_slopes_pvalue"]).any()
    for name in TABLES:
        if (table := getattr(expected, name)) is not None:
            same_table(getattr(actual, name), table, rtol)
