"""`to_table`: a result of the array functions as tidy columns."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxreg._across.screening.ranking import Screen
from jaxreg._core.result import Result, codes_of, shown_fields
from jaxreg._core.types import Label, PyTree
from jaxreg._planning.simulation import Simulation
from jaxreg._study.tabulation import Columns, objects, words

Labels = Iterable[Label] | Mapping[str, Iterable[Label]]
_MOST_COLUMNS = 1000
"""Of one field."""


def to_table(result: PyTree, /, **axes: Labels) -> dict[str, np.ndarray]:
    """A result as a dict of columns, which pandas, Polars and Arrow take as it is.

    It has a row for each place along the leading axes that all the fields share: the datasets, and
    for an `Effect` any pairs or points too. A field with further axes gets a column for each entry,
    as in `slope_0` and `slope_1`. Nested names are joined by "_", and statuses are words.

    Args:
        result: Of any array function. It may also be an array, whose column is `value`, or a dict
            of results and arrays.
        axes: A name and labels for each of those axes, in order. For several columns about an
            axis, give a dict of them. Any other axes get their positions, as in `axis_2`.

    >>> import jax, jaxreg
    >>> data = jaxreg.simulate(jax.random.key(0), n=(20, 20), slope=[[0, 0], [0, 1]], n_datasets=3)
    >>> table = jaxreg.to_table(jaxreg.equal_slopes(jaxreg.fit(*data)), draw=range(3), gap=[0, 1])
    >>> print(*table)
    draw gap statistic df_num df_den pvalue status
    >>> print(table["gap"], table["status"][0])
    [0 1 0 1 0 1] ok
    """
    fields = list(_fields(result, ""))
    shapes = [values.shape for _, values in fields if values.dtype != object or values.ndim]
    if not shapes:
        raise TypeError(f"result must hold arrays, got {type(result).__name__}.")
    shared = itertools.takewhile(lambda lengths: len(set(lengths)) == 1, zip(*shapes))
    shape = tuple(lengths[0] for lengths in shared)
    if len(axes) > len(shape):
        raise ValueError(
            f"There are labels for {len(axes)} axes, and the result's fields share {len(shape)}, "
            f"of shape {shape}. Leave out {list(axes)[len(shape)]!r}, or pass one of its parts."
        )
    table = Columns()
    for name, column in (*_labels(axes, shape), *_columns(fields, shape)):
        if name in table:
            raise ValueError(f"Two columns would be called {name!r}. Rename the axis or the key.")
        table[name] = column
    return table


def _fields(node: PyTree, name: str) -> Iterator[tuple[str, np.ndarray]]:
    parts: Iterable[tuple[object, PyTree]]
    if isinstance(node, Simulation):  # Its datasets share one row of groups.
        parts = zip(node._fields, np.broadcast_arrays(*node))
    elif isinstance(node, Screen):  # Its rows are its pairs, and its totals are the same in each.
        own = shown_fields(node)
        parts = zip(own, np.broadcast_arrays(*own.values()))
    elif isinstance(node, Result):
        parts = shown_fields(node).items()
    elif isinstance(node, Mapping):
        parts = node.items()
    elif isinstance(node, tuple) or (isinstance(node, list) and any(map(_is_nested, node))):
        parts = zip(getattr(node, "_fields", itertools.count()), node)
    elif isinstance(node, str):
        yield name, np.array(node, object)
        return
    else:
        yield from [] if node is None else [(name or "value", _numbers(node))]
        return
    for key, part in parts:
        if isinstance(node, Result) and (kind := codes_of(node, str(key))):
            part = np.asarray(words(np.asarray(part), kind), object)
        yield from _fields(part, f"{name}_{key}".lstrip("_"))


def _is_nested(node: object) -> bool:
    return dataclasses.is_dataclass(node) or isinstance(node, Mapping)


def _numbers(node: PyTree) -> np.ndarray:
    if not hasattr(node, "shape") and np.asarray(node).dtype == object:
        hint = " An Analysis has tables of its own." * hasattr(node, "table")
        raise TypeError(f"to_table takes results and arrays, got {type(node).__name__}.{hint}")
    return np.asarray(node)


def _labels(axes: dict[str, Labels], shape: tuple[int, ...]) -> Iterator[tuple[str, np.ndarray]]:
    unnamed = {f"axis_{i}": range(length) for i, length in enumerate(shape) if i >= len(axes)}
    positions = np.indices(shape).reshape(len(shape), math.prod(shape))
    for (axis, given), length, position in zip((axes | unnamed).items(), shape, positions):
        for name, labels in given.items() if isinstance(given, Mapping) else [(axis, given)]:
            if len(column := _label_column(name, labels)) != length:
                raise ValueError(
                    f"{name} has {len(column):,} labels for an axis of {length:,}. The result's "
                    f"axes are {shape}, and the labels must come in that order."
                )
            yield name, column[position]


def _label_column(name: str, labels: Iterable[Label]) -> np.ndarray:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(f"{name} must be a list with a label for each place, got {labels!r}.")
    if getattr(labels, "ndim", None) == 1:
        return np.asarray(labels)
    listed = list(labels)
    are_numbers = all(isinstance(label, int | float | np.number) for label in listed)
    return np.array(listed) if are_numbers else objects(listed)


def _columns(
    fields: list[tuple[str, np.ndarray]], shape: tuple[int, ...]
) -> Iterator[tuple[str, np.ndarray]]:
    for name, values in fields:
        further = values.shape[len(shape) :]
        if math.prod(further) > _MOST_COLUMNS:
            raise ValueError(
                f"{name} would take {math.prod(further):,} columns. Pass it alone for a row for "
                "each entry, or a dict of the other fields."
            )
        for index in np.ndindex(further):
            column = np.broadcast_to(values[(..., *index)], shape).flatten()
            yield "_".join([name, *map(str, index)]), column
