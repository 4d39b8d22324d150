"""The data that both sides read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

HSB82 = Path(__file__).parents[2] / "jaxreg/datasets/hsb82.csv"
SPLITS = {"sex": 2, "age": 4, "country": 10, "platform": 3, "plan": 2, "cohort": 6}
"""An experiment's, with their numbers of levels."""
OUTCOMES = [f"metric{i}" for i in range(20)]
MODELS: dict[str, dict[str, Any]] = {
    "": {"covariance": "pooled"},
    "default": {},
    "controls": {"adjust": ["z", "weekday"], "covariance": "pooled"},
    "HC3": {"covariance": "HC3"},
    "clusters": {"cluster": "store"},
}


def pupils() -> Any:
    """hsb82, with four groups by sex and minority, and two controls for the school."""
    import pandas as pd

    table = pd.read_csv(HSB82)
    schools = table.groupby("school").ses
    return table.assign(
        four=table.sex + table.minority,
        mean_ses=schools.transform("mean"),
        sampled=schools.transform("size"),
    )


def datasets_of_many_lengths() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    for n_rows in range(20, 320):
        yield rng.normal(size=n_rows), rng.normal(size=n_rows), np.arange(n_rows) % 2


def with_controls(n_rows: int, *n_outcomes: int) -> tuple[np.ndarray, ...]:
    """x, y, the groups and five controls."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=n_rows), rng.normal(size=(*n_outcomes, n_rows))
    return x, y, np.arange(n_rows) % 2, rng.normal(size=(n_rows, 5))
