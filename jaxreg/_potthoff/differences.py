"""Potthoff's V: each quadruple's estimate of the gap between two parallel lines (eq. 2.3)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import loops, platforms
from jaxreg._core.counts import Count
from jaxreg._core.ordinals import to_ordinal
from jaxreg._potthoff.bound import count_quadruples
from jaxreg._potthoff.quadruples import Quadruples, most_listed
from jaxreg._potthoff.samples import Sample, n_slots, rank_in, rounding
from jaxreg._potthoff.sampling import random_quadruples
from jaxreg._potthoff.selection import PILOT, Listed, Probe, ProbedValues, Values


class _Sides(NamedTuple):
    below: Count
    above: Count
    order: Array
    """Of the chords, by slope."""
    next_sign: Array
    """The side that is still to be counted, or 0."""


class Differences:
    """V is built from chords: segments from a row of group 0 to a row of group 1.

    V > 0 exactly when the chord from i to J is steeper than the chord from I to j.
    """

    def __init__(self, first: Sample, second: Sample, y0: Array, y1: Array) -> None:
        self.first, self.second = first, second
        self.y0, self.y1 = y0[first.order], y1[second.order]
        self._x_error, self._y_error = rounding(first.x, second.x), rounding(y0, y1)

    def _chord(self, i: Array, j: Array, shift: Array | float = 0.0) -> tuple[Array, ...]:
        """The run and rise from row i to row j, and bounds on their rounding errors."""
        x, w, y, z = self.first.x[i], self.second.x[j], self.y0[i], self.y1[j]
        run, rise, eps = w - x, z - y, jnp.finfo(x.dtype).eps
        run_error = jnp.where(run == 0, 0, self._x_error * (jnp.abs(x) + jnp.abs(w)))
        rise_error = self._y_error * (jnp.abs(y) + jnp.abs(z)) + 2 * eps * jnp.abs(rise)
        return run, rise - shift, run_error, rise_error + 2 * eps * jnp.abs(shift)

    def at(self, quadruples: Quadruples) -> Listed:
        b, rise_b, run_error_b, rise_error_b = self._chord(quadruples.i, quadruples.big_j)
        a, rise_a, run_error_a, rise_error_a = self._chord(quadruples.big_i, quadruples.j)
        a, width = -a, b - a
        error = a * rise_error_b + b * rise_error_a
        error += jnp.abs(rise_b) * run_error_a + jnp.abs(rise_a) * run_error_b
        real = quadruples.is_valid(self.first, self.second)
        return Listed((a * rise_b + b * rise_a) / width, error / width, real)

    def _real_values(self, quadruples: Quadruples) -> Array:
        listed = self.at(quadruples)
        return jnp.where(listed.real, listed.values, jnp.nan)

    def values(self) -> Values:
        """Listed if they are few, and otherwise searched."""
        first, second = self.first, self.second
        if n_slots(first.x.size, second.x.size) <= most_listed():
            (i, big_i, _), (j, big_j, _) = first.pairs(), second.pairs()
            return self.at(Quadruples(i[:, None], big_i[:, None], j, big_j))
        pilot = self._real_values(random_quadruples(first, second, jax.random.key(0), PILOT))
        # V is a weighted mean of two rises.
        low = jnp.nanmin(self.y1, where=second.present, initial=jnp.inf)
        high = jnp.nanmax(self.y1, where=second.present, initial=-jnp.inf)
        low -= jnp.nanmax(self.y0, where=first.present, initial=-jnp.inf)
        high -= jnp.nanmin(self.y0, where=first.present, initial=jnp.inf)
        return ProbedValues(self._probe, pilot, low, high)

    def _vertical_counts(self, i: Array, j: Array) -> Array:
        """For a vertical chord, the number of quadruples whose V is that chord's rise."""
        first, second = self.first, self.second

        def tied(sample: Sample) -> tuple[Array, Array]:
            lower = sample.below - rank_in(sample.x, sample.x, "left")
            return lower, sample.above - (sample.n - rank_in(sample.x, sample.x, "right"))

        (lower0, upper0), (lower1, upper1) = tied(first), tied(second)
        as_lower = first.above[i] * second.below[j] - upper0[i] * lower1[j]
        return as_lower + first.below[i] * second.above[j] - lower0[i] * upper1[j]

    def _probe(self, shift: Array) -> Probe:
        """Count V on each side of `shift` by sorting the m n chords.

        Each side takes a sort of its own, unless the first shows that no V is within rounding.
        """
        first, second = self.first, self.second
        m, n = first.x.size, second.x.size
        i, j = jnp.arange(m, dtype=jnp.int32)[:, None], jnp.arange(n, dtype=jnp.int32)
        run, rise, run_error, rise_error = self._chord(i, j, shift)
        present = first.present[:, None] & second.present
        vertical = jnp.where(present & (run == 0), self._vertical_counts(i, j), 0)
        slope = rise / run
        error = (rise_error + jnp.abs(slope) * run_error) / run

        heading = jnp.where(present, jnp.sign(run), 0).astype(jnp.int32)

        def key_of(sign: Array) -> Array:
            # Each chord is moved by its error against the count, and so is a tie in the last bit.
            key = (to_ordinal(sign * slope - error) & ~1) | (run < 0)
            return jnp.where(heading == 0, jnp.iinfo(key.dtype).max, key).ravel()

        def count_side(sides: _Sides) -> _Sides:
            sign = sides.next_sign
            keys = key_of(sign), (i * n + j).ravel()
            _, order = lax.sort(keys, num_keys=1, is_stable=False)
            (row0, row1), headings = jnp.divmod(order, n), heading.ravel()[order]
            count = _dominated(headings, first.below[row0], second.below[row1], m, n)
            count += Count.total(jnp.where(sign * rise > rise_error, vertical, 0))
            other_keys = key_of(-sign)[order]
            is_clear = ((other_keys[1:] < other_keys[:-1]) | (headings[1:] == 0)).all()
            is_clear &= ~((vertical > 0) & (jnp.abs(rise) <= rise_error)).any()
            above = jax.tree.map(partial(jnp.where, sign > 0), count, sides.above)
            below = jax.tree.map(partial(jnp.where, sign > 0), total - count, count)
            return _Sides(below, above, order, jnp.where((sign > 0) & ~is_clear, -sign, 0))

        total = count_quadruples(first, second)
        start = _Sides(total, total, (i * n + j).ravel(), jnp.ones_like(shift))
        sides = loops.while_loop(lambda sides: sides.next_sign != 0, count_side, start)
        row0, row1 = jnp.divmod(sides.order, n)
        ends0, ends1 = (row0[:-1], row0[1:]), (row1[:-1], row1[1:])
        # Chords that are neighbours in slope are the next to change places.
        neighbours = Quadruples(
            jnp.minimum(*ends0), jnp.maximum(*ends0), jnp.minimum(*ends1), jnp.maximum(*ends1)
        )
        rises = jnp.where(vertical > 0, self._chord(i, j)[1], jnp.nan)
        nearby = jnp.append(self._real_values(neighbours), rises)
        return Probe(sides.below, sides.above, nearby)


