"""The `Estimates` of a cluster-robust covariance: its df, and when the clusters are too few."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import diagonal, divide, matmul, total, transposed
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.covariance.sandwich import SANDWICH_ROUNDINGS, Sandwich
from jaxreg._fitting.covariance.solution import GroupResiduals, Solution
from jaxreg._fitting.covariance.spread import ResidualSizes
from jaxreg._fitting.estimates.cluster_shares import ClusterShares, WholeShares
from jaxreg._fitting.estimates.df_rules import ClusterDf, DfRule, HotellingDf
from jaxreg._fitting.estimates.estimates import Estimates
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
        estimates = solution.with_covariance(
            self.sandwich.covariance(solution.unscaled),
            solution.assumed.reported(solution)[0],
            self._df_rule(self.shares),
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
        assert isinstance(self.spread, ClusterSquares) and not isinstance(self.shares, WholeShares)
        rows = jnp.where(lines.usable, self.spread.rows, 0)
        df = total(rows - lines.usable)
        factor = cluster_factor(self.shares is not None, self.n_clusters, total(rows), df)
        means = divide(divide(residuals.sse, rows), residuals.mean_square)
        df_rule = self._df_rule(self.shares and self.shares.of_levels())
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
