"""The statistics that every analysis has."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.status import Status
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.estimates.gap import for_pairs
from jaxreg._fitting.estimates.wald import Wald, f_ratio
from jaxreg._fitting.fitted_model import FittedModel
from jaxreg._fitting.model import Model
from jaxreg._fitting.moments.group_lines import Faults, faults_of
from jaxreg._fitting.moments.moments import extent_of
from jaxreg._fitting.state import Fit
from jaxreg._inference import hypotheses
from jaxreg._inference.anova.nested import (
    NestedModels,
    nested_of,
)
from jaxreg._inference.anova.variances import variances_test
from jaxreg._inference.compare import Comparison, comparison_of
from jaxreg._inference.differences import differences_of
from jaxreg._inference.effects import (
    adjusted_means_of,
    common_slope_of,
    own_slopes_of,
    pair_effects,
    slope_differences_of,
)
from jaxreg._inference.hypotheses import FTest
from jaxreg._inference.regions.johnson_neyman import crossings_from, region_of
from jaxreg._inference.regions.results import AnyRegion, CrossingPoint
from jaxreg._inference.request import Request
from jaxreg._inference.t_tests import Effect
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study


class _Standard(NamedTuple):
    comparison: Comparison[AnyRegion]
    slope_difference: Effect | None
    common_slope: Effect | None
    crossing_point: CrossingPoint | None
    is_fitted: Array


def _standard_of(model: FittedModel, request: Request) -> _Standard:
    comparison, crossing = comparison_of(model, request), None
    if model.spec.offers("crossing_point"):
        crossing = crossings_from(model, request.two_sided, comparison.region)
        crossing = crossing._replace(_region=None)  # The comparison holds it already.
    slopes = None if model.spec.bends else slope_differences_of(model, request.one_at_a_time)
    has_common = model.state.spec.offers("common_slope")
    common = common_slope_of(model, Request(request.alpha)) if has_common else None
    return _Standard(comparison, slopes, common, crossing, model.is_fitted)


def standard_findings(
    study: Study, options: Options, titles: Mapping[str, str]
) -> tuple[Fit, np.ndarray, list[Finding]]:
    """The fit, the groups that have fitted values, and the findings in their columns' order."""
    request = options.request_for(study)._replace(alternative=options.alternative)
    comparison, slopes, common, crossing, is_fitted = study.compute(_standard_of, request)

    def test(name: str) -> Finding:
        return Finding(name, titles.get(name, name.replace("_", " ")), getattr(comparison, name))

    def of_pairs(name: str, title: str, result: PyTree) -> Finding:
        title, result = titles.get(name, title), options.by_pair(result)
        return Finding(name, title, result, by_pair=True)

    findings = [
        test("equal_lines"),
        test("equal_slopes"),
        test("equal_intercepts"),
        test("equal_adjusted_means"),
        test("equal_variances"),
        Finding("common_slope", "common slope", common),
        of_pairs("slope_difference", "slope difference", slopes),
        of_pairs("ancova", "ANCOVA", comparison.ancova),
        of_pairs("safer_ancova", "safer ANCOVA", comparison.safer_ancova),
        of_pairs("average_distance", "average distance", comparison.average_distance),
    ]
    if study.spec.has_one_x:
        findings += [
            of_pairs("region", "region", comparison.region),
            of_pairs("simultaneous_region", "simultaneous region", comparison.simultaneous_region),
            of_pairs("crossing_point", "crossing point", crossing),
        ]
    return comparison.fit, np.asarray(is_fitted), [f for f in findings if f.result is not None]


def _hazards_tests_of(model: FittedModel, _: Request) -> list[FTest]:
    assert model.state.hazards is not None and model.state.hazards.drift is not None
    tests = []
    for statistic, df in zip(*model.state.hazards.drift):
        wald = Wald(statistic, df, model.slopes_status).failing(df < 1, Status.TOO_FEW_ROWS)
        ratio = f_ratio(wald, jnp.full_like(df, jnp.inf))
        tests.append(hypotheses.judged(FTest, ratio, hypotheses.tested(ratio).pvalue))
    return tests


def hazards_tests(study: Study) -> list[Finding]:
    """That the hazard ratios of the groups and x, and those of any controls, keep to one value."""
    of_lines, of_controls = study.compute(_hazards_tests_of, Request())
    findings = [Finding("proportional_hazards", "proportional hazards", of_lines)]
    if study.spec.n_controls:
        findings.append(Finding("proportional_controls", "the same for the controls", of_controls))
    return findings


def classical_pvalues_of(model: FittedModel, _: Request) -> dict[str, Array]:
    classical = model.classical
    ratios = {
        "equal_lines": hypotheses.lines_ratio(classical),
        "equal_slopes": hypotheses.slopes_ratio(classical),
        "equal_intercepts": hypotheses.intercepts_ratio(classical, classical.zero),
    }
    tests: dict[str, FTest] = dict(zip(ratios, hypotheses.all_tested(*ratios.values())))
    if classical.spec.offers("equal_variances"):
        tests["equal_variances"] = variances_test(classical)
    return {name: test.pvalue for name, test in tests.items()}


def scanned_regions(model: FittedModel, request: Request) -> AnyRegion:
    """Of lines, over the data's range."""
    extent = extent_of(model.moments)
    line = Curve("line", jnp.stack([extent.low.min(), extent.high.max()]))
    return for_pairs(partial(region_of, model, request, scanned=line), model.gaps(request.pairs))


def pair_effects_of(model: Model, request: Request) -> dict[str, Effect]:
    return {name: effect(model, request) for name, effect in pair_effects(model.spec).items()}


class GroupFits(NamedTuple):
    slopes: Effect
    adjusted_means: Effect | None
    residual_sd: Array
    r_squared: Array


def group_fits_of(model: FittedModel, request: Request) -> GroupFits:
    residuals = model.residuals
    is_known = model.is_fitted & (residuals.group_df >= 0.5) & model.spec.traits.has_error_variance
    sse, squares = jnp.where(is_known, residuals.sse, jnp.nan), model.moments.cross[:, -1, -1]
    return GroupFits(
        own_slopes_of(model, request),
        adjusted_means_of(model, request) if model.spec.offers("adjusted_means") else None,
        jnp.sqrt(sse / residuals.group_df),
        1 - sse / squares,
    )


class GapsAtPoints(NamedTuple):
    pointwise: Effect
    simultaneous: Effect


def bands_of(model: Model, request: Request) -> GapsAtPoints:
    return GapsAtPoints(
        differences_of(model, request.one_at_a_time), differences_of(model, request)
    )


def nested_at_zero(model: FittedModel, _: Request) -> NestedModels:
    return nested_of(model, model.zero)


def covariates_of(model: Model, request: Request) -> tuple[Array, Array]:
    """At the request's points, and where the intercepts are taken."""
    return jax.vmap(model.covariates_at)(request.points), model.zero


def focal_at_zero(model: Model, request: Request) -> Effect:
    """The focal variable's own coefficient."""
    return differences_of(model, request._replace(points=model.zero))


def diagnosis_of(model: FittedModel, _: Request) -> Faults:
    return faults_of(model.moments)
