"""Least squares with a sandwich, for rows that stay in a query engine.

A row's residual is linear, and its leverage quadratic, in u = (1, v - m): its covariates, controls
and outcome less its group's means. So the engine needs only those forms to sum the meat
sum(w^2 e^2 u u' / (1 - h)^k). Any points with the same second moments then stand in for the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import invert, matmul, transposed
from jaxreg._fitting.batches.cluster_moments import solve_moments, state_from_moments
from jaxreg._fitting.covariance.jackknife import own_cross
from jaxreg._fitting.covariance.sandwich import as_hc1, sandwich_weights
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant, variants_of
from jaxreg._fitting.least_squares.basis import Basis, basis_map
from jaxreg._fitting.moments.grouping import by_row, interacted
from jaxreg._fitting.moments.moments import Moments
from jaxreg._fitting.state import BothModels, FitState, SolvedModel


class RowForms(NamedTuple):
    """For each group of one model: e = residual'u, and h = w u' leverage u."""

    residual: Array
    leverage: Array
    own_leverage: Array
    """The part of h that is in the group's own line."""


def row_forms(spec: Spec, every: Moments) -> BothModels[RowForms]:
    """From the moments of all the variables. They are 0 for a group that a model does not use."""

    def of_model(variant: Variant) -> RowForms:
        design, coefficients, _ = solve_moments(variant, every)
        to_basis = basis_map(design, coefficients, every.mean.shape[-1])
        own, common, residual = jnp.split(to_basis, [1 + variant.n_free, to_basis.shape[1] - 1], 1)
        leverage = in_line = matmul(
            matmul(transposed(own), invert(own_cross(design)).matrix()), own
        )
        if design.common is not None:
            inverse = design.common.inverse.matrix()
            leverage += matmul(matmul(transposed(common), inverse[None]), common)
        return RowForms(*map(design.groups.kept, (residual[:, 0], leverage, in_line)))

    return BothModels(*map(of_model, variants_of(spec)))


class Points(NamedTuple):
    """Stand-ins for one model's rows: sum(mass u u') over each group is its meat."""

    u: Array
    """(points, 1 + k). The outcome's place is not used."""
    mass: Array
    """NaN where a row alone fixes part of its group's line."""


def fit_with_meat(spec: Spec, every: Moments, group: Array, points: BothModels[Points]) -> FitState:
    """`group` is that of each point, or -1."""

    def of_model(variant: Variant, own: Points) -> SolvedModel:
        design, coefficients, lines = solve_moments(variant, every)
        used = (group >= 0) & by_row(design.groups.usable, group)
        to_basis = basis_map(design, coefficients, every.mean.shape[-1])[:, 1:-1]
        u = interacted(jnp.where(used[:, None], own.u, 0), group, spec.n_groups)
        columns = matmul(u, lax.collapse(transposed(design.groups.kept(to_basis)), 0, 2))
        x, common = jnp.split(columns, [variant.n_free], 1)
        basis = Basis(group, used.astype(x.dtype), x, design.common and common, None)
        # The masses have the leverages in them already.
        weights = sandwich_weights(spec._replace(covariance="HC0"), basis, design, False)
        sandwich = weights.times(jnp.sqrt(jnp.where(used, own.mass, 0)), basis, design)
        is_hc1 = spec.covariance == "HC1"
        return SolvedModel(lines, coefficients, as_hc1(sandwich, design) if is_hc1 else sandwich)

    return state_from_moments(spec, every, *map(of_model, variants_of(spec), points))
