"""Settings that last for a block: jaxreg's own, and those that set aside a user's strict ones."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax

from jaxreg._core.types import PyTree

T = TypeVar("T")


@contextlib.contextmanager
def set_to(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """The formulas broadcast and mix types as NumPy does. It is a decorator too."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def with_nan_allowed(function: Callable[..., T], *arguments: PyTree) -> T:
    """NaN and infinity are results here, and fill padding, so JAX must not stop at them."""
    if not (jax.debug_nans.value or jax.debug_infs.value):
        return function(*arguments)
    with jax.debug_nans(False), jax.debug_infs(False):
        return function(*arguments)
