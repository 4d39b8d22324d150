"""The df of an HC2 variance, from the rows' shares in it (Bell and McCaffrey 2002).

Let u_i be row i of an orthonormal basis of the weighted design, and h_i = |u_i|^2. The row's share
in some contrasts is r_i = u_i'M u_i, for a matrix M that they give. With w_i = r_i / (1 - h_i),

    t_g = sum(r_i),    T_g = sum(w_i u_i u_i'),    S_g = sum(w_i^2 (1 - 2 h_i)) + tr(T_g sum(T)),

over the rows of group g. Then df = sum(t_g)^2 / sum(S_g) if all rows have one variance, and Welch's
sum(t_g s_g^2)^2 / sum(S_g s_g^4) if each group has its own. The smaller is taken.

t_g is linear in M and S_g quadratic, so a fit keeps their coefficients and can answer any contrast
later. To keep those few, u is that of the lines without their controls. A row then has n = 1 + r
coordinates, of which the first a are its group's own. In the shapes, p = n (n + 1) / 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import (
    divide,
    dot,
    invert,
    least,
    lower_triangle,
    matmul,
    outer,
    total,
    transposed,
    vecmat,
)
from jaxreg._fitting.estimates.block_covariance import ContrastCovariance, GapCovariance
from jaxreg._fitting.estimates.estimate_df import VaryingDf


class Directions(NamedTuple):
    """What takes the contrasts of a model's estimates to those coordinates."""

    own: Array
    """(g, levels and slopes, a)"""
    common: Array
    """(g, levels and slopes, n - a)"""
    of_slopes: Array
    """For the covariates' common slopes, if the lines are parallel, (r, n - a)."""

    def of(self, covariance: ContrastCovariance | GapCovariance) -> Array:
        """A_g, (g, q, n), so that M = A_g' inv(sum of the contrasts' squares) A_g in group g."""
        contrasts, groups = covariance.contrasts, covariance.groups
        if groups is not None:
            contrasts = jnp.zeros_like(contrasts, shape=(len(self.own), *contrasts.shape[1:]))
            for group, own in zip(groups, covariance.contrasts):
                contrasts += jnp.where(jnp.arange(len(self.own))[:, None, None] == group, own, 0)
        common = total(matmul(contrasts, self.common), 0)
        if isinstance(covariance, ContrastCovariance) and covariance.common.size:
            common += matmul(covariance.common[:, : len(self.of_slopes)], self.of_slopes)
        if not self.own.size:  # All the rows are one group.
            return common[None]
        own = matmul(contrasts, self.own)
        return jnp.concatenate([own, jnp.tile(common, (len(own), 1, 1))], -1)

    def combined(self, weights: Array) -> "Directions":
        """For lines that are made of a single group's level and slopes, (lines, ..., n)."""
        common = matmul(weights, self.own[0])
        return Directions(common[..., :0], common, common[0, :0])


class GroupShares(NamedTuple):
    """t_g and S_g, with a last axis of groups."""

    total: Array
    squares: Array

    def forms(self, variance: Array) -> tuple[Array, Array]:
        """The sums of t and of S: for one variance, and for each group's `variance`."""
        weights = jnp.stack([jnp.ones_like(variance), variance])
        return dot(weights, self.total), dot(weights**2, self.squares)

    def df(self, variance: Array) -> Array:
        totals, squares = self.forms(variance)
        return jnp.maximum(least(divide(totals**2, squares)), 1)


class RowShares(NamedTuple):
    """Each group's t_g and S_g, as forms in the lower triangle of M."""

    total: Array
    """(g, p)"""
    squares: Array
    """The part of S_g that has no other group in it, (g, p, p)."""
    common: Array
    """The entries of T_g that meet other groups' in a trace, (g, entries, p)."""
    inflation: Array
    """What S_g is multiplied by: the group's df without the controls over those with them, (g,)."""
    gram: Array
    """Each group's sum of u u', (g, n, n)."""

    @staticmethod
    def of(
        gram: Array, weighted_gram: Array, first: Array, second: Array, n_own: int, inflation: Array
    ) -> "RowShares":
        """From each group's sums of u u', (g, n, n), and of the products of its triangle's entries.

        The `first` of those are over 1 - h, and the `second` times (1 - 2 h) / (1 - h)^2. All but
        `gram` weight the rows by their relative variances.
        """
        down, across = np.tril_indices(gram.shape[-1])
        times = np.where(down == across, 1, 2).astype(gram.dtype)  # That an entry is in a matrix
        to_t = first * times
        squares = times[:, None] * second * times + matmul(transposed(to_t) * times, to_t)
        common = (np.sqrt(times)[:, None] * to_t)[:, np.flatnonzero(across >= n_own)]
        return RowShares(times * lower_triangle(weighted_gram), squares, common, inflation, gram)

    def of_matrix(self, m: Array) -> GroupShares:
        """From each group's M, (g, n, n)."""
        m = lower_triangle(m)

        def times_m(forms: Array) -> Array:
            return matmul(forms, m[..., None])[..., 0]

        squares = times_m(times_m(self.squares)[:, None])[:, 0]
        if self.common.size:
            own = times_m(self.common)
            squares += dot(own, total(own, 0) - own)
        return GroupShares(times_m(self.total[:, None])[:, 0], self.inflation * squares)

    def of_contrasts(self, directions: Array) -> GroupShares:
        """For all of them at once, from their A_g. A contrast of zeros is passed over."""
        squares = total(matmul(matmul(directions, self.gram), transposed(directions)), 0)
        return self.of_matrix(invert(squares).between_rows(transposed(directions)))


class RowDf(VaryingDf):
    """The df of any estimate that is made of some contrasts."""

    directions: Array
    """Their A_g."""
    shares: RowShares
    variance: Array
    """Each group's s^2."""

    def forms(self, weights: Array) -> tuple[Array, Array]:
        a = vecmat(weights, self.directions)
        return self.shares.of_matrix(outer(a, a)).forms(self.variance)

    def size(self, weights: Array) -> Array:
        return total(total(jnp.abs(vecmat(weights, self.directions))))

    def from_ratio(self, ratio: Array) -> Array:
        return jnp.maximum(ratio, 1)
