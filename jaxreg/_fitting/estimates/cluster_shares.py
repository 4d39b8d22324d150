"""The Wishart df of a cluster-robust covariance, after Pustejovsky and Tipton (2018).

    v = q (q + 1) / sum over clusters of (tr P^2 + (tr P)^2)

P is a cluster's share of q contrasts' covariance under independent errors, scaled so that the
shares sum to the identity. They are those of the lines without controls. CR3's joint tests are
Hotelling's T^2 on v df.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import crossprod, diagonal, divide, invert, matmul, outer, transposed


def _errors(covariance: Array) -> Array:
    variance = lax.stop_gradient(diagonal(covariance))
    return jnp.sqrt(jnp.where(variance > 0, variance, 1))


class ClusterShares(NamedTuple):
    """The sums of each cluster's term T = U X_c'W_c X_c U of U = (X'WX)^-1, and of its products.

    Each line's T has the side n = 1 + r.
    """

    covariance: Array
    """(g, n, n)"""
    products: Array
    """Of every entry of that with every other, (g, n, n, g, n, n). They are in units of standard
    errors, so that those of x cannot overflow them."""

    @staticmethod
    def of(inverse: Array, cross: Array, times: Array) -> "ClusterShares":
        """From the inverse of each group's cross-products, and each cluster's part in those."""
        terms = matmul(matmul(inverse, cross), inverse)
        flat = lax.collapse(terms / outer(errors := _errors(inverse), errors), 1)
        products = crossprod(times[:, None] * flat, flat).reshape(inverse.shape * 2)
        return ClusterShares((times[:, None, None, None] * terms).sum(0), products)

    def of_levels(self) -> "ClusterShares":
        return ClusterShares(self.covariance[:, :1, :1], self.products[:, :1, :1, :, :1, :1])

    def among(self, groups: Array) -> "ClusterShares":
        return ClusterShares(self.covariance[groups], self.products[groups][:, :, :, groups])

    def df(self, contrasts: Array) -> Array:
        """For contrasts of all the levels and slopes, (q, g n). One of zeros is passed over."""
        (n_groups, n, _), q = self.covariance.shape, len(contrasts)
        by_group = contrasts.reshape(q, n_groups, n).swapaxes(0, 1)
        inverse = invert(matmul(matmul(by_group, self.covariance), transposed(by_group)).sum(0))
        between = inverse.between_rows(contrasts.T).reshape(n_groups, n, n_groups, n)
        between *= (errors := _errors(self.covariance))[:, :, None, None] * errors
        is_own = jnp.eye(n_groups, dtype=bool)[:, None, :, None]
        own = jnp.where(is_own, between, 0).sum(2)
        traces = own[..., None, None, None] * own
        squares = between[:, :, None, :, :, None] * between[:, None, :, :, None, :]
        rank = inverse.rank.astype(own.dtype)
        return divide(rank * (rank + 1), ((traces + squares) * self.products).sum())
