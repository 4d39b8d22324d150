"""Root finding with a fixed number of steps, so that datasets never wait for each other."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._core.settings import numpy_promotion
from jaxreg._core.types import PyTree

Function = Callable[[PyTree, Array], Array]
Solver = Callable[[Function, PyTree, Array, Array], Array]


def _with_implicit_gradient(solver: Solver) -> Solver:
    """The root's gradient is in `parameters`, so the function must close over no arrays."""
    wrapped = jax.custom_jvp(solver, nondiff_argnums=(0,))

    @wrapped.defjvp
    @numpy_promotion()
    def jvp(function: Function, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        parameters, root = primals[0], wrapped(function, *primals)
        _, slope = jax.jvp(partial(function, parameters), (root,), (jnp.ones_like(root),))
        _, drift = jax.jvp(lambda moved: function(moved, root), (parameters,), (tangents[0],))
        return root, -drift / jnp.where(slope == 0, 1, slope)

    return wrapped


def _traced_once(function: Function, parameters: PyTree) -> Callable[[Array], Array]:
    """It is a new function: a trace kept from before might be the engine's, with no gradient."""
    return jax.jit(lambda x: function(parameters, x))


@_with_implicit_gradient
def bisect(function: Function, parameters: PyTree, low: Array, high: Array) -> Array:
    """Where an elementwise `function(parameters, x)` changes sign in [low, high]."""
    return halved(function, parameters, low, high, jnp.finfo(low.dtype).nmant)[1]


def halved(
    function: Function, parameters: PyTree, low: Array, high: Array, n_times: int
) -> tuple[Array, Array]:
    """A narrower bracket of the same change of sign."""
    low, high = jnp.broadcast_arrays(low, high)
    value_at = _traced_once(function, parameters)
    starts_positive = value_at(low) > 0

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        same = (value_at(middle) > 0) == starts_positive
        return jnp.where(same, middle, bracket[0]), jnp.where(same, bracket[1], middle)

    return loops.fori_loop(0, n_times, halve, (low, high))


@_with_implicit_gradient
def false_position(function: Function, parameters: PyTree, low: Array, high: Array) -> Array:
    """As `bisect`, in far fewer steps, for a smooth function."""
    return _secants(function, parameters, low, high, 12)


@_with_implicit_gradient
def few_secants(function: Function, parameters: PyTree, low: Array, high: Array) -> Array:
    """The same for one that is nearly straight between `low` and `high`."""
    return _secants(function, parameters, low, high, 7)


def _secants(
    function: Function, parameters: PyTree, low: Array, high: Array, n_times: int
) -> Array:
    """By Anderson and Bjorck's rule."""
    value_at = _traced_once(function, parameters)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        far, at_far, near, at_near = state
        share = at_near / jnp.where(at_near == at_far, jnp.inf, at_near - at_far)
        new = near + share * (far - near)
        at_new = value_at(new)
        has_crossed = (at_new > 0) != (at_near > 0)
        shrink = 1 - at_new / jnp.where(at_near == 0, jnp.inf, at_near)
        at_far = jnp.where(has_crossed, at_near, at_far * jnp.where(shrink > 0, shrink, 0.5))
        return jnp.where(has_crossed, near, far), at_far, new, at_new

    start: tuple[Array, ...] = low, value_at(low), high, value_at(high)
    return loops.fori_loop(0, n_times, step, start)[2]
