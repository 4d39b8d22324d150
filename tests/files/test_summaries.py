"""A row is passed over as a summary for a word and its numbers together, and never for one."""

import numpy as np
import pytest
from scipy import stats

from tests.files.test_sheets import EXPECTED, GROUP, ROWS, X, Y, text

STATISTICS = {"All": np.sum, "Mean": np.mean, "Median": np.median, "SD": stats.tstd, "N": len}
STATISTICS |= {"S.E.M.": stats.sem, "Min": np.min, "Maximum": np.max, "Std. Dev.": stats.tstd}
LABELS = [*([label] for label in STATISTICS), list(STATISTICS)]
ANSWERS = ["Not at all", "Above average", "Average", "All of them", "N", "Very", "Total", "Max", ""]


def numbers(label, group=None):
    rows = group == GROUP if group else slice(None)
    return [f"{STATISTICS[label](values[rows]):.2f}" for values in (X, Y)]


@pytest.mark.parametrize("labels", LABELS)
def test_a_statistic_in_place_of_the_group_is_passed_over(labels, read):
    extra = [["", f"{label} {group}", *numbers(label, group)] for group in "AB" for label in labels]
    extra += [["", label, *numbers(label)] for label in labels]
    assert read(text(ROWS + extra)) == EXPECTED
    assert read.notes == [f"Passed over {len(extra)} line(s) of notes or summaries, from line 14."]
    kept = read(text(ROWS + extra), summary_rows="keep")
    assert len(kept["x"]) == len(ROWS + extra)


@pytest.mark.parametrize("group", ["", "NA"])
def test_a_summary_without_a_group_needs_no_word_that_is_known(group, read):
    content = text([*ROWS, ["Keskiarvo", group, *numbers("Mean")]])
    assert read(content) == EXPECTED
    assert len(read(content, has_groups=False)["x"]) == 13  # That label is then a subgroup's.


@pytest.mark.parametrize("labels", LABELS)
def test_a_word_in_another_column_stops_until_it_is_settled(labels, read):
    extra = [[label, group, *numbers(label, group)] for group in "AB" for label in labels]
    with pytest.raises(ValueError, match=r"Line\(s\) 14.* 15.*--summary-rows drop, or --summ"):
        read(text(ROWS + extra))
    assert read(text(ROWS + extra), summary_rows="drop") == EXPECTED
    assert len(read(text(ROWS + extra), summary_rows="keep")["x"]) == len(ROWS + extra)


@pytest.mark.parametrize("label", STATISTICS)
def test_arithmetic_alone_removes_no_row(label, read):
    """Such as a last blank, or a subject whose values were imputed by the means."""
    extra = [["s", group, *numbers(label, group)] for group in "AB"]
    assert (len(read(text(ROWS + extra))["x"]), read.notes) == (14, [])


@pytest.mark.parametrize("label", ["Average", "Total", *STATISTICS])
def test_a_word_alone_removes_no_row(label, read):
    assert read(text([*ROWS[:-1], [label, *ROWS[-1][1:]]]), summary_rows="drop") == EXPECTED
    assert len(read(text([*ROWS, ["s", label, 3, 4]]))["x"]) == 13


def test_a_last_total_whose_numbers_do_not_agree_is_kept_and_named(read):
    assert len(read(text([*ROWS, ["Total", "A", 500, 400]]))["x"]) == 13
    assert read.notes[0].startswith("Line 14 has the word 'total', but")


def test_a_group_that_is_called_average_is_never_dropped(read):
    rows = [["s", group, x, 6 - x] for group in ("Low", "High") for x in range(1, 6)]
    several = [["s", "Average", *values] for values in ((1, 2), (3, 3))]
    assert (len(read(text(rows + several))["x"]), read.notes) == (12, [])
    with pytest.raises(ValueError, match=r"Line\(s\) 12 may be summaries"):
        read(text(rows + several[1:]))


def test_summaries_inside_the_table_are_each_named(read):
    rows = sorted(ROWS, key=lambda row: row[1])
    rows[6:6] = [["", label, *numbers(label, "A")] for label in ("Mean", "SD")]
    rows += [["", label, *numbers(label, "B")] for label in ("Mean", "SD")]
    assert len(read(text([*rows, ["", "Overall", *numbers("Mean")]]))["x"]) == 12
    assert read.notes[0].endswith("from line 8: lines 8, 9, 16, 17 and 18.")


def test_subtotals_by_a_column_that_is_not_analysed(read):
    rows = []
    for part in (slice(4), slice(4, 12)):
        rows += [*ROWS[part], ["", "Subtotal", X[part].sum().round(2), Y[part].sum().round(2)]]
    assert read(text(rows)) == EXPECTED


def test_a_long_file_that_ends_in_a_median(read):
    values = np.random.default_rng(0).normal(size=(2, 6001)).round(3)
    rows = [*(["s", "A", *row] for row in values.T), ["s", "Median", *np.median(values, 1)]]
    assert len(read(text(rows))["x"]) == 6001


def survey(seed, n_rows, n_items):
    """The rows of the group, x and y, and as many answers to other questions."""
    rng = np.random.default_rng(seed)
    x, y = rng.integers(10, 71, (2, n_rows)) // rng.choice([1, 10]) / rng.choice([1, 10])
    groups = rng.choice(list("AB"), n_rows) if seed % 2 else sorted(rng.choice(list("AB"), n_rows))
    answers = rng.choice(ANSWERS, (n_rows, n_items), p=rng.dirichlet([0.5] * len(ANSWERS)))
    return [list(row) for row in zip(groups, x, y)], answers.tolist()


@pytest.mark.parametrize("seed", range(40))
def test_a_surveys_answers_never_change_the_rows_used(seed, read):
    rows, answers = survey(seed, (12, 30, 80)[seed % 3], 6)
    expected = dict(zip(("group", "x", "y"), map(list, zip(*rows))))
    if seed % 4 == 0:  # A true summary goes, whatever stands beside it.
        rows.append(["Total", *np.sum([row[1:] for row in rows], 0).round(1)])
        answers.append(answers[0])
    for others in (answers, answers[::-1], [["other"] * 6] * len(rows)):
        table = [[*said[:3], *row, *said[3:]] for row, said in zip(rows, others)]
        assert read(text(table, "a,b,c,group,x,y,d,e,f")) == expected


def test_a_wide_survey_keeps_its_rows_and_has_no_note(read):
    rows, answers = survey(1, 300, 80)
    header = ",".join(["group,x,y", *(f"q{i}" for i in range(80))])
    found = read(text(map(list.__add__, rows, answers), header), wants_others=True)
    assert (len(found["x"]), read.notes) == (300, [])


def test_coarse_sorted_and_correlated_numbers_lose_no_row(read):
    rng = np.random.default_rng(0)
    for _ in range(100):
        n_rows, digits = rng.choice([10, 20, 60]), rng.integers(3)
        x = np.sort(rng.normal(rng.choice([0, 5]), rng.choice([0.3, 1, 10]), n_rows))
        y = rng.choice([0, 2]) * x + rng.normal(size=n_rows) * rng.choice([0.1, 1])
        labels = rng.permutation(np.resize(["a", "b", "Average"], n_rows))
        rows = zip(labels, x.round(digits), y.round(digits))
        assert len(read(text(rows, "group,x,y"))["x"]) == n_rows
