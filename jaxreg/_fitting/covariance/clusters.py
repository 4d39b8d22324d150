"""The sandwich over G clusters, with s_c = X_c'W_c e_c.

    CR1:  d_c = (X'WX)^-1 s_c,                f = G / (G - 1) (n - 1) / (n - p)
    CR3:  d_c = (X'WX - X_c'W_c X_c)^-1 s_c,  f = (G - 1) / G

CR3 is the jackknife, without refitting: its d_c is b less the estimates without cluster c.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import (
    crossprod,
    diagonal,
    divide,
    invert,
    matmul,
    matvec,
    root,
    some,
    total,
    transposed,
    vecmat,
)
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.covariance.cluster_sums import ClusterSums, cluster_totals, shares_of
from jaxreg._fitting.covariance.lone_rows import distinct_weights, without_lost
from jaxreg._fitting.covariance.sandwich import SANDWICH_ROUNDINGS, Sandwich
from jaxreg._fitting.covariance.solution import GroupResiduals, Solution
from jaxreg._fitting.covariance.spread import ResidualSizes
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.estimates.cluster_shares import ClusterShares, WholeShares
from jaxreg._fitting.estimates.df_rules import ClusterDf, DfRule, HotellingDf
from jaxreg._fitting.estimates.estimates import Estimates, root_of
from jaxreg._fitting.linear.block_inverse import BlockInverse
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.summing import map_in_blocks
from jaxreg._fitting.moments.tolerances import rounding_error

_CLUSTER_ROUNDINGS = 1024
"""As `SANDWICH_ROUNDINGS`, in joint tests."""


def cluster_factor(is_jackknife: bool, n_clusters: Array, n_rows: Array, df: Array) -> Array:
    """The small-sample factor f of CR3, or of CR1."""
    if is_jackknife:
        return divide(n_clusters - 1, n_clusters)
    return divide(n_clusters, n_clusters - 1) * divide(n_rows - 1, df)


class ClusterSquares(NamedTuple):
    """What the test of equal variances needs of the clusters' squared residuals."""

    rows: Array
    """What each group's residual sum of squares is divided by for its mean square, (g,)."""
    products: Array
    """The sum of d d' for those, over that of all groups, before its factor f, (g, g)."""
    shares: ClusterShares | None
    """For CR3, in the groups' means."""


class LeadingCluster(NamedTuple):
    """The one that moves a comparison most: of the groups' slopes, or of parallel lines' levels."""

    code: Array
    share: Array
    """Its d^2 over the sum of all the clusters', which is the comparison's variance."""

    @staticmethod
    def of(changes: Array, times: Array) -> "LeadingCluster":
        """From each cluster's d for the groups' lines, (G, g, 1 + r)."""
        if changes.shape[1] == 1:  # The last covariate is a focal variable, or its product.
            contrasts = changes[..., -1]
        else:
            compared = changes[..., 1:] if changes.shape[-1] > 1 else changes
            contrasts = lax.collapse(compared - compared.mean(1, keepdims=True), 1)
        squares = times[:, None] * lax.stop_gradient(contrasts) ** 2
        shares = divide(squares, squares.sum(0)).max(1)
        return LeadingCluster(lax.argmax(shares, 0, jnp.int32), shares.max())


class ClusterErrors(NamedTuple):
    """One model's sandwich over clusters, with counts of those as floats."""

    sandwich: Sandwich
    n_clusters: Array
    in_group: Array
    """The clusters that have rows in each group, (g,)."""
    needed_by_group: Array
    """Those without which each group has no line, (g,)."""
    needed_by_all: Array
    """Those without which a common slope cannot be told from the groups."""
    shares: ClusterShares | WholeShares | None
    """For CR3."""
    spread: ClusterSquares | ResidualSizes | None
    leading: LeadingCluster
    of_common: WholeShares | None = None
    """As in `HotellingDf`."""

    def _df_rule(self, shares: ClusterShares | WholeShares | None) -> DfRule:
        df = self.n_clusters - 1
        return ClusterDf(df) if shares is None else HotellingDf(df, shares, self.of_common)

    def estimates(self, solution: Solution) -> Estimates:
        """A group needs two clusters that move its line."""
        shares = self.shares
        if isinstance(shares, ClusterShares) and solution.common_slope.size:
            _, mean, grand_mean = solution.centres
            shares = shares.moved(grand_mean - mean, solution.unscaled.common_variances() > 0)
        estimates = solution.with_covariance(
            self.sandwich.covariance(solution.unscaled),
            solution.assumed.reported(solution)[0],
            self._df_rule(shares),
            solution.zero_variance(_CLUSTER_ROUNDINGS, SANDWICH_ROUNDINGS),
        )
        of_slopes, of_gaps = _are_rounding(estimates, solution.residuals.sse > 0, self.n_clusters)
        is_solved = has_numbers(solution.estimability.pair_status)
        rests_on_one = is_solved & ((self.needed_by_group > 0) | of_slopes)
        is_alone = estimates.usable & ((self.in_group < 2) | rests_on_one)
        is_few = (self.n_clusters < 2 + estimates.n_free) | (self.needed_by_all > 0)
        has_errors = estimates.usable & ~is_alone
        estimability = solution.estimability.failing_groups(is_alone, Status.TOO_FEW_CLUSTERS)
        estimability = estimability.failing(
            (is_few, Status.TOO_FEW_CLUSTERS),
            ((of_gaps & has_errors & has_errors[:, None]).any(), Status.PERFECT_FIT),
        )
        return estimates._replace(estimability=estimability)

    def mean_squares(self, lines: Estimates, residuals: GroupResiduals) -> Estimates:
        """The groups' mean squared residuals over that of all, as levels with their covariance."""
        assert isinstance(self.spread, ClusterSquares)
        rows = jnp.where(lines.usable, self.spread.rows, 0)
        df = total(rows - lines.usable)
        factor = cluster_factor(self.shares is not None, self.n_clusters, total(rows), df)
        means = divide(divide(residuals.sse, rows), residuals.mean_square)
        df_rule = self._df_rule(self.spread.shares)
        levels = Estimates.dense(means[:, None], factor * self.spread.products, df_rule, rows[:0])
        zero = lines.zero_variance
        zero = zero and zero._replace(sse=divide(zero.sse, residuals.mean_square))
        return levels._replace(estimability=lines.estimability, zero_variance=zero)


