"""Reading the rows of many datasets, with a shortcut for outcomes that share a design."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxreg._core import loops, platforms
from jaxreg._core.batching import (
    Operand,
    Operands,
    batch_shape,
    dataset_at,
    in_blocks,
    is_on_a_mesh,
    operand,
    take,
    vectorize,
    vectorize_in_blocks,
    with_trees,
)
from jaxreg._core.types import PyTree
from jaxreg._runtime.engine import as_one_program, run_either, run_to_host
from jaxreg._runtime.padding import padded_length
from jaxreg._runtime.traces import Padded

T = TypeVar("T")
_FEWEST_OUTCOMES, _MOST_VALUES = 32, 2**24
"""In a block of outcomes that share a design."""
_MOST_PADDED = 2**20
_OUTCOME_WIDTH = 4
"""About how many values an outcome holds for each row of a design that it shares."""


class Stages(NamedTuple):
    """A reading in which all but the operand y is read once for the outcomes that share it."""

    design: Callable[..., tuple[PyTree, PyTree]]
    """As `Reader.general`, with None for y. It returns something for the caller, and the design."""
    ways: tuple[Callable[[PyTree, Array], tuple[PyTree, Array]], ...]
    """From the design and y: the reading, and whether it holds. If not, the next way is tried."""
    seldom_fails: bool
    """Whether the last way does. A program then reads those datasets one by one."""


class Reader(NamedTuple):
    general: Callable[..., PyTree]
    """A function `(is_real, *rows)` of one dataset. It may be filled out with zeros: `is_real` is
    then false for those rows, and is otherwise None."""
    width: int = 0
    """About how many values it holds for each row, or 0 if its passes store nothing."""
    stages: Stages | None = None


def n_rows_of(rows: Operands) -> int:
    first = next(iter(rows.values()))
    return first.tree.shape[len(first.shape)]


def length_for(rows: Operands) -> int:
    """With padding. In a large batch that would cost more than a trace of its own does."""
    n_rows = n_rows_of(rows)
    return n_rows if n_rows * math.prod(batch_shape(rows)) > _MOST_PADDED else padded_length(n_rows)


def read_to_host(function: Callable[..., T], rows: Operands, length: int | None = None) -> T:
    """What a function such as `Reader.general` reads from every dataset, as NumPy arrays."""
    length = length or length_for(rows)
    given = {"is_real": Operand(np.ones(n_rows_of(rows), bool), ())} | rows
    return run_to_host(function, **{name: Padded.to(length, each) for name, each in given.items()})


def read_outcomes(way: Callable[..., T], design: Operand, y: Operand, length: int) -> T:
    """The same by one of the `Stages.ways`, for a design that was read with this `length`."""
    shape, axes = batch_shape({"design": design, "y": y}), design.shape
    if math.prod(axes) == 1 or axes[-1] > 1 or shape[-1] < _FEWEST_OUTCOMES:
        return run_to_host(way, design=design, y=Padded.to(length, y))
    # Designs with many outcomes each take turns, so that none is copied for its outcomes.
    outcomes, turns = np.broadcast_to(y.tree, (*shape, y.tree.shape[-1])), []
    for index in np.ndindex(shape[:-1]):
        own = tuple(min(i, n - 1) for i, n in zip((*index, 0)[-len(axes) :], axes))
        one_design = Operand(take(design.tree, own), ())
        turns.append(read_outcomes(way, one_design, operand(outcomes[index], 1), length))
    return jax.tree.map(lambda *each: np.stack(each).reshape(shape + each[0].shape[1:]), *turns)


def run_on_rows(
    reader: Reader, statistic: Callable[..., T], rows: Operands, **operands: Operand
) -> T:
    """`statistic(what was read from the rows, *operands)` for every dataset, as in `run`.

    Only `reader` sees the rows, so only it is traced again for more of them.
    """
    name, every, shape = (reader, statistic), rows | operands, batch_shape(rows)

    def in_parts() -> T:
        read = Operand(read_to_host(reader.general, rows), shape)
        return run_to_host(statistic, read=read, **operands)

    def whole(every: Operands) -> T:
        read = Operand(_read_whole(reader, {each: every[each] for each in rows}), shape)
        return vectorize(statistic, read=read, **{each: every[each] for each in operands})

    return run_either(name, every, in_parts, partial(as_one_program, name, every, whole))


def _at_once(width: int, rows: Operands) -> int:
    return platforms.values_read_at_once() // max(width * n_rows_of(rows), 1) if width else 2**62


def _outcomes_at_once(width: int, rows: Operands) -> int:
    """Enough for a matrix product to pay, unless the work on each would then hold too much."""
    wanted = max(_at_once(_OUTCOME_WIDTH, rows), _FEWEST_OUTCOMES)
    most = max(platforms.values_read_at_once(), _MOST_VALUES) // max(width * n_rows_of(rows), 1)
    return min(wanted, most)


def _read_whole(reader: Reader, rows: Operands) -> PyTree:
    """Every dataset's reading, as one JAX program."""
    shapes = {name: axes for name, (_, axes) in rows.items()}
    trees = [tree for tree, _ in rows.values()]

    def each_alone(rows: Operands) -> PyTree:
        return vectorize_in_blocks(
            partial(reader.general, None), _at_once(reader.width, rows), rows
        )

    def general(*trees: PyTree) -> PyTree:
        return each_alone(with_trees(shapes, trees))

    # A branch on all the outcomes of a block would make sharded ones wait for each other.
    stages = reader.stages
    if stages is None or is_on_a_mesh(trees):
        return general(*trees)

    def first_that_holds(ways: tuple[Callable[..., PyTree], ...], block: Operands) -> PyTree:
        read, holds = vectorize(ways[0], design=block["design"], y=block["y"])

        def otherwise() -> PyTree:
            if len(ways) > 1:
                return first_that_holds(ways[1:], block)
            own = {name: block[name] for name in shapes}
            return _one_by_one(reader, own, read, holds) if stages.seldom_fails else each_alone(own)

        return loops.cond(holds.all(), lambda: read, otherwise)

    def quick(*trees: PyTree) -> PyTree:
        rows = with_trees(shapes, trees)
        design_rows = rows | {"y": operand(None)}
        _, design = vectorize(partial(stages.design, None), **design_rows)
        operands = rows | {"design": Operand(design, batch_shape(design_rows))}
        at_once = _outcomes_at_once(reader.width, rows)
        return in_blocks(partial(first_that_holds, stages.ways), at_once, operands)

    # A way that failed has NaN, which would reach the gradients.
    differentiable = jax.custom_jvp(quick)
    differentiable.defjvp(partial(jax.jvp, general))
    return differentiable(*trees)


