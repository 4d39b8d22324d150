"""Welch's test of a complete pair, which needs each group's own residual sum of squares.

Given the groups' levels and the controls, x adds one or two orthonormal columns to the model. A
group's residual sum follows from y's products with those, in all and in that group. The estimates
under test are orthonormal combinations of y too, so each group has a share in their variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import divide, invert, matmul
from jaxreg._inference.wald import johansen


def _two_parts_df(parts: tuple[Array, Array], variance: Array, df: Array) -> Array:
    """`gap.satterthwaite` with one division and no guards, since it runs for every pair."""
    weight = divide(1.0, df)
    return variance**2 / (parts[0] ** 2 * weight[0] + parts[1] ** 2 * weight[1])


class InGroups(NamedTuple):
    """Of one x. The smaller group is solved, and the other gets what is left."""

    columns: Array | None
    """In the smaller group's rows, (m, rows). None without controls: they are multiples of x."""
    gram: Array
    """Their cross-products there, (m, m)."""
    shares: Array
    """The smaller group's in the q estimates' covariance, which is the identity, (q, q)."""
    df: Array
    """Of the smaller group, and of the other."""

    @staticmethod
    def of(
        columns: Array, tested: Array, span: slice, left: Array, has_controls: bool
    ) -> "InGroups":
        """`left` are the df that the levels and controls leave the smaller group and the other."""
        own = columns[:, span]
        leverage = (own**2).sum()
        df = left - jnp.stack([leverage, len(columns) - leverage])
        shares = matmul(tested[:, span], tested[:, span].T)
        return InGroups(own if has_controls else None, matmul(own, own.T), shares, df)

    def residual(
        self, y: Array, squares: Array, slopes: list[Array], products: list[Array]
    ) -> Array:
        """The smaller group's sum of squares. `products` serve if there are no `columns`."""
        if self.columns is not None:
            products = [jnp.matmul(c, y, precision=lax.Precision.HIGHEST) for c in self.columns]
        for i, (slope, product) in enumerate(zip(slopes, products)):
            fitted = sum(self.gram[i, j] * other for j, other in enumerate(slopes))
            squares += slope * (fitted - 2 * product)
        return squares

    def ratio(self, roots: list[Array], sse: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """F and its df, and the first estimate's variance. That is 0 if there is no test."""
        first, second = (each * weight for each, weight in zip(sse, divide(1.0, self.df)))
        if len(roots) == 1:
            parts = first * self.shares[0, 0], second * (1 - self.shares[0, 0])
            variance = parts[0] + parts[1]
            return roots[0] ** 2 / variance, _two_parts_df(parts, variance, self.df), variance
        rest = jnp.eye(len(roots), dtype=first.dtype) - self.shares
        terms = jnp.stack([first * self.shares, second * rest])
        inverse = invert(terms[0] + terms[1])
        divisor, df = johansen(inverse, terms, self.df, jnp.asarray(len(roots), first.dtype))
        variance = jnp.where(inverse.rank == len(roots), terms[0, 0, 0] + terms[1, 0, 0], 0)
        return inverse.quadratic(jnp.stack(roots)) / divisor, df, variance
