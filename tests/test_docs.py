"""The code in the README, the docs and examples/ runs, and their links lead somewhere."""

import os
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from PIL import Image

import jaxreg
from jaxreg._cli import cache, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "jaxreg/datasets", tmp_path / "jaxreg/datasets")
    for data in (ROOT / "jaxreg/datasets").glob("*.csv"):
        shutil.copy(data, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    """A text block is part of what the code before it printed, with ... for what is left out."""
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        for command in re.findall(r"^jaxreg ((?:compare|screen) .*)", block, re.M):
            assert main(shlex.split(command)) == 0
        if language == "text":
            printed = " ".join(capsys.readouterr().out.split())
            for part in re.split(r"^ *\.\.\.$", block, flags=re.M):
                assert " ".join(part.split()) in printed
    for figure in map(page.parent.joinpath, re.findall(r"!\[.*?\]\((.*?)\)", text)):
        with Image.open(figure.name) as drawn:
            if os.environ.get("KEEP_FIGURES"):
                small = drawn.convert("RGB")
                small.thumbnail((1400, 1400))
                small.quantize(128).save(figure, optimize=True)
    for target, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_names_everything():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (jaxreg, jaxreg.distributions, jaxreg.datasets, jaxreg.plot):
        assert [name for name in module.__all__ if f"`{name}`" not in text] == []


@pytest.mark.slow
def test_the_example_of_ancovas_robustness():
    """cluster.py runs in tests/runtime."""
    runpy.run_path(str(ROOT / "examples/ancova_robustness.py"))
    assert Path("ancova_robustness.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_monte_carlo_study():
    tests, intervals = runpy.run_path(str(ROOT / "examples/monte_carlo.py"))["study"](300)
    is_null = tests["gap"] == 0
    assert 0.03 < tests["rejects"][is_null & (tests["covariance"] == "separate")].mean() < 0.07
    assert tests["rejects"][is_null & (tests["covariance"] == "pooled")].max() > 0.15
    assert 0.92 < intervals["covers"].mean() < 0.97
