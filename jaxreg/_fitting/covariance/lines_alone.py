"""The design of the lines without their controls, on which the default's df rest.

A row's coordinates in an orthonormal basis of it are

    u = sqrt(w) (1 / sqrt(W_g), R (x - m_g)),

with W_g and m_g its group's weight and mean. R'R is the inverse of the cross-products of x: those
of the group for separate lines, and their sum for parallel ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal, divide, dot, matmul, root, total, transposed, vecmat
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.estimates.block_covariance import LineCovariance
from jaxreg._fitting.estimates.df_rules import RobustDf
from jaxreg._fitting.estimates.row_shares import Directions, GroupShares, RowShares
from jaxreg._fitting.linear.leverage import is_exactly_one
from jaxreg._fitting.linear.matrix import ModelMatrix, triangles
from jaxreg._fitting.linear.sums import DesignSums
from jaxreg._fitting.moments.group_lines import GroupLines, WithinGroups
from jaxreg._fitting.moments.moments import Moments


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

    @staticmethod
    def of(
        sums: DesignSums, groups: GroupLines, matrix: ModelMatrix, weights: Array
    ) -> "LinesAlone":
        """X may have controls after the lines' columns."""
        basis = LineBasis.of(sums.moments, groups)
        n = basis.gram.shape[-1]
        to_u = transposed(basis.matrix)
        of_ones = to_u[:, 0] - vecmat(sums.means[:, : n - 1], to_u[:, 1:])
        to_u = jnp.concatenate([of_ones[:, None], to_u[:, 1:]], 1)

        def of_block(lines: ModelMatrix, weights: Array) -> tuple[Array, Array]:
            u = root(weights)[:, None] * lines.times_matrix(to_u)
            products = lines._replace(values=triangles(u), is_shared=False)
            first, second = share_weights(dot(u, u))
            return products.gram(first), products.gram(second)

        values, group = matrix.values[:, :n], matrix.group
        lines = ModelMatrix(values, group, matrix.n_groups, n, is_shared=matrix.is_shared)
        return LinesAlone(basis, *lines.sum(of_block, weights, width=lines.width * n))

    def df_rule(self, solution: Solution, of_terms: GroupShares | None) -> RobustDf:
        residuals, gram = solution.residuals, self.basis.gram
        inflation = divide(self.basis.n_rows - total(diagonal(gram)), residuals.group_df)
        n_own = 1 + solution.slope.shape[-1]
        return RobustDf(
            df=residuals.df,
            directions=self.basis.directions(solution),
            shares=RowShares.of(gram, self.first, self.second, n_own, inflation),
            variance=divide(divide(residuals.sse, residuals.group_df), residuals.mean_square),
            of_terms=of_terms,
        )


def share_weights(leverage: Array) -> tuple[Array, Array]:
    """1 / (1 - h) and (1 - 2 h) / (1 - h)^2. Both are 0 for a row that is fitted exactly."""
    first = divide(1.0, jnp.where(is_exactly_one(leverage), 0, 1 - leverage))
    return first, (1 - 2 * leverage) * first**2
