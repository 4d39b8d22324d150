"""From a table's rows to sums on the host, in float64, with axes (subgroups, outcomes).

Each outcome takes a pass that scatters the rows to their cells. Where outcomes outnumber the
subgroups, each subgroup takes a pass instead, in which they all share its design.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from jaxreg._analysis.batches import RowsByCell
from jaxreg._core import platforms
from jaxreg._core.batching import Operand, take
from jaxreg._core.types import PyTree
from jaxreg._fitting.model import Meat, Sums, read_meat, sums_reader
from jaxreg._fitting.moments import Moments, combine, no_rows, widened
from jaxreg._fitting.passes import segment_layout, segment_moments
from jaxreg._fitting.rows import MIN_SHARING, Data, Rows, Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import read_to_host, run, run_to_host
from jaxreg._runtime.padding import bucket
from jaxreg._tables.encoding import Encoded

T = TypeVar("T")
_SMALL_CHUNK = 2**12
"""Rows are scattered in chunks of a few fixed sizes, so that little is ever compiled."""
_MANY_SUBGROUPS = 2**14
_MAX_SHARED_VALUES = 2**24
"""A shared design is held whole, with each of its columns once for every group."""


def table_sums(table: Encoded, n_subgroups: int, spec: Spec, backend: Backend) -> Sums:
    """Without the meat of clusters, which is added once the groups are in order."""
    n_outcomes, spec = len(table.y), spec.classical if spec.is_clustered else spec
    with backend.active():
        if n_outcomes >= max(n_subgroups, MIN_SHARING):
            cells = RowsByCell(table.segment, table.group >= 0, n_subgroups)
            if cells.sizes.max() * spec.n_groups * len(table.columns(0)) <= _MAX_SHARED_VALUES:
                subgroups = (table.at(cells.rows_in(cell)) for cell in range(n_subgroups))
                return _joined([_subgroup_sums(rows, spec, backend) for rows in subgroups], 0)
        outcomes = range(n_outcomes)
        return _joined([_outcome_sums(table, y, n_subgroups, spec, backend) for y in outcomes], 1)


def _joined(parts: list[Sums], axis: int) -> Sums:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *parts)


def _subgroup_sums(rows: Encoded, spec: Spec, backend: Backend) -> Sums:
    """For all the outcomes of one subgroup's rows."""
    design, y, r = np.stack([*rows.x, *rows.controls], -1), rows.y, spec.n_covariates
    if is_single := backend.precision == "float32":
        used = rows.has_design()
        design_shift, y_shift = finite_means(design.T, used), finite_means(y, used)
        design, y = design - design_shift, y - y_shift[:, None]
    controls = design[:, r:] if rows.controls else None
    data = Data(spec.outward(design[:, :r]), y, rows.group, rows.weights, controls, spec)
    sums: Sums = read_to_host(sums_reader(data), data.operands())
    if not is_single:
        return sums
    shift = np.column_stack([np.tile(design_shift, (len(y), 1)), y_shift])
    return Sums(widened(sums.moments, shift[:, None]), _in_float64(sums.meat), spec)


def finite_means(values: np.ndarray, used: np.ndarray | bool) -> np.ndarray:
    """Along the last axis, and 0 where there is none."""
    keep = used & np.isfinite(values)
    return values.sum(-1, where=keep) / np.maximum(keep.sum(-1), 1)


def _in_float64(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _add(spec: Spec, so_far: Moments, rows: Rows, segment: jax.Array) -> Moments:
    layout = segment_layout(rows, segment, len(so_far.count), spec)
    return combine(so_far, segment_moments(rows, layout, spec))


def _meat(spec: Spec, moments: Moments, rows: Rows, segment: jax.Array) -> Meat | None:
    return read_meat(rows, segment_layout(rows, segment, len(moments.count), spec), moments, spec)


def _outcome_sums(
    table: Encoded, outcome: int, n_subgroups: int, spec: Spec, backend: Backend
) -> Sums:
    """For all the subgroups of one outcome."""
    fewest = 4 if platforms.sizes().masked_cells else 256
    growth = 4 if n_subgroups <= _MANY_SUBGROUPS else 2
    cells = 1 if n_subgroups == 1 else bucket(n_subgroups, fewest, growth), spec.n_groups
    moments = no_rows(cells, len(table.columns(outcome)), spec.n_covariates, backend.precision)
    shift = _subgroup_means(table, outcome, cells[0]) if backend.precision == "float32" else None
    chunks = partial(row_chunks, table, outcome, shift, moments.count.size)

    def on_chunk(function: Callable[..., T], rows: Rows, segment: np.ndarray) -> T:
        arrays = {"moments": moments, "rows": rows, "segment": segment}
        operands = {name: Operand(tree, ()) for name, tree in arrays.items()}
        return run(bind(function, spec), **operands)

    for chunk in chunks():
        jax.block_until_ready(moments)  # This keeps the queue, and so the memory, short.
        moments = on_chunk(_add, *chunk)
    meat: PyTree = None
    for chunk in chunks() if spec.is_sandwich else ():
        part = _in_float64(on_chunk(_meat, *chunk))
        meat = part if meat is None else jax.tree.map(np.add, meat, part)
    moments = jax.device_get(moments)
    moments = moments if shift is None else widened(moments, shift[:, None])
    return take(Sums(moments, meat, spec), slice(n_subgroups))


def _subgroup_means(table: Encoded, outcome: int, size: int) -> np.ndarray:
    """What is taken from the values before they are rounded to float32, (subgroups, variables)."""
    used, means = table.used(outcome), []
    for column in table.columns(outcome):
        segment = table.segment[keep := used & np.isfinite(column)]
        count = np.bincount(segment, minlength=size)
        means.append(np.bincount(segment, column[keep], size) / np.maximum(count, 1))
    return np.stack(means, -1)


def row_chunks(
    table: Encoded, outcome: int, shift: np.ndarray | None, n_cells: int
) -> Iterator[tuple[Rows, np.ndarray]]:
    columns, length = table.columns(outcome), table.segment.size
    size = platforms.sizes().table_rows // bucket(len(columns) // 4, 1, 2)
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
        chunk = Rows._make([tuple(values), table.group[span], weights, None]), segment
        if spare := size - segment.size:
            chunk = jax.tree.map(partial(np.pad, pad_width=(0, spare), constant_values=-1), chunk)
        yield chunk


def merged(earlier: Sums, later: Sums, backend: Backend) -> Sums:
    """A stream's sums so far with those of its next table."""
    grown, shape = _grown(earlier.moments, later), later.shape
    with backend.for_statistics().active():
        both = run_to_host(combine, a=Operand(grown, shape), b=Operand(later.moments, shape))
    return later._replace(moments=both)


def _grown(moments: Moments, like: Sums) -> Moments:
    """With room for new subgroups, groups and dummies. A new dummy was 0 in the earlier rows."""
    (*old_cells, old_k), (*cells, k) = moments.mean.shape, like.moments.mean.shape
    if (*old_cells, old_k) == (*cells, k):
        return moments
    grown = no_rows(tuple(cells), k, like.spec.n_covariates, "float64")
    variables = np.array([*range(old_k - 1), k - 1])
    for new, old in zip(jax.tree.leaves(grown), jax.tree.leaves(moments)):
        core = [variables if size == old_k else np.arange(size) for size in old.shape[3:]]
        new[np.ix_(*map(np.arange, old_cells), *core)] = old
    return grown
