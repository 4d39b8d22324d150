"""Multivariate least squares, B = (X'WX)^-1 X'WY, for outcomes that have a value in every row.

The design is factorised once. Each outcome then needs X'Wy and y'Wy, which for many outcomes is one
matrix product.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import reductions, steering
from jaxreg._core.algebra import crossprod, finite, with_ones
from jaxreg._fitting.batches.own_designs import fit_outcome, moments_of, one_dataset
from jaxreg._fitting.batches.regressions import Regression, factorise_design
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.moments.controls import ControlProducts, Controls, weighted_deviations
from jaxreg._fitting.moments.grouping import by_row, group_crossprods, interacted, is_scattered
from jaxreg._fitting.moments.moments import Moments, with_variable
from jaxreg._fitting.moments.summing import OneDataset
from jaxreg._fitting.state import BothModels, FitState

_CENTRE_ROWS = 5
_MAX_MAGNIFICATION = 32
"""How much larger the squares about the guessed centre may be than those about the mean."""


_MAX_FUSED_SUMS = 12
"""More sums than this are sooner made by matrix products."""


class SharedDesign(NamedTuple):
    """The weighted design WX, with its factorisation, for all the outcomes that share it."""

    moments: Moments
    """Of the covariates."""
    group: Array
    """-1 for the rows that are not used."""
    line: Array
    """The ones and the centred covariates, times the weights, (rows, 1 + r)."""
    sample: Array
    """A few rows of each group."""
    controls: Array | None = None
    """Centred and weighted in the same way, (rows, c)."""
    models: BothModels[Regression] | None = None


def shared_design(spec: Spec, rows: Rows) -> tuple[Controls | None, SharedDesign]:
    """From rows without an outcome. The controls' moments are not needed again."""
    moments, used = moments_of(spec, rows), rows.used(spec.n_groups)
    group, x = jnp.where(used, rows.group, -1), jnp.stack(rows.columns, -1)
    moved = jnp.where(used[:, None], x - by_row(moments.mean, group), 0)
    line = steering.computed_once(rows.weights_of(used)[:, None] * with_ones(moved))
    design = SharedDesign(moments, group, line, sampled_rows(group, spec.n_groups))
    if spec.is_plain:
        return None, design
    models, _ = factorise_design(spec, dataset := one_dataset(spec, rows), moments)

    def kept(model: Regression) -> Regression:
        model = model.kept(spec, dataset.items)
        return model._replace(parameters=model.parameters._replace(controls=None))

    controls = models.lines.parameters.controls
    weighted = controls and weighted_deviations(rows, controls)
    return controls, design._replace(controls=weighted, models=BothModels(*map(kept, models)))


def sampled_rows(group: Array, n_groups: int) -> Array:
    """Five of each group's rows, (g, 5), picked by a hash that follows no order of the data."""
    keys = jnp.arange(_CENTRE_ROWS * len(group), dtype=jnp.uint32) * np.uint32(2654435761)
    keys = (((keys ^ (keys >> 15)) * np.uint32(2246822519)) >> 8).astype(jnp.int32)
    is_member = group == jnp.arange(n_groups, dtype=group.dtype)[:, None, None]
    return lax.argmax(jnp.where(is_member, keys.reshape(-1, _CENTRE_ROWS).T, -1), 2, np.int32)


def guessed_centre(y: Array, sample: Array, count: Array) -> Array:
    """Each group's median over its sample, or near it if some of those are missing.

    Centring y on that saves a pass over all the rows.
    """
    a, b, c, d, e = jnp.unstack(y.at[sample].get(mode="clip"), axis=-1)
    # Of the first four, neither the least nor the greatest can be the median.
    low = jnp.fmax(jnp.fmin(a, b), jnp.fmin(c, d))
    high = jnp.fmin(jnp.fmax(a, b), jnp.fmax(c, d))
    median = jnp.fmax(jnp.fmin(low, high), jnp.fmin(jnp.fmax(low, high), e))
    return steering.computed_once(finite(jnp.where(count > 0, median, 0)))


def is_fused(spec: Spec) -> bool:
    """Whether an outcome is read in one pass that stores nothing."""
    return spec.is_plain and spec.n_groups * (spec.n_covariates + 2) <= _MAX_FUSED_SUMS


def fit_complete(
    spec: Spec, design: SharedDesign, y: Array, centre: Array | None = None
) -> tuple[FitState, Array]:
    """An outcome's fit but for `controls`, and whether it holds. It does not if y is missing.

    `centre` is near each group's mean, if that is known.
    """
    shared, group = design.moments, design.group
    y = jnp.pad(y.astype(design.line.dtype), (0, len(group) - len(y)))
    centre = guessed_centre(y, design.sample, shared.count) if centre is None else centre
    with_controls = None
    if is_fused(spec):
        with_line, squares = _fused(design, y, centre)
    else:
        with_line, squares, with_controls = _products(design, y, centre)
    moments = with_variable(shared, centre, with_line[:, 0], with_line[:, 1:], squares)
    holds = (squares <= _MAX_MAGNIFICATION * moments.cross[:, -1, -1]).all()
    if design.models is None:
        return FitState(moments, spec), holds
    rows = OneDataset(Rows((y,), group, None), None)
    return fit_outcome(spec, rows, design.models, moments, with_controls), holds


def _fused(design: SharedDesign, y: Array, centre: Array) -> tuple[Array, Array]:
    """Each group's products of the centred y with `design.line`, and its weighted squares."""
    codes = jnp.arange(len(centre), dtype=design.group.dtype)[:, None, None]
    in_groups = steering.computed_once(jnp.where(design.group == codes, design.line.T, 0))
    y, terms = jnp.where(design.line[:, 0] > 0, y, 0), []
    for own_centre, (weights, *columns) in zip(centre, in_groups):
        weighted = weights * (moved := y - own_centre)
        terms += [weighted, *(column * moved for column in columns), weighted * moved]
    totals = jnp.stack(reductions.sums(terms)).reshape(len(centre), -1)
    return totals[:, :-1], totals[:, -1]


def _products(
    design: SharedDesign, y: Array, centre: Array
) -> tuple[Array, Array, ControlProducts | None]:
    """The same by matrix products, and those with the controls."""
    group, n_groups, controls = design.group, len(centre), design.controls
    moved = jnp.where(group >= 0, y - by_row(centre, group), 0)
    by_group = functools.partial(group_crossprods, group=group, n_groups=n_groups)
    squares = by_group(design.line[:, :1], moved**2)[:, 0]
    if controls is None or design.models is None:
        return by_group(design.line, moved), squares, None
    usable = by_row(design.models.lines.parameters.factorisation.groups.usable, group)
    pooled = jnp.where(usable[:, None], controls, 0)
    if is_scattered(n_groups):
        with_line, with_pooled = by_group(design.line, moved), crossprod(moved, pooled)
    else:
        line = interacted(design.line, group, n_groups)
        products = crossprod(moved, jnp.concatenate([line, pooled], -1))
        with_line, with_pooled = jnp.split(products, [line.shape[1]])
    with_controls = ControlProducts(by_group(controls, moved), with_pooled)
    return with_line.reshape(n_groups, -1), squares, with_controls
