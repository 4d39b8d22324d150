"""The code in the README, the docs and examples/ runs, and their links lead somewhere."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxreg
from jaxreg._cli import cache, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    for data in (ROOT / "jaxreg/datasets").glob("*.csv"):
        shutil.copy(data, tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(code, str(page), "exec"), names)
    for command in re.findall(r"^jaxreg (compare .*)", text, re.M):
        assert main(shlex.split(command)) == 0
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
@pytest.mark.parametrize("name", ["ancova_robustness", "bootstrap_coverage"])
def test_example(name):
    """cluster.py runs in tests/runtime."""
    runpy.run_path(str(ROOT / f"examples/{name}.py"))
    assert Path(f"{name}.png").stat().st_size > 10_000
