"""The options that the functions of rows share: their names, types and defaults.

`fit` documents them, and `arguments.py` checks them. A function takes them as
`**options: Unpack[...]`, and `spelled_out` shows them to its users one by one.
"""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import ParamSpec, TypedDict, TypeVar

from jaxreg._core.choices import Covariance, Family, Link, Random
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.design.factors import Absorb, LevelCounts

P = ParamSpec("P")
T = TypeVar("T")


class RowOptions(TypedDict, total=False):
    """Those of a model whose rows are independent, as a permutation test needs."""

    weights: ArrayLike | None
    adjust: ArrayLike | None
    covariance: Covariance | None


class ClusterOptions(RowOptions, total=False):
    """Those of a model that the bootstrap can resample."""

    cluster: ArrayLike | None
    n_clusters: int | None
    random: Random | None
    family: Family
    link: Link | None
    trials: ArrayLike | None
    exposure: ArrayLike | None
    observed: ArrayLike | None


class ModelOptions(ClusterOptions, total=False):
    """All of them."""

    absorb: Absorb
    n_levels: LevelCounts


DEFAULTS: ModelOptions = {
    "weights": None,
    "adjust": None,
    "covariance": "robust",
    "cluster": None,
    "n_clusters": None,
    "random": None,
    "absorb": None,
    "n_levels": None,
    "family": "gaussian",
    "link": None,
    "trials": None,
    "exposure": None,
    "observed": None,
}


def spelled_out(**own_defaults: object) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function of rows: `**options` become keywords in its signature, help and errors."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)
        *own, options = signature.parameters.values()
        types = typing.get_args(options.annotation)[0].__annotations__
        defaults = {name: own_defaults.get(name, dict(DEFAULTS)[name]) for name in types}
        shared = [
            options.replace(
                name=name, kind=options.KEYWORD_ONLY, default=default, annotation=types[name]
            )
            for name, default in defaults.items()
        ]
        signature = signature.replace(parameters=[*own, *shared])

        @in_float64_if_given
        @functools.wraps(function)
        def with_defaults(*arguments: P.args, **keywords: P.kwargs) -> T:
            for name in keywords.keys() - signature.parameters.keys():
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            return function(*arguments, **(defaults | keywords))  # type: ignore[arg-type]

        with_defaults.__signature__ = signature  # type: ignore[attr-defined]
        with_defaults.__doc__ = _with_references(function.__doc__ or "", list(types))
        return with_defaults

    return decorate


def _with_references(docstring: str, names: list[str]) -> str:
    """With the line "options: As in `fit`." naming those that have no entry of their own."""
    others = ", ".join(name for name in names if f" {name}: " not in docstring)
    return docstring.replace(" options: As in", f" {others}: As in")
