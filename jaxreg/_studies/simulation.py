"""Datasets from stated lines."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._runtime.compilation import compiled


def _student(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    # Five squared normals, because JAX's own t rejects draws in a loop that is slow to compile.
    top, bottom = random.split(key)
    squares = (random.normal(bottom, (5, *shape), dtype) ** 2).sum(0)
    return random.normal(top, shape, dtype) * jnp.sqrt(3 / squares)


_ERRORS: dict[str, Any] = {
    "normal": random.normal,
    "t5": _student,
    "laplace": lambda *draw: random.laplace(*draw) / 2**0.5,
    "uniform": lambda *draw: (random.uniform(*draw) - 0.5) * 12**0.5,
    "exponential": lambda *draw: random.exponential(*draw) - 1,
    "lognormal": lambda *draw: jnp.expm1(random.normal(*draw) - 0.5) / (math.e - 1) ** 0.5,
}


class Simulation(NamedTuple):
    """Ready for `fit(*simulation)`."""

    x: Array
    y: Array
    group: Array


class Population(NamedTuple):
    """Each field has a last axis of groups."""

    intercept: Array
    slope: Array
    sigma: Array
    x_mean: Array
    x_sd: Array


def per_group(name: str, value: Any, n_groups: int) -> Any:
    values = checks.array(name, value)
    if values.shape[-1:] not in ((), (1,), (n_groups,)):
        raise ValueError(
            f"{name} must be one number or have a last axis of the {n_groups} groups, got shape "
            f"{values.shape}. For a batch of values common to the groups, use {name}[..., None]."
        )
    namespace = np if isinstance(values, np.ndarray) else jnp  # JAX would compile for each shape.
    return namespace.broadcast_to(values, (*values.shape[:-1], n_groups))


def checked_population(n_groups: int, *values: Any) -> Population:
    named = {
        name: per_group(name, value, n_groups) for name, value in zip(Population._fields, values)
    }
    for name in ("sigma", "x_sd"):
        if not checks.is_traced(named[name]) and (named[name] < 0).any():
            raise ValueError(f"{name} is a standard deviation, and cannot be {named[name].min()}.")
    checks.batch_shape(**{name: value.shape[:-1] for name, value in named.items()})
    return Population(**named)


def simulate(
    key: Array,
    *,
    n: Sequence[int],
    intercept: ArrayLike = 0.0,
    slope: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    x_mean: ArrayLike = 0.0,
    x_sd: ArrayLike = 1.0,
    errors: str | Callable[[Array, tuple[int, ...]], Array] = "normal",
    design: str = "random",
    n_datasets: int | None = None,
) -> Simulation:
    """Draw y = intercept + slope x + sigma e for groups of sizes `n`.

    The parameters are one number for all groups or have a last axis of groups. Their other axes
    broadcast, and `n_datasets` adds a first axis of independent draws.

    Args:
        errors: "normal", "t5", "laplace", "uniform", "exponential" or "lognormal", each scaled to
            mean 0 and variance 1; or a function (key, shape) -> draws.
        design: "random" draws normal x for each dataset. "fixed" gives all datasets the same
            normal scores, with exactly the sample mean and sd asked for, as `power` assumes.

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
        checked_population(len(sizes), intercept, slope, sigma, x_mean, x_sd),
        sizes,
        errors if callable(errors) else checks.option("errors", errors, _ERRORS),
        checks.option("design", design, ("random", "fixed")),
        () if n_datasets is None else (checks.count("n_datasets", n_datasets),),
    )


@compiled(2, 3, 4, 5)
def _simulate(
    key: Array,
    population: Population,
    sizes: tuple[int, ...],
    errors: Any,
    design: str,
    lead: tuple[int, ...],
) -> Simulation:
    dtype, group = (
        checks.float_type(*population),
        np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
    )
    intercept, slope, sigma, x_mean, x_sd = by_row = [
        each.astype(dtype)[..., group] for each in population
    ]
    shape = lead + jnp.broadcast_shapes(*(each.shape for each in by_row))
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
