from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

import jaxreg
from tests.helpers import close, words

HSB = pd.DataFrame(jaxreg.datasets.hsb82())
ROLES = {"y": "math", "x": "ses", "group": "sex"}
KINDS = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dict": lambda table: {name: column.tolist() for name, column in table.items()},
}


def frame(table):
    return table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)


def by_school(data, **options):
    return jaxreg.analyze(data, **{**ROLES, "by": "school", **options})


def equal_tables(a, b, rtol=1e-8):
    pd.testing.assert_frame_equal(frame(a), frame(b), check_dtype=False, rtol=rtol, atol=rtol)


@pytest.mark.parametrize("kind", KINDS)
def test_every_school_matches_r(kind, precision):
    """The result is float64 whatever JAX's own setting."""
    data = KINDS[kind](HSB)
    result = by_school(data, covariance="pooled").table
    assert type(result) is type(data)
    table = frame(result).set_index("school")
    assert table.status.value_counts().to_dict() == {"ok": 122, "too few rows": 38}
    expected = pd.read_csv(Path(__file__).parents[1] / "data/hsb82-by-school-r.csv", index_col=0)
    found = table.loc[expected.index, expected.columns]
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9, atol=0)
    ok = table.equal_slopes_pvalue.dropna()
    close(table.equal_slopes_pvalue_adjusted[ok.index], multipletests(ok, method="holm")[1])


@pytest.mark.parametrize("kind", KINDS)
def test_nullable_boolean_categorical_and_missing(kind):
    data = HSB[:600].assign(
        flag=lambda t: t.minority == "Yes", math=lambda t: t.math.round().astype("Int64")
    )
    data["sex"] = pd.Categorical(data.sex, ["Unused", "Male", "Female"])
    data["school"] = data.school.astype("Int64")
    data.loc[0, "sex"], data.loc[1, "math"], data.loc[2:4, "school"] = None, None, None
    analysis = by_school(KINDS[kind](data), by=["school", "flag"])
    table = frame(analysis.table)
    assert (table.rows_used.sum(), table.rows_dropped.sum()) == (598, 2)
    assert table.rows_used[table.school.isna()].sum() == 3
    assert len(table) == data.groupby(["school", "flag"], dropna=False).ngroups
    if kind in ("pandas", "arrow"):  # The others do not carry the order of the levels.
        assert analysis.groups == ("Male", "Female")
    assert by_school(KINDS[kind](data), group="flag", reference=True).groups == (True, False)


@pytest.mark.device
def test_a_stream_equals_the_whole_table():
    data = HSB.sort_values(["minority", "sex", "school"], ascending=False)
    whole = by_school(HSB, adjust="minority", covariance="separate")
    parts = (pl.from_pandas(data[start : start + 900]) for start in range(0, 8200, 900))
    equal_tables(by_school(parts, adjust="minority", covariance="separate").table, whole.table)
    batches = KINDS["arrow"](data).to_batches(500)
    equal_tables(*(by_school(rows, covariance="pooled").table for rows in (iter(batches), HSB)))


def test_float32_centres_on_the_host():
    data = HSB.assign(ses=HSB.ses + 1.7e9, math=HSB.math + 1e7 * HSB.school)
    exact, single = by_school(data).table, by_school(data, precision="float32").table
    assert single.status.tolist() == exact.status.tolist()
    close(single.ancova_pvalue, exact.ancova_pvalue, 1e-4, gaps=True)
    close(single.ancova_at - 1.7e9, exact.ancova_at - 1.7e9, 0, 1e-5, gaps=True)


def test_other_lengths_do_not_compile_again():
    assert len(by_school(HSB, covariance="pooled").table) == 160
    with jax.no_tracing(True):
        assert len(by_school(HSB[:1234], covariance="pooled").table) < 160
        assert len(by_school(pd.concat([HSB] * 3), covariance="pooled").table) == 160


