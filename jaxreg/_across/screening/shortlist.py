"""The strongest pairs so far, or each variable's best partner, in bounded memory.

A pair is noted only if it beats the bar: the weakest pair that was kept when the list was last
sorted and cut. Soon few do, and a tile's runs of scores are passed over by their maxima alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops, platforms, reductions
from jaxreg._core.batching import take
from jaxreg._core.counts import Count

RUN = 64
"""A tile's width is a multiple of this."""
NOBODY = -1
"""The strength and the indexes of an empty place."""


def _runs_offered() -> int:
    """At once, of a tile's scores to the shortlist."""
    return 1024 if platforms.is_accelerator() else 32


class Entries(NamedTuple):
    strength: Array
    """The bits of a score, which is not negative, and so are in the same order."""
    x_index: Array
    y_index: Array

    def beat(self, other: "Entries") -> Array:
        """Among equals, the lower x wins, and then the lower y."""
        is_earlier = jnp.where(
            self.x_index == other.x_index,
            self.y_index < other.y_index,
            self.x_index < other.x_index,
        )
        return jnp.where(
            self.strength == other.strength, is_earlier, self.strength > other.strength
        )

    def best_first(self) -> "Entries":
        weakness, *indexes = lax.sort((~self.strength, *self[1:]), num_keys=3, is_stable=False)
        return Entries(~weakness, *indexes)


class Shortlist(NamedTuple):
    entries: Entries
    size: Array
    bar: Entries
    n_tests: Count

    @staticmethod
    def empty(top: int, dtype: np.dtype, n_devices: int) -> "Shortlist":
        """One for each device, along a first axis."""
        types = (f"int{8 * dtype.itemsize}", "int32", "int32")
        room = 2 * top + _runs_offered() * RUN
        entries = Entries._make(np.full(room, NOBODY, kind) for kind in types)
        one = Shortlist._make([entries, np.int32(0), take(entries, 0), Count.known(0)])
        return jax.tree.map(lambda leaf: np.stack([leaf] * n_devices), one)

    @property
    def top(self) -> int:
        return (self.entries.strength.shape[-1] - _runs_offered() * RUN) // 2

    def with_tile(self, scores: Array, x_index: Array, y_index: Array) -> "Shortlist":
        """`scores` are (x, y), and negative where there is no test."""
        runs = lax.bitcast_convert_type(scores, self.bar.strength.dtype).reshape(-1, RUN)
        n_tests, strongest = reductions.count_and_maximum(runs >= 0, runs)
        is_promising = strongest >= jnp.maximum(self.bar.strength, 0)
        at_once = _runs_offered()
        room = len(runs) + -len(runs) % at_once
        promising = jnp.flatnonzero(is_promising, size=room, fill_value=len(runs))

        def offer(turn: Array, shortlist: Shortlist) -> Shortlist:
            chosen = promising.reshape(-1, at_once)[turn]
            row, column = jnp.divmod(chosen, y_index.size // RUN)
            strength = runs.at[chosen].get(mode="fill", fill_value=NOBODY)
            offered = strength, x_index[row, None], y_index.reshape(-1, RUN)[column]
            return shortlist._noted(Entries(*map(jnp.ravel, jnp.broadcast_arrays(*offered))))

        counted = self._replace(n_tests=(self.n_tests + Count.of(n_tests.sum())).refreshed())
        return loops.fori_loop(0, -(-is_promising.sum() // at_once), offer, counted)

    def _noted(self, offered: Entries) -> "Shortlist":
        wins = offered.beat(self.bar) & (offered.strength >= 0)
        n_winners = jnp.cumsum(wins, dtype=jnp.int32)
        places = jnp.where(wins, self.size + n_winners - 1, self.entries.strength.size)
        entries = jax.tree.map(
            lambda old, new: old.at[places].set(new, mode="drop"), self.entries, offered
        )
        longer = self._replace(entries=entries, size=self.size + n_winners[-1])
        return loops.cond(longer.size > 2 * self.top, Shortlist._cut, lambda same: same, longer)

    def _cut(self) -> "Shortlist":
        ordered = self.entries.best_first()
        is_kept = jnp.arange(ordered.strength.size) < self.top
        kept = Entries(*(jnp.where(is_kept, field, NOBODY) for field in ordered))
        return Shortlist(kept, jnp.int32(self.top), take(kept, self.top - 1), self.n_tests)


class BestPartners(NamedTuple):
    """For each variable of one side."""

    strength: Array
    """As in a `Shortlist`."""
    partner: Array
    counts: Array
    """Of its tests."""

    @staticmethod
    def empty(size: int, dtype: np.dtype, n_devices: int) -> "BestPartners":
        """One for each device, along a first axis."""
        starts = (NOBODY, f"int{8 * dtype.itemsize}"), (NOBODY, "int32"), (0, "int32")
        return BestPartners._make(np.full((n_devices, size), *start) for start in starts)

    @property
    def n_tests(self) -> Count:
        return Count.total(self.counts)

    def with_tile(self, scores: Array, own: Array, others: Array) -> "BestPartners":
        """`scores` have a row for each of `own`, which is -1 for a place that is not filled."""
        bits = lax.bitcast_convert_type(scores, self.strength.dtype)
        counts, strongest = reductions.count_and_maximum(bits >= 0, bits)
        is_best = bits == strongest[:, None]
        _, lowest = reductions.count_and_maximum(is_best, jnp.where(is_best, ~others, ~(2**30)))
        so_far = jax.tree.map(lambda leaf: leaf.at[own].get(mode="clip"), self)
        better = so_far.joined(BestPartners(jnp.maximum(strongest, NOBODY), ~lowest, counts))
        places = jnp.where(own < 0, len(self.counts), own)
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), self, better)

    def joined(self, other: "BestPartners") -> "BestPartners":
        """Among equals, the lower partner wins."""
        is_tied = (other.strength == self.strength) & (other.partner < self.partner)
        wins = (other.strength >= 0) & ((other.strength > self.strength) | is_tied)
        kept = (jnp.where(wins, new, old) for new, old in zip(other[:2], self[:2]))
        return BestPartners._make([*kept, self.counts + other.counts])
