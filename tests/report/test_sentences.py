"""Sentences that a reader would copy into a paper say no more than was found."""

import numpy as np
import pandas as pd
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


def test_a_slope_for_a_doubling_is_tied_to_the_tables():
    analysis = jaxreg.analyze(
        pd.read_csv(DATA / "puromycin.csv"), y="rate", x="conc", group="state", curve="log"
    )
    doubling = analysis.table.slope_difference_estimate[0] * np.log(2)
    assert f"untreated - treated, is {doubling:.3g} " in words(analysis)
    assert "natural log of conc: for a doubling, multiply them by 0.693" in words(analysis)


def test_a_focal_report_names_x_and_says_where_its_intercept_is():
    chicks, _ = real("chicks")
    text = words(jaxreg.analyze(chicks, y="weight", x="Time", focal="Diet", adjust="w"))
    assert "no effect at Time = 0" in text
    assert f"The intercept is where both are 0, with w = {chicks.w.mean():.4g} (its mean)" in text
    model = smf.ols("weight ~ Time * Diet + center(w)", chicks).fit()
    assert f" intercept {model.params['Intercept']:.4g} " in text
