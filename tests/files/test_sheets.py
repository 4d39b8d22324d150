"""Scales, merged cells and headers, as people make them in spreadsheets."""

import io
import json
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest
import xlwt

X, Y = np.round(np.random.default_rng(0).uniform(1, 30, (2, 12)), 2)
GROUP = np.array(list("AB") * 6)
ROWS = [[f"s{i}", *row] for i, row in enumerate(zip(GROUP, X, Y))]
EXPECTED = {"x": [*X], "y": [*Y], "group": [*GROUP]}


def text(rows, header="id,group,x,y"):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""])


def as_xlsx(cells, merged=(), percents=()):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append(row)
    for top, bottom, column in merged:
        book.active.merge_cells(None, top + 1, column + 1, bottom + 1, column + 1)
    for row, column in percents:
        book.active.cell(row + 1, column + 1).number_format = "0%"
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_xls(cells, merged=(), percents=()):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for row, column in np.ndindex(len(cells), len(cells[0])):
        if cells[row][column] is not None:
            style = xlwt.easyxf(num_format_str="0%" if (row, column) in percents else "General")
            sheet.write(row, column, cells[row][column], style)
    sheet.merged_ranges.extend((top, bottom, column, column) for top, bottom, column in merged)
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_ods(cells, merged=(), percents=()):
    heights = {(top, column): bottom - top + 1 for top, bottom, column in merged}

    def cell(place, value):
        if value is None:
            return "<table:covered-table-cell/>"
        kind = (
            "string" if isinstance(value, str) else "percentage" if place in percents else "float"
        )
        stored = "" if kind == "string" else f' office:value="{value}"'
        return (
            f'<table:table-cell office:value-type="{kind}"{stored} table:number-rows-spanned='
            f'"{heights.get(place, 1)}"><text:p>{value}</text:p></table:table-cell>'
        )

    rows = (
        "".join(cell((i, j), value) for j, value in enumerate(row)) for i, row in enumerate(cells)
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            '<table:table table:name="Data">'
            + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
            + "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return file.getvalue()


@pytest.mark.parametrize("workbook", [as_xlsx, as_xls, as_ods])
def test_merged_labels_under_a_header_of_two_rows(workbook, read):
    cells = [["group", "Measures", None], [None, "x", "y"], ["A", 1, 2], [None, 3, 5], ["B", 4, 9]]
    found = read(workbook(cells, merged=[(0, 1, 0), (2, 3, 0)]))
    assert found == {"x": [1, 3, 4], "y": [2, 5, 9], "group": ["A", "A", "B"]}


def test_a_header_of_two_rows_in_text(read):
    assert read(text(ROWS, "id,group,Measures,\n,,x,y")) == EXPECTED


@pytest.mark.parametrize("workbook", [as_xlsx, as_xls, as_ods])
def test_a_percentage_as_text_takes_its_columns_scale(workbook, read):
    cells = [["group", "x", "y"], ["A", 1, 0.25], ["A", 2, "50%"], ["B", 7, 0.1]]
    for percents, expected in (([(1, 2), (3, 2)], 0.5), ([], 50), ([(1, 2)], None)):
        if expected is None or workbook is as_xls:
            with pytest.raises(ValueError, match="The scale is unclear: line 3 of column 'y'"):
                read(workbook(cells, percents=percents))
        else:
            assert read(workbook(cells, percents=percents))["y"] == [0.25, expected, 0.1]
            assert f"12% is {12 * expected / 50:g}." in read.notes[-1]


def test_a_workbook_whose_parts_are_in_another_folder(read):
    usual = zipfile.ZipFile(io.BytesIO(as_xlsx([["group", "x", "y"], ["A", 1, 2]])))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as moved:
        for name in usual.namelist():
            moved.writestr(name.replace("xl/", "book/"), usual.read(name).replace(b"xl/", b"book/"))
    assert read(file.getvalue()) == {"x": [1], "y": [2], "group": ["A"]}


@pytest.mark.parametrize("is_lines", [False, True])
def test_pythons_nan_and_infinity_in_json(is_lines, read):
    records = pl.DataFrame(
        {"x": [1.5, np.nan], "y": [np.inf, 2.0], "group": ['a" NaN', "b"]}
    ).to_dicts()
    found = read("\n".join(map(json.dumps, records)) if is_lines else json.dumps(records))
    assert found == {"x": [1.5, None], "y": [np.inf, 2], "group": ['a" NaN', "b"]}


def test_a_label_with_a_stray_full_stop_has_a_note(read):
    assert read(text([*ROWS[:-1], ["s", "B.", 1, 2]]))["group"][-1] == "B."
    assert "one row has 'B.' and others have 'B'" in read.notes[0]


@pytest.mark.parametrize("style", ["0_%", "0*%", '0"%"', "[$%-409]0"])
def test_a_percent_sign_that_only_pads_scales_nothing(style, read):
    book = openpyxl.Workbook()
    for row in [["group", "x", "y"], ["A", 1, 25], ["A", 2, "50%"]]:
        book.active.append(row)
    book.active["C2"].number_format = style
    book.save(file := io.BytesIO())
    assert read(file.getvalue())["y"] == [25, 50]


@pytest.mark.parametrize(
    ("before", "after", "options"),
    [
        ("# from the lab\n", "", {}),
        ("// a\n\n/* b\n c */\n", "", {}),
        ("```json\n", "\n```\n", {}),
        ("A title\n", "", {"skip_rows": 1}),
    ],
)
def test_json_behind_comments(before, after, options, read):
    records = pl.DataFrame(EXPECTED).to_dicts()
    for content in (json.dumps(records, indent=1), "\n".join(map(json.dumps, records))):
        assert read(before + content + after, **options) == EXPECTED
        assert "read the rest as JSON" in read.notes[-1]


@pytest.mark.parametrize("corner", ["probe,", ""])
def test_variables_in_rows_are_refused_with_the_real_header(corner, read):
    content = f"A title\n{corner}S1,S2,S3\ngroup,a,b,a\nx,1,2,3\ny,2.5,3,4\n"
    with pytest.raises(ValueError, match=r"'x' names a row.* are ('probe', )?'S1', 'S2', 'S3'\."):
        read(content)
