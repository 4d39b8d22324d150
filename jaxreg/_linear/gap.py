"""The gap between two groups' lines: Rogosa's D(X) and Potthoff's d(X)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import diagonal, divide, dot, settled, some, sweep, total
from jaxreg._core.batching import take
from jaxreg._core.status import Status, first_status, has_numbers, worst
from jaxreg._linear.lines import Covariance, Errors, Lines, Loading, status_of

T = TypeVar("T")


class Estimate(NamedTuple):
    value: Array
    variance: Array
    df: Array
    status: Array


class Gap(NamedTuple):
    """A line with its covariance, written about `centre` to avoid cancellation far from x = 0."""

    origin: Array
    centre: Array
    level: Array
    slope: Array
    covariance: Covariance
    parts: Covariance | None
    """Each group's term of `covariance`, where their variances are estimated apart."""
    group_df: Array
    df: Array
    status: Array

    def at(self, x: Array) -> Estimate:
        return self.off_centre((x - self.origin) - self.centre)

    def at_centre(self) -> Estimate:
        return self.off_centre(np.zeros(self.centre.shape, self.centre.dtype))

    def off_centre(self, by: Any) -> Estimate:
        """The gap and its variance (Rogosa 1980, eq. 3), `by` away from the centre."""
        return self._estimate(self.level + dot(self.slope, by), lambda part: part.moved(by).level)

    def slope_along(self, covariate: Any) -> Estimate:
        return self._estimate(
            self.slope[covariate], lambda part: part.slope[..., covariate, covariate]
        )

    def _estimate(self, value: Array, variance_in: Callable[[Covariance], Array]) -> Estimate:
        variance, df = variance_in(self.covariance), self.df
        if self.parts is not None:
            # Satterthwaite: the df of a sum of variance estimates, from their shares of it.
            shares = divide(variance_in(self.parts), variance)
            df = divide(1.0, total(divide(shares**2, self.group_df)))
        return Estimate(value, variance, df, self.status)


def _covariance(
    lines: Lines, errors: Errors, signs: dict[int, Any], at: Array
) -> tuple[Covariance, Covariance | None]:
    """The covariance at `at` of the sum of sign * line over (sign, group) items, and its parts."""
    own, terms = [], []
    for sign, group in signs.items():
        by = at - lines.centre[group]
        own.append(take(errors.own, group).moved(by))
        terms.append([sign * each for each in take(errors.loading, group).moved(by)])
    loading = Loading(*(functools.reduce(jnp.add, each) for each in zip(*terms)))
    shared = [loading.covariance(errors.shared)] if errors.shared.size else []
    covariance = functools.reduce(Covariance.plus, own + shared)
    if errors.shared_parts is None:
        return covariance, None
    parts, codes = loading.covariance(errors.shared_parts), jnp.arange(len(errors.shared_parts))
    for group, each in zip(signs.values(), own):
        parts = parts.plus(each.scaled(codes == group))
    return covariance, parts


def _combination(lines: Lines, signs: dict[int, Any], centre: Array) -> Gap:
    groups = signs.values()

    def signed(value: Callable[[Any], Array]) -> Array:
        return functools.reduce(jnp.add, (sign * value(group) for sign, group in signs.items()))

    covariance, parts = _covariance(lines, lines.errors, signs, centre)
    status = status_of(lines, jnp.stack([lines.group_status[group] for group in groups]))
    if lines.errors.is_robust:
        # These groups' points may lie on their lines while other groups' points do not.
        exact = sum(lines.sse[group] for group in groups) == 0
        exact |= some(diagonal(covariance.slope) <= 0)
        status = worst(status, first_status((exact, Status.PERFECT_FIT)))
    return Gap(
        settled(lines.origin[: lines.n_free]),
        centre,
        settled(signed(lambda group: lines.level_at(centre, group))),
        settled(signed(lambda group: lines.slope[group])),
        settled(covariance),
        parts,
        lines.group_df,
        settled(lines.df),
        status,
    )


def gap_between(lines: Lines, reference: Any, other: Any) -> Gap:
    """`other` minus `reference`, about the centre of accuracy (Rogosa 1980, eq. 4).

    That is the x at which the design estimates the gap best. It does not depend on y.
    """
    signs, start = {-1: reference, 1: other}, lines.centre[reference]
    if lines.n_free == 0:
        return _combination(lines, signs, start)
    design, _ = _covariance(lines, lines.design, signs, start)
    step = sweep(design.slope, design.cross[:, None]).solution[:, 0]
    return _combination(lines, signs, settled(start - step))


Codes = tuple[tuple[int, int], ...] | None
"""Each pair's (reference, other), or None for the one pair of two groups."""
_PAIR_AXES = Gap(None, 0, 0, 0, 0, 0, None, None, 0)  # type: ignore[arg-type]
"""Which fields differ by pair. Since df does not, neither do critical values."""


def gaps_between(lines: Lines, pairs: Codes) -> Gap:
    """Every pair's gap, for `for_pairs`."""
    if pairs is None:
        return gap_between(lines, 0, 1)
    between = jax.vmap(functools.partial(gap_between, lines), out_axes=_PAIR_AXES)
    return between(*np.array(pairs, np.int32).T)


def for_pairs(function: Callable[..., T], gaps: Gap, *others: Any) -> T:
    """`function(gap, *others)` for each pair, with an axis of pairs if `gaps` has one."""
    if gaps.level.ndim == 0:
        return function(gaps, *others)
    axes = [_PAIR_AXES if isinstance(other, Gap) else 0 for other in others]
    return jax.vmap(function, (_PAIR_AXES, *axes))(gaps, *others)


def line_of(lines: Lines, group: Any) -> Gap:
    """One group's own line, as its gap from y = 0."""
    gap = _combination(lines, {1: group}, lines.centre[group])
    return gap._replace(level=gap.level + lines.origin[-1])


class Axis(NamedTuple):
    """For one covariate, the scale on which t = (t_level + t_slope s) / sqrt(1 + s^2).

    s = (x - gap centre - shift) / scale is 0 where the gap's variance is least.
    """

    shift: Array
    scale: Array
    t_level: Array
    t_slope: Array
    centre: tuple[Array, Array]

    @staticmethod
    def of(gap: Gap) -> "Axis":
        # As in `t_ratio`, stand-ins keep a bad dataset's NaN out of shared gradients.
        valid = has_numbers(gap.status)
        slope_variance = jnp.where(valid, gap.covariance.slope[0, 0], 1)
        shift = -gap.covariance.cross[0] / slope_variance
        least = gap.off_centre(shift[None])
        variance = jnp.where(valid, least.variance, 1)
        precision, slope_precision = lax.rsqrt(variance), lax.rsqrt(slope_variance)
        t_level, t_slope = least.value * precision, gap.slope[0] * slope_precision
        scale = variance * precision * slope_precision
        return Axis(shift, scale, t_level, t_slope, (gap.origin[0], gap.centre[0]))

    def x(self, s: Array) -> Array:
        return self.centre[0] + (self.centre[1] + self.shift + self.scale * s)

    def angle(self, x: Array) -> Array:
        """The correlation of the gap at two points is the cosine of the angle between them."""
        return jnp.arctan(((x - self.centre[0]) - self.centre[1] - self.shift) / self.scale)
