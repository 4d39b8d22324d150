"""The rows' shares in the test of each control of the parallel model, as in `row_shares.py`.

The lines alone say nothing of a control, so these are of the whole design. With U = (X'WX)^-1,

    tr(T_g sum(T)) = sum over group g of w_i x_i'N x_i,    N = U sum(w_i x_i x_i') U,

where each x_i is multiplied by the root of its weight.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import invert, matmul, total, transposed
from jaxreg._fitting.covariance.lines_alone import share_weights
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.row_shares import GroupShares
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.leverage import Leverage, leverage_rounding
from jaxreg._fitting.linear.matrix import ModelMatrix


def term_shares(
    spec: Spec, design: Factorisation, matrix: ModelMatrix, weights: Array, leverage: Leverage
) -> GroupShares:
    """With a first axis of terms. They are 0 for one that rests on a row that is fitted exactly."""
    inverse = design.inverse
    to_slopes = inverse.common.times_rows(design.to_reported.common[spec.n_covariates :])
    to_changes = matmul(inverse.loading(design.each_column), to_slopes.T)
    unscaled = matmul(to_slopes, design.to_reported.common[spec.n_covariates :].T)
    over_room, second = share_weights(leverage.value)
    levels = matrix.level_shares(weights)

    def of_term(is_tested: Array) -> GroupShares:
        among = invert(jnp.where(is_tested & is_tested[:, None], unscaled, 0))
        shares = weights * matrix.quadratic(among.between_rows(to_changes))
        w = shares * over_room
        traces = w * weights * matrix.quadratic(_between(design, matrix.gram(w * weights)))
        if levels is not None:  # A level's rows share their mean, which X leaves out.
            traces += w**2 * levels
        rests = jnp.where(over_room > 0, 0, shares).sum() > leverage_rounding(shares.dtype)
        found = matrix.totals(shares), matrix.totals(second * shares**2 + traces)
        return GroupShares(*(jnp.where(rests, 0, sums) for sums in found))

    terms = np.array(spec.terms)
    return lax.map(of_term, np.arange(terms.max() + 1)[:, None] == terms)


def _between(design: Factorisation, gram: Array) -> Array:
    """Each group's block of U G U, from each one's term of G."""
    inverse, each = design.inverse, design.each_column
    own, loading = inverse.between_rows(each), inverse.loading(each)
    on_common = matmul(matmul(transposed(loading), gram), loading)
    reach = inverse.common.times_rows(loading)
    through_others = matmul(matmul(reach, total(on_common, 0) - on_common), transposed(reach))
    return matmul(matmul(own, gram), own) + through_others
