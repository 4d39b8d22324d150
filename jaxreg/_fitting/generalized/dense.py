"""The `Solution` of a likelihood whose information ties the groups' lines to each other.

Risk sets and random effects do that. X then has a column for each of the p coefficients: first
each group's own, and then the common ones. The information I takes the place of X'WX.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import Inverse, diagonal, divide, invert, matmul, total
from jaxreg._core.status import worst
from jaxreg._fitting.covariance.cluster_sums import ClusterSums
from jaxreg._fitting.covariance.clusters import ClusterErrors, ClusterInfluence
from jaxreg._fitting.covariance.solution import GroupResiduals, ResidualVariance, Solution
from jaxreg._fitting.design.spec import Variant
from jaxreg._fitting.estimates.estimability import Estimability, Estimable
from jaxreg._fitting.generalized.information import working_centres
from jaxreg._fitting.linear.design import DesignSums
from jaxreg._fitting.linear.factorisation import (
    Columns,
    Factorisation,
    Reported,
    columns_of,
    factorise_columns,
)
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.group_lines import groups_of
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error

_ROUNDINGS = 8
"""I is a difference of sums, and is trusted to this many times the rounding of the larger."""


class DenseColumns(NamedTuple):
    """How the p coefficients make up each group's b_g, and how well their columns are known."""

    to_groups: Array
    """(g, k, p). It is 0 for a coefficient that is held at 0."""
    rounding: Array
    """The share of each column's sum of squares that is the rounding of its values, (p,)."""
    n_rows: Array

    @staticmethod
    def of(matrix: ModelMatrix, prior: DesignSums, is_fitted: Array) -> "DenseColumns":
        """`prior` has the model's sums under the user's weights."""
        n_groups, n_own = matrix.n_groups, matrix.n_own
        each = np.eye(n_groups * n_own + matrix.n_columns - n_own, dtype=matrix.values.dtype)
        own = each[: n_groups * n_own].reshape(n_groups, n_own, -1)
        places = np.concatenate([own, np.tile(each[n_groups * n_own :], (n_groups, 1, 1))], 1)
        to_groups = jnp.where(is_fitted[:, None, None], places, 0)
        stored = prior.weight[:, None] * jnp.pad(prior.basis.rounding / 2, ((0, 0), (1, 0))) ** 2
        stored, squares = (
            (jnp.where(is_fitted[:, None], sums, 0)[..., None] * to_groups).sum((0, 1))
            for sums in (stored, diagonal(prior.gram))
        )
        rounding = lax.stop_gradient(divide(stored, squares))
        return DenseColumns(to_groups, rounding, total(prior.moments.count))

    @property
    def is_free(self) -> Array:
        return (self.to_groups > 0).any((0, 1))

    def after(self, n_others: int) -> "DenseColumns":
        """With so many parameters in front that are no part of the lines."""
        to_groups = jnp.pad(self.to_groups, ((0, 0), (0, 0), (n_others, 0)))
        return DenseColumns(to_groups, jnp.pad(self.rounding, (n_others, 0)), self.n_rows)

    def tolerances(self, squares: Array) -> Tolerances:
        """From the columns' weighted sums of squares, which bound the diagonal of I."""
        noise = _ROUNDINGS * rounding_error(squares, self.n_rows)
        return Tolerances.of(noise, self.rounding * squares)

    def inverted(self, information: Array, squares: Array) -> Inverse:
        """A column that is a combination of those before it is skipped."""
        return invert(information, self.tolerances(squares).singular)


class DenseInformation(NamedTuple):
    """I at the maximum, factorised, with the design's sums under the working weights."""

    design: Factorisation
    sums: DesignSums
    prior: DesignSums
    is_fitted: Array

    @staticmethod
    def of(
        variant: Variant,
        columns: DenseColumns,
        information: Array,
        squares: Array,
        sums: DesignSums,
        prior: DesignSums,
        is_fitted: Array,
    ) -> "DenseInformation":
        groups = groups_of(sums.moments, variant.n_free, variant.spec.fewest_residual_df)
        plain = columns_of(variant, sums, groups, prior.grand_mean(is_fitted))
        (to_lines, to_common, to_controls), size = plain.to_reported, len(squares)
        of_common = jnp.eye(size, dtype=squares.dtype)[size - len(plain.spread) :]
        spread = jnp.append(1, sums.basis.spread)[:, None] * columns.to_groups
        dense = Columns(
            gram=information[None],
            n_own=0,
            tolerances=columns.tolerances(squares).each(lambda each: each[None]),
            spread=spread.max((0, 1)),
            to_reported=Reported(
                lines=matmul(to_lines, columns.to_groups),
                common=matmul(to_common, of_common),
                controls=matmul(to_controls, of_common),
            ),
        )
        design = factorise_columns(variant, sums, groups, dense)
        if (aliasing := design.aliasing) is not None:  # Its causes count the common variables.
            n_before = size - len(of_common)
            cause = Estimable(*(jnp.maximum(place - n_before, -1) for place in aliasing.cause))
            design = design._replace(aliasing=aliasing._replace(cause=cause))
        return DenseInformation(design, sums, prior, is_fitted)

    def solution(
        self,
        coefficients: Array,
        residuals: GroupResiduals,
        group_status: Array,
        status: Array,
        assumed: ResidualVariance,
    ) -> Solution:
        design = self.design
        reported = design.reported(coefficients[None])
        return Solution(
            centres=working_centres(self.prior, self.is_fitted, self.sums, design),
            level=reported.lines[:, 0],
            slope=reported.lines[:, 1:],
            common_slope=reported.common,
            control_slope=reported.controls,
            unscaled=design.unscaled(),
            residuals=residuals,
            estimability=Estimability(
                worst(group_status, design.groups.status),
                worst(status, design.status),
                design.aliasing,
            ),
            assumed=assumed,
        )

    def residuals(self, squares: Array) -> GroupResiduals:
        """From each group's sum of squares. The groups share the df as they do the rows."""
        n_rows, df = self.design.groups.n_rows.astype(squares.dtype), self.design.df
        group_df = df * divide(n_rows, total(n_rows))
        return GroupResiduals(squares, total(squares), df, group_df, squares < 0)

    def cluster_errors(
        self, clusters: ClusterSums, scores: Array, residuals: GroupResiduals
    ) -> ClusterErrors:
        """From the clusters' scores, (G, p)."""
        influence = ClusterInfluence.of(self.design, clusters, None)
        no_squares = jnp.zeros_like(clusters.rows)
        errors = influence.from_scores(self.design, scores[:, None], no_squares, residuals)
        return errors._replace(spread=None)
