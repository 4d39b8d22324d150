"""Predictive margins (Graubard and Korn 1999): a group's mean y, had every row been in that group.

    m_g = mean over the rows of mu(b_g'v_i),    dm_g / db_g = mean of mu'(b_g'v_i) v_i

By the delta method, m_g varies as a multiple of the group's line at one point: the mean of v, with
the weights mu'. So the covariance of the lines there is all that its error needs. A focal variable
has one margin, the mean derivative of mu along it: the average marginal effect.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, divide, dot, matmul
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, variants_of
from jaxreg._fitting.estimates.block_covariance import Loading
from jaxreg._fitting.estimator import Margins
from jaxreg._fitting.fitted_model import FittedModel
from jaxreg._fitting.generalized.information import solution_of
from jaxreg._fitting.generalized.likelihood import Fitted
from jaxreg._fitting.generalized.newton import Maximum, Observations
from jaxreg._fitting.linear.design import Basis, Design, centred_matrix
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.state import FitState, Predictor

_TINY = 1e-15


def _coefficients(predictor: Predictor, basis: Basis) -> Array:
    """On the columns of this basis."""
    level, slopes = predictor.coefficients[:, 0], predictor.coefficients[:, 1:]
    level += dot(slopes, basis.centre - predictor.mean)
    return jnp.column_stack([level, matmul(slopes, basis.inverse_transform)])


def restored(state: FitState, rows: Rows, design: Design) -> Fitted:
    """The separate lines at their maximum, without searching again."""
    assert state.predictor is not None and state.solved is not None
    group_status, status, _ = state.solved.lines.estimability
    found = Maximum(
        _coefficients(state.predictor, design.basis), group_status, state.predictor.alpha
    )
    data, prior = Observations.of(state.spec, rows, design)
    return Fitted(variants_of(state.spec)[0], design, data, prior, found, status)


def with_gradients(
    state: FitState, fitted: Fitted, mean_at: Callable[[Array], Array], width: int = 1
) -> tuple[Array, Array, Array]:
    """The margins, (g,); a centre; and their gradients in the coefficients about that, (g, k).

    `mean_at` gives the mean of y at eta, and holds about `width` values for each.
    """
    assert state.predictor is not None
    spec, rows = state.spec, fitted.design.rows.as_one_group(state.spec.n_groups)
    matrix, basis = centred_matrix(spec._replace(n_groups=1), rows)
    coefficients, centre = _coefficients(state.predictor, basis), basis.centre

    def with_slope(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(mean_at, (eta,), (jnp.ones_like(eta),))

    def sums(block: ModelMatrix, weight: Array) -> tuple[Array, Array, Array]:
        values = block.values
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

    is_fitted = by_row(fitted.found.is_fitted, fitted.data.matrix.group)
    weights = jnp.where(is_fitted, fitted.data.prior_weights(spec), 0)
    weight, value, gradient = matrix.sum(sums, weights, width=4 * width * sum(coefficients.shape))
    return divide(value, weight), centre, divide(gradient, weight)


def _design_of(spec: Spec, rows: Rows, is_shared: bool) -> Design:
    """A shared one must not depend on which rows have an outcome."""
    if is_shared:
        return Design.of(spec, rows.without_outcome()).shared()
    return Design.of(spec, rows.design())


def margins_of(model: FittedModel, rows: Rows, is_shared: bool) -> Margins:
    """From the rows that the model was fitted to. `is_shared` says that many have their design."""
    spec, lines, r = model.state.spec, model.as_fitted, model.state.spec.n_covariates
    fitted = restored(model.state, rows, _design_of(spec, rows, is_shared))
    value, centre, gradient = with_gradients(model.state, fitted, fitted.family.mean)
    factor = jnp.where(jnp.abs(gradient[:, 0]) > _TINY, gradient[:, 0], _TINY)
    point = centre + gradient[:, 1:] / factor[:, None]
    if spec.n_controls:
        solution = solution_of(fitted, fitted.design.basis.columns_at(point))
        lines = solution.estimates(spec.covariance, model.count)
    moved = lines.covariance.moved(lines.local(point[:, :r]) - lines.centre)
    loading = Loading.of(factor[:, None, None] * moved.loading.matrix())
    covariance = moved._replace(blocks=moved.blocks.scaled(factor**2), loading=loading)
    return Margins(value, covariance, lines.sigma)
