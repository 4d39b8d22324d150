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
from jaxreg._fitting.generalized.families import family_of
from jaxreg._fitting.generalized.likelihood import Fitted, prior_weights
from jaxreg._fitting.generalized.model_matrix import ModelMatrix, as_one_group, model_matrix
from jaxreg._fitting.generalized.newton import Maximum
from jaxreg._fitting.generalized.working import solve_working
from jaxreg._fitting.least_squares_model import LeastSquaresModel
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.summing import OneDataset
from jaxreg._fitting.state import FitState, Predictor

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


def _about(predictor: Predictor, centre: Array) -> Array:
    """Its coefficients for columns that are about this centre, or each group's."""
    level, slopes = predictor.coefficients[:, 0], predictor.coefficients[:, 1:]
    return jnp.column_stack([level + dot(slopes, centre - predictor.mean), slopes])


def _restored(state: FitState, rows: Rows, is_shared: bool) -> Fitted:
    """The separate lines at their maximum, without searching again."""
    assert state.predictor is not None and state.solved is not None
    spec, (mean, _, alpha) = state.spec, state.predictor
    matrix, centre, _ = model_matrix(rows, spec.n_groups, is_shared)
    group_status, status, _ = state.solved.lines.estimability
    found = Maximum(_about(state.predictor, centre), group_status, alpha)
    return Fitted(variants_of(spec)[0], rows, state.moments, matrix, centre, found, mean, status)


def _with_gradients(state: FitState, rows: Rows, is_shared: bool) -> tuple[Array, Array, Array]:
    """The margins, (g,); a centre; and their gradients in the coefficients about that, (g, k)."""
    assert state.predictor is not None and state.solved is not None
    spec, is_fitted = state.spec, state.solved.lines.estimability.usable
    matrix, centre, _ = model_matrix(as_one_group(rows, spec.n_groups), 1, is_shared)
    coefficients, family = _about(state.predictor, centre), family_of(spec)

    def with_slope(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(family.mean, (eta,), (jnp.ones_like(eta),))

    def sums(block: ModelMatrix) -> tuple[Array, Array, Array]:
        values, weight = block.values, prior_weights(spec, block)
        eta = matmul(coefficients, values.T)
        if not spec.is_focal or state.anchors is None:
            mean, slope = with_slope(eta)
            return weight.sum(), crossprod(mean, weight, 1), crossprod(slope * weight, values, 1)
        # A unit of the focal variable adds 1 to its column, and the centred x to the product.
        x = values[:, 1] + (centre[0, 0] - state.anchors[0])
        _, _, on_focal, on_product, *_ = jnp.eye(values.shape[1], dtype=eta.dtype)
        along = on_focal + x[:, None] * on_product
        (_, slope), (effect, bend) = jax.jvp(with_slope, (eta,), (matmul(coefficients, along.T),))
        gradient = crossprod(bend * weight, values, 1) + crossprod(slope * weight, along, 1)
        return weight.sum(), crossprod(effect, weight, 1), gradient

    fitted_rows = matrix.only(by_row(is_fitted, rows.group))
    weight, value, gradient = OneDataset(fitted_rows, 4 * sum(coefficients.shape)).sum(sums)
    return divide(value, weight), centre, divide(gradient, weight)


def margins_of(model: LeastSquaresModel, rows: Rows, is_shared: bool) -> Margins:
    """`rows` are those to which the model was fitted."""
    spec, lines, r = model.state.spec, model.as_fitted, model.state.spec.n_covariates
    value, centre, gradient = _with_gradients(model.state, rows, is_shared)
    factor = jnp.where(jnp.abs(gradient[:, 0]) > _TINY, gradient[:, 0], _TINY)
    point = centre + gradient[:, 1:] / factor[:, None]
    if spec.n_controls:
        solved = solve_working(_restored(model.state, rows, is_shared), point[:, r:])
        lines = estimates_of(spec, solved.lines, solved.robust, None)
    blocks, loading, shared, *_ = lines.covariance.moved(lines.local(point[:, :r]) - lines.centre)
    loading = Loading.of(factor[:, None, None] * loading.matrix())
    covariance = BlockCovariance(blocks.scaled(factor**2), loading, shared)
    return Margins(value, covariance, model.lines.df_rule.df)