def _one_by_one(reader: Reader, rows: Operands, read: PyTree, holds: Array) -> PyTree:
    """With each reading that does not hold replaced by the general one.

    Without `vmap`, least squares needs the kernels that a shared design has already. A search for
    a maximum does not, and is compiled twice.
    """

    def mended(dataset: tuple[Array, Array, PyTree]) -> PyTree:
        index, is_right, own = dataset
        return loops.cond(
            is_right, lambda: own, lambda: reader.general(None, *dataset_at(rows, index))
        )

    flat = jax.tree.map(lambda leaf: leaf.reshape(holds.size, *leaf.shape[holds.ndim :]), read)
    flat = lax.map(mended, (np.arange(holds.size, dtype=np.int32), holds.ravel(), flat))
    return jax.tree.map(lambda new, old: new.reshape(old.shape), flat, read)


def rows_at(rows: Operands, positions: tuple[np.ndarray, ...]) -> Operands:
    """On the host, those of the datasets at these positions. What all share stays shared."""
    shape = batch_shape(rows)

    def picked(tree: PyTree, axes: tuple[int, ...]) -> Operand:
        def pick(leaf: Array) -> np.ndarray:
            values, core = np.asarray(leaf), leaf.shape[len(axes) :]
            return (
                values.reshape(core)
                if is_shared
                else np.broadcast_to(values, shape + core)[positions]
            )

        is_shared = math.prod(axes) == 1
        return Operand(jax.tree.map(pick, tree), () if is_shared else positions[0].shape)

    return {name: picked(*given) for name, given in rows.items()}
