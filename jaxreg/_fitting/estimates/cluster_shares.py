"""The df of the jackknife over clusters, after Pustejovsky and Tipton (2018).

    eta = q (q + 1) / sum over clusters of (tr P^2 + (tr P)^2)

P is a cluster's share of q contrasts' covariance under the model, scaled so that the shares sum to
the identity. That counts G equal clusters as G, so the covariance is Wishart on eta - 1 df.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import (
    crossprod,
    diagonal,
    divide,
    dot,
    from_triangles,
    invert,
    lower_triangle,
    matmul,
    outer,
    quadratic,
    root,
    total,
    transposed,
)
from jaxreg._fitting.estimates.estimate_df import VaryingDf


def _errors(covariance: Array) -> Array:
    variance = lax.stop_gradient(diagonal(covariance))
    return jnp.sqrt(jnp.where(variance > 0, variance, 1))


def wishart_df(eta: Array, n_clusters: Array) -> Array:
    """Where no shares are known, eta is 0, and the clusters count as equal."""
    return jnp.maximum(jnp.minimum(jnp.where(eta > 0, eta, jnp.inf), n_clusters) - 1, 1)


class ClusterCount(VaryingDf):
    """The df of any estimate that is made of q contrasts."""

    unit: Array
    """Their standard errors, in which the rest is, (q,)."""
    covariance: Array
    """(q q,)"""
    products: Array
    """The sums of the products of each cluster's term of that, (q q, q q)."""
    n_clusters: Array

    def forms(self, weights: Array) -> tuple[Array, Array]:
        pairs = outer(weights * self.unit, weights * self.unit).ravel()
        return dot(pairs, self.covariance)[None], quadratic(self.products, pairs)[None]

    def size(self, weights: Array) -> Array:
        return total(jnp.abs(weights) * self.unit)

    def from_ratio(self, ratio: Array) -> Array:
        return wishart_df(ratio, self.n_clusters)


class ClusterShares(NamedTuple):
    """The sums of each cluster's term T = U X_c'W_c X_c U of U = (X'WX)^-1, and of its products.

    They are those of the lines without controls. T is the sum of a block of side n = 1 + r for each
    group: for its height at its own mean x, and for its slopes, or its part in the common ones.
    """

    covariance: Array
    """(g, n, n)"""
    products: Array
    """Of every entry of that with every other, (g, n, n, g, n, n). They are in units of standard
    errors, so that those of x cannot overflow them."""
    to_mean_x: Array | None = None
    """For parallel lines: from each group's mean x to where the levels are, (g, r)."""

    @staticmethod
    def of(parts: Array, times: Array, is_parallel: bool) -> "ClusterShares":
        """From each cluster's products of the ones and x in each group, (G, g, n, n)."""
        sums = crossprod(times, parts)
        is_ones = jnp.arange(parts.shape[-1]) == 0
        means = jnp.where(is_ones, 0, divide(sums[:, 0], sums[:, :1, 0]))
        centring = jnp.eye(parts.shape[-1], dtype=parts.dtype) - means[..., None] * is_ones
        centred = matmul(matmul(centring, sums), transposed(centring))
        if is_parallel:
            centred = jnp.where(is_ones | is_ones[:, None], centred, total(centred, 0))
        influence = transposed(invert(centred).times_rows(transposed(centring)))
        terms = matmul(matmul(influence, parts), transposed(influence))
        covariance = crossprod(times, terms)
        flat = lax.collapse(terms / outer(_errors(covariance), _errors(covariance)), 1)
        products = crossprod(times[:, None] * flat, flat).reshape(covariance.shape * 2)
        return ClusterShares(covariance, products)

    def moved(self, to_mean_x: Array, is_kept: Array) -> "ClusterShares":
        """For parallel lines. A slope that was not kept moves no level."""
        n_covariates = self.covariance.shape[-1] - 1
        return self._replace(
            to_mean_x=jnp.where(is_kept[:n_covariates], to_mean_x[:, :n_covariates], 0)
        )

    def _by_group(self, contrasts: Array) -> Array:
        """Contrasts of the estimates, as those of each group's block, (g, q, n)."""
        (n_groups, n, _), q = self.covariance.shape, len(contrasts)
        if self.to_mean_x is None:
            return contrasts[:, : n_groups * n].reshape(q, n_groups, n).swapaxes(0, 1)
        of_levels, of_slopes = contrasts[:, :n_groups], contrasts[:, n_groups : n_groups + n - 1]
        of_slopes += matmul(of_levels, self.to_mean_x)
        return jnp.concatenate([of_levels.T[..., None], jnp.tile(of_slopes, (n_groups, 1, 1))], -1)

    def counted(self, contrasts: Array, groups: Array | None, n_clusters: Array) -> ClusterCount:
        """For contrasts as in `eta`, of which only these groups' lines may be part."""
        by_group, q = self._by_group(contrasts), len(contrasts)
        covariance, products, to_mean_x = self
        if groups is not None and len(by_group) > 2 and to_mean_x is None:
            by_group, covariance = by_group[groups], covariance[groups]
            products = products[groups][:, :, :, groups]
        of_all = total(matmul(matmul(by_group, covariance), transposed(by_group)), 0)
        unit = _errors(of_all)
        scaled = by_group * _errors(covariance)[:, None] / unit[:, None]
        pairs = jnp.einsum("gai,gbj->abgij", scaled, scaled, precision="highest").reshape(q * q, -1)
        products = matmul(matmul(pairs, products.reshape(pairs.shape[1], -1)), pairs.T)
        return ClusterCount(unit, (of_all / outer(unit, unit)).ravel(), products, n_clusters)

    def eta(self, contrasts: Array) -> Array:
        """For contrasts of the groups' levels and slopes. A row of zeros is passed over."""
        (n_groups, n, _), by_group = self.covariance.shape, self._by_group(contrasts)
        inverse = invert(matmul(matmul(by_group, self.covariance), transposed(by_group)).sum(0))
        between = inverse.between_rows(lax.collapse(transposed(by_group), 0, 2))
        between = between.reshape(n_groups, n, n_groups, n)
        between *= (errors := _errors(self.covariance))[:, :, None, None] * errors
        is_own = jnp.eye(n_groups, dtype=bool)[:, None, :, None]
        own = jnp.where(is_own, between, 0).sum(2)
        traces = own[..., None, None, None] * own
        squares = between[:, :, None, :, :, None] * between[:, None, :, :, None, :]
        rank = inverse.rank.astype(own.dtype)
        return divide(rank * (rank + 1), ((traces + squares) * self.products).sum())


