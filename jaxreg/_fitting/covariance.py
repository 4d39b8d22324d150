"""The estimators of the lines' covariance: pooled, separate, and the HC and CR sandwiches."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, matmul, total
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.clusters import Changes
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


def cluster_factor(kind: str, n_clusters: Array, n_rows: Array, df: Array) -> Array:
    """What turns the sum of the clusters' squared changes into a variance."""
    if kind == "CR3":
        return divide(n_clusters - 1, n_clusters)
    return divide(n_clusters, n_clusters - 1) * divide(n_rows - 1, df)


def clustered(lines: Lines, changes: Changes, count: Array, kind: str) -> Lines:
    """Any estimates may covary, so all are shared, and each line's loading picks out its own."""
    n_rows = total(jnp.where(changes.in_group > 0, count, 0)).astype(changes.products.dtype)
    shared = changes.products * cluster_factor(kind, changes.n_clusters, n_rows, lines.residuals.df)
    own = jnp.eye(len(shared), dtype=shared.dtype)[lines.common_slope.size :]
    own = own.reshape(len(count), 1 + lines.n_free, -1)
    blocks = Covariance(*map(jnp.zeros_like, lines.design.blocks))
    is_alone = lines.usable & ((changes.in_group < 2) | (changes.needed_by_group > 0))
    is_few = (changes.n_clusters < 2 + lines.n_free) | (changes.needed_by_all > 0)
    return lines._replace(
        errors=Errors(blocks, Loading(own[:, 0], own[:, 1:]), shared, True),
        group_status=worst(lines.group_status, first_status((is_alone, Status.TOO_FEW_CLUSTERS))),
        pair_status=worst(lines.pair_status, first_status((is_few, Status.TOO_FEW_CLUSTERS))),
        cluster_df=changes.n_clusters - 1,
    )
