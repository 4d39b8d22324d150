"""The true lines from which data are imagined to come."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.precision import in_type
from jaxreg._core.types import ArrayLike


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
