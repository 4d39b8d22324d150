"""The marginal likelihood, with its derivatives and its maximum.

A cluster's likelihood is the mean over u of its rows' joint chance.
Gauss-Hermite nodes are centred and scaled at u's posterior mode (Liu and Pierce 1994). With s(u)
and I(u) the score and the information that the cluster would have if u were known (Louis 1982),

    s_j = E s(u),    I_j = E I(u) - cov s(u),    over the posterior of u.

The search starts with few nodes, and doubles them until that no longer moves the estimates. The
log-likelihood is concave in b but not in sd, so sd's step is found apart, with b profiled out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops, steering
from jaxreg._core.algebra import (
    crossprod,
    diagonal,
    divide,
    dot,
    matmul,
    matvec,
    outer,
    quadratic,
    transposed,
)
from jaxreg._core.result import Result, static
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.generalized.ascent import Ascent, climbed, converged_length
from jaxreg._fitting.generalized.dense import DenseColumns
from jaxreg._fitting.generalized.families import Family
from jaxreg._fitting.generalized.newton import MOST_STEPS
from jaxreg._fitting.moments.grouping import at_codes

N_NODES = 8, 16, 32, 64
"""The rules that a search may go through."""
_AT_ONCE = 8


def _rules() -> np.ndarray:
    """The nodes and weights for a standard normal, (rules, 2, nodes). Further weights are 0."""
    table = np.zeros((len(N_NODES), 2, N_NODES[-1]))
    for rule, size in zip(table, N_NODES):
        rule[:, :size] = np.polynomial.hermite_e.hermegauss(size)
    return table / np.array([[1], [np.sqrt(2 * np.pi)]])


RULES = _rules()


class Subjects(Result):
    """The rows with their clusters. One that is not used has a weight of 0."""

    family: Family = static()
    x: Array
    """(rows, p)"""
    y: Array
    n: Array
    weight: Array
    cluster: Factor
    times: Array
    """How often the dataset has each cluster. Each draw has an effect of its own."""

    def of_rows(self, values: Array) -> Array:
        return at_codes(values, self.cluster.codes)

    def sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.cluster.codes, self.cluster.count)


class Modes(NamedTuple):
    """The mode of each cluster's u, and minus the second derivative of its log posterior there."""

    u: Array
    curvature: Array

    @staticmethod
    def of(data: Subjects, parameters: Array, start: Array) -> "Modes":
        """They only place the nodes, and so need no gradient."""
        data, parameters, start = lax.stop_gradient((data, parameters, start))
        sd, eta = parameters[0], matvec(data.x, parameters[1:])

        def advance(state: tuple[Array, Modes, Array]) -> tuple[Array, Modes, Array]:
            count, (u, _), _ = state
            rows = data.family.derivatives(data.y, data.n, eta + sd * data.of_rows(u))
            sums = data.sums(data.weight[:, None] * jnp.stack([rows.score, rows.observed], 1))
            curvature = 1 + sd**2 * sums[:, 1]
            step = (sd * sums[:, 0] - u) / curvature
            # The curvature changes by at most the exponential of the change in eta, so a step
            # that is shortened to its log cannot overshoot.
            change = jnp.abs(sd * step) + 1e-6
            moved = Modes(u + step * jnp.log1p(change) / change, curvature)
            return count + 1, moved, (step**2 * curvature + change**2).max()

        def goes_on(state: tuple[Array, Modes, Array]) -> Array:
            return (state[2] > 1e-3) & (state[0] < MOST_STEPS)

        first = jnp.int32(0), Modes(start, jnp.ones_like(start)), jnp.ones_like(sd)
        return loops.while_loop(goes_on, advance, first)[1]


class _Sums(NamedTuple):
    """Over nodes, weighted by the posterior. The clusters' come first, and then the rows'."""

    mass: Array
    score: Array
    """(G, 1 + p)"""
    squares: Array
    """(G, 1 + p, 1 + p)"""
    curvature: Array
    """Of a row's log-likelihood in its eta, times 1, u and u^2, (rows, 3)."""


