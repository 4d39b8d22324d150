"""Alvord's four nested models and their analysis of variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core.algebra import dot, invert, matmul, matvec, total
from jaxreg._core.result import Result
from jaxreg._core.status import blank, has_numbers
from jaxreg._fitting.estimates.block_covariance import Loading
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.state import Fit, Model, of_groups, state_of
from jaxreg._inference import wald
from jaxreg._inference.hypotheses import (
    ModelTest,
    all_tested,
    intercepts_ratio,
    lines_ratio,
    slopes_ratio,
)
from jaxreg._inference.request import Request, infer
from jaxreg._inference.wald import FRatio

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
    """

    intercept: Array
    slope: Array
    intercept_stderr: Array
    slope_stderr: Array
    sse: Array
    ssr: Array
    df: Array


class AnovaRow(ModelTest):
    """A test against model A.

    Attributes:
        sum_of_squares, mean_square: The extra sum of squares, and that over `df_num`.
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
    """With variances in units of the error variance."""

    intercept: Array
    slope: Array
    intercept_variance: Array
    slope_variance: Array


def _restricted(lines: SolvedLines, at: Array, alike: Array | None) -> _Coefficients:
    """Least squares given that some combinations of a line's level and slopes agree in all groups.

    `alike` holds them, (g, d, 1 + r). The covariance is in Joseph's form, which subtracts no two
    variances, so an x far from the data costs no digits.
    """
    (blocks, loading, shared), (n_groups, r) = lines.design.unpacked(), lines.slope.shape
    identity = Loading.identity(n_groups, r, lines.level.dtype)
    covariance = matmul(blocks.matrix(), identity.matrix()).reshape(len(identity.flat()), -1)
    covariance += matmul(matmul(loading.flat(), shared), loading.flat().T)
    wanted = identity.moved(at - lines.centre).flat()
    if alike is not None:
        each = matmul(alike, identity.matrix())
        best = jnp.argmax(jnp.where(lines.usable, lines.residuals.group_df, -1))
        zero = jnp.where(lines.usable[:, None, None], each - each[best], 0).reshape(-1, len(wanted))
        with_zero = matmul(covariance, zero.T)
        wanted -= matmul(
            invert(matmul(zero, with_zero)).times_rows(matmul(wanted, with_zero)), zero
        )
    estimates = jnp.concatenate([lines.level[:, None], lines.slope], -1).ravel()
    value = matvec(wanted, estimates).reshape(n_groups, 1 + r)
    variance = dot(matmul(wanted, covariance), wanted).reshape(n_groups, 1 + r)
    return _Coefficients(value[:, 0], value[:, 1:], variance[:, 0], variance[:, 1:])


def _all_models(lines: SolvedLines, at: Array) -> dict[str, _Coefficients]:
    n_groups, r = lines.slope.shape
    own = jnp.broadcast_to(jnp.eye(1 + r, dtype=lines.level.dtype), (n_groups, 1 + r, 1 + r))

    def height_and_slopes(x: Array) -> Array:
        return Loading.of(own).moved(x - lines.centre).matrix()

    restrictions = {
        "a": None,
        "b": height_and_slopes(wald.best_known_x(lines)),
        "c": own[:, 1:],
        "d": height_and_slopes(at)[:, :1],
    }
    return {letter: _restricted(lines, at, alike) for letter, alike in restrictions.items()}


class ResidualSum(NamedTuple):
    sse: Array
    df: Array


def _restrictions(model: Model, at: Array) -> dict[str, FRatio]:
    """The test of each smaller model against model A."""
    return {"b": lines_ratio(model), "c": slopes_ratio(model), "d": intercepts_ratio(model, at)}


def _residual_sums(model: Model, restrictions: dict[str, FRatio]) -> dict[str, ResidualSum]:
    lines = model.lines
    sse, status = lines.residuals.total, model.fitted_status
    sums = {"a": ResidualSum(blank(status, sse), blank(status, lines.residuals.df))}
    for letter, (f, df_num, _, status) in restrictions.items():
        extra = f * lines.variance * df_num
        sums[letter] = ResidualSum(
            blank(status, sse + extra), blank(status, lines.residuals.df + df_num)
        )
    return sums


def residual_sums_of(model: Model, at: Array) -> dict[str, ResidualSum]:
    """For models "a" to "d". It takes far less tracing than their coefficients do."""
    model = model.classical
    return _residual_sums(model, _restrictions(model, at))


def _at_point(model: Model, request: Request) -> NestedModels:
    return nested_of(model, model.covariates_at(request.points))


def nested_of(model: Model, covariates: Array) -> NestedModels:
    model = model.classical
    lines, moments, status = model.lines, model.moments, model.status
    at, kept = lines.local(covariates), lines.usable
    uncorrected = total(moments.cross[:, -1, -1] + moments.weight * moments.mean[:, -1] ** 2)

    def row(test: ModelTest) -> AnovaRow:
        mean_square = test.statistic * lines.variance
        return AnovaRow(
            **vars(test), sum_of_squares=mean_square * test.df_num, mean_square=mean_square
        )

    restrictions = _restrictions(model, covariates)
    residuals = _residual_sums(model, restrictions)

    def finish(coefficients: _Coefficients, letter: str) -> NestedModel:
        sse, df = residuals[letter]
        has_slope = has_line = kept & has_numbers(status)
        if lines.aliasing is not None:
            alone, is_compared = lines.aliasing.alone, has_numbers(model.slopes_status)
            has_line &= alone.line
            has_slope = alone.slope & (kept & is_compared if letter in "ac" else has_slope)

        def slopes(value: Array) -> Array:
            return model.spec.outward(jnp.where(has_slope[:, None], value, jnp.nan))

        return NestedModel(
            jnp.where(has_line, coefficients.intercept + lines.centres.origin[-1], jnp.nan),
            slopes(coefficients.slope),
            jnp.where(has_line, jnp.sqrt(coefficients.intercept_variance * (sse / df)), jnp.nan),
            slopes(jnp.sqrt(coefficients.slope_variance * (sse / df))),
            sse,
            uncorrected - sse,
            df,
        )

    same_line, same_slope, same_intercept = map(row, all_tested(*restrictions.values()))
    return NestedModels(
        **{letter: finish(found, letter) for letter, found in _all_models(lines, at).items()},
        equal_lines=same_line,
        equal_slopes=same_slope,
        equal_intercepts=same_intercept,
        status=status,
    )


def nested_models(fit: Fit, *, at: ArrayLike = 0) -> NestedModels:
    """Alvord's models A to D, with the ANOVA table of B, C and D against A.

    Intercepts are heights at x = `at`, which is also where model D's lines meet. Sums of squares
    belong to classical least squares, so all of this uses the pooled covariance. A fit with
    clusters is refused.

    Args:
        fit: From `fit` or one of its variants.
        at: The value of x at which intercepts are taken, and model D's lines meet.

    >>> import jaxreg
    >>> models = jaxreg.nested_models(jaxreg.fit(*jaxreg.datasets.arrays("eqslo")))
    >>> print(f"pooled slope {models.c.slope[0]:.1f}, SSE {models.c.sse:.1f}")
    pooled slope 2.5, SSE 3.8
    """
    if state_of(fit).spec.is_clustered:
        raise ValueError(
            "nested_models takes the rows to be independent, and this fit has clusters. For its "
            "tests, use equal_lines, equal_slopes and equal_intercepts."
        )
    return infer(
        _at_point, of_groups(fit, "nested_models", "Use equal_lines and equal_slopes."), at=at
    )
