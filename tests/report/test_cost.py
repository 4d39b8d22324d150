"""Checks that would cost too much read a sample, and the report says so."""

import numpy as np
import pytest

import jaxreg
from jaxreg._study.checks import residuals
from tests.helpers import words
from tests.report.test_warnings import ROLES, clean, said


@pytest.mark.parametrize("options", [{}, {"absorb": "visit"}, {"covariance": "HC3"}])
def test_a_sample_of_rows_still_finds_a_bend(options, monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_ROWS", 2500)
    table = clean(0, 8000).assign(y=lambda t: t.y + t.x**2 / 3, visit=np.arange(8000) // 10)
    analysis = jaxreg.analyze(table, **ROLES, **options)
    assert "curvature" in said(analysis)
    assert "read a seeded sample: 2," in words(analysis)
    assert "of the 8,000 rows." in words(analysis)


def test_a_gross_outlier_is_in_the_sample(monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_ROWS", 2500)
    table = clean(0, 8000)
    table.loc[7001, "y"] = 999
    assert "index 7001 " in said(jaxreg.analyze(table, **ROLES))["outlier"]


def test_a_sample_of_subgroups_keeps_their_rows_together(monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_ROWS", 2000)
    table = clean(0, 8000).assign(site=np.arange(8000) % 20, y=lambda t: t.y + t.x**2)
    analysis = jaxreg.analyze(table, **ROLES, by="site")
    assert "sample: 5 of the 20 subgroups." in words(analysis)
    assert (analysis.warnings.kind == "curvature").sum() == 5


def test_a_sample_of_outcomes(monkeypatch):
    monkeypatch.setattr(residuals, "_FOR_RESIDUALS", 1e5)
    table = clean(0)[["x", "g"]].assign(**{f"y{i}": clean(i).y for i in range(20)})
    analysis = jaxreg.analyze(table, **ROLES | {"y": list(table)[2:]})
    assert "of the 20 outcomes." in words(analysis)
