"""Data and comparisons that several test modules share."""

import functools
import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxreg

DATA = Path(__file__).parent / "data"
NOT_ARRAY_FUNCTIONS = {"analyze", "enable_float64", "engine", "precision", "self_check", "to_table"}
TABLES = (
    "table",
    "pairs",
    "lines",
    "models",
    "differences",
    "predictions",
    "overall",
    "residuals",
    "warnings",
)
TABLES += ("regions", "terms", "ancova")
MAY_BE_NOWHERE = r"\.at$|region.*\.(low|high)$"
"""Sound results lack these: a slope is at no x, and an empty region has no edges."""


def close(actual, expected, rtol=1e-9, atol=0.0, gaps=False):
    """Some numbers are compared. Only with `gaps` may others be NaN on both sides."""
    actual = np.asarray(actual, float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=gaps)
    assert np.size(expected) and not np.isnan(actual).all(), "No number was compared."


def printed(actual, text):
    """The numbers round to what a paper prints."""
    for value, word in zip(np.ravel(actual), text.split(), strict=True):
        unit = 10.0 ** -len(word.partition(".")[2])
        # float32 cannot hold eight digits, so it gets a few of its own roundings.
        slack = 16 * np.finfo(np.asarray(actual).dtype).eps * abs(float(word))
        assert abs(float(value) - float(word)) <= unit / 2 + slack, (value, word)


def public_leaves(tree):
    """A result's arrays by path, without the private ones, which may depend on row order."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    named = {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}
    return {path: leaf for path, leaf in named.items() if "._" not in path}


def same(actual, expected, rtol=1e-9, atol=1e-11, blank=None):
    """Two results agree, and every field has a number, but for those that fit `blank`."""
    actual, expected = public_leaves(actual), public_leaves(expected)
    assert actual.keys() == expected.keys()
    assert actual, "There is nothing to compare."
    for path, leaf in actual.items():
        np.testing.assert_allclose(leaf, expected[path], rtol=rtol, atol=atol, err_msg=path)
        if not (re.search(MAY_BE_NOWHERE, path) or (blank and re.search(blank, path))):
            assert not np.isnan(leaf).all(), f"No number was compared in {path}."


def at(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def two_groups(seed, shape=(64, 40)):
    """Datasets with uneven groups and varied effects. One shape keeps compilations few."""
    rng = np.random.default_rng(seed)
    group = (rng.random(shape) < 0.4).astype(np.int32)
    group[..., :8] = [0, 1] * 4
    x = rng.normal(size=shape) + 0.5 * group
    level, slope = rng.normal(size=(2, *shape[:-1], 1)) * 0.7
    return x, x + group * (level + slope * x) + rng.normal(size=shape), group


def near_rate(hits, rate, slack=0.0):
    """A simulated rate is within four standard errors, plus `slack`, of the expected one."""
    hits = np.asarray(hits)
    margin = 4 * np.sqrt(rate * (1 - rate) / hits.size) + slack
    assert abs(hits.mean() - rate) < margin, (hits.mean(), rate)


@functools.cache
def from_r():
    """The answers that data/references.R stored."""
    return json.loads((DATA / "references.json").read_text())


def real(name):
    """A table with the weights `w` of references.R, and the roles of its columns."""
    y, x, group = {
        "pupils": ("math", "ses", "sex"),
        "chicks": ("weight", "Time", "Diet"),
        "penguins": ("body_mass_g", "flipper_length_mm", "species"),
        "iris": ("Sepal.Length", "Petal.Length", "Species"),
    }[name]
    is_shipped = name == "pupils"
    table = (
        pd.DataFrame(jaxreg.datasets.hsb82()) if is_shipped else pd.read_csv(DATA / f"{name}.csv")
    )
    return table.assign(w=1 + np.arange(len(table)) % 3), {"y": y, "x": x, "group": group}


def words(analysis):
    return " ".join(str(analysis).split())
