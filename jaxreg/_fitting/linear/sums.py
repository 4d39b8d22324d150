"""X'WX by group, with the moments of x and of the controls that it holds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import diagonal, divide, matmul, total
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.linear.basis import Basis, unless_infinite
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.controls import Controls, controls_in
from jaxreg._fitting.moments.moments import (
    Extent,
    Moments,
    extent_of,
    from_sums,
    without_last_covariate,
)
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error


class DesignSums(NamedTuple):
    """All that a factorisation needs of the rows. It does not depend on the outcome."""

    basis: Basis
    gram: Array
    """Each group's X'WX, (g, k, k)."""
    noise: Array
    """A bound on the rounding error in its diagonal, (g, k)."""
    moments: Moments
    """Of the covariates."""

    @staticmethod
    def of(basis: Basis, gram: Array, count: Array, extent: Extent) -> "DesignSums":
        r, noise = extent.low.shape[-1], rounding_error(diagonal(gram), count)
        own = gram[:, : 1 + r, : 1 + r]
        moments = _moments(own, basis.centre[:, :r], count, extent)
        return DesignSums(basis, gram, noise, moments)

    @property
    def weight(self) -> Array:
        return self.gram[:, 0, 0]

    @property
    def means(self) -> Array:
        """Of the columns after the ones, (g, k - 1)."""
        return divide(self.gram[:, 0, 1:], self.weight[:, None])

    @property
    def tolerances(self) -> Tolerances:
        """(g, k)"""
        stored = self.weight[:, None] * jnp.pad(self.basis.rounding / 2, ((0, 0), (1, 0))) ** 2
        return Tolerances.of(self.noise, stored)

    def mean(self, usable: Array) -> Array:
        """The usable groups' mean of the transformed variables, measured from the origin."""
        weight = jnp.where(usable, self.weight, 0)[:, None]
        terms = jnp.where(usable[:, None], weight * (self.basis.offsets + self.means), 0)
        return divide(total(terms, 0), total(weight, 0))

    def grand_mean(self, usable: Array) -> Array:
        """The same as a point in each group's columns, (g, k - 1)."""
        return self.mean(usable) - self.basis.offsets

    def for_model(self, variant: Variant) -> "DesignSums":
        """Without any covariate that the model leaves out."""
        if not variant.drops_product:
            return self
        columns = variant.columns
        return DesignSums(
            basis=self.basis.only(columns[1:] - 1),
            gram=self.gram[:, columns][..., columns],
            noise=self.noise[:, columns],
            moments=without_last_covariate(self.moments),
        )

    def controls(self, spec: Spec) -> Controls | None:
        """Their moments, in the user's own variables."""
        if not spec.n_controls:
            return None
        back = jnp.pad(self.basis.inverse_transform, (1, 0)).at[0, 0].set(1)
        gram = matmul(matmul(back, jnp.where(jnp.isfinite(self.gram), self.gram, 0)), back.T)
        is_infinite = ~jnp.isfinite(self.gram) & np.eye(len(back), dtype=bool)
        gram = jnp.where(is_infinite, jnp.inf, gram)
        design = _moments(gram, self.basis.centre, self.moments.count, extent_of(self.moments))
        return controls_in(design, spec.n_covariates)


def _moments(gram: Array, centre: Array, count: Array, extent: Extent) -> Moments:
    """From the products of the ones and some variables about this centre."""
    second = gram[:, 1:, 1:]
    first = unless_infinite(gram[:, 0, 1:], centre, diagonal(second))
    noise = rounding_error(diagonal(second), count)
    return from_sums(count, gram[:, 0, 0], centre, first, second, extent, noise)


def matrix_for(variant: Variant, matrix: ModelMatrix) -> ModelMatrix:
    """X of this model, from that of the separate lines."""
    values = matrix.values[:, variant.columns] if variant.drops_product else matrix.values
    return matrix._replace(values=values, n_own=1 + variant.n_free)
