"""Sphinx's settings. The site is the README, the pages here, and a reference from the docstrings.

The pages hold plain Markdown, so that they read well in the repository. What only Sphinx
understands is added as they are read.
"""

import inspect
import re
import typing
from collections.abc import Iterator
from types import ModuleType

from sphinx.application import Sphinx

import jaxreg

project, release = "jaxreg", jaxreg.__version__
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"jaxreg {release}", False
myst_heading_anchors, default_role, smartquotes = 3, "py:obj", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_class_signature, add_module_names = "separated", False
napoleon_custom_sections = [("Columns", "params_style")]
napoleon_use_param, napoleon_use_rtype, napoleon_use_ivar = False, False, True

MODULES = [jaxreg, jaxreg.distributions, jaxreg.datasets, jaxreg.plot]


def _own_classes(hint: object) -> Iterator[type]:
    if isinstance(hint, property):
        hint = inspect.get_annotations(hint.fget).get("return")
    kind = typing.get_origin(hint) or hint
    if inspect.isclass(kind) and kind.__module__.startswith("jaxreg."):
        yield kind
    for argument in typing.get_args(hint):
        yield from _own_classes(argument)


def public(module: ModuleType) -> dict[str, object]:
    return {name: getattr(module, name) for name in module.__all__}


def returned(function: object) -> list[type]:
    return list(_own_classes(getattr(function, "__annotations__", {}).get("return")))


def fields_of(kind: type) -> dict[str, object]:
    """Public fields and properties, its bases' too."""
    members = inspect.getmembers(
        kind, lambda member: hasattr(member, "__get__") and not callable(member)
    )
    hints = {
        name: hint for base in kind.__mro__ for name, hint in inspect.get_annotations(base).items()
    }
    return {name: hint for name, hint in (dict(members) | hints).items() if name[0] != "_"}


def result_classes() -> list[type]:
    """Those that are exported, that a function returns, or that such a class holds."""
    values = [value for module in MODULES for value in public(module).values()]
    found = [*filter(inspect.isclass, values), *(kind for f in values for kind in returned(f))]
    for kind in found:
        held = (inner for hint in fields_of(kind).values() for inner in _own_classes(hint))
        bases = (base for base in kind.__mro__[1:] if "Attributes:" in (base.__doc__ or ""))
        found += {*held, *bases} - {*found}
    return sorted({*found}, key=lambda kind: kind.__name__)


def _directive(text: str) -> str:
    return f"```{{eval-rst}}\n{text}\n```\n"


def _reference() -> Iterator[str]:
    for module in MODULES:
        yield f"## {module.__name__}\n"
        yield _directive(f".. automodule:: {module.__name__}")
        for name, value in public(module).items():
            if not inspect.isclass(value):
                yield _directive(f".. autofunction:: {module.__name__}.{name}")
    yield "## Results\n"
    for kind in result_classes():
        path = "jaxreg" if kind.__name__ in jaxreg.__all__ else kind.__module__
        hidden = ", ".join(["__init__", "__new__", *getattr(kind, "_fields", ())])
        options = [":members:", f":exclude-members: {hidden}"]
        options += [":undoc-members:"] * issubclass(kind, int)
        yield _directive("\n   ".join([f".. autoclass:: {path}.{kind.__name__}", *options]))


def _completed(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "README":
        for kind, table in re.findall(r"^### (\w+)\n\n((?:\|.*\n)+)", source[0], re.M):
            pages = "\n".join(re.findall(r"\(([\w/-]+)\.md\)", table))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {kind}\n{pages}\n```\n"
    if page == "docs/reference":
        source[0] = "\n".join([source[0], *_reference()])


def _with_types(
    app: Sphinx, what: str, name: str, value: object, _: object, lines: list[str]
) -> None:
    """Link a function to its result, and a result to the one whose fields it inherits."""

    def links(kinds: list[type]) -> str:
        return " or ".join(f":py:class:`.{kind.__name__}`" for kind in kinds)

    if what == "function" and (kinds := returned(value)):
        lines += ["", f"Its result is of the class {links(kinds)}.", ""]
    if inspect.isclass(value) and (bases := [b for b in value.__bases__ if b in result_classes()]):
        lines += ["", f"It also has the fields of {links(bases)}.", ""]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _completed)
    app.connect("autodoc-process-docstring", _with_types)
