"""The estimators of the covariance V of least-squares coefficients, each with its rule for df.

Each turns `SolvedLines` into `Estimates`. With U = (X'WX)^-1 they are

    pooled, moderated:  s^2 U
    separate:           the sum over groups of s_g^2 U (X_g'W_g X_g) U
    HC0 to HC3:         the sum over rows in `sandwich.py`
    CR1 and CR3:        the sum over clusters in `clusters.py`
    REML:               s^2 U, where W is the inverse of a mixed model's correlation
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal, divide, matmul, total, transposed
from jaxreg._core.status import Status
from jaxreg._fitting.covariance.clusters import ClusterCovariance, ClusteredErrors, cluster_factor
from jaxreg._fitting.covariance.random_effects import RandomEffects
from jaxreg._fitting.covariance.sandwich import Sandwich
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.estimates.cluster_shares import ClusterShares
from jaxreg._fitting.estimates.df_rules import (
    ClusterDf,
    DfRule,
    EqualClustersDf,
    HotellingDf,
    MixedDf,
    WelchDf,
    moderated_df,
    residual_df,
)
from jaxreg._fitting.estimates.estimates import Estimates, ZeroVariance
from jaxreg._fitting.estimates.terms import TermEstimates
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.moments.tolerances import rounding_error

_SANDWICH_ROUNDINGS, _CLUSTER_ROUNDINGS = 64, 1024
"""A sandwich may be singular, which rounding would hide. See `ZeroVariance`."""


class Prior(NamedTuple):
    """The scaled inverse chi-square prior of the error variance: s_0^2 on df_0."""

    variance: Array
    df: Array
    """It may be infinite."""
    all_df: Array
    """Of all the outcomes together, which no estimate can have more than."""


def _zero_variance(lines: SolvedLines, in_joint_tests: int, in_estimates: int) -> ZeroVariance:
    return ZeroVariance(lines.residuals.sse, lines.residuals.group_df, in_joint_tests, in_estimates)


def pooled(lines: SolvedLines, variance: Array | None = None) -> Estimates:
    """One error variance for all groups: the residual mean square, unless it is known."""
    variance = lines.residuals.mean_square if variance is None else variance
    df_rule = residual_df(lines.residuals.df)
    return lines.estimates(
        lines.unscaled.scaled(variance), df_rule, lines.estimability, dispersion=variance
    )


def moderated(lines: SolvedLines, prior: Prior) -> Estimates:
    """Smyth's (2004) posterior variance, (df s^2 + df_0 s_0^2) / (df + df_0).

    With a prior, even a perfect fit has an error to be tested against.
    """
    df, status = lines.residuals.df, lines.estimability.pair_status
    weight = divide(df, df + prior.df)
    variance = weight * lines.residuals.mean_square + (1 - weight) * prior.variance
    is_mended = (status == Status.PERFECT_FIT.value) & (prior.df > 0)
    status = jnp.where(is_mended, jnp.int8(Status.OK), status)
    return pooled(lines, variance)._replace(
        df_rule=moderated_df(df, prior.df, prior.all_df),
        estimability=lines.estimability._replace(pair_status=status),
    )


def separate(lines: SolvedLines) -> Estimates:
    """An error variance for each group, on its share of the residual degrees of freedom."""
    assert lines.group_terms is not None
    unscaled, residuals, (shared, of_controls, _) = (
        lines.unscaled,
        lines.residuals,
        lines.group_terms,
    )
    variance = divide(residuals.sse, residuals.group_df)
    shared_terms = variance[:, None, None] * shared
    covariance = BlockCovariance(
        unscaled.blocks.scaled(variance),
        unscaled.loading,
        total(shared_terms, 0),
        None if of_controls is None else total(variance[:, None] * of_controls, 0),
    )
    estimability = lines.estimability.failing(
        ((lines.estimability.usable & (residuals.group_df < 0.5)).any(), Status.TOO_FEW_ROWS),
        ((residuals.is_imprecise & (residuals.sse > 0)).any(), Status.LOW_PRECISION),
    )
    df_rule = WelchDf(residuals.df, shared_terms, residuals.group_df)
    zero_variance = _zero_variance(lines, _SANDWICH_ROUNDINGS, 0)
    return lines.estimates(covariance, df_rule, estimability, zero_variance)


def sandwich(lines: SolvedLines, sums: Sandwich) -> Estimates:
    """The heteroskedasticity-consistent covariance, on the residual df."""
    is_broken = jnp.isnan(sums.products[:, 0, 0]).any()
    sums = jax.tree.map(lambda values: jnp.where(is_broken, 0, values), sums)
    if len(sums.products) == 1:
        covariance = BlockCovariance.dense(sums.products[0], len(lines.level))
    else:
        covariance = _from_groups(lines, sums.products)
    return lines.estimates(
        covariance._replace(of_controls=sums.of_controls, with_slope=sums.with_slope),
        residual_df(lines.residuals.df),
        lines.estimability.failing((is_broken, Status.TOO_FEW_ROWS)),
        _zero_variance(lines, _SANDWICH_ROUNDINGS, _SANDWICH_ROUNDINGS),
    )


def _from_groups(lines: SolvedLines, products: Array) -> BlockCovariance:
    n_own = 1 + lines.slope.shape[-1]
    free, common = slice(1, n_own), slice(n_own, None)
    blocks = LineCovariance(products[:, 0, 0], products[:, 0, free], products[:, free, free])
    # A group's own estimates now covary with the common slopes. Doubling the loading says so.
    level, slope = lines.unscaled.loading
    loading = Loading(
        jnp.concatenate([level, products[:, 0, common]], -1),
        jnp.concatenate([slope, products[:, free, common]], -1),
    )
    shared = total(products[:, common, common], 0)
    identity = jnp.eye(len(shared), dtype=products.dtype)
    doubled = jnp.block([[shared, identity], [identity, 0 * identity]])
    return BlockCovariance(blocks, loading, doubled)


def _cluster_df(n_clusters: Array, shares: ClusterShares | None) -> DfRule:
    return ClusterDf(n_clusters - 1) if shares is None else HotellingDf(n_clusters - 1, shares)


def clustered(lines: SolvedLines, sums: ClusterCovariance) -> Estimates:
    """The cluster-robust covariance. A group needs two clusters that move its line."""
    covariance = BlockCovariance.dense(sums.products, len(lines.level))
    estimates = lines.estimates(
        covariance._replace(of_controls=sums.of_controls, with_slope=sums.with_slope),
        _cluster_df(sums.n_clusters, sums.shares),
        lines.estimability,
        _zero_variance(lines, _CLUSTER_ROUNDINGS, _SANDWICH_ROUNDINGS),
    )
    of_slopes, of_gaps = _are_rounding(estimates, lines.residuals.sse > 0, sums.n_clusters)
    is_alone = estimates.usable & ((sums.in_group < 2) | (sums.needed_by_group > 0) | of_slopes)
    is_few = (sums.n_clusters < 2 + estimates.n_free) | (sums.needed_by_all > 0)
    has_errors = estimates.usable & ~is_alone
    estimability = lines.estimability.failing_groups(is_alone, Status.TOO_FEW_CLUSTERS).failing(
        (is_few, Status.TOO_FEW_CLUSTERS),
        ((of_gaps & has_errors & has_errors[:, None]).any(), Status.PERFECT_FIT),
    )
    return estimates._replace(estimability=estimability)


def _are_rounding(lines: Estimates, has_error: Array, n_clusters: Array) -> tuple[Array, Array]:
    """Which groups' slopes, (g,), and which pairs' gaps, (g, g), no cluster moves past rounding."""
    codes = jnp.arange(len(lines.level), dtype=jnp.int32)
    to_mean = lines.centres.grand_mean[: lines.n_free] - lines.centre
    loading = lines.covariance.loading.moved(to_mean).matrix().swapaxes(0, 1)
    between = matmul(matmul(loading, lines.covariance.shared), transposed(loading))
    own, unscaled = diagonal(between), lines.unscaled.moved(to_mean).within_groups()
    classical = diagonal(unscaled.matrix()).T * lines.dispersion
    noise = rounding_error(jnp.maximum(own, classical), n_clusters)
    is_noise = own[:, :, None] + own[:, None] - 2 * between <= noise[:, :, None] + noise[:, None]
    of_slopes = (own <= noise)[1:].any(0) & has_error
    is_pair = (codes[:, None] != codes) & (has_error | has_error[:, None])
    if (aliasing := lines.estimability.aliasing) is None:
        return of_slopes, is_pair & is_noise.any(0)
    known = aliasing.of_gap(codes[:, None], codes)
    of_gaps = (is_noise[0] & known.line) | (is_noise[1:].any(0) & known.slope)
    return of_slopes & aliasing.alone.slope, is_pair & of_gaps


def mean_squares(kind: str, lines: Estimates, sse: Array, errors: ClusteredErrors) -> Estimates:
    """The groups' mean squared residuals as levels, with their cluster-robust covariance."""
    count, n_clusters = (
        jnp.where(lines.usable, errors.mean_squares.rows, 0),
        errors.lines.n_clusters,
    )
    factor = cluster_factor(kind, n_clusters, total(count), total(count - lines.usable))
    df_rule = _cluster_df(n_clusters, errors.lines.shares and errors.lines.shares.of_levels())
    means, covariance = divide(sse, count)[:, None], factor * errors.mean_squares.products
    return Estimates.dense(means, covariance, df_rule, count[:0])._replace(
        estimability=lines.estimability, zero_variance=lines.zero_variance
    )


