"""The test statistic of permuted errors: F, or -log p where the df differ between permutations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, divide, matmul
from jaxreg._core.status import blank
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.wald import FRatio
from jaxreg._resampling.draws import inverse
from jaxreg._resampling.permutation.projections import Restoring, TestColumns
from jaxreg.distributions._tails import f_upper, log_f_upper

Scores = Callable[[Array, Array], Array]
"""From errors (outcomes, rows) and their groups' scales (outcomes, groups) to their strengths
(permutations, outcomes)."""


class Shuffles(NamedTuple):
    """A block of permutations, along a first axis."""

    places: Array
    """Where each row's error goes."""
    signs: Array | None
    """For the default test: random, over the root of the rows' number, and 0 if a row is unused."""

    def levels(self, errors: Array) -> Array | None:
        """What all the errors are shifted by, in units of their mean's sd, (outcomes, block)."""
        return None if self.signs is None else matmul(jnp.nan_to_num(errors), self.signs.T)


def shifted(errors: Array, levels: Array | None, root: Array) -> Array:
    """Along the intercept's column, which is the root of the weights."""
    if levels is None:
        return errors
    return errors + levels[..., None] * divide(root, jnp.sqrt((root**2).sum()))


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
        squares = crossprod(self.projection.members, errors.T**2, axis=1)
        return self._score(
            products, squares, Restoring(jnp.ones((self.spec.n_groups, 1), errors.dtype))
        )

    def under(self, shuffles: Shuffles) -> Scores:
        """Each error is to move to its place. In its stead, that row of the design comes to it."""
        projection, n_ones = self.projection, int(shuffles.signs is None)
        places = shuffles.places
        columns, members = projection.columns[:, places], projection.members[n_ones:, places]

        def scores(errors: Array, scales: Array) -> Array:
            # No permutation changes the sum of all the squares.
            in_all = jnp.broadcast_to((errors**2).sum(1), (n_ones, len(places), len(errors)))
            squares = jnp.concatenate([in_all, crossprod(members, errors.T**2, axis=2)])
            levels = shuffles.levels(errors)
            restoring = Restoring(scales.T[:, None], None if levels is None else levels.T)
            return self._score(crossprod(columns, errors.T, axis=2), squares, restoring)

        return scores

    def _score(self, products: Array, squares: Array, restoring: Restoring) -> Array:
        return statistic_of(self.spec, self.projection.ratio(products, squares, restoring)).score


class ByRefitting(NamedTuple):
    """That score from fitting the model again, for any test of an outcome."""

    test: Callable[[Array], PermutationStatistic]
    root: Array
    """Of each row's weight."""
    group: Array

    @property
    def width(self) -> int:
        return 2 * len(self.root)

    def of_permuted(self, errors: Array) -> Array:
        y = divide(errors, self.root).reshape(-1, len(self.root))
        return jax.vmap(self.test)(y).score.reshape(errors.shape[:-1])

    def under(self, shuffles: Shuffles) -> Scores:
        sources = jax.vmap(inverse)(shuffles.places)

        def scores(errors: Array, scales: Array) -> Array:
            moved = shifted(errors[:, sources], shuffles.levels(errors), self.root)
            return self.of_permuted(moved * scales[:, None, self.group]).T

        return scores