def _are_rounding(lines: Estimates, has_error: Array, n_clusters: Array) -> tuple[Array, Array]:
    """Which groups' slopes, (g,), and which pairs' gaps, (g, g), no cluster moves past rounding."""
    codes = jnp.arange(len(lines.level), dtype=jnp.int32)
    to_mean = lines.centres.grand_mean[: lines.n_free] - lines.centre
    loading = lines.covariance.loading.moved(to_mean).matrix().swapaxes(0, 1)
    between = matmul(matmul(loading, lines.covariance.shared), transposed(loading))
    own = diagonal(between)
    classical = diagonal(lines.unscaled.moved(to_mean).within_groups().matrix()).T
    noise = rounding_error(jnp.maximum(own, classical), n_clusters)
    is_noise = own[:, :, None] + own[:, None] - 2 * between <= noise[:, :, None] + noise[:, None]
    of_slopes = (own <= noise)[1:].any(0) & has_error
    is_pair = (codes[:, None] != codes) & (has_error | has_error[:, None])
    aliasing = lines.estimability.aliasing
    if aliasing is None:
        return of_slopes, is_pair & is_noise.any(0)
    known = aliasing.of_gap(codes[:, None], codes)
    of_gaps = (is_noise[0] & known.line) | (is_noise[1:].any(0) & known.slope)
    return of_slopes & aliasing.alone.slope, is_pair & of_gaps


def _difference_tolerance(gram: Array) -> Array:
    """A quarter of the digits are given up, for a difference of sums that were rounded apart."""
    allowance = 2 * float(jnp.finfo(gram.dtype).eps) ** -0.25
    return lax.stop_gradient(jnp.sqrt(allowance * rounding_error(diagonal(gram))))


class _LeftOut(NamedTuple):
    """The design without one cluster's rows."""

    inverse: BlockInverse
    is_confounded: Array
    """Whether a gap or a slope that was estimable no longer is."""
    lost: Array
    """A direction in which the common coefficients are now unknown, or 0, (m,)."""

    @staticmethod
    def of(design: Factorisation, gram: Array) -> "_LeftOut":
        tolerance = design.tolerances.singular + _difference_tolerance(design.gram)
        inverse = BlockInverse.of(design.gram - gram, design.inverse.n_own, tolerance)
        before, after = lax.stop_gradient((design.inverse.common, inverse.common))
        steps = distinct_weights(before.scale) * root(before.scale)
        lost = vecmat(jnp.where(after.is_kept, 0, steps), after.rows)
        if design.aliasing is None:
            return _LeftOut(inverse, after.rank < before.rank, lost)
        widened = design._replace(null_rounding=design.null_rounding + inverse.inherited(tolerance))
        null_space = widened.null_space(inverse)
        is_confounded = null_space.loses_more_than(design.aliasing, design.groups.usable)
        return _LeftOut(inverse, is_confounded, lost)


