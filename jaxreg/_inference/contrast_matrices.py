"""The matrices L of the linear hypotheses L b = 0, and the tests that the groups agree.

A hypothesis takes d aspects of each group's line, such as its slopes or its height at one x, and
compares them between groups. With R_g the aspects' rows and w a contrast of the groups,

    L = [w_1 R_1, ..., w_g R_g].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import (
    diagonal,
    divide,
    dot,
    invert,
    matmul,
    matvec,
    quadratic,
    total,
    vecmat,
    with_ones,
)
from jaxreg._fitting.estimates.estimates import Estimates, Information
from jaxreg._fitting.estimates.wald import FRatio, Wald, f_ratio


def heights(lines: Estimates, at: Array) -> Array:
    """The row R_g = [1, x - centre_g] of each line's height at x, (g, 1, 1 + r)."""
    return with_ones(at - lines.centre)[:, None]


def slopes(lines: Estimates, first: int = 0) -> Array:
    """The rows of each line's slopes from the `first` on, (g, r - first, 1 + r)."""
    rows = np.eye(1 + lines.n_free, dtype=lines.level.dtype)[1 + first :]
    return jnp.asarray(np.tile(rows, (len(lines.level), 1, 1)))


def whole_lines(lines: Estimates, at: Array) -> Array:
    """The rows of each line's height at x, and of its slopes, (g, 1 + r, 1 + r)."""
    return jnp.concatenate([heights(lines, at), slopes(lines)], 1)


def best_known_x(lines: Estimates) -> Array:
    """Whole lines can be compared at any x. Near the centre of accuracy it is best conditioned."""
    variance = diagonal(lines.unscaled.blocks.slope)
    return divide(total(variance * lines.centre, 0), total(variance, 0))


def between_groups(weights: Array, rows: Array) -> Array:
    """L, (k d, g, 1 + r), from k contrasts of the groups, (k, g), and each group's d rows."""
    return lax.collapse(weights[:, None, :, None] * rows.swapaxes(0, 1), 0, 2)


def all_equal(lines: Estimates, rows: Array, status: Array, written: Array | None = None) -> FRatio:
    """Test that these aspects are the same in every usable group. See `Estimates.wald`."""
    n_groups, n_aspects, _ = rows.shape
    if n_groups == 2:
        contrasts = between_groups(jnp.array([[-1, 1]], rows.dtype), rows)
        return lines.wald(contrasts, n_aspects, status, written)
    # Contrasts with the best-known group are the least correlated.
    variances = dot(matmul(rows, lines.covariance.blocks.matrix()), rows)
    base = jnp.argmin(jnp.where(lines.usable, total(jnp.log(variances)), jnp.inf))
    place, codes = jnp.arange(n_groups - 1), jnp.arange(n_groups)
    others = place + (place >= base)
    weights = (others[:, None] == codes).astype(rows.dtype) - (base == codes)
    contrasts = between_groups(weights * lines.usable[others, None], rows)
    return lines.wald(contrasts, n_aspects * (lines.usable.sum() - 1), status, written)


def all_zero(lines: Estimates, rows: Array, status: Array) -> FRatio:
    """Test that these aspects are zero in every usable group."""
    contrasts = between_groups(jnp.diag(lines.usable).astype(rows.dtype), rows)
    return lines.wald(contrasts, rows.shape[1] * lines.usable.sum(), status)


def _many_independent(lines: Estimates) -> Information | None:
    """With it, W is Cochran's Q, which needs no matrix that grows with the groups."""
    return lines.information if len(lines.level) > 2 else None


def _cochran_ratio(lines: Estimates, q: Array, n_aspects: int, status: Array) -> FRatio:
    rank = n_aspects * jnp.maximum(lines.usable.sum() - 1, 1)
    return f_ratio(Wald(divide(q, lines.dispersion), rank, status), lines.df_rule.df)


def _cochran_slopes(lines: Estimates, information: Information) -> tuple[Array, Array]:
    """Q = sum((b_g - m)' P_g (b_g - m)), and the mean m of the slopes that minimises it."""
    precision = information.slope
    mean = invert(total(precision, 0)).times(total(matvec(precision, lines.slope), 0))
    return total(quadratic(precision, lines.slope - mean)), mean


def _cochran_levels(lines: Estimates, information: Information, slope: Array) -> Array:
    """What Q gains if lines with this best common slope must also have one height.

    The one line's slope then moves by d, and Q = sum(w_g (u_g - d'x_g)^2) + d' sum(P_g) d, where
    u_g and x_g are the groups' adjusted levels and their centres, about their weighted means.
    """
    weight, precision = information.level, total(information.slope, 0)
    x = lines.centre - divide(vecmat(weight, lines.centre), total(weight))
    u = lines.level - matvec(x, slope)
    u -= divide(dot(weight, u), total(weight))
    move = invert(precision + matmul(weight * x.T, x)).times(vecmat(weight * u, x))
    return dot(weight, (u - matvec(x, move)) ** 2) + quadratic(precision, move)


def all_parallel(lines: Estimates, status: Array) -> FRatio:
    """Test that every usable group has the same slopes."""
    if (information := _many_independent(lines)) is None:
        return all_equal(lines, slopes(lines), status)
    return _cochran_ratio(lines, _cochran_slopes(lines, information)[0], lines.n_free, status)


def _with_intercept(lines: Estimates, at: Array) -> Array:
    """Takes a line's height at x and its slopes to its intercept and slopes, (1 + r, 1 + r)."""
    to_zero = -(lines.centres.origin[: lines.n_free] + at)
    return jnp.concatenate([with_ones(to_zero[None]), slopes(lines)[0]])


def all_coincident(lines: Estimates, status: Array) -> FRatio:
    """Test that every usable group has the same line."""
    if (information := _many_independent(lines)) is None:
        at = best_known_x(lines)
        return all_equal(lines, whole_lines(lines, at), status, _with_intercept(lines, at))
    of_slopes, slope = _cochran_slopes(lines, information)
    q = of_slopes + _cochran_levels(lines, information, slope)
    return _cochran_ratio(lines, q, 1 + lines.n_free, status)
