"""The options that the functions of rows share, and the checks that make `Data` of a call.

`fit` documents them. A function takes them as `**options: Unpack[...]`, and `spelled_out` shows
them to its users one by one.
"""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import ParamSpec, TypedDict, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import checks
from jaxreg._core.batching import operand
from jaxreg._core.choices import Covariance, Family, Link, Random
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.design.curves import N_KNOTS, with_curve
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.factors import (
    Absorb,
    LevelCounts,
    checked_absorbed,
    checked_clusters,
    checked_covariance,
    listed_factors,
)
from jaxreg._fitting.design.family import with_family, with_random
from jaxreg._fitting.design.focal import with_focal
from jaxreg._fitting.design.spec import Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run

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


def check_indexes(multiple: bool, options: RowOptions, **arguments: object) -> None:
    """Refuse pandas objects whose rows are not in one order."""
    given: ModelOptions = {**DEFAULTS, **options}
    arguments |= {"cluster": given["cluster"], "absorb": listed_factors(given["absorb"])}
    arguments |= {"weights": given["weights"], "adjust": given["adjust"]}
    arguments |= {"trials": given["trials"], "exposure": given["exposure"]}
    arguments |= {"observed": given["observed"]}
    checks.same_index(arguments, ("adjust", "x") if multiple else ("adjust",))


def checked_data(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike | None,
    options: RowOptions,
    *,
    n_groups: int = 2,
    multiple: bool = False,
    curve: str = "line",
    knots: ArrayLike = N_KNOTS,
    focal: ArrayLike | None = None,
) -> Data:
    """With the model's covariates in place of x: a curve's basis, or a focal variable's product."""
    check_indexes(multiple, options, x=x, y=y, group=group, focal=focal)
    given: ModelOptions = {**DEFAULTS, **options}
    if group is not None and focal is None:
        data = _as_given(x, y, group, given, n_groups, multiple)
    elif focal is not None and group is None:
        values = checks.array("focal", focal)
        n_rows = checks.same_rows(y=checks.array("y", y).shape, focal=values.shape)
        data = with_focal(_as_given(x, y, np.zeros(n_rows, np.int32), given, 2, multiple), values)
    else:
        raise TypeError("Give either group or focal, and not both.")
    return with_curve(data, curve, knots)


def _as_given(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    options: ModelOptions,
    n_groups: int,
    multiple: bool,
) -> Data:
    times, weights, adjust = checks.times_in(x), options["weights"], options["adjust"]
    x, y, group = checks.array("x", x), checks.array("y", y), checks.codes("group", group)
    if multiple and (x.ndim < 2 or x.shape[-1] == 0):
        raise ValueError(f"x must have shape (..., rows, covariates), got {x.shape}.")
    shapes = {"x[..., 0]": x.shape[:-1]} if multiple else {"x": x.shape}
    shapes |= {"y": y.shape, "group": group.shape}
    if weights is not None:
        weights = checks.array("weights", weights)
        shapes["weights"] = weights.shape
    if adjust is not None:
        adjust = checks.array("adjust", adjust)
        adjust = adjust[:, None] if adjust.ndim == 1 else adjust
        shapes["adjust[..., 0]"] = adjust.shape[:-1]
    if (clusters := checked_clusters(options["cluster"], options["n_clusters"])) is not None:
        shapes["cluster"] = clusters.codes.shape
    absorbed = checked_absorbed(options["absorb"], options["n_levels"])
    for i, codes in enumerate(listed_factors(options["absorb"])):
        shapes[f"absorb[{i}]"] = np.shape(codes)
    size, sizes = None, {"trials": options["trials"], "exposure": options["exposure"]}
    for name, values in sizes.items():
        if values is not None:
            size = checks.array(name, values)
            if size.ndim == 0:  # It is the same in every row.
                size = size.__array_namespace__().broadcast_to(size, y.shape[-1:])
            shapes[name] = size.shape
    observed = options["observed"]
    if observed is not None:
        observed = checks.array("observed", observed)
        shapes["observed"] = observed.shape
    checks.same_rows(**shapes)
    spec = Spec(
        checks.count("n_groups", n_groups, 2),
        x.shape[-1] if multiple else 1,
        bool(multiple),
        checked_covariance(
            options["covariance"], clusters is not None, options["random"] is not None
        ),
        0 if adjust is None else adjust.shape[-1],
        bool(absorbed),
        times=times,
    )
    is_given = {name: values is not None for name, values in sizes.items()}
    is_given |= {"weights": weights is not None, "observed": observed is not None}
    spec = with_family(spec, options["family"], options["link"], **is_given, absorb=bool(absorbed))
    spec = with_random(spec, options["random"], spec.n_covariates, absorb=bool(absorbed))
    if spec.family == "lognormal":
        y = run(bind(_logged, checks.float_type(x, y, weights, adjust)), y=operand(y, 1))
    if clusters is not None and absorbed:
        spec = spec.with_levels(absorbed, clusters)
    adjust = adjust if spec.n_controls else None
    return Data(
        x, y, group, weights, adjust, spec, clusters, absorbed, size=size, observed=observed
    )


def _logged(dtype: np.dtype, y: Array) -> Array:
    """It is infinite where there is no log, since NaN would pass for a missing value."""
    is_positive = (y := y.astype(dtype)) > 0
    return jnp.where(
        is_positive, jnp.log(jnp.where(is_positive, y, 1)), lax.stop_gradient(y - jnp.inf)
    )
