"""Moments of an outcome that has a value in every row of its design.

Here nothing about the design depends on the outcome. So under `vmap` over outcomes the design is
read once, and each outcome needs one pass: its products with the design, and its own squares.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import reductions, steering
from jaxreg._core.algebra import total
from jaxreg._fitting.layout import by_group
from jaxreg._fitting.moments import Moments, with_variable
from jaxreg._fitting.passes import deviations, read_moments
from jaxreg._fitting.rows import Rows, Spec

_CENTRE_ROWS = 4
_MAX_MAGNIFICATION = 8
"""How much larger the squares about the guessed centre may be than those about the mean."""
_MAX_FUSED_SUMS = 48
"""More sums than this are slow to compile, and become matrix products."""


def complete_moments(rows: Rows, spec: Spec) -> tuple[Moments, Array]:
    """The moments, and whether they hold. They do not if y is missing in a row of the design."""
    design, y = rows._replace(columns=rows.columns[:-1]), rows.columns[-1]
    layout = by_group(rows.group, spec.n_groups)
    shared = read_moments(design, layout, spec.n_groups, spec.n_covariates)
    moved, weights = deviations(design, layout, shared.mean)
    used = (rows.group == jnp.arange(spec.n_groups)[:, None]) & design.present()
    weighted = [weights, *(weights * column for column in moved)]
    factors = jnp.stack([jnp.where(used, column, 0) for column in weighted], 1)
    factors, centre = steering.settled((factors, _guessed_centre(y, used, shared.count)))
    sums = _fused if factors.size <= _MAX_FUSED_SUMS * y.size else _multiplied
    in_design = steering.settled(total(factors[:, 0], 0)) > 0
    with_design, squares = sums(jnp.where(in_design, y, 0), centre, factors)
    moments = with_variable(shared, centre, with_design[:, 0], with_design[:, 1:], squares)
    return moments, (squares <= _MAX_MAGNIFICATION * moments.cross[:, -1, -1]).all()


def _guessed_centre(y: Array, used: Array, count: Array) -> Array:
    """Each group's mean over a few evenly spaced rows, which saves a pass over all of them."""
    shares = (jnp.arange(_CENTRE_ROWS, dtype=y.dtype) + 0.5) / _CENTRE_ROWS
    ranks = (shares * count[:, None]).astype(jnp.int32)
    passed = jnp.cumsum(used, -1, dtype=jnp.int32)
    positions = (passed[:, None] <= ranks[..., None]).sum(-1, dtype=jnp.int32)
    first, *others = jnp.unstack(y.at[positions].get(mode="clip"), axis=-1)
    mean = first + sum(other - first for other in others) / _CENTRE_ROWS
    return lax.stop_gradient(jnp.where(count > 0, mean, 0))


def _fused(y: Array, centre: Array, factors: Array) -> tuple[Array, Array]:
    """Each group's sums of its `factors` times the centred y, and its weighted sum of squares.

    The factors, (g, k, rows), are the weights and the weighted design, and 0 outside the group.
    """
    terms = []
    for group_centre, (weights, *columns) in zip(centre, factors):
        centred = y - group_centre
        weighted = weights * centred
        terms += [weighted, *(column * centred for column in columns), weighted * centred]
    totals = jnp.stack(reductions.sums(terms)).reshape(len(centre), -1)
    return totals[:, :-1], totals[:, -1]


def _multiplied(y: Array, centre: Array, factors: Array) -> tuple[Array, Array]:
    """The same as two matrix products."""
    centred = y - centre.at[factors[:, 0].argmax(0)].get(mode="clip")
    exactly = lax.Precision.HIGHEST
    with_design = jnp.matmul(factors.reshape(-1, y.size), centred, precision=exactly)
    squares = jnp.matmul(factors[:, 0], centred**2, precision=exactly)
    return with_design.reshape(factors.shape[:2]), squares
