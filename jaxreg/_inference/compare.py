"""The standard comparison of regression lines: every test, effect and region in one call."""

import math
from functools import partial
from typing import Generic, NamedTuple, TypeVar, Unpack, cast

import jax.numpy as jnp
from jax import Array

from jaxreg._core import platforms
from jaxreg._core.choices import Alternative
from jaxreg._core.result import Result
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.design.arguments import ModelOptions, checked_data, spelled_out
from jaxreg._fitting.dispatch import run_on_data
from jaxreg._fitting.estimates.gap import Estimate
from jaxreg._fitting.estimates.wald import Wald, f_ratio
from jaxreg._fitting.fitted_model import FittedModel
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit
from jaxreg._inference import effects, hypotheses
from jaxreg._inference.anova.variances import variances_test
from jaxreg._inference.hypotheses import FTest, ModelTest, tested
from jaxreg._inference.regions.johnson_neyman import regions_of
from jaxreg._inference.regions.results import AnyRegion, Region
from jaxreg._inference.request import Pairs, Request, Within, checked_request, from_operands, infer
from jaxreg._inference.standard_scale import StandardScale
from jaxreg._inference.t_tests import Effect, t_ratio
from jaxreg.distributions._tails import t_upper

RegionType = TypeVar("RegionType", bound=AnyRegion, covariant=True)
_TABLED_DF = 1024
"""With more datasets than this and no more rows, the CPU looks critical values up in a table.
An accelerator computes them sooner.
"""


class Comparison(Result, Generic[RegionType]):
    """A `Fit` with its tests, overall effects and regions.

    With more than two groups the effects and regions have an axis of pairs.

    Attributes:
        fit: The lines.
        equal_lines, equal_slopes, equal_intercepts, equal_adjusted_means, equal_variances: Each
            test, as the function of its name gives it. A focal variable has no `equal_variances`.
        ancova, safer_ancova, average_distance: Each effect, in the same way.
        region: The pointwise Johnson-Neyman region.
        simultaneous_region: The one that holds for all x and all pairs together.
        status: That of the fit.
    """

    fit: Fit
    equal_lines: ModelTest
    equal_slopes: ModelTest
    equal_intercepts: ModelTest
    equal_adjusted_means: ModelTest
    equal_variances: FTest | None
    ancova: Effect
    safer_ancova: Effect
    average_distance: Effect
    region: RegionType
    simultaneous_region: RegionType
    status: Array


class _LineTests(NamedTuple):
    """The four F tests that the groups agree."""

    equal_lines: ModelTest
    equal_slopes: ModelTest
    equal_intercepts: ModelTest
    equal_adjusted_means: ModelTest


def _tests_of_two_lines(model: Model, ancova: Effect, zero: Array) -> _LineTests:
    """For two groups and one covariate, each Wald statistic is a sum of squared t ratios."""
    gap, df = model.gaps(None), model.lines.df_rule.df

    def squared(estimate: Estimate) -> ModelTest:
        _, t, t_df = t_ratio(estimate)
        return tested(f_ratio(Wald(t**2, 1, estimate.status), df), 2 * t_upper(jnp.abs(t), t_df))

    scale = StandardScale.of(gap)
    return _LineTests(
        tested(f_ratio(Wald(scale.t_level**2 + scale.t_slope**2, 2, scale.status), df)),
        squared(gap.slope_along(0)),
        squared(gap.at(zero)),
        tested(f_ratio(Wald(ancova.statistic**2, 1, ancova.status), ancova.df), ancova.pvalue),
    )


def _has_one_gap(model: Model, request: Request) -> bool:
    """Whether two lines are compared, on the same df at every x, and in both directions."""
    is_one_line = request.pairs is None and model.spec.n_covariates == 1
    return is_one_line and model.lines.df_rule.is_classical and not request.direction


def _line_tests(model: Model, request: Request, ancova: Effect) -> _LineTests:
    zero = model.zero
    ratios: list[hypotheses.RatioOf] = [
        hypotheses.lines_ratio,
        hypotheses.slopes_ratio,
        partial(hypotheses.intercepts_ratio, at=zero),
        hypotheses.adjusted_means_ratio,
    ]
    if _has_one_gap(model, request):
        tests = list(_tests_of_two_lines(model, ancova, zero))
    else:
        tests = hypotheses.all_tested(*(ratio_of(model) for ratio_of in ratios))
    return _LineTests(
        *(hypotheses.with_effect_size(test, model, ratio) for test, ratio in zip(tests, ratios))
    )


def comparison_of(model: FittedModel, request: Request) -> Comparison[AnyRegion]:
    one_point = request.one_at_a_time
    ancova = effects.ancova_of(model, one_point)
    return Comparison(
        fit=model.fit(),
        **_line_tests(model, request, ancova)._asdict(),
        equal_variances=variances_test(model) if model.spec.offers("equal_variances") else None,
        ancova=ancova,
        safer_ancova=effects.safer_ancova_of(model, one_point),
        average_distance=effects.average_distance_of(model, one_point),
        region=regions_of(model, one_point.two_sided),
        simultaneous_region=regions_of(model, request.two_sided),
        status=model.status,
    )


def summarize(
    fit: Fit,
    *,
    alpha: float = 0.05,
    within: Within = None,
    pairs: Pairs = None,
    n_outcomes: int = 1,
    alternative: Alternative = "two-sided",
) -> Comparison[AnyRegion]:
    """The tests, effects and regions of a fit.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        within, n_outcomes: The family of the simultaneous region, as in `band`.
        pairs: As in `difference`.
        alternative: For the effects, as in `difference`. The tests and regions are two-sided.

    >>> import jaxreg
    >>> summary = jaxreg.summarize(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{summary.equal_slopes.statistic:.2f}")
    4.83
    """
    options = {
        "within": within,
        "pairs": pairs,
        "n_outcomes": n_outcomes,
        "alternative": alternative,
    }
    return infer(comparison_of, fit, alpha=alpha, simultaneous=True, **options)


@spelled_out()
def compare(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
    n_groups: int = 2,
    **options: Unpack[ModelOptions],
) -> Comparison[Region]:
    """`fit` and `summarize` in one call, which is the fastest way to get both.

    Args:
        x, y, group, n_groups: As in `fit`.
        alpha: One less the confidence level.
        alternative: As in `summarize`.
        options: As in `fit`.

    >>> import jaxreg
    >>> result = jaxreg.compare(*jaxreg.datasets.arrays("whiteside"))
    >>> print(f"{result.equal_slopes.pvalue:.5f}")
    0.00483
    """
    data = checked_data(x, y, group, options, n_groups=n_groups)
    request = checked_request(data.spec, alpha=alpha, simultaneous=True, alternative=alternative)
    is_tabled = data.spec.has_whole_df and data.y.shape[-1] <= _TABLED_DF < math.prod(data.shape)
    if is_tabled and platforms.holding(data) == platforms.CPU:
        request = request._replace(max_df=_TABLED_DF)
    comparison = run_on_data(from_operands(comparison_of), data, **request.operands(data.spec))
    return cast(Comparison[Region], comparison)
