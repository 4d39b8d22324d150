"""Column patterns, and the command `screen`."""

import numpy as np
import polars as pl
import pyreadstat
import pytest
import statsmodels.api as sm

import jaxreg
from jaxreg._cli import cache, main
from jaxreg._files import formats
from tests.helpers import DATA, close

GENES = [f"gene_{i}" for i in range(9)]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    data = jaxreg.datasets.leukemia()
    probes = [values for name, values in data.items() if name.endswith("_at")]
    table = pl.DataFrame(
        {"gene_age": data["age"], "sex": data["sex"], "lineage": data["lineage"]}
        | dict(zip(GENES, probes))
    )
    table.write_csv("data.csv")
    return table


def titled(table, path):
    path.write_text(
        "Gene_expression study\n\n" + table.write_csv(separator=";", decimal_comma=True)
    )


@pytest.mark.parametrize(
    "write",
    [
        titled,
        pl.DataFrame.write_parquet,
        pl.DataFrame.write_json,
        pl.DataFrame.write_excel,
        lambda table, path: pyreadstat.write_sav(table.to_pandas(), path),
    ],
)
def test_a_pattern_finds_the_outcomes_in_any_format(write, table, tmp_path):
    write(table, path := tmp_path / "genes.xlsx")
    flags = ["--y-pattern", "GENE_*", "--x", "gene_age", "--group", "lineage", "--output", "o.csv"]
    assert main(["compare", str(path), *flags, *["--decimal", "comma"] * (write is titled)]) == 0
    found, expected = (
        pl.read_csv("o.csv"),
        jaxreg.analyze(table, y=GENES, x="gene_age", group="lineage"),
    )
    assert found["outcome"].to_list() == GENES
    close(found["ancova_pvalue"], expected.table["ancova_pvalue"])


def test_a_pattern_on_a_file_that_is_not_read_whole(table, monkeypatch, capsys):
    table.write_parquet("data.parquet")
    monkeypatch.setattr(formats, "MAX_BYTES", 1000)
    flags = ["--y", "gene_8", "--y-pattern", "gene_?", "--x", "gene_age", "--group", "sex"]
    assert main(["compare", "data.parquet", *flags]) == 0
    assert "9 outcomes on gene_age" in capsys.readouterr().out


def test_screen_writes_named_pairs(table, capsys):
    flags = ["--x-pattern", "gene_[0-3]", "--y-pattern", "gene_?", "--group", "lineage"]
    flags += ["--reference", "T", "--adjust", "sex", "--top", "5", "--output", "pairs.csv"]
    assert main(["screen", "data.csv", *flags]) == 0
    assert "32 pairs tested, and 4 skipped" in capsys.readouterr().out
    pairs = pl.read_csv("pairs.csv")
    assert (pairs.height, pairs["contrast"][0]) == (5, "B - T")
    roles = {"y": pairs["y"][0], "x": pairs["x"][0], "group": "lineage", "adjust": "sex"}
    expected = jaxreg.analyze(table, **roles, reference="T").table
    close(pairs["estimate"][0], expected["slope_difference_estimate"][0])
    close(pairs["adjusted_pvalue"][0], np.minimum(32 * expected["equal_slopes_pvalue"][0], 1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("compare --x gene_age --group sex", "'--y', or '--y-pattern'"),
        ("compare --x gene_age --group sex --y-pattern rna*", "No column fits the pattern 'rna*'"),
        ("compare --x gene_age --group sex --y-pattern *", "column 'lineage' is 'B'"),
        ("screen --group sex", "'--x', or '--x-pattern'"),
        ("screen --x-pattern gene_? --group gene_age", "compares two groups"),
        ("screen --x-pattern gene_? --group sex --top 2000000", "--top must be at most 1,000,000"),
        ("screen --x gene_1 --group sex", "two or more variables"),
        ("screen --x gene_1 --y gene_2 --adjust gene_1 --group sex", "named twice"),
    ],
)
def test_a_mistake_is_one_line(arguments, words, table, capsys):
    command, *flags = arguments.split()
    assert main([command, "data.csv", *flags]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.slow
def test_every_probe_with_sex_and_twenty_others_as_controls(table, capsys):
    data = pl.DataFrame(jaxreg.datasets.leukemia())
    data.write_csv("leukemia.csv")
    controls, probe = data.columns[4:24], data.columns[24]
    adjust = [word for name in ("sex", *controls) for word in ("--adjust", name)]
    roles = ["--y-pattern", "*_at", "--x", "age", "--group", "lineage"]
    assert main(["compare", "leukemia.csv", *roles, *adjust, "--output", "found.csv"]) == 0
    assert "380 outcomes on age" in capsys.readouterr().out
    rows = data.drop_nulls().drop_nans().to_pandas()
    age, is_t = rows.age, rows.lineage == "T"
    design = np.column_stack([age * is_t, age, is_t, age**0, rows.sex == "M", rows[controls]])
    found = pl.read_csv("found.csv").filter(outcome=probe)
    expected = sm.OLS(rows[probe], design).fit(cov_type="HC2").bse.iloc[0]
    close(found["slope_difference_stderr"], expected, 1e-8)


@pytest.mark.slow
def test_chicks_with_their_own_levels_and_errors(table, capsys):
    roles = ["--y", "weight", "--x", "Time", "--group", "Diet", "--cluster", "Chick"]
    assert main(["compare", str(DATA / "chicks.csv"), *roles, "--absorb", "Chick"]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert "The slopes differ" in report
    assert "The groups' heights cannot be compared" in report
