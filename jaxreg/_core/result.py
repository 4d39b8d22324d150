"""The base of every result: an immutable pytree with named fields and a readable repr."""

import dataclasses
from collections import OrderedDict
from enum import IntEnum
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from jaxreg._core.status import Status
from jaxreg._core.types import PyTree


def static(**options: Any) -> Any:
    """A field that is part of the pytree's structure, not one of its arrays."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Result:
    """Subclasses become frozen dataclasses that JAX can map over."""

    _enums: ClassVar[dict[str, type[IntEnum]]] = {"status": Status, "group_status": Status}
    _properties: ClassVar[tuple[str, ...]] = ()
    """Properties that the repr lists ahead of the fields."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(
            dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        )

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __getstate__(self) -> tuple[PyTree, PyTree]:
        """JAX's own arrays would be rounded to float32 on loading, where 64-bit types are off."""
        fields, is_whole = OrderedDict(vars(self)), lambda node: isinstance(node, Result)
        were_on_device = jax.tree.map(_is_plain_array, fields, is_leaf=is_whole)
        on_host = jax.tree.map(
            lambda leaf: np.asarray(leaf) if _is_plain_array(leaf) else leaf,
            fields,
            is_leaf=is_whole,
        )
        return on_host, were_on_device

    def __setstate__(self, state: tuple[PyTree, PyTree]) -> None:
        def loaded(leaf: PyTree, was_on_device: bool) -> PyTree:
            fits = was_on_device and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
            return jax.device_put(leaf) if fits else leaf

        vars(self).update(
            jax.tree.map(loaded, *state, is_leaf=lambda node: isinstance(node, Result))
        )

    def __repr__(self) -> str:
        lines = [
            f"{name}={_show(value, codes_of(self, name))},".replace("\n", "\n    ")
            for name, value in shown_fields(self).items()
        ]
        return "\n    ".join([f"{type(self).__name__}(", *lines]) + "\n)"


def shown_fields(result: Result) -> dict[str, PyTree]:
    """The public ones that have a value."""
    fields = [field.name for field in dataclasses.fields(result) if field.repr]  # type: ignore[arg-type]
    names = (name for name in (*result._properties, *fields) if name[0] != "_")  # noqa: SLF001
    return {name: value for name in names if (value := getattr(result, name)) is not None}


def codes_of(result: Result, name: str) -> type[IntEnum] | None:
    """The enumeration whose codes this field holds."""
    return result._enums.get(name)  # noqa: SLF001


def _is_plain_array(leaf: object) -> bool:
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return is_concrete and isinstance(getattr(leaf, "dtype", None), np.dtype)


def _show(value: object, codes: type[IntEnum] | None) -> str:
    if isinstance(value, jax.core.Tracer) or not isinstance(
        value, jax.Array | np.ndarray | np.generic
    ):
        return repr(value)
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return repr(value)
    formatter: PyTree = {"float_kind": "{:.6g}".format}
    if codes is not None:
        formatter["int_kind"] = lambda code: codes(code).name
    array = np.asarray(value)
    text = np.array2string(array, threshold=8, edgeitems=2, separator=", ", formatter=formatter)
    return " ".join(text.split()) + (f" shape {array.shape}" if array.size > 8 else "")
