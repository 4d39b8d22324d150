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
    total,
    transposed,
    with_ones,
)
from jaxreg._fitting.estimates.estimates import Estimates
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


def all_equal(lines: Estimates, rows: Array, status: Array) -> FRatio:
    """Test that these aspects are the same in every usable group."""
    n_groups, n_aspects, _ = rows.shape
    if n_groups == 2:
        contrasts = between_groups(jnp.array([[-1, 1]], rows.dtype), rows)
        return lines.wald(contrasts, n_aspects, status)
    # Contrasts with the best-known group are the least correlated.
    variances = dot(matmul(rows, lines.covariance.blocks.matrix()), rows)
    base = jnp.argmin(jnp.where(lines.usable, total(jnp.log(variances)), jnp.inf))
    place, codes = jnp.arange(n_groups - 1), jnp.arange(n_groups)
    others = place + (place >= base)
    weights = (others[:, None] == codes).astype(rows.dtype) - (base == codes)
    contrasts = between_groups(weights * lines.usable[others, None], rows)
    return lines.wald(contrasts, n_aspects * (lines.usable.sum() - 1), status)


def all_zero(lines: Estimates, rows: Array, status: Array) -> FRatio:
    """Test that these aspects are zero in every usable group."""
    contrasts = between_groups(jnp.diag(lines.usable).astype(rows.dtype), rows)
    return lines.wald(contrasts, rows.shape[1] * lines.usable.sum(), status)


def _are_many_and_independent(lines: Estimates) -> bool:
    """Whether `_cochran` applies. It needs no matrix that grows with the groups."""
    is_regular = lines.df_rule.is_classical and lines.zero_variance is None
    return is_regular and len(lines.level) > 2 and not lines.covariance.shared.size


def _cochran(
    lines: Estimates, value: Array, variance: Array, design: Array, status: Array
) -> FRatio:
    """The Wald statistic as Cochran's Q: how badly one m fits independent estimates b_g.

    Q = min over m of sum((b_g - T_g m)' V_g^-1 (b_g - T_g m)), where T is the `design`.
    """
    precision = invert(jnp.where(lines.usable[:, None, None], variance, 0))
    weighted = precision.times_rows(transposed(design))
    information, score = total(matmul(weighted, design), 0), total(matvec(weighted, value), 0)
    residuals = value - matvec(design, invert(information).times(score))
    rank = value.shape[1] * jnp.maximum(lines.usable.sum() - 1, 1)
    return f_ratio(Wald(total(precision.quadratic(residuals)), rank, status), lines.df_rule.df)


def all_parallel(lines: Estimates, status: Array) -> FRatio:
    """Test that every usable group has the same slopes."""
    if not _are_many_and_independent(lines):
        return all_equal(lines, slopes(lines), status)
    design = slopes(lines)[..., 1:]
    return _cochran(lines, lines.slope, lines.covariance.blocks.slope, design, status)


def all_coincident(lines: Estimates, status: Array) -> FRatio:
    """Test that every usable group has the same line."""
    at = best_known_x(lines)
    if not _are_many_and_independent(lines):
        return all_equal(lines, whole_lines(lines, at), status)
    # From one line's height at `at` to its heights at the groups' centres.
    design = whole_lines(lines, 2 * lines.centre - at)
    return _cochran(lines, lines.coefficients, lines.covariance.blocks.matrix(), design, status)
