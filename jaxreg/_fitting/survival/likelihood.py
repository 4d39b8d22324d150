"""Cox's partial likelihood, and its maximum. With r_i = w_i exp(eta_i), over the events k,

    l = sum(w_k (eta_k - log S_k)),    S_k = sum of r_i over k's risk set,
    s = sum((w_i d_i - E_i) x_i),      E_i = r_i sum of w_k / S_k while i is at risk,
    I = sum(E_i x_i x_i') - sum(w_k m_k m_k'),    m_k = sum(r_i x_i) / S_k.

d_i is 1 for an event, and E_i is the row's expected number of events.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import Inverse, crossprod, diagonal, divide, dot, matvec, with_ones
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import PyTree
from jaxreg._fitting.generalized.ascent import Ascent, climbed, converged_length
from jaxreg._fitting.generalized.dense import DenseColumns
from jaxreg._fitting.survival.risk_sets import RiskSets

_STILL_MOVING = 0.1
"""If the last step changes a row's eta by this, when it gains nothing, there is no maximum."""
_HUGE = 20
"""Nor is there one if the search stops with an eta this large, where the risks underflow."""


class Survivors(NamedTuple):
    """The rows in the timeline's order. One that is not used has a weight of 0."""

    x: Array
    """(rows, p)"""
    weight: Array
    event_weight: Array
    risk_sets: RiskSets
    columns: DenseColumns


class Hazards(NamedTuple):
    """The model at some coefficients. `along` multiplies X by a function of each event's time."""

    data: Survivors
    loglik: Array
    risk: Array
    """r_i, over the largest."""
    increments: Array
    """w_k / S_k, the steps of the cumulative baseline hazard."""
    means: Array
    """m_k, (rows, p)."""

    @staticmethod
    def at(data: Survivors, coefficients: Array) -> "Hazards":
        is_used, sets = data.weight > 0, data.risk_sets
        eta = matvec(data.x, coefficients)
        eta = jnp.where(is_used, eta - lax.stop_gradient(jnp.where(is_used, eta, 0).max()), 0)
        risk = data.weight * jnp.exp(eta)
        sums = sets.sums(risk[:, None] * with_ones(data.x))
        at_risk = jnp.where(sets.weight > 0, sums[:, 0], 1)
        loglik = (data.event_weight * eta - sets.weight * jnp.log(at_risk)).sum()
        return Hazards(data, loglik, risk, sets.weight / at_risk, sums[:, 1:] / at_risk[:, None])

    def expected(self, along: Array | float = 1.0) -> Array:
        """E_i."""
        steps = (along * self.increments)[:, None]
        return self.risk * self.data.risk_sets.while_at_risk(steps)[:, 0]

    def score(self, along: Array | float = 1.0) -> Array:
        return crossprod(along * self.data.event_weight - self.expected(along), self.data.x)

    def information(self, along: Array | float = 1.0) -> tuple[Array, Array]:
        """I, and the diagonal of its first term."""
        x, means, weight = self.data.x, self.means, along * self.data.risk_sets.weight
        products = crossprod(self.expected(along)[:, None] * x, x)
        return products - crossprod(weight[:, None] * means, means), diagonal(products)

    def inverse(self) -> Inverse:
        return self.data.columns.inverted(*self.information())

    def exposures(self, along: Array | float = 1.0) -> Array:
        """Each row's r_i sum((x_i - m_k) w_k / S_k) while it is at risk, (rows, p)."""
        steps = (along * self.increments)[:, None] * self.means
        of_means = self.risk[:, None] * self.data.risk_sets.while_at_risk(steps)
        return self.expected(along)[:, None] * self.data.x - of_means

    def schoenfeld(self) -> Array:
        """Schoenfeld's (1982) residuals w_i d_i (x_i - m_i), (rows, p)."""
        data = self.data
        return data.event_weight[:, None] * (data.x - data.risk_sets.tie_means(self.means))

    def row_scores(self) -> Array:
        """Lin and Wei's (1989) score residuals, whose sum is s."""
        return self.schoenfeld() - self.exposures()

    def directions(self) -> Array:
        """z_i, a row's mean x_i - m_k while at risk. E_i z_i z_i' is about its share of I."""
        return divide(self.exposures(), self.expected()[:, None])


class Maximum(NamedTuple):
    coefficients: Array
    status: Array


@jax.custom_jvp
def maximum(data: Survivors, is_wanted: Array) -> Maximum:
    def evaluate(coefficients: Array, ranks: Array) -> Ascent[Array]:
        """It keeps the greatest rank of I so far, and its latest."""
        hazards = Hazards.at(data, coefficients)
        score, inverse = hazards.score(), hazards.inverse()
        step = inverse.times(score)
        ranks = jnp.stack([jnp.maximum(ranks[0], inverse.rank), inverse.rank])
        return Ascent(coefficients, hazards.loglik, step, dot(step, score), ranks)

    # The tolerances are for weights that average 1.
    n_events = (data.event_weight > 0).sum(dtype=data.x.dtype)
    unit = divide(data.event_weight.sum(), n_events)
    slack = 256 * jnp.finfo(unit.dtype).eps * n_events * unit
    start = Ascent.start(jnp.zeros(data.x.shape[1], unit.dtype), jnp.zeros(2, jnp.int32))
    last, has_converged = climbed(evaluate, start, converged_length(unit) * unit, slack, is_wanted)
    has_lost_rank = last.kept[1] < last.kept[0]
    is_moving = jnp.abs(matvec(data.x, last.step)).max(initial=0) > _STILL_MOVING
    is_huge = ~has_converged & (jnp.abs(matvec(data.x, last.end)).max(initial=0) > _HUGE)
    status = first_status(
        (has_lost_rank | is_moving | is_huge, Status.SEPARATION),
        (~has_converged, Status.NOT_CONVERGED),
    )
    return Maximum(last.end, status)


@maximum.defjvp
def _maximum_jvp(given: PyTree, tangents: PyTree) -> tuple[Maximum, Maximum]:
    """By the implicit function theorem, the derivative is that of one Newton step."""
    found = maximum(*given)

    def stepped(data: Survivors) -> Maximum:
        hazards = Hazards.at(data, found.coefficients)
        step = lax.stop_gradient(hazards.inverse()).times(hazards.score())
        return found._replace(coefficients=found.coefficients + step)

    return found, jax.jvp(stepped, given[:1], tangents[:1])[1]
