"""Complete-case least squares for outcomes that each lack some rows of a design that they share.

With k_i = 1 in the rows that an outcome has, its X'WX = sum(k_i w_i x_i x_i') is one matrix product
for all the outcomes. The x_i are centred on all the design's rows, which costs digits if an
outcome's rows lie far from the rest. Such an outcome is read exactly.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._core.algebra import crossprod, diagonal
from jaxreg._core.reductions import counts_and_ranges
from jaxreg._fitting.batches.own_designs import moments_of, one_dataset
from jaxreg._fitting.batches.shared_designs import guessed_centre, sampled_rows
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.moments.controls import read_all_moments
from jaxreg._fitting.moments.grouping import by_row, group_crossprods, interacted, is_scattered
from jaxreg._fitting.moments.moments import Extent, Moments, extent_of, from_sums
from jaxreg._fitting.moments.outer_products import centred_rows, from_triangles
from jaxreg._fitting.moments.tolerances import rounding_error
from jaxreg._fitting.state import FitState

_MAX_MAGNIFICATION = 256
_MAX_PRODUCTS = 2**22


def suits_masks(spec: Spec, n_rows: int) -> bool:
    size = 1 + spec.n_covariates + spec.n_controls
    is_small = n_rows * spec.n_groups * size**2 <= _MAX_PRODUCTS and not is_scattered(spec.n_groups)
    return is_small and spec.n_controls > 0 and not spec.needs_residuals


def fit_incomplete(spec: Spec, rows: Rows) -> FitState:
    """As `fit_dataset`."""
    moments, holds = _masked_moments(spec, rows)

    def read_exactly(state: tuple[Moments, Array]) -> tuple[Moments, Array]:
        # XLA would lift out of the loop whatever does not depend on its state.
        own = rows.with_outcome(jnp.where(state[1], jnp.nan, rows.columns[-1]))
        every = read_all_moments(one_dataset(spec, own), moments_of(spec, own))
        return every._replace(_extent=None), jnp.array(True)

    # Under `vmap` a conditional would run for all. This loop is skipped if no outcome needs it.
    start = moments._replace(_extent=None), holds
    exact, _ = loops.while_loop(lambda state: ~state[1], read_exactly, start)
    return FitState.of(spec, exact._replace(_extent=extent_of(moments)))


def _masked_moments(spec: Spec, rows: Rows) -> tuple[Moments, Array]:
    """Of all the variables, and whether they keep their digits."""
    (*x, y), group, n_groups = rows.columns, rows.group, spec.n_groups
    in_design = (design := rows._replace(columns=tuple(x))).used(n_groups)
    (centred, centre), used = centred_rows(design, n_groups), in_design & ~jnp.isnan(y)
    products = jnp.column_stack([centred.triangles(), in_design])
    sums = group_crossprods(products, used.astype(y.dtype), group, n_groups)
    cross, count = from_triangles(sums, centred.values.shape[1]), sums[:, -1].astype(jnp.int32)

    y_centre = guessed_centre(y, sampled_rows(jnp.where(in_design, group, -1), n_groups), count)
    moved = jnp.where(used, y - by_row(y_centre, group), 0)
    with_y = group_crossprods(centred.weighted, moved, group, n_groups)
    squares = crossprod(moved**2, interacted(centred.weight[:, None], group, n_groups))
    cross = jnp.block([[cross, with_y[..., None]], [with_y[:, None], squares[:, None, None]]])

    first, second = cross[:, 0, 1:], cross[:, 1:, 1:]
    centre, about = jnp.column_stack([centre, y_centre]), diagonal(second)
    extent, noise = _extent(spec, rows, used), rounding_error(about, count)
    moments = from_sums(count, cross[:, 0, 0], centre, first, second, extent, noise)
    return moments, (about <= _MAX_MAGNIFICATION * diagonal(moments.cross)).all()


def _extent(spec: Spec, rows: Rows, used: Array) -> Extent:
    is_member = rows.group == jnp.arange(spec.n_groups, dtype=rows.group.dtype)[:, None]
    _, low, high = counts_and_ranges([used], rows.columns[:-1], is_member & used)
    is_invalid = jnp.broadcast_to(rows.invalid(spec.n_groups).any(), spec.n_groups)
    return Extent(jnp.stack(low, -1), jnp.stack(high, -1), is_invalid)
