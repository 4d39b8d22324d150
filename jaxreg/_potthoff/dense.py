"""Potthoff's sum of arcsines as he wrote it, over every pair of quadruples, in tiles."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops, reductions
from jaxreg._core.batching import take
from jaxreg._core.counts import Count
from jaxreg._potthoff.quadruples import Contrast, dense_tile, listed_quadruples
from jaxreg._potthoff.samples import Sample, n_slots
from jaxreg._runtime.placement import Placement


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