def _dominated(heading: Array, rank0: Array, rank1: Array, m: int, n: int) -> Count:
    """Count the quadruples in which the leftward chord (I, j) precedes the rightward (i, J).

    They need I above i and j below J. Since j not below J already puts I above i, the count is
    that of the first condition less that of the second's failure.
    """
    # Each chord of a block is compared with all the others in it.
    widest = 256 if platforms.current() == platforms.NUMPY else 1024
    width = min(max(1 << (max(m, n).bit_length() - 1), 32), widest)
    heading, rank0, rank1 = (
        jnp.pad(values, (0, -values.size % width)).reshape(-1, width)
        for values in (heading, rank0, rank1)
    )
    met = _earlier_at_least(jnp.where(heading < 0, rank0, -1), rank0 + 1, m)
    failed = _earlier_at_least(jnp.where(heading < 0, rank1, -1), rank1, n)
    return Count.total(jnp.where(heading > 0, met - failed, 0))


def _earlier_at_least(rank: Array, least: Array, size: int) -> Array:
    """For each place in a sequence, how many earlier ranks are at least its `least`.

    The sequence is cut into blocks, (blocks, width). Ranks lie from -1 to `size` - 1. Those of
    earlier blocks are looked up in a running histogram, and those of its own are compared with it.
    """
    n_blocks, width = rank.shape
    start = (size + 2) * jnp.arange(n_blocks, dtype=jnp.int32)[:, None] + 1
    histograms = jnp.zeros(n_blocks * (size + 2), jnp.int32)
    histograms = histograms.at[(start + rank).ravel()].add(1, wrap_negative_indices=False)
    at_least = lax.cumsum(histograms.reshape(n_blocks, -1), 1, reverse=True)
    if platforms.current().is_accelerator:
        earlier = lax.cumsum(at_least, 0) - at_least
    else:
        earlier = loops.scan(lambda total, row: (total + row, total), 0 * at_least[0], at_least)[1]
    places = earlier.ravel().at[start + least]
    in_earlier_blocks = places.get(mode="clip", wrap_negative_indices=False)

    # Each block's first place comes first, so that a lag within the blocks is a shift of all.
    own_rank, own_least = (values.astype(jnp.int16).T.ravel() for values in (rank, least))
    padded = jnp.pad(own_rank, (rank.size, 0), constant_values=-1)

    def with_lag(lag: Array, counts: Array) -> Array:
        lagged = lax.dynamic_slice_in_dim(padded, (width - lag) * n_blocks, rank.size)
        return counts + (lagged >= own_least)

    in_own_block = loops.fori_loop(1, width, with_lag, jnp.zeros_like(own_least))
    return in_earlier_blocks + in_own_block.reshape(width, n_blocks).T
