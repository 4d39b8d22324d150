"""The two searches, each a numbered sequence of tiles that covers its pairs once."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._across.screening.complete import (
    ControlSpace,
    Unit,
    as_covariate,
    as_outcome,
    complete_scores,
    complete_scores_at,
    complete_test,
)
from jaxreg._across.screening.design import NO_TEST, PairTest, SortedDesign, listed, pair_test
from jaxreg._across.screening.incomplete import incomplete_scores
from jaxreg._across.screening.shortlist import RUN, BestPartners, Shortlist
from jaxreg._core import loops, platforms, reductions
from jaxreg._core.batching import Operand, equal_parts, operand, take
from jaxreg._core.counts import Count
from jaxreg._core.result import Result, static
from jaxreg._core.types import AnyArray
from jaxreg._runtime.compilation import bind, compiled
from jaxreg._runtime.engine import run
from jaxreg._runtime.placement import Placement


class Variables(Result):
    """A panel of each side."""

    x: AnyArray
    """(m, rows), in the user's order of rows."""
    y: AnyArray
    design: SortedDesign
    shift: AnyArray | np.int32 | None
    """If y are some of the x: what is added to an x's position to get its own among them."""
    test: str = static()


class Tile(NamedTuple):
    scores: Array
    """With a row for each x, or for each y if it was asked for so."""
    x_index: Array
    """-1 for a place that is not filled."""
    y_index: Array


class Search(Protocol):
    @property
    def n_tiles(self) -> AnyArray: ...

    def tile(self, variables: Variables, number: Array, is_by_y: bool) -> Tile: ...

    def test(self, variables: Variables, i: Array, j: Array) -> PairTest:
        """All the numbers of one pair."""

    def scores_at(self, variables: Variables, pvalues: np.ndarray) -> Array: ...


def _fitted(shape: tuple[int, int], variables: Variables, run: int = RUN) -> tuple[int, int]:
    """Equal tiles of at most this shape, with little to spare."""
    m, p = len(variables.x), len(variables.y)
    (_, height), (_, width) = map(equal_parts, (m, p), shape)
    return height, width + -width % run


def _places(number: Array, size: int, count: Array | int) -> Array:
    places = number * size + jnp.arange(size, dtype=jnp.int32)
    return jnp.where(places < count, places, -1)


