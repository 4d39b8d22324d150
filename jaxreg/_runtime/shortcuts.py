"""Reading rows as one program: in blocks of datasets, and by a shortcut for a shared design."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.batching import (
    Operand,
    Operands,
    batch_shape,
    dataset_at,
    in_blocks,
    is_on_a_mesh,
    operand,
    vectorize,
    vectorize_in_blocks,
    with_trees,
)
from jaxreg._core.platforms import sizes
from jaxreg._core.types import PyTree

_FEWEST_OUTCOMES, _MOST_VALUES = 32, 2**24
"""In a block of outcomes that share a design."""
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


def _at_once(width: int, rows: Operands) -> int:
    return sizes().read_values // max(width * n_rows_of(rows), 1) if width else 2**62


def _outcomes_at_once(width: int, rows: Operands) -> int:
    """Enough for a matrix product to pay, unless the work on each would then hold too much."""
    wanted = max(_at_once(_OUTCOME_WIDTH, rows), _FEWEST_OUTCOMES)
    most = max(sizes().read_values, _MOST_VALUES) // max(width * n_rows_of(rows), 1)
    return min(wanted, most)


def read_whole(reader: Reader, rows: Operands) -> PyTree:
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
