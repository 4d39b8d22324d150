"""The primitives that read or write at computed positions, which may differ by dataset."""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from jaxreg._runtime.evaluator.primitives import Axes, Operation, Rule, aligned, require, shape_of


class _Windows:
    """Windows of an operand, as positions in its flattened form. The terms are those of a gather.

    `shape` is that of all the windows together: a gather's result, or a scatter's updates.
    """

    def __init__(self, operand: Axes, shape: Axes, axes: GatherDimensionNumbers) -> None:
        strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
        dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
        spanned = [axis for axis in range(len(operand)) if axis not in dropped]
        listed = [axis for axis in range(len(shape)) if axis not in axes.offset_dims]
        walks = dict(zip(spanned, axes.offset_dims))
        sizes = {axis: shape[along] for axis, along in walks.items()}
        for axis, index_axis in zip(axes.operand_batching_dims, axes.start_indices_batching_dims):
            walks[axis] = listed[index_axis]
        steps = np.indices((*shape, 1), sparse=True)
        self._offsets = sum(steps[along] * strides[axis] for axis, along in walks.items())
        self._strides = [strides[axis] for axis in axes.start_index_map]
        self._last_starts = [operand[axis] - sizes.get(axis, 1) for axis in axes.start_index_map]
        self._spread = tuple(slice(None) if axis in listed else None for axis in range(len(shape)))

    def positions(self, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Where the windows are once moved inside the operand, and which had no need to move."""
        positions, inside = self._offsets, np.True_
        for start, stride, last in zip(starts, self._strides, self._last_starts):
            start = start[self._spread].astype(np.intp)
            moved = np.minimum(np.maximum(start, 0), last)
            positions, inside = positions + moved * stride, inside & (moved == start)
        return np.asarray(positions), np.asarray(inside)

    def read(self, operand: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
        flat, (positions, _) = operand.reshape(-1, operand.shape[-1]), self.positions(starts)
        if positions.shape[-1] == 1:
            return flat.take(positions[..., 0], 0)
        return flat[positions, np.arange(flat.shape[1])]


def _starts(indices: np.ndarray) -> list[np.ndarray]:
    return [indices[..., i, :] for i in range(indices.shape[-2])]


def _gather(
    equation: JaxprEqn,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Axes,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    fill_value: float | None,
) -> Operation:
    require(mode in (GatherScatterMode.CLIP, GatherScatterMode.PROMISE_IN_BOUNDS), equation)
    require(dimension_numbers.start_index_map, equation)
    operand, result = shape_of(equation.invars[0]), shape_of(equation.outvars[0])
    windows = _Windows(operand, result, dimension_numbers)
    within_row = tuple(range(len(result) - len(operand) + 1, len(result)))
    takes_rows = tuple(slice_sizes) == (1, *operand[1:])
    takes_rows &= dimension_numbers == GatherDimensionNumbers(within_row, (0,), (0,))

    def gather(operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
        if takes_rows and indices.shape[-1] == 1:
            return operand.take(indices[..., 0, 0], 0, mode="clip")
        return windows.read(operand, _starts(indices))

    return gather


def _window(operand: Axes, sizes: Axes, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    """One that all the datasets share, moved inside the operand."""
    firsts = (min(max(s.item(), 0), n - size) for s, n, size in zip(starts, operand, sizes))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes))


def _are_shared(starts: Sequence[np.ndarray]) -> bool:
    return all(start.size == 1 for start in starts)


def _dynamic_slice(equation: JaxprEqn, *, slice_sizes: Axes) -> Operation:
    shape, every = shape_of(equation.invars[0]), tuple(range(len(slice_sizes)))

    def read(operand: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        if _are_shared(starts):
            return operand[_window(shape, slice_sizes, starts)]
        axes = GatherDimensionNumbers(every, (), every)
        return _Windows(shape, slice_sizes, axes).read(operand, starts)

    return read


def _dynamic_update_slice(equation: JaxprEqn) -> Operation:
    shape, sizes = map(shape_of, equation.invars[:2])

    def write(*values: np.ndarray) -> np.ndarray:
        if _are_shared(starts := values[2:]):
            operand, update = aligned(values[:2])
            result = operand.copy()
            result[_window(shape, sizes, starts)] = update
            return result
        each = zip(*(np.split(value, value.shape[-1], -1) for value in aligned(values)))
        return np.concatenate([write(*dataset) for dataset in each], -1)

    return write


def _scatter(update: Operation) -> Rule:
    def rule(
        equation: JaxprEqn,
        *,
        dimension_numbers: ScatterDimensionNumbers,
        unique_indices: bool,
        indices_are_sorted: bool,
        mode: GatherScatterMode,
        update_jaxpr: object,
        update_consts: object,
    ) -> Operation:
        require(mode in (GatherScatterMode.FILL_OR_DROP, GatherScatterMode.CLIP), equation)
        require(update is not np.put or update_jaxpr is None, equation)
        operand, indices, updates = map(shape_of, equation.invars)
        require(indices[-1] or (updates and len(indices) == 1), equation)
        windows = _Windows(operand, updates, GatherDimensionNumbers._make(dimension_numbers))

        is_flat = len(operand) == len(updates) == 1 and indices == (*updates, 1) != (0, 1)

        def scatter(operand: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            if is_flat and mode == GatherScatterMode.FILL_OR_DROP:
                positions = indices[:, 0].astype(np.intp)
                inside = (positions >= 0) & (positions < len(operand))
            else:
                positions, inside = windows.positions(_starts(indices))
            operand, updates, _ = aligned([operand, updates, np.empty((0, indices.shape[-1]))])
            result = operand.copy()
            if (n_datasets := result.shape[-1]) > 1:
                positions = positions * n_datasets + np.arange(n_datasets)
            if mode == GatherScatterMode.FILL_OR_DROP and not inside.all():
                inside = np.broadcast_to(inside, updates.shape)
                positions, updates = positions[inside], updates[inside]
            update(result.reshape(-1), positions.ravel(), updates.ravel())
            return result

        return scatter

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
    "scatter-max": _scatter(np.maximum.at),
    "scatter-min": _scatter(np.minimum.at),
}
