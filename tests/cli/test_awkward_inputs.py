"""Inputs that are easily misread give the right numbers from the command, or a refusal."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xlsxwriter

import jaxreg
from tests.cli.test_shapes import leave_in_place
from tests.helpers import close
from tests.trials import same_table, trial

TRIAL = pl.from_pandas(trial(120))
ROLES = "--y sbp --x sbp0 --group arm"


def expected(table, **options):
    found = jaxreg.analyze(table, y="sbp", x="sbp0", group="arm", **options).table
    return found.select("rows_used", "equal_slopes_pvalue", "ancova_estimate")


def store(table, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table.write_parquet(path) if isinstance(table, pl.DataFrame) else table.to_parquet(path)


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    if request.param == "large":
        leave_in_place(monkeypatch)


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_with_a_log_of_its_files_is_refused(log, name, run):
    store(TRIAL, "lake/table/data/site=1/old.parquet")
    Path("lake/table", log).parent.mkdir()
    Path("lake/table", log).write_text("{}")
    for path in ("lake", "lake/table", "lake/table/data/site=1", "'lake/table/data/*/*.parquet'"):
        assert run(f"compare {path} {ROLES}") is None
        assert f"in the {name} format" in run.said


@pytest.mark.parametrize(
    ("folders", "labels"),
    [
        (["1.1", "1.10", "1.2"], ["1.1", "1.10", "1.2"]),
        (["007", "7", "8"], ["007", "7", "8"]),
        (["1", "2", "10"], [1, 2, 10]),
        (["a%2Fb", "c d", "__HIVE_DEFAULT_PARTITION__"], ["a/b", "c d", None]),
    ],
)
def test_folders_names_stay_apart(folders, labels, run, either_size):
    for position, name in enumerate(folders):
        store(TRIAL[position::3], f"t/version={name}/part.parquet")
    found = run(f"compare t {ROLES} --by version")
    assert found["version"].to_list() == labels
    same_table(found, pl.concat([expected(TRIAL[i::3]) for i in range(3)]))


def test_no_folders_name_replaces_a_column(run, either_size):
    store(TRIAL, "extra=1/site=1/t/sbp0=3/part.parquet")
    for path in ("t", "'t/*/*.parquet'", "t/sbp0=3/part.parquet"):
        found = run(f"compare extra=1/site=1/{path} {ROLES} --by site")
        same_table(found, expected(TRIAL, by="site"))
        assert run(f"compare extra=1/site=1/{path} {ROLES} --by extra") is None


def test_files_whose_types_differ_as_pandas_writes_them(run, either_size):
    table = TRIAL.to_pandas().assign(sbp0=lambda t: t.sbp0.round(), note="a")
    table.loc[80:, "age"] = None
    first, second, third = table[:40], table[40:80], table[80:]
    store(first.astype({"sbp0": int, "arm": "category"}), "t/0.parquet")
    store(second.assign(note=[[1]] * 40), "t/1.parquet")
    store(third.assign(age=np.nan)[:20], "t/2.parquet")
    store(third.assign(age=None)[20:], "t/3.parquet")
    same_table(run(f"compare t {ROLES} --by age"), expected(pl.from_pandas(table), by="age"))
    assert run(f"compare t {ROLES} --by note") is None
    assert "hold 'note' as" in run.said


CONDITIONS = {
    "sbp0 > 19": pl.col("sbp0") > 19,
    "SEX = 'M' OR site IN (10, 11)": (pl.col("sex") == "M") | (pl.col("site") < 12),
    "age <> 'old'": pl.col("age") != "old",
    'age IS NULL OR "a b" < 0': pl.col("age").is_null() | (pl.col("z") < 0),
    "gaps > 0": (pl.col("z") > 0) & (pl.col("z") < 1),
    "day >= DATE '2024-02-01'": pl.int_range(pl.len()) >= 31,
}
TESTED = TRIAL.with_columns(
    pl.col("z").alias("a b"),
    gaps=pl.when(pl.col("z") < 1).then("z").otherwise(np.nan),
    day=pl.date(2024, 1, 1) + pl.duration(days=pl.int_range(pl.len())),
)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("kind", ["csv", "parquet", "large"])
def test_where_keeps_the_rows_that_meet_it_and_counts_the_others(kind, condition, run, monkeypatch):
    TESTED.write_csv("data") if kind == "csv" else TESTED.write_parquet("data")
    if kind == "large":
        leave_in_place(monkeypatch)
    kept = TRIAL.filter(CONDITIONS[condition])
    same_table(run(f"compare data {ROLES} --where {shlex.quote(condition)}"), expected(kept))
    assert f"left out {120 - len(kept)} rows of the file" in run.printed


def test_where_on_other_formats_and_shapes(run):
    table = TRIAL.select("sbp", "sbp0", "arm", sex=(pl.col("sex") == "M").cast(float))
    labels = {"sex": {0: "F", 1: "M"}}
    pyreadstat.write_sav(table.to_pandas(), "data.sav", variable_value_labels=labels)
    TRIAL.write_excel("data.xlsx")
    for file in ("data.sav", "data.xlsx"):
        found = run(f"""compare {file} {ROLES} --where "sex = 'M'" """)
        same_table(found, expected(TRIAL.filter(sex="M")))
    TRIAL.select("arm", "site", v0="sbp0", v1="sbp", v2="ldl").write_csv("wide.csv")
    found = run(
        "compare wide.csv --stack 'v*' --into y --x t --group arm --where 't>0 AND site=10'"
    )
    assert found["rows_used"].item() == 2 * len(TRIAL.filter(site=10))
    assert run("screen data.xlsx --x-pattern '*0' --group arm --where 'z > 0'") is not None
    assert f"left out {len(TRIAL.filter(pl.col('z') <= 0))} rows" in run.printed


def test_rows_that_where_leaves_out_are_not_parsed_and_names_stay_text(run):
    name = "x' OR 1=1 --"
    table = TRIAL.select("sbp0", "arm", pl.col("z").alias(name), qc=pl.col("z") < 1, sbp="sbp")
    table.with_columns(
        sbp=pl.when("qc").then(pl.col("sbp").cast(str)).otherwise(pl.lit("'); failed")),
        qc=pl.when("qc").then(pl.lit("pass")).otherwise(pl.lit("pass' OR 'a'='a")),
    ).write_csv("data.csv")
    found = run(f"""compare data.csv {ROLES} --adjust "{name}" --where "qc = 'pass'" """)
    same_table(found, expected(TRIAL.filter(pl.col("z") < 1), adjust="z"))


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("sbp0 >", "takes a condition in SQL"),
        ("sbp0 > 1 sex = 'M'", "takes a condition in SQL"),
        ("sbp0 > 1; DROP TABLE t", "takes a condition in SQL"),
        ("dosage > 1", "no column 'dosage'"),
        ("sex > 1", "'sex' holds String"),
        ("sbp0", "must be true or false"),
        ("1 = 1", "names no column"),
        ("sbp0 > 1000", "No row meets --where"),
    ],
)
def test_a_bad_condition_is_refused(condition, message, run):
    TRIAL.write_csv("data.csv")
    assert run(f"compare data.csv {ROLES} --where {shlex.quote(condition)}") is None
    assert message in run.said


def assay(**changes):
    rng, dose = np.random.default_rng(0), np.tile([0, 0.5, 1, 2, 4, 8], 2)
    strain = np.repeat(["field", "lab"], 6)
    dead = rng.binomial(40, dose / (dose + np.where(strain == "lab", 1, 4)))
    return pd.DataFrame({"strain": strain, "dose": dose, "n": 40, "dead": dead}).assign(**changes)


ASSAY = "--y dead --trials n --group strain --family binomial"


@pytest.mark.parametrize("name", ["dose", "dose (mg)", "interval"])
def test_a_dose_of_zero_stops_with_a_condition_that_works(name, run):
    assay().rename(columns={"dose": name}).to_csv("data.csv")
    line = f"compare data.csv {ASSAY} --x '{name}' --curve log --potency"
    assert run(f"{line} --where 'n > 0'") is None
    assert "Nothing can be estimated" in run.said and "constant" not in run.said
    found = run(f"{line} {run.said[run.said.index('--where') : -1]}")
    rows = assay().query("dose > 0")
    design = np.column_stack([rows.n**0, rows.strain == "lab", np.log(rows.dose)])
    _, shift, slope = (
        sm.GLM(np.c_[rows.dead, 40 - rows.dead], design, sm.families.Binomial()).fit().params
    )
    close(found["relative_potency_estimate"], np.exp(shift / slope), 1e-6)


@pytest.mark.parametrize("covariance", ["", "--covariance HC3", "--cluster dose"])
def test_a_share_with_trials_is_refused_under_every_covariance(covariance, run):
    assay(dead=lambda t: t.dead / t.n).to_csv("data.csv")
    assert run(f"compare data.csv {ASSAY} --x dose {covariance}") is None
    assert "in line 3" in run.said and "y must count the successes out of n" in run.said


@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        ({"sbp0": pl.col("arm").rank("dense")}, "", "sbp0 does not vary"),
        ({"sbp0": pl.col("arm").rank("dense")}, "--by sex", "for sbp in sex F, sbp0 does not vary"),
        ({"sbp": 0}, "--family poisson", "sbp never varies"),
    ],
)
def test_a_run_without_any_estimate_exits_with_2(change, flags, cause, run):
    TRIAL.with_columns(**change).write_csv("data.csv")
    assert run(f"compare data.csv {ROLES} {flags}") is None
    assert cause in run.said
    assert not (run.printed or Path("out.json").exists())


def test_a_screen_that_tests_no_pair_exits_with_2(run):
    TRIAL.with_columns(sbp0=1).write_csv("data.csv")
    assert run(f"screen data.csv {ROLES}") is None
    assert "No pair can be tested" in run.said


def visits():
    rng = np.random.default_rng(0)
    level = rng.lognormal(4, 0.5, (30, 1))
    table = pd.DataFrame(rng.poisson(level * [1, 1.2, 1.5]), columns=["v0", "v1", "v2"])
    return table.assign(arm=["a", "b"] * 15, subject=["art"] * 14 + ["maths"] * 16)


STACK = "--stack 'v*' --into y --x day --group arm"


def test_the_advice_for_a_zero_keeps_the_subjects(run):
    table = visits()
    table.loc[3, "v1"] = 0
    table.to_csv("wide.csv", index=False)
    assert run(f"compare wide.csv {STACK} --family lognormal") is None
    assert "0 in line 5, column v1" in run.said and run.said.endswith("use --family poisson.")
    found = run(f"compare wide.csv {STACK} --family poisson --covariance CR1")
    long = pd.wide_to_long(table.reset_index(), "v", "index", "day").reset_index()
    peer = smf.poisson("v ~ day * arm", long).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": long["index"]}
    )
    close(found["slope_difference_stderr"], peer.bse["day:arm[T.b]"], 0.02)


def test_a_files_own_column_called_subject_is_kept(run):
    visits().to_csv("wide.csv", index=False)
    found = run(f"compare wide.csv {STACK} --by subject")
    assert found.select("subject", "rows_used").rows() == [("art", 42), ("maths", 48)]


def test_a_stacked_outlier_is_named_by_its_line_and_column(run):
    table = visits()
    table.loc[24, "v2"] = 5000
    table.to_csv("wide.csv", index=False)
    run(f"compare wide.csv {STACK}")
    assert "line 26, column v2 (" in run.printed


def test_the_sheet_to_stack_is_the_one_with_those_columns(run):
    with xlsxwriter.Workbook("wide.xlsx") as book:
        for name in ("arms", "doses"):
            pl.DataFrame({"arm": ["a", "b"], name: [1, 2]}).write_excel(book, name)
        pl.from_pandas(visits()).write_excel(book, "volumes")
    assert run(f"compare wide.xlsx {STACK}")["rows_used"].item() == 90


def test_json_in_any_encoding(run):
    Path("data.json").write_text(json.dumps(TRIAL.to_dicts()), "utf-16")
    same_table(run(f"compare data.json {ROLES}"), expected(TRIAL))
