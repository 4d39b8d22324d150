"""The Wald test that the groups agree, from which every nested-model F test follows.

With the pooled covariance it equals the extra-sum-of-squares F, and it gets that sum directly
instead of as a difference of two residual sums.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import Inverse, diagonal, divide, dot, invert, matmul, outer, total
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.estimates.block_covariance import SANDWICH_ROUNDINGS
from jaxreg._fitting.least_squares.lines import SolvedLines


class FRatio(NamedTuple):
    """An F ratio that is waiting for its p-value."""

    statistic: Array
    df_num: Array | int
    df_den: Array
    status: Array


class Terms(NamedTuple):
    """Each group's d estimates under test, with their blocks of covariance and their loading."""

    value: Array
    """(g, d)"""
    blocks: Array
    """(g, d, d)"""
    loading: Array
    """(g, d, shared)"""


def levels(lines: SolvedLines, at: Array) -> Terms:
    errors = lines.errors.moved(at - lines.centre)
    blocks, loading = errors.blocks.level[:, None, None], errors.loading.level[:, None]
    return Terms(lines.level_at(at)[:, None], blocks, loading)


def slopes(lines: SolvedLines, first: int = 0) -> Terms:
    blocks = lines.errors.blocks.slope[:, first:, first:]
    loading = lines.errors.loading.slope[:, first:]
    return Terms(lines.slope[:, first:], blocks, loading)


def best_known_x(lines: SolvedLines) -> Array:
    """Whole lines can be compared at any x. Near the centre of accuracy it is best conditioned."""
    variance = diagonal(lines.design.blocks.slope)
    return divide(total(variance * lines.centre, 0), total(variance, 0))


def levels_and_slopes(lines: SolvedLines) -> Terms:
    at = best_known_x(lines)
    level, slope = levels(lines, at), slopes(lines)
    cross = lines.errors.blocks.moved(at - lines.centre).cross
    return Terms(
        jnp.concatenate([level.value, slope.value], 1),
        jnp.block([[level.blocks, cross[:, None]], [cross[..., None], slope.blocks]]),
        jnp.concatenate([level.loading, slope.loading], 1),
    )


def all_equal(lines: SolvedLines, terms: Terms, status: Array) -> FRatio:
    """Test that the terms are the same in every usable group."""
    n_groups, size = terms.value.shape
    if n_groups == 2:
        return of_contrasts(lines, terms, jnp.array([[-1, 1]], terms.value.dtype), size, status)
    # Contrasts with the best-known group are the least correlated.
    log_variance = jnp.where(lines.usable, total(jnp.log(diagonal(terms.blocks))), jnp.inf)
    base, rank = jnp.argmin(log_variance), jnp.arange(n_groups - 1)
    others, codes = rank + (rank >= base), jnp.arange(n_groups)
    contrast = (others[:, None] == codes).astype(terms.value.dtype) - (base == codes)
    contrast *= lines.usable[others, None]
    return of_contrasts(lines, terms, contrast, size * (lines.usable.sum() - 1), status)


def all_zero(lines: SolvedLines, terms: Terms, status: Array) -> FRatio:
    """Test that the terms are zero in every usable group."""
    contrast = jnp.diag(lines.usable).astype(terms.value.dtype)
    return of_contrasts(lines, terms, contrast, terms.value.shape[1] * lines.usable.sum(), status)


def johansen(inverse: Inverse, parts: Array, group_df: Array, q: Array) -> tuple[Array, Array]:
    """What makes an F of a Wald statistic whose groups' variances are estimated apart, and its df.

    `parts` are the groups' terms of the covariance. This is Johansen's (1980) approximation, which
    is Welch-Satterthwaite for one contrast and Welch's ANOVA for levels.
    """
    share = matmul(inverse.matrix(), parts)
    traces = total(diagonal(share)) ** 2 + total(dot(share, jnp.swapaxes(share, 1, 2)))
    a = total(divide(traces, 2 * group_df))
    return q + 2 * a - 6 * a / (q + 2), divide(q * (q + 2), 3 * a)


def of_contrasts(
    lines: SolvedLines, terms: Terms, contrast: Array, rank: Array | int, status: Array
) -> FRatio:
    """Test that these combinations of the groups are zero. Rows past the rank must be zeros."""
    n_groups, size = len(terms.value), len(contrast) * terms.value.shape[1]
    value = total(contrast[..., None] * terms.value, 1).reshape(size)
    loading = total(contrast[..., None, None] * terms.loading, 1)
    loading = loading.reshape(size, loading.shape[-1])
    blocks = outer(contrast.T, contrast.T)[:, :, None, :, None] * terms.blocks[:, None, :, None, :]
    blocks = blocks.reshape(n_groups, size, size)

    def through(shared: Array) -> Array:
        return matmul(matmul(loading, shared), loading.T)

    covariance = total(blocks, 0) + through(lines.errors.shared)

    def tolerance(n_roundings: int) -> Array:
        """A sandwich may be singular, which rounding would hide."""
        rounding = n_roundings * jnp.finfo(value.dtype).eps * jnp.abs(diagonal(covariance))
        return jnp.sqrt(lax.stop_gradient(rounding))

    if lines.cluster_df is None:
        inverse = invert(
            covariance, tolerance(SANDWICH_ROUNDINGS) if lines.errors.is_robust else None
        )
        status = worst(status, first_status((inverse.rank < rank, Status.PERFECT_FIT)))
    else:
        inverse = invert(covariance, tolerance(1024))
        is_few = jnp.minimum(inverse.rank, lines.cluster_df) < rank
        status = worst(status, first_status((is_few, Status.TOO_FEW_CLUSTERS)))
    q = jnp.maximum(rank, 1).astype(value.dtype)
    divisor, df = q, lines.df
    if lines.errors.shared_parts is not None:
        parts = blocks + through(lines.errors.shared_parts)
        divisor, df = johansen(inverse, parts, lines.residuals.group_df, q)
    if lines.cluster_shares is not None and size > 1:
        # Hotelling's T^2. A single contrast keeps the df of its t test.
        wishart = jnp.where(q > 1, jnp.minimum(lines.cluster_shares.df(loading), df), df)
        df = wishart - q + 1
        divisor = jnp.where(is_enough := df > 0.999, divide(q * wishart, df), 1)
        status = worst(status, first_status((~is_enough, Status.TOO_FEW_CLUSTERS)))
    statistic = inverse.quadratic(value) / divisor
    return FRatio(statistic, rank if isinstance(rank, int) else q, df, status)
