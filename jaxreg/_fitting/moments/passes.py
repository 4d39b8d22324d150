"""The corrected two-pass algorithm for the moments of x and y.

A first pass finds a centre c near the mean. The second sums d = v - c and d d', and then C = sum(w
d d') - sum(w d) sum(w d)' / sum(w).
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core import platforms
from jaxreg._core.algebra import finite
from jaxreg._core.reductions import MAX_BOUNDED_TERMS, bounded_sums
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.moments.grouping import (
    MAX_UNROLLED_TERMS,
    Layout,
    Masked,
    Scattered,
    by_group,
    products,
    sums_and_products,
    symmetric,
)
from jaxreg._fitting.moments.moments import Extent, Moments, flagged_invalid, from_sums

_MOST_MASKED_SUMS = 1024
"""Up to this many, an accelerator makes masked passes sooner than a scatter."""


def deviations(rows: Rows, layout: Layout, centre: Array) -> tuple[list[Array], Array]:
    """Each column less its cell's `centre`, and each row's weight. Both are 0 for unused rows."""
    moved = [column - layout.spread(centre[..., i]) for i, column in enumerate(rows.columns)]
    # Testing the deviations for NaN, not the columns, lets each pass fuse a mask of its own.
    used = layout.member() & rows._replace(columns=tuple(moved)).present()
    weights = jnp.ones((), centre.dtype) if rows.weights is None else rows.weights
    return [jnp.where(used, column, 0) for column in moved], jnp.where(used, weights, 0)


def moments_about(
    rows: Rows, layout: Layout, centre: Array, count: Array, extent: Extent
) -> Moments:
    """The moments in one pass, given a centre near each cell's mean."""
    moved, weights = deviations(rows, layout, centre)
    if rows.weights is None:
        first, second = sums_and_products(layout, moved, moved, moved)
        weight = count.astype(centre.dtype)
    else:
        weighted = [weights * column for column in moved]
        (weight, *first), second = sums_and_products(layout, [weights, *weighted], weighted, moved)
    return from_sums(count, weight, centre, jnp.stack(first, -1), second, extent)


def read_moments(rows: Rows, layout: Layout, n_groups: int, n_covariates: int) -> Moments:
    """Read the rows: one pass to count, one to find a centre, one for the products about it."""
    is_short, used = _is_short(rows, layout), layout.member() & rows.present()
    (count, n_faults), low, high = layout.counts_and_ranges(
        [used, rows.invalid(n_groups)],
        rows.columns if is_short else rows.columns[:n_covariates],
        used,
    )
    x_low, x_high = jnp.stack(low[:n_covariates], -1), jnp.stack(high[:n_covariates], -1)
    extent = Extent(x_low, x_high, n_faults > 0)
    if is_short:
        return _short_moments(rows, layout, count, jnp.stack(low, -1), jnp.stack(high, -1), extent)
    zeros = jnp.zeros((*count.shape, len(rows.columns)), x_low.dtype)
    values, weights = deviations(rows, layout, zeros)
    if rows.weights is None:
        weight, first = count.astype(zeros.dtype), layout.sums(values)
    else:
        weight, *first = layout.sums([weights, *(weights * value for value in values)])
    centre = finite(jnp.stack(first, -1) / weight[..., None])
    return moments_about(rows, layout, centre, count, extent)


def moments_of(spec: Spec, rows: Rows) -> Moments:
    """One dataset's, for each group."""
    layout = by_group(rows.group, spec.n_groups)
    moments = read_moments(rows, layout, spec.n_groups, spec.n_covariates)
    if isinstance(layout, Scattered):  # A row with a stray code is in no cell.
        return flagged_invalid(moments, rows.invalid(spec.n_groups).any())
    return moments


def _is_short(rows: Rows, layout: Layout) -> bool:
    return (
        platforms.current() != platforms.NUMPY
        and isinstance(layout, Masked)
        and rows.weights is None
        and rows.columns[0].dtype.itemsize == 8
        and rows.group.shape[-1] <= MAX_BOUNDED_TERMS
        and len(rows.columns) <= MAX_UNROLLED_TERMS
    )


def _short_moments(
    rows: Rows, layout: Layout, count: Array, low: Array, high: Array, extent: Extent
) -> Moments:
    """For few unweighted rows in float64, the ranges bound every term, which speeds the sums."""

    def about(centre: Array) -> tuple[list[Array], list[Array]]:
        reach = jnp.where(count[..., None] > 0, jnp.maximum(high - centre, centre - low), 0)
        return deviations(rows, layout, centre)[0], list(jnp.unstack(reach, axis=-1))

    k, weight, centre = len(rows.columns), count.astype(low.dtype), finite(low / 2 + high / 2)
    # Centring n rows on their midrange can magnify rounding n / 2 times. One line can spare that.
    if k > 2:
        centre = finite(centre + jnp.stack(bounded_sums(*about(centre)), -1) / weight[..., None])
    moved, reach = about(centre)
    totals = bounded_sums(*([*side, *products(side, side)] for side in (moved, reach)))
    first, second = jnp.stack(totals[:k], -1), symmetric(totals[k:], k)
    noise = 2 * jnp.finfo(low.dtype).eps * weight[..., None] * jnp.stack(reach, -1) ** 2
    return from_sums(count, weight, centre, first, second, extent, noise)


def segment_layout(rows: Rows, segment: Array, n_segments: int, spec: Spec) -> Layout:
    """The cells of long data. A row with a bad group code goes to its segment, to be flagged."""
    segment, group = segment.astype(jnp.int32), jnp.minimum(rows.group, spec.n_groups - 1)
    cell = jnp.where((segment >= 0) & (rows.group >= 0), segment * spec.n_groups + group, -1)
    # Rows that are scattered to a few addresses would queue for them on an accelerator.
    n_sums = n_segments * spec.n_groups * len(rows.columns)
    is_few = platforms.is_accelerator() and n_sums <= _MOST_MASKED_SUMS
    return (Masked if is_few else Scattered)(cell, (n_segments, spec.n_groups))


def segment_moments(rows: Rows, layout: Layout, spec: Spec) -> Moments:
    inside = rows._replace(group=jnp.where(layout.member(), rows.group, jnp.zeros_like(rows.group)))
    if rows.weights is not None:
        inside = inside._replace(weights=jnp.where(layout.member(), rows.weights, 0))
    return read_moments(inside, layout, spec.n_groups, spec.n_covariates)
