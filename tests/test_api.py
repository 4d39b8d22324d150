"""The names that the manual shows exist, so that a program which follows it keeps working."""

import functools
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import jaxreg
from jaxreg._across.multiplicity import METHODS
from jaxreg._cli import commands
from jaxreg._core import choices
from jaxreg._fitting.design.family import LINKS

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
ABOUT_OTHERS = {"architecture.md", "migrating.md", "performance.md"}
"""These pages also name the insides, or other programs' arguments."""
OF_OTHERS = {"mp_context", "use_t", "legacy", "site", "--minutes", "--only", "--quick", "--help"}
"""Other programs' keywords and flags on the remaining pages, and a folder's name."""
MANUAL = "\n".join(text for name, text in PAGES.items() if name not in ABOUT_OTHERS)
PROSE = re.sub(r"```.*?```", "", MANUAL, flags=re.S)
"""test_docs.py runs the blocks of code."""
QUOTED = re.findall(r"`([^`\n]+)`", PROSE)


def test_every_name_in_the_manual_exists():
    paths = set(re.findall(r"\bjaxreg((?:\.[A-Za-z]\w*)+)", MANUAL))
    assert ".analyze" in paths
    for path in paths:
        functools.reduce(getattr, path.split(".")[1:], jaxreg)


def test_the_api_page_lists_every_function_and_no_other():
    tables = PAGES["api.md"].partition("## Functions")[2].partition("## Regions")[0]
    rows = [re.findall(r"`([\w.]+)`", row) for row in tables.splitlines()]
    listed = {"jaxreg": set()}
    for names in filter(None, rows):
        module = names.pop(0) if names[0].startswith("jaxreg.") else "jaxreg"
        listed.setdefault(module, set()).update(filter(str.islower, names))
    assert len(listed) == 4
    for name, shown in listed.items():
        module = importlib.import_module(name)
        functions = {each for each in module.__all__ if inspect.isfunction(getattr(module, each))}
        assert shown - {"dict"} == functions


def test_every_keyword_in_the_manual_is_taken():
    modules = jaxreg, jaxreg.distributions, jaxreg.datasets, jaxreg.plot
    values = [getattr(module, name) for module in modules for name in module.__all__]
    functions = {value.__name__: value for value in values if inspect.isfunction(value)}
    taken = {name for each in functions.values() for name in inspect.signature(each).parameters}
    alone = {name for text in QUOTED for name in re.findall(r"^([a-z_]+)=(?![\d.]+/)", text)}
    assert len(alone) > 20
    assert alone - OF_OTHERS <= taken
    for text in QUOTED:
        call = re.fullmatch(r"(?:jaxreg\.)?(\w+)\(([^()]*)\)", text)
        if call and call[1] in functions:
            keywords = set(re.findall(r"(\w+)=", call[2]))
            assert keywords <= inspect.signature(functions[call[1]]).parameters.keys(), text


def test_every_flag_in_the_manual_exists():
    subcommands = commands.command.commands.values()
    parameters = [
        parameter for each in (commands.command, *subcommands) for parameter in each.params
    ]
    flags = {flag for each in parameters for flag in (*each.opts, *each.secondary_opts)}
    lines = [text for text in (*QUOTED, *MANUAL.splitlines()) if text.startswith(("--", "jaxreg "))]
    shown = {flag for line in lines for flag in re.findall(r"--[a-z][a-z-]*", line)}
    assert len(shown) > 20
    assert shown - OF_OTHERS <= flags


def test_every_status_is_in_the_manual():
    table = PAGES["api.md"].partition("## Status")[2].partition("## Functions")[0]
    assert set(re.findall(r"^\| `([A-Z_]+)` \|", table, re.M)) == jaxreg.Status.__members__.keys()


def test_importing_changes_no_setting_and_starts_no_back_end():
    code = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
from jaxreg import *
assert before == jax.config.values and not xla_bridge.backends_are_initialized()
assert not {"matplotlib", "pandas", "polars", "click"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_help_and_completion_work_without_the_extras():
    code = """
import pydoc, rlcompleter, sys
sys.modules.update(dict.fromkeys(["matplotlib", "polars", "click"]))
import jaxreg
assert "johnson_neyman(" in pydoc.plain(pydoc.render_doc(jaxreg))
assert "jaxreg.power(" in rlcompleter.Completer({"jaxreg": jaxreg}).attr_matches("jaxreg.p")
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_types_take_what_the_manual_shows_and_no_unknown_option(tmp_path):
    program = tmp_path / "program.py"
    program.write_text("""import jaxreg
jaxreg.power("average_distance", n=50, slope=[0, 1])
fitted = jaxreg.fit([1, 2, 3], [1.0, 2.0, 4.0], [0, 1, 0], covariance="HC3")
jaxreg.equivalence(jaxreg.ancova(fitted, alternative="less"), (-1, 2))
jaxreg.fit([1], [1], [0], covariance="hc9")
jaxreg.analyze({"y": [1]}, "y ~ x * g", family="gamma")
""")
    options = ["--follow-imports=silent", "--config-file=", "--no-error-summary", str(program)]
    run = subprocess.run(
        [sys.executable, "-m", "mypy", *options], cwd=ROOT, capture_output=True, text=True
    )
    assert re.findall(r":(\d+): error", run.stdout) == ["5", "6"], run.stdout


def test_the_literal_types_hold_the_options_that_run():
    assert {*get_args(choices.Family)} == LINKS.keys()
    assert {*get_args(choices.Link)} == {link for links in LINKS.values() for link in links}
    assert {*get_args(choices.Correction)} == METHODS.keys()
    assert "x: ArrayLike, y: ArrayLike" in str(inspect.signature(jaxreg.fit))
