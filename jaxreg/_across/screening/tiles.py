"""The two searches, each a numbered sequence of tiles that covers its pairs once."""

from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._across.screening.complete import Unit, as_covariate, as_outcome, complete_scores
from jaxreg._across.screening.design import NO_TEST, Design
from jaxreg._across.screening.incomplete import incomplete_scores
from jaxreg._across.screening.shortlist import RUN, Shortlist
from jaxreg._core.batching import operand, take
from jaxreg._core.result import Result, static
from jaxreg._runtime.compilation import compiled
from jaxreg._runtime.placement import Placement

_COMPLETE_TILE, _INCOMPLETE_TILE = (512, 1024), (64, 64)
_VALUES_AT_ONCE = 2**17


class Variables(Result):
    """What is screened. Without y, the x are paired with each other."""

    x: Array
    """(m, rows), in the user's order of rows."""
    y: Array | None
    design: Design
    test: str = static()

    @property
    def outcomes(self) -> Array:
        return self.x if self.y is None else self.y

    @property
    def at_once(self) -> int:
        """How many variables to read together."""
        return _VALUES_AT_ONCE // self.design.order.size


class Tile(NamedTuple):
    scores: Array
    x_index: Array
    """-1 for a place that is not filled."""
    y_index: Array


class Search(Protocol):
    @property
    def n_tiles(self) -> Array: ...

    @property
    def shape(self) -> tuple[int, int]:
        """Of a tile."""

    def tile(self, variables: Variables, number: Array) -> Tile: ...


def _fitted(shape: tuple[int, int], variables: Variables) -> tuple[int, int]:
    """Equal tiles of at most this shape, with little to spare."""
    m, p = len(variables.x), len(variables.outcomes)
    height, width = (-(-size // -(-size // most)) for size, most in zip((m, p), shape))
    return height, width + -width % RUN


def _places(number: Array, size: int, count: Array | int) -> Array:
    places = number * size + jnp.arange(size, dtype=jnp.int32)
    return jnp.where(places < count, places, -1)


class CompleteSearch(Result):
    """All the pairs, of which those with missing values have no test here."""

    x: Unit
    y: Unit
    n_tiles: Array
    shape: tuple[int, int] = static()

    @staticmethod
    def of(variables: Variables) -> "CompleteSearch":
        design, shape = variables.design, _fitted(_COMPLETE_TILE, variables)
        each = partial(Placement().map_datasets, block=variables.at_once)
        x = each(
            lambda x: as_covariate(variables.test, design, design.arranged(x)),
            x=operand(variables.x, 1),
        )
        y = each(lambda y: as_outcome(design, design.arranged(y)), y=operand(variables.outcomes, 1))
        n_tiles = -(-len(x.gap) // shape[0]) * -(-len(y.gap) // shape[1])
        return CompleteSearch(x, y, jnp.int32(n_tiles), shape)

    def tile(self, variables: Variables, number: Array) -> Tile:
        (height, width), m, p = self.shape, len(self.x.gap), len(self.y.gap)
        row, column = jnp.divmod(number, -(-p // width))
        x_index, y_index = _places(row, height, m), _places(column, width, p)
        scores = complete_scores(variables.test, take(self.x, x_index), take(self.y, y_index))
        return Tile(scores, x_index, y_index)


class IncompleteSearch(Result):
    """Two rectangles: the incomplete x against all y, and the other x against the incomplete y."""

    x_lists: Array
    """Each rectangle's variables, and then -1, (2, m)."""
    y_lists: Array
    shape: tuple[int, int] = static()

    @staticmethod
    def of(variables: Variables) -> "IncompleteSearch":
        design = variables.design
        lacks_rows = jax.vmap(lambda variable: design.lacks_rows(design.arranged(variable)))
        x, y = lacks_rows(variables.x), lacks_rows(variables.outcomes)

        def listed(*flags: Array) -> Array:
            lists = [jnp.flatnonzero(kept, size=kept.size, fill_value=-1) for kept in flags]
            return jnp.stack(lists).astype(jnp.int32)

        shape = _fitted(_INCOMPLETE_TILE, variables)
        return IncompleteSearch(listed(x, ~x), listed(y | True, y), shape)

    def _grid(self) -> tuple[Array, Array]:
        """Each rectangle's numbers of tiles, down and across."""
        down, across = (
            -(-(lists >= 0).sum(-1, dtype=jnp.int32) // size)
            for lists, size in zip((self.x_lists, self.y_lists), self.shape)
        )
        return down, across

    @property
    def n_tiles(self) -> Array:
        return jnp.multiply(*self._grid()).sum(dtype=jnp.int32)

    def tile(self, variables: Variables, number: Array) -> Tile:
        down, across = self._grid()
        rectangle = (number >= down[0] * across[0]).astype(jnp.int32)
        position = jnp.divmod(number - rectangle * down[0] * across[0], across[rectangle])
        x_index, y_index = (
            lists.at[rectangle, part * size + jnp.arange(size)].get(mode="fill", fill_value=-1)
            for lists, part, size in zip((self.x_lists, self.y_lists), position, self.shape)
        )
        arranged = jax.vmap(variables.design.arranged)
        x, y = arranged(variables.x[x_index]), arranged(variables.outcomes[y_index])
        return Tile(incomplete_scores(variables.test, variables.design, x, y), x_index, y_index)


@compiled(5)
def advanced(
    shortlists: Shortlist,
    search: Search,
    variables: Variables,
    start: Array,
    stop: Array,
    placement: Placement,
) -> Shortlist:
    """After the tiles from `start` up to `stop`. The devices take turns, each with its list."""
    n_devices, variables = placement.n_devices, lax.stop_gradient(variables)

    def on_device(device: Array) -> Shortlist:
        def add(turn: Array, shortlist: Shortlist) -> Shortlist:
            scores, x_index, y_index = search.tile(variables, start + device + turn * n_devices)
            is_pair = (x_index[:, None] >= 0) & (y_index >= 0)
            if variables.y is None:
                is_pair &= x_index[:, None] != y_index
            return shortlist.with_tile(jnp.where(is_pair, scores, NO_TEST), x_index, y_index)

        n_turns = -(-(stop - start - device) // n_devices)
        return lax.fori_loop(jnp.int32(0), n_turns, add, take(shortlists, device))

    return placement.stack_steps(on_device, n_devices)
