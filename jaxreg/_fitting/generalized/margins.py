"""Predictive margins (Graubard and Korn 1999): a group's mean y, had every row been in that group.

    m_g = mean over the rows of mu(b_g'v_i),    dm_g / db_g = mean of mu'(b_g'v_i) v_i

By the delta method, m_g varies as a multiple of the group's line at one point: the mean of v, with
the weights mu'. So the covariance of the lines there is all that its error needs. A focal variable
has one margin, the mean derivative of mu along it: the average marginal effect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, divide, dot, matmul
from jaxreg._core.status import Status
from jaxreg._fitting.covariance.estimators import estimates_of
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.variants import variants_of
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, Loading, Signs
from jaxreg._fitting.estimates.gap import Estimate
from jaxreg._fitting.generalized.likelihood import Fitted, prior_weights
from jaxreg._fitting.generalized.model_matrix import ModelMatrix, model_matrix
from jaxreg._fitting.generalized.newton import Maximum
from jaxreg._fitting.generalized.working import solve_working
from jaxreg._fitting.least_squares_model import LeastSquaresModel
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.summing import OneDataset
from jaxreg._fitting.state import FitState

_TINY = 1e-15


class Margins(NamedTuple):
    """Each group's margin, whose covariance is that of the lines' levels."""

    value: Array
    covariance: BlockCovariance
    df: Array

    def difference(self, signs: Signs, status: Array) -> Estimate:
        """The sum of these groups' margins, with these signs."""
        nowhere = jnp.zeros_like(self.covariance.blocks.cross[0])
        variance = self.covariance.of_lines(signs, lambda _: nowhere).total.level
        value = jnp.asarray(sum(sign * self.value[group] for sign, group in signs.items()))
        return Estimate(value, variance, self.df, status).failing(variance <= 0, Status.PERFECT_FIT)


def _restored(state: FitState, rows: Rows, is_shared: bool) -> Fitted:
    """The separate lines at their maximum, without searching again."""
    assert state.predictor is not None and state.solved is not None
    spec, (mean, coefficients, alpha) = state.spec, state.predictor
    matrix, centre, _ = model_matrix(rows, spec.n_groups, 1 + spec.n_covariates, is_shared)
    at_centre = coefficients.at[:, 0].add(dot(coefficients[:, 1:], centre - mean))
    group_status, status, _ = state.solved.lines.estimability
    found = Maximum(at_centre, group_status, alpha)
    return Fitted(variants_of(spec)[0], rows, state.moments, matrix, centre, found, mean, status)


def _with_gradients(fitted: Fitted, state: FitState) -> tuple[Array, Array]:
    """The margins, (g,), and each one's gradient in its own group's `Predictor`, (g, k)."""
    predictor = state.predictor
    assert predictor is not None
    spec, offsets = state.spec, jnp.pad(fitted.centre - fitted.mean, ((0, 0), (1, 0)))

    def mean_of(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(fitted.family.mean, (eta,), (jnp.ones_like(eta),))

    def sums(block: ModelMatrix, coefficients: Array) -> tuple[Array, Array, Array]:
        values, weight = block.values + by_row(offsets, block.group), prior_weights(spec, block)
        weight = jnp.where(by_row(fitted.found.is_fitted, block.group), weight, 0)
        eta = matmul(coefficients, values.T)
        if not spec.is_focal or state.anchors is None:
            mean, slope = mean_of(eta)
            return weight.sum(), crossprod(mean, weight, 1), crossprod(slope * weight, values, 1)
        # A unit of the focal variable adds 1 to its column, and the centred x to the product.
        x, columns = (
            values[:, 1] + (fitted.mean[0] - state.anchors[0]),
            jnp.eye(values.shape[1], dtype=eta.dtype),
        )
        along = columns[2] + x[:, None] * columns[3]
        (_, slope), (effect, bend) = jax.jvp(mean_of, (eta,), (matmul(coefficients, along.T),))
        gradient = crossprod(bend * weight, values, 1) + crossprod(slope * weight, along, 1)
        return weight.sum(), crossprod(effect, weight, 1), gradient

    width = sum(predictor.coefficients.shape)
    weight, value, gradient = OneDataset(fitted.matrix, width).sum(sums, predictor.coefficients)
    return divide(value, weight), divide(gradient, weight)


def margins_of(model: LeastSquaresModel, rows: Rows, is_shared: bool) -> Margins:
    """`rows` are those to which the model was fitted."""
    spec, lines, r = model.state.spec, model.as_fitted, model.state.spec.n_covariates
    fitted = _restored(model.state, rows, is_shared)
    value, gradient = _with_gradients(fitted, model.state)
    factor = jnp.where(jnp.abs(gradient[:, 0]) > _TINY, gradient[:, 0], _TINY)
    point = fitted.mean + gradient[:, 1:] / factor[:, None]
    if spec.n_controls:
        solved = solve_working(fitted, point[:, r:])
        lines = estimates_of(spec, solved.lines, solved.robust, None)
    blocks, loading, shared, *_ = lines.covariance.moved(lines.local(point[:, :r]) - lines.centre)
    loading = Loading.of(factor[:, None, None] * loading.matrix())
    covariance = BlockCovariance(blocks.scaled(factor**2), loading, shared)
    return Margins(value, covariance, model.lines.df_rule.df)
