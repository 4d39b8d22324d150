"""Lifting a function of one dataset to any number of broadcasting dataset axes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import checks, loops
from jaxreg._core.types import AnyArray, Index, PyTree

T = TypeVar("T")


class Operand(NamedTuple):
    """A pytree whose leaves all start with the dataset axes `shape`."""

    tree: PyTree
    shape: tuple[int, ...]


Operands = dict[str, Operand]
"""By the name that an error message should use."""


def operand(array: AnyArray | None, core: int = 0) -> Operand:
    """An array whose last `core` axes belong to one dataset."""
    return Operand(array, () if array is None else array.shape[: array.ndim - core])


def batch_shape(operands: Operands) -> tuple[int, ...]:
    return checks.broadcast_shape(**{name: axes for name, (_, axes) in operands.items()})


def with_trees(shapes: dict[str, tuple[int, ...]], trees: Sequence[PyTree]) -> Operands:
    """Operands of these names and dataset axes."""
    return dict(zip(shapes, map(Operand, trees, shapes.values())))


def dataset_at(operands: Operands, index: Array) -> list[PyTree]:
    """Each operand's part of one dataset, which is counted through all the dataset axes."""
    shape = batch_shape(operands)
    position = jnp.unravel_index(index, shape)

    def part(tree: PyTree, axes: tuple[int, ...]) -> PyTree:
        along = zip(axes, position[len(shape) - len(axes) :])
        return take(tree, tuple(0 if length == 1 else place for length, place in along))

    return [part(*given) for given in operands.values()]


def is_on_a_mesh(tree: PyTree) -> bool:
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(tree))


def vectorize(function: Callable[..., T], **operands: Operand) -> T:
    """Call `function` on the operands, in order, with one `vmap` for each dataset axis.

    An operand that is shared along an axis is not mapped over it, so it is never copied and
    what depends on it alone is computed once. Nothing is reshaped, so shardings carry through.
    """
    shape, shapes = batch_shape(operands), [axes for _, axes in operands.values()]
    padded = [(-1,) * (len(shape) - len(axes)) + axes for axes in shapes]
    for axis in reversed(range(len(shape))):
        in_axes = tuple(0 if axes[axis] == shape[axis] != 1 else None for axes in padded)
        function = jax.vmap(function, in_axes, axis_size=shape[axis])

    def call(*trees: PyTree) -> T:
        return function(*(_drop_shared_axes(*given) for given in zip(trees, shapes)))

    return automatically_sharded(call, operands)


def vectorize_in_blocks(function: Callable[..., T], at_once: int, operands: Operands) -> T:
    """As `vectorize`, for about `at_once` datasets at a time along the longest dataset axis."""
    return in_blocks(lambda block: vectorize(function, **block), at_once, operands)


def in_blocks(function: Callable[[Operands], T], at_once: int, operands: Operands) -> T:
    """The same for a function of a whole block, whose results have its dataset axes."""
    shape = batch_shape(operands)
    if math.prod(shape) <= max(at_once, 1) or is_on_a_mesh(operands):
        return function(operands)
    axis = int(np.argmax(shape))
    starts, size = even_blocks(shape[axis], at_once * shape[axis] // math.prod(shape))

    @jax.jit  # Finding the results' shapes and the loop share its trace.
    def block(start: Array) -> T:
        def cut(leaf: Array, own_axis: int) -> Array:
            return lax.dynamic_slice_in_dim(leaf, start, size, own_axis)

        return function(block_of(operands, axis, size, cut))

    def room(part: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros(shape + part.shape[len(shape) :], part.dtype)

    def fill(results: T, start: Array) -> tuple[T, None]:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
        return jax.tree.map(put, results, block(start)), None

    empty = jax.tree.map(room, jax.eval_shape(block, starts[0]))
    return loops.scan(fill, empty, jnp.asarray(starts))[0]


def block_of(
    operands: Operands, axis: int, size: int, cut: Callable[[Array, int], Array]
) -> Operands:
    """`size` datasets along an axis. `cut` takes them from an array, along the axis it is given."""
    rank = len(batch_shape(operands))

    def part(tree: PyTree, axes: tuple[int, ...]) -> Operand:
        own = axis - rank + len(axes)
        if own < 0 or axes[own] == 1:
            return Operand(tree, axes)
        tree = jax.tree.map(lambda leaf: cut(leaf, own), tree)
        return Operand(tree, (*axes[:own], size, *axes[own + 1 :]))

    return {name: part(*given) for name, given in operands.items()}


def equal_parts(length: int, most: int) -> tuple[int, int]:
    """How many equal parts of at most `most` cover `length`, and their size."""
    count = math.ceil(length / max(most, 1))
    return count, math.ceil(length / count)


def even_blocks(length: int, most: int) -> tuple[np.ndarray, int]:
    """The starts and the size of such parts, of which the last may overlap the one before it."""
    count, size = equal_parts(length, most)
    return np.minimum(np.arange(count) * size, length - size).astype(np.int32), size


def tiled(values: Array, filling: float, most: int) -> Array:
    """Such parts of the first axis along a new one, of which the last is filled out."""
    count, size = equal_parts(len(values), most)
    padding = jnp.full((count * size - len(values), *values.shape[1:]), filling, values.dtype)
    return jnp.concatenate([values, padding]).reshape(count, size, *values.shape[1:])


def automatically_sharded(function: Callable[..., T], operands: Operands) -> T:
    """Call `function` on the operands, leaving it to the compiler to place what it computes.

    On a mesh with explicit axes JAX would otherwise want a sharding for every gather and reduce.
    The results keep the sharding of the dataset axes. For this to work, `function` must not
    close over traced values: pass them as operands.
    """
    trees = [tree for tree, _ in operands.values()]
    rank = max(len(axes) for _, axes in operands.values())
    mesh, mesh_axes = None, [None] * rank
    for tree, axes in operands.values():
        for sharding in (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree)):
            if sharding.mesh.explicit_axes:
                mesh = sharding.mesh
                for axis, name in zip(range(rank - len(axes), rank), sharding.spec):
                    mesh_axes[axis] = mesh_axes[axis] or name
    if mesh is None:
        return function(*trees)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=jax.P(*mesh_axes))(*trees)


def _drop_shared_axes(tree: T, axes: tuple[int, ...]) -> T:
    shared = tuple(axis for axis, size in enumerate(axes) if size == 1)
    return jax.tree.map(lambda leaf: jnp.squeeze(leaf, shared), tree) if shared else tree


def take(tree: T, index: Index) -> T:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(*trees: T) -> T:
    """Pytrees of one structure as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
