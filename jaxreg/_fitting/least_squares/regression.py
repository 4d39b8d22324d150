"""Least squares on an explicit design: one function of X, the weights and y.

    1. `Design.of` writes X out.
    2. `Weighted.of` sums X'WX, and inverts it for the separate lines and for the parallel ones.
    3. `Weighted.fit` sums X'Wy, solves for b, and gives any sandwich its residuals.

A batch is `vmap` of these steps. Outcomes that share a design share the first, and the second too
if they have the same rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import total
from jaxreg._fitting.covariance.robust import UnitInfluence, influence_of
from jaxreg._fitting.covariance.separate import GroupVariances
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.least_squares.absorption import AbsorbedMatrix, absorb, nested_coefficients
from jaxreg._fitting.least_squares.solver import (
    OutcomeSums,
    ResidualSquares,
    Solver,
    centred_outcome,
    has_outcome,
    outcome_sums,
    state_from,
)
from jaxreg._fitting.linear.design import Design, DesignSums, matrix_for
from jaxreg._fitting.linear.leverage import Leverage
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.group_lines import groups_of
from jaxreg._fitting.moments.grouping import by_row, group_crossprods
from jaxreg._fitting.moments.moments import Moments, without_last_covariate
from jaxreg._fitting.state import BothModels, FitState


class Outcome(NamedTuple):
    """y less its groups' means, with its sums."""

    centred: Array
    sums: OutcomeSums
    moments: Moments
    """Of the covariates and y."""

    @staticmethod
    def of(matrix: ModelMatrix, weights: Array, design: DesignSums, y: Array) -> "Outcome":
        centred, centre = centred_outcome(matrix, weights, y)
        sums = outcome_sums(matrix, weights, centred, centre)
        return Outcome(centred, sums, sums.moments(design))


class Regression(NamedTuple):
    """One model on a weighted design, before it meets an outcome."""

    solver: Solver
    matrix: ModelMatrix
    weights: Array
    """0 in the groups that it does not use."""
    influence: UnitInfluence | None

    @staticmethod
    def of(variant: Variant, design: Design, weights: Array, sums: DesignSums) -> "Regression":
        if variant.spec.absorbs:
            return _absorbed(variant, design, weights, sums.for_model(variant))
        solver, matrix = Solver.of(variant, sums), matrix_for(variant, design.matrix)
        weights = jnp.where(by_row(solver.design.groups.usable, matrix.group), weights, 0)
        own, cluster = sums.for_model(variant), design.rows.cluster
        influence = influence_of(variant, own, solver.design, matrix, weights, cluster)
        return Regression(solver, matrix, weights, influence)

    def solve(self, variant: Variant, outcome: Outcome) -> tuple[Solution, Array]:
        """With each row's residual, which is 0 if the row is not used."""
        has_y = by_row(has_outcome(outcome.moments, self.solver.design.groups), self.matrix.group)
        y = jnp.where(has_y & (self.weights > 0), outcome.centred, 0)
        if isinstance(self.matrix, AbsorbedMatrix):
            swept = self.matrix.swept(self.weights, y)
            solution, residuals = self._solve_absorbed(variant, outcome, swept)
        else:
            solution, coefficients = self.solver.solve(variant, outcome.moments, outcome.sums)
            residuals = jnp.where(self.weights > 0, y - self.matrix.times(coefficients), 0)
        if self.influence is None:
            return solution, residuals
        robust = self.influence.errors(
            self.solver.design, self.matrix, self.weights, residuals, solution.residuals
        )
        return solution._replace(robust=robust), residuals

    def _solve_absorbed(
        self, variant: Variant, outcome: Outcome, y: Array
    ) -> tuple[Solution, Array]:
        """X'WX is not kept by group, so each group's sum of squares comes from its residuals."""
        design, matrix, weights = self.solver.design, self.matrix, self.weights
        moments = outcome.moments
        moments = without_last_covariate(moments) if variant.drops_product else moments
        b = design.inverse.times(matrix.products(weights * y))
        residuals = y - matrix.times(b)
        sse = matrix.totals(weights * residuals**2)
        of_y = ResidualSquares.of_outcome(moments, design.groups)._replace(squares=sse)
        of_columns = design.tolerances.each(lambda tolerance: tolerance[0])
        in_all = ResidualSquares(total(sse), of_y.tolerances.pooled()).inheriting(b[0], of_columns)
        in_groups = of_y._replace(squares=jnp.where(in_all.value > 0, sse, 0))
        centre = outcome.sums.centre
        return self.solver.solution(variant.spec, moments, centre, b, in_groups, in_all), residuals

    def leverage(self) -> Leverage:
        return Leverage.of(self.solver.design, self.matrix, self.weights)


