"""Compiled code is bounded, and a slow compilation is announced."""

import re
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._runtime import compilation, notices
from tests.helpers import close

MAPS = Path("/proc/self/maps")


def count_maps():
    return MAPS.read_bytes().count(b"\n")


@compilation.compiled()
def many_kernels(x):
    return [np.float64(power) * x[power:].sum() for power in range(12)]


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="The system lists no memory maps.")
@pytest.mark.parametrize("under_vmap", [False, True])
def test_new_sizes_do_not_pile_up_compiled_code(under_vmap, monkeypatch):
    def most_maps(limit, sizes):
        monkeypatch.setattr(compilation, "MAX_OPERATIONS", limit)
        monkeypatch.setattr(compilation, "store", compilation.Store())
        before, counts = count_maps(), []
        for size in sizes:
            if under_vmap:
                close(jax.vmap(many_kernels)(np.ones((size, 20)))[1], 19)
            else:
                close(many_kernels(np.ones(size))[1], size - 1)
            counts.append(count_maps() - before)
        return max(counts)

    many_kernels(np.ones(13))
    assert most_maps(1000, range(20, 36)) < most_maps(10**6, range(40, 56)) / 2


def test_all_compiled_code_is_in_the_store():
    """A `jit` of the package's own may only be called while tracing."""
    package = Path(jaxreg.__file__).parent
    users = {
        path.name
        for path in package.rglob("*.py")
        if re.search(r"(?<!`)jax\.jit\b", path.read_text(encoding="utf-8"))
    }
    only_while_tracing = {"roots.py", "closed_form.py", "_largest.py", "fitting.py", "criterion.py"}
    only_while_tracing |= {"bootstrap.py", "johnson_neyman.py", "batching.py", "summing.py"}
    assert users == {"compilation.py", "elementwise.py", *only_while_tracing}


@pytest.mark.parametrize(
    ("place", "progress", "is_shown"),
    [("terminal", None, True), ("notebook", None, True), ("pipe", None, False)]
    + [("terminal", False, False), ("pipe", True, True)],
)
def test_a_slow_compilation_says_so(place, progress, is_shown, monkeypatch, capsys):
    monkeypatch.setattr(notices, "_PATIENCE", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    slow = compilation.compiled()(lambda x: time.sleep(0.3) or -x)
    with notices.showing(progress):
        slow(1.0)
        slow(2.0)
    assert capsys.readouterr().err.count("jaxreg: compiling") == is_shown
