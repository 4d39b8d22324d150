"""Estimability: which functions of the coefficients the data determine, and why not the others.

A contrast is estimable if every group in it has a line, and it is orthogonal to the null space of
the design. What is not gets a status, and NaN for its numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import least, matmul, some, total
from jaxreg._core.status import Status, first_status, has_numbers, worst


class Estimable(NamedTuple):
    """Whether a function is estimable: one of the slopes alone, and one that needs a height too."""

    slope: Array
    line: Array

    @property
    def slope_status(self) -> Array:
        return first_status((~self.slope, Status.COLLINEAR))

    @property
    def line_status(self) -> Array:
        return first_status((~self.slope, Status.COLLINEAR), (~self.line, Status.SLOPES_ONLY))

    def status(self, of_slopes: bool) -> Array:
        return self.slope_status if of_slopes else self.line_status


class Aliasing(NamedTuple):
    """The aliasing of each group's line with the controls and absorbed factors.

    A gap is estimable between two groups that are `like` each other, even if neither's own line is.
    """

    alone: Estimable
    """Whether its own line is estimable."""
    like: Estimable
    """The first usable group whose line the null space moves in the same way."""
    cause: Estimable
    """A position among the variables with a common slope."""
    each_slope: Array
    """Whether each slope is estimable by itself, (g, r)."""

    def of_line(self, group: Array | int) -> Estimable:
        return Estimable(*(flags[group] for flags in self.alone))

    def of_gap(self, first: Array | int, second: Array | int) -> Estimable:
        return Estimable(*(like[first] == like[second] for like in self.like))

    def of_contrasts(self, weights: Array) -> Estimable:
        """For weights on the groups, (q, g). They must cancel among those that move alike."""
        rounding = 64 * jnp.finfo(weights.dtype).eps * jnp.abs(weights).sum(-1, keepdims=True)

        def cancel(like: Array, is_alone: Array) -> Array:
            sums = matmul(weights, (like[:, None] == like).astype(weights.dtype))
            return (is_alone | (jnp.abs(sums) <= rounding) | (jnp.abs(weights) <= rounding)).all()

        return Estimable(*map(cancel, self.like, self.alone))

    def of_all_gaps(self, usable: Array) -> Estimable:
        first = jnp.argmax(usable)
        return Estimable(*(~some(usable & (like != like[first])) for like in self.like))


class Estimability(NamedTuple):
    """The statuses of one model, from which that of any of its contrasts follows."""

    group_status: Array
    """Whether each group's line could be fitted, (g,)."""
    pair_status: Array
    """The status of a comparison between usable groups."""
    aliasing: Aliasing | None = None
    """None without controls or absorbed factors."""

    @property
    def usable(self) -> Array:
        return self.group_status == Status.OK.value

    @property
    def is_fitted(self) -> Array:
        """For each group. A perfect fit has lines, though no errors to put on them."""
        is_perfect = self.pair_status == Status.PERFECT_FIT.value
        return self.usable & (has_numbers(self.pair_status) | is_perfect)

    def failing(self, *cases: tuple[Array, Status]) -> "Estimability":
        """With the first of these (condition, status) that holds, for every comparison."""
        return self._replace(pair_status=worst(self.pair_status, first_status(*cases)))

    def without_heights(self) -> "Estimability":
        """For a model without an intercept, whose gaps and slopes are as estimable as before."""
        assert self.aliasing is not None
        alone = self.aliasing.alone._replace(line=jnp.zeros_like(self.usable))
        return self._replace(aliasing=self.aliasing._replace(alone=alone))

    def failing_groups(self, flags: Array, status: Status) -> "Estimability":
        return self._replace(group_status=worst(self.group_status, first_status((flags, status))))

    def given(self, group_status: Array) -> Array:
        """The status of a result that needs groups with these statuses. Their failure is first."""
        overall = self.pair_status
        fatal = (overall == Status.INVALID_INPUT.value) | (overall == Status.NON_FINITE.value)
        has_failed = ~fatal & (group_status != Status.OK.value)
        first_failure = least(jnp.where(has_failed, group_status, jnp.int8(max(Status))))
        return jnp.where(some(has_failed), worst(first_failure, overall), overall)

    def of_all_lines(self, count: Array) -> Array:
        """Whether all groups could be fitted. Empty ones are passed over while two are left."""
        if count.size == 2:
            return self.given(self.group_status)
        passed_over = (count == 0) & (total((count > 0).astype(jnp.int32)) >= 2)
        return self.given(jnp.where(passed_over, jnp.int8(Status.OK), self.group_status))

    def of_all_gaps(self, of_all_lines: Array, of_slopes: bool = False) -> Array:
        """The status of a comparison of all groups' lines, or of their slopes alone."""
        if self.aliasing is None:
            return of_all_lines
        return worst(of_all_lines, self.aliasing.of_all_gaps(self.usable).status(of_slopes))

    def of_contrasts(self, weights: Array, of_slopes: bool) -> Array:
        """For weights on the groups, (q, g). Only the groups that they involve count."""
        is_involved = (weights != 0).any(0)
        status = self.given(jnp.where(is_involved, self.group_status, jnp.int8(Status.OK)))
        if self.aliasing is None:
            return status
        return worst(status, self.aliasing.of_contrasts(weights).status(of_slopes))
