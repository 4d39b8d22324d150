"""Which variables are at fault in a dataset that could not be fitted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal, total
from jaxreg._fitting.lines import Lines
from jaxreg._fitting.moments import Moments, floors_of
from jaxreg._fitting.solver import confounded_controls, independent


class Faults(NamedTuple):
    """Flags, for g groups, k variables, r covariates and c controls."""

    is_infinite: Array
    """(g, k)"""
    is_constant: Array
    """(g, r)"""
    is_collinear: Array
    """A combination of the covariates before it, (g, r)."""
    is_confounded: Array
    """A combination of x, the groups and the controls before it, (c,)."""
    follows_groups: Array
    """A combination of the groups and the controls before it alone, (c,)."""


def faults_of(moments: Moments, lines: Lines, n_covariates: int) -> Faults:
    """`lines` may be separate or parallel."""
    r, floor, squares = n_covariates, floors_of(moments).no_digits, diagonal(moments.cross)
    is_estimated = diagonal(lines.design.shared)[r - lines.n_free :] > 0
    within = total(jnp.where(lines.usable[:, None, None], moments.cross, 0), 0)
    pooled_floor = jnp.sqrt(total(jnp.where(lines.usable[:, None], floor, 0) ** 2, 0))
    return Faults(
        is_infinite=~jnp.isfinite(squares),
        is_constant=(squares <= floor**2)[:, :r],
        is_collinear=~independent(moments.cross[:, :r, :r], floor[:, :r]),
        is_confounded=confounded_controls(moments, lines.usable, is_estimated),
        follows_groups=~independent(within[r:-1, r:-1], pooled_floor[r:-1]),
    )
