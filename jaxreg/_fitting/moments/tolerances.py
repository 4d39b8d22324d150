"""Numerical rank: the tolerances under which a sum of squares is rounding error.

A sum S of n terms is known to about max(8, sqrt n) eps S, and data of mean m to eps m each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import Inverse, some, total

_ROUNDINGS = 8
"""A sum of squares is trusted to this many roundings of what went into it."""


class Tolerances(NamedTuple):
    """Root sums of squares under which a variable has no digits left, and under three."""

    singular: Array
    low_precision: Array

    @staticmethod
    def of(noise: Array | float, stored: Array | float = 0.0) -> "Tolerances":
        """From the rounding of a sum of squares, and the sum of the data's squared roundings."""
        noise, stored = lax.stop_gradient((noise, stored))
        return Tolerances(jnp.sqrt(noise + 4 * stored), 16 * jnp.sqrt(noise + 1024 * stored))

    def each(self, function: Callable[..., Array], *others: "Tolerances") -> "Tolerances":
        return Tolerances(*map(function, self, *others))

    def pooled(self) -> "Tolerances":
        """From those of each group's sums, on a first axis, those of their total."""
        return self.each(lambda tolerance: jnp.sqrt(total(tolerance**2, 0)))

    def loses_digits(self, inverse: Inverse) -> Array:
        """Whether any variable, given those before it, has less left than it needs for three."""
        return some(inverse.rounding(self.low_precision) ** 2 * inverse.scale > 1)


def rounding_error(squares: Array, n_terms: Array | None = None) -> Array:
    """The rounding of sums of squares. A float64 matrix product's grows with its length."""
    noise = _ROUNDINGS * jnp.finfo(squares.dtype).eps * jnp.abs(squares)
    if n_terms is None or squares.dtype.itemsize < 8:
        return noise
    return noise * jnp.maximum(jnp.sqrt(n_terms.astype(squares.dtype))[..., None] / _ROUNDINGS, 1)
