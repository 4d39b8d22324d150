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
from jaxreg._fitting.generalized.likelihood import Fitted, Sample, maximum, prior_gram
from jaxreg._fitting.generalized.model_matrix import ModelMatrix, as_one_group, model_matrix
from jaxreg._fitting.generalized.newton import InverseInformation, Maximum
from jaxreg._fitting.state import LikelihoodFit


def _line_contrasts(mean: Array, centre: Array, r: int) -> Array:
    """For each group's level at the means and its slopes, (g, 1 + r, k)."""
    level = with_ones(mean - centre)[:, None]
    slopes = jnp.eye(r, level.shape[-1], 1, dtype=level.dtype)
    return jnp.concatenate([level, jnp.tile(slopes, (len(centre), 1, 1))], 1)


def _summary(
    spec: Spec, matrix: ModelMatrix, found: Maximum, contrasts: Array, mean: Array
) -> LikelihoodFit:
    family = family_of(spec, found.alpha)

    def sums(block: ModelMatrix) -> tuple[Array, Array, Array, Array]:
        weight, at = block.weight, (block.y, block.n, block.predictor(found.coefficients))
        gain = 0.0 if found.alpha is None else Counts(found.alpha).saturated_loglik(block.y)
        return (
            block.information(weight * family.derivatives(*at).expected),
            (weight * family.deviance(*at)).sum(),
            (weight * gain).sum(),
            (weight > 0).sum(dtype=jnp.int32),
        )

    information, deviance, gain, n_rows = matrix.sum(sums)
    inverse = InverseInformation.of(information, matrix.n_own, len(matrix.y))
    values, covariance = (
        jnp.broadcast_to(each, (spec.n_groups, *each.shape[1:]))
        for each in (matvec(contrasts, found.coefficients), inverse.between_rows(contrasts))
    )
    has_failed = some(found.status == Status.NOT_CONVERGED.value)
    return LikelihoodFit(
        centre=mean[: spec.n_covariates],
        coefficients=values,
        covariance=LineCovariance(covariance[:, 0, 0], covariance[:, 0, 1:], covariance[:, 1:, 1:]),
        deviance=deviance,
        minus_twice_loglik=deviance - 2 * gain,
        df=(n_rows - inverse.rank).astype(deviance.dtype),
        status=first_status((has_failed, Status.NOT_CONVERGED)),
    )


def nested_fits(sample: Sample, lines: Fitted, parallel: Fitted) -> dict[str, LikelihoodFit]:
    """They mean something only if A has a line in every group that has rows."""
    spec, rows, mean = lines.variant.spec, sample.rows, lines.mean
    r, k = spec.n_covariates, lines.matrix.values.shape[1]
    is_wanted = (lines.found.is_fitted | (sample.moments.count == 0)).all()

    def summary(model: Fitted) -> LikelihoodFit:
        contrasts = _line_contrasts(mean, model.centre, r)
        return _summary(spec, model.matrix, model.found, contrasts, mean)

    def restricted(matrix: ModelMatrix, centre: Array, order: np.ndarray) -> LikelihoodFit:
        """With its columns in this order."""
        matrix = matrix._replace(values=matrix.values[:, order])
        status = first_status((~is_wanted, Status.TOO_FEW_ROWS))
        start = jnp.tile(sample.start(spec) * (order == 0), (matrix.n_groups, 1))
        start_at = Maximum(start, jnp.broadcast_to(status, (matrix.n_groups,)))
        found = maximum(spec, matrix, prior_gram(spec, matrix), start_at)
        return _summary(spec, matrix, found, _line_contrasts(mean, centre, r)[..., order], mean)

    one, centre, _ = model_matrix(as_one_group(rows, spec.n_groups), 1, lines.matrix.is_shared)
    # D's lines meet where x is 0, so x is not centred there. Only its slopes are each group's own.
    x_centre = jnp.where(np.arange(k - 1) < r, centre[0], 0)
    meeting = lines.matrix._replace(values=one.values + jnp.pad(x_centre, (1, 0)), n_own=r)
    meeting_centre = jnp.tile(centre - x_centre, (spec.n_groups, 1))
    return {
        "a": summary(lines),
        "b": restricted(one._replace(n_own=k), centre, np.arange(k)),
        "c": summary(parallel),
        "d": restricted(meeting, meeting_centre, np.r_[1 : 1 + r, 0, 1 + r : k]),
    }
