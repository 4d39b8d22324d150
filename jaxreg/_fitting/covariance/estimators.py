"""The estimators of the lines' covariance: pooled, separate, and the HC and CR sandwiches."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal, divide, matmul, scaled, total, transposed
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.covariance.clusters import ClusterCovariance
from jaxreg._fitting.covariance.sandwich import Sandwich
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.moments.tolerances import rounding_error


def pooled(lines: SolvedLines) -> SolvedLines:
    """One error variance for all groups."""
    design, variance = lines.design, lines.variance
    shared, of_controls = scaled((design.shared, design.of_controls), variance)
    errors = BlockCovariance(
        design.blocks.scaled(variance), design.loading, shared, of_controls=of_controls
    )
    return lines._replace(estimated=errors)


def separate(lines: SolvedLines) -> SolvedLines:
    """An error variance for each group, on its share of the residual degrees of freedom."""
    assert lines.shares is not None
    (blocks, loading, _), (shared, of_controls) = lines.design.unpacked(), lines.shares
    variance = divide(lines.residuals.sse, lines.residuals.group_df)
    parts = variance[:, None, None] * shared
    of_controls = None if of_controls is None else total(variance[:, None] * of_controls, 0)
    status = first_status(
        ((lines.usable & (lines.residuals.group_df < 0.5)).any(), Status.TOO_FEW_ROWS),
        ((lines.residuals.is_imprecise & (lines.residuals.sse > 0)).any(), Status.LOW_PRECISION),
    )
    return lines._replace(
        estimated=BlockCovariance(
            blocks.scaled(variance), loading, total(parts, 0), True, parts, of_controls
        ),
        pair_status=worst(lines.pair_status, status),
    )


def sandwich(lines: SolvedLines, robust: Sandwich) -> SolvedLines:
    is_broken = jnp.isnan(robust.products[:, 0, 0]).any()
    products, of_controls = jax.tree.map(lambda sums: jnp.where(is_broken, 0, sums), robust)
    if len(products) == 1:
        errors = BlockCovariance.dense(products[0], len(lines.level), of_controls)
    else:
        errors = _from_groups(lines, products)._replace(of_controls=of_controls)
    status = first_status((is_broken, Status.TOO_FEW_ROWS))
    return lines._replace(estimated=errors, pair_status=worst(lines.pair_status, status))


def _from_groups(lines: SolvedLines, products: Array) -> BlockCovariance:
    free, common = slice(1, 1 + lines.n_free), slice(1 + lines.n_free, None)
    blocks = LineCovariance(products[:, 0, 0], products[:, 0, free], products[:, free, free])
    # A group's own estimates now covary with the common slopes. Doubling the loading says so.
    level, slope = lines.design.loading
    loading = Loading(
        jnp.concatenate([level, products[:, 0, common]], -1),
        jnp.concatenate([slope, products[:, free, common]], -1),
    )
    shared = total(products[:, common, common], 0)
    identity = jnp.eye(len(shared), dtype=products.dtype)
    return BlockCovariance(
        blocks, loading, jnp.block([[shared, identity], [identity, 0 * identity]]), True
    )


def clustered(lines: SolvedLines, changes: ClusterCovariance) -> SolvedLines:
    errors = BlockCovariance.dense(changes.products, len(lines.level), changes.of_controls)
    of_slopes, of_gaps = _are_noise(lines, errors, changes.n_clusters)
    is_alone = lines.usable & ((changes.in_group < 2) | (changes.needed_by_group > 0) | of_slopes)
    is_few = (changes.n_clusters < 2 + lines.n_free) | (changes.needed_by_all > 0)
    has_errors = lines.usable & ~is_alone
    status = first_status(
        (is_few, Status.TOO_FEW_CLUSTERS),
        ((of_gaps & has_errors & has_errors[:, None]).any(), Status.PERFECT_FIT),
    )
    return lines._replace(
        estimated=errors,
        group_status=worst(lines.group_status, first_status((is_alone, Status.TOO_FEW_CLUSTERS))),
        pair_status=worst(lines.pair_status, status),
        cluster_df=changes.n_clusters - 1,
        cluster_shares=changes.shares,
    )


def _are_noise(
    lines: SolvedLines, errors: BlockCovariance, n_clusters: Array
) -> tuple[Array, Array]:
    """Which groups' slopes, (g,), and which pairs' gaps, (g, g), no cluster moves past rounding."""
    codes = jnp.arange(len(lines.level), dtype=jnp.int32)
    to_mean = lines.centres.grand_mean[: lines.n_free] - lines.centre
    loading = errors.loading.moved(to_mean).matrix().swapaxes(0, 1)
    between = matmul(matmul(loading, errors.shared), transposed(loading))
    own = diagonal(between)
    classical = diagonal(lines.design.moved(to_mean).within_groups().matrix()).T * lines.variance
    noise = rounding_error(jnp.maximum(own, classical), n_clusters)
    is_noise = own[:, :, None] + own[:, None] - 2 * between <= noise[:, :, None] + noise[:, None]
    has_error = lines.residuals.sse > 0
    of_slopes = (own <= noise)[1:].any(0) & has_error
    is_pair = (codes[:, None] != codes) & (has_error | has_error[:, None])
    if lines.aliasing is None:
        return of_slopes, is_pair & is_noise.any(0)
    known = lines.aliasing.of_gap(codes[:, None], codes)
    of_gaps = (is_noise[0] & known.line) | (is_noise[1:].any(0) & known.slope)
    return of_slopes & lines.aliasing.alone.slope, is_pair & of_gaps
