"""A table's rows with the model's covariates in place of x: a curve's basis, or a focal variable's
product. Each subgroup has anchors of its own."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxreg._core.batching import Operands, operand
from jaxreg._fitting.focal_rows import with_product
from jaxreg._fitting.knots import CurveChoice, placed
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.batches import Part, RowsByCell, by_width, in_order
from jaxreg._tables.encoding import Encoded

_ROWS_AT_ONCE = 2**20


def on_basis(
    rows: Encoded, n_subgroups: int, curve: CurveChoice | None, backend: Backend
) -> tuple[Encoded, np.ndarray]:
    """The rows, and the subgroups' anchors. Without a curve, the second x is the focal variable."""
    expand: Callable[..., tuple[Array, Array]] = with_product
    design = {"x": rows.x[0], "focal": rows.x[-1], "weights": rows.weights}
    shared = Operands()
    size = 3
    if curve:
        expand, size = bind(placed, curve.kind, curve.n_interior), 1 + curve.n_interior
        design = {"x": rows.x[0], "group": rows.group, "weights": rows.weights}
        shared["knots"] = operand(
            None if curve.values is None else np.asarray(curve.values, float), 1
        )
    cells = RowsByCell(rows.segment, rows.group >= 0, n_subgroups)
    positions = np.arange(rows.group.size)
    basis, parts = np.full((size, positions.size), np.nan), []
    for width, _, codes in by_width(cells.widths, lambda width: _ROWS_AT_ONCE // width):
        padded = {
            name: operand(None if column is None else cells.padded(column, codes, width), 1)
            for name, column in design.items()
        }
        with backend.for_statistics().active():
            anchors, columns = run_to_host(expand, **padded, **shared)
        own = cells.padded(positions, codes, width)
        basis[:, own[own >= 0]] = np.asarray(columns)[own >= 0].T
        parts.append(Part(codes, np.asarray(anchors)))
    return rows._replace(x=list(basis)), in_order(parts)
