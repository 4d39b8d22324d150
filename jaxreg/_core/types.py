"""Names for the kinds of value that pass between layers."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array
from typing_extensions import TypeAliasType

PyTree: TypeAlias = Any
"""Arrays nested in tuples, dicts or results, where the structure is the caller's to choose."""
AnyArray: TypeAlias = Array | np.ndarray
"""On a device or on the host."""


class HasArray(Protocol):
    """Such as a column of pandas or Polars."""

    def __array__(self) -> np.ndarray: ...


ArrayLike = TypeAliasType("ArrayLike", jax.typing.ArrayLike | Sequence[Any] | HasArray)
"""What a user may pass for an array. `help` shows an alias of this kind by its name."""
Label: TypeAlias = Hashable
"""A column's name, or a value that names a group or subgroup."""
Index: TypeAlias = int | slice | AnyArray | list[int] | tuple[Any, ...]
Selection: TypeAlias = slice | list[int] | np.ndarray
"""Some of the datasets along a first axis."""
Numbers = TypeVar("Numbers", Array, np.ndarray)
"""For a function that keeps NumPy arrays on the host."""


def as_constant(values: np.ndarray) -> Array:
    """A NumPy array in the place of JAX's. It stays on the host, and a trace takes it as known."""
    return cast(Array, values)
