"""Signs and order statistics of a set of values that may be too large to list."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.batching import take
from jaxreg._core.sorting import sort_kept
from jaxreg._potthoff.counts import Count

MAX_LISTED = 2**19
"""Up to this many values, listing and sorting them is faster than searching."""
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
        ordered = sort_kept(values.ravel(), self.real.ravel())
        return ordered[(doubled_ranks.wrapped // 2).astype(jnp.int32)]


class _Search(NamedTuple):
    point: Array
    low: Array
    high: Array
    last_point: Array
    last_miss: Array
    bisected: Array
    probes_left: Array


class Searched:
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
        def next_rank(previous: Array, index: Array) -> tuple[Array, Array]:
            rank = take(doubled_ranks, index)
            # Two middle ranks are neighbours, so the second starts where the first ended.
            adjacent = (index > 0) & (jnp.abs((rank - take(doubled_ranks, index - 1)).value()) <= 2)
            is_zero = _miss(self._at_zero, total, rank) == 0
            value = self._find(
                total, rank, jnp.where(adjacent, previous, jnp.nan), wanted[index] & ~is_zero
            )
            value = jnp.where(is_zero, 0, value)
            return value, value

        return lax.scan(next_rank, self._bounds[0], jnp.arange(wanted.size))[1]

    def _quantile(self, share: Array) -> Array:
        return self._pilot[
            jnp.clip(share * self._pilot_size, 0, self._pilot_size - 1).astype(jnp.int32)
        ]

    def _find(self, total: Count, doubled_rank: Count, start: Array, wanted: Array) -> Array:
        """The secant method on the count, each step moved onto a real value near it.

        It ends when a probe shows that the point is the value of that rank. Bisection takes over
        whenever the miss fails to halve, as it does among heavy ties.
        """
        dtype = start.dtype
        size = total.value().astype(dtype)
        share = doubled_rank.value().astype(dtype) / (2 * size)
        lean = jnp.where(share < 0.5, 0.05, -0.05).astype(dtype)

        def step(state: _Search) -> _Search:
            point, probe = state.point, self._probe(state.point)
            miss = _miss(probe, total, doubled_rank).astype(dtype)
            low, high = (
                jnp.where(miss < 0, point, state.low),
                jnp.where(miss > 0, point, state.high),
            )
            guess = point - miss * ((point - state.last_point) / (miss - state.last_miss))
            stalled = (jnp.abs(miss) > jnp.abs(state.last_miss) / 2) & ~state.bisected
            bisect = stalled | ~((low < guess) & (guess < high))
            guess = jnp.where(bisect, low / 2 + high / 2, guess)
            inside = (low < probe.nearby) & (probe.nearby < high)
            distance = jnp.where(inside, jnp.abs(probe.nearby - guess), jnp.inf)
            nearest = jnp.argmin(distance)
            reach = jnp.where(jnp.abs(miss) < 4, jnp.inf, jnp.abs(guess - point) / 2)
            guess = jnp.where(distance[nearest] < reach, probe.nearby[nearest], guess)
            done = (miss == 0) | ~((low < guess) & (guess < high))
            left = jnp.where(done, 0, state.probes_left - 1)
            return _Search(jnp.where(done, point, guess), low, high, point, miss, bisect, left)

        first = _Search(
            jnp.where(jnp.isnan(start), self._quantile(share), start),
            *self._bounds,
            self._quantile(share + lean),
            lean * size,
            jnp.array(True),
            jnp.where(wanted, _MAX_PROBES, 0),
        )
        return lax.while_loop(lambda state: state.probes_left > 0, step, first).point


def _miss(probe: Probe, total: Count, doubled_rank: Count) -> Array:
    """By how many ranks the point is too high (or, if negative, too low); 0 if it is the value."""
    too_high = (probe.below + probe.below - doubled_rank).value()
    through = total - probe.above
    too_low = (through + through - doubled_rank).value()
    return jnp.where(too_high > 0, too_high, jnp.where(too_low <= 0, too_low - 1, 0)) / 2
