"""The rules for the degrees of freedom of t and F tests.

A covariance is itself an estimate, and its rule says how good a one: on how many df a contrast's
variance rests, and what F distribution a Wald statistic then follows.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import dot, matmul
from jaxreg._core.batching import take
from jaxreg._core.eigen import eigen
from jaxreg._core.status import Status
from jaxreg._fitting.estimates.block_covariance import (
    ContrastCovariance,
    GapCovariance,
    LineCovariance,
    Loading,
)
from jaxreg._fitting.estimates.cluster_shares import ClusterShares
from jaxreg._fitting.estimates.wald import (
    FRatio,
    Wald,
    f_ratio,
    fai_cornelius_ratio,
    hotelling_ratio,
    johansen_ratio,
    satterthwaite,
)

VarianceIn = Callable[[Any], Array]
"""Picks an estimate's variance out of a covariance, or out of each group's term of it."""


class FixedDf(NamedTuple):
    """Degrees of freedom that are the same for every estimate made of some contrasts."""

    df: Array

    def of(self, variance: Array, variance_in: VarianceIn) -> Array:
        return self.df


class SatterthwaiteDf(NamedTuple):
    """Degrees of freedom that depend on each group's or component's share in a variance."""

    terms: LineCovariance | Array
    """Each one's term of the contrasts' covariance."""
    term_df: Array

    def of(self, variance: Array, variance_in: VarianceIn) -> Array:
        return satterthwaite(variance_in(self.terms), variance, self.term_df)


EstimateDf = FixedDf | SatterthwaiteDf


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
    if_singular: ClassVar[Status] = Status.PERFECT_FIT
    """What it means if the covariance of the contrasts under test is singular."""

    def for_estimates(self, covariance: ContrastCovariance | GapCovariance) -> EstimateDf:
        """The df of any one combination of the contrasts that have this covariance."""
        return FixedDf(self.df)

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        """The joint test of those contrasts."""
        return f_ratio(wald, self.df)

    def for_family(
        self, loading: Loading, centre: Array, pairs: np.ndarray, over_x: bool
    ) -> Array | None:
        """Each pair's df in a family over the pairs or over x, unless it keeps its pointwise df."""
        return None

    def for_common_slopes(self) -> "DfRule":
        """The rule for tests of parallel lines' common slopes."""
        return self


def residual_df(df: Array) -> DfRule:
    """The rows less the coefficients. Infinite df give the normal and chi-square tests."""
    return DfRule(df)


def moderated_df(df: Array, prior_df: Array, all_df: Array) -> DfRule:
    """Smyth's (2004): the residual df plus the prior's, but no more than all the outcomes have."""
    return DfRule(jnp.minimum(df + prior_df, all_df))


@dataclasses.dataclass(frozen=True)
class WelchDf(DfRule):
    """For a variance in each group: Welch and Satterthwaite's t, and Johansen's F."""

    shared_terms: Array
    """Each group's term of the covariance's shared part S, (g, shared, shared)."""
    group_df: Array

    is_classical: ClassVar[bool] = False
    varies: ClassVar[bool] = True

    def for_estimates(self, covariance: ContrastCovariance | GapCovariance) -> EstimateDf:
        return SatterthwaiteDf(covariance.by_group(self.shared_terms), self.group_df)

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        return johansen_ratio(wald, covariance.by_group(self.shared_terms), self.group_df)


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
        return SatterthwaiteDf(covariance.of_shared(self.terms), self.term_df)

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
class EqualClustersDf(ClusterDf):
    """Hotelling's T^2 on G - 1 df, for contrasts in which the clusters' shares are not known."""

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        return hotelling_ratio(self._checked(wald), self.df)


@dataclasses.dataclass(frozen=True)
class HotellingDf(ClusterDf):
    """G - 1 df for one contrast, and Hotelling's T^2 on the clusters' Wishart df for several."""

    shares: ClusterShares

    is_wishart: ClassVar[bool] = True

    def f_ratio(self, wald: Wald, covariance: ContrastCovariance) -> FRatio:
        if len(covariance.total) == 1:
            return super().f_ratio(wald, covariance)
        wishart_df = jnp.minimum(self.shares.df(covariance.loading), self.df)
        return hotelling_ratio(self._checked(wald), jnp.where(wald.q > 1, wishart_df, self.df))

    def for_family(
        self, loading: Loading, centre: Array, pairs: np.ndarray, over_x: bool
    ) -> Array | None:
        """A family's tail is so far out that only the clusters which carry a gap count."""
        of_pair = partial(self._of_whole_gap, loading, centre) if over_x else self._least_of_gap
        return jnp.clip(jax.vmap(of_pair)(jnp.asarray(pairs)), 1, jnp.maximum(self.df, 1))

    def for_common_slopes(self) -> DfRule:
        return EqualClustersDf(self.df)

    def _least_of_gap(self, pair: Array) -> Array:
        """Satterthwaite's df of a pair's gap: the least over its level and slopes."""
        own = jnp.eye(self.shares.covariance.shape[-1], dtype=self.df.dtype)
        return jax.vmap(self.shares.among(pair).df)(jnp.concatenate([-own, own], 1)[:, None]).min()

    def _of_whole_gap(self, loading: Loading, centre: Array, pair: Array) -> Array:
        """The Wishart df of the covariance of a pair's whole gap, as in the test of equal lines.

        That counts G equal clusters as G. One less keeps the band's level if the few are noisy too.
        """
        reference, other = take(loading, pair).moved(centre[pair[0]] - centre[pair]).matrix()
        if (n_groups := len(self.shares.covariance)) <= 2:
            return self.shares.df(other - reference) - 1
        n = len(other)
        contrasts = (other - reference)[:, : n_groups * n].reshape(n, n_groups, n)[:, pair]
        return self.shares.among(pair).df(lax.collapse(contrasts, 1)) - 1
