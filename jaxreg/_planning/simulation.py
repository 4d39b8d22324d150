"""The true lines from which data are imagined to come, and datasets from those."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

from jaxreg._core import checks
from jaxreg._core.choices import Errors
from jaxreg._core.precision import in_type, under_callers_setting
from jaxreg._core.types import ArrayLike
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.placement import on_either_engine


class Population(NamedTuple):
    """Each field has a last axis of groups."""

    intercept: Array
    slope: Array
    sigma: Array
    x_mean: Array
    x_sd: Array


def per_group(name: str, value: ArrayLike, n_groups: int) -> Array:
    values = checks.array(name, value)
    if values.shape[-1:] not in ((), (1,), (n_groups,)):
        raise ValueError(
            f"{name} must be one number or have a last axis of the {n_groups} groups, got shape "
            f"{values.shape}. For a batch of values common to the groups, use {name}[..., None]."
        )
    namespace = np if isinstance(values, np.ndarray) else jnp  # JAX would compile for each shape.
    return namespace.broadcast_to(values, (*values.shape[:-1], n_groups))


def named_lines(*values: ArrayLike) -> dict[str, ArrayLike]:
    return dict(zip(Population._fields, values, strict=True))


def checked_population(
    n_groups: int, lines: dict[str, ArrayLike], settings: dict[str, ArrayLike]
) -> Population:
    """In the float type of the arrays among the lines and settings, as Python's numbers take it."""
    named = {name: per_group(name, value, n_groups) for name, value in lines.items()}
    for name in ("sigma", "x_sd"):
        if not checks.is_traced(named[name]) and (named[name] < 0).any():
            raise ValueError(f"{name} is a standard deviation, and cannot be {named[name].min()}.")
    checks.broadcast_shape(**{name: value.shape[:-1] for name, value in named.items()})
    given = (v if type(v) is float else checks.array(k, v) for k, v in (lines | settings).items())
    dtype = checks.float_type(*given)
    return in_type(Population(**named), dtype)


def _student(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    # Five squared normals, because JAX's own t rejects draws in a loop that is slow to compile.
    top, bottom = random.split(key)
    squares = (random.normal(bottom, (5, *shape), dtype) ** 2).sum(0)
    return random.normal(top, shape, dtype) * jnp.sqrt(3 / squares)


_ERRORS: dict[str, Callable[..., Array]] = {
    "normal": lambda *draw: random.normal(*draw),
    "t5": _student,
    "laplace": lambda *draw: random.laplace(*draw) / 2**0.5,
    "uniform": lambda *draw: (random.uniform(*draw) - 0.5) * 12**0.5,
    "exponential": lambda *draw: random.exponential(*draw) - 1,
    "lognormal": lambda *draw: jnp.expm1(random.normal(*draw) - 0.5) / (math.e - 1) ** 0.5,
}


class Simulation(NamedTuple):
    """Ready for `fit(*simulation)`.

    Attributes:
        x, y: The covariate and the outcome, (..., rows).
        group: Each row's group, as a code.
    """

    x: Array
    y: Array
    group: Array


def simulate(
    key: Array,
    *,
    n: Sequence[int],
    intercept: ArrayLike = 0.0,
    slope: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    x_mean: ArrayLike = 0.0,
    x_sd: ArrayLike = 1.0,
    errors: Errors | Callable[[Array, tuple[int, ...]], Array] = "normal",
    design: Literal["random", "fixed"] = "random",
    n_datasets: int | None = None,
) -> Simulation:
    """Draw y = intercept + slope x + sigma e for groups of sizes `n`.

    The parameters are one number for all groups or have a last axis of groups. Their other axes
    broadcast, and `n_datasets` adds a first axis of independent draws.

    Args:
        key: One JAX random key, such as `jax.random.key(0)`.
        n: Each group's number of rows.
        intercept, slope: The true lines.
        sigma: The errors' standard deviation.
        x_mean, x_sd: The mean and standard deviation of x.
        errors: "normal", "t5", "laplace", "uniform", "exponential" or "lognormal", each scaled to
            mean 0 and variance 1; or a function (key, shape) -> draws.
        design: "random" draws normal x for each dataset. "fixed" gives all datasets the same
            normal scores, with exactly the sample mean and sd asked for, as `power` assumes.
        n_datasets: If given, the length of a new first axis of independent draws.

    >>> import jax, jaxreg
    >>> data = jaxreg.simulate(jax.random.key(0), n=(20, 30), slope=[0, 1], n_datasets=1000)
    >>> data.y.shape
    (1000, 50)
    """
    if np.ndim(n) != 1 or len(n) < 2:
        raise ValueError(
            f"n must list the sizes of two or more groups, such as (20, 30); got {n!r}."
        )
    sizes = tuple(checks.count("n", size, 2) for size in n)
    return _simulate(
        checks.key(key),
        checked_population(len(sizes), named_lines(intercept, slope, sigma, x_mean, x_sd), {}),
        sizes,
        bind(under_callers_setting, errors, jax.enable_x64.value)
        if callable(errors)
        else checks.option("errors", errors, _ERRORS),
        checks.option("design", design, ("random", "fixed")),
        () if n_datasets is None else (checks.count("n_datasets", n_datasets),),
    )


@on_either_engine(2, 3, 4, 5)
def _simulate(
    key: Array,
    population: Population,
    sizes: tuple[int, ...],
    errors: str | Callable[[Array, tuple[int, ...]], Array],
    design: str,
    lead: tuple[int, ...],
) -> Simulation:
    dtype = checks.float_type(*population)
    group = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    intercept, slope, sigma, x_mean, x_sd = by_row = [
        values.astype(dtype)[..., group] for values in population
    ]
    shape = lead + jnp.broadcast_shapes(*(values.shape for values in by_row))
    x_key, error_key = random.split(key)
    if design == "random":
        scores = random.normal(x_key, shape, dtype)
    else:
        parts = [ndtri((jnp.arange(size, dtype=dtype) + 0.5) / size) for size in sizes]
        scores = jnp.concatenate([(part - part.mean()) / part.std(ddof=1) for part in parts])
    noise = (
        errors(error_key, shape) if callable(errors) else _ERRORS[errors](error_key, shape, dtype)
    )
    x = x_mean + x_sd * scores
    return Simulation(x, intercept + slope * x + sigma * noise.astype(dtype), jnp.asarray(group))
