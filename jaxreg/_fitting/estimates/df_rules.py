"""The rules for the degrees of freedom of t and F tests.

A covariance is itself an estimate, and its rule says how good a one: on how many df a contrast's
variance rests, and what F distribution a Wald statistic then follows.
"""

import dataclasses
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import dot, matmul, total
from jaxreg._core.batching import take
from jaxreg._core.eigen import eigen
from jaxreg._core.status import Status
from jaxreg._fitting.estimates.block_covariance import (
    ContrastCovariance,
    GapCovariance,
    LineCovariance,
)
from jaxreg._fitting.estimates.cluster_shares import (
    ClusterShares,
    WholeShares,
    wishart_df,
)
from jaxreg._fitting.estimates.estimate_df import EstimateDf, FixedDf, SatterthwaiteDf
from jaxreg._fitting.estimates.row_shares import Directions, GroupShares, RowDf, RowShares
from jaxreg._fitting.estimates.wald import (
    FRatio,
    Wald,
    f_ratio,
    fai_cornelius_ratio,
    hotelling_ratio,
    johansen_ratio,
    satterthwaite,
    trace_ratio,
)


def _matrix(covariance: ContrastCovariance | GapCovariance) -> Array:
    whole = covariance.total
    return whole.matrix() if isinstance(whole, LineCovariance) else whole


@dataclasses.dataclass(frozen=True)
class DfRule:
    """The interface, and the classical rule: t on `df`, and F = W / q on (q, `df`).

    It is exact where the covariance is a known matrix times one chi-square estimate of a variance.
    """

    df: Array
    """Of the covariance as a whole."""

    is_classical: ClassVar[bool] = True
    """Whether `f_ratio` needs nothing but W, which may then be found in any way."""
    varies: ClassVar[bool] = False
    """Whether contrasts differ in their df, so that a band's critical value changes along x."""
    is_wishart: ClassVar[bool] = False
    """Whether a family of statements must allow for error in the covariance's shape too."""
    inverts_unscaled: ClassVar[bool] = False
    """Whether W is found with the model's own covariance, in place of the estimated one."""
    if_singular: ClassVar[Status] = Status.PERFECT_FIT
    """What it means if the covariance of the contrasts under test is singular."""

    def for_estimates(self, covariance: ContrastCovariance | GapCovariance) -> EstimateDf:
        """The df of any one combination of the contrasts that have this covariance."""
        return FixedDf(self.df)

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        """The joint test of those contrasts."""
        return f_ratio(wald, self.df)

    def for_term(self, term: Array) -> "DfRule":
        """The rule for a term of the parallel model. The covariates are -1, and controls from 0."""
        return self

    def combined(self, weights: Array) -> "DfRule":
        """The rule for lines that are made of a single group's level and slopes."""
        return self


def residual_df(df: Array) -> DfRule:
    """The rows less the coefficients. Infinite df give the normal and chi-square tests."""
    return DfRule(df)


@dataclasses.dataclass(frozen=True)
class WelchDf(DfRule):
    """For a variance in each group: Welch and Satterthwaite's t, and Johansen's F."""

    shared_terms: Array
    """Each group's term of the covariance's shared part S, (g, shared, shared)."""
    group_df: Array

    is_classical: ClassVar[bool] = False
    varies: ClassVar[bool] = True

    def for_estimates(self, covariance: ContrastCovariance | GapCovariance) -> EstimateDf:
        return SatterthwaiteDf(
            covariance.by_group(self.shared_terms), self.group_df, _matrix(covariance)
        )

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        return johansen_ratio(wald, covariance.by_group(self.shared_terms), self.group_df)