class CompleteSearch(Result):
    """All the pairs, of which those with missing values have no test here."""

    projection: ControlSpace
    x: Unit
    y: Unit
    n_tiles: AnyArray
    shape: tuple[int, int] = static()

    @staticmethod
    def of(variables: Variables) -> "CompleteSearch":
        design, shape = Operand(variables.design, ()), _fitted(_tile_shape(), variables)
        shared = {"design": design, "projection": Operand(run(ControlSpace.of, design=design), ())}
        x = run(bind(as_covariate, variables.test), **shared, x=operand(variables.x, 1))
        y = run(as_outcome, **shared, y=operand(variables.y, 1))
        n_tiles = -(-len(x.gap) // shape[0]) * -(-len(y.gap) // shape[1])
        return CompleteSearch(shared["projection"].tree, x, y, np.array(n_tiles, np.int32), shape)

    def tile(self, variables: Variables, number: Array, is_by_y: bool) -> Tile:
        (height, width), m, p = self.shape, len(self.x.gap), len(self.y.gap)
        row, column = jnp.divmod(number, -(-p // width))
        x_index, y_index = _places(row, height, m), _places(column, width, p)
        scores = complete_scores(
            variables.test, take(self.x, x_index), take(self.y, y_index), is_by_y
        )
        return Tile(scores, x_index, y_index)

    def test(self, variables: Variables, i: Array, j: Array) -> PairTest:
        pair = take(self.x, i), take(self.y, j)
        return complete_test(variables.test, variables.design, self.projection, *pair)

    def scores_at(self, variables: Variables, pvalues: np.ndarray) -> Array:
        return complete_scores_at(variables.test, variables.design, self.projection, pvalues)


class IncompleteSearch(Result):
    """Two rectangles: the incomplete x against all y, and the other x against the incomplete y."""

    x_lists: Array
    """Each rectangle's variables, and then -1, (2, m)."""
    y_lists: Array
    grid: Array
    """Each rectangle's numbers of tiles, down and across, (2, 2)."""
    n_tiles: Array
    shape: tuple[int, int] = static()

    @staticmethod
    def of(variables: Variables, is_irregular: Array) -> "IncompleteSearch":
        x, y = (
            run(_lacks_rows, design=Operand(variables.design, ()), values=operand(values, 1))
            if jnp.issubdtype(values.dtype, jnp.floating)
            else np.zeros(len(values), bool)
            for values in (variables.x, variables.y)
        )
        # A pair's moments grow with the square of the controls.
        fewer = 1 + variables.design.spec.n_controls // 8
        height, width = (max(side // fewer, 1) for side in _incomplete_tile_shape())
        covering = bind(IncompleteSearch._covering, _fitted((height, width), variables, 1))
        return run(covering, x=operand(x, 1), y=operand(y, 1), irregular=operand(is_irregular, 1))

    @staticmethod
    def _covering(
        shape: tuple[int, int], x_lacks: Array, y_lacks: Array, is_irregular: Array
    ) -> "IncompleteSearch":
        x_lacks |= is_irregular
        x_lists = jnp.stack([listed(x_lacks), listed(~x_lacks)])
        y_lists = jnp.stack([jnp.arange(y_lacks.size, dtype=jnp.int32), listed(y_lacks)])
        down, across = (
            -(-(lists >= 0).sum(-1, dtype=jnp.int32) // size)
            for lists, size in zip((x_lists, y_lists), shape)
        )
        n_tiles = (down * across).sum(dtype=jnp.int32)
        return IncompleteSearch(x_lists, y_lists, jnp.stack([down, across]), n_tiles, shape)

    def tile(self, variables: Variables, number: Array, is_by_y: bool) -> Tile:
        down, across = self.grid
        rectangle = (number >= down[0] * across[0]).astype(jnp.int32)
        position = jnp.divmod(number - rectangle * down[0] * across[0], across[rectangle])
        x_index, y_index = (
            lists.at[rectangle, part * size + jnp.arange(size)].get(mode="fill", fill_value=-1)
            for lists, part, size in zip((self.x_lists, self.y_lists), position, self.shape)
        )
        arranged = jax.vmap(variables.design.arranged)
        x, y = arranged(variables.x[x_index]), arranged(variables.y[y_index])
        scores, spare = incomplete_scores(variables.test, variables.design, x, y), -len(y) % RUN
        y_index = jnp.pad(y_index, (0, spare), constant_values=-1)
        scores = jnp.pad(scores, ((0, 0), (0, spare)))
        return Tile(scores.T if is_by_y else scores, x_index, y_index)

    def test(self, variables: Variables, i: Array, j: Array) -> PairTest:
        design = variables.design
        return pair_test(variables.test, design.model(design.spec, variables.x[i], variables.y[j]))

    def scores_at(self, variables: Variables, pvalues: np.ndarray) -> Array:
        return jnp.asarray(-np.log(pvalues), variables.design.dtype)


def _lacks_rows(design: SortedDesign, variable: Array) -> Array:
    return design.lacks_rows(design.arranged(variable))


class Goal(NamedTuple):
    """What a search keeps. It is fixed while tracing."""

    best_per: str | None
    rungs: tuple[float, ...]
    """The tests at or below each of these p-values are counted."""


class Progress(NamedTuple):
    kept: Shortlist | BestPartners
    below: Count
    """For each rung."""


@compiled(5, 6)
def advanced(
    progress: Progress,
    search: Search,
    variables: Variables,
    start: AnyArray | np.int32,
    stop: AnyArray | np.int32,
    placement: Placement,
    goal: Goal,
) -> Progress:
    """After the tiles from `start` up to `stop`. The devices take turns, each with its own."""
    n_devices, (variables, search) = placement.n_devices, lax.stop_gradient((variables, search))
    rungs = search.scores_at(variables, np.array(goal.rungs)) if goal.rungs else ()

    def on_device(device: Array) -> Progress:
        def add(turn: Array, so_far: Progress) -> Progress:
            number, is_by_y = start + device + turn * n_devices, goal.best_per == "y"
            scores, x_index, y_index = search.tile(variables, number, is_by_y)
            x, y = (x_index, y_index[:, None]) if is_by_y else (x_index[:, None], y_index)
            is_pair = (x >= 0) & (y >= 0)
            if variables.shift is not None:
                is_pair &= x + variables.shift != y
            scores, (kept, below) = jnp.where(is_pair, scores, NO_TEST), so_far
            if goal.rungs:
                counts = jnp.stack(reductions.counts([scores >= rung for rung in rungs])).sum(-1)
                below = (below + Count.of(counts)).refreshed()
            sides = (y_index, x_index) if is_by_y else (x_index, y_index)
            return Progress(kept.with_tile(scores, *sides), below)

        n_turns = -(-(stop - start - device) // n_devices)
        # JAX 0.11.2's compiler crashes if an empty array, as without rungs, enters the shard_map.
        own = jax.tree.map(lambda a: a[device] if a.size else jnp.zeros(0, a.dtype), progress)
        return loops.fori_loop(jnp.int32(0), n_turns, add, own)

    return placement.stack_steps(on_device, n_devices)


def _tile_shape() -> tuple[int, int]:
    side = platforms.side_of(platforms.in_a_step(64))
    return side, 2 * side


def _incomplete_tile_shape() -> tuple[int, int]:
    """Each of its pairs has a fit of its own."""
    side = platforms.side_of(platforms.in_a_step(4096))
    return side, side
