"""Each variable's best partner so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._across.screening.shortlist import NOBODY
from jaxreg._core import reductions
from jaxreg._core.counts import Count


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
