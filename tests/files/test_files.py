"""Files as people save them read the same as clean ones, or say why they cannot."""

import json
import os

import polars as pl
import pytest
import xlsxwriter

from jaxreg._files import formats, reading, writing
from jaxreg._files.hints import Hints

CLEAN = "id,group,x,y\n007,Café,1.5,1234.25\n010,thé,-2,\n007,thé,0.123456789012,3\n"
EXPECTED = {
    "x": [1.5, -2.0, 0.123456789012],
    "y": [1234.25, None, 3.0],
    "group": ["Café", "thé", "thé"],
    "id": ["007", "010", "007"],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN.encode(),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": GERMAN.encode(),
    "thousands": GERMAN.replace(";1234", ";1.234").encode(),
    "quoted thousands": CLEAN.replace("1234.25", '"1,234.25"').encode(),
    "title": f"Results, by group\n\n{CLEAN}".encode(),
    "footnote": f"{CLEAN}\nSource: a survey\n".encode(),
    "total": f"{CLEAN}Total,,-0.4,1237.25\n".encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n").encode(),
    "header": CLEAN.replace("group,x,y", " Group ,X, y").encode(),
    "spaces": CLEAN.replace(",", ", ").encode(),
    **{mark: CLEAN.replace("-2,", f"-2,{mark}").encode() for mark in ("NA", "n/a", ".", " ")},
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = Hints(("x", "y"), ("group", "id"), (), read.notes.append, **options)
        return reading.in_memory(reading.read_table(str(path), options))

    read.notes = []
    return read


@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants(name, read):
    assert read(VARIANTS[name]).to_dict(as_series=False) == EXPECTED
    has_note = name in ("cp1252", "footnote", "total") or name.startswith("utf-16")
    assert bool(read.notes) == has_note


def test_an_accent_far_down_a_file_decides_its_encoding(read):
    text = CLEAN.replace("é", "e") + "1,a,1,2\n" * 50_000 + "2,Café,1,2\n"
    assert (read(text.encode())["group"][-1], read.notes) == ("Café", [])
    assert read(text.encode("cp1252")).height == 50_004
    assert "is not UTF-8" in read.notes[0]


def test_a_cyrillic_code_page(read):
    text = CLEAN.replace("Café", "контрольная группа").replace("thé", "лечение препаратом")
    assert read(text.encode("cp1251"))["group"][0] == "контрольная группа"


def test_excel_and_parquet(read, tmp_path, monkeypatch):
    def workbook(*sheets):
        with xlsxwriter.Workbook(tmp_path / "data") as book:
            book.add_worksheet("About").write(0, 0, "Notes")
            for sheet in map(book.add_worksheet, sheets):
                sheet.write(1, 1, "A title")
                for column, (name, values) in enumerate(EXPECTED.items(), 1):
                    sheet.write_column(
                        3, column, [name, *("NA" if v is None else v for v in values)]
                    )

    workbook("One")
    assert read(None).to_dict(as_series=False) == EXPECTED
    workbook("One", "Two")
    with pytest.raises(ValueError, match="--sheet"):
        read(None)
    assert read(None, sheet="Two").to_dict(as_series=False) == EXPECTED
    pl.DataFrame(EXPECTED).write_parquet(tmp_path / "data")
    assert read(None).to_dict(as_series=False) == EXPECTED
    pl.DataFrame(EXPECTED | {"id": [[1], [2], [3]]}).write_parquet(tmp_path / "data")
    with pytest.raises(ValueError, match="'id' holds List"):
        read(None)
    pl.DataFrame(EXPECTED).write_parquet(tmp_path / "data")
    monkeypatch.setattr(formats, "MAX_BYTES", 10)
    assert read(None).to_dict(as_series=False) == EXPECTED
    with pytest.raises(ValueError, match="larger than"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('id,group,x,y\n1,a,"1,234",2\n', "line 2 of column 'x' is '1,234'.*--decimal"),
        ("id;group;x;y\n1;a;1.234;2\n", "unclear.*--decimal"),
        ("id;group;x;y\n1;a;1,5;2.5\n", "one decimal mark"),
        (CLEAN.replace("010,thé", "010,Thé"), "'Thé'.*--similar-labels"),
        (CLEAN.replace("010,thé", "010,thé "), "'thé '.*--similar-labels"),
        (CLEAN.replace("-2", "<2"), "line 3 of column 'x' is '<2'.*--missing"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 has 5 fields"),
        (CLEAN.replace("Café", '"Café'), "Line 2 opens a quote"),
        (CLEAN.replace("id,", "id,x,", 1), "both called 'x'"),
        (CLEAN.replace("group", "groups"), "Did you mean 'groups'"),
        (CLEAN.replace("group", "grüppe").encode("cp850"), "no column 'group'.*--encoding"),
        (CLEAN * 9 + "1,a\0,1,2\n", "Line 37 holds a zero byte"),
        ("", "empty"),
        (b"\x1f\x8b\x08\x00\xff\xfe" + bytes(range(256)), "compressed"),
        (b"PAR1 cut", "damaged"),
        (b"PK\x03\x04 cut", "damaged"),
    ],
)
def test_doubtful_files_name_the_cause(content, words, read):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_flags_settle_ambiguities(read):
    unclear = 'id,group,x,y\n1,NA,"1,234",2\n10,a,1,2\n2,A,1,2\n3,a,1,2\n'
    merged = read(unclear, decimal=",", similar_labels="merge")
    assert (merged["x"][0], merged["group"].to_list()) == (1.234, [None, "a", "a", "a"])
    assert "'NA' was read as missing" in read.notes[0]
    assert merged["id"].sort().to_list() == ["1", "2", "3", "10"]
    kept = read(unclear, decimal=".", similar_labels="keep", missing=("-99",))
    assert (kept["x"][0], kept["group"].to_list()) == (1234, ["NA", "a", "A", "a"])


def test_a_control_is_a_factor_if_it_holds_words_or_identifiers(tmp_path):
    (tmp_path / "data").write_text("a,b,c,d\n007,05.5,low,1\n12,2,high,many\n")
    table = reading.read_table(str(tmp_path / "data"), Hints((), (), ("a", "b", "c"), print))
    assert table.table.row(0) == ("007", 5.5, "low")
    with pytest.raises(ValueError, match=r"mixes numbers and text.*--factor"):
        reading.read_table(str(tmp_path / "data"), Hints((), (), ("d",), print))


def test_writing(tmp_path):
    table = pl.DataFrame(
        {"=name": ["=1+1", "-1", "@x"], "low": [float("nan"), -1.5, float("-inf")]}
    )
    for name in ("out.csv", "out.json", "out.parquet"):
        (tmp_path / name).write_bytes(writing.table_bytes(table, tmp_path / name))
    assert (tmp_path / "out.csv").read_text() == "'=name,low\n'=1+1,\n-1,-1.5\n'@x,-inf\n"
    assert [row["low"] for row in json.loads((tmp_path / "out.json").read_text())] == [
        None,
        -1.5,
        "-Infinity",
    ]
    assert pl.read_parquet(tmp_path / "out.parquet")["=name"][0] == "=1+1"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    files = {tmp_path / "out.csv": b"new", tmp_path / "gone" / "plot.pdf": b"new"}
    with pytest.raises(OSError, match=r"No such file.*plot\.pdf"):
        writing.write_all(files, lambda: None)
    assert (os.listdir(tmp_path), (tmp_path / "out.csv").read_text()) == (["out.csv"], "old")
