"""Checks that would cost too much are sampled or skipped, and the report says which."""

import numpy as np
import pytest

import jaxreg
from jaxreg._study.checks import budget, outliers
from jaxreg._study.study import Study
from tests.helpers import words
from tests.report.test_warnings import ROLES, clean, said


@pytest.mark.parametrize("options", [{}, {"absorb": "visit"}, {"covariance": "HC3"}])
def test_a_sample_of_rows_still_finds_a_bend(options, monkeypatch):
    monkeypatch.setattr(budget, "_MOST_ROWS", 2500)
    table = clean(0, 8000).assign(y=lambda t: t.y + t.x**2 / 3, visit=np.arange(8000) // 10)
    analysis = jaxreg.analyze(table, **ROLES, **options)
    assert "curvature" in said(analysis)
    assert "read a seeded sample: 2," in words(analysis)
    assert "of the 8,000 rows." in words(analysis)


def test_a_gross_outlier_is_named_without_fitting_again(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_ROWS", 2500)
    monkeypatch.setattr(budget, "_FOR_REFITS", 0)
    monkeypatch.delattr(Study, "refitted")
    table = clean(0, 8000)
    table.loc[7001, "y"] = 999
    analysis = jaxreg.analyze(table, **ROLES)
    assert "index 7001 " in said(analysis)["outlier"]
    assert "reverses the slope test was skipped" in words(analysis)


def test_a_sample_of_subgroups_keeps_their_rows_together(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_ROWS", 2000)
    table = clean(0, 8000).assign(site=np.arange(8000) % 20, y=lambda t: t.y + t.x**2)
    analysis = jaxreg.analyze(table, **ROLES, by="site")
    assert "sample: 5 of the 20 subgroups." in words(analysis)
    assert (analysis.warnings.kind == "curvature").sum() == 5


def test_a_sample_of_outcomes(monkeypatch):
    monkeypatch.setattr(budget, "_FOR_RESIDUALS", 1e5)
    table = clean(0)[["x", "g"]].assign(**{f"y{i}": clean(i).y for i in range(20)})
    analysis = jaxreg.analyze(table, **ROLES | {"y": list(table)[2:]})
    assert "of the 20 outcomes." in words(analysis)


def test_a_wide_clustered_model_is_not_fitted_again_for_every_row():
    table = clean(0, 400).assign(c=np.arange(400) // 4, level=lambda t: (t.index % 23).astype(str))
    small, wide = (
        budget.affordable_refits(jaxreg.analyze(table, **ROLES, **options)._findings.study)
        for options in ({}, {"cluster": "c", "adjust": "level"})
    )
    assert wide < 100 < 256 < small


def test_a_search_for_outliers_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(outliers, "affordable_refits", lambda _: 2)
    table = clean(0, 200)
    table.loc[:3, "y"] = 1000, 300, 100, 30
    message = said(jaxreg.analyze(table, **ROLES))["outlier"]
    assert message.startswith("2 rows lie")
    assert "Searching on for others would have cost too much" in message
