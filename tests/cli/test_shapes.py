"""Folders of Parquet files, a column for each visit, and genes in rows."""

import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jaxreg
from jaxreg._files import formats, reading
from jaxreg._files.stacking import numbers_in
from jaxreg._tables import engines
from tests.helpers import DATA, close, words
from tests.trials import same_table, trial

TRIAL = pl.from_pandas(trial())
ROLES = "--y sbp --x sbp0 --group arm"


@pytest.fixture
def folder(run):
    TRIAL.write_parquet("trial", partition_by="site")
    Path("trial/_SUCCESS").touch()


def leave_in_place(monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 10)
    monkeypatch.setattr(engines, "MOST_COLLECTED", 0)


@pytest.mark.parametrize("is_large", [True, False])
@pytest.mark.parametrize("path", ["trial", "'trial/*/*.parquet'", "'trial/site=*'"])
def test_a_folder_or_a_pattern_is_one_table(run, folder, monkeypatch, path, is_large):
    if is_large:
        leave_in_place(monkeypatch)
    monkeypatch.setattr(reading, "_PIECE_ROWS", 250)
    flags = "--y ldl --x ldl0 --x-per-outcome --by-each age --by-each sex,site --covariance HC3"
    found = run(f"compare {path} {ROLES} {flags} --factor site --progress")
    expected = jaxreg.analyze(
        TRIAL.with_columns(pl.col("site").cast(pl.String)),
        y=["sbp", "ldl"],
        x=["sbp0", "ldl0"],
        x_per_outcome=True,
        group="arm",
        by_each=["age", ["sex", "site"]],
        adjust="site",
        covariance="HC3",
    )
    same_table(
        found, expected.table.select(pl.col("by", "level", "^.*_pvalue.*$")).drop("^equal_v.*$")
    )
    assert ("Summing" in run.said) == ("every row by Polars" in run.printed) == is_large


def test_missing_marks_apply_where_the_files_lie(run, monkeypatch):
    leave_in_place(monkeypatch)
    table = TRIAL.clone()
    table[3, "sbp"], table[4, "arm"] = -99, "unknown"
    table.write_parquet("trial", partition_by="site")
    found = run(f"compare trial {ROLES} --missing -99 --missing unknown")
    assert found["rows_dropped"].to_list() == [2]


def test_a_folder_is_never_misread_or_overwritten(run, folder, monkeypatch):
    leave_in_place(monkeypatch)
    Path("trial/notes.txt").write_text("Read me")
    assert run(f"compare trial {ROLES}") is not None
    assert "1 file of other formats: notes.txt" in run.said
    first = sorted(Path("trial").rglob("*.parquet"))[0]
    assert run(f"compare 'trial/*/*' {ROLES} --output {first}") is None
    assert "never overwritten" in run.said
    assert run(f"compare trial {ROLES} --output trial/out.parquet") is None
    assert "part of the table" in run.said
    TRIAL.drop("sbp0").write_parquet("trial/site=12/more.parquet")
    assert run(f"compare trial {ROLES}") is None
    assert "sbp0" in run.said
    Path("trial/site=12/more.parquet").write_text("cut short")
    assert run(f"compare trial {ROLES}") is None
    assert "damaged" in run.said
    assert run(f"compare 'other/*' {ROLES}") is None
    assert "none fits it as a pattern" in run.said
    assert run(f"compare 'trial/*.txt' {ROLES}") is None
    assert "no Parquet files" in run.said


WIDE = shlex.quote(str(DATA / "depression-wide.csv"))


@pytest.mark.parametrize(
    "flags",
    [
        "--into bdi --x month",
        "--into bdi --y bdi --x month --cluster patient",
        "--into month --y bdi --x month",
        "--into month",
        "--into bdi",
    ],
)
@pytest.mark.parametrize(
    "model", ["", pytest.param("--random intercept --adjust baseline", marks=pytest.mark.slow)]
)
def test_a_wide_file_gives_the_long_ones_answer(run, flags, model):
    long = shlex.quote(str(Path(*jaxreg.datasets.__path__, "depression.csv")))
    expected = run(f"compare {long} --y bdi --x month --group treatment --cluster patient {model}")
    same_table(run(f"compare {WIDE} --stack 'bdi_*' {flags} --group treatment {model}"), expected)
    assert "= 2, 3, 5 and 8" in run.said


