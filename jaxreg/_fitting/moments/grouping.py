"""Between one dataset's rows and its groups, for matrices whose first axis is rows."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, outer
from jaxreg._core.platforms import sizes
from jaxreg._fitting.moments.layout import Scattered, by_group
from jaxreg._fitting.moments.moments import Moments, means_about


def by_row(values: Array, group: Array) -> Array:
    """Each row's own group's value. A row of no group gets any group's."""
    return values.at[group].get(mode="clip", wrap_negative_indices=False)


def centred(values: Array, moments: Moments, group: Array, used: Array) -> Array:
    """The variables of `moments`, (rows, k), less their groups' means; 0 in the unused rows."""
    rounding = means_about(moments, moments.mean)
    deviations = (values - by_row(moments.mean, group)) - by_row(rounding, group)
    return jnp.where(used[:, None], deviations, 0)


def with_ones(values: Array) -> Array:
    return jnp.concatenate([jnp.ones((len(values), 1), values.dtype), values], -1)


def interacted(values: Array, group: Array, n_groups: int) -> Array:
    """A copy of the columns for each group, which is 0 in the other groups' rows."""
    if n_groups == 1:
        return values
    is_member = group[:, None, None] == jnp.arange(n_groups, dtype=group.dtype)[:, None]
    copies = jnp.where(is_member, values[:, None], 0)
    return copies.reshape(len(values), n_groups * values.shape[1])


def is_scattered(n_groups: int) -> bool:
    return n_groups > sizes().masked_groups


def group_sums(values: Array, group: Array, n_groups: int) -> Array:
    """Of a vector. Unused rows must be 0."""
    layout = by_group(group, n_groups)
    return layout.sums([jnp.where(layout.member(), values, 0)])[0]


def group_crossprods(left: Array, right: Array, group: Array, n_groups: int) -> Array:
    """Each group's `crossprod` of a matrix with a matrix or a vector. Unused rows must add 0."""
    if is_scattered(n_groups):
        terms = outer(left, right) if right.ndim == 2 else left * right[:, None]
        return Scattered(group, (n_groups,)).sums([terms])[0]
    if right.ndim == 1:  # With the vector first, its outcomes need no transposing.
        return crossprod(right, interacted(left, group, n_groups)).reshape(n_groups, left.shape[1])
    products = crossprod(interacted(left, group, n_groups), right)
    return products.reshape(n_groups, left.shape[1], right.shape[1])
