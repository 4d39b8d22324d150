"""Least squares with a sandwich over rows that stay in a query engine.

A row's residual is linear, and its leverage quadratic, in u = (1, v - m): its covariates, controls
and outcome less its group's means. So the engine needs only those forms to sum the meat
sum(w^2 e^2 u u' / (1 - h)^k). Any points with the same second moments then stand in for the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matmul
from jaxreg._fitting.covariance.sandwich import RowInfluence
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant, variants_of
from jaxreg._fitting.least_squares.from_sums import sums_of, unsolved
from jaxreg._fitting.least_squares.solver import Solver
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.moments import Moments, means_about
from jaxreg._fitting.state import BothModels, FitState


class RowForms(NamedTuple):
    """For each group of one model: e = residual'u, and h = w u' leverage u."""

    residual: Array
    leverage: Array
    own_leverage: Array
    """The part of h that is in the group's own line."""


def _solved(variant: Variant, every: Moments) -> tuple[Factorisation, Solution, Array]:
    design, outcome = sums_of(variant.spec, every)
    solver = Solver.of(variant, design)
    return solver.design, *solver.solve(variant, outcome.moments(design), outcome)


def _columns_of(every: Moments) -> Array:
    """The matrix that takes u to a row of X, for each group, (g, k, k + 1)."""
    n_groups, size = every.mean.shape
    to_columns = jnp.tile(jnp.eye(size + 1, dtype=every.mean.dtype), (n_groups, 1, 1))
    return to_columns.at[:, 1:, 0].set(means_about(every, every.mean))


def row_forms(spec: Spec, every: Moments) -> BothModels[RowForms]:
    """From the moments of all the variables. They are 0 for a group that a model does not use."""
    to_columns = _columns_of(every)
    of_design = to_columns[:, :-1].mT

    def of_model(variant: Variant) -> RowForms:
        design, _, b = _solved(variant, every)
        residual = to_columns[:, -1] - matmul(b[:, None], to_columns[:, :-1])[:, 0]
        in_line = design.inverse.own.between_rows(of_design[..., : design.inverse.n_own])
        forms = residual, design.inverse.between_rows(of_design), in_line
        return RowForms(*map(design.groups.kept, forms))

    return BothModels(*map(of_model, variants_of(spec)))


class Points(NamedTuple):
    """Stand-ins for one model's rows: sum(mass u u') over each group is its meat."""

    u: Array
    """(points, 1 + k). The outcome's place is not used."""
    mass: Array
    """NaN where a row alone fixes part of its group's line."""


def fit_with_meat(spec: Spec, every: Moments, group: Array, points: BothModels[Points]) -> FitState:
    """`group` is that of each point, or -1."""

    def of_model(variant: Variant, own: Points) -> Solution:
        design, solution, _ = _solved(variant, every)
        used = (group >= 0) & by_row(design.groups.usable, group)
        values = jnp.where(used[:, None], own.u[:, :-1], 0)
        matrix = ModelMatrix(values, jnp.where(used, group, -1), spec.n_groups, 1 + variant.n_free)
        mass, ones = jnp.where(used, own.mass, 0), used.astype(values.dtype)
        # The masses have the leverages in them already.
        kind = "HC1" if spec.covariance == "HC1" else "HC0"
        influence = RowInfluence.of(kind, design, matrix, ones)
        influence = influence._replace(is_undefined=jnp.isnan(mass).any())
        residuals = jnp.sqrt(jnp.where(jnp.isnan(mass), 0, mass))
        robust = influence.errors(design, matrix, ones, residuals, solution.residuals)
        return solution._replace(robust=robust)

    solved = BothModels(*map(of_model, variants_of(spec), points))
    return unsolved(spec, every)._replace(solved=solved)
