"""The test statistic of permuted errors: F, or -log p where the df differ between permutations.

Its sums of squares come from an outcome's projections Q'y on orthonormal columns.

    extra = |Q_tested'y|^2,    SSE = |y|^2 - |Q'y|^2

The default test divides the first by sum(w_i e_i^2), where w_i is the row's leverage in the tested
columns over 1 - h_i. With c = Q'y, that is y'Wy - 2 c'Q'Wy + c'Q'WQ c. Its y has a scale in each
group, so those products are summed by group.

Permuting an outcome equals permuting those columns the other way. So a block of permutations meets
all the outcomes in one matrix product. This serves complete outcomes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import crossprod, diagonal, divide, invert, matmul, matvec, total
from jaxreg._core.status import blank
from jaxreg._fitting.covariance.default_df import share_weights
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant
from jaxreg._fitting.estimates.wald import FRatio, classical_ratio, welch_ratio
from jaxreg._fitting.least_squares.solver import explained_in_groups
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.factorisation import Factorisation, factorise, group_df_of
from jaxreg._fitting.moments.grouping import by_row, group_crossprods, interacted
from jaxreg._fitting.moments.tolerances import rounding_error
from jaxreg._resampling.draws import inverse
from jaxreg.distributions._tails import f_upper, log_f_upper

_MOST_SLICES = 64
"""See `total`. These sums are for every permutation of every outcome."""


class ModelSpace(NamedTuple):
    """An orthonormal basis Q of a model's column space, for y times the root of its weights."""

    own: Array
    """For each row's own group, (rows, 1 + r). Those of other groups are 0 there."""
    common: Array
    """(rows, m)"""
    lines: Array
    """The ones and the centred free covariates, of which `own` is made."""
    group: Array
    design: Factorisation
    group_df: Array

    @property
    def n_groups(self) -> int:
        return len(self.group_df)

    def columns(self) -> Array:
        return jnp.concatenate([interacted(self.own, self.group, self.n_groups), self.common], -1)

    def columns_by_group(self) -> Array:
        """The same, with each group's part of the common columns apart."""
        parts = (interacted(part, self.group, self.n_groups) for part in (self.own, self.common))
        return jnp.concatenate(list(parts), -1)

    def by_group(self, products: Array) -> list[Array]:
        """Products with those, as (g, 1 + r, ...) for the own columns and (g, m, ...)."""
        return [
            part.reshape(self.n_groups, len(part) // self.n_groups, *part.shape[1:])
            for part in jnp.split(products, [self.n_groups * self.own.shape[1]])
        ]

    def coordinates(self, products: Array, scales: Array) -> Array:
        """From those products, the ones with `columns` if each group's y is multiplied so."""
        own, common = (scales[:, None] * part for part in self.by_group(products))
        return jnp.concatenate([lax.collapse(own, 0, 2), total(common, 0)])


def _orthonormal(columns: Array) -> Array:
    """A second pass restores the digits that the first lost."""
    for _ in range(2):
        cross = crossprod(columns, columns)
        inverse = invert(cross, jnp.sqrt(rounding_error(diagonal(cross))))
        columns = matmul(columns, inverse.unit_rows.T)
    return columns


def space_of(spec: Spec, rows: Rows, n_free: int) -> ModelSpace:
    """Of the model in which this many covariates have a slope in each group."""
    design = Design.of(spec, rows)
    factors, group = factorise(Variant(spec, n_free), design.sums()), design.matrix.group
    root = jnp.sqrt(jnp.where(by_row(factors.groups.usable, group), design.weights, 0))
    own, common = jnp.split(root[:, None] * design.matrix.values, [1 + n_free], 1)
    inverse = factors.inverse
    common -= matvec(by_row(inverse.through, group), own)
    common = matmul(common, inverse.common.unit_rows.T)
    return ModelSpace(
        own=matvec(by_row(inverse.own.unit_rows, group), own),
        common=_orthonormal(common) if common.size else common,
        lines=own,
        group=group,
        design=factors,
        group_df=group_df_of(factors),
    )


def less_projection(values: Array, columns: Array) -> Array:
    """What orthonormal columns leave of each row of `values`, in two passes."""
    for _ in range(2):
        values -= matmul(crossprod(values, columns, axis=1), columns.T)
    return values


def _times(matrix: Array, vectors: Array) -> Array:
    """For vectors along a first axis."""
    columns = matrix.T.reshape(*matrix.T.shape, *[1] * (vectors.ndim - 1))
    return total(columns * vectors[:, None], 0, _MOST_SLICES)


class Restoring(NamedTuple):
    """For the default test, the permuted errors are shifted together, and then scaled by group."""

    scales: Array
    """(g, ...)"""
    levels: Array | None = None


class TestColumns(NamedTuple):
    """The columns that meet an outcome, to give its F."""

    columns: Array
    """(k, rows). The orthonormal ones under test, and then others that span the larger model. For
    the default test they are that model's Q and WQ instead, with a copy for each group."""
    tested: Array
    """(rows, q)"""
    rank: Array | int
    """Of those under test. It is less than their number if a group is empty."""
    full: ModelSpace
    covariance: str
    members: Array
    """What an outcome's squares are multiplied by: ones and any later groups' dummies, or each
    group's w."""

    @staticmethod
    def of(spec: Spec, null: ModelSpace, full: ModelSpace) -> "TestColumns":
        group, groups, n_groups = full.group, full.design.groups, spec.n_groups
        added = full.lines[:, 1:] if null.n_groups == n_groups else full.lines
        # The heaviest group is the reference, since it is not empty.
        reference = jnp.argmax(groups.weight).astype(group.dtype)
        others = jnp.where(group == reference, -1, group - (group > reference))
        added = interacted(jnp.where(others[:, None] < 0, 0, added), others, n_groups - 1)
        rest = null.columns()
        tested = _orthonormal(less_projection(added.T, rest).T)
        dummies = group == jnp.arange(n_groups)[:, None]
        columns, members = jnp.hstack([tested, rest]).T, jnp.ones_like(tested.T[:1])
        if spec.covariance == "separate":
            columns = jnp.hstack([tested, full.columns_by_group()]).T
            members = jnp.vstack([members, dummies[1:]])
        elif spec.covariance == "robust":
            w = (tested**2).sum(1) * share_weights((columns**2).sum(0))[0]
            by_group = full.columns_by_group().T
            columns, members = jnp.vstack([by_group, w * by_group]), w * dummies
        size = tested.shape[1]
        rank = size if n_groups == 2 else size // (n_groups - 1) * (groups.usable.sum() - 1)
        return TestColumns(columns, tested, rank, full, spec.covariance, members)

    @property
    def n_tested(self) -> int:
        return self.tested.shape[1]

    def ratio(self, products: Array, squares: Array, restoring: Restoring) -> FRatio:
        """From products with `columns`, (k, ...), and sums of squares by `members`."""
        if self.covariance == "separate":
            return self._welch(products, squares.at[0].add(-total(squares[1:], 0)))
        if self.covariance == "robust":
            return self._robust(products, total(restoring.scales**2 * squares, 0), restoring)
        extra, df = total(products[: self.n_tested] ** 2, 0, _MOST_SLICES), self.full.design.df
        sse = squares[0] - total(products**2, 0, _MOST_SLICES)
        noise = len(self.columns) * rounding_error(squares[0])
        return classical_ratio(extra, self.rank, sse, df, noise)

    def _robust(self, products: Array, squares: Array, restoring: Restoring) -> FRatio:
        """Permutations are compared by F alone, which is extra / sum(w e^2)."""
        scales, levels = restoring
        c, weighted = (self.full.coordinates(half, scales) for half in jnp.split(products, 2))
        q, w = self.full.columns(), total(self.members, 0)
        cross = crossprod(q, w[:, None] * q)[None]
        [explained] = explained_in_groups(c, weighted[None], cross, _MOST_SLICES)
        tested = _times(crossprod(self.tested, q), c)
        if levels is not None:  # Each group's intercept takes up its shift, and leaves e as it is.
            root = self.full.lines[:, :1]
            intercepts = interacted(root, self.full.group, len(scales)) / jnp.sqrt((root**2).sum())
            tested += levels * _times(crossprod(self.tested, intercepts), scales)
        extra, noise = total(tested**2, 0, _MOST_SLICES), 2 * len(c) * rounding_error(squares)
        return classical_ratio(extra, 1, squares - explained, jnp.ones((), c.dtype), noise)

    def _welch(self, products: Array, squares: Array) -> FRatio:
        tested, noise = products[: self.n_tested], len(self.columns) * rounding_error(squares)
        sse = squares - self._explained_in_groups(products[self.n_tested :])
        shares = group_crossprods(self.tested, self.tested, self.full.group, len(squares))

        def welch(tested: Array, sse: Array) -> tuple[Array, Array, Array]:
            terms = divide(sse, self.full.group_df)[:, None, None] * shares
            ratio = welch_ratio(tested, terms, self.full.group_df, self.rank)
            return ratio.statistic, ratio.df_den, ratio.status

        for _ in range(tested.ndim - 1):
            welch = jax.vmap(welch, 1)
        statistic, df, status = welch(tested, jnp.where(sse > noise, sse, 0))
        return FRatio(statistic, self.rank, df, status)

    def _explained_in_groups(self, products: Array) -> Array:
        (own, with_common), common = self.full.by_group(products), self.full.common
        explained = total(own**2, 1, _MOST_SLICES)
        if not common.size:
            return explained
        cross = group_crossprods(common, common, self.full.group, len(own))
        slopes = total(with_common, 0)
        return explained + explained_in_groups(slopes, with_common, cross, _MOST_SLICES)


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
