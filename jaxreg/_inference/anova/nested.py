"""Alvord's four nested models, and their extra-sum-of-squares F tests against the full one.

    F = ((SSE_restricted - SSE_A) / q) / (SSE_A / df_A)

A generalised model has the likelihood-ratio test 2 (l_A - l_restricted), chi-square on q df.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import diagonal, dot, invert, matmul, matvec, total
from jaxreg._core.result import Result
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.estimates.estimates import Estimates
from jaxreg._fitting.estimates.wald import FRatio, Wald, f_ratio
from jaxreg._fitting.fitted_model import FittedModel
from jaxreg._fitting.state import Fit, LikelihoodFit, state_of
from jaxreg._inference.contrast_matrices import (
    best_known_x,
    between_groups,
    heights,
    slopes,
    whole_lines,
)
from jaxreg._inference.hypotheses import (
    ModelTest,
    all_tested,
    intercepts_ratio,
    lines_ratio,
    slopes_ratio,
)
from jaxreg._inference.request import Request, infer

MODEL_NAMES = {
    "a": "A: separate lines",
    "b": "B: one line",
    "c": "C: one slope",
    "d": "D: one intercept",
}


class NestedModel(Result):
    """One model's line in each group; a shared coefficient is repeated for every group.

    Attributes:
        intercept, slope: Shaped as in `Fit`.
        intercept_stderr, slope_stderr: From this model's own error variance.
        sse, df: The residual sum of squares, and its degrees of freedom.
        ssr: The regression sum of squares, which like Alvord's is not corrected for the mean.
        deviance: For yes/no outcomes and counts it takes the place of `sse` and `ssr`, which are
            then NaN. For least squares it is `sse`.
    """

    intercept: Array
    slope: Array
    intercept_stderr: Array
    slope_stderr: Array
    sse: Array
    ssr: Array
    df: Array
    deviance: Array


class AnovaRow(ModelTest):
    """A test against model A.

    Attributes:
        sum_of_squares, mean_square: The extra sum of squares, and that over `df_num`. In a
            generalised model the first is the likelihood-ratio chi-square, `statistic` is the
            second, and `df_den` is infinite.
    """

    sum_of_squares: Array
    mean_square: Array


class NestedModels(Result):
    """Alvord's four models, and the rows of their ANOVA table.

    Attributes:
        a, b, c, d: Separate lines, one line, one slope and one intercept. `a` holds the residual
            row.
        equal_lines, equal_slopes, equal_intercepts: The tests of B, C and D against A.
        status: A `Status` code.
    """

    a: NestedModel
    b: NestedModel
    c: NestedModel
    d: NestedModel
    equal_lines: AnovaRow
    equal_slopes: AnovaRow
    equal_intercepts: AnovaRow
    status: Array


class _Coefficients(NamedTuple):
    """A restricted model's coefficients, with their variances in units of the dispersion."""

    intercept: Array
    slope: Array
    intercept_variance: Array
    slope_variance: Array


def _restricted(
    lines: Estimates, covariance: Array, wanted: Array, alike: Array | None
) -> _Coefficients:
    """Restricted least squares: b - V L' (L V L')^-1 L b, where L b = 0 says that `alike` agree.

    `wanted` and `alike` are each group's rows. The covariance is in Joseph's form, which subtracts
    no two variances, so an x far from the data costs no digits.
    """
    n_groups, n_own = lines.coefficients.shape
    each = jnp.eye(n_groups, dtype=covariance.dtype)
    wanted = lax.collapse(between_groups(each, wanted), 1)
    if alike is not None:
        best = jnp.argmin(jnp.where(lines.usable, lines.unscaled.blocks.level, jnp.inf))
        weights = jnp.where(lines.usable[:, None], each - each[best], 0)
        zero = lax.collapse(between_groups(weights, alike), 1)
        with_zero = matmul(covariance, zero.T)
        wanted -= matmul(
            invert(matmul(zero, with_zero)).times_rows(matmul(wanted, with_zero)), zero
        )
    value = matvec(wanted, lines.coefficients.ravel()).reshape(n_groups, n_own)
    variance = dot(matmul(wanted, covariance), wanted).reshape(n_groups, n_own)
    return _Coefficients(value[:, 0], value[:, 1:], variance[:, 0], variance[:, 1:])


