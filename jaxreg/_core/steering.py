"""Tricks that change no value, and only steer XLA.

XLA copies cheap arithmetic into every kernel that uses its result, however long the chain. Each
trick ends such a chain with something that XLA will not copy. Most are for the CPU.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxreg._core import loops, platforms
from jaxreg._core.batching import is_on_a_mesh

T = TypeVar("T")


def computed_once(values: T) -> T:
    """The same floats and statuses, computed once: they are divided by a 1 that XLA cannot see."""

    def divided(value: Array) -> Array:
        if value.dtype == jnp.int8:
            return lax.div(value, (value >> 7) | 1)
        if value.dtype == jnp.int32:
            return lax.div(value, ((value + 1) >> 31) | 1)
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        return value / (1 + 0 * lax.sign(lax.stop_gradient(value)))

    return jax.tree.map(divided, values) if platforms.current() == platforms.CPU else values


def kept_in_memory(function: Callable[[T], T], values: T, unknown: Array) -> T:
    """`function(values)`, stored. `unknown` is any unsigned integer that XLA cannot foresee.

    XLA cannot fuse out of a loop, as long as it cannot see that the loop runs once.
    """
    if platforms.current() != platforms.CPU:  # A GPU would wait for the host at each turn.
        return function(values)
    once = (lax.optimization_barrier(unknown) | 1) & 1
    return loops.fori_loop(jnp.uint32(0), once, lambda _, values: function(values), values)


def stored(values: T, unknown: Array) -> T:
    """The same floats, stored. A gather would take in even what is `computed_once`."""
    return kept_in_memory(computed_once, values, unknown)


def not_fused(values: T) -> T:
    """The same values. A GPU's compiler is slow over kernels that join several long formulas."""
    return lax.optimization_barrier(values) if platforms.current().is_accelerator else values


@custom_vmap
def _in_any_dataset(flag: Array) -> Array:
    return flag


@_in_any_dataset.def_vmap
def _over_datasets(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_dataset(flags.any()), False


def only_if(is_needed: Array, step: Callable[[], T], unchanged: T) -> T:
    """For a step that changes nothing unless it is needed. Under `vmap` a branch always runs.

    On a CPU this runs only if one of the datasets needs it, unless they are spread over devices.
    """
    if loops.is_in_shard_map():  # There JAX cannot batch a branch whose results vary unequally.
        return step()
    if platforms.current() == platforms.CPU and not is_on_a_mesh(is_needed):
        is_needed = _in_any_dataset(is_needed)
    return loops.cond(is_needed, step, lambda: unchanged)
