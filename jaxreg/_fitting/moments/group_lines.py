"""What the moments of x say of each group's own line: whether it has one, and how well it is known.

Every estimator asks this first. A group without a line then takes no part in the model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import steering
from jaxreg._core.algebra import Inverse, diagonal, divide, invert, some, total
from jaxreg._core.status import Status, first_status
from jaxreg._fitting.estimates.estimates import Centres
from jaxreg._fitting.moments.moments import (
    Moments,
    extent_of,
    means_about,
    origin_of,
    tolerances_of,
    variables,
)
from jaxreg._fitting.moments.tolerances import Tolerances


class GroupLines(NamedTuple):
    """The centred cross-products C_g of the free covariates. All is 0 if a group is not usable."""

    status: Array
    n_rows: Array
    weight: Array
    cross: Array
    """(g, r, r)"""
    inverse: Inverse
    tolerances: Tolerances
    """(g, r)"""
    centre: Array
    """Their means, from the origin, (g, r)."""

    @property
    def usable(self) -> Array:
        return self.status == Status.OK.value

    @property
    def n_free(self) -> int:
        return self.centre.shape[-1]

    @property
    def squares(self) -> Array:
        """Of the ones and the free covariates, (g, 1 + r)."""
        return jnp.concatenate([self.weight[:, None], diagonal(self.cross)], -1)

    def kept(self, values: Array) -> Array:
        """With 0 for the groups that are not usable."""
        return jnp.where(self.usable.reshape(-1, *[1] * (values.ndim - 1)), values, 0)

    def in_all(self, tolerances: Tolerances) -> Tolerances:
        """From each group's tolerances, those of a sum over the usable groups."""
        return tolerances.each(self.kept).pooled()


def _covariates(moments: Moments) -> Moments:
    return variables(moments, slice(extent_of(moments).low.shape[-1]))


def groups_of(moments: Moments, n_free: int, fewest_df: int = 1) -> GroupLines:
    """A group needs a single row for a level. With slopes it needs `fewest_df` rows to spare."""
    x = _covariates(moments)
    free, squares = variables(x, slice(n_free)), diagonal(x.cross)
    tolerances = tolerances_of(free)
    inverse = invert(free.cross, tolerances.singular)
    status = first_status(
        (~jnp.isfinite(total(squares) + moments.weight), Status.NON_FINITE),
        (moments.count < (n_free + 1 + fewest_df if n_free else 1), Status.TOO_FEW_ROWS),
        (some(squares[:, :n_free] <= tolerances.singular**2), Status.CONSTANT_COVARIATE),
        (some(~inverse.is_kept), Status.COLLINEAR),
    )
    status = steering.computed_once(status)
    centre = means_about(free, origin_of(free))
    groups = GroupLines(status, x.count, x.weight, free.cross, inverse, tolerances, centre)
    return jax.tree.map(groups.kept, groups)._replace(status=status)


def centres_of(moments: Moments, groups: GroupLines) -> Centres:
    origin, weight = origin_of(moments), groups.weight
    mean = groups.kept(means_about(moments, origin))
    return Centres(origin, mean, divide(total(weight[:, None] * mean, 0), total(weight)))


class WithinGroups(NamedTuple):
    """The covariates' cross-products C = sum(C_g), on which the slope of parallel lines rests."""

    inverse: Inverse
    tolerances: Tolerances
    status: Array
    """Whether the groups can be compared at one x. A covariate with just one value needs no slope
    for that, and is passed over."""

    @staticmethod
    def of(moments: Moments, groups: GroupLines) -> "WithinGroups":
        x = _covariates(moments)
        cross = total(groups.kept(x.cross), 0)
        tolerances = groups.in_all(tolerances_of(x))
        inverse = invert(cross, tolerances.singular)
        _, mean, grand_mean = centres_of(x, groups)
        # Not squared, or values whose squares underflow would all seem to be the same.
        apart = jnp.sqrt(groups.weight)[:, None] * jnp.abs(mean - grand_mean)
        is_flat = diagonal(cross) <= tolerances.singular**2
        is_one_value = is_flat & ~some((apart > tolerances.singular).T)
        status = first_status(
            (some(is_flat & ~is_one_value), Status.CONSTANT_COVARIATE),
            (some(~inverse.is_kept & ~is_one_value), Status.COLLINEAR),
        )
        return WithinGroups(inverse, tolerances, status)


def design_status(
    moments: Moments,
    groups: GroupLines,
    *,
    lacks_df: Array,
    is_imprecise: Array | bool = False,
    is_infinite: Array | bool = False,
) -> Array:
    """A failure of the whole design, LOW_PRECISION, or OK. The flags are of its other columns."""
    is_infinite |= some(groups.status == Status.NON_FINITE.value)
    is_imprecise |= some(groups.tolerances.loses_digits(groups.inverse))
    return first_status(
        (some(extent_of(moments).is_invalid), Status.INVALID_INPUT),
        (is_infinite, Status.NON_FINITE),
        (some(groups.usable) & lacks_df, Status.TOO_FEW_ROWS),
        (is_imprecise, Status.LOW_PRECISION),
    )


class Faults(NamedTuple):
    """Flags for each group's covariates, (g, r), that leave it without a line."""

    is_constant: Array
    is_collinear: Array
    """A combination of the covariates before it."""


def faults_of(moments: Moments) -> Faults:
    x = _covariates(moments)
    tolerance = tolerances_of(x).singular
    return Faults(diagonal(x.cross) <= tolerance**2, ~invert(x.cross, tolerance).is_kept)
