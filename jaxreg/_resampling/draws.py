"""Counter-based random numbers: resample b's draws are Threefry(key, b), whatever the block."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import checks, platforms, steering
from jaxreg._core.batching import equal_parts
from jaxreg._core.threefry import threefry
from jaxreg._fitting.design.rows import Rows
from jaxreg._runtime.placement import Placement

T = TypeVar("T")
_MAX_RESAMPLES = 10**8
"""Every replicate is kept, and these take 0.8 GB for each number in the statistic."""


def as_words(key: Array) -> Array:
    """Any key as the two words of a Threefry key, which NumPy can hold too.

    Other generators' keys are hashed down to one, because their draws change under `vmap`.
    """
    first, second, *rest = key if key.dtype == jnp.uint32 else jax.random.key_data(key)
    for word in rest:
        first, second = threefry((first, second), 0, word)
    return jnp.stack([first, second])


def words(key: Array, resample: Array, size: int) -> Array:
    """Random bits for a resample. A longer run starts with a shorter one.

    For a Threefry key they are exactly `jax.random.bits` of `fold_in(key, resample)`. On the CPU,
    JAX compiles its own as a loop that passes over memory at every turn.
    """
    first, second = as_words(key)
    folded = threefry((first, second), 0, jnp.asarray(resample).astype(jnp.uint32))
    counters = jnp.arange(size, dtype=jnp.uint32)
    # XLA would copy the generator into each scalar gather that uses it.
    return steering.kept_in_memory(
        lambda counters: jnp.bitwise_xor(*threefry(folded, 0, counters)), counters, first
    )


def below(word: Array, limit: Array) -> Array:
    """Uniform integers under `limit`: the top half of word * limit, which needs no division.

    It is built from 16-bit halves because `lax.mulhi` does not compile under `shard_map`.
    """
    (a, b), (c, d) = ((value >> 16, value & 0xFFFF) for value in (word, limit.astype(jnp.uint32)))
    middle = a * d + (b * d >> 16)
    return (a * c + (middle >> 16) + ((b * c + (middle & 0xFFFF)) >> 16)).astype(jnp.int32)


class Strata:
    """Stratified sampling with replacement, for units in the order of their strata.

    Any that are unused come last, and are coded -1.
    """

    def __init__(self, codes: Array, n_strata: int) -> None:
        self.codes, own = codes, jnp.maximum(codes, 0)
        self.sizes = (codes == jnp.arange(n_strata)[:, None]).sum(1, dtype=jnp.int32)
        self.starts = jnp.cumsum(self.sizes) - self.sizes
        self._own_start, self._own_size = self.starts[own], self.sizes[own]

    def draw(self, key: Array, resample: Array) -> Array:
        """For each unit, a random one of its stratum."""
        return self._own_start + self.draw_within(key, resample)

    def draw_within(self, key: Array, resample: Array) -> Array:
        """The same, counted from the start of the stratum."""
        return below(words(key, resample, self.codes.size), self._own_size)


def coin_flips(key: Array, resample: Array, size: int) -> Array:
    return words(key, resample, size) >> 31 == 1


def times_drawn(drawn: Array, is_real: Array, n_units: int) -> Array:
    """How often each unit is among the real draws."""
    if n_units > most_multiplied():
        zeros = jnp.zeros(n_units, jnp.int32)
        units = jnp.where(is_real, drawn, -1)
        return zeros.at[units].add(1, mode="drop", wrap_negative_indices=False)
    # With the units laid out in a square, the counts are a product of row and column indicators.
    side = jnp.arange(width := math.isqrt(n_units - 1) + 1, dtype=jnp.int32)
    down, across = ((place[:, None] == side) for place in jnp.divmod(drawn, width))
    indicators = (down & is_real[:, None]).T.astype(jnp.int8), across.astype(jnp.int8)
    return jnp.matmul(*indicators, preferred_element_type=jnp.int32).ravel()[:n_units]


def inverse(permutation: Array) -> Array:
    positions = jnp.arange(len(permutation), dtype=jnp.int32)
    return positions.at[permutation].set(positions)


def ranks_of(sort_keys: Array) -> Array:
    """Each one's place in a stable sort."""
    positions = jnp.arange(len(sort_keys), dtype=jnp.int32)
    return inverse(lax.sort((sort_keys, positions), num_keys=1)[1])


def fewest_resamples(alpha: float | Array, tails: int) -> float | Array:
    """The fewest resamples that put one in each tail."""
    return tails / alpha - 1.001


def n_in_tail(alpha: Array, n_resamples: Array) -> Array:
    """A test rejects if fewer resamples than this are as extreme as the data."""
    return jnp.maximum(jnp.floor(alpha * (n_resamples + 1) + 1e-3).astype(jnp.int32), 1)


def too_many_lost(n_lost: Array, n_resamples: int, alpha: float | Array) -> Array:
    """Whether the degenerate resamples, had they been fitted, could have filled the tails."""
    return n_lost > alpha * n_resamples


def checked_resamples(n_resamples: int, alpha: float, tails: int, name: str = "n_resamples") -> int:
    n_resamples = checks.count(name, n_resamples, 1, _MAX_RESAMPLES)
    if not checks.is_traced(alpha) and n_resamples < fewest_resamples(alpha, tails):
        raise ValueError(
            f"{name}={n_resamples} is too few for alpha={alpha:g}: no resample would fall in "
            f"a tail. Use at least {math.ceil(fewest_resamples(alpha, tails))}, and far more for "
            "stable limits."
        )
    return n_resamples


def checked_block(block_size: int | None) -> int | None:
    return None if block_size is None else checks.count("block_size", block_size)


def in_blocks(function: Callable[[Array], T], count: int, block: int, placement: Placement) -> T:
    """function(0), ..., function(count - 1) along a new last axis, `block` at a time."""
    if platforms.current() == platforms.NUMPY:  # The evaluator takes the turns side by side.
        results = lax.map(function, jnp.arange(count, dtype=jnp.int32))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)
    n_blocks, block = equal_parts(count, block)
    offsets = jnp.arange(block, dtype=jnp.int32)
    results = placement.stack_steps(lambda i: jax.vmap(function)(i * block + offsets), n_blocks)
    return jax.tree.map(lambda leaf: jnp.moveaxis(lax.collapse(leaf, 0, 2)[:count], 0, -1), results)


def in_group_order(rows: Rows, used: Array, n_groups: int) -> tuple[Rows, Array]:
    """The used rows sorted by group and the rest last as padding, and the order that does it."""
    group = jnp.where(used, rows.group, n_groups).astype(jnp.int32)
    group, order = lax.sort((group, jnp.arange(group.size, dtype=jnp.int32)), num_keys=1)
    return picked(rows, order)._replace(group=jnp.where(group < n_groups, group, -1)), order


def picked(rows: Rows, index: Array) -> Rows:
    """The values of other rows, in the same groups."""

    def pick(column: Array) -> Array:
        return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    values = rows.columns, rows.weights, rows.controls, rows.size, rows.observed
    columns, weights, controls, size, observed = jax.tree.map(pick, values)
    return Rows(columns, rows.group, weights, controls=controls, size=size, observed=observed)


def most_multiplied() -> int:
    """Up to this many rows, a matrix product counts their draws sooner than a scatter does."""
    return 2**14 if platforms.current().name == "tpu" else 0


def rows_at_once(platform: platforms.Platform | None = None) -> int:
    """Over all the resamples and datasets of a step."""
    return platforms.in_a_step(64, platform)
