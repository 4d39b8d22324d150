"""Every report, table and page can be made, whatever is missing from the data."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxreg
from tests.helpers import TABLES, words

OPTIONS = [
    {},
    {"by": "site"},
    {"by": "all", "at": [0, 9]},
    {"cluster": "site", "pairs": "reference", "at": [0]},
    {"y": ["y", "z"], "by": "site", "weights": "w"},
    {"x": ["x", "z"], "tally": True, "linearity": True},
    {"x": "day", "within": "observed", "covariance": "separate", "adjust": "z"},
]


def tables(n_groups):
    rng, rows = np.random.default_rng(n_groups), np.arange(96)
    x, y, z = rng.normal(size=(3, 96))
    plain = pd.DataFrame({"x": x, "z": z, "g": rows % n_groups, "site": rows // 24, "all": 0})
    plain = plain.assign(
        y=y + plain.g * (1 + x),
        w=1 + rows % 5,
        day=pd.Timestamp("2024") + pd.to_timedelta(rows, "D"),
    )
    is_last = plain.g == n_groups - 1
    yield plain
    yield plain[~is_last | (rows < n_groups)]
    yield plain.assign(x=plain.x.where(~is_last, 2.0), z=plain.z + 50 * plain.g)
    yield plain.assign(y=plain.y.where(plain.g > 0))
    yield plain.assign(y=2 * plain.x, site=plain.g)
    yield plain.assign(x=plain.x.where(rows > 0, np.inf))
    yield plain.assign(y=np.nan, site=np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("n_groups", [2, 4])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_awkward_tables(options, n_groups):
    for table in tables(n_groups):
        with jaxreg.engine("numpy"):
            analysis = jaxreg.analyze(table, **{"y": "y", "x": "x", "group": "g"} | options)
            assert not re.search(r"\bnan\b|\binf\b|p = -|  ,|is - ", str(analysis)), str(analysis)
            assert "Methods" in analysis.to_html()
            assert all(
                getattr(analysis, name) is None or getattr(analysis, name).shape[1]
                for name in TABLES
            )


@pytest.mark.parametrize(("gap", "verb"), [(5, "is"), (0, "is an estimated")])
def test_a_stray_label_leaves_one_pair(gap, verb):
    x, noise = np.random.default_rng(0).normal(size=(2, 20))
    y = np.concatenate([noise, noise + gap * (1 + x), [0]])
    table = {"x": [*x, *x, 0], "y": y, "g": ["a"] * 20 + ["b"] * 20 + ["c"]}
    text = " ".join(str(jaxreg.analyze(table, y="y", x="x", group="g")).split())
    lead = r"one pair can be compared \(Tukey's method\):"
    assert re.search(rf"In their slopes, {lead} the slope of y on x {verb} \d", text)
    assert re.search(rf"rows' x, {lead} y {verb} \d", text)


@pytest.mark.parametrize("roles", [{"focal": "f"}, {"group": "g"}])
def test_an_x_of_two_values_has_none_between_them(roles):
    rng, x = np.random.default_rng(1), np.arange(120) % 2
    f = rng.normal(size=120)
    table = {"x": x, "f": f, "g": f > 0, "y": x * f + rng.normal(size=120)}
    analysis = jaxreg.analyze(table, y="y", x="x", **roles)
    assert "where x is 1" in words(analysis)
    assert not re.search(r"above|below|between 0|lines cross|x 0 to 1", words(analysis))
    if "focal" in roles:
        assert list(analysis.differences["at"]) == [0, 1]