class Marginal(NamedTuple):
    """The marginal likelihood at some parameters."""

    data: Subjects
    modes: Modes
    loglik: Array
    scores: Array
    """s_j."""
    spread: Array
    """Each cluster's cov s(u)."""
    curvature: Array
    """As in `_Sums`, over the mass."""

    @staticmethod
    def at(data: Subjects, parameters: Array, start: Array, rule: Array) -> "Marginal":
        """`start` is a guess at the modes, and `rule` a position in `N_NODES`."""
        modes, dtype = Modes.of(data, parameters, start), parameters.dtype
        sd, eta = parameters[0], matvec(data.x, parameters[1:])
        at_mode = data.family.loglik(data.y, data.n, eta + sd * data.of_rows(modes.u))
        added = partial(_with_nodes, data, sd, eta, modes, at_mode)

        def add_block(sums: _Sums, block: Array) -> tuple[_Sums, None]:
            nodes, weights = block[rule]
            return steering.only_if(weights[0] > 0, lambda: added(sums, nodes, weights), sums), None

        # The weights are scaled for a function that is not already a normal density.
        scaled = np.stack([RULES[:, 0], RULES[:, 1] * np.exp(RULES[:, 0] ** 2 / 2)], 1)
        blocks = np.stack(np.split(scaled, N_NODES[-1] // _AT_ONCE, -1)).astype(dtype)
        n_clusters, size = len(start), len(parameters)
        shapes = (n_clusters,), (n_clusters, size), (n_clusters, size, size), (len(eta), 3)
        zeros = _Sums(*(jnp.zeros(shape, dtype) for shape in shapes))
        (mass, score, squares, curvature), _ = loops.scan(add_block, zeros, blocks)

        peak = data.sums(data.weight * at_mode) - modes.u**2 / 2
        loglik = (data.times * (peak + jnp.log(mass) - jnp.log(modes.curvature) / 2)).sum()
        scores = score / mass[:, None]
        spread = squares / mass[:, None, None] - outer(scores, scores)
        return Marginal(
            data, modes, loglik, scores, spread, curvature / data.of_rows(mass)[:, None]
        )

    @property
    def score(self) -> Array:
        return crossprod(self.data.times, self.scores)

    def information(self) -> tuple[Array, Array]:
        """I, and the diagonal that it would have if the clusters' u were known."""
        x, times = self.data.x, self.data.times
        plain, with_u, with_square = (self.data.of_rows(times)[:, None] * self.curvature).T
        between = crossprod(with_u, x)
        of_b = crossprod(plain[:, None] * x, x)
        known = jnp.block([[with_square.sum(), between], [between[:, None], of_b]])
        return known - crossprod(times, self.spread), diagonal(known)

    def shares(self) -> Array:
        """Each cluster's I_j for b alone, (G, p, p)."""
        x = self.data.x
        return self.data.sums(outer(self.curvature[:, :1] * x, x)) - self.spread[:, 1:, 1:]


def _with_nodes(
    data: Subjects,
    sd: Array,
    eta: Array,
    modes: Modes,
    at_mode: Array,
    sums: _Sums,
    nodes: Array,
    weights: Array,
) -> _Sums:
    u = modes.u[:, None] + nodes * lax.rsqrt(modes.curvature)[:, None]
    own_u, weight = data.of_rows(u), data.weight[:, None]
    arguments = data.y[:, None], data.n[..., None], eta[:, None] + sd * own_u
    rows, gain = data.family.derivatives(*arguments), data.family.loglik(*arguments)
    gain, score = weight * (gain - at_mode[:, None]), weight * rows.score
    mass = weights * jnp.exp(data.sums(gain) - (u**2 - modes.u[:, None] ** 2) / 2)
    in_sd, in_b = u * data.sums(score), data.sums(outer(data.x, score))
    scores = jnp.where(mass[:, None] > 0, jnp.concatenate([in_sd[:, None], in_b], 1), 0)
    weighted, curvature = mass[:, None] * scores, data.of_rows(mass) * weight * rows.observed
    powers = [curvature, curvature * own_u, curvature * own_u**2]
    return _Sums(
        mass=sums.mass + mass.sum(1),
        score=sums.score + weighted.sum(2),
        squares=sums.squares + matmul(weighted, transposed(scores)),
        curvature=sums.curvature + jnp.stack([power.sum(1) for power in powers], 1),
    )


_SETTLED = 0.02**2
"""Nodes suffice if the last doubling moved the estimates by under 0.02 standard errors."""
_ROUGH = 1e-3
"""The tolerance with the fewest nodes."""
_LEAST_SD, _MOST_SD = 1e-3, 30.0
"""Under the first it is 0. Past the second, the clusters' effects alone predict y."""


class Maximum(NamedTuple):
    parameters: Array
    modes: Array
    rule: Array
    status: Array


def _ascent(marginal: Marginal, columns: DenseColumns, parameters: Array) -> Ascent[PyTree]:
    """It keeps the modes and the information."""
    (information, squares), score, sd = marginal.information(), marginal.score, parameters[0]
    of_b = columns.inverted(information[1:, 1:], squares[1:])
    with_sd = of_b.times(information[1:, 0])
    slope = score[0] - dot(with_sd, score[1:])
    curvature = information[0, 0] - dot(with_sd, information[1:, 0])
    reach = jnp.maximum(jnp.abs(sd) / 2, 0.5)
    in_sd = jnp.clip(divide(slope, jnp.abs(curvature)), -reach, reach)
    in_sd = jnp.where(jnp.abs(sd + in_sd) < 2 * _MOST_SD, in_sd, 0)
    step = jnp.append(in_sd, of_b.times(score[1:]) - with_sd * in_sd)
    # Where it is convex in sd, a small slope is no sign of a maximum.
    length = dot(step, score) + jnp.maximum(-curvature, 0) * sd**2
    return Ascent(parameters, marginal.loglik, step, length, (marginal.modes.u, information))


class _Refinement(NamedTuple):
    found: Maximum
    """With the rule before this one."""
    has_settled: Array


@jax.custom_jvp
def maximum(data: Subjects, columns: DenseColumns, start: Array, is_wanted: Array) -> Maximum:
    n_rows, eps = (data.weight > 0).sum(dtype=start.dtype), jnp.finfo(start.dtype).eps
    # The nodes move with the estimates, and so does the quadrature's small error.
    slack = 0.01 * data.times.sum() + 64 * eps * (n_rows + (data.weight * data.y).sum())

    def refined(last: _Refinement) -> _Refinement:
        before, rule = last.found, last.found.rule + 1

        def evaluate(parameters: Array, kept: PyTree) -> Ascent[PyTree]:
            return _ascent(Marginal.at(data, parameters, kept[0], rule), columns, parameters)

        kept = before.modes, jnp.zeros(2 * start.shape, start.dtype)
        tolerance = jnp.where(rule == 0, _ROUGH, converged_length(start)).astype(start.dtype)
        first = Ascent.start(before.parameters, kept)
        best, has_converged = climbed(evaluate, first, tolerance, slack, is_wanted)
        (modes, information), change = best.kept, best.end - before.parameters
        has_settled = (rule > 0) & has_converged & (quadratic(information, change) < _SETTLED)
        status = first_status(
            (jnp.abs(best.end[0]) > _MOST_SD, Status.SEPARATION),
            (~has_converged, Status.NOT_CONVERGED),
        )
        return _Refinement(Maximum(best.end, modes, rule, status), has_settled)

    def goes_on(last: _Refinement) -> Array:
        return is_wanted & ~last.has_settled & (last.found.rule < len(N_NODES) - 1)

    nothing = Maximum(start, jnp.zeros_like(data.times), jnp.int32(-1), first_status())
    found, _ = loops.while_loop(goes_on, refined, _Refinement(nothing, jnp.array(False)))
    sd = found.parameters[0]
    parameters = found.parameters.at[0].set(jnp.where(jnp.abs(sd) < _LEAST_SD, 0, jnp.abs(sd)))
    parameters = jnp.where(found.status == Status.OK.value, parameters, start)
    return Maximum(parameters, jnp.sign(sd) * found.modes, jnp.maximum(found.rule, 0), found.status)


@maximum.defjvp
def _maximum_jvp(given: PyTree, tangents: PyTree) -> tuple[Maximum, Maximum]:
    """By the implicit function theorem, the derivative is that of one Newton step."""
    found, columns = maximum(*given), given[1].after(1)

    def stepped(data: Subjects) -> Maximum:
        marginal = Marginal.at(data, found.parameters, found.modes, found.rule)
        inverse = lax.stop_gradient(columns.inverted(*marginal.information()))
        return found._replace(parameters=found.parameters + inverse.times(marginal.score))

    return found, jax.jvp(stepped, given[:1], tangents[:1])[1]
