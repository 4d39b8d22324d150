"""Root finding with a fixed number of steps, so that datasets never wait for each other."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.settings import numpy_promotion


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def bisect(
    function: Callable[[Any, Array], Array], parameters: Any, low: Array, high: Array
) -> Array:
    """Where an elementwise `function(parameters, x)` changes sign in [low, high].

    The root has the implicit gradient in `parameters`, so `function` must close over no arrays.
    """
    low, high = jnp.broadcast_arrays(low, high)
    value_at = partial(jax.jit(function), parameters)  # It is traced once for both uses.
    starts_positive = value_at(low) > 0

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        same = (value_at(middle) > 0) == starts_positive
        return jnp.where(same, middle, bracket[0]), jnp.where(same, bracket[1], middle)

    return lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, (low, high))[1]


@bisect.defjvp
@numpy_promotion()
def _bisect_jvp(
    function: Callable[[Any, Array], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    parameters, root = primals[0], bisect(function, *primals)
    _, slope = jax.jvp(partial(function, parameters), (root,), (jnp.ones_like(root),))
    _, drift = jax.jvp(lambda moved: function(moved, root), (parameters,), (tangents[0],))
    return root, -drift / jnp.where(slope == 0, 1, slope)
