import re

import numpy as np
import pytest

import jaxreg
from jaxreg._runtime import devices
from tests.helpers import real, words


def rogosa(**changes):
    return jaxreg.analyze(
        jaxreg.datasets.rogosa() | changes, y="y", x="x", group="group", covariance="pooled"
    )


def test_one_dataset():
    report = words(rogosa())
    assert (
        "Where both have data (x 0.42 to 2.36), y is higher for group = A where x is above 1.634."
        in report
    )
    assert "group = A group = B 1.634 to 2.51 group = B above 2.36" in report
    assert "equal slopes 1, 16 4.38 0.0527" in report
    assert "HC3" not in report


def test_unequal_variances_point_to_the_default():
    data = jaxreg.datasets.rogosa()
    report = words(rogosa(y=data["y"] * np.where(data["group"] == "A", 9, 1)))
    assert "Use the same call without covariance, which does." in report


def test_timestamps_keep_the_digits_that_matter():
    assert "above 1700000001.63" in words(rogosa(x=jaxreg.datasets.rogosa()["x"] + 1.7e9))


def test_a_dataset_that_fails_says_why():
    assert "x does not vary within a group" in words(rogosa(x=np.ones(20)))


def test_the_digest_counts_what_could_not_be_compared():
    report = words(
        jaxreg.analyze(
            jaxreg.datasets.hsb82(), y="math", x="ses", group="sex", by="school", correction="bh"
        )
    )
    assert "122 subgroups compared; 38 could not be" in report
    assert "37 only one group is present 1 a group has fewer than 3 rows" in report
    assert "Benjamini-Hochberg" in report


def test_labels_cannot_inject_html_or_terminal_codes():
    analysis = rogosa(group=np.repeat(["<script>", "a\x1b[2J&"], 10))
    assert "<script>" not in analysis._repr_html_()
    assert "&lt;script&gt;" in analysis._repr_html_()
    assert "\x1b" not in str(analysis)


def test_float64_on_a_device_without_it(monkeypatch):
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    assert devices.choose_backend(None, None).precision == "float32"
    with pytest.raises(ValueError, match="has no float64"):
        devices.choose_backend(None, "float64")


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({}, "hold for all values of ses at once (Potthoff 1964). They do not allow for the"),
        ({"simultaneous": False}, "hold for one value of ses at a time"),
        ({"simultaneous": "pairs"}, "hold for one value of ses at a time"),
        ({"within": (-1, 1)}, "hold for all ses from -1 to 1 at once"),
        ({"y": ["math", "copy"]}, "hold for all values of ses and both outcomes at once"),
        ({"y": ["math", "copy"], "simultaneous": False}, "both outcomes at once, but one value"),
    ],
)
def test_the_digest_says_what_its_regions_hold_for(options, phrase):
    data = jaxreg.datasets.hsb82()
    roles = {"y": "math", "x": "ses", "group": "sex", "by": "minority"}
    assert phrase in words(jaxreg.analyze(data | {"copy": data["math"]}, **roles | options))


def test_nothing_is_called_simultaneous_that_is_not():
    options = {"simultaneous": False, "at": [1]}
    report = words(jaxreg.analyze(jaxreg.datasets.rogosa(), y="y", x="x", group="group", **options))
    assert "simultaneous" not in report
    assert "at once" not in report


def opening(analysis):
    return " ".join(str(analysis).split("\n\n")[0].split())


def test_the_answer_comes_first_and_the_methods_last():
    table, roles = real("penguins")
    analysis = jaxreg.analyze(table, covariance="pooled", **roles)
    for phrase in (
        "The slopes differ (p = 0.0043)",
        "278 higher in Gentoo than in Chinstrap",
        "203 to 212",
    ):
        assert phrase in opening(analysis)
    headings = [part.splitlines()[0] for part in str(analysis).split("\n\n")[1:]]
    assert (headings[0], headings[-1]) == ("Warnings", "Methods")
    assert sum(heading.startswith("Effects") for heading in headings) == 1
    methods = words(analysis).partition("Methods")[2]
    for phrase in (
        "342 rows used, 2 dropped",
        "one variance",
        "Tukey-Kramer",
        jaxreg.__version__,
        "Rogosa",
    ):
        assert phrase in methods
    assert analysis.pairs.simultaneous_region_low.min() < -500
    assert not re.search(r"-553|below -", words(analysis))


def test_groups_that_do_not_overlap():
    table, roles = real("iris")
    analysis = jaxreg.analyze(table[table.Species != "versicolor"], **roles)
    assert "setosa and virginica share no range of Petal.Length" in opening(analysis)
    assert "Averaged over" not in opening(analysis)
    assert "Every comparison of setosa and virginica extrapolates" in words(analysis)
    assert "setosa 50 1 to 1.9" in words(analysis)


def test_slopes_that_differ_without_a_region_are_explained():
    data = jaxreg.datasets.rogosa()
    tilt = (data["group"] == "A") * (0.15 * (data["x"] - 1.47) - 1.43)
    assert "The slopes differ:" in (text := opening(rogosa(y=data["y"] + tilt)))
    assert "no value of x shows which is higher. The slopes can differ all the same" in text


@pytest.mark.parametrize("options", [{}, {"by": "s"}, {"group": "many"}, {"x": ["x", "z"]}])
def test_no_sentence_says_that_groups_are_the_same(options):
    x, z, y = np.random.default_rng(1).normal(size=(3, 96))
    rows = np.arange(96)
    table = {"x": x, "z": z, "y": y, "g": rows % 2, "many": rows % 8, "s": rows // 24}
    text = opening(jaxreg.analyze(table, **{"y": "y", "x": "x", "group": "g"} | options))
    assert "do not show" in text
    assert not re.search(r"\b(same|equal(?! x)|parallel|not differ|no difference)\b", text)


def test_the_answer_says_what_limits_it():
    data, roles = jaxreg.datasets.rogosa(), {"y": "y", "x": "x", "group": "group"}
    assert "chosen in advance, not for a range" in opening(
        jaxreg.analyze(data, **roles, simultaneous=False)
    )
    assert "within the range asked for" in opening(jaxreg.analyze(data, **roles, within=(1, 2)))
    assert "15% of the rows were dropped" in words(
        rogosa(y=np.where(np.arange(20) < 3, np.nan, data["y"]))
    )
