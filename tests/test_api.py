"""Everything that was released still works.

data/api-released.txt is the surface of commit 29f8178, a fact to a line, and never changes. What
has been added since is in data/api-added.txt.
"""

import subprocess
import sys
from pathlib import Path

from tests.surface import surface

DATA = Path(__file__).parent / "data"
NOW_OPTIONAL = ["jaxreg.analyze(group, KEYWORD_ONLY, ", "jaxreg.bootstrap(group, 4, "]
# These defaults rejected a true null far too often. "HC3" can still be asked for.
CORRECTED = {
    f"jaxreg.{name}(covariance, KEYWORD_ONLY, = 'HC3')"
    for name in ("permutation_test", "westfall_young")
}


def test_the_released_surface_still_works_and_additions_are_listed():
    released, added = (
        set((DATA / f"api-{name}.txt").read_text().splitlines()) for name in ("released", "added")
    )
    present, released = set(surface()), released - CORRECTED
    assert released - present == {f"{start}required)" for start in NOW_OPTIONAL}
    assert {f"{start}= None)" for start in NOW_OPTIONAL} <= present
    assert present - released == added
    # A released call must not come to need another argument.
    functions = {fact.partition("(")[0] for fact in released}
    assert [f for f in added if f.endswith("required)") and f.partition("(")[0] in functions] == []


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
