"""The controls' moments: Z'WZ, X'WZ and Z'Wy, about each group's means.

They are read by matrix products, and kept apart from those of x and y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, diagonal, divide, finite, matmul, with_ones
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.moments.grouping import by_row, centred, group_crossprods
from jaxreg._fitting.moments.moments import (
    Moments,
    extent_of,
    from_sums,
    joined,
    variables,
    without_last_covariate,
)
from jaxreg._fitting.moments.summing import Datasets
from jaxreg._fitting.moments.tolerances import rounding_error


class Controls(NamedTuple):
    """Z'WZ with the means of Z, and X'WZ, for each group. They depend on the design alone."""

    moments: Moments
    with_x: Array
    """Each group's cross-products with the covariates, (..., g, r, c)."""


class ControlProducts(NamedTuple):
    """Z'Wy, the controls' centred cross-products with the outcome."""

    by_group: Array
    """(..., g, c)"""
    pooled: Array | None = None
    """Over the usable groups, if that is a product of its own, (c,)."""


def all_moments(moments: Moments, controls: Controls, with_y: Array) -> Moments:
    """Of the covariates, the controls and the outcome, in that order."""
    design = joined(variables(moments, slice(-1)), controls.moments, controls.with_x)
    between = with_y.__array_namespace__().concat([moments.cross[..., :-1, -1], with_y], axis=-1)
    return joined(design, variables(moments, slice(-1, None)), between[..., None])


def split_moments(
    every: Moments, n_covariates: int
) -> tuple[Moments, Controls | None, Array | None]:
    """The inverse of `all_moments`. There may be no controls."""
    if every.mean.shape[-1] == n_covariates + 1:
        return every, None, None
    x, z, y, cross = slice(n_covariates), slice(n_covariates, -1), slice(-1, None), every.cross
    moments = joined(variables(every, x), variables(every, y), cross[..., x, y])
    return moments, controls_in(variables(every, slice(-1)), n_covariates), cross[..., z, -1]


def controls_in(design: Moments, n_covariates: int) -> Controls:
    x, z = slice(n_covariates), slice(n_covariates, None)
    return Controls(variables(design, z), design.cross[..., x, z])


def centred_covariates(rows: Rows, moments: Moments, used: Array) -> Array:
    """(rows, r)"""
    r = extent_of(moments).low.shape[-1]
    return centred(jnp.stack(rows.columns[:r], -1), variables(moments, slice(r)), rows.group, used)


def centred_outcome(y: Array, moments: Moments, group: Array, used: Array) -> Array:
    return centred(y[:, None], variables(moments, slice(-1, None)), group, used)[:, 0]


def _totals(rows: Rows, moments: Moments) -> Array:
    assert rows.controls is not None
    used = rows.used(n_groups := len(moments.count))
    controls = jnp.where(used[:, None], rows.controls, 0)
    return group_crossprods(rows.weights_of(used)[:, None], controls, rows.group, n_groups)[:, 0]


def _products(rows: Rows, moments: Moments, centre: Array, usable: Array) -> tuple[Array, ...]:
    """With each group's ones and the rows' columns; pooled among themselves; and by group."""
    assert rows.controls is not None
    group, used = rows.group, rows.used(n_groups := len(usable))
    weight, line = rows.weights_of(used), centred(jnp.stack(rows.columns, -1), moments, group, used)
    moved = jnp.where(used[:, None], rows.controls - by_row(centre, group), 0)
    return (
        group_crossprods(weight[:, None] * with_ones(line), moved, group, n_groups),
        crossprod(jnp.where(by_row(usable, group), weight, 0)[:, None] * moved, moved),
        group_crossprods(weight[:, None] * moved, moved, group, n_groups),
    )


class ControlMoments(NamedTuple):
    """All that one pass over the rows gives of the controls."""

    controls: Controls
    pooled: Array
    """Their cross-products, summed over the usable groups. The lines and their errors need no
    more, so under `jit` a test of them does not pay for each group's."""
    with_outcome: ControlProducts | None
    """None if the rows are a design."""


def _from_products(
    moments: Moments, centre: Array, usable: Array, products: tuple[Array, ...]
) -> ControlMoments:
    (with_line, pooled, second), r = products, extent_of(moments).low.shape[-1]
    first, noise = with_line[:, 0], rounding_error(diagonal(second), moments.count)
    own = from_sums(moments.count, moments.weight, centre, first, second, extent_of(moments), noise)
    offset = jnp.where(usable[:, None], divide(first, moments.weight[:, None]), 0)
    with_y = ControlProducts(with_line[:, -1]) if moments.mean.shape[-1] > r else None
    controls = Controls(own, with_line[:, 1 : 1 + r])
    return ControlMoments(controls, pooled - matmul(offset.T, first), with_y)


def read_controls(datasets: Datasets, moments: Moments, usable: Array) -> ControlMoments:
    """`moments` are those of the rows' columns."""
    centre = finite(datasets.sum(_totals, moments) / moments.weight[..., None])
    products = datasets.sum(_products, moments, centre, usable)
    return datasets.each(_from_products)(moments, centre, usable, products)


def read_all_moments(datasets: Datasets, moments: Moments) -> Moments:
    """Given those of x and y."""
    controls, _, with_y = read_controls(datasets, moments, moments.count > 0)
    assert with_y is not None
    return all_moments(moments, controls, with_y.by_group)


def weighted_deviations(rows: Rows, controls: Controls) -> Array:
    """What a centred outcome is multiplied by, (rows, c). It is 0 in the unused rows."""
    assert rows.controls is not None
    used = rows.used(len(controls.with_x))
    deviations = centred(rows.controls, controls.moments, rows.group, used)
    return rows.weights_of(used)[:, None] * deviations


def moments_for(variant: Variant, moments: Moments) -> Moments:
    """Without any covariate that this model leaves out."""
    return without_last_covariate(moments) if variant.drops_product else moments


def controls_for(variant: Variant, controls: Controls | None) -> Controls | None:
    if controls is None or not variant.drops_product:
        return controls
    return controls._replace(with_x=controls.with_x[..., :-1, :])
