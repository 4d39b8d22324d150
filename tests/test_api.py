"""The public surface is permanent. Lines may be added to data/api.txt, and none may change."""

import inspect
import subprocess
import sys
from enum import IntEnum
from pathlib import Path

import jaxreg
from jaxreg._cli import commands
from jaxreg._core.result import Result


def results(base=Result):
    for each in base.__subclasses__():
        yield each
        yield from results(each)


INTERNAL = {"Count", "Data", "Errors", "Family", "Request", "Sums"}


def members(kind):
    names = {*getattr(kind, "__dataclass_fields__", ()), *dir(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def surface():
    for module in (jaxreg, jaxreg.distributions, jaxreg.datasets, jaxreg.plot):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                signature = inspect.signature(value)
                plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
                yield f"{path}{inspect.Signature(plain)}"
            elif issubclass(value, IntEnum):
                yield from (f"{path}.{member.name} = {member.value}" for member in value)
            else:
                yield path
    for kind in (*results(), jaxreg.Analysis):
        if kind.__name__ not in INTERNAL:
            yield f"{kind.__name__}: {' '.join(members(kind))}"
    for name, command in commands.command.commands.items():
        yield from (f"jaxreg {name} {parameter.opts[0]}" for parameter in command.params)
    roles = {"y": "gas", "x": "temperature", "group": "insulation", "at": [0, 5]}
    analysis = jaxreg.analyze(jaxreg.datasets.whiteside(), **roles)
    for table in ("table", "pairs", "lines", "models", "differences"):
        yield from (f"Analysis.{table}[{column}]" for column in getattr(analysis, table))


def test_the_public_surface_is_pinned():
    assert set(surface()) == set((Path(__file__).parent / "data/api.txt").read_text().splitlines())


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
