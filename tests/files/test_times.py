"""Dates and durations are read for what they are, however a file shows them."""

from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import jaxreg
from jaxreg._cli import cache, main
from tests.helpers import DATA, close

DAY = date(2021, 3, 1)
SPSS, SINCE_1960 = (DAY - date(1582, 10, 14)).days * 86_400, (DAY - date(1960, 1, 1)).days
NOON, LONG = datetime(2021, 3, 1, 12), timedelta(hours=36)
FORMATS = [
    *(("sav", f, SPSS, DAY) for f in ("DATE11", "ADATE10", "JDATE7", "QYR8", "MOYR8", "WKYR10")),
    *(("sav", f, SPSS + 43_200, NOON) for f in ("DATETIME20", "YMDHMS19")),
    *(("sav", f, 129_600, LONG) for f in ("TIME8", "DTIME11", "MTIME8")),
    *(("sav", f, 3, 3) for f in ("WKDAY3", "MONTH3", "F8.2")),
    *(("dta", f, SINCE_1960, DAY) for f in ("%td", "%tdCCYY-NN-DD", "%-tdMon_YY", "%dD_m_Y")),
    ("dta", "%tcHH:MM", (SINCE_1960 * 86_400 + 43_200) * 1000, NOON),
    ("dta", "%tC", (SINCE_1960 * 86_400 + 43_200) * 1000, NOON),
    ("dta", "%tm", 61 * 12 + 2, DAY),
    ("dta", "%tq", 61 * 4 + 1, date(2021, 4, 1)),
    ("dta", "%th", -1, date(1959, 7, 1)),
    ("dta", "%tw", 61 * 52 + 2, date(2021, 1, 15)),
    *(("dta", f, 2021, 2021) for f in ("%ty", "%tg", "%9.0g")),
    *(("xport", f, SINCE_1960, DAY) for f in ("MONYY7.", "YYQ6.", "DDMMYYP10.", "WORDDATE18.")),
    *(("xport", f, SINCE_1960 * 86_400 + 43_200, NOON) for f in ("DTDATE9.", "E8601DT19.")),
    *(("xport", f, 129_600, LONG) for f in ("TIME8.", "HHMM5.", "MMSS5.")),
    *(("xport", f, SINCE_1960, DAY) for f in ("JDATEYMD12.", "JDATEMON4.", "JNENGO16.")),
    *(("xport", f, SINCE_1960 * 86_400 + 43_200, NOON) for f in ("JDATEYT24.", "JNENGOT24.")),
    *(("xport", f, 43_200, timedelta(hours=12)) for f in ("TOD8.", "JTIMEHM8.", "TIMEAMPM8.")),
    ("xport", "DOLLAR8.", 5, 5),
]


def write_package(path, kind, display, x):
    table = pd.DataFrame({"x": np.array(x, float), "y": 1.0, "group": "NA"})
    getattr(pyreadstat, f"write_{kind}")(table, path, variable_format={"x": display})


@pytest.mark.parametrize(("kind", "display", "stored", "expected"), FORMATS)
def test_a_formats_family_decides(kind, display, stored, expected, read):
    write_package(read.path, kind, display, [stored, np.nan])
    assert read()["x"] == [expected, None]
    assert "'NA' was read as missing" in read.notes[0]


def test_a_sas_dataset(read):
    found = read((DATA / "months.sas7bdat").read_bytes(), labels=("group", "wait"))
    assert (found["x"], found["wait"]) == ([DAY, date(2021, 4, 1)], [timedelta(0), LONG])


def test_a_number_that_is_no_date_stops(read):
    write_package(read.path, "dta", "%td", [123456789.25])
    with pytest.raises(ValueError, match=r"has the format %td, but 123456789\.25 is no"):
        read()
    assert read(missing=("123456789.25",))["x"] == [None]


@pytest.mark.parametrize("display", ["TOD8.", "TIMEAMPM11.", "JTIMEHM8."])
def test_datetimes_that_sas_shows_as_times(display, read):
    write_package(read.path, "xport", display, [SINCE_1960 * 86_400 + 43_200])
    assert read()["x"] == [NOON]
    assert "SAS shows only their time" in read.notes[0]


def test_a_calendar_that_is_not_known_has_a_note(read):
    write_package(read.path, "xport", "MYDATE9.", [5])
    assert read()["x"] == [5]
    assert "was read as numbers" in read.notes[0]


