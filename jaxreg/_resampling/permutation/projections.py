"""The sums of squares of an F test, from an outcome's projections Q'y on orthonormal columns.

    extra = |Q_tested'y|^2,    SSE = |y|^2 - |Q'y|^2

The default test divides the first by sum(w_i e_i^2), where w_i is the row's leverage in the tested
columns over 1 - h_i. With c = Q'y, that is y'Wy - 2 c'Q'Wy + c'Q'WQ c.

Permuting an outcome equals permuting those columns the other way. So a block of permutations meets
all the outcomes in one matrix product. This serves complete outcomes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import (
    crossprod,
    diagonal,
    divide,
    invert,
    matmul,
    matvec,
    total,
)
from jaxreg._fitting.covariance.lines_alone import share_weights
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.estimates.wald import FRatio, classical_ratio, welch_ratio
from jaxreg._fitting.least_squares.residual_squares import explained_in_groups
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.factorisation import Factorisation, factorise, group_df_of
from jaxreg._fitting.moments.grouping import by_row, group_crossprods, interacted
from jaxreg._fitting.moments.tolerances import rounding_error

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


class TestColumns(NamedTuple):
    """The orthonormal columns Q of the larger model, with those that the null model lacks first."""

    columns: Array
    """Those under test, those that make up the larger model with them, and any WQ, (k, rows)."""
    n_tested: int
    rank: Array | int
    """Of those under test. It is less than their number if a group is empty."""
    full: ModelSpace
    covariance: str
    members: Array
    """What an outcome's squares are multiplied by: ones, and then later groups' dummies or w."""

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
        size = tested.shape[1]
        members = jnp.ones_like(tested.T[:1])
        if spec.covariance == "separate":
            parts = (interacted(part, group, n_groups) for part in (full.own, full.common))
            rest = jnp.concatenate(list(parts), -1)
            members = jnp.vstack([members, group == jnp.arange(1, n_groups)[:, None]])
        columns = jnp.concatenate([tested, rest], -1).T
        if spec.covariance == "robust":
            w = (tested**2).sum(1) * share_weights((columns**2).sum(0))[0]
            columns, members = jnp.vstack([columns, w * columns]), jnp.vstack([members, w])
        rank = size if n_groups == 2 else size // (n_groups - 1) * (groups.usable.sum() - 1)
        return TestColumns(columns, size, rank, full, spec.covariance, members)

    def ratio(self, products: Array, squares: Array) -> FRatio:
        """From products with `columns`, (k, ...), and sums of squares by `members`."""
        if self.covariance == "separate":
            return self._welch(products, squares.at[0].add(-total(squares[1:], 0)))
        extra, df = total(products[: self.n_tested] ** 2, 0, _MOST_SLICES), self.full.design.df
        noise = len(self.columns) * rounding_error(squares[-1])
        if self.covariance == "pooled":
            sse = squares[0] - total(products**2, 0, _MOST_SLICES)
            return classical_ratio(extra, self.rank, sse, df, noise)
        (slopes, weighted), (q, wq) = jnp.split(products, 2), jnp.split(self.columns, 2)
        cross = matmul(wq, q.T)[None]
        [explained] = explained_in_groups(slopes, weighted[None], cross, _MOST_SLICES)
        # Permutations are compared by F alone, which is extra / sum(w e^2).
        return classical_ratio(extra, 1, squares[1] - explained, jnp.ones_like(df), noise)

    def _welch(self, products: Array, squares: Array) -> FRatio:
        tested, noise = products[: self.n_tested], len(self.columns) * rounding_error(squares)
        sse = squares - self._explained_in_groups(products[self.n_tested :])
        columns = self.columns[: self.n_tested].T
        shares = group_crossprods(columns, columns, self.full.group, len(squares))

        def welch(tested: Array, sse: Array) -> tuple[Array, Array, Array]:
            terms = divide(sse, self.full.group_df)[:, None, None] * shares
            ratio = welch_ratio(tested, terms, self.full.group_df, self.rank)
            return ratio.statistic, ratio.df_den, ratio.status

        for _ in range(tested.ndim - 1):
            welch = jax.vmap(welch, 1)
        statistic, df, status = welch(tested, jnp.where(sse > noise, sse, 0))
        return FRatio(statistic, self.rank, df, status)

    def _explained_in_groups(self, products: Array) -> Array:
        n_groups, (_, n_own), common = len(self.members), self.full.own.shape, self.full.common
        own, with_common = (
            part.reshape(n_groups, len(part) // n_groups, *part.shape[1:])
            for part in jnp.split(products, [n_groups * n_own])
        )
        explained = total(own**2, 1, _MOST_SLICES)
        if not common.size:
            return explained
        cross = group_crossprods(common, common, self.full.group, n_groups)
        slopes = total(with_common, 0)
        return explained + explained_in_groups(slopes, with_common, cross, _MOST_SLICES)