def test_several_stacks_may_lack_each_others_visits(run):
    values = np.random.default_rng(0).normal(size=(5, 30))
    names = ["pain_1", "pain_2", "pain_4", "mood2w", "mood4w"]
    pl.DataFrame(dict(zip(names, values)) | {"arm": [0, 1] * 15}).write_excel("wide.xlsx")
    stacks = "--stack 'pain*' --into pain --stack 'mood*' --into mood"
    found = run(f"compare wide.xlsx {stacks} --x week --group arm --table lines")
    assert found["rows_used"].to_list() == [45, 45, 30, 30]
    close(found["slope"][2], np.mean(values[4, ::2] - values[3, ::2]) / 2)


@pytest.mark.parametrize(
    ("pattern", "names", "expected"),
    [
        ("phq*", "phq9_3 phq9_12", [3, 12]),
        ("phq9.*", "phq9.3 phq9.6", [3, 6]),
        ("t*", "t0.5 t1 t24", [0.5, 1, 24]),
        ("bdi*", "bdi-2 bdi-3", [2, 3]),
        ("day*", "day-1 day0 Day7", [-1, 0, 7]),
        ("day*", "day_-2 day_-1", [-2, -1]),
        ("bdi_1*", "bdi_10 bdi_12", [10, 12]),
        ("*_bdi", "m2_bdi m3_bdi", [2, 3]),
        ("b_*", "b_0,25 b_0,5 b_1", [0.25, 0.5, 1]),
        ("b_*", "b_.25 b_.5 b_2", [0.25, 0.5, 2]),
        ("b_.*", "b_.25 b_.5", [0.25, 0.5]),
        ("t0.*", "t0.25 t0.5", [0.25, 0.5]),
        ("bdi.*", "bdi.2 bdi.3", [2, 3]),
        ("b_*", "b_1e-3 b_1e-2 b_1E+1", [1e-3, 1e-2, 10]),
        ("v*", "v1 v10 v2", [1, 10, 2]),
        ("y*", "y2019 y2020", [2019, 2020]),
        ("d*", "d1.5 d2.5 d10.5", [1.5, 2.5, 10.5]),
        ("bdi*", "bdi_2w bdi_3m", None),
        ("bdi*", "bdi_pre bdi_2 bdi_3", None),
        ("bdi*", "bdi_02 bdi_2", None),
        ("v*", "v1_1 v1_2 v2_1", None),
        ("bdi*", "bdi_2", None),
    ],
)
def test_the_number_in_a_name(pattern, names, expected):
    if expected is None:
        with pytest.raises(ValueError, match="differ in one number"):
            numbers_in(pattern, names.split())
    else:
        assert numbers_in(pattern, names.split()) == expected


@pytest.mark.parametrize(
    "names",
    [
        "w_25.01 w_01.02 w_08.02",
        "w_01.02 w_08.02 w_15.02",
        "w_25.1 w_1.2 w_8.2",
        "w_12.30 w_01.06",
        "w_202312 w_202401",
        "w_20231228 w_20240104",
        "w_2023.12 w_2024.01",
        "w_0930 w_1000",
        "w_1,000 w_2,000",
        "w_0_25 w_0_5",
        "w_1/2 w_1/4",
        "w_9:30 w_9:45",
    ],
)
def test_numbers_that_may_be_something_else_are_refused(names):
    with pytest.raises(ValueError, match=r"may be .*\. Rename the columns"):
        numbers_in("w_*", names.split())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--stack 'bdi_*' --x month", "needs an --into"),
        ("--into bdi --x month", "needs an --into"),
        ("--stack 'bdi_*' --into bdi --x baseline", "has 'baseline' already"),
        ("--stack 'bdi_*' --into bdi --covariance HC3", "would take them to be independent"),
        ("--stack 'hdi_*' --into hdi --x month", "No column fits"),
        ("--stack 'b*' --into bdi --x month", "'baseline', 'bdi_2'"),
    ],
)
def test_bad_stacks_are_refused(run, flags, message):
    assert run(f"compare {WIDE} --group treatment {flags}") is None
    assert message in run.said


GENES = np.random.default_rng(1).normal(8, size=(150, 10)).round(3)
NAMES = [f"g{i}_at" for i in range(len(GENES))]
SHEET = pl.DataFrame(
    {"id": [f"S{i}" for i in range(10)], "age": np.arange(10.0) ** 2, "genotype": ["ko", "wt"] * 5}
)
MATRIX = pl.DataFrame({"probe": NAMES} | dict(zip(SHEET["id"], GENES.T)))
BY_SAMPLE = SHEET.hstack(pl.DataFrame(dict(zip(NAMES, GENES))))
OF_GENES = "--y-pattern '*_at' --x age --group genotype"


