"""The df of an estimate that is a weighted sum of some contrasts, such as a gap at one x.

Where they depend on the weights, they are Satterthwaite's: the square of the variance, which is
quadratic in the weights, over half the variance of its estimate, which is quartic in them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import divide, dot, least, matmul, outer, quadratic, root
from jaxreg._core.result import Result

_DIRECTIONS = np.arange(5) * np.pi / 5


class FixedDf(NamedTuple):
    """Degrees of freedom that are the same for every such estimate."""

    df: Array

    def of(self, weights: Array) -> Array:
        return self.df


class VaryingDf(Result):
    """Those that are not. There may be several such ratios, of which the least counts."""

    def forms(self, weights: Array) -> tuple[Array, Array]:
        """The quadratic and the quartic, with a last axis of ratios."""
        raise NotImplementedError

    def size(self, weights: Array) -> Array:
        """About the root of the quadratic. In such units the quartic cannot overflow."""
        raise NotImplementedError

    def from_ratio(self, ratio: Array) -> Array:
        return ratio

    def of(self, weights: Array) -> Array:
        variance, squares = self.forms(divide(weights, lax.stop_gradient(self.size(weights))))
        return self.from_ratio(least(divide(variance**2, squares)))

    def in_plane(self, first: Array, second: Array) -> "DfInPlane":
        """For the weights a `first` + b `second`, which should be of like size."""
        a, b = np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)
        weights = outer(jnp.asarray(a, first.dtype), first) + outer(
            jnp.asarray(b, first.dtype), second
        )
        values = jax.vmap(self.forms)(divide(weights, lax.stop_gradient(self.size(first))))

        def coefficients(values: Array, degree: int) -> list[list[Array]]:
            powers = np.stack([a ** (degree - k) * b**k for k in range(degree + 1)], 1)
            found = matmul(values.T, jnp.asarray(np.linalg.pinv(powers).T, values.dtype))
            return [list(jnp.unstack(own)) for own in jnp.unstack(found)]

        return DfInPlane(self, *map(coefficients, values, (2, 4)))


class DfInPlane(NamedTuple):
    """The forms as polynomials in two weights, for a search that asks for the df many times."""

    rule: VaryingDf
    quadratics: list[list[Array]]
    """For each ratio, the coefficients of a^2, a b and b^2."""
    quartics: list[list[Array]]

    def of(self, a: Array, b: Array) -> Array:
        def value(coefficients: list[Array]) -> Array:
            found, *others = coefficients
            for power, coefficient in enumerate(others, 1):
                found = found * a + coefficient * b**power
            return found

        each = zip(self.quadratics, self.quartics)
        ratios = (divide(value(variance) ** 2, value(squares)) for variance, squares in each)
        return self.rule.from_ratio(functools.reduce(jnp.minimum, ratios))


class SatterthwaiteDf(VaryingDf):
    """For a covariance that is a sum of terms, one for each group or variance component."""

    terms: Array
    """(terms, q, q)"""
    term_df: Array
    total: Array
    """(q, q)"""

    def forms(self, weights: Array) -> tuple[Array, Array]:
        squares = dot(quadratic(self.terms, weights) ** 2, divide(1.0, self.term_df))
        return quadratic(self.total, weights)[None], squares[None]

    def size(self, weights: Array) -> Array:
        return root(quadratic(self.total, weights))


EstimateDf = FixedDf | VaryingDf
