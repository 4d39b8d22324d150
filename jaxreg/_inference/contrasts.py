"""Linear contrasts of the groups: sum(w_g b_g) of their slopes, or of their heights at one x."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import checks
from jaxreg._core.algebra import some
from jaxreg._core.batching import operand, take
from jaxreg._core.choices import Alternative
from jaxreg._core.precision import in_float64_if_given, in_type
from jaxreg._core.status import Status, first_status, worst
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.estimates.estimates import Estimates
from jaxreg._fitting.estimates.gap import Estimate
from jaxreg._fitting.estimates.wald import FRatio
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit, FitState, run_on_state, state_of
from jaxreg._inference.contrast_matrices import between_groups, heights, slopes
from jaxreg._inference.hypotheses import ModelTest, all_tested
from jaxreg._inference.multiplicity.families import pointwise
from jaxreg._inference.request import Request, checked_request
from jaxreg._inference.t_tests import Effect, t_test
from jaxreg._runtime.compilation import bind


def contrast_of(model: Model, request: Request, weights: Array) -> Effect:
    """Of the heights at the request's point, or without one of each covariate's slopes."""
    lines, weights, rule = model.lines, weights.astype(model.dtype), pointwise(request)
    status = _status(lines, weights, of_slopes=request.points is None)
    if request.points is not None:
        covariates = model.covariates_at(request.points)
        status = worst(status, model.status_at(covariates))
        height = _of_heights(lines, weights, heights(lines, lines.local(covariates)), status)
        return t_test(height, model.spec.as_points(request.points), rule, request)
    each = jax.vmap(lines.contrast, (0, None))(between_groups(weights[None], slopes(lines)), status)
    effects = t_test(each, jnp.full(lines.n_free, jnp.nan, model.dtype), rule, request)
    return effects if model.spec.multiple else take(effects, 0)


def _contrast(
    is_parallel: bool, state: FitState, weights: Array, request: Request, *varying: Array | None
) -> Effect:
    model = model_from(state)
    request = request.completed(model, *varying)
    if is_parallel:
        return levels_contrast(model.parallel, request, weights)
    return contrast_of(model, request, weights)


def _status(lines: Estimates, weights: Array, of_slopes: bool) -> Array:
    is_wrong = some(~jnp.isfinite(weights)) | ~some(weights != 0)
    status = lines.estimability.of_contrasts(weights[None], of_slopes)
    return worst(first_status((is_wrong, Status.INVALID_INPUT)), status)


def _of_heights(lines: Estimates, weights: Array, rows: Array, status: Array) -> Estimate:
    """`rows` give each group's height above the origin, which counts if the weights have a sum."""
    [contrast] = between_groups(weights[None], rows)
    height = lines.contrast(contrast, status)
    return height._replace(value=height.value + weights.sum() * lines.centres.origin[-1])


@in_float64_if_given
def contrast(
    fit: Fit,
    weights: ArrayLike,
    *,
    at: ArrayLike | None = None,
    parallel: bool = False,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
) -> Effect:
    """A weighted sum of the groups' slopes, or of their heights at x, such as a trend over doses.

    With several covariates, the slopes' result has a last axis of them.

    Args:
        fit: From `fit` or one of its variants.
        weights: One for each group, (..., g). They need not sum to zero. Further axes broadcast
            against the datasets, so a matrix gives several contrasts of one dataset.
        at: The value of x for heights, as in `difference`. Without it, the slopes are combined.
        parallel: Combine the adjusted means instead, as a planned contrast in an ANCOVA does.
        alpha: One less the confidence level.
        alternative: As in `difference`, for the sum against zero.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("whiteside"))
    >>> print(f"{jaxreg.contrast(fitted, [0.5, 0.5]).estimate:.3f}")
    -0.336
    """
    state = state_of(fit)
    state.spec.require("contrast")
    spec, weights = state.spec, checks.array("weights", weights)
    if weights.shape[-1:] != (spec.n_groups,):
        raise ValueError(
            f"weights needs one for each of the {spec.n_groups} groups on its last axis, got shape "
            f"{weights.shape}."
        )
    if parallel and at is not None:
        raise ValueError(
            "parallel=True combines the adjusted means, which are at the mean x. Leave out at."
        )
    if at is None and spec.bends and not parallel:
        raise ValueError(
            f"A {spec.curve} has no one slope. Give at, to combine the curves' heights."
        )
    if at is None:
        request = checked_request(spec, alpha=alpha, alternative=alternative)
    else:
        request = checked_request(spec, alpha=alpha, alternative=alternative, at=at)
    request, weights = in_type((request, weights), checks.float_type(state.moments.mean))
    return run_on_state(
        bind(_contrast, bool(parallel)),
        state,
        weights=operand(weights, 1),
        **request.operands(spec),
    )


def joint_tests(model: Model, contrasts: Array) -> list[ModelTest]:
    """That contrasts of the groups, (q, g), are zero: in the levels at the mean x; in the slopes.

    The rows must be independent, but for any that are all zero.
    """
    of_slopes = _joint_ratio(model.lines, contrasts, slopes(model.lines), of_slopes=True)
    return all_tested(levels_ratio(model.lines, contrasts), of_slopes)


def _levels(lines: Estimates) -> Array:
    """The heights at the mean x."""
    return heights(lines, lines.centres.grand_mean[: lines.n_free])


def levels_ratio(lines: Estimates, contrasts: Array) -> FRatio:
    return _joint_ratio(lines, contrasts, _levels(lines), of_slopes=False)


def levels_contrast(lines: Estimates, request: Request, weights: Array) -> Effect:
    """Of the levels at the mean x. Those of parallel lines are the adjusted means."""
    weights = weights.astype(lines.level.dtype)
    level = _of_heights(lines, weights, _levels(lines), _status(lines, weights, of_slopes=False))
    return t_test(level, jnp.full_like(level.value, jnp.nan), pointwise(request), request)


def _joint_ratio(lines: Estimates, contrasts: Array, rows: Array, of_slopes: bool) -> FRatio:
    contrasts, rank = contrasts.astype(lines.level.dtype), (contrasts != 0).any(1).sum()
    status = lines.estimability.of_contrasts(contrasts, of_slopes)
    status = worst(status, first_status((rank == 0, Status.TOO_FEW_ROWS)))
    return lines.wald(between_groups(contrasts, rows), rank * rows.shape[1], status)
