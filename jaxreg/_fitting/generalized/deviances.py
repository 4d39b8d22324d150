"""Alvord's four models by maximum likelihood, with their deviances D = 2 (l_saturated - l).

A has separate lines, B one line, C one slope, and D one intercept at x = 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import matvec, some, with_ones
from jaxreg._core.status import Status, first_status
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import LineCovariance
from jaxreg._fitting.generalized.families import Counts, family_of
from jaxreg._fitting.generalized.likelihood import Fitted, Sample, maximum
from jaxreg._fitting.generalized.newton import Maximum, Observations
from jaxreg._fitting.linear.design import Basis
from jaxreg._fitting.state import LikelihoodFit


def _line_contrasts(basis: Basis, mean: Array, r: int) -> Array:
    """For each group's level at the variables' means and its slopes, (g, 1 + r, k)."""
    level = with_ones(basis.columns_at(mean))[:, None]
    slopes = jnp.pad(basis.transform.T[:r], ((0, 0), (1, 0)))
    return jnp.concatenate([level, jnp.tile(slopes, (len(level), 1, 1))], 1)


def _summary(
    spec: Spec, data: Observations, found: Maximum, contrasts: Array, mean: Array
) -> LikelihoodFit:
    family, eta = family_of(spec, found.alpha), data.matrix.times(found.coefficients)
    deviance = (data.weight * family.deviance(data.y, data.n, eta)).sum()
    gain = 0.0 if found.alpha is None else Counts(found.alpha).saturated_loglik(data.y)
    inverse = data.inverted(data.matrix.gram(data.derivatives(family, found.coefficients).expected))
    values, covariance = (
        jnp.broadcast_to(each, (spec.n_groups, *each.shape[1:]))
        for each in (matvec(contrasts, found.coefficients), inverse.between_rows(contrasts))
    )
    has_failed = some(found.status == Status.NOT_CONVERGED.value)
    return LikelihoodFit(
        centre=mean[: spec.n_covariates],
        coefficients=values,
        covariance=LineCovariance.of(covariance),
        deviance=deviance,
        minus_twice_loglik=deviance - 2 * (data.weight * gain).sum(),
        df=((data.weight > 0).sum() - inverse.rank).astype(deviance.dtype),
        status=first_status((has_failed, Status.NOT_CONVERGED)),
    )


def nested_fits(sample: Sample, lines: Fitted, parallel: Fitted) -> dict[str, LikelihoodFit]:
    """They mean something only if A has a line in every group that has rows."""
    spec, basis, r = lines.variant.spec, lines.prior.basis, lines.variant.spec.n_covariates
    mean = basis.origin + matvec(basis.inverse_transform, lines.prior.mean(lines.found.is_fitted))
    is_wanted = (lines.found.is_fitted | (sample.moments.count == 0)).all()

    def summary(model: Fitted) -> LikelihoodFit:
        return _summary(spec, model.data, model.found, _line_contrasts(basis, mean, r), mean)

    def restricted(data: Observations, contrasts: Array, ones: int) -> LikelihoodFit:
        """`ones` is the position of that column."""
        start = jnp.zeros_like(data.rounding).at[:, ones].set(sample.start(spec))
        status = jnp.full(len(start), first_status((~is_wanted, Status.TOO_FEW_ROWS)))
        return _summary(spec, data, maximum(spec, data, Maximum(start, status)), contrasts, mean)

    one_group = sample.design.as_one_group(spec)
    one_line, _ = Observations.of(spec, sample.rows.as_one_group(spec.n_groups), one_group)
    contrasts = _line_contrasts(one_group.basis, mean, r)

    # D's lines meet where x is 0, so x is not centred there. Only its slopes are each group's own.
    k = one_line.matrix.n_columns
    to_zero = jnp.pad(one_group.basis.centre[0, :r], (1, k - 1 - r))
    values = one_line.matrix.values + one_line.matrix.values[:, :1] * to_zero
    matrix = lines.data.matrix._replace(values=values, n_own=r)
    meeting = lines.data._replace(
        matrix=matrix,
        gram=matrix.gram(lines.data.prior_weights(spec)),
        rounding=jnp.tile(one_line.rounding, (spec.n_groups, 1)),
    )
    of_meeting = jnp.tile(contrasts.at[:, 0].add(to_zero), (spec.n_groups, 1, 1))
    slopes_first = np.r_[1 : 1 + r, 0, 1 + r : k]
    return {
        "a": summary(lines),
        "b": restricted(one_line, contrasts, 0),
        "c": summary(parallel),
        "d": restricted(meeting.with_columns(slopes_first), of_meeting[..., slopes_first], r),
    }
