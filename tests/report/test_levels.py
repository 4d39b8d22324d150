"""What the default cannot mend has a warning, and so has a named method that the data deny."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxreg
from benchmarks import designs, levels
from jaxreg._core.text import pvalue
from tests.helpers import words

XYG = {"y": "y", "x": "x", "group": "group"}


@pytest.fixture(autouse=True)
def without_compiling():
    with jaxreg.engine("numpy"):
        yield


def table_of(design, seed=0):
    found = design(np.random.default_rng(seed), 1)
    return {name: np.ravel(column) for name, column in found.items() if np.ndim(column)}


def kinds(table, **options):
    return set(jaxreg.analyze(table, **XYG | options).warnings["kind"])


@pytest.mark.parametrize(
    ("design", "options", "named", "kind"),
    [
        (partial(designs.rows, (15, 45), noise=4), {}, "pooled", "unequal_variances"),
        (partial(designs.rows, (15, 45)), {}, "HC0", "undercoverage"),
        (partial(designs.clusters, (12, 12)), {"cluster": "cluster"}, "CR1", "few_clusters"),
        (
            partial(designs.counts, (30, 30), "poisson"),
            {"family": "poisson"},
            "pooled",
            "overdispersion",
        ),
        (
            partial(designs.visits, (40, 40), "intercept"),
            {"cluster": "cluster", "random": "intercept"},
            "pooled",
            "random_slopes",
        ),
    ],
)
def test_a_contradicted_method_is_sent_back_to_the_default(design, options, named, kind):
    table = table_of(design)
    warnings = jaxreg.analyze(table, **XYG, **options, covariance=named).warnings
    [message] = warnings["message"][warnings["kind"] == kind]
    assert f"The {named} covariance does not allow for that" in message
    assert kind not in kinds(table, **options)


def test_a_test_on_very_few_df():
    assert "few_df" in kinds(table_of(partial(designs.rows, (5, 50), noise=4)))
    assert "few_df" not in kinds(table_of(partial(designs.rows, (25, 50), noise=4)))
    assert "few_clusters" in kinds(table_of(partial(designs.clusters, (2, 3))), cluster="cluster")


def test_a_long_tailed_x_is_told_of_the_log_which_mends_it():
    table = table_of(partial(designs.rows, (50, 150), growth=0.5, is_x_skewed=True), seed=1)
    warnings = jaxreg.analyze(table, **XYG).warnings
    [message] = warnings["message"][warnings["kind"] == "long_tailed_x"]
    assert 'curve="log"' in message
    assert "long_tailed_x" not in kinds(table, curve="log")


def test_a_small_noisy_skewed_group():
    table = table_of(partial(designs.rows, (15, 185), noise=4, is_y_skewed=True))
    assert "skewed_outcome" in kinds(table)
    assert "skewed_outcome" not in kinds(
        table_of(partial(designs.rows, (100, 100), is_y_skewed=True))
    )


def test_the_classical_pvalues_stand_beside_the_defaults():
    table = table_of(partial(designs.rows, (12, 60), noise=5), seed=2)
    analysis = jaxreg.analyze(table, **XYG, parallel=True)
    separate, parallel = (
        smf.ols(f"y ~ x {sign} C(group)", pd.DataFrame(table)).fit() for sign in "*+"
    )
    by_term = sm.stats.anova_lm(parallel, typ=2)["PR(>F)"]
    report = str(analysis).partition("\nANCOVA\n")[2].partition("\n\n")[0].splitlines()
    shown = {line.split()[0]: line.split()[-1] for line in report[1:3]}
    assert shown == {"x": pvalue(by_term["x"]), "group": pvalue(by_term["C(group)"])}
    classical = separate.pvalues.iloc[-1]
    assert classical < 0.05 < analysis.table["equal_slopes_pvalue"][0]
    report = words(jaxreg.analyze(table, **XYG))
    assert "classical p" in report
    assert "The two p-values disagree about" in report
    assert "classical p" not in words(jaxreg.analyze(table, **XYG, covariance="pooled"))


@pytest.mark.slow
def test_clean_data_of_40_rows_seldom_have_any_warning():
    assert levels.warnings(partial(designs.rows, (20, 20))) <= 0.15
