"""The maximum-likelihood fit of one model to one dataset, with its statuses and its derivatives.

The estimates b solve s(b, data) = 0, so by the implicit function theorem their derivative is that
of one Newton step from the solution. No gradient passes through the search.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import diagonal, divide, dot, some, total
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import PyTree
from jaxreg._fitting.batches.own_designs import moments_of
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.generalized.dispersion import excess_of, with_dispersion
from jaxreg._fitting.generalized.families import Family, family_of
from jaxreg._fitting.generalized.model_matrix import CentredMatrix, ModelMatrix, model_matrix
from jaxreg._fitting.generalized.newton import Maximum, maximised, newton_step
from jaxreg._fitting.least_squares.factorisation import groups_of
from jaxreg._fitting.moments.controls import moments_for
from jaxreg._fitting.moments.moments import Moments, extent_of, pool, tolerances_of, variables
from jaxreg._fitting.state import Predictor


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximum(spec: Spec, matrix: ModelMatrix, gram: Array, start: Maximum) -> Maximum:
    if spec.family == "negative_binomial":
        return with_dispersion(matrix, gram, start)
    return maximised(matrix, family_of(spec), gram, start)


@maximum.defjvp
def _maximum_jvp(spec: Spec, given: PyTree, tangents: PyTree) -> tuple[Maximum, Maximum]:
    found = maximum(spec, *given)

    def stepped(matrix: ModelMatrix, alpha: Array | None) -> Maximum:
        change = newton_step(matrix, family_of(spec, alpha), found).change
        return found._replace(coefficients=found.coefficients + change, alpha=alpha)

    def solved_again(matrix: ModelMatrix) -> Maximum:
        if (alpha := found.alpha) is None:
            return stepped(matrix, None)
        excess, slope = jax.jvp(
            lambda alpha: excess_of(matrix, stepped(matrix, alpha)),
            (alpha,),
            (jnp.ones_like(alpha),),
        )
        return stepped(matrix, alpha - divide(excess, jnp.where(alpha > 0, slope, 0)))

    return found, jax.jvp(solved_again, given[:1], tangents[:1])[1]


def prior_weights(spec: Spec, matrix: ModelMatrix) -> Array:
    """A row counts as many times as it has trials."""
    return matrix.weight * matrix.n if spec.family == "binomial" else matrix.weight


def prior_gram(spec: Spec, matrix: ModelMatrix) -> Array:
    """Each group's X'WX under those."""
    return matrix.sum(lambda block: block.information(prior_weights(spec, block)))


class Sample(NamedTuple):
    """A dataset's rows, with their moments under the prior weights and what is wrong with them."""

    rows: Rows
    moments: Moments
    """Of x, and y per trial or exposure. A row counts as many times as it has trials."""
    design: CentredMatrix
    gram: Array
    """Its `prior_gram`."""
    status: Array

    @staticmethod
    def of(spec: Spec, rows: Rows, is_shared: bool = False) -> "Sample":
        y, used = rows.columns[-1], rows.used(spec.n_groups)
        n = jnp.ones((), y.dtype) if rows.size is None else rows.size
        is_wrong = used & ~family_of(spec).is_possible(y, n, spec.takes_fractions)
        n = n if rows.size is None else jnp.where(used & ~is_wrong, n, 1)
        rates = rows.with_outcome(jnp.where(is_wrong, 0, y) / n)
        if spec.family == "binomial" and rows.size is not None:
            rates = rates._replace(weights=n if rows.weights is None else n * rows.weights)
        moments = moments_of(spec, rates)
        of_y = variables(pool(moments), slice(-1, None))
        is_constant = (of_y.count > 1) & (of_y.cross <= tolerances_of(of_y).singular ** 2)[0, 0]
        design = model_matrix(rows, spec.n_groups, is_shared)
        gram = prior_gram(spec, design.matrix)
        status = first_status(
            (some(extent_of(moments).is_invalid), Status.INVALID_INPUT),
            (is_wrong.any(), Status.OUT_OF_RANGE),
            (is_constant, Status.CONSTANT_OUTCOME),
            (~(design.is_finite & jnp.isfinite(diagonal(gram)).all()), Status.NON_FINITE),
        )
        return Sample(rows, moments, design, gram, status)

    def start(self, spec: Spec) -> Array:
        """The level of the model with an intercept alone."""
        mean, family = pool(self.moments).mean[-1], family_of(spec)
        return family.start(jnp.where((mean > 0) & (mean < family.largest_mean), mean, 0.5))


class Fitted(NamedTuple):
    """One model at its maximum."""

    variant: Variant
    rows: Rows
    moments: Moments
    """As in `Sample`. Neither has a covariate that the model leaves out."""
    matrix: ModelMatrix
    centre: Array
    """What was taken from each group's columns, (g, k - 1)."""
    found: Maximum
    mean: Array
    """Of the covariates and controls in the fitted groups, under the prior weights, (k - 1,)."""
    status: Array
    """A failure of the whole dataset, or OK."""

    @property
    def family(self) -> Family:
        return family_of(self.variant.spec, self.found.alpha)

    @property
    def predictor(self) -> Predictor:
        level, slopes = self.found.coefficients[:, 0], self.found.coefficients[:, 1:]
        level += dot(slopes, self.mean - self.centre)
        return Predictor(self.mean, jnp.column_stack([level, slopes]), self.found.alpha)


def _for_variant(variant: Variant, sample: Sample) -> tuple[Rows, ModelMatrix, Array, Array]:
    """The rows, the matrix, its centre and X'WX, without a product that this model leaves out."""
    rows, (matrix, centre, _), gram = sample.rows, sample.design, sample.gram
    matrix = matrix._replace(n_own=1 + variant.n_free)
    if not variant.drops_product:
        return rows, matrix, centre, gram
    kept = np.delete(np.arange(gram.shape[-1]), len(rows.columns) - 1)
    return (
        rows._replace(columns=(*rows.columns[:-2], rows.columns[-1])),
        matrix._replace(values=matrix.values[:, kept]),
        centre[:, kept[1:] - 1],
        gram[:, kept][..., kept],
    )


def fit_model(variant: Variant, sample: Sample) -> Fitted:
    """The separate or the parallel lines. A group without one takes no part."""
    (spec, n_free, _), status = variant, sample.status
    rows, matrix, centre, gram = _for_variant(variant, sample)
    moments = moments_for(variant, sample.moments)
    of_design = groups_of(moments, n_free, spec.fewest_residual_df).status
    rate, top = moments.mean[:, -1], family_of(spec).largest_mean
    group_status = first_status(
        ((moments.count > 0) & (status != Status.OK.value), status),
        (of_design != Status.OK.value, of_design),
        ((rate <= 0) | (rate >= top * (1 - 4 * jnp.finfo(rate.dtype).eps)), Status.SEPARATION),
    )
    coefficients = jnp.zeros_like(gram[:, 0]).at[:, 0].set(sample.start(spec))
    found = maximum(spec, matrix, gram, Maximum(coefficients, group_status))
    weight, offsets = found.kept(gram[:, 0, :1]), found.kept(gram[:, 0, 1:])
    mean = divide(total(weight * centre + offsets, 0), total(weight, 0))
    return Fitted(Variant(spec, n_free), rows, moments, matrix, centre, found, mean, status)
