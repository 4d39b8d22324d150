"""The estimators of the lines' covariance: pooled, separate, and the HC sandwiches."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, matmul, total
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.errors import Covariance, Errors, Loading
from jaxreg._fitting.lines import Lines


def pooled(lines: Lines) -> Lines:
    """One error variance for all groups."""
    blocks, loading, shared = lines.design.unpacked()
    return lines._replace(
        errors=Errors(blocks.scaled(lines.variance), loading, shared * lines.variance)
    )


def separate(lines: Lines) -> Lines:
    """An error variance for each group, on its share of the residual degrees of freedom."""
    blocks, loading, shared = lines.design.unpacked()
    variance = divide(lines.residuals.sse, lines.residuals.group_df)
    parts = variance[:, None, None] * matmul(matmul(shared, lines.control_cross), shared)
    status = first_status(
        ((lines.usable & (lines.residuals.group_df < 0.5)).any(), Status.TOO_FEW_ROWS),
        ((lines.residuals.is_rough & (lines.residuals.sse > 0)).any(), Status.LOW_PRECISION),
    )
    return lines._replace(
        errors=Errors(blocks.scaled(variance), loading, total(parts, 0), True, parts),
        pair_status=worst(lines.pair_status, status),
    )


def sandwich(lines: Lines, meat: Array) -> Lines:
    """From each group's sums of products of influence values, as `read_meat` gives them."""
    broken = jnp.isnan(meat[:, 0, 0]) & lines.usable
    meat = jnp.where((lines.usable & ~broken)[:, None, None], meat, 0)
    free, common = slice(1, 1 + lines.n_free), slice(1 + lines.n_free, None)
    blocks = Covariance(meat[:, 0, 0], meat[:, 0, free], meat[:, free, free])
    # A group's own estimates now covary with the common slopes. Doubling the loading says so.
    level, slope = lines.design.loading
    loading = Loading(
        jnp.concatenate([level, meat[:, 0, common]], -1),
        jnp.concatenate([slope, meat[:, free, common]], -1),
    )
    shared = total(meat[:, common, common], 0)
    identity = jnp.eye(len(shared), dtype=meat.dtype)
    status = first_status((broken.any(), Status.TOO_FEW_ROWS))
    return lines._replace(
        errors=Errors(
            blocks, loading, jnp.block([[shared, identity], [identity, 0 * identity]]), True
        ),
        pair_status=worst(lines.pair_status, status),
    )
