"""(X'WX)^-1 by blocks (Frisch-Waugh-Lovell).

With X_g a group's own columns and Z the common ones,

    G_g = Z_g'W X_g (X_g'W X_g)^-1,    S = sum(Z_g'W Z_g - G_g X_g'W Z_g),

G_g is the regression of Z on the group's own line, and S the cross-products of what that leaves.
The common coefficients then come from S, and each group's own from its own block.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core import steering
from jaxreg._core.algebra import Inverse, divide, invert, matmul, matvec, total, transposed


class BlockInverse(NamedTuple):
    """A generalised inverse: a column that follows from those before it is skipped."""

    own: Inverse
    """Of each group's X_g'W X_g."""
    through: Array
    """G_g, (g, m, a)."""
    common: Inverse
    """Of S."""

    @staticmethod
    def of(gram: Array, n_own: int, tolerance: Array) -> "BlockInverse":
        """From each group's X'WX, (g, k, k), and its columns' tolerances as in `invert`, (g, k)."""
        own = invert(gram[:, :n_own, :n_own], tolerance[:, :n_own])
        own, through = steering.computed_once(own), own.times_rows(gram[:, n_own:, :n_own])
        through = steering.computed_once(through)
        schur = total(_left_by_lines(gram, through), 0)
        return BlockInverse(own, through, invert(schur, _inherited(tolerance, through)))

    @property
    def n_own(self) -> int:
        return self.through.shape[-1]

    @property
    def rank(self) -> Array:
        return total(self.own.rank) + self.common.rank

    @property
    def pivots(self) -> Array:
        """The sum of squares that those before it leave of each column, or 0 if it is skipped."""
        return divide(1.0, jnp.concatenate([self.own.scale.ravel(), self.common.scale]))

    def like_pivots(self, values: Array) -> Array:
        """From each group's sums for each column, (g, k), one for each coefficient."""
        own, common = self._split(values)
        return jnp.concatenate([own.ravel(), total(common, 0)])

    def left_by_lines(self, gram: Array) -> Array:
        """Each group's term of S, (g, m, m)."""
        return _left_by_lines(gram, self.through)

    def inherited(self, tolerance: Array) -> Array:
        """From the columns' tolerances, (g, k), those of S."""
        return _inherited(tolerance, self.through)

    def _split(self, values: Array) -> tuple[Array, Array]:
        return values[..., : self.n_own], values[..., self.n_own :]

    def _swept(self, products: Array) -> tuple[Array, Array]:
        """X'v as products with the own columns, and with what they leave of the common ones."""
        own, common = self._split(products)
        return own, total(common - matvec(self.through, own), 0)

    def times(self, products: Array) -> Array:
        """(X'WX)^-1 X'v, from each group's X'v. The common part is repeated for each, (g, k)."""
        own, common = self._swept(products)
        common = self.common.times(common)
        own = self.own.times(own) - matvec(transposed(self.through), common)
        return jnp.concatenate([own, jnp.broadcast_to(common, self.through.shape[:2])], -1)

    def quadratic(self, products: Array) -> Array:
        """v'X (X'WX)^-1 X'v."""
        own, common = self._swept(products)
        return total(self.own.quadratic(own)) + self.common.quadratic(common)

    def loading(self, contrasts: Array) -> Array:
        """How each group's L b_g, for L of shape (g, q, k), moves with the common coefficients."""
        own, common = self._split(contrasts)
        return common - matmul(own, transposed(self.through))

    def between_rows(self, contrasts: Array) -> Array:
        """The covariance of each group's L b_g, (g, q, q)."""
        own, _ = self._split(contrasts)
        return self.own.between_rows(own) + self.common.between_rows(self.loading(contrasts))


def _left_by_lines(gram: Array, through: Array) -> Array:
    n_own = through.shape[-1]
    return gram[:, n_own:, n_own:] - matmul(through, gram[:, :n_own, n_own:])


def _inherited(tolerance: Array, through: Array) -> Array:
    n_own = through.shape[-1]
    by_group = tolerance[:, n_own:] + matvec(jnp.abs(through), tolerance[:, :n_own])
    return jnp.sqrt(total(by_group**2, 0))