def _all_models(lines: Estimates, at: Array) -> dict[str, _Coefficients]:
    every = jnp.eye(lines.coefficients.size, dtype=at.dtype).reshape(-1, *lines.coefficients.shape)
    restricted = partial(
        _restricted, lines, lines.unscaled.of_contrasts(every).total, whole_lines(lines, at)
    )
    return {
        "a": restricted(None),
        "b": restricted(whole_lines(lines, best_known_x(lines))),
        "c": restricted(slopes(lines)),
        "d": restricted(heights(lines, at)),
    }


def _of_likelihood(fit: LikelihoodFit, at: Array) -> _Coefficients:
    level, slope, by = fit.coefficients[:, 0], fit.coefficients[:, 1:], at - fit.centre
    variance = fit.covariance.moved(jnp.broadcast_to(by, slope.shape))
    return _Coefficients(level + dot(slope, by), slope, variance.level, diagonal(variance.slope))


class ResidualSum(NamedTuple):
    """A model's residual sum of squares, SSE, or its deviance, and its df."""

    sse: Array
    df: Array


def _restrictions(model: FittedModel, at: Array) -> dict[str, FRatio]:
    """The test of each smaller model against model A."""
    if (fits := model.state.nested) is None:
        return {"b": lines_ratio(model), "c": slopes_ratio(model), "d": intercepts_ratio(model, at)}

    def likelihood_ratio(fit: LikelihoodFit, status: Array) -> FRatio:
        statistic = jnp.maximum(fit.minus_twice_loglik - fits["a"].minus_twice_loglik, 0)
        status = worst(status, worst(fits["c"].status, fit.status))
        return f_ratio(Wald(statistic, fit.df - fits["a"].df, status), model.lines.df_rule.df)

    is_elsewhere = first_status(((at != 0).any(), Status.INVALID_INPUT))
    return {
        "b": likelihood_ratio(fits["b"], model.status),
        "c": likelihood_ratio(fits["c"], model.slopes_status),
        "d": likelihood_ratio(
            fits["d"], worst(model.status, worst(model.status_at(at), is_elsewhere))
        ),
    }


def _residual_sums(model: FittedModel, restrictions: dict[str, FRatio]) -> dict[str, ResidualSum]:
    sse, status = model.residuals.total, model.fitted_status
    if (fits := model.state.nested) is not None:
        statuses = {"a": status} | {letter: test.status for letter, test in restrictions.items()}
        return {
            letter: ResidualSum(blank(own, fits[letter].deviance), blank(own, fits[letter].df))
            for letter, own in statuses.items()
        }
    sums = {"a": ResidualSum(blank(status, sse), blank(status, model.residuals.df))}
    for letter, (f, df_num, _, status) in restrictions.items():
        extra = f * model.lines.dispersion * df_num
        sums[letter] = ResidualSum(
            blank(status, sse + extra), blank(status, model.residuals.df + df_num)
        )
    return sums


def _tested(model: FittedModel, restrictions: dict[str, FRatio]) -> dict[str, ModelTest]:
    tests = all_tested(*restrictions.values())
    if model.anova is None:
        tests = [test._replace(_classical_share=jnp.nan * test.statistic) for test in tests]
    return dict(zip(restrictions, tests))


def _at_point(model: FittedModel, request: Request) -> NestedModels:
    return nested_of(model, model.covariates_at(request.points))


