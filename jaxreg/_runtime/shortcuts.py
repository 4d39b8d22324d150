"""Reading rows by a shortcut that holds for most datasets, and the rest again the general way."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.batching import (
    Operand,
    Operands,
    batch_shape,
    dataset_at,
    is_on_a_mesh,
    vectorize,
    with_trees,
)
from jaxreg._core.platforms import sizes
from jaxreg._core.types import PyTree


class Reader(NamedTuple):
    """Functions `(is_real, *rows)` of one dataset. It may be filled out with zeros: `is_real` is
    then false for those rows, and is otherwise None.
    """

    general: Callable[..., PyTree]
    shortcut: Callable[..., tuple[PyTree, Array]] | None = None
    """It returns the same as `general`, and whether that holds for this dataset."""


def n_rows_of(rows: Operands) -> int:
    first = next(iter(rows.values()))
    return first.tree.shape[len(first.shape)]


def read_whole(reader: Reader, rows: Operands) -> PyTree:
    """Every dataset's reading, as one JAX program."""

    def general(*trees: PyTree) -> PyTree:
        return vectorize(partial(reader.general, None), **with_trees(shapes, trees))

    def quick(*trees: PyTree) -> PyTree:
        assert reader.shortcut is not None
        operands = with_trees(shapes, trees)
        read, holds = vectorize(partial(reader.shortcut, None), **operands)
        if (at_once := sizes().reread_values) is not None:
            return _mended(read, holds, partial(reader.general, None), operands, at_once)

        def chosen(first: Array, second: Array) -> Array:
            return jnp.where(jnp.expand_dims(holds, range(holds.ndim, first.ndim)), first, second)

        return lax.cond(
            holds.all(), lambda: read, lambda: jax.tree.map(chosen, read, general(*trees))
        )

    shapes = {name: axes for name, (_, axes) in rows.items()}
    trees = [tree for tree, _ in rows.values()]
    # Gathering the datasets that are to be read again would move them between devices.
    if reader.shortcut is None or is_on_a_mesh(trees):
        return general(*trees)
    differentiable = jax.custom_jvp(quick)
    differentiable.defjvp(partial(jax.jvp, general))
    return differentiable(*trees)


def _mended(
    read: PyTree, holds: Array, general: Callable[..., PyTree], rows: Operands, at_once: int
) -> PyTree:
    """The loop turns once for each block of datasets that need it, and so often not at all."""
    size, failed = holds.size, ~holds.ravel()
    block = min(max(at_once // n_rows_of(rows), 1), size)
    (pending,) = jnp.nonzero(failed, size=size + -size % block, fill_value=size)
    pending = pending.reshape(-1, block)

    def read_again(turn: Array, flat: PyTree) -> PyTree:
        datasets = pending[turn]
        again = jax.vmap(lambda i: general(*dataset_at(rows, jnp.minimum(i, size - 1))))(datasets)
        return jax.tree.map(lambda old, new: old.at[datasets].set(new, mode="drop"), flat, again)

    flat = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[holds.ndim :]), read)
    flat = lax.fori_loop(0, -(-failed.sum() // block), read_again, flat)
    return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), flat, read)


def read_in_chunks(
    reader: Reader, rows: Operands, run: Callable[[Callable[..., PyTree], Operands], PyTree]
) -> PyTree:
    """The same on the host, where `run` maps one of the reader's functions over datasets."""
    if reader.shortcut is None:
        return run(reader.general, rows)
    read, holds = run(reader.shortcut, rows)
    if not holds.all():
        failed = np.nonzero(~holds)
        again = run(
            reader.general, {name: _at(given, failed, rows) for name, given in rows.items()}
        )
        for whole, part in zip(jax.tree.leaves(read), jax.tree.leaves(again)):
            whole[failed] = part
    return read


def _at(given: Operand, positions: tuple[np.ndarray, ...], rows: Operands) -> Operand:
    """An array's values for the datasets at these positions. What all share stays shared."""
    if given.tree is None:
        return given
    values = np.asarray(given.tree)
    core = values.shape[len(given.shape) :]
    if math.prod(given.shape) == 1:
        return Operand(values.reshape(core), ())
    return Operand(np.broadcast_to(values, batch_shape(rows) + core)[positions], positions[0].shape)