def mixed(lines: SolvedLines, effects: RandomEffects) -> Estimates:
    """A mixed model's own covariance, on Satterthwaite's df."""
    df_rule = MixedDf(effects.term_df[0], effects.terms, effects.term_df)
    return pooled(lines, effects.residual_variance)._replace(df_rule=df_rule)


def estimates_of(
    spec: Spec,
    lines: SolvedLines,
    sums: Sandwich | ClusterCovariance | RandomEffects | None,
    prior: Prior | None,
) -> Estimates:
    """By the estimator that `spec` names. Without clusters, a generalised model's tests are z."""
    if isinstance(sums, RandomEffects):
        return mixed(lines, sums)
    if isinstance(sums, ClusterCovariance):
        return clustered(lines, sums)
    if spec.is_generalized:
        one = jnp.ones_like(lines.residuals.df)
        estimates = pooled(lines, one) if sums is None else sandwich(lines, sums)
        return estimates._replace(df_rule=residual_df(jnp.inf * one))
    if sums is not None:
        return sandwich(lines, sums)
    if spec.covariance == "separate":
        return separate(lines)
    return pooled(lines) if prior is None else moderated(lines, prior)


def terms_of(
    lines: SolvedLines, sums: Sandwich | ClusterCovariance | RandomEffects | None, of: Estimates
) -> TermEstimates:
    """The parallel model's slopes, by the estimator that gave the `Estimates` of its lines."""
    assert lines.term_slopes is not None and lines.unscaled.of_terms is not None
    covariance, rule = of.covariance.of_terms, of.df_rule
    if isinstance(sums, RandomEffects):
        assert sums.of_terms is not None
        rule = MixedDf(rule.df, sums.of_terms, sums.term_df)
    elif sums is not None:
        covariance = sums.of_terms
        rule = EqualClustersDf(rule.df) if isinstance(rule, HotellingDf) else rule
    elif isinstance(rule, WelchDf):
        assert lines.group_terms is not None and lines.group_terms.of_terms is not None
        variance = divide(lines.residuals.sse, lines.residuals.group_df)
        by_group = variance[:, None, None] * lines.group_terms.of_terms
        covariance, rule = total(by_group, 0), WelchDf(rule.df, by_group, rule.group_df)
    assert covariance is not None
    return TermEstimates(lines.term_slopes, covariance, diagonal(lines.unscaled.of_terms) > 0, rule)
