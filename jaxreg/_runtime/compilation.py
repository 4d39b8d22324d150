"""Compiled code, of which only so much is kept.

Each kernel that XLA compiles for the CPU takes memory maps, and Linux ends a process that has
about 65,000. `jax.jit` keeps thousands of programs of several hundred maps each. Here every program
has a `jit` of its own, and dropping that frees its code.
"""

import contextlib
import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs
from jax.sharding import Mesh, NamedSharding

from jaxreg._core import platforms
from jaxreg._core.precision import narrowed, needs_float64
from jaxreg._core.settings import (
    is_tracing,
    numpy_promotion,
    on_own_devices,
    unguarded,
    without_garbage_collection,
)
from jaxreg._core.types import PyTree
from jaxreg._runtime import notices

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., PyTree])

MAX_OPERATIONS = 2**17
"""In all the programs that are kept. Each takes at most about a third of a memory map."""
_LEAST_CHARGE = 256
_NOTICE = "jaxreg: compiling for this model and size. Later calls like this one will not wait."


@dataclasses.dataclass(frozen=True)
class Bound(Generic[T]):
    """Like `functools.partial`, but equal to another of the same function and settings."""

    function: Callable[..., T]
    settings: tuple[Hashable, ...]

    def __call__(self, *arguments: PyTree) -> T:
        return self.function(*self.settings, *arguments)


def bind(function: Callable[..., T], *settings: Hashable) -> Callable[..., T]:
    """Fix a function's first arguments, in a way that lets its program be found again."""
    return Bound(function, settings)


def signature(tree: PyTree) -> Hashable:
    """What decides the program that a function traces to, given these arguments."""
    leaves, structure = jax.tree.flatten(tree)
    types = [
        (leaf.shape, leaf.dtype) if type(leaf) is np.ndarray else jax.typeof(leaf)
        for leaf in leaves
    ]
    return structure, tuple(types), jax.enable_x64.value, platforms.holding(leaves)


def _n_operations(jaxpr: Jaxpr) -> int:
    return len(jaxpr.eqns) + sum(map(_n_operations, subjaxprs(jaxpr)))


@dataclasses.dataclass
class _Entry:
    jitted: jax.stages.Wrapped
    is_narrowed: bool
    n_operations: int = _LEAST_CHARGE
    n_copies: int = 1
    """Outside `jit`, `vmap` and `grad` compile further programs from the same entry."""


def _entry_for(function: Callable[..., PyTree], arguments: tuple) -> _Entry:
    """The program is shaped for the device and the precision of these arguments."""
    platform, is_x64 = platforms.holding(arguments), needs_float64(arguments)
    if is_x64 and not platform.has_float64:
        raise ValueError(
            f"The {platform.name} device has no float64. Pass float32 arrays, or call this inside "
            '`with jaxreg.precision("float32"):`. For float64, use jaxreg.analyze, or the CPU '
            'inside `with jax.default_device("cpu"):`.'
        )

    def jaxreg(*arguments: PyTree) -> PyTree:
        with (
            platforms.tracing_for(platform),
            jax.enable_x64(is_x64),
            numpy_promotion(),
            without_garbage_collection(),
        ):
            return function(*arguments)

    return _Entry(jax.jit(jaxreg), is_x64 != jax.enable_x64.value)


def _compile(program: jax.stages.Lowered) -> None:
    """XLA cannot be interrupted, but the wait for another thread can."""
    spare = ThreadPoolExecutor(1)
    try:
        spare.submit(program.compile).result()
    finally:
        spare.shutdown(wait=False)


class Store:
    """Programs in order of use. Those used longest ago are dropped when there are too many."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._lock = threading.Lock()
        self._n_compiled = 0
        jax.monitoring.register_event_duration_secs_listener(self._note_event)

    def holds(self, key: Hashable) -> bool:
        return key in self._entries

    def call(self, key: Hashable, function: Callable[..., T], *arguments: PyTree) -> T:
        """`function(*arguments)` under `jit`. Calls with equal keys must be the same program."""
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
        entry = entry or self._add(key, function, arguments)
        n_compiled = self._n_compiled
        result = unguarded(entry.jitted, *(narrowed(arguments) if entry.is_narrowed else arguments))
        if self._n_compiled != n_compiled:
            entry.n_copies += 1
            self._make_room()
        return result

    def _add(self, key: Hashable, function: Callable[..., PyTree], arguments: tuple) -> _Entry:
        entry = _entry_for(function, arguments)
        arguments = narrowed(arguments) if entry.is_narrowed else arguments
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with contextlib.nullcontext() if is_tracing() else notices.if_slow(_NOTICE):
                with notices.keeping_interrupts():
                    traced = unguarded(entry.jitted.trace, *arguments)
                    lowered = None if is_tracing() else unguarded(traced.lower)
                if lowered is not None:
                    _compile(lowered)
            entry.n_operations += _n_operations(traced.jaxpr.jaxpr)
        with self._lock:
            self._entries[key] = entry
        self._make_room()
        return entry

    def _note_event(self, event: str, duration_secs: float, **details: str | int) -> None:
        self._n_compiled += event.endswith("backend_compile_duration")

    def _make_room(self) -> None:
        with self._lock:
            held = sum(entry.n_operations * entry.n_copies for entry in self._entries.values())
            while held > MAX_OPERATIONS and self._entries:
                _, oldest = self._entries.popitem(last=False)
                held -= oldest.n_operations * oldest.n_copies


store = Store()


def _moved_to(mesh: Mesh, leaf: PyTree) -> PyTree:
    """An array from a caller's explicit mesh, whose type would clash with a program's own mesh."""
    if isinstance(leaf, jax.Array) and not is_tracing():
        is_foreign = jax.typeof(leaf).sharding.mesh.explicit_axes
        return jax.device_put(leaf, NamedSharding(mesh, jax.P())) if is_foreign else leaf
    return leaf


Settings = tuple[tuple[int, Hashable], ...]
"""A call's static arguments, each with its position."""


def split_settings(static: Sequence[int], arguments: tuple) -> tuple[Settings, list[PyTree]]:
    """The arguments at these positions, and all the arguments with None in their place."""
    settings = tuple((position, arguments[position]) for position in static)
    return settings, [None if i in static else value for i, value in enumerate(arguments)]


def with_settings(function: Callable[..., T], settings: Settings, arrays: Sequence[PyTree]) -> T:
    """Call it on the arguments that `split_settings` took apart."""
    by_position = dict(settings)
    return function(*(by_position.get(i, value) for i, value in enumerate(arrays)))


def compiled(*static: int) -> Callable[[F], F]:
    """In place of `jax.jit` with these `static_argnums`, for what only XLA can run."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*arguments: PyTree) -> PyTree:
            settings, arrays = split_settings(static, arguments)

            def of_arrays(*arrays: PyTree) -> PyTree:
                return with_settings(function, settings, arrays)

            with contextlib.ExitStack() as stack:
                for mesh in (part for part in jax.tree.leaves(settings) if isinstance(part, Mesh)):
                    stack.enter_context(on_own_devices())
                    arrays = jax.tree.map(functools.partial(_moved_to, mesh), arrays)
                key = function, settings, signature(arrays), is_tracing()
                return store.call(key, of_arrays, *arrays)

        return cast(F, call)

    return decorate
