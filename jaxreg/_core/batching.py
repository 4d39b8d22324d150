"""Lifting a function of one dataset to any number of broadcasting dataset axes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._core import checks


class Operand(NamedTuple):
    """A pytree whose leaves all start with the dataset axes `shape`."""

    tree: Any
    shape: tuple[int, ...]


def operand(array: Any, core: int = 0) -> Operand:
    """An array (or None) whose last `core` axes belong to one dataset."""
    return Operand(array, () if array is None else array.shape[: array.ndim - core])


def batch_shape(operands: dict[str, Operand]) -> tuple[int, ...]:
    return checks.batch_shape(**{name: each.shape for name, each in operands.items()})


def vectorize(function: Callable[..., Any], **operands: Operand) -> Any:
    """Call `function` on the operands, in order, with one `vmap` for each dataset axis.

    An operand that is shared along an axis is not mapped over it, so it is never copied and
    what depends on it alone is computed once. Nothing is reshaped, so shardings carry through.
    """
    shape = batch_shape(operands)
    padded = [(-1,) * (len(shape) - len(own)) + own for _, own in operands.values()]
    for axis in reversed(range(len(shape))):
        in_axes = tuple(0 if own[axis] == shape[axis] else None for own in padded)
        function = jax.vmap(function, in_axes)

    def call(*trees: Any) -> Any:
        own = (Operand(tree, each.shape) for tree, each in zip(trees, operands.values()))
        return function(*(_drop_shared_axes(each, shape) for each in own))

    return automatically_sharded(call, operands)


def automatically_sharded(function: Callable[..., Any], operands: dict[str, Operand]) -> Any:
    """Call `function` on the operands, leaving it to the compiler to place what it computes.

    On a mesh with explicit axes JAX would otherwise want a sharding for every gather and reduce.
    The results keep the sharding of the dataset axes. For this to work, `function` must not
    close over traced values: pass them as operands.
    """
    trees, rank = (
        [each.tree for each in operands.values()],
        max(len(e.shape) for e in operands.values()),
    )
    mesh, axes = None, [None] * rank
    for tree, own in operands.values():
        for sharding in (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree)):
            if sharding.mesh.explicit_axes:
                mesh = sharding.mesh
                for axis, name in zip(range(rank - len(own), rank), sharding.spec):
                    axes[axis] = axes[axis] or name
    if mesh is None:
        return function(*trees)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=jax.P(*axes))(*trees)


def _drop_shared_axes(each: Operand, shape: tuple[int, ...]) -> Any:
    full = shape[len(shape) - len(each.shape) :]
    shared = tuple(np.flatnonzero(np.not_equal(each.shape, full)).tolist())
    return jax.tree.map(lambda leaf: jnp.squeeze(leaf, shared), each.tree) if shared else each.tree


def take(tree: Any, index: Any) -> Any:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
