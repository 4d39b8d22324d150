"""Upper tails of t and F, at a cost that does not depend on the arguments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxreg._core.settings import numpy_promotion
from jaxreg._runtime.elementwise import elementwise
from jaxreg.distributions._beta import (
    Point,
    area_over_density,
    half_step_ratio,
    is_double,
    log_fall,
    log_peak,
    tail_over_density,
)

LOG_2 = math.log(2)


class Tail(NamedTuple):
    """exp(exponent) * factor: the upper tail, or the lower one near and below the centre."""

    exponent: Array
    factor: Array
    is_lower: Array
    log_density: Array
    """The log density of log F."""

    def upper(self) -> Array:
        value = jnp.exp(self.exponent) * self.factor
        return jnp.where(self.is_lower, 1 - value, value)

    def log_upper(self) -> Array:
        lower = jnp.exp(self.exponent) * self.factor
        return jnp.where(self.is_lower, jnp.log1p(-lower), self.exponent + jnp.log(self.factor))


def half(df: Array) -> Array:
    """df / 2, with infinity replaced by a value that rounding cannot tell from it."""
    return jnp.minimum(jnp.where(df > 0, df, jnp.nan), 1e22 if is_double(df) else 1e12) / 2


def _representable(f: Array) -> Array:
    tiny = jnp.finfo(f.dtype).tiny
    return jnp.clip(f, 16 * tiny, 1 / (16 * tiny))


def squared_t_tail(f: Array, a: Array, b: Array) -> Tail:
    """The tail of F for b = 1/2. The lower tail is used only where the upper exceeds 0.01."""
    f = _representable(f)
    switch, depth = (6.5, 16) if is_double(f) else (4.0, 8)
    is_lower = f * (a + 2 * switch - 3) < switch * a + 2 * switch - 4
    inverse = 1 / (2 * a + f)
    x, y, distance = 2 * a * inverse, f * inverse, a * ((f - 1) * inverse)
    sides = zip((b, a, y, x, -distance), (a, b, x, y, distance))
    fraction = tail_over_density(*(jnp.where(is_lower, *side) for side in sides), depth=depth)
    exponent = -a * jnp.log1p(f / (2 * a))
    scale = jnp.sqrt(f) * jnp.sqrt(inverse / jnp.pi) * half_step_ratio(a)
    return Tail(exponent, scale * fraction, is_lower, exponent + jnp.log(scale))


def f_tail(f: Array, a: Array, b: Array) -> Tail:
    """The tail of F on the side away from f = 1.

    Near the centre the continued fraction needs ever more terms as a and b grow. There it is
    evaluated two to three standard deviations out, and a series adds the area in between.
    """
    f, peak = _representable(f), log_peak(a, b)
    is_lower = f < 1
    a, b = jnp.where(is_lower, b, a), jnp.where(is_lower, a, b)
    excess = jnp.where(is_lower, (1 - f) / f, f - 1)
    spread = jnp.sqrt(1 / a + 1 / b)
    anchor = jnp.maximum(excess, spread * (2 + 1.3 / (1 + 4 * spread)))
    near, far = Point.at(1 + excess, excess, a, b), Point.at(1 + anchor, anchor, a, b)
    # Fused multiply-adds could leave two equal points a rounding error apart.
    width = jnp.where(anchor > excess, far.distance - near.distance, 0)
    middle = Point(*((start + end) / 2 for start, end in zip(near, far)))
    fall = log_fall(far)
    rise = jnp.where(anchor > excess, fall - log_fall(middle), 0)
    between = jnp.exp(rise) * area_over_density(middle, width)
    return Tail(peak - fall, far.tail_over_density() + between, is_lower, peak - log_fall(near))


def _with_density(density: Callable[..., Array]) -> Callable[..., Callable[..., Array]]:
    """Differentiate a tail in its statistic by the density, and in its df by autodiff."""

    def decorate(tail: Callable[..., Array]) -> Callable[..., Array]:
        wrapped = jax.custom_jvp(tail)

        @numpy_promotion()
        def jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            value = wrapped(*primals)
            change = jnp.zeros_like(value)
            if not isinstance(tangents[0], SymbolicZero):
                change -= density(*primals) * tangents[0]
            for i, tangent in enumerate(tangents[1:], 1):
                if not isinstance(tangent, SymbolicZero):
                    change += jax.jvp(
                        lambda df, i=i: tail(*primals[:i], df, *primals[i + 1 :]),
                        (primals[i],),
                        (tangent,),
                    )[1]
            return value, change

        wrapped.defjvp(jvp, symbolic_zeros=True)
        return elementwise(wrapped)

    return decorate


def _log_t_density(t: Array, df: Array) -> Array:
    a = half(df)
    at_zero = half_step_ratio(a) / jnp.sqrt(2 * jnp.pi * a)
    return jnp.log(at_zero) - (a + 0.5) * jnp.log1p(t**2 / (2 * a))


def _t_density(t: Array, df: Array) -> Array:
    return jnp.exp(_log_t_density(t, df))


def _f_density(f: Array, df_num: Array, df_den: Array) -> Array:
    log_density = f_tail(f, half(df_den), half(df_num)).log_density
    return jnp.where(f < 0, 0, jnp.exp(log_density) / _representable(f))


def at_the_ends(f: Array, p: Array) -> Array:
    return jnp.where(jnp.isnan(p), p, jnp.where(f <= 0, 1, jnp.where(f == jnp.inf, 0, p)))


@_with_density(_t_density)
def t_upper(t: Array, df: Array) -> Array:
    """P(T > t), for arguments of one float type."""
    both = squared_t_tail(t**2, half(df), jnp.asarray(0.5, t.dtype)).upper()
    one_sided = at_the_ends(t**2, both) / 2
    return jnp.where(t < 0, 1 - one_sided, one_sided)


@_with_density(_f_density)
def _f_upper(f: Array, df_num: Array, df_den: Array) -> Array:
    return at_the_ends(f, f_tail(f, half(df_den), half(df_num)).upper())


def _root(f: Array) -> Array:
    """With a gradient at 0."""
    return jnp.where(f == 0, 0, jnp.sqrt(jnp.where(f == 0, 1, f)))


def f_upper(f: Array, df_num: Array | int, df_den: Array) -> Array:
    """P(F > f). A `df_num` known while tracing to be 1 or 2 takes a cheaper form."""
    if isinstance(df_num, int) and df_num == 1:
        return 2 * t_upper(_root(f), df_den)
    if isinstance(df_num, int) and df_num == 2:
        return jnp.exp(log_f_upper(f, 2, df_den))
    return _f_upper(f, jnp.asarray(df_num, f.dtype), df_den)


def logs_at_the_ends(f: Array, log_p: Array) -> Array:
    at_ends = jnp.where(f <= 0, 0, jnp.where(f == jnp.inf, -jnp.inf, log_p))
    return jnp.where(jnp.isnan(log_p), log_p, at_ends)


def _t_hazard(t: Array, df: Array) -> Array:
    """The density over the upper tail, which is how fast the tail's log falls."""
    return jnp.exp(_log_t_density(t, df) - log_t_upper(t, df))


