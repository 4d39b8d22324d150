"""The maximum-likelihood fit of one model to one dataset, with its statuses and its derivatives.

The estimates b solve s(b, data) = 0, so by the implicit function theorem their derivative is that
of one Newton step from the solution. No gradient passes through the search.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, dot, matmul, some
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.generalized.dispersion import excess_of, with_dispersion
from jaxreg._fitting.generalized.families import Family, family_of
from jaxreg._fitting.generalized.newton import Maximum, maximised, newton_step
from jaxreg._fitting.generalized.observations import Observations
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.sums import DesignSums
from jaxreg._fitting.moments.group_lines import groups_of
from jaxreg._fitting.moments.moments import (
    Moments,
    extent_of,
    pool,
    tolerances_of,
    variables,
    without_last_covariate,
)
from jaxreg._fitting.moments.passes import moments_of
from jaxreg._fitting.state import Predictor


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximum(spec: Spec, data: Observations, start: Maximum) -> Maximum:
    if spec.family == "negative_binomial":
        return with_dispersion(data, start)
    return maximised(data, family_of(spec), start)


@maximum.defjvp
def _maximum_jvp(spec: Spec, given: PyTree, tangents: PyTree) -> tuple[Maximum, Maximum]:
    found = maximum(spec, *given)

    def stepped(data: Observations, alpha: Array | None) -> Maximum:
        change = newton_step(data, family_of(spec, alpha), found).change
        return found._replace(coefficients=found.coefficients + change, alpha=alpha)

    def solved_again(data: Observations) -> Maximum:
        if (alpha := found.alpha) is None:
            return stepped(data, None)
        excess, slope = jax.jvp(
            lambda alpha: excess_of(data, stepped(data, alpha)),
            (alpha,),
            (jnp.ones_like(alpha),),
        )
        return stepped(data, alpha - divide(excess, jnp.where(alpha > 0, slope, 0)))

    return found, jax.jvp(solved_again, given[:1], tangents[:1])[1]


class Sample(NamedTuple):
    """A dataset's rows, with their moments under the prior weights and what is wrong with them."""

    rows: Rows
    moments: Moments
    """Of x, and y per trial or exposure. A row counts as many times as it has trials."""
    design: Design
    data: Observations
    prior: DesignSums
    status: Array

    @staticmethod
    def of(spec: Spec, rows: Rows, shared: Design | None = None) -> "Sample":
        """`shared` is the design, if many outcomes have it."""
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
        design = shared or Design.of(spec, rows.design())
        data, prior = Observations.of(spec, rows, design)
        status = first_status(
            (some(extent_of(moments).is_invalid), Status.INVALID_INPUT),
            (is_wrong.any(), Status.OUT_OF_RANGE),
            (is_constant, Status.CONSTANT_OUTCOME),
            (~jnp.isfinite(prior.tolerances.singular).all(), Status.NON_FINITE),
        )
        return Sample(rows, moments, design, data, prior, status)

    def start(self, spec: Spec) -> Array:
        """The level of the model with an intercept alone."""
        mean, family = pool(self.moments).mean[-1], family_of(spec)
        return family.start(jnp.where((mean > 0) & (mean < family.largest_mean), mean, 0.5))


class Fitted(NamedTuple):
    """One model at its maximum."""

    variant: Variant
    design: Design
    """That of the separate lines."""
    data: Observations
    prior: DesignSums
    """As in `Sample`, but without any covariate that the model leaves out."""
    found: Maximum
    status: Array
    """A failure of the whole dataset, or OK."""

    @property
    def family(self) -> Family:
        return family_of(self.variant.spec, self.found.alpha)

    @property
    def predictor(self) -> Predictor:
        basis, level, of_columns = self.prior.basis, *jnp.split(self.found.coefficients, [1], 1)
        level -= dot(of_columns, basis.offsets)[:, None]
        slopes = matmul(of_columns, basis.transform)
        return Predictor(basis.origin, jnp.column_stack([level, slopes]), self.found.alpha)


def fit_model(variant: Variant, sample: Sample) -> Fitted:
    """The separate or the parallel lines. A group without one takes no part."""
    spec, data, moments, status = variant.spec, sample.data, sample.moments, sample.status
    if variant.drops_product:
        data, moments = data.with_columns(variant.columns), without_last_covariate(moments)
    data = data._replace(matrix=data.matrix._replace(n_own=1 + variant.n_free))
    of_design = groups_of(moments, variant.n_free, spec.fewest_residual_df).status
    rate, top = moments.mean[:, -1], family_of(spec).largest_mean
    group_status = first_status(
        ((moments.count > 0) & (status != Status.OK.value), status),
        (of_design != Status.OK.value, of_design),
        ((rate <= 0) | (rate >= top * (1 - 4 * jnp.finfo(rate.dtype).eps)), Status.SEPARATION),
    )
    coefficients = jnp.zeros_like(data.rounding).at[:, 0].set(sample.start(spec))
    found = maximum(spec, data, Maximum(coefficients, group_status))
    return Fitted(variant, sample.design, data, sample.prior.for_model(variant), found, status)
