"""The float64 switches, and which precision a call computes in."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._core import checks, platforms
from jaxreg._core.choices import Precision
from jaxreg._core.result import Result
from jaxreg._core.settings import is_tracing, set_to
from jaxreg._core.types import PyTree

P = ParamSpec("P")
T = TypeVar("T")
PRECISIONS = get_args(Precision)
_is_float32_forced = ContextVar("is_float32_forced", default=False)


class KeepsDigits(Result):
    """A private part of a result that later calls compute from, and so is never rounded."""


def enable_float64() -> None:
    """Turn on JAX's 64-bit types for the whole process. Call it before making arrays.

    A TPU has no float64, and refuses calls that would need it. `analyze` needs no switch.
    """
    jax.config.update("jax_enable_x64", True)


def precision(name: Precision) -> contextlib.AbstractContextManager[object]:
    """Turn JAX's 64-bit types on ("float64") or off ("float32") inside a `with` block.

    Under "float32" even NumPy's float64 arrays are rounded, and computed on in single precision.

    Args:
        name: "float64" or "float32".

    >>> import jaxreg
    >>> with jaxreg.precision("float32"):
    ...     jaxreg.distributions.t_sf(2.0, 10).dtype
    dtype('float32')
    """
    return _in_precision(checks.option("precision", name, PRECISIONS) == "float64")


@contextlib.contextmanager
def _in_precision(is_float64: bool) -> Iterator[None]:
    with jax.enable_x64(is_float64), set_to(_is_float32_forced, not is_float64):
        yield


def in_float64_if_given(function: Callable[P, T]) -> Callable[P, T]:
    """Where 64-bit types are off, still compute in float64 on host data that have its digits.

    Only the results are then rounded, to the float32 that JAX's setting asks for.
    """

    @functools.wraps(function)
    def widened(*arguments: P.args, **keywords: P.kwargs) -> T:
        if not _would_lose_digits([*arguments, *keywords.values()]):
            return function(*arguments, **keywords)
        with jax.enable_x64(True):
            result = function(*arguments, **keywords)
        return rounded(result)

    return widened


def _would_lose_digits(arguments: list[object]) -> bool:
    if jax.enable_x64.value or _is_float32_forced.get() or is_tracing():
        return False
    leaves = [leaf for each in arguments for leaf in jax.tree.leaves(each, is_leaf=_is_list)]
    if any(leaf.committed for leaf in leaves if isinstance(leaf, jax.Array)):
        return False  # Its owner has chosen a place for it, and the results must stay there.
    return platforms.current().has_float64 and any(map(_is_wide, leaves))


def _is_list(value: object) -> bool:
    return isinstance(value, list)


def _is_wide(value: object) -> bool:
    """Whether it is a list, a table's column or a NumPy array of 64-bit values."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and value.dtype.itemsize >= 8
    is_array = hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)
    return is_array or _is_list(value)


def rounded(result: T) -> T:
    """As JAX arrays of the types that JAX allows. What keeps its digits goes to the host."""

    def is_kept(node: object) -> bool:
        return isinstance(node, KeepsDigits)

    def of_leaf(leaf: PyTree) -> PyTree:
        if is_kept(leaf):
            return jax.device_get(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        if isinstance(leaf, jax.Array) and dtype == leaf.dtype:
            return leaf
        place = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
        return jax.device_put(in_type(np.asarray(leaf), dtype), place)

    return jax.tree.map(of_leaf, result, is_leaf=is_kept)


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