def _absorbed(variant: Variant, design: Design, weights: Array, sums: DesignSums) -> Regression:
    spec, rows, plain = variant.spec, design.rows, matrix_for(variant, design.matrix)
    groups = groups_of(sums.moments, variant.n_free)
    weights = jnp.where(by_row(groups.usable, plain.group), weights, 0)
    matrix, factorisation = absorbed = absorb(variant, rows, plain, sums, groups, weights)

    def by_group(block: ModelMatrix, weights: Array, group: Array) -> Array:
        return group_crossprods(weights[:, None] * block.values, block.values, group, spec.n_groups)

    separate, n_nested = None, jnp.int32(0)
    if spec.has_group_variances:
        grams = matrix.sum(by_group, weights, matrix.group, width=matrix.width * spec.n_groups)
        separate = GroupVariances.of(factorisation, grams)
    if spec.covariance == "CR1" and rows.cluster is not None:
        n_nested = nested_coefficients(absorbed, weights, rows.cluster)
    group_df = jnp.zeros_like(groups.weight)
    if variant.n_free or separate is not None:  # Nothing else reads it, and it takes a pass.
        leverage = Leverage.of(factorisation, matrix, weights).value
        group_df = groups.n_rows - matrix.totals(leverage)
    influence = influence_of(
        variant, sums, factorisation, matrix, weights, rows.cluster, n_nested=n_nested
    )
    solver = Solver(factorisation, factorisation.unscaled(), group_df, separate)
    return Regression(solver, matrix, weights, influence)


class Weighted(NamedTuple):
    """A design with its weights, on which both models are factorised."""

    matrix: ModelMatrix
    weights: Array
    sums: DesignSums
    models: BothModels[Regression] | None
    """None for lines that have a closed form."""

    @staticmethod
    def of(spec: Spec, design: Design, weights: Array | None = None) -> "Weighted":
        """By default the weights are the rows' own."""
        sums, models = design.sums(weights), None
        weights = design.weights if weights is None else weights
        if not spec.is_plain:
            each = (Regression.of(variant, design, weights, sums) for variant in variants_of(spec))
            models = BothModels(*each)
        return Weighted(design.matrix, weights, sums, models)

    def fit(self, spec: Spec, y: Array) -> FitState:
        outcome, solved = Outcome.of(self.matrix, self.weights, self.sums, y), None
        if self.models is not None:
            both = zip(self.models, variants_of(spec))
            solved = BothModels(*(model.solve(variant, outcome)[0] for model, variant in both))
        return state_from(spec, self.sums, outcome.sums, solved)


class RowFit(NamedTuple):
    """One model under the pooled covariance, with what it makes of each row."""

    solution: Solution
    regression: Regression
    residuals: Array

    @staticmethod
    def of(spec: Spec, rows: Rows, n_free: int) -> "RowFit":
        """This many covariates have a slope in each group."""
        variant, design = Variant(spec.ordinary, n_free), Design.of(spec, rows.design())
        sums = design.sums()
        regression = Regression.of(variant, design, design.weights, sums)
        outcome = Outcome.of(design.matrix, design.weights, sums, rows.columns[-1])
        solution, residuals = regression.solve(variant, outcome)
        return RowFit(solution, regression, residuals)

    @property
    def weights(self) -> Array:
        return self.regression.weights
