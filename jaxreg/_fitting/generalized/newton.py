"""Newton's method for the likelihood equations X's = 0: b becomes b + (X'WX)^-1 X's.

The log-likelihood is concave, so a step is halved only if it overshoots. Where no maximum exists
(separation; Albert and Anderson 1984), the steps go on moving eta while the information along them
vanishes. A group that they move is then left out, and the others go on to their own maximum.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._core.algebra import divide, quadratic, some, total
from jaxreg._core.status import Status
from jaxreg._fitting.generalized.families import Family
from jaxreg._fitting.generalized.observations import Observations
from jaxreg._fitting.moments.grouping import group_sums

MOST_STEPS = 100
_NO_INFORMATION = 1e-13
"""For each unit of weight and of squared change in eta. A chance of one half has 0.25."""
_MOST_SQUARED_CHANGE = 0.01
"""In the last step, of all the rows' eta together, so that one separated row is not missed."""


class Maximum(NamedTuple):
    """The maximum-likelihood estimates, and which groups have them."""

    coefficients: Array
    """(g, k)"""
    status: Array
    """(g,)"""
    alpha: Array | None = None
    """The negative binomial's."""

    @property
    def is_fitted(self) -> Array:
        return self.status == Status.OK.value

    def kept(self, sums: Array) -> Array:
        """Of each group's, with 0 for those that are left out."""
        return jnp.where(jnp.expand_dims(self.is_fitted, range(1, sums.ndim)), sums, 0)


class Step(NamedTuple):
    """Newton's step, with the score and the observed information that gave it."""

    change: Array
    score: Array
    information: Array
    rank: Array


def newton_step(data: Observations, family: Family, at: Maximum) -> Step:
    scores, observed, _ = data.derivatives(family, at.coefficients)
    score, information = at.kept(data.matrix.products(scores)), at.kept(data.matrix.gram(observed))
    inverse = data.inverted(information)
    return Step(inverse.times(score), score, information, inverse.rank)


class _Search(NamedTuple):
    """The estimates so far, and the step that led to them."""

    found: Maximum
    change: Array
    ascent: Array
    """The log-likelihood's derivative along that step, where it began."""
    length: Array
    """Its mean squared change in each group's eta, (g,)."""
    is_moving: Array
    """(g,)"""
    rank: Array
    """Of the information there, or -1 if the groups have changed since."""


def maximised(data: Observations, family: Family, start: Maximum) -> Maximum:
    eps, n_rows = jnp.finfo(data.gram.dtype).eps, max(len(data.y), 1)
    weight = group_sums(data.weight, data.matrix.group, data.matrix.n_groups)
    # Each step doubles the digits, and the information's own step is one more.
    tolerance = min(float(eps) ** 0.5 / 16, _MOST_SQUARED_CHANGE / n_rows)

    def onward(search: _Search, step: Step) -> _Search:
        found, squares = search.found, quadratic(data.gram, step.change)
        length = found.kept(divide(squares, weight))
        is_moving = length > tolerance
        is_flat = quadratic(step.information, step.change) <= _NO_INFORMATION * squares
        is_separated = jnp.where(step.rank < search.rank, search.is_moving, is_moving & is_flat)
        status = jnp.where(is_separated, jnp.int8(Status.SEPARATION), found.status)
        starts_again = some(is_separated)
        change = jnp.where(starts_again, 0, step.change)
        found = found._replace(coefficients=found.coefficients + change, status=status)
        return _Search(
            found,
            change,
            (change * step.score).sum(),
            length,
            found.is_fitted & (is_moving | starts_again),
            jnp.where(starts_again, -1, step.rank),
        )

    def halfway_back(search: _Search) -> _Search:
        change, found = search.change / 2, search.found
        return search._replace(
            found=found._replace(coefficients=found.coefficients - change),
            change=change,
            ascent=search.ascent / 2,
            length=search.length / 4,
        )

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, search = state
        step = newton_step(data, family, search.found)
        # A short step gains if it ends less steeply than it began. A long one must still rise.
        allowed = jnp.where(some(search.length > 1), 0, search.ascent) + eps * total(weight)
        has_gained = (search.change * step.score).sum() >= -allowed
        either = onward(search, step), halfway_back(search)
        return count + 1, jax.tree.map(partial(jnp.where, has_gained), *either)

    def goes_on(state: tuple[Array, _Search]) -> Array:
        return some(state[1].is_moving) & (state[0] < MOST_STEPS)

    zero = jnp.zeros_like(start.coefficients)
    first = _Search(start, zero, zero[0, 0], zero[:, 0], start.is_fitted, jnp.int32(-1))
    _, last = loops.while_loop(goes_on, advance, (jnp.int32(0), first))
    return unconverged(last.found, some(last.is_moving))


def unconverged(found: Maximum, has_failed: Array) -> Maximum:
    failure = jnp.int8(Status.NOT_CONVERGED)
    return found._replace(status=jnp.where(has_failed & found.is_fitted, failure, found.status))
