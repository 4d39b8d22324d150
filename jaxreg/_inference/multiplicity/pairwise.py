"""Tukey's and Dunnett's multiple comparisons, which refer each t to the pairs' max |t|."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.batching import take
from jaxreg._core.result import Result, static
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.estimates import Estimates
from jaxreg._inference.multiplicity.sides import OneLimit, Tails, bonferroni
from jaxreg.distributions._largest import LargestT, largest_of_correlated, largest_of_pairs
from jaxreg.distributions._quantiles import t_quantile
from jaxreg.distributions._tails import log_t_upper, t_upper

_NORMAL_DF = 1e6


class MaxT(Result):
    """The distribution of max |t| over a family, split by Bonferroni's inequality over `copies`."""

    distribution: LargestT
    copies: int = static()
    by_scores: bool = static(default=False)
    """Under a Wishart covariance each ratio has an error of its own, and not one that they share.
    It is then judged as the normal deviate with the same tail."""

    def one_sided(self) -> Tails:
        return self if self.distribution.n_sides == 1 else OneLimit(self)

    def log_pvalue(self, t: Array, df: Array) -> Array:
        t = t if self.distribution.n_sides == 1 else jnp.abs(t)
        if not self.by_scores:
            return bonferroni(self.distribution.log_upper(t, df), self.copies)
        # So far out that a tail has no deviate, the family's keeps its ratio to that of one t.
        own = log_t_upper(t, df)
        held = jnp.maximum(own, math.log(jnp.finfo(t.dtype).tiny) / 2)
        normal = jnp.full_like(df, _NORMAL_DF)
        of_score = self.distribution.log_upper(t_quantile(jnp.exp(held), normal), normal)
        return bonferroni(of_score + (own - held), self.copies)

    def critical(self, alpha: Array, df: Array) -> Array:
        if not self.by_scores:
            return self.distribution.quantile(alpha / self.copies, df)
        normal = jnp.full(df.shape, _NORMAL_DF, df.dtype)
        return t_quantile(
            t_upper(self.distribution.quantile(alpha / self.copies, normal), normal), df
        )

    def at(self, x: Array) -> "MaxT":
        return self

    def along(self, covariate: Array | int) -> "MaxT":
        return self


def tukey(lines: Estimates, copies: int) -> MaxT:
    """For all pairs of the usable groups. Each possible number of them is a constant table."""
    sizes = jnp.arange(2, lines.usable.size + 1, dtype=lines.level.dtype)
    n_usable = lines.usable.sum(dtype=jnp.int32)
    distribution = take(jax.vmap(largest_of_pairs)(sizes), jnp.maximum(n_usable - 2, 0))
    return MaxT(distribution, copies, lines.df_rule.is_wishart)


class Dunnett(Result):
    """Dunnett's family: each usable group against group 0. Their correlations depend on x."""

    covariance: BlockCovariance
    origin: Array
    centre: Array
    usable: Array
    copies: int = static()
    is_one_sided: bool = static()

    @staticmethod
    def of(lines: Estimates, copies: int, is_one_sided: bool) -> "Dunnett":
        origin = lines.centres.origin[: lines.n_free]
        return Dunnett(lines.covariance, origin, lines.centre, lines.usable, copies, is_one_sided)

    def at(self, x: Array) -> MaxT:
        """For the gaps at one x, (r,), or each at its own, (pairs, r)."""
        local = jnp.broadcast_to(x - self.origin, self.centre[1:].shape)
        return self._of_contrasts(1, local - self.centre[0], local - self.centre[1:])

    def along(self, covariate: Array | int) -> MaxT:
        """For the differences in one slope."""
        is_it = jnp.arange(self.origin.size) == covariate
        unit = jnp.broadcast_to(is_it.astype(self.centre.dtype), self.centre[1:].shape)
        return self._of_contrasts(0, unit, unit)

    def _of_contrasts(self, height: int, first: Array, others: Array) -> MaxT:
        """A contrast takes `height` times each line's level, and these multiples of its slopes."""
        on_first, on_other = (
            jnp.pad(part, ((0, 0), (1, 0)), constant_values=height) for part in (first, others)
        )
        is_own = jnp.eye(len(others), dtype=bool)[..., None]
        contrasts = jnp.concatenate([-on_first[:, None], jnp.where(is_own, on_other, 0)], 1)
        covariance = self.covariance.of_contrasts(contrasts).total
        largest = largest_of_correlated(covariance, self.usable[1:], self.is_one_sided)
        return MaxT(largest, self.copies)
