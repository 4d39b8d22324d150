"""From a table's rows to sums on the host, in float64, with axes (subgroups, outcomes).

A few plain outcomes each take a pass that scatters the rows to their cells. All else is read as the
array functions read it, in batches of subgroups of about one size.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import TypeVar

import jax
import numpy as np

from jaxreg._core import platforms
from jaxreg._core.batching import Operand, take
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.design.data import MIN_SHARING, Data
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.dispatch import DistinctControls, HostState, state_on_host
from jaxreg._fitting.least_squares.from_sums import fit_moments
from jaxreg._fitting.moments.moments import Moments, combine, extent_of, no_rows, shifted
from jaxreg._fitting.moments.passes import segment_layout, segment_moments
from jaxreg._fitting.state import BothModels, FitState
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run, run_to_host
from jaxreg._runtime.padding import bucket
from jaxreg._study.batches import Part, in_order, padded_subgroups
from jaxreg._tables.annotated import SparseOutcomes, dense_blocks
from jaxreg._tables.encoding import Encoded

T = TypeVar("T")
_SMALL_CHUNK, _MIDDLE_CHUNK = 2**12, 2**18
"""Rows are scattered in chunks of a few fixed sizes, so that little is ever compiled."""
_MANY_SUBGROUPS = 2**14


def fit_table(table: Encoded, n_subgroups: int, spec: Spec, backend: Backend) -> HostState:
    if isinstance(table.y, SparseOutcomes):
        blocks = (table._replace(y=y) for y in dense_blocks(table.y))
        return side_by_side([fit_table(block, n_subgroups, spec, backend) for block in blocks])
    with backend.active():
        if spec.is_plain and len(table.y) < MIN_SHARING:
            each = [_scattered(table, y, n_subgroups, spec, backend) for y in range(len(table.y))]
            return HostState(
                FitState(jax.tree.map(lambda *leaves: np.stack(leaves, 1), *each), spec), None
            )
        read = _read_in_float32 if backend.precision == "float32" else state_on_host
        batches = padded_subgroups(table, n_subgroups, spec)
        return in_subgroup_order([Part(batch.codes, read(batch.data)) for batch in batches])


def side_by_side(blocks: list[HostState]) -> HostState:
    """Of further outcomes of the same subgroups."""

    def turned(stored: HostState) -> HostState:
        controls = stored.controls and stored.controls._replace(position=stored.controls.position.T)
        return HostState(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), stored.state), controls)

    return turned(one_after_another(list(map(turned, blocks))))


def of_outcome(stored: HostState, outcome: int) -> HostState:
    own = np.s_[:, outcome : outcome + 1]
    controls = stored.controls and stored.controls._replace(position=stored.controls.position[own])
    return HostState(take(stored.state, own), controls)


def one_after_another(blocks: list[HostState]) -> HostState:
    """Of further subgroups."""
    ends = np.cumsum([0, *(block.state.shape[0] for block in blocks)])
    return in_subgroup_order([Part(np.arange(*span), b) for span, b in zip(pairwise(ends), blocks)])


def in_subgroup_order(parts: list[Part[HostState]]) -> HostState:
    if len(parts) == 1:
        return parts[0].values
    state = in_order([Part(codes, stored.state) for codes, stored in parts])
    tables = [Part(codes, stored.controls) for codes, stored in parts if stored.controls]
    if not tables:
        return HostState(state, None)
    starts = np.cumsum([0, *(len(table.values.with_x) for _, table in tables)])
    positions = [Part(codes, own.position + start) for (codes, own), start in zip(tables, starts)]
    values = jax.tree.map(
        lambda *leaves: np.concatenate(leaves), *(own.values for _, own in tables)
    )
    return HostState(state, DistinctControls(values, in_order(positions)))


def finite_means(values: np.ndarray, used: np.ndarray | bool) -> np.ndarray:
    """Along the last axis, and 0 where there is none."""
    keep = used & np.isfinite(values)
    return values.sum(-1, where=keep) / np.maximum(keep.sum(-1), 1)


def _in_float64(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, tree)


def _read_in_float32(data: Data) -> HostState:
    """Each subgroup's means are taken from its values before they are rounded, and put back."""
    if not data.spec.traits.is_linear:  # Its y cannot be moved, and its model D is tied to x = 0.
        return _in_float64(state_on_host(data))
    spec, used = data.spec, np.asarray(data.group) >= 0
    if data.weights is not None:
        used &= data.weights > 0
    x = np.asarray(data.x if spec.multiple else data.x[..., None])
    design = x if data.adjust is None else np.concatenate([x, data.adjust], -1)
    used &= ~np.isnan(design).any(-1)
    shift = finite_means(design.swapaxes(-1, -2), used[..., None, :])
    y_shift = finite_means(np.asarray(data.y), used)[..., None]
    design = design - shift[..., None, :]
    x, adjust = np.split(design, [spec.n_covariates], -1)
    moved = data._replace(
        x=spec.outward(x), y=data.y - y_shift, adjust=adjust if spec.n_controls else None
    )
    state, controls = _in_float64(state_on_host(moved))
    x_shift, z_shift = np.split(shift.repeat(y_shift.shape[1], 1), [spec.n_covariates], -1)
    shift = np.concatenate([x_shift, y_shift], -1)

    def moved_back(lines: Solution, variant: Variant) -> Solution:
        own = np.concatenate([x_shift[..., : variant.spec.n_covariates], y_shift], -1)
        return lines._replace(centres=lines.centres._replace(origin=lines.centres.origin + own))

    solved = state.solved and BothModels(*map(moved_back, state.solved, variants_of(spec)))
    state = state._replace(moments=shifted(state.moments, shift[..., None, :]), solved=solved)
    if controls is None:
        return HostState(state, None)
    (values, position), own = controls, np.zeros((len(controls.values.with_x), spec.n_controls))
    own[position] = z_shift
    values = values._replace(moments=shifted(values.moments, own[:, None], has_covariates=False))
    return HostState(state, DistinctControls(values, position))


