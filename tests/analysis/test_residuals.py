"""Each line and each row, against R and against leaving out every row."""

import numpy as np
import pytest

import jaxreg
from tests.helpers import close, from_r, real


def test_residuals_against_r():
    table, roles = real("penguins")
    found = jaxreg.analyze(table, **roles, adjust="sex", weights="w").residuals
    for name, expected in from_r()["residuals"].items():
        close(found[name], expected, 1e-8)
    assert list(found.group) == list(table.species[found.position])


def test_each_subgroup_and_outcome_has_its_own_residuals():
    table, roles = real("penguins")
    roles["y"] = ["body_mass_g", "bill_length_mm"]
    table.loc[7, "bill_length_mm"] = np.nan
    found = jaxreg.analyze(table, **roles, by="sex").residuals
    rows = table[table.sex == "male"]
    alone = jaxreg.analyze(rows, **roles | {"y": "bill_length_mm"}).residuals
    part = found[(found.sex == "male") & (found.outcome == "bill_length_mm")]
    assert list(part.position) == list(rows.index[alone.position])
    close(part.cooks_distance, alone.cooks_distance)
    with pytest.raises(ValueError, match="needs the rows"):
        jaxreg.analyze(iter([table]), **roles, covariance="pooled").residuals  # noqa: B018


def test_a_row_that_fixes_its_line_has_no_studentized_residual():
    table = {
        "x": [0, 0, 0, 1, 1, 2, 3, 4, 5],
        "y": [1, 2, 4, 3, 1, 3, 2, 5, 9],
        "g": [*"aaaabbbbc"],
    }
    found = jaxreg.analyze(table, y="y", x="x", group="g").residuals
    close(found["leverage"][3], 1)
    assert list(np.flatnonzero(np.isnan(found["studentized"]))) == [3, 8]


def test_lines_against_r_and_the_height_of_a_crossing():
    table, roles = real("penguins")
    analysis = jaxreg.analyze(table, covariance="pooled", **roles)
    for name, expected in from_r()["lines"].items():
        close(analysis.lines[name], expected, 1e-8)
    pairs, lines = analysis.pairs, analysis.lines.set_index("group")
    for line in (lines.loc[pairs.group], lines.loc[pairs.reference]):
        heights = line.intercept.to_numpy() + line.slope.to_numpy() * pairs.crossing_point_estimate
        close(pairs.crossing_point_height, heights)
