"""Sentences that a reader would copy into a paper say no more than was found."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxreg
from tests.helpers import DATA, real, words


def test_no_other_pair_speaks_only_of_the_pairs_that_were_compared():
    plants = pd.read_csv(DATA / "co2.csv")
    text = words(jaxreg.analyze(plants, y="uptake", x="conc", group=["Type", "Treatment"]))
    assert "In Mississippi, where both chilled and nonchilled have data" in text
    assert "No other pair within a level of Type shows a gap" in text
    chicks, roles = real("chicks")
    text = words(jaxreg.analyze(chicks, pairs="reference", cluster="Chick", **roles))
    assert "No other pair with Diet = 1 shows a gap" in text
    assert "all pairs with Diet = 1 at once" in text
    chicks["half"] = np.where(chicks.Chick % 2, "odd", "even")
    text = words(jaxreg.analyze(chicks, pairs="reference", **roles | {"group": ["half", "Diet"]}))
    assert "all pairs with Diet = 1 within a level of half at once" in text


def signed_difference(model, term, sign):
    """Under sum coding, twice the coefficient is the first level minus the second."""
    low, high = sorted(-2 * sign * model.conf_int().loc[term])
    return abs(2 * model.params[term]), f"(95% interval {low:.3g} to {high:.3g}, p = "


@pytest.mark.parametrize(
    ("reference", "sign", "claim"),
    [("c39", 1, "higher in c52 than in c39"), ("c52", -1, "lower in c39 than in c52")],
)
def test_a_first_factor_that_matters_has_its_direction_and_size(reference, sign, claim):
    cabbages = pd.read_csv(DATA / "cabbages.csv")[3:]  # The cells' weights stay equal.
    roles = {"y": "VitC", "x": "HeadWt", "group": ["Cult", "Date"], "parallel": True}
    text = words(jaxreg.analyze(cabbages, reference=reference, covariance="pooled", **roles))
    model = smf.ols("VitC ~ HeadWt + C(Cult, Sum) * C(Date, Sum)", cabbages).fit()
    size, interval = signed_difference(model, "C(Cult, Sum)[S.c39]", sign)
    assert f"Averaged over the levels of Date, VitC is {size:.3g} {claim} {interval}" in text
    no_cell = cabbages.query("Cult != 'c52' or Date != 'd21'")
    assert "Averaged over the levels" not in words(
        jaxreg.analyze(no_cell, covariance="pooled", **roles)
    )


def test_the_same_for_the_slopes_and_levels_of_separate_lines():
    plants = pd.read_csv(DATA / "co2.csv")
    text = words(
        jaxreg.analyze(
            plants, y="uptake", x="conc", group=["Type", "Treatment"], covariance="pooled"
        )
    )
    model = smf.ols("uptake ~ center(conc) * C(Type, Sum) * C(Treatment, Sum)", plants).fit()
    for subject, prefix in (("uptake", ""), ("the slope", "center(conc):")):
        size, interval = signed_difference(model, f"{prefix}C(Type, Sum)[S.Mississippi]", 1)
        assert f"{subject} is {size:.3g} higher in Quebec than in Mississippi {interval}" in text


def test_a_slope_for_a_doubling_is_tied_to_the_tables():
    analysis = jaxreg.analyze(
        pd.read_csv(DATA / "puromycin.csv"), y="rate", x="conc", group="state", curve="log"
    )
    doubling = analysis.table.slope_difference_estimate[0] * np.log(2)
    assert f"untreated - treated, is {doubling:.3g} " in words(analysis)
    assert "for each doubling of conc" in words(analysis)
    assert "slope on log conc" in words(analysis)


def test_a_focal_report_names_x_and_says_where_its_intercept_is():
    chicks, _ = real("chicks")
    text = words(jaxreg.analyze(chicks, y="weight", x="Time", focal="Diet", adjust="w"))
    assert "no effect at Time = 0" in text
    assert f"The intercept is where both are 0, with w = {chicks.w.mean():.4g} (its mean)" in text
    model = smf.ols("weight ~ Time * Diet + center(w)", chicks).fit()
    assert f" intercept {model.params['Intercept']:.4g} " in text