class ClusterInfluence(NamedTuple):
    """What takes the clusters' scores to their d. It does not depend on the outcome."""

    cluster: Factor | None
    """The rows', unless only the clusters' sums are known."""
    times: Array
    """0 for a cluster without rows."""
    rows: Array
    inverses: BlockInverse | None
    """CR3's, along a first axis."""
    lacks_line: Array
    """Whether each group has no line without each cluster, (G, g)."""
    is_confounded: Array
    """Whether without it a common slope cannot be told from the groups, (G,)."""
    lost: Array | None
    """For CR3, a direction in the common coefficients that is unknown without some cluster."""
    shares: ClusterShares | WholeShares | None
    of_common: WholeShares | None
    of_means: ClusterShares | None
    factor: Array

    @staticmethod
    def of(
        design: Factorisation, sums: ClusterSums, cluster: Factor | None, n_nested: Array | int = 0
    ) -> "ClusterInfluence":
        """CR1's p does not count `n_nested` coefficients, of levels that nest in the clusters."""
        has_rows = sums.rows > 0
        times = jnp.where(has_rows.any(1), sums.times, 0)
        in_group = crossprod(times, has_rows.astype(times.dtype))
        of_x = jnp.pad(design.groups.tolerances.singular, ((0, 0), (1, 0)))
        n_own = of_x.shape[-1]
        own = sums.lines[..., :n_own, :n_own]
        lines = crossprod(sums.times, own)
        others = invert(lines - own, of_x + _difference_tolerance(lines))
        lacks_line = has_rows & ((in_group < 2) | some(~others.is_kept))

        inverses, lost, shares, of_common, of_means = None, None, None, None, None
        is_confounded = jnp.zeros(len(times), bool)
        if sums.gram is not None:
            without_each = jax.vmap(partial(_LeftOut.of, design))
            left_out = sums.gram if sums.left_out is None else sums.left_out
            inverses, is_confounded, lost = map_in_blocks(
                without_each, left_out, 4 * design.gram.size
            )
            is_counted = (times > 0) & ~some(lacks_line)
            lost = crossprod(is_counted * distinct_weights(times), lost)
            shares, of_common = shares_of(design, sums, times)
            of_means = ClusterShares.of(sums.lines[..., :1, :1], times, is_parallel=False)

        n_rows, df = crossprod(sums.times, total(sums.n_rows)), design.df + n_nested
        return ClusterInfluence(
            cluster=cluster,
            times=times,
            rows=sums.rows,
            inverses=inverses,
            lacks_line=lacks_line,
            is_confounded=is_confounded & ~some(lacks_line),
            lost=lost,
            shares=shares,
            of_common=of_common,
            of_means=of_means,
            factor=cluster_factor(inverses is not None, times.sum(), n_rows, df),
        )

    def errors(
        self,
        design: Factorisation,
        matrix: ModelMatrix,
        weights: Array,
        residuals: Array,
        in_groups: GroupResiduals,
    ) -> ClusterErrors:
        """The `weights` are those of a cluster that is there once."""
        assert self.cluster is not None
        scores = matrix.scores_by(self.cluster, weights * residuals)
        squares = cluster_totals(matrix, self.cluster, weights * residuals**2)
        return self.from_scores(design, scores, squares, in_groups)

    def from_scores(
        self, design: Factorisation, scores: Array, squares: Array, in_groups: GroupResiduals
    ) -> ClusterErrors:
        """From each cluster's score, (G, g, k), and its residual sums of squares, (G, g)."""
        scores /= root_of(in_groups.mean_square)
        if self.inverses is None:
            changes = jax.vmap(design.inverse.times)(scores)
        else:
            changes = jax.vmap(BlockInverse.times)(self.inverses, scores)
        in_lines, in_common, in_controls = jax.vmap(design.reported)(changes)
        in_lines = jnp.where(self.lacks_line[..., None], 0, in_lines)
        if self.lost is not None:
            (_, to_common, to_controls), variances = (
                design.to_reported,
                design.inverse.common.variances,
            )
            in_common = without_lost(in_common, matvec(to_common, self.lost), variances(to_common))
            in_controls = without_lost(
                in_controls, matvec(to_controls, self.lost), variances(to_controls)
            )
        in_all = jnp.concatenate([lax.collapse(in_lines, 1), in_common], -1)
        as_rows = ModelMatrix(in_all, jnp.zeros(len(in_all), jnp.int32), 1, 0)

        times, rows = self.times, crossprod(self.times, self.rows)
        excess = divide(squares - self.rows * divide(in_groups.sse, rows), in_groups.mean_square)
        in_mean_squares = divide(excess, rows if self.inverses is None else rows - self.rows)

        def n_with(flags: Array) -> Array:
            return crossprod(times, flags.astype(times.dtype))

        return ClusterErrors(
            sandwich=Sandwich.of(as_rows, in_controls, self.factor * times),
            n_clusters=times.sum(),
            in_group=n_with(self.rows > 0),
            needed_by_group=n_with(self.lacks_line),
            needed_by_all=n_with(self.is_confounded),
            shares=self.shares,
            spread=ClusterSquares(
                rows, crossprod(times[:, None] * in_mean_squares, in_mean_squares), self.of_means
            ),
            leading=LeadingCluster.of(in_lines, times),
            of_common=self.of_common,
        )
