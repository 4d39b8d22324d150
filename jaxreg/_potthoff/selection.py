"""Signs and order statistics of a set of values that may be too large to list."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._core.batching import take
from jaxreg._core.counts import Count
from jaxreg._core.sorting import order_statistics, sort_kept

PILOT = 4096
_MAX_PROBES = 400


class Probe(NamedTuple):
    """How the values lie around a point. Those within rounding of it are on neither side."""

    below: Count
    above: Count
    nearby: Array
    """Some of the values, among them most of the nearest. NaN is padding."""


class Values(Protocol):
    def signs(self) -> tuple[Count, Count]:
        """How many values are negative, and how many positive."""

    def select(self, total: Count, doubled_ranks: Count, wanted: Array) -> Array:
        """The values at ranks floor(doubled_ranks / 2), counted from 0, where wanted."""


class Listed(NamedTuple):
    """All the values, with those within `tolerance` of zero taken to be zero."""

    values: Array
    tolerance: Array
    real: Array

    def signs(self) -> tuple[Count, Count]:
        below, above = (self.real & (side > self.tolerance) for side in (-self.values, self.values))
        return Count.of(below.sum(dtype=jnp.int32)), Count.of(above.sum(dtype=jnp.int32))

    def select(self, total: Count, doubled_ranks: Count, wanted: Array) -> Array:
        values = jnp.where(jnp.abs(self.values) > self.tolerance, self.values, 0)
        ranks = (doubled_ranks.wrapped // 2).astype(jnp.int32)
        return order_statistics(values.ravel(), self.real.ravel(), ranks)


class _Bracket(NamedTuple):
    point: Array
    low: Array
    high: Array
    last_point: Array
    last_miss: Array
    last_probe: Probe
    bisected: Array
    probes_left: Array


class _Found(NamedTuple):
    point: Array
    probe: Probe


class ProbedValues:
    """Values known through probes, a random `pilot` sample of them, and bounds on them."""

    def __init__(
        self, probe: Callable[[Array], Probe], pilot: Array, low: Array, high: Array
    ) -> None:
        self._probe, self._pilot = probe, sort_kept(pilot, ~jnp.isnan(pilot))
        self._pilot_size = (~jnp.isnan(pilot)).sum()
        slack = (high - low) / 16 + 16 * jnp.finfo(low.dtype).eps * jnp.maximum(
            jnp.abs(low), jnp.abs(high)
        )
        self._bounds = low - slack, high + slack
        self._at_zero = probe(jnp.zeros_like(low))

    def signs(self) -> tuple[Count, Count]:
        return self._at_zero.below, self._at_zero.above

    def select(self, total: Count, doubled_ranks: Count, wanted: Array) -> Array:
        def next_rank(previous: _Found, index: Array) -> tuple[_Found, Array]:
            rank = take(doubled_ranks, index)
            # Two middle ranks are neighbours, so the second starts where the first ended.
            adjacent = (index > 0) & (jnp.abs((rank - take(doubled_ranks, index - 1)).value()) <= 2)
            is_zero = _miss(self._at_zero, total, rank) == 0
            start = previous._replace(point=jnp.where(adjacent, previous.point, jnp.nan))
            found = self._find(total, rank, start, wanted[index] & ~is_zero)
            return found, jnp.where(is_zero, 0, found.point)

        nothing = _Found(jnp.nan * self._bounds[0], self._at_zero)
        return loops.scan(next_rank, nothing, jnp.arange(wanted.size))[1]

    def _quantile(self, share: Array) -> Array:
        """Half way between two of the pilot's values, since a probe on a value costs more."""
        places = jnp.clip(share * self._pilot_size + jnp.arange(2), 0, self._pilot_size - 1)
        return (self._pilot[places.astype(jnp.int32)] / 2).sum()

    def _find(self, total: Count, doubled_rank: Count, start: _Found, wanted: Array) -> _Found:
        """The secant method on the count, until a probe shows that the point has that rank.

        Bisection takes over whenever the miss fails to halve, as it does among heavy ties. The
        point is NaN if it was not `wanted`.
        """
        dtype = start.point.dtype
        size = total.value().astype(dtype)
        share = doubled_rank.value().astype(dtype) / (2 * size)
        lean = jnp.where(share < 0.5, 0.05, -0.05).astype(dtype)

        def step(state: _Bracket) -> _Bracket:
            point = state.point
            is_known = (state.probes_left == _MAX_PROBES) & (point == start.point)
            probe = loops.cond(is_known, lambda _: state.last_probe, self._probe, point)
            miss = _miss(probe, total, doubled_rank).astype(dtype)
            low = jnp.where(miss < 0, point, state.low)
            high = jnp.where(miss > 0, point, state.high)
            guess = point - miss * ((point - state.last_point) / (miss - state.last_miss))
            stalled = (jnp.abs(miss) > jnp.abs(state.last_miss) / 2) & ~state.bisected
            bisect = stalled | ~((low < guess) & (guess < high))
            guess = jnp.where(bisect, low / 2 + high / 2, guess)
            inside = (low < probe.nearby) & (probe.nearby < high)
            has_ties = (total - probe.below - probe.above).value() > 0
            onto_value = _onto_a_value(guess, point, probe.nearby, inside, miss)
            guess = jnp.where(has_ties | bisect | (jnp.abs(miss) < 4), onto_value, guess)
            is_close = ~stalled & (jnp.abs(miss) < probe.nearby.size ** (2 / 3) / 4) & (miss != 0)
            counted = loops.cond(is_close, _along, lambda *_: guess, probe.nearby, inside, miss)
            guess = jnp.where(jnp.isfinite(counted), counted, guess)
            done = (miss == 0) | ~((low < guess) & (guess < high))
            left = jnp.where(done, 0, state.probes_left - 1)
            return _Bracket(guess, low, high, point, miss, probe, bisect, left)

        first = _Bracket(
            jnp.where(jnp.isnan(start.point), self._quantile(share), start.point),
            *self._bounds,
            self._quantile(share + lean),
            lean * size,
            start.probe,
            jnp.array(True),
            jnp.where(wanted, _MAX_PROBES, 0),
        )
        last = loops.while_loop(lambda state: state.probes_left > 0, step, first)
        return _Found(jnp.where(wanted, last.last_point, jnp.nan), last.last_probe)


def _miss(probe: Probe, total: Count, doubled_rank: Count) -> Array:
    """By how many ranks the point is too high (or, if negative, too low); 0 if it is the value."""
    too_high = (probe.below + probe.below - doubled_rank).value()
    through = total - probe.above
    too_low = (through + through - doubled_rank).value()
    return jnp.where(too_high > 0, too_high, jnp.where(too_low <= 0, too_low - 1, 0)) / 2


def _onto_a_value(guess: Array, point: Array, nearby: Array, inside: Array, miss: Array) -> Array:
    """The nearest value to the guess, unless that would change the step by much."""
    distance = jnp.where(inside, jnp.abs(nearby - guess), jnp.inf)
    nearest = jnp.argmin(distance)
    reach = jnp.where(jnp.abs(miss) < 4, jnp.inf, jnp.abs(guess - point) / 2)
    return jnp.where(distance[nearest] < reach, nearby[nearest], guess)


def _along(nearby: Array, inside: Array, miss: Array) -> Array:
    """The value that makes up the miss, if none on the way is left out of `nearby`."""
    direction, places = -jnp.sign(miss), jnp.ceil(jnp.abs(miss)).astype(jnp.int32)
    # A second rank keeps the counts in one fused pass.
    return direction * order_statistics(direction * nearby, inside, places - jnp.arange(1, 3))[0]
