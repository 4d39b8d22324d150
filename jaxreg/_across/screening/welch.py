"""Welch's test of a complete pair, which needs each group's own residual sum of squares.

Given the groups' levels and the controls, x adds one or two orthonormal columns to the model. A
group's residual sum follows from y's products with those, in all and in that group. The estimates
under test are orthonormal combinations of y too, so each group has a share in their variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import divide, matmul, total
from jaxreg._fitting.estimates.wald import FRatio, welch_ratio
from jaxreg._fitting.least_squares.residual_squares import explained_in_groups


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
        in_smaller = jnp.stack(products)[None]
        return squares - explained_in_groups(jnp.stack(slopes), in_smaller, self.gram[None])[0]

    def ratio(self, roots: list[Array], sse: Array) -> tuple[FRatio, Array]:
        """From both groups' sums of squares: F, and the first estimate's variance."""
        shares = jnp.stack([self.shares, jnp.eye(len(roots), dtype=sse.dtype) - self.shares])
        terms = sse[:, None, None] * (divide(1.0, self.df)[:, None, None] * shares)
        return welch_ratio(jnp.stack(roots), terms, self.df, len(roots)), total(terms[:, 0, 0])
