"""The docstrings, from which `make docs` builds the reference, leave nothing public out."""

import inspect
import re
from enum import Enum

import numpy as np
import pytest

import jaxreg
from docs.conf import MODULES, fields_of, public, result_classes
from jaxreg._core.result import Result
from tests.helpers import TABLES

CLASSES = {kind.__name__: kind for kind in result_classes()}


def entries(documented):
    """The names in a docstring's sections, with what is said of them."""
    text = inspect.cleandoc(documented.__doc__ or "")
    found = re.findall(r"^    ([\w<][\w<>, ]*):(.*(?:\n        .*)*)", text, re.M)
    return {name: words for names, words in found for name in names.split(", ")}


def test_every_argument_is_described():
    functions = [f for module in MODULES for f in public(module).values() if inspect.isfunction(f)]
    for function in [*functions, jaxreg.Analysis.plot]:
        arguments = inspect.signature(function).parameters.keys() - {"self"}
        assert function.__doc__
        assert entries(function).keys() == arguments, function


def subclasses(base):
    for kind in base.__subclasses__():
        yield kind
        yield from subclasses(kind)


def test_every_result_with_attributes_is_in_the_reference():
    described = {kind.__name__ for kind in subclasses(Result) if "Attributes:" in kind.__doc__}
    assert len(described) > 20
    assert described <= CLASSES.keys()


@pytest.mark.parametrize("kind", [k for k in CLASSES.values() if not issubclass(k, Enum)])
def test_every_field_is_described(kind):
    listed = {name for base in kind.__mro__ for name in entries(base)}
    for name, member in fields_of(kind).items():
        assert name in listed or (hasattr(member, "__get__") and member.__doc__), name


def column_patterns(table):
    lists = re.findall(r"`(<\w+>)` is (.*?)\.\s", jaxreg.Analysis.__doc__, re.S)
    for pattern, words in entries(getattr(jaxreg.Analysis, table)).items():
        kinds = [CLASSES[name] for name in re.findall(r"`(\w+)`", words) if name in CLASSES]
        choices = {name: re.findall(r"`(\w+)`", listing) for name, listing in lists}
        choices["<field>"] = [field for kind in kinds for field in fields_of(kind)]
        for name, options in choices.items():
            pattern = pattern.replace(name, f"({'|'.join(options)})")
        yield pattern


def analyses():
    """Between them they have every kind of column."""
    x, z, y = np.random.default_rng(0).normal(size=(3, 24))
    row = np.arange(24)
    data = {"x": x, "z": z, "y": y, "two": row % 2, "three": row % 3, "site": 0 * row}
    data |= {"yes": y > 0, "count": np.floor(np.exp(y)), "id": row // 4}
    optional = {"linearity": True, "tally": True, "bootstrap": 39, "at": [0]}
    ratios = optional | {"by": "site", "potency": True}
    for options in [
        optional | {"potthoff": True},
        optional | {"y": ["y"], "group": "three", "by": "site"},
        optional | {"x": ["x", "z"], "at": [[0, 1]]},
        {"cluster": "three", "margin": {"ancova": 1}, "contrast": {0: -1, 1: 1}},
        {"y": "count", "family": "cox", "observed": "yes", "adjust": "z"},
        {"group": ["two", "three"]},
        ratios | {"y": "yes", "family": "binomial"},
        ratios | {"y": "count", "group": "three", "family": "negative_binomial"},
        {"cluster": "id", "random": "slope"},
        {"y": ["y", "count"], "x": ["x", "z"], "by_each": "three", "x_per_outcome": True},
    ]:
        yield jaxreg.analyze(data, **{"y": "y", "x": "x", "group": "two"} | options)


def is_described(column, pattern):
    return re.fullmatch(f"({pattern})((?<=pvalue)_adjusted)?(_[xz])?", column)


def test_the_tables_have_the_columns_that_are_described_and_no_others():
    found = {table: set() for table in TABLES}
    for analysis in analyses():
        for table, columns in found.items():
            columns.update(getattr(analysis, table) or ())
    for table, columns in found.items():
        own = list(column_patterns(table))
        inherited = list(column_patterns("pairs")) if table == "table" else []
        for column in columns - {"site", "by", "level", "outcome"}:
            assert any(is_described(column, each) for each in own + inherited), (table, column)
        for pattern in own:
            assert any(is_described(column, pattern) for column in columns), (table, pattern)