def as_r_writes(table, path):
    Path(path).write_text(table.write_csv(separator="\t").partition("\t")[2])


def with_blank_corner(table, path):
    Path(path).write_text("," + table.write_csv().partition(",")[2])


def with_title(table, path):
    Path(path).write_text("# counts, normalised\n\n" + table.write_csv(separator=";"))


@pytest.mark.parametrize(
    "write",
    [
        as_r_writes,
        with_blank_corner,
        with_title,
        pl.DataFrame.write_parquet,
        pl.DataFrame.write_excel,
    ],
)
def test_a_matrix_is_joined_to_its_samples_by_name(run, write):
    write(MATRIX, "matrix.xlsx")
    write(SHEET.reverse(), "sheet.xlsx")
    found = run(f"compare matrix.xlsx --samples sheet.xlsx {OF_GENES} --decimal point")
    expected = jaxreg.analyze(BY_SAMPLE, y=NAMES, x="age", group="genotype").table
    same_table(found, expected.select("outcome", "ancova_pvalue", "slope_difference_estimate"))
    assert "Left out" not in run.said


def test_names_that_do_not_match_are_listed(run):
    MATRIX.with_columns(symbol=pl.lit("TP53")).rename({"S3": "S03"}).write_csv("matrix.csv")
    SHEET.write_csv("sheet.csv")
    found = run("compare matrix.csv --samples sheet.csv --y g7_at --x g8_at --group genotype")
    assert "2 columns of the matrix that --samples lacks: 'S03' and 'symbol'" in run.said
    assert "1 sample of --samples that the matrix lacks: 'S3'" in run.said
    kept = BY_SAMPLE.filter(pl.col("id") != "S3")
    expected = jaxreg.analyze(kept, y="g7_at", x="g8_at", group="genotype").table
    close(found["ancova_pvalue"], expected["ancova_pvalue"])


def test_a_screen_takes_samples_and_a_pattern_only_genes(run):
    MATRIX.head(6).write_csv("matrix.csv")
    SHEET.write_csv("sheet.csv")
    found = run("screen matrix.csv --samples sheet.csv --x-pattern '*' --group genotype")
    assert set(found["x"]) | set(found["y"]) == set(NAMES[:6])


@pytest.mark.parametrize(
    ("matrix", "sheet", "message"),
    [
        (MATRIX, SHEET.with_columns(id="X" + pl.col("id")), "No column of --samples has the names"),
        (MATRIX, pl.concat([SHEET, SHEET[:1]]), "2 rows for 'S0'"),
        (MATRIX, SHEET.with_columns(pair=pl.col("id").reverse()), "could each name the samples"),
        (MATRIX, SHEET.drop("age"), "'age'"),
        (MATRIX.drop("probe"), SHEET, "Its first column must name the rows"),
        (pl.concat([MATRIX, MATRIX[:1]]), SHEET, "Several rows of the matrix are called 'g0_at'"),
    ],
)
def test_bad_joins_are_refused(run, matrix, sheet, message):
    matrix.write_csv("matrix.csv")
    sheet.write_csv("sheet.csv")
    assert run(f"compare matrix.csv --samples sheet.csv {OF_GENES}") is None
    assert message in run.said


@pytest.mark.parametrize(
    "line",
    [
        f"compare {WIDE} --y bdi --x month --group treatment",
        f"compare matrix.csv {OF_GENES}",
        f"compare matrix.parquet {OF_GENES}",
        "compare matrix.csv --y g140_at --x age --group genotype",
    ],
)
def test_the_error_shows_a_command_that_works(run, line):
    MATRIX.write_csv("matrix.csv")
    MATRIX.write_parquet("matrix.parquet")
    SHEET.write_csv("SAMPLES.csv")
    assert run(line) is None
    assert run(run.said.partition("Run: jaxreg ")[2]) is not None


def test_a_row_is_named_by_its_line_or_its_index(run):
    table = trial().set_index(np.arange(900) * 10)
    table.loc[70, "sbp"] = 500
    Path("trial.csv").write_text("A title\n\n" + table.to_csv(index=False))
    run(f"compare trial.csv {ROLES}")
    assert "change the answer: line 11 (" in run.printed
    assert "answer: index 70 (" in words(jaxreg.analyze(table, y="sbp", x="sbp0", group="arm"))
