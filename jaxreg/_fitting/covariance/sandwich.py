"""The sandwich: V = f sum(d d'), where d is the change in b that a row or a cluster makes.

    d = (X'WX)^-1/2 (I - P)^-k (X'WX)^-1/2 s

s is the unit's score and P its share of X'WX. k is 0 for HC0, HC1 and CR1, 1/2 for HC2, and 1 for
HC3 and CR3, where d is exactly the change on leaving the unit out. An estimator needs only to give
its weights and residuals, whose products are the rows' scores.

A row is a cluster of one, whose (I - P) acts as the number 1 - h (MacKinnon and White 1985). So
`RowInfluence` is here, and `clusters.py` has the same for clusters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, divide, matmul, total
from jaxreg._core.status import Status
from jaxreg._fitting.covariance.default_df import (
    Coordinates,
    LinesAlone,
    relative_variances,
    term_shares,
)
from jaxreg._fitting.covariance.lone_rows import LoneRows
from jaxreg._fitting.covariance.solution import GroupResiduals, Solution
from jaxreg._fitting.covariance.spread import ResidualSizes
from jaxreg._fitting.design.spec import Spec, Variant
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.estimates.estimates import Estimates, root_of
from jaxreg._fitting.estimates.row_shares import GroupShares
from jaxreg._fitting.linear.design import DesignSums
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.leverage import Leverage
from jaxreg._fitting.linear.matrix import ModelMatrix

SANDWICH_ROUNDINGS = 64
"""A sandwich may be singular, which rounding would hide. See `ZeroVariance`."""


class Sandwich(NamedTuple):
    """The sum of d d', in units of the residual mean square."""

    products: Array
    """Either (1, p + n, p + n), for all the estimates. Or, if that would be more values, each
    group's (g, 1 + r + m, 1 + r + m), for its own line and then the common coefficients."""
    of_controls: Array
    """The diagonal alone, for the controls' slopes, (c,)."""

    @staticmethod
    def of(changes: ModelMatrix, in_controls: Array, weights: Array) -> "Sandwich":
        """From each unit's d as a row, and the weight of its square."""
        return Sandwich(changes.gram(weights), crossprod(weights, in_controls**2))

    def covariance(self, unscaled: BlockCovariance) -> BlockCovariance:
        n_groups, n_free = unscaled.blocks.cross.shape
        if len(self.products) == 1:
            dense = BlockCovariance.dense(self.products[0], n_groups, len(unscaled.common))
            return dense._replace(of_controls=self.of_controls)
        # A group's own estimates covary with the common ones. Doubling the loading says so.
        own, common = slice(1 + n_free), slice(1 + n_free, None)
        shared = total(self.products[:, common, common], 0)
        identity = jnp.eye(len(shared), dtype=shared.dtype)
        loading = jnp.concatenate([unscaled.loading.matrix(), self.products[:, own, common]], -1)
        return BlockCovariance(
            blocks=LineCovariance.of(self.products[:, own, own]),
            loading=Loading.of(loading),
            shared=jnp.block([[shared, identity], [identity, jnp.zeros_like(shared)]]),
            common=jnp.pad(unscaled.common, ((0, 0), (0, len(shared)))),
            of_controls=self.of_controls,
        )


class RowErrors(NamedTuple):
    """The heteroskedasticity-consistent covariance."""

    sandwich: Sandwich
    rests_on_lone_row: Array
    """Whether HC2 or HC3 would divide 0 by 0 in each group's line, (g,)."""
    lines: LinesAlone | None = None
    """For the default's df. Without it they are those of the model's own covariance."""
    of_terms: GroupShares | None = None
    spread: ResidualSizes | None = None
    """For the default's test of equal variances."""

    def estimates(self, solution: Solution) -> Estimates:
        estimability = solution.estimability.failing_groups(self.rests_on_lone_row, Status.LONE_ROW)
        df_rule = solution.assumed.df_rule(solution)
        if self.lines is not None:
            df_rule = self.lines.df_rule(solution, self.of_terms)
        return solution._replace(estimability=estimability).with_covariance(
            self.sandwich.covariance(solution.unscaled),
            solution.residuals.mean_square,
            df_rule,
            solution.zero_variance(SANDWICH_ROUNDINGS, SANDWICH_ROUNDINGS),
        )


