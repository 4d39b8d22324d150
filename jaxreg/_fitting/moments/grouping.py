"""Group means and group totals, between one dataset's rows and its groups.

With D the matrix of the groups' dummies, `by_row` is D v and `group_sums` is D'v.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core import platforms
from jaxreg._core.algebra import crossprod, outer
from jaxreg._core.types import AnyArray
from jaxreg._fitting.moments.layout import Scattered, by_group
from jaxreg._fitting.moments.moments import Moments, means_about

_SELECTED_GROUPS = 4
"""Up to this many, choosing each group's value in turn is quicker than a gather."""
_LONG_ROWS = 2**12
"""From this many rows, that holds only for a single value."""


def at_codes(values: Array, codes: AnyArray) -> Array:
    """`values[codes]`, with the nearest value for a code that is out of range."""
    return values.at[codes].get(mode="clip", wrap_negative_indices=False)


def by_row(values: Array, group: Array) -> Array:
    """Each row's own group's value. A row of no group gets any group's."""
    if len(values) > _SELECTED_GROUPS or (len(group) >= _LONG_ROWS and values[0].size > 1):
        return at_codes(values, group)
    codes = group.reshape(-1, *[1] * (values.ndim - 1))
    chosen = values[0] if len(values) > 1 else jnp.repeat(values, len(group), 0)
    for code in range(1, len(values)):
        chosen = jnp.where(codes == code, values[code], chosen)
    return chosen


def centred(values: Array, moments: Moments, group: Array, used: Array) -> Array:
    """The variables of `moments`, (rows, k), less their groups' means; 0 in the unused rows."""
    rounding = means_about(moments, moments.mean)
    deviations = (values - by_row(moments.mean, group)) - by_row(rounding, group)
    return jnp.where(used[:, None], deviations, 0)


def interacted(values: Array, group: Array, n_groups: int) -> Array:
    """A copy of the columns for each group, which is 0 in the other groups' rows."""
    if n_groups == 1:
        return values
    is_member = group[:, None, None] == jnp.arange(n_groups, dtype=group.dtype)[:, None]
    copies = jnp.where(is_member, values[:, None], 0)
    return copies.reshape(len(values), n_groups * values.shape[1])


def is_scattered(n_groups: int) -> bool:
    return n_groups > platforms.most_masked_groups()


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