@_with_density(_t_hazard)
def log_t_upper(t: Array, df: Array) -> Array:
    """log P(T > t), which is finite where P underflows."""
    both = squared_t_tail(t**2, half(df), jnp.asarray(0.5, t.dtype)).log_upper()
    beyond = logs_at_the_ends(t**2, both) - LOG_2
    return jnp.where(t < 0, jnp.log1p(-jnp.exp(beyond)), beyond)


def _f_hazard(f: Array, df_num: Array, df_den: Array) -> Array:
    tail = f_tail(f, half(df_den), half(df_num))
    return jnp.where(f < 0, 0, jnp.exp(tail.log_density - tail.log_upper()) / _representable(f))


@_with_density(_f_hazard)
def _log_f_upper(f: Array, df_num: Array, df_den: Array) -> Array:
    return logs_at_the_ends(f, f_tail(f, half(df_den), half(df_num)).log_upper())


def log_f_upper(f: Array, df_num: Array | int, df_den: Array) -> Array:
    """log P(F > f), with the same cheaper forms as `f_upper`."""
    if isinstance(df_num, int) and df_num == 1:
        return LOG_2 + log_t_upper(_root(f), df_den)
    if isinstance(df_num, int) and df_num == 2:
        return -half(df_den) * jnp.log1p(f / half(df_den))
    return _log_f_upper(f, jnp.asarray(df_num, f.dtype), df_den)


def squared_normal_score(t_squared: Array, df: Array) -> Array:
    """The square of the normal deviate with the same tail as t, by Hill's (1970) series."""
    df = jnp.clip(df, 1, 1e9)
    y, b = (df - 0.5) * jnp.log1p(t_squared / df), 48 * (df - 0.5) ** 2
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    return y * (1 + series / b) ** 2
