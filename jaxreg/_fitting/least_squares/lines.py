"""One dataset's solved linear model, with a line for each group.

In the shapes, g is groups, k the covariates and the outcome, r the covariates with a slope in each
group, and c the controls. The controls are solved for already, so only their slopes have an axis c.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, dot, least, some, total
from jaxreg._core.status import Status, has_numbers, worst
from jaxreg._core.types import Index
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.cluster_shares import ClusterShares
from jaxreg._fitting.least_squares.null_space import Aliasing


class Centres(NamedTuple):
    """Where the data lie. Every position in a model is measured from `origin`."""

    origin: Array
    """(k,)"""
    mean: Array
    """Each group's, (g, k)."""
    grand_mean: Array
    """(k,)"""


class GroupResiduals(NamedTuple):
    sse: Array
    """Each group's residual sum of squares, (g,)."""
    total: Array
    df: Array
    group_df: Array
    """Each group's share of `df`: its rows less their leverage, (g,)."""
    is_imprecise: Array
    """Whether a group's `sse` has lost most of its digits, (g,)."""

    @property
    def mean_square(self) -> Array:
        return divide(self.total, self.df)


class Prior(NamedTuple):
    """Of the error variance, from other outcomes."""

    variance: Array
    df: Array
    """It may be infinite."""
    all_df: Array
    """Of all the outcomes together, which no estimate can have more than."""


class GroupTerms(NamedTuple):
    """Each group's term of two fields of `SolvedLines.design`."""

    shared: Array
    of_controls: Array | None


class SolvedLines(NamedTuple):
    """The estimates of one model, their covariance, and what can be trusted."""

    centres: Centres
    level: Array
    """Each line's height at its group's mean x, with the controls at their grand mean, (g,)."""
    slope: Array
    """(g, r)"""
    common_slope: Array
    """Of the controls, (c,); for parallel lines, of the covariates."""
    design: BlockCovariance
    """The covariance if the error variance were 1."""
    shares: GroupTerms | None
    """Only where the groups' variances are estimated apart."""
    residuals: GroupResiduals
    group_status: Array
    """Whether each group's line could be fitted, (g,)."""
    pair_status: Array
    """The status of a comparison between usable groups."""
    aliasing: Aliasing | None
    """None without controls or absorbed factors."""
    estimated: BlockCovariance | None = None
    cluster_df: Array | None = None
    """The clusters less one, if the errors allow for them."""
    cluster_shares: ClusterShares | None = None
    """Under CR3."""
    prior: Prior | None = None

    @property
    def errors(self) -> BlockCovariance:
        """The estimated covariance, once an estimator has been chosen."""
        return self.estimated or self.design

    @property
    def df(self) -> Array:
        """On which `errors` is estimated."""
        if self.prior is not None:
            return jnp.minimum(self.residuals.df + self.prior.df, self.prior.all_df)
        return self.residuals.df if self.cluster_df is None else self.cluster_df

    @property
    def usable(self) -> Array:
        return self.group_status == Status.OK.value

    @property
    def is_fitted(self) -> Array:
        """For each group. A perfect fit has lines, though no errors to put on them."""
        is_perfect = self.pair_status == Status.PERFECT_FIT.value
        return self.usable & (has_numbers(self.pair_status) | is_perfect)

    @property
    def n_free(self) -> int:
        return self.slope.shape[-1]

    @property
    def centre(self) -> Array:
        """Each group's mean x, (g, r)."""
        return self.centres.mean[:, : self.n_free]

    @property
    def variance(self) -> Array:
        own = self.residuals.mean_square
        if self.prior is None:
            return own
        weight = divide(self.residuals.df, self.residuals.df + self.prior.df)
        return weight * own + (1 - weight) * self.prior.variance

    def moderated(self, prior: Prior) -> "SolvedLines":
        """With a prior, even a perfect fit has an error to be tested against."""
        is_mended = (self.pair_status == Status.PERFECT_FIT.value) & (prior.df > 0)
        status = jnp.where(is_mended, jnp.int8(Status.OK), self.pair_status)
        return self._replace(prior=prior, pair_status=status)

    def local(self, x: Array) -> Array:
        return x - self.centres.origin[: self.n_free]

    def level_at(self, x: Array, group: Index = slice(None)) -> Array:
        return self.level[group] + dot(self.slope[group], x - self.centre[group])


def status_of(lines: SolvedLines, group_status: Array) -> Array:
    """The status of a result that needs groups with these statuses. A group's failure is first."""
    overall = lines.pair_status
    fatal = (overall == Status.INVALID_INPUT.value) | (overall == Status.NON_FINITE.value)
    has_failed = ~fatal & (group_status != Status.OK.value)
    first_failure = least(jnp.where(has_failed, group_status, jnp.int8(max(Status))))
    return jnp.where(some(has_failed), first_failure, overall)


def fitted_status(lines: SolvedLines, count: Array) -> Array:
    """Whether all groups could be fitted. Empty ones are passed over while two are left."""
    if count.size == 2:
        return status_of(lines, lines.group_status)
    passed_over = (count == 0) & (total((count > 0).astype(jnp.int32)) >= 2)
    return status_of(lines, jnp.where(passed_over, jnp.int8(Status.OK), lines.group_status))


def omnibus_status(lines: SolvedLines, fitted: Array, of_slopes: bool = False) -> Array:
    """The status of a comparison of all groups' lines, or of their slopes alone."""
    if lines.aliasing is None:
        return fitted
    known = lines.aliasing.of_all_gaps(lines.usable)
    return worst(fitted, known.slope_status if of_slopes else known.line_status)
