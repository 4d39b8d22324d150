"""The docstrings, from which `make docs` builds the reference, leave nothing public out."""

import inspect
import re
from enum import Enum

import pytest

import jaxreg
from docs.conf import MODULES, fields_of, public, result_classes
from jaxreg._core.result import Result
from tests.helpers import DATA
from tests.surface import INTERNAL, subclasses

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


def test_every_result_is_in_the_reference():
    assert {kind.__name__ for kind in subclasses(Result)} - INTERNAL <= CLASSES.keys()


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
    yield from column_patterns("pairs") if table == "table" else ()


def test_every_column_is_described():
    """test_api.py holds these lists to what the tables have."""
    facts = "".join((DATA / f"api-{name}.txt").read_text() for name in ("released", "added"))
    columns = set(re.findall(r"Analysis\.(\w+)\[(\w+)\]", facts))
    assert len({table for table, _ in columns}) == 11
    for table, column in columns:
        known = "|".join(["site", "by", "level", "outcome", *column_patterns(table)])
        assert re.fullmatch(f"({known})((?<=pvalue)_adjusted)?(_[xz])?", column), (table, column)
