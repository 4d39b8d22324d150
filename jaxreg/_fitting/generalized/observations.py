"""The rows of a generalised linear model, as its likelihood sees them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.algebra import diagonal, divide
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.generalized.families import Derivatives, Family
from jaxreg._fitting.linear.block_inverse import BlockInverse
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.linear.sums import DesignSums
from jaxreg._fitting.moments.tolerances import rounding_error


def _prior_weights(spec: Spec, weight: Array, n: Array) -> Array:
    """A row counts as many times as it has trials."""
    return weight * n if spec.family == "binomial" else weight


class Observations(NamedTuple):
    """X with the rows' outcomes and the user's weights. An unused row has a weight of 0."""

    matrix: ModelMatrix
    y: Array
    n: Array
    """The trials or the exposure, or 1 for all."""
    weight: Array
    gram: Array
    """Each group's X'WX under the prior weights, by which steps are measured."""
    rounding: Array
    """The share of each column that is rounding, (g, k)."""

    @staticmethod
    def of(spec: Spec, rows: Rows, design: Design) -> tuple["Observations", DesignSums]:
        """With the sums under the prior weights."""
        y, used = rows.columns[-1], rows.used(design.matrix.n_groups)
        n = jnp.ones((), y.dtype)
        if rows.size is not None:
            n = jnp.where(used & (rows.size > 0), rows.size, 1)
        weight = rows.weights_of(used)
        prior = design.sums(_prior_weights(spec, weight, n))
        rounding = divide(prior.tolerances.singular, jnp.sqrt(diagonal(prior.gram)))
        y = jnp.where(used & jnp.isfinite(y), y, 0)
        data = Observations(design.matrix, y, n, weight, prior.gram, lax.stop_gradient(rounding))
        return data, prior

    def prior_weights(self, spec: Spec) -> Array:
        return _prior_weights(spec, self.weight, self.n)

    def with_columns(self, columns: np.ndarray) -> "Observations":
        """With these of X, in this order."""
        return self._replace(
            matrix=self.matrix._replace(values=self.matrix.values[:, columns]),
            gram=self.gram[:, columns][..., columns],
            rounding=self.rounding[:, columns],
        )

    def derivatives(self, family: Family, coefficients: Array) -> Derivatives:
        """Of each row's weighted log-likelihood."""
        each = family.derivatives(self.y, self.n, self.matrix.times(coefficients))
        return Derivatives._make(self.weight * values for values in each)

    def inverted(self, information: Array) -> BlockInverse:
        """A column that is a combination of those before it is skipped."""
        squares = lax.stop_gradient(diagonal(information))
        noise = 8 * rounding_error(squares, jnp.asarray(len(self.y)))
        tolerance = jnp.sqrt(noise + self.rounding**2 * jnp.abs(squares))
        return BlockInverse.of(information, self.matrix.n_own, tolerance)