class WholeShares(NamedTuple):
    """As `ClusterShares`, for the terms T of the covariance of all p estimates together.

    Controls and random effects tie the groups' lines to each other, and so need them. They may be
    for the common slopes alone, which are the last p of the estimates.
    """

    covariance: Array
    """(p, p)"""
    terms: Array
    """The triangle of each T in units of standard errors. If that is fewer values, it is the square
    matrix of their sums of products instead."""

    @staticmethod
    def of(terms: Array, times: Array) -> "WholeShares":
        covariance = crossprod(times, terms)
        errors = _errors(covariance)
        flat = root(times)[:, None] * lower_triangle(terms / outer(errors, errors))
        return WholeShares(covariance, flat if len(flat) < flat.shape[1] else crossprod(flat, flat))

    def _sides(self) -> tuple[Array, Array]:
        """Matrices whose products, one from each side, have the same sum as those of T with T."""
        count, width = self.terms.shape
        left = jnp.eye(width, dtype=self.terms.dtype) if count == width else self.terms
        return from_triangles(left, len(self.covariance)), from_triangles(
            self.terms, len(self.covariance)
        )

    def counted(self, contrasts: Array, groups: Array | None, n_clusters: Array) -> ClusterCount:
        contrasts = contrasts[:, -len(self.covariance) :]
        of_all = matmul(matmul(contrasts, self.covariance), contrasts.T)
        unit = _errors(of_all)
        scaled = contrasts * _errors(self.covariance) / unit[:, None]
        left, right = (
            lax.collapse(matmul(matmul(scaled, side), scaled.T), 1) for side in self._sides()
        )
        covariance = (of_all / outer(unit, unit)).ravel()
        return ClusterCount(unit, covariance, crossprod(left, right), n_clusters)

    def eta(self, contrasts: Array) -> Array:
        contrasts = contrasts[:, -len(self.covariance) :]
        inverse = invert(matmul(matmul(contrasts, self.covariance), contrasts.T))
        between = inverse.between_rows((contrasts * _errors(self.covariance)).T)
        left, right = (matmul(side, between) for side in self._sides())
        traces = dot(total(diagonal(left)), total(diagonal(right)))
        rank = inverse.rank.astype(traces.dtype)
        return divide(rank * (rank + 1), traces + (left * transposed(right)).sum())
