"""Seeded draws of all the options together, in both precisions, against a dense NumPy fit.

A new option joins `drawn`, and `dense.py` if it changes the model.
"""

import numpy as np
import pandas as pd
import pytest

import jaxreg
from tests.combinations import dense
from tests.helpers import close

COVARIANCES = ["pooled", "separate", "robust", "HC1", "HC2", "HC3", "CR1", "CR3"]
N_QUICK, N_DRAWS = 10, 32


def table_of(rng, n=480):
    row = np.arange(n)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x2", "f", "z1", "z2"])
    table = table.assign(
        x1=rng.uniform(1, 9, n),
        w=rng.uniform(0.5, 2, n),
        two=rng.choice(list("ab"), n),
        three=rng.choice(list("pqr"), n),
        batch=rng.choice(list("stuv"), n),
        level=row // 8,
        turn=rng.integers(0, 3, n),
        c=rng.permutation(row % 40),
        site=row // 240,
    )
    for i in range(3):
        signal = table.x1 * (table.two == "b") / 4 + table.f * table.x1 / 8 + table.z1
        table[f"y{i}"] = signal + np.sin(table.level) + rng.normal(size=n) * (1 + table.x1 / 5)
    table.loc[rng.permutation(n)[:12], "y0"] = np.nan
    return table


def drawn(rng, seed):
    """The covariance, the precision and the kind of comparison go round; the rest is random."""

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    is_focal = seed % 3 == 0
    options = {"precision": ("float32", "float64")[(seed + seed // 8) % 2], "x": ["x1"]}
    options["covariance"] = COVARIANCES[seed % 8]
    options["y"] = one_of(["y0"], ["y1"], ["y0", "y1", "y2"])
    if is_focal and options["covariance"] != "separate":
        options |= {"focal": "f"}
    else:
        options |= {"group": one_of(["two"], ["three"], ["three", "two"])}
        options |= one_of({}, {"pairs": "reference"}) | one_of({}, {"linearity": True})
        options |= one_of(
            {},
            {"x": ["x1", "x2"]},
            {"curve": one_of("log", "quadratic", "cubic")},
            {"curve": "spline", "knots": 2},
        )
    if options["covariance"].startswith("CR"):
        options["cluster"] = "c"
    if len(options["x"]) == 1:
        options |= one_of({}, {"within": "observed"}, {"at": [2, 5]}, {"tally": True})
    options |= one_of({}, {"weights": "w"}) | one_of({}, {}, {"by": "site"})
    options |= one_of({}, {"adjust": ["z1", "z2"]}, {"adjust": ["z1", "batch"]})
    options |= one_of({}, {}, {"absorb": ["level"]}, {"absorb": ["level", "turn"]})
    if "absorb" not in options:
        options |= one_of({}, {}, {}, {"bootstrap": 99, "interval": one_of("bca", "studentized")})
    return options | one_of({}, {"simultaneous": "x"}) | one_of({}, {"correction": "bh"})


def assert_nans_have_reasons(table):
    """A test or an effect that is missing has a status that says why: its own, or its row's."""
    for name in table.filter(regex="_(statistic|estimate)$"):
        stem = name.rpartition("_")[0]
        status = table.get(f"{stem}_status", table["status"])
        assert not (table[name].isna() & (status == "ok")).any(), name


@pytest.mark.parametrize(
    "seed", [pytest.param(i, marks=[pytest.mark.slow] * (i >= N_QUICK)) for i in range(N_DRAWS)]
)
def test_against_a_dense_fit(seed):
    rng = np.random.default_rng(seed)
    table, options = table_of(rng), drawn(rng, seed)
    with jaxreg.engine("numpy"):
        analysis = jaxreg.analyze(table, **options)
        assert "Methods" in str(analysis)
    rtol, atol = (1e-7, 1e-9) if options["precision"] == "float64" else (2e-3, 2e-4)
    parts = [part for _, part in table.groupby("site")] if "by" in options else [table]
    datasets = [(part, outcome) for part in parts for outcome in options["y"]]
    first_pairs = analysis.pairs.iloc[:: len(analysis.pairs) // len(datasets)]
    for i, dataset in enumerate(datasets):
        for found, wanted in zip((analysis.table, first_pairs), dense.expected(*dataset, options)):
            close(found.iloc[i][list(wanted)], list(wanted.values()), rtol, atol)
    assert_nans_have_reasons(analysis.table)
    assert_nans_have_reasons(analysis.pairs)
