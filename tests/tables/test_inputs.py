"""Ordinary tables and arrays give the right number, or a clear refusal."""

import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import jaxreg
from tests.helpers import close, same

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 24))
CODE, SITE = np.arange(24) % 2, np.arange(24) // 12
PLAIN = pd.DataFrame({"x": X, "y": Y, "g": np.array(["a", "b"])[CODE], "s": SITE})
ROLES = {"y": "y", "x": "x", "group": "g"}


def pvalues(data, **options):
    return np.asarray(jaxreg.analyze(data, **ROLES | options).table["ancova_pvalue"])


def test_series_with_different_indexes_are_refused():
    x, y, group = PLAIN.x, PLAIN.y.sort_values(), pd.Series(CODE)
    key = jax.random.key(0)
    for call in (
        lambda: pvalues({"x": x, "y": y, "g": group}),
        lambda: jaxreg.compare(x, y, group),
        lambda: jaxreg.fit(x, Y, CODE, adjust=y.to_frame()),
        lambda: jaxreg.fit(x, y.to_frame().T, CODE),
        lambda: jaxreg.fit_multiple(PLAIN[["x", "s"]], y, CODE),
        lambda: jaxreg.fit_segments(X, y, CODE, PLAIN.s, n_segments=2),
        lambda: jaxreg.westfall_young(key, x, [x, y], CODE),
        lambda: jaxreg.potthoff_slopes(x, y, X, Y),
        lambda: jaxreg.distributions.t_sf(x, y),
    ):
        with pytest.raises(ValueError, match="different pandas indexes"):
            call()
    same(jaxreg.fit(x, PLAIN.y, group), jaxreg.fit(X, Y, CODE))


def test_masks_leave_rows_out():
    mask = np.arange(24) < 5
    expected = jaxreg.fit(X[5:], Y[5:], CODE[5:])
    for dtype in (int, bool, np.uint8):
        same(jaxreg.fit(X, Y, np.ma.array(CODE.astype(dtype), mask=mask)), expected)
    close(jaxreg.fit(X, [np.ma.array(Y, mask=mask)], CODE).slope[0], expected.slope)
    segments = jaxreg.fit_segments(X, Y, CODE, np.ma.array(0 * CODE, mask=mask), n_segments=1)
    close(segments.slope[0], expected.slope)
    with pytest.raises(TypeError, match="mask"):
        jaxreg.map_chunks(jaxreg.fit, X[None], Y[None], shared=[np.ma.array(CODE, mask=mask)])


@pytest.mark.parametrize("wrap", [pd.Categorical, pd.CategoricalIndex])
def test_a_categorical_in_a_dict_keeps_its_type_and_order(wrap):
    data = {"x": X, "y": Y, "g": wrap(PLAIN.g, ["b", "a"]), "c": wrap(np.arange(24) % 3)}
    analysis = jaxreg.analyze(data, covariance="pooled", **ROLES, adjust="c")
    assert analysis.groups == ("b", "a")
    assert analysis.table["ancova_df"] == 24 - 5


def test_text_is_a_factor_and_numbers_have_a_slope():
    level = np.arange(24) % 3
    as_factor = pvalues(PLAIN.assign(c=pd.Categorical(level)), adjust="c")
    close(pvalues(PLAIN.assign(c=level.astype(str)), adjust="c"), as_factor)
    as_slope = pvalues(PLAIN.assign(c=level), adjust="c")
    close(pvalues(PLAIN.assign(c=level.astype(object)), adjust="c"), as_slope)
    assert as_slope != as_factor
    with pytest.raises(ValueError, match="'c' mixes text"):
        pvalues(PLAIN.assign(c=["many", *level[1:]]), adjust="c")


def arrow_backed(**columns):
    table = pa.table({**pa.Table.from_pandas(PLAIN).to_pydict(), **columns})
    return table.to_pandas(types_mapper=pd.ArrowDtype)


POLARS = pl.from_pandas(PLAIN)
NANOSECONDS = {"g": (10**18 + CODE).astype("M8[ns]"), "s": (10**18 + SITE).astype("M8[ns]")}
HUGE = {"x": (X * 2**58).astype(np.int64), "s": 2**63 + SITE.astype(np.uint64)}
TABLES = {
    "arrow categoricals in pandas": arrow_backed(
        g=pa.array(PLAIN.g).dictionary_encode(), s=pa.array(SITE).dictionary_encode()
    ),
    "string views in pandas": arrow_backed(g=pa.array(list(PLAIN.g), pa.string_view())),
    "string views": pa.table(POLARS.cast({"s": pl.String})),
    "categorical string views": pa.table(POLARS.cast({"g": pl.Categorical})),
    "binary views": pa.table(POLARS.cast({"g": pl.Binary})),
    "run-end encoding": pa.table({n: pc.run_end_encode(pa.array(c)) for n, c in PLAIN.items()}),
    "large integers": pa.table(PLAIN.assign(**HUGE)),
    "large integers in pandas": arrow_backed(**HUGE),
    "large labels": pa.table(PLAIN.assign(g=2**63 + CODE.astype(np.uint64))),
    "unused duplicates": pd.concat([PLAIN, PLAIN[["x", "y"]].set_axis(["u", "u"], axis=1)], axis=1),
    "unused duplicates in arrow": pa.table(PLAIN).append_column("u", [X]).append_column("u", [Y]),
    "int128": POLARS.with_columns(g=pl.Series(CODE)).cast({"g": pl.Int128, "s": pl.Int128}),
    "nanoseconds in polars": pl.from_pandas(PLAIN.assign(**NANOSECONDS)),
    "nanoseconds in arrow": pa.table(PLAIN.assign(**NANOSECONDS)),
    "nanoseconds in pandas": PLAIN.assign(**NANOSECONDS),
    "lazy": POLARS.lazy(),
    "records": PLAIN.to_dict("records"),
    "named tuples": list(PLAIN.itertuples()),
    "record array": PLAIN.to_records(),
    "arrow arrays": {name: pa.array(column) for name, column in PLAIN.items()},
    "by turns to floats": [POLARS[:12], POLARS[12:].cast({"s": pl.Float64})],
    "by turns to floats in arrow": [
        pa.table(PLAIN[:12]),
        pa.table(PLAIN[12:].astype({"s": float})),
    ],
    "by turns to text": [POLARS[:12], POLARS[12:].cast({"s": pl.String})],
}


