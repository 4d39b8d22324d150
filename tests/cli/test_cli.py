import inspect
import io
import os
import re
import shutil
import subprocess
import sys
import types
from importlib import resources
from pathlib import Path

import click
import polars as pl
import pytest

import jaxreg
from jaxreg._cli import cache, commands, main
from jaxreg._self_check import _EXPECTED, SelfCheck
from tests.helpers import close

COMPARE = ["--y", "gas", "--x", "temperature", "--group", "insulation"]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    return shutil.copy(str(resources.files("jaxreg.datasets") / "whiteside.csv"), "data.csv")


def test_compare_prints_and_writes(file, capsys):
    flags = ["--reference", "Before", "--at", "5", "--output", "out.csv", "--plot", "out.svg"]
    flags += ["--covariance", "pooled"]
    assert main(["compare", file, *COMPARE, *flags]) == 0
    assert "higher in Before throughout" in " ".join(capsys.readouterr().out.split())
    close(pl.read_csv("out.csv")["equal_slopes_pvalue"], 0.0007307, 1e-4)
    with open("out.svg") as figure:
        assert ">gas: After - Before<" in figure.read()


def test_standard_input(file, monkeypatch, capsys):
    with open(file, "rb") as stream:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
        assert main(["compare", "-", *COMPARE, "--output", file]) == 2
        assert main(["compare", "-", *COMPARE]) == 0
    assert "56 rows used" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["nowhere.csv"], "nowhere.csv: No such file"),
        (["."], "no Parquet files"),
        (["data.csv", "--output", "./data.csv"], "is the input file"),
        (["data.csv", "--output", "out.xls"], "must end in .csv, .json or .parquet"),
        (["data.csv", "--plot", "no/out.png"], "does not exist"),
        (["data.csv", "--by", "house"], "no column 'house'"),
        (["data.csv", "--alpha", "5"], "between 0 and 1"),
        (["data.csv", "--within", "1"], "2 numbers"),
        (["data.csv", "--bootstrap", "1000000000000"], "bootstrap must be at most 100,000,000"),
        (["data.csv", "--colour"], "No such option"),
    ],
)
def test_a_mistake_is_one_line(arguments, words, file, capsys):
    assert main(["compare", *arguments, *COMPARE]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert words in error


def test_outputs_that_must_not_or_cannot_be_written(file, capsys):
    Path("kept.csv").write_text("old")
    Path("kept.csv").chmod(0o444)
    Path("loop.csv").symlink_to("loop.csv")
    for name, words in [("kept.csv", "read-only"), ("loop.csv", "symbolic links")]:
        assert main(["compare", file, *COMPARE, "--output", name]) == 2
        error = capsys.readouterr().err
        assert name in error
        assert words in error
    assert Path("kept.csv").read_text() == "old"


@pytest.mark.slow
def test_a_closed_pipe_does_not_skip_the_plot(file):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "jaxreg", "compare", file, *COMPARE, "--plot", "out.png"]
    environment = os.environ | {"XDG_CACHE_HOME": os.getcwd()}
    run = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, env=environment)
    os.close(writing)
    assert (run.returncode, run.stderr, Path("out.png").exists()) == (0, b"", True)


