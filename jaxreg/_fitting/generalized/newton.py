"""Newton's method for the likelihood equations X's = 0: b becomes b + (X'WX)^-1 X's.

The log-likelihood is concave, so a step is halved only if it overshoots. Where no maximum exists
(separation; Albert and Anderson 1984), the steps go on moving eta while the information along them
vanishes. A group that they move is then left out, and the others go on to their own maximum.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.algebra import diagonal, divide, quadratic, some, total
from jaxreg._core.status import Status
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.generalized.families import Derivatives, Family
from jaxreg._fitting.linear.block_inverse import BlockInverse
from jaxreg._fitting.linear.design import Design, DesignSums
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import group_sums
from jaxreg._fitting.moments.tolerances import rounding_error


def _prior_weights(spec: Spec, weight: Array, n: Array) -> Array:
    """A row counts as many times as it has trials."""
    return weight * n if spec.family == "binomial" else weight


class Observations(NamedTuple):
    """X with the rows' outcomes and the user's weights. An unused row has a weight of 0."""

    matrix: ModelMatrix
    y: Array
    n: Array
    """The trials or the exposure, or 1 for all."""
    weight: Array
    gram: Array
    """Each group's X'WX under the prior weights, by which steps are measured."""
    rounding: Array
    """The share of each column that is rounding, (g, k)."""

    @staticmethod
    def of(spec: Spec, rows: Rows, design: Design) -> tuple["Observations", DesignSums]:
        """With the sums under the prior weights."""
        y, used = rows.columns[-1], rows.used(design.matrix.n_groups)
        n = jnp.ones((), y.dtype)
        if rows.size is not None:
            n = jnp.where(used & (rows.size > 0), rows.size, 1)
        weight = rows.weights_of(used)
        prior = design.sums(_prior_weights(spec, weight, n))
        rounding = divide(prior.tolerances.singular, jnp.sqrt(diagonal(prior.gram)))
        y = jnp.where(used & jnp.isfinite(y), y, 0)
        data = Observations(design.matrix, y, n, weight, prior.gram, lax.stop_gradient(rounding))
        return data, prior

    def prior_weights(self, spec: Spec) -> Array:
        return _prior_weights(spec, self.weight, self.n)

    def with_columns(self, columns: np.ndarray) -> "Observations":
        """With these of X, in this order."""
        return self._replace(
            matrix=self.matrix._replace(values=self.matrix.values[:, columns]),
            gram=self.gram[:, columns][..., columns],
            rounding=self.rounding[:, columns],
        )

    def derivatives(self, family: Family, coefficients: Array) -> Derivatives:
        """Of each row's weighted log-likelihood."""
        each = family.derivatives(self.y, self.n, self.matrix.times(coefficients))
        return Derivatives._make(self.weight * values for values in each)

    def inverted(self, information: Array) -> BlockInverse:
        """A column that is a combination of those before it is skipped."""
        squares = lax.stop_gradient(diagonal(information))
        noise = 8 * rounding_error(squares, jnp.asarray(len(self.y)))
        tolerance = jnp.sqrt(noise + self.rounding**2 * jnp.abs(squares))
        return BlockInverse.of(information, self.matrix.n_own, tolerance)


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