@pytest.mark.parametrize("name", TABLES)
def test_kinds_of_table(name):
    analysis = jaxreg.analyze(TABLES[name], covariance="pooled", **ROLES, by="s")
    close(np.asarray(analysis.table["ancova_pvalue"]), pvalues(PLAIN, by="s", covariance="pooled"))
    assert len(analysis.lines["group"]) == 4
    assert "slopes differ in neither subgroup" in str(analysis)


@pytest.mark.parametrize(
    "data",
    [
        POLARS.with_columns(pl.concat_list("s")),
        POLARS.with_columns(pl.struct("s")),
        pa.table(POLARS.with_columns(pl.struct("s"))),
        PLAIN.assign(s=[[site] for site in SITE]),
    ],
)
def test_nested_labels_are_refused(data):
    with pytest.raises(ValueError, match="Column 's' holds lists or records"):
        pvalues(data, by="s")


def test_a_duplicate_that_is_used_is_refused():
    with pytest.raises(ValueError, match="2 columns are called 'x'"):
        pvalues(pd.concat([PLAIN, PLAIN.x], axis=1))


@pytest.mark.parametrize(
    "names",
    [
        [("a", 1), ("a", 2), ("b", 1), ("b", 2)],
        [0.5, 1.5, 2.5, 3.5],
        list(pd.date_range("2024-01-01", periods=4)),
        ["^x$", "*", "^g$", "^.*$"],
    ],
)
def test_any_column_label(names):
    x, y, group, by = names
    tables = [
        PLAIN.set_axis(pd.Index(names), axis=1),
        dict(zip(names, PLAIN.to_dict("list").values())),
    ]
    if isinstance(x, str):
        tables.append(pl.from_pandas(tables[0]))
    for data in tables:
        for wrap in (lambda name: name, lambda name: pd.Index([name]), lambda name: iter([name])):
            analysis = jaxreg.analyze(data, y=wrap(y), x=wrap(x), group=group, by=wrap(by))
            close(np.asarray(analysis.table["ancova_pvalue"]), pvalues(PLAIN, by="s"))
            assert list(analysis.table[by]) == [0, 1]


DAYS = 19_723 + 5 * np.arange(24)  # From 2024-01-01
DATES = DAYS.astype("M8[D]")
ZONED = pd.DatetimeIndex(DATES).tz_localize("UTC").tz_convert("Asia/Tokyo")


@pytest.mark.parametrize(
    "data",
    [
        {"x": DATES},
        {"x": DATES.tolist()},
        {"x": ZONED},
        {"x": pl.Series(DATES)},
        {"x": pl.from_pandas(ZONED)},
        {"x": pa.array(DATES)},
        {"x": pd.Series(DATES.tolist(), dtype=pd.ArrowDtype(pa.date32()))},
        {"x": DAYS.astype("m8[D]").astype("m8[s]")},
        {"x": pl.Series(DAYS.astype("m8[D]").astype("m8[ms]"))},
    ],
)
def test_dates_and_durations_are_days(data):
    analysis = jaxreg.analyze({"y": Y, "g": CODE, **data}, **ROLES)
    same(analysis.fit.intercept[0], jaxreg.fit(DAYS, Y, CODE).intercept)
    assert "x is measured in days" in str(analysis)


def test_dates_are_shown_as_dates():
    data = {"x": [None, *DATES[1:].tolist()], "y": Y + CODE * np.arange(24), "g": CODE}
    day = datetime.date(2024, 2, 1)
    analysis = jaxreg.analyze(data, **ROLES, at=[day], within=(day, np.datetime64("2024-04-01")))
    report = " ".join(str(analysis).split())
    assert "2024-01-06 to " in report
    assert "hold for all x from 2024-02-01 to 2024-04-01" in report
    assert analysis.differences["at"] == 19_754
    for ax in analysis.plot():
        ax.figure.canvas.draw()
        assert "Mar" in [label.get_text() for label in ax.get_xticklabels()]
    same(jaxreg.fit(DATES, Y, CODE), jaxreg.fit(DAYS, Y, CODE))


def test_both_ways_to_write_an_accent_are_one_label():
    labels = np.array(["Contr\u00f4le", "b", "Contro\u0302le", "b"] * 6)
    analysis = jaxreg.analyze(PLAIN.assign(g=labels), **ROLES, reference="Contro\u0302le")
    assert analysis.groups == ("Contr\u00f4le", "b")