def nested_of(model: FittedModel, covariates: Array) -> NestedModels:
    model = model.classical
    lines, moments, status = model.lines, model.moments, model.status
    at, kept = lines.local(covariates), lines.usable
    uncorrected = total(moments.cross[:, -1, -1] + moments.weight * moments.mean[:, -1] ** 2)

    def row(test: ModelTest) -> AnovaRow:
        mean_square = test.statistic * lines.dispersion
        return AnovaRow(
            **vars(test), sum_of_squares=mean_square * test.df_num, mean_square=mean_square
        )

    restrictions = _restrictions(model, covariates)
    residuals, fits = _residual_sums(model, restrictions), model.state.nested
    if fits is None:
        models, origin = _all_models(lines, at), lines.centres.origin[-1]
    else:
        models = {letter: _of_likelihood(fit, covariates) for letter, fit in fits.items()}
        origin = jnp.zeros((), model.dtype)

    def finish(coefficients: _Coefficients, letter: str) -> NestedModel:
        deviance, df = residuals[letter]
        sse, sigma = (deviance, jnp.sqrt(deviance / df)) if fits is None else (jnp.nan * df, 1)
        has_slope = has_line = kept & has_numbers(status)
        if fits is not None:
            has_slope = has_line = has_line & ~jnp.isnan(deviance)
        if (aliasing := lines.estimability.aliasing) is not None:
            alone, is_compared = aliasing.alone, has_numbers(model.slopes_status)
            has_line &= alone.line
            has_slope = alone.slope & (kept & is_compared if letter in "ac" else has_slope)

        def of_slopes(value: Array) -> Array:
            return model.spec.outward(jnp.where(has_slope[:, None], value, jnp.nan))

        return NestedModel(
            jnp.where(has_line, coefficients.intercept + origin, jnp.nan),
            of_slopes(coefficients.slope),
            jnp.where(has_line, jnp.sqrt(coefficients.intercept_variance) * sigma, jnp.nan),
            of_slopes(jnp.sqrt(coefficients.slope_variance) * sigma),
            sse,
            uncorrected - sse,
            df,
            deviance,
        )

    same_line, same_slope, same_intercept = map(row, _tested(model, restrictions).values())
    return NestedModels(
        **{letter: finish(found, letter) for letter, found in models.items()},
        equal_lines=same_line,
        equal_slopes=same_slope,
        equal_intercepts=same_intercept,
        status=status,
    )


def nested_models(fit: Fit, *, at: ArrayLike = 0) -> NestedModels:
    """Alvord's models A to D, with the ANOVA table of B, C and D against A.

    Intercepts are heights at x = `at`, which is also where model D's lines meet. Sums of squares
    belong to classical least squares, so all of this is classical: it takes one error variance,
    whatever the fit's covariance is. A fit with clusters is refused.

    For yes/no outcomes and counts the models have deviances, and the tests are by likelihood ratio
    with the family's own variance. Each negative binomial model has its own theta. Model D is
    fitted only where the lines meet at x = 0, or at 1 for a line in log x. Elsewhere, and for
    other curves, it is NaN and its test has the status INVALID_INPUT: use `equal_intercepts`.

    Args:
        fit: From `fit` or one of its variants.
        at: The value of x at which intercepts are taken, and model D's lines meet.

    >>> import jaxreg
    >>> models = jaxreg.nested_models(jaxreg.fit(*jaxreg.datasets.arrays("eqslo")))
    >>> print(f"pooled slope {models.c.slope[0]:.1f}, SSE {models.c.sse:.1f}")
    pooled slope 2.5, SSE 3.8
    """
    state_of(fit).spec.require("nested_models")
    if state_of(fit).spec.is_clustered:
        raise ValueError(
            "nested_models takes the rows to be independent, and this fit has clusters. For its "
            "tests, use equal_lines, equal_slopes and equal_intercepts."
        )
    if not state_of(fit).spec.fits_nested:
        raise ValueError(
            "A large generalised analysis fits the nested models only for its table of models. Use "
            "analysis.models, or make the fit with jaxreg.fit."
        )
    return infer(_at_point, fit, at=at)
