"""Polynomial, natural spline and logarithmic bases in one x: E(y) = a + b'B(x).

The first column of B is x itself, or its log. Each further one is a cardinal basis function, or
bend: 1 at one interior knot, and 0 at the other knots and at both ends. So a curve's coefficients
are the slope of its chord, and how far it lies above that chord at each knot. They stay well
conditioned wherever x lies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import invert, matmul, some
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import Numbers
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.estimability import Estimability


class Curve(NamedTuple):
    """The basis B(x) on one dataset's knots. Only `x_of` takes the knots of several."""

    kind: str
    knots: Array
    """The least x, the interior knots, and the greatest x. A polynomial's are evenly spaced."""

    @staticmethod
    def of(spec: Spec, anchors: Array | None) -> "Curve | None":
        return Curve(spec.curve, anchors) if spec.is_curve and anchors is not None else None

    def scaled(self, x: Array) -> Array:
        """The first column. A log that does not exist is -inf, since NaN would drop its row."""
        if self.kind != "log":
            return x
        return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))

    def x_of(self, scaled: Numbers) -> Numbers:
        """Back from the first column, (..., n), with the ends as they were given."""
        if self.kind != "log":
            return scaled
        xp = scaled.__array_namespace__()
        x = xp.exp(scaled)
        for end in (self.knots[..., :1], self.knots[..., -1:]):
            is_end = abs(x - end) <= 4 * xp.finfo(x.dtype).eps * (1 + abs(scaled)) * end
            x = xp.where(is_end & xp.isfinite(scaled), end, x)
        return x

    @property
    def start(self) -> Array:
        return self.scaled(self.knots[0])

    @property
    def ends(self) -> Array:
        """The outer knots."""
        return jnp.stack([self.knots[0], self.knots[-1]])

    @property
    def has_distinct_knots(self) -> Array:
        return ~some(~(jnp.diff(self.knots) > 0))

    def basis(self, x: Array) -> Array:
        """(n, r) for (n,)."""
        scaled = self.scaled(x)
        along = jnp.where(jnp.isfinite(scaled), scaled - self.start, 0)
        return jnp.column_stack([scaled, self.bends(along)])

    def bends(self, along: Array) -> Array:
        """The further columns, at these distances from the start."""
        size = len(self.knots)
        if size == 2:
            return jnp.zeros((len(along), 0), along.dtype)
        stand_in = jnp.arange(size, dtype=along.dtype)
        knots = jnp.where(self.has_distinct_knots, self.knots - self.knots[0], stand_in)
        through = _natural_splines if self.kind == "spline" else _polynomials
        bends = through(knots / knots[-1], along[:, None] / knots[-1])
        return jnp.where(self.has_distinct_knots, bends, 0)

    def diagnosed(
        self, statuses: Estimability, low: Array, high: Array, is_parallel: bool
    ) -> Estimability:
        """Statuses that speak of x, and not of the basis, given each group's range of it."""
        groups, overall, aliasing = statuses
        if self.kind == "log":
            is_infinite = [status == Status.NON_FINITE.value for status in (groups, overall)]
            lacks_log = low == -jnp.inf
            groups = first_status((is_infinite[0] & lacks_log, Status.NOT_POSITIVE), (True, groups))
            is_cause = is_infinite[1] & some(lacks_log)
            overall = first_status((is_cause, Status.NOT_POSITIVE), (True, overall))
        elif not is_parallel:
            is_singular = _is_singular(groups) & (low < high)
            spans = (
                (low < self.knots[1]) & (high > self.knots[-2]) if self.kind == "spline" else True
            )
            groups = first_status(
                (is_singular & ~self.has_distinct_knots, Status.BAD_KNOTS),
                ((is_singular | statuses.usable) & jnp.logical_not(spans), Status.SHORT_RANGE),
                (is_singular, Status.TOO_FEW_VALUES),
                (True, groups),
            )
        else:
            is_singular = _is_singular(overall) & some(low < high)
            overall = first_status(
                (is_singular & ~self.has_distinct_knots, Status.BAD_KNOTS),
                (is_singular & (aliasing is None), Status.TOO_FEW_VALUES),
                (True, overall),
            )
        return Estimability(groups, overall, aliasing)


def _is_singular(status: Array) -> Array:
    return (status == Status.CONSTANT_COVARIATE.value) | (status == Status.COLLINEAR.value)


def _polynomials(knots: Array, u: Array) -> Array:
    """Lagrange's, for the one interior knot of a quadratic or the two of a cubic."""
    inner = knots[1:-1]
    bump = u * (1 - u) / (inner * (1 - inner))
    return bump if len(inner) == 1 else bump * (u - inner[::-1]) / (inner - inner[::-1])


def _natural_splines(knots: Array, u: Array) -> Array:
    """Each is a broken line through its values, plus cubics for its second derivatives.

    Those solve the tridiagonal equations of Green and Silverman (1994, section 2.1).
    """
    size, (before, after) = len(knots) - 2, (jnp.diff(knots)[:-1], jnp.diff(knots)[1:])

    def tridiagonal(diagonal: Array, beside: Array) -> Array:
        upper = jnp.eye(size, k=1, dtype=u.dtype) * beside[:, None]
        return jnp.eye(size, dtype=u.dtype) * diagonal + upper + upper.T

    kinks = tridiagonal(-1 / before - 1 / after, 1 / after)
    second = invert(tridiagonal((before + after) / 3, after / 6)).times_rows(kinks)
    is_before, position = u < knots[1:-1], jnp.arange(size)
    hat = jnp.where(is_before, (u - knots[:-2]) / before, (knots[2:] - u) / after)
    # The outermost hats go on past the ends, where a natural spline is straight.
    is_outer = jnp.where(is_before, position == 0, position == size - 1)
    hat = jnp.where(is_outer, hat, jnp.maximum(hat, 0))
    cubics = (jnp.maximum(hat, 0) ** 3 - hat) * jnp.where(is_before, before, after) ** 2 / 6
    return hat + matmul(cubics, second.T)
