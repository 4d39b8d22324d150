"""The REML criterion with s^2 profiled out, and its derivatives in Psi.

    f = sum(log|I + Psi T_j|) + log|X'V^-1 X| + (n - p) log(RSS),
    A'V^-1 A = S + sum(B_j'K_j B_j),    K_j = Z_j'V_j^-1 Z_j = (T_j^-1 + Psi)^-1.

It is minus twice the restricted log-likelihood, but for a constant. Making the columns of A
orthogonal under V^-1 leaves sums of squares d_1 to d_k, of which the last is RSS. So the last two
terms are sum(c_i log d_i), with c = (1, ..., 1, n - p), and both have the same derivatives.

Newton's method finds its minimum, over the symmetric root L of Psi.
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
from jaxreg._core.algebra import (
    Inverse,
    crossprod,
    diagonal,
    divide,
    dot,
    invert,
    matmul,
    matvec,
    total,
    transposed,
    vecmat,
)
from jaxreg._core.eigen import eigen
from jaxreg._core.types import PyTree
from jaxreg._fitting.mixed.cluster_sums import ClusterSums, Summed


class GeneralizedSquares(NamedTuple):
    """Generalised least squares at one value of Psi."""

    criterion: Array
    inverse: Inverse
    """Of A'V^-1 A. Its last row is (-b, 1), and its scales are 1 / d_i."""
    precision: Array
    """K_j, (J, q, q)."""
    scores: Array
    """U_j = Z_j'V_j^-1 A_j for the orthogonal columns, (J, q, k)."""

    @property
    def inverse_of_x(self) -> Inverse:
        """Of X'V^-1 X."""
        return Inverse(self.inverse.rows[:-1, :-1], self.inverse.scale[:-1])


def _counts(sums: ClusterSums, of_outcome: Array) -> Array:
    """c, with this as its last entry."""
    return jnp.append(jnp.ones_like(sums.within[0, 1:]), of_outcome)


def generalized_squares(sums: ClusterSums, psi: Array) -> GeneralizedSquares:
    # Written with the adjugate of Psi, no term is negative and neither matrix need be invertible.
    adjugate = total(diagonal(psi)) * jnp.eye(len(psi), dtype=psi.dtype) - psi
    of_both = sums.determinant[:, None, None] * adjugate
    excess = total(dot(sums.information + of_both / 2, psi))
    precision = (sums.information + of_both) / (1 + excess)[:, None, None]
    scores = matmul(precision, sums.coefficients)
    counted = sums.times[:, None, None] * sums.coefficients
    inverse = invert(
        sums.within + crossprod(lax.collapse(counted, 0, 2), lax.collapse(scores, 0, 2))
    )
    log_squares = -jnp.log(jnp.where(inverse.is_kept, inverse.scale, 1))
    criterion = dot(sums.times, jnp.log1p(excess)) + dot(_counts(sums, sums.df), log_squares)
    return GeneralizedSquares(criterion, inverse, precision, matmul(scores, inverse.rows.T))


class Derivatives(NamedTuple):
    """Of the criterion, along m directions D_a in which Psi may change."""

    in_psi: Array
    """The matrix whose inner product with any D is the first derivative along it, (q, q)."""
    second: Array
    """(m, m)"""
    losses: Array
    """sum(U_j'D_a U_j), which is minus the derivative of A'V^-1 A, (m, k, k)."""


def derivatives(
    sums: ClusterSums, at: GeneralizedSquares, directions: Array, of_outcome: Array
) -> Derivatives:
    """With F_j = U_j diag(c / d) U_j' and G_a the losses, and c's last entry `of_outcome`,

    f_a = sum(tr((K_j - F_j) D_a)),
    f_ab = sum(tr(D_a K_j D_b (2 F_j - K_j))) - sum(c_max(i, l) G_ail G_bil / (d_i d_l)).
    """
    (_, q, k), times, scale = at.scores.shape, sums.times[:, None, None], at.inverse.scale
    counts, flat = _counts(sums, of_outcome), lax.collapse(directions, 1)
    explained = matmul(at.scores * (counts * scale), transposed(at.scores))
    in_psi = total(times * (at.precision - explained), 0)

    def pairs(left: Array, right: Array) -> Array:
        """sum(left_j[s, i] right_j[t, l]), as a matrix with rows (s, t) and columns (i, l)."""
        return crossprod(times * left, right).swapaxes(1, 2).reshape(q * q, -1)

    losses = matmul(flat, pairs(at.scores, at.scores))
    within = matmul(matmul(flat, pairs(at.precision, 2 * explained - at.precision)), flat.T)
    is_last = jnp.arange(k) == k - 1
    weights = jnp.where(is_last | is_last[:, None], of_outcome, 1) * scale * scale[:, None]
    second = within - matmul(losses * weights.ravel(), losses.T)
    return Derivatives(in_psi, second, losses.reshape(-1, k, k))


def entries(like: Array) -> Array:
    """An orthonormal basis of the symmetric matrices of this size, (m, q, q)."""
    half = 0.5**0.5
    basis = [[[1, 0], [0, 0]], [[0, half], [half, 0]], [[0, 0], [0, 1]]]
    return jnp.array(basis if len(like) == 2 else [[[1]]], like.dtype)


def along(directions: Array, matrix: Array) -> Array:
    """Its inner product with each."""
    return matvec(lax.collapse(directions, -2), matrix.ravel())


class Point(NamedTuple):
    """The criterion at Psi = L^2, with its derivatives in the `entries` of the symmetric L."""

    squares: GeneralizedSquares
    gradient: Array
    hessian: Array
    losses: Array


def point_at(sums: ClusterSums, root: Array) -> Point:
    """Every symmetric L gives a covariance, and a variance of zero is an ordinary minimum."""
    basis, squares = entries(root), generalized_squares(sums, matmul(root, root))
    half = matmul(basis, root)
    directions = half + transposed(half)
    in_psi, second, losses = derivatives(sums, squares, directions, sums.df)
    bending = 2 * matmul(lax.collapse(matmul(in_psi, basis), 1), lax.collapse(basis, 1).T)
    return Point(squares, along(directions, in_psi), second + bending, losses)


def is_identified(sums: ClusterSums, at: GeneralizedSquares) -> Array:
    """Whether Fisher's information on Psi is regular, once the fixed effects are allowed for."""
    basis = entries(at.precision[0])
    information = -derivatives(sums, at, basis, jnp.zeros_like(sums.df)).second
    # If b were known, it would be about this large.
    weight = crossprod(sums.times, diagonal(at.precision) ** 2) ** 0.5
    size = along(basis**2, weight * weight[:, None])
    tolerance = jnp.sqrt(256 * jnp.finfo(size.dtype).eps * size)
    return invert(information, tolerance).rank == len(basis)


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
