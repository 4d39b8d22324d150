"""Random keys as plain integers, which the host can hold and the evaluator can take."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from jaxreg._core.result import Result
from jaxreg._core.types import PyTree
from jaxreg._runtime.evaluator.keys import is_threefry

T = TypeVar("T")


class KeyWords(Result):
    """The two words of a Threefry key."""

    words: Array


def as_words(tree: PyTree) -> PyTree:
    """Keys of other generators stay as they are, and so does a key that is being traced."""

    def unwrapped(leaf: PyTree) -> PyTree:
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        )
        is_known = is_key and not isinstance(leaf, jax.core.Tracer)
        return KeyWords(jax.random.key_data(leaf)) if is_known and is_threefry(leaf.dtype) else leaf

    return jax.tree.map(unwrapped, tree)


def with_keys(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call it on the keys that `as_words` stood in for."""

    def wrapped(node: PyTree) -> PyTree:
        if not isinstance(node, KeyWords):
            return node
        return jax.random.wrap_key_data(node.words, impl="threefry2x32")

    return function(*jax.tree.map(wrapped, arguments, is_leaf=lambda n: isinstance(n, KeyWords)))
