"""The test statistic of permuted errors: F, or -log p where the df differ between permutations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, divide
from jaxreg._core.status import blank
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.wald import FRatio
from jaxreg._resampling.draws import inverse
from jaxreg._resampling.permutation.projections import TestColumns
from jaxreg.distributions._tails import f_upper, log_f_upper

Scores = Callable[[Array], Array]
"""From errors (outcomes, rows) to their strengths (permutations, outcomes)."""


class PermutationStatistic(NamedTuple):
    """An F ratio, and the score by which permutations are compared."""

    statistic: Array
    score: Array
    """What permutations are compared by. It is never negative."""
    status: Array


def is_refitted(spec: Spec) -> bool:
    """Whether even complete outcomes are fitted again, because their test inverts a sandwich."""
    return spec.is_sandwich and spec.covariance != "robust"


def statistic_of(spec: Spec, ratio: FRatio) -> PermutationStatistic:
    statistic, (_, q, df, status) = blank(ratio.status, ratio.statistic), ratio
    if spec.covariance != "separate":
        return PermutationStatistic(statistic, statistic, status)
    # Welch's df differ from one permutation to the next, so their F are not comparable.
    if isinstance(q, int) and q <= 2:
        return PermutationStatistic(
            statistic, -log_f_upper(statistic, 1 if q == 1 else 2, df), status
        )
    return PermutationStatistic(statistic, -jnp.log(f_upper(statistic, q, df)), status)


class ByProducts(NamedTuple):
    """That score from projections, for complete outcomes."""

    spec: Spec
    projection: TestColumns

    @property
    def width(self) -> int:
        """The values that one permutation of one outcome holds."""
        return 2 * len(self.projection.columns)

    def of_permuted(self, errors: Array) -> Array:
        """From (permutations, rows)."""
        products = crossprod(self.projection.columns, errors.T, axis=1)
        return self._score(products, crossprod(self.projection.members, errors.T**2, axis=1))

    def under(self, places: Array) -> Scores:
        """Each error is to move to its place. In its stead, that row of the design comes to it."""
        projection = self.projection
        columns, members = projection.columns[:, places], projection.members[1:, places]

        def scores(errors: Array) -> Array:
            in_all, later = (errors**2).sum(1), crossprod(members, errors.T**2, axis=2)
            in_all = jnp.broadcast_to(in_all, (1, len(places), len(errors)))
            squares = jnp.concatenate([in_all, later])
            return self._score(crossprod(columns, errors.T, axis=2), squares)

        return scores

    def _score(self, products: Array, squares: Array) -> Array:
        return statistic_of(self.spec, self.projection.ratio(products, squares)).score


class ByRefitting(NamedTuple):
    """That score from fitting the model again, for any test of an outcome."""

    test: Callable[[Array], PermutationStatistic]
    root: Array
    """Of each row's weight."""

    @property
    def width(self) -> int:
        return 2 * len(self.root)

    def of_permuted(self, errors: Array) -> Array:
        y = divide(errors, self.root).reshape(-1, len(self.root))
        return jax.vmap(self.test)(y).score.reshape(errors.shape[:-1])

    def under(self, places: Array) -> Scores:
        sources = jax.vmap(inverse)(places)
        return lambda errors: self.of_permuted(errors[:, sources]).T
