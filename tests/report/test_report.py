import numpy as np
import pytest

import jaxreg
from jaxreg._runtime import devices


def words(analysis):
    return " ".join(str(analysis).split())


def rogosa(**changes):
    return jaxreg.analyze(jaxreg.datasets.rogosa() | changes, y="y", x="x", group="group")


def test_one_dataset():
    report = words(rogosa())
    assert (
        "B is lower than A for x between 1.634 and 3.478 (3.478 is outside the observed range)"
        in report
    )
    assert "equal slopes (C vs A) 1, 16 4.38 0.0527" in report
    assert "The test of equal slopes answers that." in report
    assert "HC3" not in report


def test_unequal_variances_point_to_the_robust_options():
    data = jaxreg.datasets.rogosa()
    assert '"separate" or "HC3"' in words(
        rogosa(y=data["y"] * np.where(data["group"] == "A", 9, 1))
    )


def test_timestamps_keep_the_digits_that_matter():
    assert "between 1700000001.63" in words(rogosa(x=jaxreg.datasets.rogosa()["x"] + 1.7e9))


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
        ({}, "hold for all values of ses at once. They do not allow for the number of subgroups"),
        ({"simultaneous": False}, "hold for one value of ses at a time"),
        ({"simultaneous": "pairs"}, "hold for one value of ses at a time"),
        ({"within": (-1, 1)}, "hold for all ses from -1 to 1 at once"),
        ({"y": ["math", "copy"]}, "hold for all values of ses and all 2 outcomes at once"),
        ({"y": ["math", "copy"], "simultaneous": False}, "all 2 outcomes at once, but one value"),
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
