"""Formulas, one-sided tests, margins and contrasts, from the command."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxreg
from tests.helpers import DATA, close

FROM_R = json.loads((DATA / "questions.json").read_text())
FILE = (Path(jaxreg.__file__).parent / "datasets" / "litter.csv").as_posix()
ASK = f"compare '{FILE}' --covariance pooled --pairs reference"
FORMULA = "--formula 'weight ~ gesttime * C(dose) + number'"


def test_the_litters(run):
    pairs = run(
        f"{ASK} {FORMULA} --alternative less --margin slope_difference=-10,10 --table pairs"
    )
    close(pairs["ancova_family_pvalue"], FROM_R["less"]["pvalue"], rtol=0, atol=2e-4)
    close(pairs["slope_difference_equivalence_pvalue"], FROM_R["equivalence"]["p.value"])
    weights = "--contrast 0=-1 --contrast 5=1/3 --contrast 50=1/3 --contrast 500=1/3"
    table = run(f"{ASK} {FORMULA} --parallel {weights}")
    close(table["level_contrast_estimate"], FROM_R["planned"][0])
    found = run(f"{ASK} {FORMULA} --at 22.5 --table predictions")
    close(np.c_[found["estimate"], found["low"], found["high"]], FROM_R["predicted"])


def test_a_flag_settles_a_formula(run):
    formula = "--formula 'log(weight) ~ log(gesttime) + dose + number' --group dose"
    assert run(f"{ASK} {formula}") is None
    assert "--x 'log(gesttime)' or --x number" in run.said
    assert run(f"{ASK} {formula} --x 'log(gesttime)'")["rows_used"][0] == 74


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--formula 'weight ~ gestime * C(dose)'", "gesttime"),
        ("--formula 'weight ~ gesttime * C(dose) + (1 | number)'", "--cluster id with --random"),
        (f"{FORMULA} --margin 0.1", "as in slope_difference=0.1"),
        (f"{FORMULA} --contrast 5=1 --contrast 5=2", "each name once"),
        (f"{FORMULA} --table terms", "no table of terms"),
    ],
)
def test_mistakes(run, flags, message):
    assert run(f"{ASK} {flags}") is None
    assert message in run.said


@pytest.mark.parametrize(
    "formula",
    [
        "gas ~ temperature * insulation",
        "log(gas) ~ temperature + insulation",
        "log(gas) ~ I(temperature / 2) * C(insulation)",
    ],
)
@pytest.mark.parametrize(
    ("above", "below"),
    [(",deg C,1000 cu ft\n", ""), ("", "Total,273.0,228.0\n"), ("", ",273.0,228.0\n")],
    ids=["units", "total", "unnamed total"],
)
def test_a_formula_passes_over_the_rows_that_flags_do(run, formula, above, below):
    header, rows = Path(FILE).with_name("whiteside.csv").read_text().split("\n", 1)
    Path("clean.csv").write_text(f"{header}\n{rows}")
    Path("saved.csv").write_text(f"{header}\n{above}{rows}{below}")
    expected = run(f"compare clean.csv --formula '{formula}'")
    assert run(f"compare saved.csv --formula '{formula}'").equals(expected)
    assert "Passed over 1 line" in run.said
