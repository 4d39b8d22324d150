"""Long elementwise functions that are traced once, however many shapes they are called on.

`vmap` rewrites every operation of what it maps, for every shape. In a program that the engine
traces, a marked function is a single operation, and the evaluator runs its one scalar program on
all the elements as if they were datasets. Under the user's own transformations it is plain JAX.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxreg._core import platforms
from jaxreg._core.settings import numpy_promotion, set_to
from jaxreg._core.steering import not_fused

Elementwise = Callable[..., Array]
_call = Primitive("elementwise")
_is_single: ContextVar[bool] = ContextVar("is_single", default=False)


def elementwise(function: Elementwise) -> Elementwise:
    """Mark a function whose arguments broadcast, and have the float type of its result."""

    @functools.cache
    def jitted_for(platform: platforms.Platform) -> Elementwise:
        """JAX keeps one trace for each function, and the platforms' traces differ."""

        @functools.wraps(function)
        def traced(*arguments: Array) -> Array:
            with platforms.tracing_for(platform):
                return not_fused(function(*not_fused(arguments)))

        return jax.jit(traced)

    @functools.wraps(function)
    def marked(*arguments: Array) -> Array:
        jitted = jitted_for(platforms.current())
        if _is_single.get():
            return _call.bind(*arguments, function=jitted)
        return jitted(*arguments)

    return marked


def as_single_operations() -> contextlib.AbstractContextManager[None]:
    """Trace each marked function as one operation."""
    return set_to(_is_single, True)


@_call.def_abstract_eval
def _result_type(*arguments: jax.core.ShapedArray, function: Elementwise) -> jax.core.ShapedArray:
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    return jax.core.ShapedArray(shape, jax.dtypes.result_type(*arguments))


def _mapped(
    arguments: Sequence[Array], axes: Sequence[int | None], *, function: Elementwise
) -> tuple[Array, int]:
    rank = max(np.ndim(argument) + (axis is None) for argument, axis in zip(arguments, axes))

    def in_front(argument: Array, axis: int) -> Array:
        missing = range(1, 1 + rank - argument.ndim)
        return jax.lax.expand_dims(jnp.moveaxis(argument, axis, 0), missing)

    moved = (a if axis is None else in_front(a, axis) for a, axis in zip(arguments, axes))
    return _call.bind(*moved, function=function), 0


@numpy_promotion()
def _opened(*arguments: Array, function: Elementwise) -> Array:
    return function(*arguments)


def _differentiated(
    arguments: Sequence[Array], tangents: Sequence[Array], *, function: Elementwise
) -> tuple[Array, Array]:
    opened = functools.partial(_opened, function=function)
    return jax.jvp(opened, tuple(arguments), tuple(map(ad.instantiate_zeros, tangents)))


ad.primitive_jvps[_call] = _differentiated
batching.primitive_batchers[_call] = _mapped
_call.def_impl(_opened)
mlir.register_lowering(_call, mlir.lower_fun(_opened, multiple_results=False))
