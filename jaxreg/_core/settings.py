"""Settings that last for a block: jaxreg's own, and those that set aside a user's strict ones."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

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
def without_garbage_collection() -> Iterator[None]:
    """Tracing makes many objects that all stay alive, and searching them takes a fifth of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """The formulas broadcast and mix types as NumPy does. It is a decorator too."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def unguarded(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call it without JAX's stops at NaN, at infinity and at transfers from the host.

    NaN and infinity are results here, and fill padding. Settings such as alpha start on the host.
    """
    guards_transfers = jax.config.jax_transfer_guard_host_to_device  # type: ignore[attr-defined]
    if not (jax.debug_nans.value or jax.debug_infs.value or guards_transfers):
        return function(*arguments)
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        return function(*arguments)


@contextlib.contextmanager
def on_own_devices() -> Iterator[None]:
    """For work that chooses its devices, and moves its data there from the host.

    A caller's mesh and guard on transfers are for their own arrays, and are set aside.
    """
    has_mesh = not jax.sharding.get_abstract_mesh().empty and not is_tracing()
    with jax.set_mesh(None) if has_mesh else contextlib.nullcontext(), jax.transfer_guard("allow"):
        yield


def is_tracing() -> bool:
    """Whether this is running under `jit`, `vmap`, `grad` or another transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()