def _add(spec: Spec, so_far: Moments, rows: Rows, segment: jax.Array) -> Moments:
    layout = segment_layout(rows, segment, len(so_far.count), spec)
    return combine(so_far, segment_moments(rows, layout, spec))


def _scattered(
    table: Encoded, outcome: int, n_subgroups: int, spec: Spec, backend: Backend
) -> Moments:
    """For all the subgroups of one outcome."""
    fewest = 4 if platforms.is_accelerator() else 256
    growth = 4 if n_subgroups <= _MANY_SUBGROUPS else 2
    cells = 1 if n_subgroups == 1 else bucket(n_subgroups, fewest, growth), spec.n_groups
    moments = no_rows(cells, spec.n_covariates + 1, spec.n_covariates, backend.precision)
    shift = _subgroup_means(table, outcome, cells[0]) if backend.precision == "float32" else None
    for rows, segment in _row_chunks(table, outcome, shift, moments.count.size):
        arrays = {"moments": moments, "rows": rows, "segment": segment}
        moments = run(bind(_add, spec), **{name: Operand(a, ()) for name, a in arrays.items()})
        # This chunk was sent while the last one ran. Waiting for that one keeps the queue short.
        jax.block_until_ready(arrays["moments"])
    moments = jax.device_get(moments)
    moments = moments if shift is None else shifted(_in_float64(moments), shift[:, None])
    return take(moments, slice(n_subgroups))


def _subgroup_means(table: Encoded, outcome: int, size: int) -> np.ndarray:
    """What is taken from the values before they are rounded to float32, (subgroups, variables)."""
    used, means = table.used(outcome), []
    for column in (*table.x, table.y[outcome]):
        segment = table.segment[keep := used & np.isfinite(column)]
        count = np.bincount(segment, minlength=size)
        means.append(np.bincount(segment, column[keep], size) / np.maximum(count, 1))
    return np.stack(means, -1)


def _row_chunks(
    table: Encoded, outcome: int, shift: np.ndarray | None, n_cells: int
) -> Iterator[tuple[Rows, np.ndarray]]:
    columns, length = [*table.x, table.y[outcome]], table.segment.size
    size = min(bucket(length, _MIDDLE_CHUNK, 2), 2**21 if platforms.is_accelerator() else 2**18)
    size //= bucket(len(columns) // 4, 1, 2)
    # Merging costs a pass over the cells, so a chunk must be longer than they are many.
    size = bucket(
        min(4 * n_cells, length), _SMALL_CHUNK if length <= 16 * _SMALL_CHUNK else size, 2
    )
    for start in range(0, length, size):
        span = slice(start, start + size)
        segment, values = table.segment[span], [column[span] for column in columns]
        if shift is not None:
            values = [column - means[segment] for column, means in zip(values, shift.T)]
        weights = None if table.weights is None else table.weights[span]
        rows = Rows(tuple(values), table.group[span], weights)  # type: ignore[arg-type]
        chunk = rows, segment
        if spare := size - segment.size:
            chunk = jax.tree.map(partial(np.pad, pad_width=(0, spare), constant_values=-1), chunk)
        yield chunk


def merged(earlier: Moments, later: Moments, places: np.ndarray, backend: Backend) -> Moments:
    """A stream's moments of all the variables so far, with those of its next table.

    `places` are the earlier variables' positions among the later ones.
    """
    grown, shape = _grown(earlier, later, places), later.count.shape[:-1]
    with backend.for_statistics().active():
        return run_to_host(combine, a=Operand(grown, shape), b=Operand(later, shape))


def _grown(moments: Moments, like: Moments, variables: np.ndarray) -> Moments:
    """With room for new subgroups, groups and dummies. A new dummy was 0 in the earlier rows."""
    (*old_cells, old_k), (*cells, k) = moments.mean.shape, like.mean.shape
    if old_cells == cells and np.array_equal(variables, np.arange(k)):
        return moments
    grown = no_rows(tuple(cells), k, extent_of(like).low.shape[-1], "float64")
    for new, old in zip(jax.tree.leaves(grown), jax.tree.leaves(moments)):
        core = [variables if size == old_k else np.arange(size) for size in old.shape[3:]]
        new[np.ix_(*map(np.arange, old_cells), *core)] = old
    return grown


def solved(moments: Moments, spec: Spec, backend: Backend) -> HostState:
    """From the moments of all the variables."""
    if spec.is_plain:
        return HostState(FitState(moments, spec), None)
    with backend.for_statistics().active():
        every = Operand(moments, moments.count.shape[:-1])
        return HostState.of(run_to_host(bind(fit_moments, spec), moments=every))
