"""Newton's method for the minimum of the REML criterion, over the symmetric root L of Psi.

The criterion is not convex, so a step divides by the absolute eigenvalues of the Hessian, and is
halved until it descends. The minimum's derivative is that of one Newton step from it, by the
implicit function theorem, so no gradient passes through the search.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.algebra import crossprod, diagonal, divide, dot, invert, matvec, total, vecmat
from jaxreg._core.eigen import eigen
from jaxreg._core.types import PyTree
from jaxreg._fitting.mixed.cluster_sums import ClusterSums, Summed
from jaxreg._fitting.mixed.criterion import Point, entries, point_at

MOST_STEPS = 100
_LEAST_START, _LEAST_ESCAPE = 0.5, 0.25
"""In standard errors of a typical cluster's own mean or slope, which are the units of L."""
_LEAST_SHARE = 0.01
"""Of the gain that a step promises (Armijo's rule)."""

evaluated = jax.jit(point_at, inline=True)  # The search and the solution share its trace.


class Minimum(NamedTuple):
    """The root L at which the criterion is least, and whether the search reached it."""

    root: Array
    has_converged: Array


def moment_start(summed: Summed) -> Array:
    """A diagonal L, from how much more the clusters' own estimates vary than error explains."""
    sums, variance = summed.sums, divide(summed.within_sse, summed.within_df)
    own, scores = diagonal(sums.information), matvec(sums.information, sums.coefficients[..., -1])
    excess = crossprod(sums.times, divide(scores**2, variance) - own)
    squares = jnp.maximum(divide(excess, crossprod(sums.times, own**2)), _LEAST_START**2)
    return jnp.sqrt(squares) * jnp.eye(len(squares), dtype=squares.dtype)


def _as_matrix(step: Array, like: Array) -> Array:
    return vecmat(step, lax.collapse(entries(like), 1)).reshape(like.shape)


def _positive(root: Array, least: float = 0.0) -> Array:
    """The root of the same Psi that has no negative eigenvalue. Those under `least` become 0."""
    found = eigen(root)
    size = jnp.abs(found.values)
    return found.matrix(jnp.where(size > least, size, 0))


class _Search(NamedTuple):
    """The best L so far, and the step to try from it."""

    root: Array
    criterion: Array
    step: Array
    gain: Array
    """About how much that step should lower the criterion."""


def _onward(root: Array, point: Point) -> _Search:
    curvature, axes = eigen(point.hessian)
    slope, eps = matvec(axes, point.gradient), jnp.finfo(root.dtype).eps
    reach = jnp.sqrt(1 + total(dot(root, root)))  # A step to -L would change nothing.
    length = jnp.minimum(jnp.abs(slope) / (jnp.abs(curvature) + eps), reach)
    # At a variance of 0 the slope in L is 0, even if the criterion falls from there.
    length = jnp.where(curvature < 0, jnp.maximum(length, _LEAST_ESCAPE), length)
    gain = dot(length, jnp.abs(slope) + jnp.maximum(-curvature, 0) * length)
    step = _as_matrix(vecmat(jnp.where(slope > 0, -length, length), axes), root)
    return _Search(root, point.squares.criterion, step, gain)


@jax.custom_jvp
def minimum(sums: ClusterSums, start: Array, is_wanted: Array) -> Minimum:
    """A dataset that is not wanted takes no step, so that it does not hold up the others."""
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance = eps**0.5 / 16  # The last step is taken unchecked, and doubles the digits.

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, search = state
        trial = _positive(search.root + search.step)
        onward = _onward(trial, evaluated(sums, trial))
        rounding = 16 * eps * (jnp.abs(search.criterion) + sums.df)
        has_descended = onward.criterion <= search.criterion - _LEAST_SHARE * search.gain + rounding
        halved = search._replace(step=search.step / 2, gain=search.gain / 2)
        return count + 1, jax.tree.map(partial(jnp.where, has_descended), onward, halved)

    def goes_on(state: tuple[Array, _Search]) -> Array:
        return is_wanted & (state[1].gain > tolerance) & (state[0] < MOST_STEPS)

    first = _Search(start, jnp.full_like(sums.df, jnp.inf), 0 * start, jnp.ones_like(sums.df))
    _, last = loops.while_loop(goes_on, advance, (jnp.int32(0), first))
    return Minimum(_positive(last.root + last.step, eps ** (1 / 3)), last.gain <= tolerance)


@minimum.defjvp
def _minimum_jvp(given: PyTree, tangents: PyTree) -> tuple[Minimum, Minimum]:
    found = minimum(*given)

    def stepped(sums: ClusterSums) -> Minimum:
        point = evaluated(sums, found.root)
        step = invert(lax.stop_gradient(point.hessian)).times(point.gradient)
        return found._replace(root=found.root - _as_matrix(step, found.root))

    return found, jax.jvp(stepped, given[:1], tangents[:1])[1]
