"""A table's rows with the model's covariates in place of x: a curve's basis, or a focal variable's
product. Each subgroup has anchors of its own."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxreg._core.batching import operand, take
from jaxreg._fitting.design.curves import CurveChoice, placed
from jaxreg._fitting.design.focal import with_product
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.batches import Part, RowsByCell, by_width, in_order
from jaxreg._tables.encoding import Encoded

_ROWS_AT_ONCE = 2**20


class OnBasis(NamedTuple):
    rows: Encoded
    anchors: np.ndarray
    """Each subgroup's."""
    is_kept: np.ndarray | None = None
    """Of a curve's interior knots."""


def on_basis(
    curve: CurveChoice | None,
    backend: Backend,
    rows: Encoded,
    n_subgroups: int,
    is_kept: np.ndarray | None,
) -> OnBasis:
    """Without a curve, the second x is the focal variable.

    A spline loses the knots that tie in every subgroup, unless that would leave it none. `is_kept`
    settles that, where other rows of the table have decided it already.
    """
    expanded = partial(_expanded, rows, n_subgroups, backend)
    if curve is None:
        design = {"x": rows.x[0], "focal": rows.x[-1], "weights": rows.weights}
        basis, (anchors,) = expanded(with_product, 3, design, {})
        return OnBasis(rows._replace(x=basis), anchors)

    def on_knots(count: int, given: np.ndarray | None) -> tuple[list[np.ndarray], list[np.ndarray]]:
        design = {"x": rows.x[0], "group": rows.group, "weights": rows.weights}
        return expanded(bind(placed, curve.kind, count), 1 + count, design, {"knots": given})

    given = (
        None if curve.values is None else np.tile(np.asarray(curve.values, float), (n_subgroups, 1))
    )
    basis, (knots, is_moved) = on_knots(curve.n_interior, given)
    is_kept = np.asarray(~is_moved.all(0)) if is_kept is None else is_kept
    if is_kept.any() and not is_kept.all():
        basis, (knots, _) = on_knots(int(is_kept.sum()), knots[:, 1:-1][:, is_kept])
    return OnBasis(rows._replace(x=basis), knots, is_kept)


def _expanded(
    rows: Encoded,
    n_subgroups: int,
    backend: Backend,
    expand: Callable[..., tuple[Array, ...]],
    size: int,
    of_rows: dict[str, np.ndarray | None],
    of_subgroups: dict[str, np.ndarray | None],
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """`expand` returns one subgroup's anchors, its `size` columns, and anything else of its own."""
    cells = RowsByCell(rows.segment, rows.group >= 0, n_subgroups)
    positions = np.arange(rows.group.size)
    basis, parts = np.full((size, positions.size), np.nan), []
    for width, _, codes in by_width(cells.widths, lambda width: _ROWS_AT_ONCE // width):
        arrays = jax.tree.map(
            partial(cells.padded, cells=codes, width=width), list(of_rows.values())
        )
        arrays += take(list(of_subgroups.values()), codes)
        operands = {name: operand(a, 1) for name, a in zip(of_rows | of_subgroups, arrays)}
        with backend.for_statistics().active():
            anchors, columns, *others = run_to_host(expand, **operands)
        own = cells.padded(positions, codes, width)
        basis[:, own[own >= 0]] = np.asarray(columns)[own >= 0].T
        parts.append(Part(codes, [np.asarray(values) for values in (anchors, *others)]))
    return list(basis), in_order(parts)
