"""Ranking pairs in which a variable has missing values.

Each pair keeps the rows that both have. Its moments are still matrix products, with masks, but
then it needs a model of its own, and a p-value, since its degrees of freedom are its own too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._across.screening.design import SPEC, Design, pair_test
from jaxreg._core.algebra import diagonal, divide
from jaxreg._core.batching import stacked
from jaxreg._fitting.layout import products, symmetric
from jaxreg._fitting.model import Model
from jaxreg._fitting.moments import Extent, Moments, from_sums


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


def _group_moments(columns: list[Array], group: Array) -> Moments:
    """From the products of 1, x, the controls and y, over the rows that have both x and y."""
    x, *controls, y = centred = [_Centred.of(column, group) for column in columns]
    left = [x.present, x.values, *(x.present * control.values for control in controls)]
    triangle = [
        jnp.matmul(jnp.stack(terms), right, precision=lax.Precision.HIGHEST)
        for terms, right in (
            (products(left, left), y.present),
            (left, y.values),
            ([x.present], y.values**2),
        )
    ]
    sums = symmetric([total for part in triangle for total in part], len(left) + 1)
    count, first, second = sums[0, 0], sums[0, 1:], sums[1:, 1:]
    centre, unknown = jnp.stack([variable.mean for variable in centred]), jnp.zeros(1, sums.dtype)
    # A product's rounding grows with its length, and a pair's rows may lie far from the centre.
    noise = 2 * jnp.sqrt(count) * jnp.finfo(sums.dtype).eps * diagonal(second)
    extent = Extent(unknown, unknown, jnp.array(False))
    return from_sums(count.astype(jnp.int32), count, centre, first, second, extent, noise)


def incomplete_scores(test: str, design: Design, x: Array, y: Array) -> Array:
    """-log p for every x against every y, which are arranged."""

    def score(x: Array, y: Array) -> Array:
        groups = [
            _group_moments([c[span] for c in (x, *design.controls, y)], design.group[span])
            for span in design.spans
        ]
        return pair_test(test, Model(stacked(*groups), None, SPEC)).evidence

    return jax.vmap(jax.vmap(score, (None, 0)), (0, None))(x, y)
