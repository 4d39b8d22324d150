"""The public surface as facts, each of which a user's program may rely on."""

import inspect
from enum import IntEnum

import numpy as np

import jaxreg
from jaxreg._cli import commands
from jaxreg._core.result import Result

INTERNAL = {
    "Aligned",
    "ByCode",
    "Count",
    "Data",
    "Dunnett",
    "Factor",
    "KeyWords",
    "Scheffe",
    "HotellingBand",
    "MaxT",
    "ModelMatrix",
    "Request",
    "FitState",
    "Term",
}
INTERNAL |= {"CompleteSearch", "SortedDesign", "IncompleteSearch", "Variables"}
TABLES = ("table", "pairs", "lines", "models", "differences", "overall", "residuals", "warnings")
TABLES += ("regions", "terms", "ancova")


def subclasses(base):
    for kind in base.__subclasses__():
        yield kind
        yield from subclasses(kind)


def arguments(path, function):
    yield path
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = position if argument.kind <= argument.POSITIONAL_OR_KEYWORD else argument.kind.name
        is_variadic = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        default = "required" if argument.default is argument.empty else f"= {argument.default!r}"
        yield f"{path}({argument.name}, {place}{'' if is_variadic else f', {default}'})"


def names():
    for module in (jaxreg, jaxreg.distributions, jaxreg.datasets, jaxreg.plot):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield from arguments(path, value)
            elif issubclass(value, IntEnum):
                yield from (f"{path}.{member.name} = {member.value}" for member in value)
            else:
                yield path


def members():
    for kind in (*subclasses(Result), jaxreg.Analysis):
        if kind.__name__ in INTERNAL:
            continue
        for name in {*getattr(kind, "__dataclass_fields__", ()), *dir(kind)}:
            path, member = f"{kind.__name__}.{name}", getattr(kind, name, None)
            if not name.startswith("_"):
                yield from arguments(path, member) if inspect.isfunction(member) else [path]


def flags():
    for name, command in commands.command.commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"jaxreg {name} {flag}"
                for choice in getattr(parameter.type, "choices", ()):
                    yield f"jaxreg {name} {flag} {choice}"


def columns():
    x, z, y = np.random.default_rng(0).normal(size=(3, 24))
    data = {"x": x, "z": z, "y": y, "two": np.arange(24) % 2, "three": np.arange(24) % 3}
    data["site"] = np.zeros(24, int)
    optional = {"linearity": True, "tally": True, "bootstrap": 39}
    cases = {
        "two groups": {"y": "y", "x": "x", "group": "two", "at": [0], "potthoff": True},
        "three groups": {"y": ["y"], "x": "x", "group": "three", "by": "site", "at": [0]},
        "two covariates": {"y": "y", "x": ["x", "z"], "group": "two", "at": [[0, 1]]},
        "clusters": {"y": "y", "x": "x", "group": "two", "cluster": "three"},
        "crossed": {"y": "y", "x": "x", "group": ["two", "three"]},
    }
    data["yes"], data["count"] = y > 0, np.floor(np.exp(y))
    roles = {"x": "x", "group": "two", "by": "site", "at": [0], "potency": True}
    cases["binomial"] = roles | {"y": "yes", "family": "binomial"}
    cases["counts"] = roles | {"y": "count", "group": "three", "family": "negative_binomial"}
    data["id"] = np.arange(24) // 4
    cases["mixed"] = {"y": "y", "x": "x", "group": "two", "cluster": "id", "random": "slope"}
    cases["splits"] = {"y": ["y", "count"], "x": ["x", "z"], "group": "two", "by_each": "three"}
    cases["splits"]["x_per_outcome"] = True
    for case, options in cases.items():
        analysis = jaxreg.analyze(data, **options, **optional if "at" in options else {})
        for table in TABLES:
            for name, values in (getattr(analysis, table) or {}).items():
                yield f"{case}: Analysis.{table}[{name}] {values.dtype}"


def surface():
    return [*names(), *members(), *flags(), *columns()]
