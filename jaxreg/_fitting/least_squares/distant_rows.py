"""Least squares with a sandwich over rows that stay in a query engine.

A row's residual is linear, and its leverage quadratic, in u = (1, v - m): its covariates, controls
and outcome less its group's means. So the engine needs only those forms to sum the meat
sum(w^2 e^2 u u' / (1 - h)^k). Any points with the same second moments then stand in for the rows.
The default's df, and its test of equal variances, need a few more sums from the same pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matmul
from jaxreg._fitting.covariance.default_df import LineBasis, LinesAlone
from jaxreg._fitting.covariance.lone_rows import LoneRows
from jaxreg._fitting.covariance.sandwich import RowInfluence, row_factor
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.covariance.spread import ResidualSizes
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.estimates.estimates import root_of
from jaxreg._fitting.least_squares.from_sums import sums_of, unsolved
from jaxreg._fitting.least_squares.solver import Solver
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.moments import Moments, means_about, variables
from jaxreg._fitting.state import BothModels, FitState


class RowForms(NamedTuple):
    """For each group of one model: e = residual'u, and h = w u' leverage u."""

    residual: Array
    leverage: Array
    own_leverage: Array
    """The part of h that is in the group's own line."""
    line_basis: Array
    """From the first of u to a row's coordinates in `default_df.py`, for a weight of 1."""
    per_sigma: Array
    """One over the root mean square of the residuals."""


def _solved(variant: Variant, every: Moments) -> tuple[Factorisation, Solution, Array]:
    design, outcome = sums_of(variant.spec, every)
    solver = Solver.of(variant, design)
    return solver.design, *solver.solve(variant, outcome.moments(design), outcome)


def _columns_of(every: Moments) -> Array:
    """The matrix that takes u to a row of X, for each group, (g, k, k + 1)."""
    n_groups, size = every.mean.shape
    to_columns = jnp.tile(jnp.eye(size + 1, dtype=every.mean.dtype), (n_groups, 1, 1))
    return to_columns.at[:, 1:, 0].set(means_about(every, every.mean))


def _line_basis(spec: Spec, every: Moments, design: Factorisation) -> LineBasis:
    return LineBasis.of(variables(every, slice(spec.n_covariates)), design.groups)


def row_forms(spec: Spec, every: Moments) -> BothModels[RowForms]:
    """From the moments of all the variables. They are 0 for a group that a model does not use."""
    to_columns = _columns_of(every)
    of_design = to_columns[:, :-1].mT

    def of_model(variant: Variant) -> RowForms:
        design, solution, b = _solved(variant, every)
        residual = to_columns[:, -1] - matmul(b[:, None], to_columns[:, :-1])[:, 0]
        in_line = design.inverse.own.between_rows(of_design[..., : design.inverse.n_own])
        forms = RowForms(
            residual=residual,
            leverage=design.inverse.between_rows(of_design),
            own_leverage=in_line,
            line_basis=_line_basis(spec, every, design).matrix,
            per_sigma=jnp.ones_like(every.weight) / root_of(solution.residuals.mean_square),
        )
        return RowForms(*map(design.groups.kept, forms))

    return BothModels(*map(of_model, variants_of(spec)))


class Points(NamedTuple):
    """Stand-ins for one model's rows: sum(mass u u') over each group is its meat."""

    u: Array
    """(points, 1 + k). The outcome's place is not used."""
    mass: Array


class GroupSums(NamedTuple):
    """Each group's other sums for one model. A covariance that does not need one has None."""

    n_fixing: Array | None = None
    """The rows that alone fix part of its line."""
    lone_scores: Array | None = None
    """A weighted sum of the u of the other rows that are fitted exactly."""
    shares: tuple[Array, Array] | None = None
    """The `first` and `second` of `LinesAlone`."""
    spread: ResidualSizes | None = None


def fit_with_meat(
    spec: Spec,
    every: Moments,
    group: Array,
    points: BothModels[Points],
    sums: BothModels[GroupSums],
) -> FitState:
    """`group` is that of each point, or -1."""

    def of_model(variant: Variant, own: Points, sums: GroupSums) -> Solution:
        design, solution, _ = _solved(variant, every)
        used = (group >= 0) & by_row(design.groups.usable, group)
        values = jnp.where(used[:, None], own.u[:, :-1], 0)
        matrix = ModelMatrix(values, jnp.where(used, group, -1), spec.n_groups, 1 + variant.n_free)
        ones, sums = used.astype(values.dtype), jax.tree.map(design.groups.kept, sums)
        # The masses have the leverages in them already.
        influence = RowInfluence.with_factor(design, ones * row_factor(spec, design))
        influence = influence._replace(lone_rows=_lone_rows(design, sums))
        residuals = jnp.sqrt(jnp.where(used, own.mass, 0))
        robust = influence.errors(design, matrix, ones, residuals, solution.residuals)
        if sums.shares is not None:
            basis, (first, second) = _line_basis(spec, every, design), sums.shares
            lines = LinesAlone(basis, first, second, basis.gram)
            robust = robust._replace(lines=lines, spread=sums.spread)
        return solution._replace(robust=robust)

    solved = BothModels(*map(of_model, variants_of(spec), points, sums))
    return unsolved(spec, every)._replace(solved=solved)


def _lone_rows(design: Factorisation, sums: GroupSums) -> LoneRows:
    if sums.n_fixing is None:
        return LoneRows.none(design)
    if sums.lone_scores is None:
        return LoneRows.none(design)._replace(groups=sums.n_fixing > 0)
    return LoneRows.from_scores(design, sums.n_fixing > 0, sums.lone_scores[:, :-1])