def test_arguments_are_not_expanded_on_windows(file, monkeypatch, capsys):
    shutil.copy(file, "data[1].csv")
    Path("data1.csv").write_text("another file")
    monkeypatch.setattr(
        sys, "argv", ["jaxreg", "compare", "data[1].csv", *COMPARE, "--missing", "*"]
    )
    monkeypatch.setattr(click.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    assert main() == 0
    assert "56 rows used" in capsys.readouterr().out


def test_names_like_patterns_and_dates_pass_through_the_command(file, capsys):
    rows = [f"{i % 2},2024-01-{i + 1:02},{i * i % 7},s" for i in range(12)]
    Path("in.csv").write_text("\n".join(["^g$,x,*,^.*$", *rows]))
    flags = ["--y", "*", "--x", "x", "--group", "^g$", "--by", "^.*$", "--at", "2024-01-05"]
    assert main(["compare", "in.csv", *flags, "--output", "out.csv", "--table", "differences"]) == 0
    assert pl.read_csv("out.csv").row(0, named=True).items() >= {("^.*$", "s"), ("at", 19_727)}
    assert "2024-01-05" in capsys.readouterr().out


def test_a_missing_extra_names_its_install_command(file, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["compare", file, *COMPARE, "--plot", "out.png"]) == 2
    assert 'pip install "jaxreg[plot]"' in capsys.readouterr().err


def test_every_option_of_analyze_has_a_flag():
    flags = {parameter.name for parameter in commands.compare.params}
    assert set(inspect.signature(jaxreg.analyze).parameters) - flags == {"data", "layer"}


def test_help_does_not_import_jax():
    code = (
        "import sys; from jaxreg._cli import main; main(['compare', '--help']); main(['--version'])"
    )
    run = subprocess.run(
        [sys.executable, "-c", f"{code}; print('jax' in sys.modules)"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stdout.endswith(f"jaxreg {jaxreg.__version__}\nFalse\n")


@pytest.mark.slow
def test_the_cache_is_reused_and_mends_a_truncated_entry(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}

    def demo(*flags):
        run = subprocess.run(
            [sys.executable, "-m", "jaxreg", "demo", *flags],
            env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
            capture_output=True,
            text=True,
            check=True,
        )
        assert "122 subgroups compared" in run.stdout
        assert run.stderr == ""
        return {path: path.stat() for path in (tmp_path / "jaxreg" / "programs").glob("*-cache")}

    assert demo() == {}  # By default nothing is compiled.
    first = demo("--engine", "xla")
    assert {path: entry.st_mtime_ns for path, entry in demo("--engine", "xla").items()} == {
        path: entry.st_mtime_ns for path, entry in first.items()
    }
    largest = max(first, key=lambda path: first[path].st_size)
    os.truncate(largest, 100)
    assert demo("--engine", "xla")[largest].st_size > 0.9 * first[largest].st_size


def test_the_cache_keeps_to_its_size(tmp_path):
    script = """
import jax, numpy as np
from jaxreg._cli import cache
cache.MAX_BYTES = 20_000
with cache.keeping_compiled_code():
    for size in range(2, 30):
        jax.jit(jax.numpy.sin)(np.ones(size))
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    sizes = [path.stat().st_size for path in tmp_path.rglob("*-cache")]
    assert 0 < sum(sizes) <= 20_000 < 28 * min(sizes)


@pytest.mark.slow
def test_check():
    command = [sys.executable, "-m", "jaxreg", "check"]
    report = subprocess.check_output(command, text=True)
    assert "Self-check passed" in report
    assert "NumPy against XLA" in report


def test_a_failed_check_says_so():
    result = SelfCheck("cpu", {}, {"float32": dict.fromkeys(_EXPECTED, float("nan"))})
    assert not result.passed
    assert "FAILED" in str(result)


def test_clusters_the_new_tables_and_the_page(tmp_path, capsys):
    source = str(Path(jaxreg.datasets.__file__).with_name("hsb82.csv"))
    roles = ["compare", source, "--y", "math", "--x", "ses", "--group", "sex"]
    table, page = str(tmp_path / "out.csv"), tmp_path / "out.html"
    options = ["--cluster", "school", "--table", "residuals", "--report", str(page)]
    assert main([*roles, *options, "--output", table]) == 0
    assert "clustered by school (160 clusters)" in page.read_text(encoding="utf-8")
    assert len(Path(table).read_text().splitlines()) == 1 + 7185
    assert main([*roles, "--by", "school", "--table", "overall", "--output", table]) == 0
    assert Path(table).read_text().startswith("contrast,group,reference,effect,status,estimate")
    capsys.readouterr()
    for bad, message in (
        (["--table", "overall"], "needs --by"),
        (["--report", table], "must end in .html"),
    ):
        assert main([*roles, *bad]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["compare", "screen"])
def test_the_help_is_grouped_and_has_an_example(name, capsys):
    assert main([name, "--help"]) == 0
    text = capsys.readouterr().out
    assert re.search(
        f"Example:\\s+jaxreg {name} .*Columns:.*--group.*Reading:.*--sheet", text, re.S
    )
    assert re.findall(r"--[\w-]+", text.partition("Help:")[2]) == ["--help"]


@pytest.mark.parametrize("name", ["compare", "screen", "demo", "check"])
def test_no_flag_of_one_value_takes_two(name, capsys):
    options = [p for p in commands.command.commands[name].params if isinstance(p, click.Option)]
    for flag in (p.opts[0] for p in options if not (p.multiple or p.is_flag)):
        assert main([name, flag, "1", f"{flag}=2"]) == 2
        assert f"{flag} takes one value, and got '1' and '2'" in capsys.readouterr().err


def test_a_flag_may_repeat_its_value(file):
    assert main(["compare", file, *COMPARE, "--alpha", "0.1", "--alpha", "0.1"]) == 0


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ("--y y --x t --group arm", "arm is missing on every row that has y"),
        ("--y y --x t --group style --cluster arm", "arm is missing on every row that has y"),
        ("--y y --x t --group style --adjust early --adjust late", "lacks one of early and late"),
        ("--y y --focal t --x style", "use --x t --group style"),
        ("--y y --x t --focal style", "use --group style in place of --focal"),
        ("--y style --x t --group arm", "found labels: one in column 'style' is 'calm'"),
    ],
)
def test_columns_that_leave_nothing_to_fit_stop(columns, words, file, capsys):
    rows = ["a,0,,calm,1,1", "b,0,,wary,1,1", ",1,5,calm,1,", ",2,7,wary,,1"]
    Path(file).write_text("\n".join(["arm,t,y,style,early,late", *rows]))
    assert main(["compare", file, *columns.split()]) == 2
    assert words in capsys.readouterr().err
