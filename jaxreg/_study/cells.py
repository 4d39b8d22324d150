"""From the moments of fine cells of rows to those of their subgroups, groups or clusters."""

import math
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, take
from jaxreg._fitting.moments.moments import Moments, extent_of, no_rows, pool, with_constants
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._runtime.padding import bucket
from jaxreg._study.batches import Part, RowsByCell, by_width, in_order

_VALUES_AT_ONCE = 2**22


def members(
    codes: np.ndarray, n_codes: int, values_each: int, fewest: int = 1
) -> Iterator[Part[np.ndarray]]:
    """Batches of codes, with the positions of the items that have them, filled out with -1.

    An item of a negative code is in none.
    """
    cells, positions = RowsByCell(codes, codes >= 0, n_codes), np.arange(codes.size)
    sizes, place = np.unique(cells.sizes, return_inverse=True)
    widths = np.array([bucket(size, fewest, 4 if size <= 1024 else 2) for size in sizes.tolist()])
    for width, _, own in by_width(
        widths[place].tolist(), lambda w: _VALUES_AT_ONCE // (w * values_each)
    ):
        yield Part(own, cells.padded(positions, own, width))


def with_empty_cell(cells: Moments) -> Moments:
    """One more along the first axis, at the position -1."""
    (_, *others, k), r = cells.mean.shape, extent_of(cells).low.shape[-1]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts), cells, no_rows((1, *others), k, r, "float64")
    )


def _pool(cells: Moments, constants: Array | None) -> Moments:
    return pool(cells if constants is None else with_constants(cells, constants))


def pooled(
    cells: Moments,
    codes: np.ndarray,
    n_codes: int,
    backend: Backend,
    constants: np.ndarray | None = None,
) -> Moments:
    """The cells of each code together. They lie along a first axis, and further axes are kept.

    `constants` are further variables that have one value in each cell, as a factor's dummies do.
    """
    if constants is None and np.array_equal(np.sort(codes), np.arange(n_codes)):
        return take(cells, np.argsort(codes))
    (_, *others, k), cells = cells.mean.shape, with_empty_cell(cells)
    if constants is not None:
        k, constants = k + constants.shape[1], np.pad(constants, [(0, 1), (0, 0)])
    parts = []
    for own, positions in members(codes, n_codes, math.prod(others) * k * k):
        last = partial(np.moveaxis, source=1, destination=1 + len(others))
        shared = np.s_[:, *[None] * len(others)]
        values = None if constants is None else constants[positions][shared]
        with backend.for_statistics().active():
            found = run_to_host(
                _pool,
                cells=Operand(jax.tree.map(last, take(cells, positions)), (own.size, *others)),
                constants=Operand(values, (own.size, *[1] * len(others))),
            )
        parts.append(Part(own, found))
    return in_order(parts)
