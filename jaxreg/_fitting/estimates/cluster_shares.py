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
    def of(parts: Array, times: Array) -> "ClusterShares":
        """From each cluster's products of the ones and x in each group, (G, g, n, n)."""
        sums = crossprod(times, parts)
        first_column = jnp.arange(parts.shape[-1]) == 0
        means = jnp.where(first_column, 0, divide(sums[:, 0], sums[:, :1, 0]))
        to_mean_x = (
            jnp.eye(parts.shape[-1], dtype=parts.dtype) + first_column[:, None] * means[:, None]
        )
        influence = invert(sums).times_rows(to_mean_x)
        terms = matmul(matmul(influence, parts), transposed(influence))
        covariance = crossprod(times, terms)
        flat = lax.collapse(terms / outer(_errors(covariance), _errors(covariance)), 1)
        products = crossprod(times[:, None] * flat, flat).reshape(covariance.shape * 2)
        return ClusterShares(covariance, products)

    def of_levels(self) -> "ClusterShares":
        return ClusterShares(self.covariance[:, :1, :1], self.products[:, :1, :1, :, :1, :1])

    def among(self, groups: Array) -> "ClusterShares":
        return ClusterShares(self.covariance[groups], self.products[groups][:, :, :, groups])

    def df(self, contrasts: Array) -> Array:
        """For contrasts of all the levels and slopes, and then of any common ones, which count for
        nothing. A row of zeros is passed over.
        """
        (n_groups, n, _), q = self.covariance.shape, len(contrasts)
        contrasts = contrasts[:, : n_groups * n]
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