def test_many_groups_covariates_outcomes_and_a_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 4)), columns=["u", "v", "y1", "y2"])
    data = data.assign(
        arm=rng.choice(list("abc"), 400), site=np.arange(400) // 200, w=rng.uniform(1, 2, 400)
    )
    data["batch"] = np.where(data.site, rng.choice(list("qr"), 400), rng.choice(list("pqr"), 400))
    data = data[(data.site == 0) | (data.arm != "a")]
    options = {"adjust": "batch", "weights": "w", "covariance": "HC1", "at": {"u": [0, 1], "v": 2}}
    analysis = jaxreg.analyze(data, y=["y1", "y2"], x=["u", "v"], group="arm", by="site", **options)
    assert analysis.table.groups_present.tolist() == [3, 3, 2, 2]
    assert analysis.pairs.status.tolist()[-3:] == ["too few rows", "too few rows", "ok"]
    site = data[data.site == 1]
    model = smf.wls("y2 ~ arm * (u + v) + batch", site, weights=site.w).fit(
        cov_type="HC1", use_t=True
    )
    close(analysis.pairs.slope_difference_pvalue_v.iloc[-1], model.pvalues["arm[T.c]:v"])
    expected = model.t_test("arm[T.c] + arm[T.c]:u + 2 * arm[T.c]:v")
    close(analysis.differences[["low", "high"]].iloc[-1], expected.conf_int()[0])
    assert "lack a group" in str(analysis)


@pytest.mark.slow
def test_extras_equal_the_array_functions():
    data = HSB[HSB.school.isin([1224, 1288, 1308])].groupby("school").head(24)
    options = {"bootstrap": 199, "interval": "percentile", "seed": 3, "within": "observed"}
    analysis = by_school(data, linearity=True, tally=True, potthoff=True, **options)
    table, school = analysis.table, data[data.school == 1288]
    row, (x, y, group) = (
        table.iloc[1],
        (school.ses.values, school.math.values, school.sex.values == "Male"),
    )
    close(row.linearity_pvalue, jaxreg.linearity(x, y, group).pvalue)
    close(
        row.potthoff_intercepts_low,
        jaxreg.potthoff_intercepts(x[~group], y[~group], x[group], y[group]).low,
    )
    slope_gap = jaxreg.bootstrap(
        jax.random.key(3),
        lambda fit: fit.slope[1] - fit.slope[0],
        x,
        y,
        group,
        n_resamples=199,
        interval="percentile",
    )
    close(row.slope_difference_bootstrap_high, slope_gap.high)
    assert (table.tally_above + table.tally_below + table.tally_undecided).tolist() == [24, 24, 0]
    assert table.potthoff_slopes_status.tolist() == ["ok", "ok", "too few rows"]
    assert "percentile intervals are from 199" in words(analysis)


def test_lines_and_models_tables():
    roles = {"y": "gas", "x": "temperature", "group": "insulation", "reference": "Before"}
    analysis = jaxreg.analyze(jaxreg.datasets.whiteside(), **roles)
    close(analysis.lines["slope"], [-0.3932388, -0.2779350], 1e-6)
    close(analysis.models["sse"][::2], [5.4252, 39.995, 6.7704, 20.019], 1e-4)
    close(analysis.fit.x_min, [[-0.8, -0.7]])
    assert analysis.differences is None


def test_a_by_column_named_like_a_result_is_kept():
    table = by_school(HSB.rename(columns={"school": "status"}), by="status").table
    assert list(table.columns[:4]) == ["by_status", "rows_used", "rows_dropped", "status"]


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (HSB, {"y": "Maths"}, "no column 'Maths'. Did you mean 'math'"),
        (HSB.astype({"ses": object}).replace({-0.588: "n.a."}), {}, "'ses'.*row 1.*'n.a.'"),
        (HSB[HSB.sex == "Male"], {}, "only the group 'Male'"),
        (HSB, {"reference": "male"}, "no group 'male'. Did you mean 'Male'"),
        (HSB[:0], {}, "empty"),
        ({}, {}, "empty"),
        (iter([]), {"covariance": "pooled"}, "empty"),
        (HSB, {"x": "math"}, "named twice"),
        (HSB, {"group": "school", "by": None}, "160 groups"),
        (HSB, {"at": [[1, 2]]}, "at must list points"),
        (HSB, {"bootstrap": 10}, "too few"),
        (iter([HSB]), {}, 'read only once. Name covariance="separate"'),
        (iter([HSB]), {"potthoff": True, "covariance": "pooled"}, "needs the rows twice"),
        (HSB, {"device": "quantum"}, "no device 'quantum' here; JAX sees"),
    ],
)
def test_mistakes_get_clear_errors(data, options, words):
    with pytest.raises(ValueError, match=words):
        by_school(data, **options)


def test_a_line_in_log_x_has_a_band_over_its_observed_range():
    table = jaxreg.datasets.children()
    roles = {"y": "height_inches", "x": "age_months", "group": "sex", "curve": "log"}
    observed, default = (jaxreg.analyze(table, **roles, within=w) for w in ("observed", None))
    close(observed.regions["low"], default.regions["low"])