def _is_dense(design: Factorisation) -> bool:
    n_groups, n_own, n_common = design.loading.matrix().shape
    if len(design.gram) == 1:
        return True
    return n_common > 0 and n_groups * n_own**2 <= (n_own + n_common) ** 2


def _changes_for_columns(design: Factorisation) -> tuple[Array, Array]:
    """For a score of 1 in each group's columns: d, (g, k, ...), and the change in the controls."""
    in_common = design.inverse.common.times_rows(design.inverse.loading(design.each_column))
    in_controls = matmul(in_common, design.to_reported.controls.T)
    if _is_dense(design):
        return design.changes_in_estimates(), in_controls
    return jnp.concatenate([design.changes_in_own_line(), in_common], -1), in_controls


class RowInfluence(NamedTuple):
    """What takes the rows' scores to their d. It does not depend on the outcome."""

    to_changes: Array
    """For each group, from a row of X to its d in the columns of `Sandwich.products`."""
    to_controls: Array
    factor: Array
    """What each row's squared score is multiplied by: f / (1 - h)^2k."""
    lone_rows: LoneRows
    lines: LinesAlone | Coordinates | None = None
    """A curve's sums must wait for the residuals."""
    of_terms: GroupShares | None = None
    leverage: Array | None = None
    """If the residuals' sizes are wanted."""

    @staticmethod
    def with_factor(design: Factorisation, factor: Array) -> "RowInfluence":
        return RowInfluence(*_changes_for_columns(design), factor, LoneRows.none(design))

    @staticmethod
    def of(
        variant: Variant,
        sums: DesignSums,
        design: Factorisation,
        matrix: ModelMatrix,
        weights: Array,
    ) -> "RowInfluence":
        spec, ones = variant.spec, jnp.ones_like(weights)
        if spec.covariance in ("HC0", "HC1"):
            return RowInfluence.with_factor(design, ones * row_factor(spec, design))
        leverage = Leverage.of(design, matrix, weights)
        power = 2 if spec.covariance == "HC3" else 1
        influence = RowInfluence.with_factor(design, leverage.room**-power)
        influence = influence._replace(lone_rows=LoneRows.of(design, matrix, weights, leverage))
        if spec.covariance != "robust":
            return influence
        has_terms = variant.n_common_slopes > spec.n_covariates
        coordinates = Coordinates.of(sums, design.groups)
        return influence._replace(
            lines=coordinates if spec.bends else coordinates.summed(matrix, weights, None),
            of_terms=term_shares(spec, design, matrix, weights, leverage) if has_terms else None,
            leverage=leverage.value if variant.compares_spreads else None,
        )

    def errors(
        self,
        design: Factorisation,
        matrix: ModelMatrix,
        weights: Array,
        residuals: Array,
        in_groups: GroupResiduals,
    ) -> RowErrors:
        def of_block(block: ModelMatrix, squares: Array) -> Sandwich:
            values = block.times_matrix(self.to_changes)
            changes = ModelMatrix(values, block.group, block.n_groups, 0, is_shared=block.is_shared)
            changes = changes.as_one_group() if _is_dense(design) else changes
            return Sandwich.of(changes, block.times_matrix(self.to_controls), squares)

        residuals /= root_of(in_groups.mean_square)
        products, of_controls = matrix.sum(of_block, self.factor * (weights * residuals) ** 2)
        sandwich = Sandwich(products, jnp.where(self.lone_rows.controls, 0, of_controls))
        spread = None
        if self.leverage is not None:
            spread = ResidualSizes.of(matrix, weights, residuals, self.leverage)
        if isinstance(lines := self.lines, Coordinates):
            variances = relative_variances(matrix, weights, self.factor * weights * residuals**2)
            lines = lines.summed(matrix, weights, variances)
        return RowErrors(sandwich, self.lone_rows.groups, lines, self.of_terms, spread)


def row_factor(spec: Spec, design: Factorisation) -> Array | float:
    """The small-sample factor f, which only HC1 has."""
    return divide(total(design.groups.n_rows), design.df) if spec.covariance == "HC1" else 1.0