@dataclasses.dataclass(frozen=True)
class RobustDf(DfRule):
    """For HC2 errors: t on the df of `row_shares.py`, and the trace test."""

    directions: Directions
    shares: RowShares
    variance: Array
    """Each group's s^2, over the dispersion."""
    of_terms: GroupShares | None = None
    """Those of each control's own test, which need the whole design."""
    term: Array | None = None
    """The one under test."""

    is_classical: ClassVar[bool] = False
    varies: ClassVar[bool] = True
    inverts_unscaled: ClassVar[bool] = True

    def for_estimates(self, covariance: ContrastCovariance | GapCovariance) -> EstimateDf:
        if (groups := covariance.groups) is None or self.directions.common.size:
            return RowDf(self.directions.of(covariance), self.shares, self.variance)
        # Separate lines' gap involves no other group's rows.
        own, shares, variance = take((self.directions.own, self.shares, self.variance), groups)
        return RowDf(matmul(covariance.contrasts, own), shares, variance)

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        shares = self.shares.of_contrasts(self.directions.of(covariance))
        if self.of_terms is not None and self.term is not None:
            of_term = take(self.of_terms, jnp.maximum(self.term, 0))
            shares = jax.tree.map(partial(jnp.where, self.term < 0), shares, of_term)
            wald = wald.failing((wald.rank > 0) & (total(shares.total) == 0), Status.LONE_ROW)
        return trace_ratio(
            wald, covariance.total, dot(shares.total, self.variance), shares.df(self.variance)
        )

    def for_term(self, term: Array) -> DfRule:
        return dataclasses.replace(self, term=term)

    def combined(self, weights: Array) -> DfRule:
        return dataclasses.replace(self, directions=self.directions.combined(weights))


@dataclasses.dataclass(frozen=True)
class MixedDf(DfRule):
    """For variance components: Satterthwaite's t, and Fai and Cornelius's F, as lmerTest has them.

    The whole covariance is in its shared part S.
    """

    terms: Array
    """S's derivatives along uncorrelated combinations of the components, on a first axis."""
    term_df: Array

    is_classical: ClassVar[bool] = False
    varies: ClassVar[bool] = True

    def for_estimates(self, covariance: ContrastCovariance | GapCovariance) -> EstimateDf:
        return SatterthwaiteDf(covariance.of_shared(self.terms), self.term_df, _matrix(covariance))

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        written = covariance.as_written()
        axes = matmul(eigen(matmul(matmul(written, covariance.total), written.T)).vectors, written)
        variances = dot(matmul(axes, covariance.total), axes)
        terms = dot(matmul(axes, covariance.of_shared(self.terms)), axes)
        each_df = satterthwaite(terms.T, variances[:, None], self.term_df)
        return fai_cornelius_ratio(wald, each_df, variances > 0)


@dataclasses.dataclass(frozen=True)
class ClusterDf(DfRule):
    """G - 1 df for G clusters, which can carry no more than that many contrasts at once."""

    is_classical: ClassVar[bool] = False
    if_singular: ClassVar[Status] = Status.TOO_FEW_CLUSTERS

    def _checked(self, wald: Wald) -> Wald:
        return wald.failing(self.df < wald.rank, Status.TOO_FEW_CLUSTERS)

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        return f_ratio(self._checked(wald), self.df)


@dataclasses.dataclass(frozen=True)
class HotellingDf(ClusterDf):
    """For the jackknife: t, or Hotelling's T^2, on the df of `cluster_shares.py`."""

    shares: ClusterShares | WholeShares
    of_common: WholeShares | None = None
    """Those of parallel lines' common slopes, unless `shares` has them."""

    varies: ClassVar[bool] = True
    is_wishart: ClassVar[bool] = True

    def for_estimates(self, covariance: ContrastCovariance | GapCovariance) -> EstimateDf:
        return self.shares.counted(covariance.loading, covariance.groups, self.df + 1)

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        df = wishart_df(self.shares.eta(covariance.loading), self.df + 1)
        if len(covariance.total) == 1:
            return f_ratio(self._checked(wald), df)
        return hotelling_ratio(self._checked(wald), df)

    def for_term(self, term: Array) -> DfRule:
        return self if self.of_common is None else HotellingDf(self.df, self.of_common)
