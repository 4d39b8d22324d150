"""Weighted combinations of the groups' slopes or heights."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.algebra import dot, matmul, quadratic, some
from jaxreg._core.batching import operand, take
from jaxreg._core.precision import in_type
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.least_squares.lines import SolvedLines, status_of
from jaxreg._fitting.state import Fit, FitState, Model, of_groups, run_on_state, state_of
from jaxreg._inference import wald
from jaxreg._inference.gap import Estimate, satterthwaite
from jaxreg._inference.hypotheses import ModelTest, all_tested
from jaxreg._inference.multiplicity.families import pointwise
from jaxreg._inference.request import Request, checked_request
from jaxreg._inference.t_tests import Effect, t_test
from jaxreg._inference.wald import FRatio, Terms


def _status(lines: SolvedLines, weights: Array, of_slopes: bool) -> Array:
    """For weights (q, g). Only the groups that they involve count."""
    is_involved = (weights != 0).any(0)
    status = status_of(lines, jnp.where(is_involved, lines.group_status, jnp.int8(Status.OK)))
    if lines.aliasing is None:
        return status
    known = lines.aliasing.of_contrasts(weights)
    return worst(status, known.slope_status if of_slopes else known.line_status)


def _combined(
    lines: SolvedLines, terms: Terms, weights: Array, status: Array, which: Array | int
) -> Estimate:
    value, errors = dot(weights, terms.value[:, which]), lines.errors
    own = weights**2 * terms.blocks[:, which, which]
    loading = matmul(weights[None], terms.loading[:, which])[0]
    variance, df = own.sum() + quadratic(errors.shared, loading), lines.df
    if errors.shared_parts is not None:
        parts = own + quadratic(errors.shared_parts, loading)
        df = satterthwaite(parts, variance, lines.residuals.group_df)
    return Estimate(
        value, variance, df, worst(status, first_status((variance <= 0, Status.PERFECT_FIT)))
    )


def _contrast(state: FitState, weights: Array, request: Request, *varying: Array | None) -> Effect:
    model = state.model()
    request, lines = request.completed(model, *varying), model.lines
    weights, rule = weights.astype(lines.level.dtype), pointwise(request)
    is_wrong = some(~jnp.isfinite(weights)) | ~some(weights != 0)
    status = _status(lines, weights[None], request.points is None)
    status = worst(first_status((is_wrong, Status.INVALID_INPUT)), status)
    if request.points is not None:
        covariates = model.covariates_at(request.points)
        status = worst(status, model.status_at(covariates))
        height = _combined(lines, wald.levels(lines, lines.local(covariates)), weights, status, 0)
        height = height._replace(value=height.value + weights.sum() * lines.centres.origin[-1])
        return t_test(height, model.spec.as_points(request.points), rule, request.alpha)
    slopes = jax.vmap(partial(_combined, lines, wald.slopes(lines), weights, status))
    nowhere = jnp.full(lines.n_free, jnp.nan, weights.dtype)
    effects = t_test(slopes(jnp.arange(lines.n_free)), nowhere, rule, request.alpha)
    return effects if model.spec.multiple else take(effects, 0)


def contrast(
    fit: Fit, weights: ArrayLike, *, at: ArrayLike | None = None, alpha: float = 0.05
) -> Effect:
    """A weighted sum of the groups' slopes, or of their heights at x, such as a trend over doses.

    With several covariates, the slopes' result has a last axis of them.

    Args:
        fit: From `fit` or one of its variants.
        weights: One for each group, (..., g). They need not sum to zero. Further axes broadcast
            against the datasets, so a matrix gives several contrasts of one dataset.
        at: The value of x for heights, as in `difference`. Without it, the slopes are combined.
        alpha: One less the confidence level.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("whiteside"))
    >>> print(f"{jaxreg.contrast(fitted, [0.5, 0.5]).estimate:.3f}")
    -0.336
    """
    state = state_of(of_groups(fit, "contrast", "Use difference or slope_difference."))
    spec, weights = state.spec, checks.array("weights", weights)
    if weights.shape[-1:] != (spec.n_groups,):
        raise ValueError(
            f"weights needs one for each of the {spec.n_groups} groups on its last axis, got shape "
            f"{weights.shape}."
        )
    if at is None and spec.bends:
        raise ValueError(
            f"A {spec.curve} has no one slope. Give at, to combine the curves' heights."
        )
    request = (
        checked_request(spec, alpha=alpha)
        if at is None
        else checked_request(spec, alpha=alpha, at=at)
    )
    request, weights = in_type((request, weights), checks.float_type(state.moments.mean))
    return run_on_state(_contrast, state, weights=operand(weights, 1), **request.operands(spec))


def joint_tests(model: Model, contrasts: Array) -> list[ModelTest]:
    """That contrasts of the groups, (q, g), are zero: in the levels at the mean x; in the slopes.

    The rows must be independent, but for any that are all zero.
    """
    lines, contrasts = model.lines, contrasts.astype(model.lines.level.dtype)
    rank = (contrasts != 0).any(1).sum()

    def ratio(terms: Terms, of_slopes: bool) -> FRatio:
        status = worst(
            _status(lines, contrasts, of_slopes), first_status((rank == 0, Status.TOO_FEW_ROWS))
        )
        return wald.of_contrasts(lines, terms, contrasts, rank * terms.value.shape[1], status)

    levels = wald.levels(lines, lines.centres.grand_mean[: lines.n_free])
    return all_tested(ratio(levels, False), ratio(wald.slopes(lines), True))
