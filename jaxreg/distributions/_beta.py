"""The pieces of the incomplete beta function, written in terms of an F ratio.

Throughout, a = df_den / 2, b = df_num / 2 and x = a / (a + b f), so P(F > f) = I_x(a, b). The
forms are those of DiDonato and Morris (1992): nothing large is subtracted, at any a and b.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import loops, platforms
from jaxreg._core.algebra import polynomial
from jaxreg._core.types import as_constant

_Terms = tuple[Array, Array, Array]
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_HALF_STEP = (1, 1 / 64, -19 / 2**13, 631 / 2**19, -174317 / 2**27, 20491783 / 2**33)
_STIRLING_FROM = 8


def is_double(value: Array) -> bool:
    return value.dtype.itemsize == 8


def _terms_in_a_kernel() -> int:
    """With whole tails in its kernels, a GPU compiles `compare` for three times as long."""
    return 4 if platforms.current().name == "gpu" else 24


def stirling_error(a: Array) -> Array:
    """log Gamma(a) minus Stirling's formula for it. Small arguments are shifted up first."""
    is_small = a < _STIRLING_FROM
    small = jnp.where(is_small, a, 1)
    shifted = small + _STIRLING_FROM
    rising = math.prod(small + i for i in range(1, _STIRLING_FROM))
    shift = (small + 0.5) * jnp.log(shifted / small) - _STIRLING_FROM
    shift += jnp.log(shifted ** (_STIRLING_FROM - 1) / rising)
    inverse = 1 / jnp.where(is_small, shifted, a)
    return inverse * polynomial(_STIRLING, inverse**2) + jnp.where(is_small, shift, 0)


def stirling_slope(a: Array) -> Array:
    """Its derivative, digamma(a) - log(a) + 1 / (2a)."""
    is_small = a < _STIRLING_FROM
    shifted = jnp.where(is_small, a + _STIRLING_FROM, a)
    steps = sum(1 / (a + i) for i in range(1, _STIRLING_FROM)) + (0.5 / a + 0.5 / shifted)
    square = 1 / (shifted * shifted)
    series = square * polynomial([-(2 * k + 1) * c for k, c in enumerate(_STIRLING)], square)
    return series + jnp.where(is_small, jnp.log(shifted / a) - steps, 0)


def deviance(excess: Array, ratio: Array) -> Array:
    """excess - log(ratio), where ratio = 1 + excess and both are given to full precision."""
    near = (excess > -0.5) & (excess < 1)
    small = jnp.where(near, excess, 0)
    r = small / (2 + small)
    terms = tuple(2 / (2 * k + 3) for k in range(15 if is_double(excess) else 7))
    series = r * (small - r**2 * polynomial(terms, r**2))
    return jnp.where(near, series, excess - jnp.log(ratio))


class Point(NamedTuple):
    """A value of F as the beta function sees it."""

    a: Array
    b: Array
    x_ratio: Array
    """x over its value at f = 1."""
    y_ratio: Array
    """1 - x over its value at f = 1."""
    distance: Array
    """a - (a + b) x, which is zero at f = 1."""

    @staticmethod
    def at(f: Array, excess: Array, a: Array, b: Array) -> "Point":
        """`excess` is f - 1, which the caller may know better than the subtraction does."""
        share = b / (a + b)
        x_ratio = 1 / (a / (a + b) + share * f)
        return Point(a, b, x_ratio, f * x_ratio, a * share * (excess * x_ratio))

    def tail_over_density(self) -> Array:
        a, b, x_ratio, y_ratio, distance = self
        x, y = x_ratio * (a / (a + b)), y_ratio * (b / (a + b))
        return tail_over_density(a, b, x, y, distance, depth=24 if is_double(x) else 8)


def half_step_ratio(a: Array) -> Array:
    """Gamma(a + 1/2) / Gamma(a), by a series at a shifted argument."""
    is_small = a < _STIRLING_FROM
    small, w = jnp.where(is_small, a, 1), jnp.where(is_small, a + _STIRLING_FROM, a) - 0.25
    steps = range(_STIRLING_FROM)
    shift = math.prod(small + i for i in steps) / math.prod(small + (i + 0.5) for i in steps)
    return jnp.sqrt(w) * polynomial(_HALF_STEP, 1 / w**2) * jnp.where(is_small, shift, 1)


def log_peak(a: Array, b: Array) -> Array:
    """The log of the density of log F at its mode, f = 1."""
    corrections = stirling_error(a) + stirling_error(b) - stirling_error(a + b)
    return jnp.log(a * (b / (a + b)) / (2 * math.pi)) / 2 - corrections


def log_fall(point: Point) -> Array:
    """How far the log density of log F is below its peak."""
    a, b, x_ratio, y_ratio, distance = point
    return a * deviance(-distance / a, x_ratio) + b * deviance(distance / b, y_ratio)


def tail_over_density(
    a: Array, b: Array, x: Array, y: Array, distance: Array, *, depth: int
) -> Array:
    """I_x(a, b) over the density of log F, by a continued fraction evaluated backwards.

    y is 1 - x. Unrolled, with one division a level, it is a single vectorised loop on a CPU.
    """
    # Everything that grows with a is measured in units of a + 1, so that nothing overflows.
    unit = 1 / (a + 1)
    bx, abx = b * x, (a + b) * x * unit

    def level(tail: Array, m: Array) -> tuple[Array, None]:
        below, above = 1 + (2 * m - 2) * unit, 1 + 2 * m * unit
        shared = m * (bx - m * x) * above
        last = (1 + (m - 1) * unit) * (distance + (1 + m) + m * y)
        numerator = shared * (1 + (m - 2) * unit) * (abx + (m - 1) * x * unit)
        # Each level waits for the one before, so `tail` enters as late as it can.
        constant = below * (shared * unit + below * (m * above + last))
        return numerator / (constant + below * below * above * tail), None

    levels = as_constant(np.arange(depth, 0, -1, dtype=x.dtype))
    tail, _ = loops.scan(level, jnp.zeros_like(distance), levels, unroll=_terms_in_a_kernel())
    return 1 / (a * unit * (distance + 1) + tail)


def area_over_density(middle: Point, width: Array) -> Array:
    """The probability of a short stretch around `middle`, over the density of log F there.

    `width` is the stretch's change in `distance`. The beta density solves a first-order
    differential equation, so its Taylor coefficients follow from a three-term recurrence.
    """
    a, b, x_ratio, y_ratio, distance = middle
    p, q = width / x_ratio / (2 * a), width / y_ratio / (2 * b)
    tilt, bend = distance * (p + q), p * q

    def two_terms(state: _Terms, k: Array) -> tuple[_Terms, None]:
        odd, even, area = state
        odd = ((p - q) * (k + 1) - tilt) * even + bend * (k + 1 - (a + b)) * odd
        odd *= 1 / (k + 1)
        even = ((p - q) * (k + 2) - tilt) * odd + bend * (k + 2 - (a + b)) * even
        even *= 1 / (k + 2)
        return (odd, even, area + even * (1 / (k + 3))), None

    orders = as_constant(np.arange(0, 44 if is_double(p) else 20, 2, dtype=p.dtype))
    ones = jnp.ones_like(tilt)
    (*_, area), _ = loops.scan(
        two_terms, (0 * ones, ones, ones), orders, unroll=_terms_in_a_kernel()
    )
    return 2 * (p + q) * area
