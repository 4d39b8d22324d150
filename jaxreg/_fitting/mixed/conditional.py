"""The clusters' predicted effects (BLUPs), and the residuals and leverages given those.

    u_j = Psi Z_j'V_j^-1 (y_j - X_j b),    e_j = y_j - X_j b - Z_j u_j

A row's leverage h_i is the change in its fitted value, with u_j, for a unit change in its y. So
var(e_i) = s^2 (1 - h_i) / w_i, as in least squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import Inverse, matmul, matvec, quadratic, total, vecmat
from jaxreg._fitting.covariance.solution import GroupResiduals
from jaxreg._fitting.mixed.cluster_sums import MixedDesign, MixedRows, Summed
from jaxreg._fitting.mixed.criterion import Point
from jaxreg._fitting.moments.grouping import by_row, group_sums


class Conditional(NamedTuple):
    """For each row."""

    residual: Array
    leverage: Array

    @staticmethod
    def of(design: MixedDesign, prediction: "Prediction") -> "Conditional":
        residual, leverage = design.map(prediction.for_rows)
        return Conditional(design.sigma * residual, leverage)


class Prediction(NamedTuple):
    """What the random effects would take from each of the orthogonal columns of A, as from y."""

    effects: Array
    """Psi U_j, of which the last column is u_j, (J, q, k)."""
    uncertainty: Array
    """Psi - Psi K_j Psi, the covariance of a cluster's effects given its rows and b, (J, q, q)."""
    inverse: Inverse
    """Of A'V^-1 A."""

    @staticmethod
    def of(summed: Summed, psi: Array, point: Point) -> "Prediction":
        """In the units of x, and of the design's outcome."""
        squares, unit = point.squares, summed.unit
        uncertainty = psi - matmul(matmul(psi, squares.precision), psi)
        effects = matmul(unit[:, None] * psi, squares.scores)
        return Prediction(effects, unit[:, None] * uncertainty * unit, squares.inverse)

    def for_rows(self, rows: MixedRows) -> Conditional:
        effects, (combinations, scale) = by_row(self.effects, rows.cluster), self.inverse
        left = matmul(rows.columns, combinations.T) - vecmat(rows.random, effects)
        through_cluster = quadratic(by_row(self.uncertainty, rows.cluster), rows.random)
        leverage = rows.weight * (through_cluster + matvec(left[:, :-1] ** 2, scale[:-1]))
        return Conditional(left[:, -1], leverage)


def group_residuals(
    design: MixedDesign, conditional: Conditional, first: GroupResiduals
) -> GroupResiduals:
    """In place of those of least squares. The df are the rows less their leverage."""
    (residual, leverage), weights = conditional, design.weights
    terms = weights * residual**2, jnp.where(weights > 0, 1 - leverage, 0)
    sse, df = (group_sums(values, design.matrix.group, len(first.sse)) for values in terms)
    return first._replace(sse=sse, total=total(sse), df=total(df), group_df=df)
