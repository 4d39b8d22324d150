"""A test holds its level, or the report warns and names an option that does."""

import numpy as np
import pytest

import jaxreg
from benchmarks import levels


@pytest.fixture(autouse=True)
def without_compiling():
    with jaxreg.engine("numpy"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in levels.CASES if "Potthoff" not in name])
def test_a_missed_level_has_a_warning_whose_advice_holds(name):
    before, warns, after = levels.rates(levels.CASES[name], n_designs=5, n_reports=1)
    assert before > 0.11
    assert warns == 1
    assert after < 0.085


@pytest.mark.slow
def test_potthoffs_intercepts_with_skewed_errors():
    table = levels.skewed(np.random.default_rng(0), 1)
    assert "skewed_outcome" in levels.kinds_of(table, 0, group="g", potthoff=True)
    table = {name: np.ravel(values) for name, values in table.items()}
    assert "otthoff" not in "".join(
        jaxreg.analyze(table, y="y", x="x", group="g").warnings["message"]
    )


@pytest.mark.parametrize(
    "name", ["The same, four times as noisy there", "Lines, 4 groups of 4 clusters"]
)
def test_cr3_bands_where_few_clusters_carry_the_gap(name):
    assert levels.band_rate(*levels.BANDS[name], n_designs=8) <= 0.075


def test_cr3s_region_needs_a_little_more_than_the_test_of_equal_lines():
    table = levels.clustered(36, 8, np.random.default_rng(0), 400)
    found = jaxreg.compare(table["x"], table["y"], table["f"] > 0, cluster=table["c"])
    pvalue, has_region = np.asarray(found.equal_lines.pvalue), found.simultaneous_region.kind != 0
    assert 0.03 < pvalue[has_region].max() < 0.05
    assert pvalue[~has_region].min() > 0.03


def test_few_clusters_carry_a_focal_variable():
    rng, options = np.random.default_rng(0), {"focal": "f", "cluster": "c"}
    assert "few_clusters" in levels.kinds_of(levels.clustered(36, 4, rng, 1), 0, **options)
    assert "few_clusters" not in levels.kinds_of(levels.clustered(36, 18, rng, 1), 0, **options)


@pytest.mark.parametrize(
    ("options", "unit"), [({"cluster": "c"}, "clusters"), ({"covariance": "HC3"}, "rows")]
)
def test_a_control_that_few_units_carry_is_warned_of_in_the_ancova_table(options, unit):
    rng, names = np.random.default_rng(0), [f"y{i}" for i in range(400)]
    c = np.arange(240) // 4
    units = c if "cluster" in options else np.arange(240)
    table = {"x": rng.normal(size=240), "g": c % 2, "c": c, "age": rng.normal(size=60)[c]}
    table["rare"] = np.array(list("abcde"))[np.where(units < 8, 1 + units // 2, 0)]
    table["common"] = np.array(list("abc"))[c // 20]
    table |= dict(zip(names, rng.normal(size=(400, 240))))
    options |= {"x": "x", "group": "g", "adjust": ["age", "rare", "common"], "parallel": True}
    tests = jaxreg.analyze(table, y=names, **options).ancova
    rate = {t: np.mean(tests["pvalue"][tests["term"] == t] < 0.05) for t in set(tests["term"])}
    assert rate.pop("rare") > 0.11
    assert max(rate.values()) < 0.085
    [message] = jaxreg.analyze(table, y="y0", **options).warnings["message"]
    assert message.startswith(f"The effect of a level of rare rests on about 2 {unit}. ")
    del options["parallel"]
    with pytest.warns(UserWarning, match=f"^{message}$") as caught:
        _ = jaxreg.analyze(table, y="y0", **options).ancova
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match=f"^In y0 and y1: {message}$"):
        _ = jaxreg.analyze(table, y=["y0", "y1"], **options).ancova
    assert jaxreg.analyze(table, y="y0", **options | {"adjust": "common"}).ancova is not None


def test_sampling_weights_are_not_sent_back_to_a_covariance_that_ignores_them():
    table = levels.independent(96, np.random.default_rng(0), 1)
    table = table | {"y": table["y"][0], "w": np.exp(table["f"])}
    options = {"group": ["a", "b"], "weights": "w", "covariance": "HC3"}
    messages = jaxreg.analyze(table, y="y", x="x", **options).warnings["message"]
    assert "with sampling weights, keep to HC3" in "".join(messages)


def test_welchs_tests_of_tiny_groups():
    for n_rows, is_warned in ((48, True), (120, False)):
        table = levels.independent(n_rows, np.random.default_rng(0), 1)
        found = levels.kinds_of(table, 0, group=["a", "b"], covariance="separate")
        assert ("undercoverage" in found) == is_warned


@pytest.mark.slow
def test_clean_data_of_40_rows_seldom_have_any_warning():
    assert levels.false_alarms(0.65, 200) <= 0.15
