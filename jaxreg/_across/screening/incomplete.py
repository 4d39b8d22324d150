"""Ranking pairs in which a variable has missing values, or x is a combination of the controls.

Each pair keeps the rows that both have. Its moments are still matrix products, with masks, but
then it needs a model of its own, and a p-value, since its degrees of freedom are its own too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._across.screening.design import SortedDesign, pair_test
from jaxreg._core.algebra import crossprod, diagonal, divide, outer, with_ones
from jaxreg._core.batching import stacked, take
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.least_squares.from_sums import fit_moments
from jaxreg._fitting.moments.moments import Extent, Moments, from_sums


class _Centred(NamedTuple):
    """A variable in the rows of one group."""

    present: Array
    """1 or 0."""
    values: Array
    """Less their mean, and 0 where missing."""
    mean: Array

    @staticmethod
    def of(variable: Array, group: Array) -> "_Centred":
        is_present = (group >= 0) & ~jnp.isnan(variable)
        present = is_present.astype(variable.dtype)
        mean = divide(jnp.where(is_present, variable, 0).sum(), present.sum())
        return _Centred(present, jnp.where(is_present, variable - mean, 0), mean)


def _group_moments(x: Array, y: Array, controls: Array, group: Array) -> Moments:
    """From the products of 1, x, the controls and y, over the rows that have both x and y."""
    x_, y_ = _Centred.of(x, group), _Centred.of(y, group)
    z = jax.vmap(_Centred.of, (1, None), -1)(controls, group)
    # Whatever has x but not y is on one side of a product, so that a tile is a matrix product.
    design = x_.present[:, None] * with_ones(jnp.concatenate([x_.values[:, None], z.values], -1))
    top = crossprod(y_.present, outer(design[:, :2], design))
    among_controls = crossprod(x_.present * y_.present, outer(z.values, z.values))
    with_y, squares = crossprod(y_.values, design), crossprod(y_.values**2, x_.present)
    sums = jnp.block([[top], [top[:, 2:].T, among_controls]])
    sums = jnp.block([[sums, with_y[:, None]], [with_y[None], squares[None, None]]])
    count, first, second = sums[0, 0], sums[0, 1:], sums[1:, 1:]
    centre = jnp.concatenate([x_.mean[None], z.mean, y_.mean[None]])
    # A product's rounding grows with its length, and a pair's rows may lie far from the centre.
    noise = 2 * jnp.sqrt(count) * jnp.finfo(sums.dtype).eps * diagonal(second)
    extent = Extent(zero := jnp.zeros(1, sums.dtype), zero, jnp.array(False))
    return from_sums(count.astype(jnp.int32), count, centre, first, second, extent, noise)


def incomplete_scores(test: str, design: SortedDesign, x: Array, y: Array) -> Array:
    """-log p for every x against every y, which are arranged."""
    controls = design.controls
    controls = jnp.zeros((design.group.size, 0), design.dtype) if controls is None else controls

    def score(x: Array, y: Array) -> Array:
        groups = (_group_moments(*take((x, y, controls, design.group), s)) for s in design.spans)
        return pair_test(test, model_from(fit_moments(design.spec, stacked(*groups)))).evidence

    return jax.vmap(jax.vmap(score, (None, 0)), (0, None))(x, y)
