"""The float64 switches, and keeping float64 out of a program on float32 arrays."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._core import checks
from jaxreg._core.types import PyTree

T = TypeVar("T")
PRECISIONS = ("float32", "float64")


def enable_float64() -> None:
    """Turn on JAX's 64-bit types for the whole process. Call it before making arrays.

    A TPU has no float64, and refuses calls that would need it. `analyze` needs no switch.
    """
    jax.config.update("jax_enable_x64", True)


def precision(name: str) -> AbstractContextManager[object]:
    """Turn JAX's 64-bit types on ("float64") or off ("float32") inside a `with` block.

    Args:
        name: "float64" or "float32".

    >>> import jaxreg
    >>> with jaxreg.precision("float32"):
    ...     jaxreg.distributions.t_sf(2.0, 10).dtype
    dtype('float32')
    """
    return jax.enable_x64(checks.option("precision", name, PRECISIONS) == "float64")


def needs_float64(arguments: PyTree) -> bool:
    """Whether 64-bit types are on, and the arrays do not show that the work is in float32."""
    if not jax.enable_x64.value:
        return False
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    widths = {
        kind.dtype.itemsize
        for kind in kinds
        if jnp.issubdtype(kind.dtype, jnp.floating) and not kind.weak_type
    }
    return not widths or 8 in widths


def narrowed(arguments: T) -> T:
    """With Python's floats as float32."""
    return jax.tree.map(lambda leaf: np.float32(leaf) if type(leaf) is float else leaf, arguments)


def in_type(values: T, dtype: np.dtype) -> T:
    """With the arrays that are on the host in the type that they will be computed in."""

    def converted(leaf: object) -> object:
        with np.errstate(over="ignore"):
            return leaf.astype(dtype, copy=False) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(converted, values)


def under_callers_setting(function: Callable[..., T], is_x64: bool, *arguments: PyTree) -> T:
    """A user's function keeps its 64-bit types, also in a program that has them off."""
    with jax.enable_x64(is_x64):
        return function(*arguments)
