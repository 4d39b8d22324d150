"""Kinds of file that are easily misread give the right values, or stop with the cause."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
import zstandard

from jaxreg._files import delimited, formats

TABLE = {
    "x": [1.0, 2.0, 3.0, 4.0] * 2,
    "y": [2.1, 2.9, 4.2, 4.8, 3.2, 4.9, 7.3, 8.8],
    "group": list("AAAABBBB"),
}
ROWS = [f"{g},{x:g},{y}" for x, y, g in zip(*TABLE.values())]


def text(rows=ROWS, header="group,x,y"):
    return "\n".join([header, *rows, ""])


def with_y(*cells, delimiter="\t"):
    rows = [delimiter.join([g, f"{x:g}", y]) for x, g, y in zip(TABLE["x"], TABLE["group"], cells)]
    return text(rows, delimiter.join(["group", "x", "y"]))


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


NUMBERED = [f"{i},{row}" for i, row in enumerate(ROWS, 1)]
RECORDS = pl.DataFrame(TABLE).to_dicts()
COMPRESSORS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    zstandard.compress,
    lambda b: zipped(a=b),
]
READ_QUIETLY = {
    **{f"compressed {i}": squeeze(text().encode()) for i, squeeze in enumerate(COMPRESSORS)},
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json": json.dumps(RECORDS, indent=1),
    "feather": pl.DataFrame(TABLE).write_ipc(None, compression="zstd").getvalue(),
    "arrow stream": pl.DataFrame(TABLE).write_ipc_stream(None).getvalue(),
    "spaces": text().replace(",", " "),
    "aligned": "  " + text().replace(",", "     ").replace("\n", " \n  "),
    "a separator after each row": text([f"{row}," for row in ROWS]),
    "the same, with ids": text([f"{row}," for row in NUMBERED], "id,group,x,y"),
    "quoted separators": text([f'{row},"a, b"' for row in ROWS], "group,x,y,note"),
    "a cell of lines": text([f'{row},"a:\nb, c, d, e"' for row in ROWS], "group,x,y,note"),
    "a header of lines": text([f"{row},a" for row in ROWS], 'group,x,y,"Which?\n(a, b, c)"'),
    "a long cell": text([f'{row},"{"a" * 200_000}\n"' for row in ROWS], "group,x,y,note"),
    "inches": text([f'{row},5" pipe' for row in ROWS], "group,x,y,note"),
    "a name that is also a statistic": text([f"Max,{row}" for row in ROWS], "name,group,x,y"),
}
READ_WITH_A_NOTE = {
    "units": (text([",mg,kg", *ROWS]), "units"),
    "questions": (text(["Which?,Age?,Score?", '"{""a"":1}","{""a"":2}",{}', *ROWS]), "2 line"),
    "row names": (text(NUMBERED).replace(",", "\t"), "row names"),
    "quoted row names": (text(NUMBERED, '"group","x","y"').replace(",", " "), "row names"),
    "row names and an empty column": (
        text([f"{r}," for r in NUMBERED], "group,x,y,n"),
        "row names",
    ),
    "a mean": (text([*ROWS, "Mean,2.5,4.8"]), "summaries"),
    "a mean and a deviation": (text([*ROWS, "Average,2.5,4.8", "SD,1.2,2.3"]), "2 line"),
    "totals": (text([*ROWS, "Total A,10,14", "Total B,10,24.2"]), "2 line"),
    "a total on top": (text(["Total,20,38.2", *ROWS]), "from line 2"),
    "a total in place of x": (text([*ROWS, "B,Total,38.2"]), "from line 10"),
    "overall": (text([*ROWS, "Overall,2.5,4.775"]), "from line 10"),
    "subtotals": (text([*ROWS[:4], "A Total,10,14", *ROWS[4:], "B Total,10,24.2"]), "from line 6"),
    "percentages": (with_y(*(f"{y}%" for y in TABLE["y"])), "written with %"),
    "dollars": (with_y(*(f"${y}" for y in TABLE["y"])), "written with $"),
}


@pytest.mark.parametrize("name", READ_QUIETLY)
def test_files_that_read_without_a_note(name, read):
    assert (read(READ_QUIETLY[name]), read.notes) == (TABLE, [])


@pytest.mark.parametrize("name", READ_WITH_A_NOTE)
def test_files_that_read_with_a_note(name, read):
    content, words = READ_WITH_A_NOTE[name]
    assert read(content) == TABLE
    assert words in " ".join(read.notes)


THREE_PLACES = [f"{y:.3f}" for y in TABLE["y"]]
MIXED_COLUMNS = with_y(*THREE_PLACES).replace("\t1\t", "\t1,5\t")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_y("2,1", *THREE_PLACES[1:]), "line 3 of column 'y' is '2.900'.*--decimal"),
        (with_y("2,100", "2.9", "3"), "'2,100'.*--decimal"),
        (MIXED_COLUMNS, "unclear.*--decimal"),
        (with_y("2%", "3", "4"), "line 2 of column 'y' is '2%'"),
        (text(["A,1,420,", "A,2,1,460,"], "group,x,y,note"), "Line 3 has 5 fields"),
        (text(["1,A,1,1,420", "2,A,2,1,460"], "id,group,x,y"), "Line 2 has 5 fields"),
        (text([*ROWS[:6], f'{ROWS[6]},"check', ROWS[7]], "group,x,y,n"), "Line 8 opens a quote"),
        (text([f'{ROWS[0]},"a', f'{ROWS[1]},"b'], "group,x,y,n"), "Line 2 opens a quote"),
        (text(["A,<2,n.d.", *ROWS]), "line 2 of column 'x'"),
        ("group x y\nA 1 2\nA   3\n", "Line 3 has 2 fields"),
        (text(["A,01/02/2024,1", "B,03/02/2024,2"]), "line 2.*'01/02/2024'.*--dates"),
        (text(["A,2024-01-02,1", "B,2024-13-45,2"]), "Expected a date.*line 3"),
        (gzip.compress(b"X\n\0\0\0\3"), "not text, nor any other format"),
        (b"SQLite format 3\0", "not text, nor any other format"),
        (zipped(a="", b=""), "ZIP archive of 2 files"),
        (gzip.compress(text().encode())[:-9], "damaged"),
    ],
    ids=lambda value: None if len(value) < 50 and isinstance(value, str) else "",
)
def test_files_that_stop(content, words, read):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_flags_settle_what_the_file_does_not(read):
    by_column = read(MIXED_COLUMNS, decimal=".")
    assert (by_column["x"][0], by_column["y"]) == (1.5, TABLE["y"])
    assert read(MIXED_COLUMNS, decimal=",")["y"][0] == 2100
    unclear = text(["A,01/02/2024,1", "B,03/02/2024 14:30,2"])
    assert read(unclear, dates="dmy")["x"][1] == datetime.datetime(2024, 2, 3, 14, 30)
    assert read(unclear, dates="mdy")["x"][0] == datetime.datetime(2024, 1, 2)
    assert read(text(["a,b,c"]) + text(), skip_rows=2) == TABLE


@pytest.mark.parametrize(
    "cell", ["2024-01-31", "2024-01-31T09:00:00+09:00", "31.01.2024", "1/31/2024", "31 Jan 2024"]
)
def test_dates(cell, read):
    assert read(text([f"A,{cell},1", "B,NA,2"]))["x"] == [datetime.datetime(2024, 1, 31), None]


def test_rows_between_two_stray_quotes_get_a_note(read):
    comments = ["", '"tall', "", 'about 6"', "", "", "", ""]
    table = read(text(map(",".join, zip(ROWS, comments)), "group,x,y,comment"))
    assert len(table["y"]) == 6
    assert "cell from line 3 holds lines that look like rows" in read.notes[0]


def test_a_group_that_is_called_total_is_data(read):
    rows = [row.replace("B", "Total") for row in ROWS]
    assert (read(text(rows))["y"], read.notes) == (TABLE["y"], [])


def test_a_missing_code_matches_by_value(read):
    expected = [2.5, None, None]
    assert read(with_y("2.5", "-999.0", "-999"), missing=("-999",))["y"] == expected
    assert read(with_y("2,5", "-999,00", "-999"), missing=("-999",))["y"] == expected
    stored = {"x": [1, 2, 3], "y": np.float32([2.5, -99.9, -99.9]), "group": [1, 2, -9]}
    pl.DataFrame(stored).write_parquet(read.path)
    table = read(missing=("-99.9", "-9"))
    assert (table["y"], table["group"]) == (expected, [1, 2, None])


def test_labels_and_names(read):
    assert read(text(["o\u0302,1,2", "\u00f4,2,3"]))["group"] == ["\u00f4"] * 2
    assert read(text(header="^g$,x,y"), labels=("^g$",))["^g$"] == TABLE["group"]
    content = text(["Łódź,1,2", "Plzeň,2,3"]).encode("cp1250")
    assert repr(read(content)["group"][0]) in read.notes[-1]
    assert read(content, encoding="cp1250")["group"] == ["Łódź", "Plzeň"]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "§"])
def test_any_cells_come_back_as_pythons_csv_module_wrote_them(delimiter, read):
    rng = np.random.default_rng(0)
    pieces = ["a", "b c", '"', '""', "\n", delimiter, "5'", "é"]
    for _ in range(15):
        labels = [f"<{''.join(rng.choice(pieces, 3))}>" for _ in range(8)]
        rows = [[label, x, y] for label, x, y in zip(labels, TABLE["x"], TABLE["y"])]
        writer = csv.writer(file := io.StringIO(), delimiter=delimiter)
        writer.writerows([["group", "x", "y"], *rows])
        options = {"delimiter": delimiter, "decimal": ".", "similar_labels": "keep"}
        assert read(file.getvalue(), **options) == TABLE | {"group": labels}
        line = file.getvalue().count("\n") + 1
        with pytest.raises(ValueError, match=f"line {line} of column 'y' is 'oops'"):
            read(file.getvalue() + delimiter.join(["A", "1", "oops"]), **options)


def test_faults_far_down_a_file_name_their_line(read):
    rows = ROWS * 1000
    with pytest.raises(ValueError, match="Line 8002 has 4 fields"):
        read(text([*rows, "A,1,2,5", *rows]))
    with pytest.raises(ValueError, match="Line 8002 opens a quote"):
        read(text([*rows, '"A,1,2', *rows]))
    assert read(text([*rows, '5" A,1', *rows]))["group"][8000] == '5" A'
    assert "1 line(s), from line 8002, have fewer fields" in read.notes[0]


def test_limits(read, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_FIELDS", 100)
    with pytest.raises(ValueError, match="A line has over 100 fields"):
        read(text([ROWS[0], "1," * 200]))
    monkeypatch.setattr(formats, "MAX_BYTES", 2000)
    for squeeze in COMPRESSORS:
        with pytest.raises(ValueError, match="unpacks to something larger than"):
            read(squeeze(text(ROWS * 100).encode()))


@pytest.fixture
def sheet(read):
    book = xlsxwriter.Workbook(read.path, {"default_date_format": "yyyy-mm-dd"})
    sheet = book.add_worksheet()
    for column, (name, values) in enumerate(TABLE.items(), 1):
        sheet.write_column(1, column, [name, *values])
    sheet.book, sheet.save = book, book.close
    return sheet


def test_a_workbooks_merged_cells_dates_text_numbers_and_tiny_labels(sheet, read):
    sheet.write(1, 0, "site")
    sheet.merge_range(2, 0, 5, 0, "N")
    sheet.merge_range(6, 0, 9, 0, "S")
    sheet.write_column(2, 1, [datetime.date(2024, 1, day) for day in range(1, 9)])
    sheet.write_column(2, 2, ["1.210,5", "1.676", 1.676])
    sheet.write_column(2, 3, [0, 1e-10, 1e-9, 0] * 2)
    sheet.save()
    table = read(labels=("group", "site"))
    assert table["site"] == list("NNNNSSSS")
    assert table["x"][7] == datetime.datetime(2024, 1, 8)
    assert table["y"][:4] == [1210.5, 1676, 1.676, 4.8]
    assert table["group"][:3] == ["0", "1e-10", "1e-09"]


def test_a_workbooks_errors_stop_as_they_do_in_text(sheet, read):
    sheet.write_formula(3, 2, "=1/0", None, "#DIV/0!")
    sheet.write_formula(4, 2, "=NA()", None, "#N/A")
    sheet.save()
    with pytest.raises(ValueError, match="line 4 of column 'y' is '#DIV/0!'"):
        read()
    assert read(missing=("#DIV/0!", "#N/A"))["y"][:4] == [2.1, None, None, 4.8]


@pytest.mark.parametrize("cell_format", ["[h]:mm:ss", "yyyy-mm-dd"])
@pytest.mark.parametrize("value", [-1e20, 1e20, -1e10])
def test_a_huge_number_in_the_format_of_a_time_is_a_number(value, cell_format, sheet, read):
    sheet.write(1, 4, "wait")
    sheet.write(2, 4, value, sheet.book.add_format({"num_format": cell_format}))
    sheet.save()
    assert read() == TABLE
    assert read(either=("wait",))["wait"][0] == value


def test_formulas_that_were_never_calculated_stop(sheet, read):
    sheet.write_column(1, 4, ["twice", *(f"=2*C{row}" for row in range(3, 11))])
    for row, y in enumerate(TABLE["y"]):
        sheet.write_formula(2 + row, 2, "=B3", None, y * (row > 0))
    sheet.save()
    assert read(wants_others=True)["y"] == [0, *TABLE["y"][1:]]
    with pytest.raises(ValueError, match=r"'twice' has formulas that were never .* from row 3"):
        read(either=("twice",))
    book = openpyxl.load_workbook(io.BytesIO(read.path.read_bytes()))
    book.save(read.path)  # That leaves every formula without a value.
    with pytest.raises(ValueError, match=r"'y' has formulas .* save it"):
        read()


def open_document(rows):
    def cell(value):
        if isinstance(value, str):
            stored = "" if value.startswith("#") else value
            kind = f'office:value-type="string" office:string-value="{stored}"'
        else:
            kind = f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{body}</table:table>')
    return file.getvalue()


def test_a_format_whose_errors_look_blank_says_so(read):
    rows = [list(TABLE), *zip(*TABLE.values())]
    assert read(open_document(rows)) == TABLE
    assert not read.notes
    assert read(open_document([*rows, (5.0, "#DIV/0!", "B")]))["y"][-1] is None
    assert "errors such as #DIV/0!" in read.notes[0]


@pytest.mark.parametrize("kind", ["sav", "dta", "por", "xport"])
def test_statistical_packages(kind, read):
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(TABLE), read.path)
    table = read()
    assert table["group"] == TABLE["group"]
    np.testing.assert_allclose(table["y"], TABLE["y"], 1e-12)


def test_value_labels_and_declared_missing_values(read):
    data = pd.DataFrame({"x": [1, 2, 3], "y": [1, 99, 3], "group": [2, 1, 9], "c": [1, 2, 1]})
    names = {1: "placebo", 2: "drug", 9: "refused"}
    labels = {"group": names, "c": names, "x": {1: "lowest"}}
    missing = {"y": [99], "group": [9]}
    pyreadstat.write_sav(data, read.path, variable_value_labels=labels, missing_ranges=missing)
    assert read(either=("c",)) == {
        "x": [1, 2, 3],
        "y": [1, None, 3],
        "group": ["drug", "placebo", None],
        "c": ["placebo", "drug", "placebo"],
    }