def test_the_last_day_of_all_is_a_date_that_can_be_marked_missing(read):
    last = date(9999, 12, 31)
    write_package(read.path, "xport", "DATE9.", [SINCE_1960, (last - date(1960, 1, 1)).days])
    assert read()["x"] == [DAY, last]
    assert "pass --missing 9999-12-31" in read.notes[-1]
    for mark in ("9999-12-31", "31DEC9999", "2936549"):
        assert read(missing=(mark,))["x"] == [DAY, None]
    assert read(with_x("01MAR2021", "31DEC9999:23:59:59"), missing=("9999-12-31",))["x"][1] is None


def with_x(*cells):
    return "group;x;y\n" + "".join(f"A;{cell};1\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["01-Mar-21", "31-Dec-99"], {}, [datetime(2021, 3, 1), datetime(1999, 12, 31)]),
        (["1/3/21", "25/3/21"], {}, [datetime(2021, 3, 1), datetime(2021, 3, 25)]),
        (["3/1/21 12:00", "3/25/2021"], {}, [NOON, datetime(2021, 3, 25)]),
        (["01MAR2021:12:00:00", "01mar2021 12:00", "1Mar21:12:00"], {}, [NOON] * 3),
        (["01MAR2021", "31dec1999"], {}, [datetime(2021, 3, 1), datetime(1999, 12, 31)]),
        (["21-03-01"], {"dates": "ymd"}, [datetime(2021, 3, 1)]),
        (
            ["2021-03-01 12:00:00 UTC", "2021-03-01T12:00Z", "2021-03-01 13:00 +01:00"],
            {},
            [NOON] * 3,
        ),
        (
            ["36:00", "12:30 AM", "1:00:30 pm", "-0:30"],
            {},
            [timedelta(minutes=m) for m in (2160, 30, 780.5, -30)],
        ),
    ],
)
def test_dates_and_times_in_text(cells, options, expected, read):
    assert read(with_x(*cells), **options)["x"] == expected


def test_a_short_year_has_a_note_and_an_unsettled_order_stops(read):
    read(with_x("01-Mar-21", "31-Dec-99"))
    assert "two digits, which were read as 1999 to 2021" in read.notes[0]
    for cells in (["01/03/21", "02/03/21"], ["21-03-01", "22-03-02"]):
        with pytest.raises(ValueError, match="--dates dmy or --dates mdy, or --dates ymd"):
            read(with_x(*cells))
    with pytest.raises(ValueError, match="Expected a time, but line 3"):
        read(with_x("10:30", "7"))
    assert read("group,x,y,c\nA,1,1,01-Mar-21\n", either=("c",))["c"] == [datetime(2021, 3, 1)]


def test_a_time_in_at_or_within_needs_an_x_of_its_kind():
    data = jaxreg.datasets.rogosa()
    roles, lengths = {"y": "y", "x": "x", "group": "group"}, (data["x"] * 1000).astype("m8[m]")
    for x, value in ((data["x"], DAY), (data["x"], LONG), (lengths, DAY)):
        for options in ({"at": [value]}, {"at": {"x": [value]}}, {"within": (value, value)}):
            with pytest.raises(ValueError, match="but x does not hold"):
                jaxreg.analyze(data | {"x": x}, **roles, **options)
        fit = jaxreg.fit(x, data["y"], data["group"] == "B")
        with pytest.raises(ValueError, match="at has a d"):
            jaxreg.difference(fit, value)
    analysis = jaxreg.analyze(data | {"x": lengths}, **roles, at=[LONG])
    close(jaxreg.difference(analysis.fit, LONG).estimate, analysis.differences["estimate"])
    both = data | {"day": np.datetime64(DAY) + lengths, "other": np.sin(data["x"])}
    jaxreg.analyze(both, **roles | {"x": ["day", "other"]}, at=[(DAY, 1)])
    with pytest.raises(ValueError, match="but other does not hold dates"):
        jaxreg.analyze(both, **roles | {"x": ["day", "other"]}, at=[(1, DAY)])


def test_the_command_on_times_of_day_and_groups_of_durations(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    columns = {"x": [time(hour) for hour in range(20)], "y": jaxreg.datasets.rogosa()["y"]}
    pl.DataFrame(columns | {"g": [timedelta(0), timedelta(1)] * 10}).write_parquet("data.parquet")
    command = ["compare", "data.parquet", "--y", "y", "--x", "x", "--group", "g"]
    assert main([*command, "--at", "6:00", "--table", "differences", "--output", "gaps.csv"]) == 0
    assert pl.read_csv("gaps.csv").select("group", "at").row(0) == ("1 day, 0:00:00", 0.25)
    assert main([*command, "--at", "2021-03-01"]) == 2
    assert "--at has a date, but x does not hold dates" in capsys.readouterr().err
