"""JAX's loops and branches, in a form that also works inside a user's `shard_map`.

There a value's type says along which mesh axes it varies, and a loop's state must keep one type.
A state that starts from constants does not, so it is first marked as varying. Elsewhere these are
`jax.lax`'s own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.types import PyTree

State = TypeVar("State")
T = TypeVar("T")
MeshAxes = frozenset[Any]


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes_of_results(function: Callable[..., PyTree], *arguments: PyTree) -> list[MeshAxes]:
    types: Any = jax.make_jaxpr(function)(*arguments).out_avals
    return [kind.manual_axis_type.varying for kind in types]


def _axes_of(tree: PyTree) -> list[MeshAxes]:
    return [jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)]


def _varying(tree: T, axes: list[MeshAxes]) -> T:
    """With each leaf varying along at least its axes."""
    leaves, structure = jax.tree.flatten(tree)
    marked = [
        lax.pcast(leaf, tuple(wanted - own), to="varying") if wanted - own else leaf
        for leaf, own, wanted in zip(leaves, _axes_of(tree), axes)
    ]
    return jax.tree.unflatten(structure, marked)


def _steady(step: Callable[[State], State], start: State) -> State:
    """The first state, with the types that the steps lead to."""
    while is_in_shard_map():
        before, start = _axes_of(start), _varying(start, _axes_of_results(step, start))
        if _axes_of(start) == before:
            break
    return start


def _like(state: State, before: State) -> State:
    return _varying(state, _axes_of(before)) if is_in_shard_map() else state


def scan(
    step: Callable[[State, Any], tuple[State, T]],
    start: State,
    items: PyTree = None,
    **options: Any,
) -> tuple[State, T]:
    def on_first(state: State) -> State:
        blank = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), items)
        return step(state, _like(blank, items))[0]

    def keeping_type(state: State, item: PyTree) -> tuple[State, T]:
        after, result = step(state, item)
        return _like(after, state), result

    return lax.scan(keeping_type, _steady(on_first, start), items, **options)


def fori_loop(
    first: Array | int, end: Array | int, step: Callable[[Array, State], State], start: State
) -> State:
    start = _steady(lambda state: step(jnp.asarray(first + 0 * end), state), start)
    return lax.fori_loop(first, end, lambda i, state: _like(step(i, state), state), start)


def while_loop(
    goes_on: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    return lax.while_loop(goes_on, lambda state: _like(step(state), state), _steady(step, start))


def cond(
    condition: Array, if_true: Callable[..., T], if_false: Callable[..., T], *operands: PyTree
) -> T:
    if not is_in_shard_map():
        return lax.cond(condition, if_true, if_false, *operands)
    both = zip(*(_axes_of_results(branch, *operands) for branch in (if_true, if_false)))
    axes = [first | second | _axes_of(condition)[0] for first, second in both]
    return lax.cond(
        condition,
        lambda *given: _varying(if_true(*given), axes),
        lambda *given: _varying(if_false(*given), axes),
        *operands,
    )
