"""Alvord's four nested models and their analysis of variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core.algebra import diagonal, divide, dot, matvec, outer, quadratic, sweep, total
from jaxreg._core.result import Result
from jaxreg._core.status import blank, has_numbers
from jaxreg._fitting.lines import Lines
from jaxreg._fitting.model import Fit, Model, sums_of
from jaxreg._fitting.moments import pool
from jaxreg._fitting.solver import solve
from jaxreg._inference.hypotheses import (
    ModelTest,
    all_tested,
    intercepts_ratio,
    lines_ratio,
    slopes_ratio,
)
from jaxreg._inference.request import Request, infer
from jaxreg._inference.wald import Wald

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


def _separate(lines: Lines, at: Array) -> _Coefficients:
    design = lines.design.moved(at - lines.centre).within_groups()
    return _Coefficients(lines.level_at(at), lines.slope, design.level, diagonal(design.slope))


def _common_slope(lines: Lines, at: Array) -> _Coefficients:
    """From a model in which x is among the common variables."""
    r, (blocks, loading, shared) = at.size, lines.design.unpacked()
    step = jnp.zeros_like(lines.common_slope).at[:r].set(at - lines.centres.grand_mean[:r])
    intercept = lines.level + dot(lines.common_slope, step)
    variance = blocks.level + quadratic(shared, loading.level + step)
    return _Coefficients(intercept, lines.common_slope[:r], variance, diagonal(shared)[:r])


def _common_intercept(lines: Lines, at: Array) -> _Coefficients:
    """Model A's intercepts are pooled by precision, and each line is pulled through the result."""
    offset = at - lines.centre
    blocks, loading, shared = lines.design.moved(offset).unpacked()
    precision = divide(1.0, blocks.level)
    share = divide(precision, total(precision))
    level, through = lines.level_at(at), total(share[:, None] * loading.level, 0)
    miss, lean = level - dot(share, level), loading.level - through
    known = diagonal(shared) > 0
    information = total(lines.control_cross + precision[:, None, None] * outer(lean, lean), 0)
    pull = total((precision * miss)[:, None] * lean, 0)
    common = sweep(jnp.where(outer(known, known), information, 0), -pull[:, None])
    change, gain = common.solution[:, 0], blocks.cross * precision[:, None]
    slope = lines.slope + matvec(loading.slope, change) - gain * (miss + dot(lean, change))[:, None]
    # The slopes' variance given the intercept, arranged so that one covariate cancels nothing.
    spread = diagonal(blocks.slope)
    given = spread * lines.design.blocks.level[:, None]
    if lines.n_free > 1:
        given += jnp.maximum(spread * dot(blocks.cross, offset)[:, None] - blocks.cross**2, 0)
    pooled = divide(1.0, total(precision))
    return _Coefficients(
        dot(share, level) + dot(through, change),
        slope,
        pooled + quadratic(common.inverse, through),
        given * precision[:, None]
        + gain**2 * pooled
        + quadratic(common.inverse, loading.slope - outer(gain, lean)),
    )


class ResidualSum(NamedTuple):
    sse: Array
    df: Array


def _restrictions(model: Model, at: Array) -> dict[str, Wald]:
    """The test of each smaller model against model A."""
    return {"b": lines_ratio(model), "c": slopes_ratio(model), "d": intercepts_ratio(model, at)}


def _residual_sums(model: Model, restrictions: dict[str, Wald]) -> dict[str, ResidualSum]:
    lines = model.lines
    sse = total(lines.residuals.sse)
    sums = {"a": ResidualSum(blank(model.status, sse), blank(model.status, lines.residuals.df))}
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


def nested_of(model: Model, request: Request) -> NestedModels:
    model = model.classical
    lines, moments, status = model.lines, model.moments, model.status
    at, kept = lines.local(request.points), lines.usable & has_numbers(status)
    uncorrected = total(moments.cross[:, -1, -1] + moments.weight * moments.mean[:, -1] ** 2)

    def row(test: ModelTest) -> AnovaRow:
        mean_square = test.statistic * lines.variance
        return AnovaRow(
            **vars(test), sum_of_squares=mean_square * test.df_num, mean_square=mean_square
        )

    restrictions = _restrictions(model, request.points)
    residuals = _residual_sums(model, restrictions)

    def finish(coefficients: _Coefficients, letter: str, base: Lines = lines) -> NestedModel:
        sse, df = residuals[letter]

        def slopes(value: Array) -> Array:
            return model.spec.outward(jnp.where(kept[:, None], value, jnp.nan))

        return NestedModel(
            jnp.where(kept, coefficients.intercept + base.centres.origin[-1], jnp.nan),
            slopes(coefficients.slope),
            jnp.where(kept, jnp.sqrt(coefficients.intercept_variance * (sse / df)), jnp.nan),
            slopes(jnp.sqrt(coefficients.slope_variance * (sse / df))),
            sse,
            uncorrected - sse,
            df,
        )

    same_line, same_slope, same_intercept = map(row, all_tested(*restrictions.values()))
    single = solve(jax.tree.map(lambda leaf: leaf[None], pool(moments)), lines.n_free, lines.n_free)
    return NestedModels(
        a=finish(_separate(lines, at), "a"),
        b=finish(_separate(single, single.local(request.points)), "b", single),
        c=finish(_common_slope(model.parallel, at), "c"),
        d=finish(_common_intercept(lines, at), "d"),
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
    if sums_of(fit).spec.is_clustered:
        raise ValueError(
            "nested_models takes the rows to be independent, and this fit has clusters. For its "
            "tests, use equal_lines, equal_slopes and equal_intercepts."
        )
    return infer(nested_of, fit, at=at)
