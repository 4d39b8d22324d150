"""The maximum of the marginal likelihood, with as many nodes as it takes.

The search starts with few nodes, and doubles them until that no longer moves the estimates. The
log-likelihood is concave in b but not in sd, so sd's step is found apart, with b profiled out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.algebra import divide, dot
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import PyTree
from jaxreg._fitting.generalized.ascent import Ascent, climbed, converged_length
from jaxreg._fitting.generalized.dense import DenseColumns
from jaxreg._fitting.generalized_mixed.quadrature import N_NODES, Marginal, Subjects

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
        has_settled = (rule > 0) & has_converged & (change @ information @ change < _SETTLED)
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
