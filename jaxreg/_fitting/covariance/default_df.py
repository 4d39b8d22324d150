"""The sums over rows on which the default's df rest.

For the groups' lines they are those of the design without its controls.
A row's coordinates in an orthonormal basis of it are

    u = sqrt(w) (1 / sqrt(W_g), R (x - m_g)),

with W_g and m_g its group's weight and mean. R'R is the inverse of the cross-products of x: those
of the group for separate lines, and their sum for parallel ones.

The ends of a curve rest on a row or two, so its df must also allow for a spread that changes along
x. There r_i and w_i are multiplied by the row's relative variance v_i = exp(gamma (x_i - m_g)).

The lines alone say nothing of a control, so these are of the whole design. With U = (X'WX)^-1,

    tr(T_g sum(T)) = sum over group g of w_i x_i'N x_i,    N = U sum(w_i x_i x_i') U,

where each x_i is multiplied by the root of its weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import (
    diagonal,
    divide,
    dot,
    invert,
    matmul,
    root,
    total,
    transposed,
    vecmat,
)
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import LineCovariance
from jaxreg._fitting.estimates.df_rules import RobustDf
from jaxreg._fitting.estimates.row_shares import Directions, GroupShares, RowShares
from jaxreg._fitting.linear.design import DesignSums
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.leverage import Leverage, is_exactly_one, leverage_rounding
from jaxreg._fitting.linear.matrix import ModelMatrix, triangles
from jaxreg._fitting.moments.group_lines import GroupLines, WithinGroups
from jaxreg._fitting.moments.grouping import by_row
from jaxreg._fitting.moments.moments import Moments

_LARGEST_LOG = 10
"""Of a relative variance, so that its square cannot overflow."""


class LineBasis(NamedTuple):
    """1 / sqrt(W_g) and R. They are 0 for a group that is not usable."""

    level: Array
    """(g,)"""
    slopes: Array
    """(g, r, r)"""
    gram: Array
    """Each group's sum of u u', (g, n, n)."""
    n_rows: Array

    @staticmethod
    def of(moments: Moments, groups: GroupLines) -> "LineBasis":
        """From the moments of x alone."""
        cross = groups.kept(moments.cross)
        inverse = groups.inverse if groups.n_free else WithinGroups.of(moments, groups).inverse
        slopes = groups.kept(jnp.broadcast_to(inverse.unit_rows, cross.shape))
        ones, zeros = groups.usable.astype(cross.dtype), jnp.zeros_like(cross[:, 0])
        gram = LineCovariance(ones, zeros, matmul(matmul(slopes, cross), transposed(slopes)))
        return LineBasis(root(divide(1.0, groups.weight)), slopes, gram.matrix(), groups.n_rows)

    @property
    def matrix(self) -> Array:
        """From (1, x - m_g) to u, for a weight of 1, (g, n, n)."""
        return LineCovariance(self.level, jnp.zeros_like(self.slopes[:, 0]), self.slopes).matrix()

    def directions(self, solution: Solution) -> Directions:
        own = transposed(self.matrix)
        if solution.slope.size:
            return Directions(own, own[..., :0], own[0, :0, :0])
        # A parallel line's level is its group's mean, moved to the mean x along the common slope.
        _, mean, grand_mean = solution.centres
        of_slopes = self.slopes[jnp.argmax(self.level)].T
        common = matmul((grand_mean - mean)[:, : len(of_slopes)], of_slopes)
        return Directions(own[:, :1, :1], common[:, None], of_slopes)


class LinesAlone(NamedTuple):
    """The basis, with each group's sums of the products of u u' with itself, (g, p, p)."""

    basis: LineBasis
    first: Array
    """Over 1 - h."""
    second: Array
    """Times (1 - 2 h) / (1 - h)^2."""
    weighted_gram: Array
    """The sum of v u u'. `first` has the factor v too, and `second` its square. For lines v = 1."""

    def df_rule(self, solution: Solution, of_terms: GroupShares | None) -> RobustDf:
        residuals, gram = solution.residuals, self.basis.gram
        inflation = divide(self.basis.n_rows - total(diagonal(gram)), residuals.group_df)
        n_own = 1 + solution.slope.shape[-1]
        shares = RowShares.of(gram, self.weighted_gram, self.first, self.second, n_own, inflation)
        return RobustDf(
            df=residuals.df,
            directions=self.basis.directions(solution),
            shares=shares,
            variance=divide(divide(residuals.sse, residuals.group_df), residuals.mean_square),
            of_terms=of_terms,
        )


class Coordinates(NamedTuple):
    """What takes the lines' columns of X, which any controls follow, to u."""

    basis: LineBasis
    to_u: Array

    @staticmethod
    def of(sums: DesignSums, groups: GroupLines) -> "Coordinates":
        basis = LineBasis.of(sums.moments, groups)
        to_u, n = transposed(basis.matrix), basis.gram.shape[-1]
        of_ones = to_u[:, 0] - vecmat(sums.means[:, : n - 1], to_u[:, 1:])
        return Coordinates(basis, jnp.concatenate([of_ones[:, None], to_u[:, 1:]], 1))

    def summed(self, matrix: ModelMatrix, weights: Array, variances: Array | None) -> LinesAlone:
        def of_block(lines: ModelMatrix, weights: Array, v: Array | None) -> tuple[Array, ...]:
            u = root(weights)[:, None] * lines.times_matrix(self.to_u)
            products = lines._replace(values=triangles(u), is_shared=False)
            first, second = share_weights(dot(u, u))
            if v is None:
                return products.gram(first), products.gram(second)
            gram = lines._replace(values=u, is_shared=False).gram(v)
            return products.gram(first * v), products.gram(second * v**2), gram

        n = self.basis.gram.shape[-1]
        values, group = matrix.values[:, :n], matrix.group
        lines = ModelMatrix(values, group, matrix.n_groups, n, is_shared=matrix.is_shared)
        sums = lines.sum(of_block, weights, variances, width=lines.width * n)
        if variances is None:
            return LinesAlone(self.basis, sums[0], sums[1], self.basis.gram)
        return LinesAlone(self.basis, *sums)


def relative_variances(matrix: ModelMatrix, weights: Array, squares: Array) -> Array:
    """v, with a mean of 1 in each group, from the rows' squared residuals over 1 - h.

    gamma is Breusch and Pagan's (1979) slope of those on x, in units of their group's mean.
    """
    is_used = (weights > 0).astype(weights.dtype)

    def group_mean(values: Array) -> Array:
        means = divide(matrix.totals(values), matrix.totals(is_used))
        return is_used * by_row(means, matrix.group)

    x = jnp.where(weights > 0, matrix.values[:, 1], 0)
    x -= group_mean(x)
    x = divide(x, jnp.abs(x).max())
    gamma = divide(dot(x, divide(squares, group_mean(squares))), dot(x, x))
    variances = is_used * jnp.exp(jnp.clip(gamma * x, -_LARGEST_LOG, _LARGEST_LOG))
    return divide(variances, group_mean(variances))


def share_weights(leverage: Array) -> tuple[Array, Array]:
    """1 / (1 - h) and (1 - 2 h) / (1 - h)^2. Both are 0 for a row that is fitted exactly."""
    first = divide(1.0, jnp.where(is_exactly_one(leverage), 0, 1 - leverage))
    return first, (1 - 2 * leverage) * first**2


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
