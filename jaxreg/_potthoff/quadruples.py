"""Counting, numbering and correlating the quadruples (i, I, j, J) of conditions (2.1)-(2.2).

Potthoff's sum of arcsines is here as he wrote it, over every pair of quadruples, in tiles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import loops, platforms, reductions
from jaxreg._core.batching import take
from jaxreg._core.counts import Count
from jaxreg._potthoff.samples import Sample, n_slots, rank_in
from jaxreg._runtime.placement import Placement


class Quadruples(NamedTuple):
    """Positions in the sorted samples: i, I in the first and j, J in the second."""

    i: Array
    big_i: Array
    j: Array
    big_j: Array

    def swapped(self) -> "Quadruples":
        """The same quadruples when the groups change roles."""
        return Quadruples(self.j, self.big_j, self.i, self.big_i)

    def spans(self, first: Sample, second: Sample) -> tuple[Array, Array]:
        """X_I - W_j and W_J - X_i: V's weights on rows i and I, and on rows J and j."""
        return first.x[self.big_i] - second.x[self.j], second.x[self.big_j] - first.x[self.i]

    def is_valid(self, first: Sample, second: Sample) -> Array:
        a, b = self.spans(first, second)
        ordered = first.is_pair(self.i, self.big_i) & second.is_pair(self.j, self.big_j)
        # Four rows at one x can be ranked at random, but their V would be 0 / 0.
        return ordered & (a >= 0) & (b >= 0) & (a + b > 0)


class Partners(NamedTuple):
    """The pairs (j, J) that complete each (i, I), counted and numbered without listing them.

    J starts at the first W >= X_i. Up to X_I it takes every j that ranks below it; past X_I it
    takes every j with W_j <= X_I.
    """

    first: Sample
    start: Array
    stop: Array
    running: Array

    @staticmethod
    def of(first: Sample, second: Sample) -> "Partners":
        start, stop = (
            jnp.minimum(rank_in(second.x, first.x, side), second.n) for side in ("left", "right")
        )
        return Partners(first, start, stop, jnp.cumulative_sum(second.below, include_initial=True))

    def _inner(self, i: Array, big_i: Array) -> tuple[Array, Array]:
        start, stop, tied = self.start[i], self.stop[big_i], self.first.x[i] == self.first.x[big_i]
        return jnp.where(
            tied, (stop - start) * start, self.running[stop] - self.running[start]
        ), tied

    def counts(self, second: Sample) -> Array:
        """The number of quadruples for each (i, I), as an upper triangle."""
        big_i = jnp.arange(self.start.size)
        i = big_i[:, None]
        count = self._inner(i, big_i)[0] + (second.n - self.stop) * self.stop
        return jnp.where(self.first.is_pair(i, big_i), count, 0).astype(jnp.int32)

    def numbered(self, i: Array, big_i: Array, number: Array) -> Quadruples:
        """The quadruple with this number among those of (i, I)."""
        start, stop, (inner, tied) = self.start[i], self.stop[big_i], self._inner(i, big_i)
        position = self.running[start] + number
        big_j = rank_in(self.running, position, "right") - 1
        beyond = number >= inner
        step, j = jnp.divmod(
            number - jnp.where(beyond, inner, 0), jnp.maximum(jnp.where(beyond, stop, start), 1)
        )
        regular = beyond | tied
        return Quadruples(
            i,
            big_i,
            jnp.where(regular, j, position - self.running[big_j]),
            jnp.where(regular, jnp.where(beyond, stop, start) + step, big_j),
        )


def _running_counts(counts: Array, start: Count) -> Array:
    """The quadruples before each pair (i, I), less `start`. It is cut off at +-2^30."""
    every = Count.of(counts)
    along = jnp.cumsum(every.rough, 1)  # Summing by rows keeps the floats near enough.
    rough = (along + (jnp.cumsum(along[:, -1]) - along[:, -1])[:, None]).ravel()
    wrapped = jnp.cumsum(every.wrapped.ravel())
    running = Count(jnp.pad(wrapped, (1, 0)), jnp.pad(rough, (1, 0))) - start
    near = lax.bitcast_convert_type(running.wrapped, jnp.int32)
    is_near = jnp.abs(running.value()) < 2**30
    return jnp.where(is_near, near, jnp.where(running.value() > 0, 2**30, -(2**30)))


def listed_quadruples(
    first: Sample, second: Sample, start: Count, size: int
) -> tuple[Quadruples, Array]:
    """`size` quadruples from the one numbered `start` on, and which of the entries are real."""
    partners = Partners.of(first, second)
    running = _running_counts(partners.counts(second), start)
    number = jnp.arange(size, dtype=jnp.int32)
    pair = rank_in(running, number, "right") - 1
    i, big_i = jnp.divmod(pair, first.x.size)
    return partners.numbered(i, big_i, number - running[pair]), number < running[-1]


class Contrast(NamedTuple):
    """V as a unit combination of two errors of one group."""

    lower: Array
    upper: Array
    on_lower: Array
    on_upper: Array

    @staticmethod
    def of(quadruples: Quadruples, first: Sample, second: Sample, real: Array) -> "Contrast":
        a, b = quadruples.spans(first, second)
        weights = (jnp.where(real, span / jnp.hypot(a, b), 0) for span in (a, b))
        return Contrast(quadruples.i, quadruples.big_i, *weights)

    def correlation(self, other: "Contrast") -> Array:
        """Potthoff's (2.9), and (2.10) when the groups have changed roles."""
        return sum(  # type: ignore[return-value]
            jnp.where(row == other_row, weight * other_weight, 0)
            for row, weight in zip(self[:2], self[2:])
            for other_row, other_weight in zip(other[:2], other[2:])
        )

    def arcsine(self, other: "Contrast") -> Array:
        """arcsin of the correlation, without losing half its digits where that is near 1."""
        rho = self.correlation(other)
        same_rows = (self.lower == other.lower) & (self.upper == other.upper) & (rho > 0)
        sine = jnp.abs(self.on_lower * other.on_upper - self.on_upper * other.on_lower)
        return jnp.arctan2(rho, jnp.where(same_rows, sine, jnp.sqrt(jnp.maximum(1 - rho**2, 0))))


def quadruples_at_once() -> int:
    """Of Q, and over the datasets of a step."""
    return platforms.in_a_step(512)


def most_listed() -> int:
    """Up to this many quadruples, listing their values is faster than searching."""
    return platforms.in_a_step(16 if platforms.current() == platforms.NUMPY else 64)


def dense_tile() -> int:
    return platforms.side_of(platforms.in_a_step(128))


def dense_sum(first: Sample, second: Sample, placement: Placement) -> Array:
    """The sum over ordered pairs, the diagonal included."""
    slots = n_slots(first.x.size, second.x.size)
    tile = min(dense_tile(), slots)
    n_tiles = -(-slots // tile)
    quadruples, real = listed_quadruples(first, second, Count.known(0), n_tiles * tile)
    contrasts = Contrast.of(quadruples, first, second, real)
    tiles = jax.tree.map(lambda leaf: leaf.reshape(n_tiles, tile), contrasts)

    def strip(row: Array) -> Array:
        down = jax.tree.map(lambda leaf: leaf[row, :, None], tiles)

        def add(column: Array, total: Array) -> Array:
            terms = down.arcsine(take(tiles, column))
            return total + jnp.where(column == row, 1, 2) * reductions.sums([terms.ravel()])[0]

        return loops.fori_loop(jnp.int32(0), row + 1, add, jnp.zeros((), first.x.dtype))

    return placement.sum_steps(strip, n_tiles, -(-real.sum() // tile))
