"""Everything that was found in one study, as NumPy arrays over datasets and pairs."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxreg._across.pooling import PooledEffect, pool_effects
from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import Span
from jaxreg._core.types import AnyArray, PyTree, Selection
from jaxreg._fitting.dispatch import estimator_of
from jaxreg._fitting.moments.group_lines import Faults
from jaxreg._fitting.state import Fit
from jaxreg._inference.anova.nested import NestedModels
from jaxreg._inference.differences import differences_of, lines_along
from jaxreg._inference.effects import PAIR_EFFECTS, common_slopes_of
from jaxreg._inference.potency import median_doses_of
from jaxreg._inference.regions.results import CurveRegion, RegionKind, Stretch, as_stretches
from jaxreg._inference.request import Request
from jaxreg._inference.t_tests import Effect
from jaxreg._runtime.compilation import bind
from jaxreg._study.coverage import Coverage, short_ranges
from jaxreg._study.finding import Finding
from jaxreg._study.naming.words import FocalNaming, Naming
from jaxreg._study.optional.bootstrap import bootstrap_limits
from jaxreg._study.optional.potthoff import rank_tests
from jaxreg._study.optional.questions import (
    curvature_test,
    equivalence_of,
    planned_contrasts,
    relative_potencies,
    tallies,
)
from jaxreg._study.options import Options
from jaxreg._study.response import response_distance
from jaxreg._study.standard import (
    GapsAtPoints,
    GroupFits,
    bands_of,
    classical_pvalues_of,
    covariates_of,
    diagnosis_of,
    group_fits_of,
    hazards_tests,
    nested_at_zero,
    pair_effects_of,
    scanned_regions,
    standard_findings,
)
from jaxreg._study.study import EVERY, Study
from jaxreg._study.terms import (
    Ancova,
    FactorTests,
    MainEffect,
    ancova_of,
    main_effects_of,
    terms_of,
)

if TYPE_CHECKING:
    from jaxreg._study.checks.running import Checked, Checks

_HANDFUL = 6


class Interaction(NamedTuple):
    """The test that an effect is the same in all of a split's levels, (outcomes, pairs)."""

    pvalue: np.ndarray
    adjusted: np.ndarray
    """Over all the splits, outcomes and pairs."""


@dataclasses.dataclass(frozen=True)
class Findings:
    """What only some readers need is computed when it is first asked for."""

    study: Study
    options: Options
    naming: Naming
    fit: Fit
    is_fitted: np.ndarray
    """Whether each group has fitted values, even if its height is lost, (datasets, groups)."""
    by_name: dict[str, Finding]
    adjusted: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Each finding's p-values, adjusted over all the studies of the call."""
    interactions: dict[str, Interaction] = dataclasses.field(default_factory=dict)
    """Under `by_each`, for each effect. The whole table's are NaN."""
    known_pooled: dict[str, PooledEffect] = dataclasses.field(default_factory=dict)
    _regions: dict[str, CurveRegion] = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> PyTree:
        return self.by_name[name].result

    def __contains__(self, name: str) -> bool:
        return name in self.by_name

    def __iter__(self) -> Iterator[Finding]:
        return iter(self.by_name.values())

    @property
    def pair_status(self) -> np.ndarray:
        """Whether each pair's separate lines could be compared, (datasets, pairs)."""
        return self["safer_ancova"].status

    def compared_pairs(self, dataset: int) -> list[int]:
        return np.flatnonzero(has_numbers(self.pair_status[dataset])).tolist()

    @property
    def slopes_status(self) -> np.ndarray:
        """The same for their slopes, which may be compared where their heights cannot."""
        if "slope_difference" not in self:
            of_all = self["equal_slopes"].status[:, None]
            return np.where(has_numbers(of_all), of_all, self.pair_status)
        status = self["slope_difference"].status
        return status if status.ndim == 2 else status[..., 0]

    @property
    def is_compared(self) -> np.ndarray:
        """Whether all of a dataset's groups could be compared, at least in slope."""
        return np.asarray(has_numbers(self.fit.status) | (self.fit.status == Status.SLOPES_ONLY))

    @cached_property
    def has_only_slopes(self) -> bool:
        """Whether slopes were compared, and no heights in any dataset."""
        return bool(has_numbers(self.slopes_status).any() & ~has_numbers(self.pair_status).any())

    @property
    def leading_effect(self) -> str:
        """By which many datasets are summed up."""
        is_moderated = self.study.spec.is_focal and not self.options.has_chosen_points
        has_no_average = self.options.gap_effect == "average_distance" and not self.overlaps.any()
        has_one_slope = "slope_difference" in self and self["slope_difference"].estimate.ndim == 2
        if (is_moderated or self.has_only_slopes or has_no_average) and has_one_slope:
            return "slope_difference"
        return self.options.gap_effect

    @cached_property
    def overlaps(self) -> np.ndarray:
        """Whether each pair's groups share a range of every covariate, (datasets, pairs)."""
        of_pairs = self.study.group_ranges[:, self.options.pairs]
        return np.asarray((of_pairs[..., 0].max(2) <= of_pairs[..., 1].min(2)).all(-1))

    @cached_property
    def has_short_range(self) -> np.ndarray:
        return short_ranges(self.study, self.is_fitted)

    def as_answer(self, name: str, effect: Effect) -> Effect:
        """An average gap is no answer where the groups share no range of x, so it is blanked."""
        if name != "average_distance":
            return effect
        fields = ("estimate", "statistic", "pvalue", "low", "high")
        blanked = {own: np.where(self.overlaps, getattr(effect, own), np.nan) for own in fields}
        return effect._replace(**blanked)

    @property
    def has_line(self) -> np.ndarray:
        """Whether a group's own height and slopes are known, (datasets, groups)."""
        return np.isfinite(self.fit.intercept)

    @property
    def rows_in_lines(self) -> np.ndarray:
        """The rows that all results but ANCOVA rest on: those of the groups with a line."""
        return np.where(self.is_fitted, self.fit.count, 0).sum(-1)

    def rows_of_pair(self, dataset: int, pair: int) -> np.ndarray:
        """The reference's and the other group's. A focal variable has just one count."""
        return np.asarray(self.fit.count[dataset, list(dict.fromkeys(self.options.pairs[pair]))])

    @property
    def is_simultaneous(self) -> bool:
        """Whether the simultaneous results hold over more than the pointwise ones do."""
        request = self.options.request
        over_pairs = request.over_pairs and len(self.study.groups) > 2
        return request.over_x or over_pairs or request.n_outcomes > 1

    def spans(self, dataset: int, group: int) -> list[Span]:
        """A group's range of each covariate."""
        ranges = self.study.observed(dataset, [group])
        return [
            Span(low, high, self.study.is_date(name), self.study.has_two_values)
            for name, (low, high) in zip(self.study.roles.x, ranges)
        ]

    def coverage(self, dataset: int, pair: int) -> list[Coverage]:
        """For each covariate."""
        return list(map(Coverage, *(self.spans(dataset, g) for g in self.options.pairs[pair])))

    def regions(self, name: str) -> CurveRegion:
        """A finding's regions as stretches, with axes (datasets, pairs). They are not yet cut."""
        if isinstance(region := self[name], CurveRegion):
            return region
        if name not in self._regions:
            self._regions[name] = as_stretches(region)
            if (split := np.flatnonzero((region.kind == RegionKind.SPLIT).any(1))).size:
                self._regions[name] = self._rescanned(name, self._regions[name], split)
        return self._regions[name]

    def _rescanned(self, name: str, regions: CurveRegion, datasets: np.ndarray) -> CurveRegion:
        request = self.options.request_for(self.study, datasets)
        request = Request(request.alpha, pairs=request.pairs) if name == "region" else request

        def replaced(every: np.ndarray, some: np.ndarray) -> np.ndarray:
            spare = [(0, 0), *((0, b - a) for a, b in zip(every.shape[1:], some.shape[1:]))]
            every = np.pad(every, spare)
            every[datasets] = some
            return every

        scanned = self.options.by_pair(self.study.compute(scanned_regions, request, datasets))
        return jax.tree.map(replaced, regions, scanned)

    def stretches(
        self, dataset: int, pair: int, name: str = "simultaneous_region"
    ) -> list[Stretch]:
        region = take(self.regions(name), (dataset, pair))
        every = map(Stretch, region.low.tolist(), region.high.tolist(), region.signs.tolist())
        return [stretch for stretch in every if stretch.sign]

    def shared_stretches(self, dataset: int, pair: int) -> list[Stretch]:
        """Where a pair differs and both groups have data."""
        return self.coverage(dataset, pair)[0].shared(self.stretches(dataset, pair))

    @property
    def has_errors(self) -> np.ndarray:
        """Whether a group has a line with standard errors, (datasets, groups)."""
        return self.is_fitted & (self.fit.group_status != Status.TOO_FEW_CLUSTERS)

    @cached_property
    def terms(self) -> FactorTests | None:
        crossing = self.study.crossing
        return crossing and terms_of(self.study, crossing, self.has_errors)

    @cached_property
    def main_effects(self) -> list[MainEffect]:
        crossing, options = self.study.crossing, self.options
        assert crossing is not None
        request = Request(options.alpha, alternative=options.alternative)
        return list(main_effects_of(self.study, crossing, request, options.is_parallel))

    @cached_property
    def ancova(self) -> Ancova:
        return ancova_of(self.study)

    @cached_property
    def common_slopes(self) -> Effect:
        return self.study.compute(bind(common_slopes_of, True), Request(self.options.alpha))

    def classical_pvalues(self, dataset: int) -> dict[str, Array]:
        """Of the tests under the model's own variance, if the default has taken its place."""
        if not self.study.spec.has_classical_twin:
            return {}
        return take(self.study.compute(classical_pvalues_of, Request(), [dataset]), 0)

    @cached_property
    def checked(self) -> "Checked":
        from jaxreg._study.checks.running import run_checks  # SciPy is slow to import.

        return run_checks(self)

    @property
    def checks(self) -> "Checks":
        return self.checked.checks

    @property
    def variances_differ(self) -> np.ndarray:
        """Between each dataset's groups."""
        if "equal_variances" not in self:
            return np.zeros(self.study.n_datasets, bool)
        return self.adjusted["equal_variances"] < self.options.alpha

    @cached_property
    def diagnosis(self) -> Faults:
        return self.study.compute(diagnosis_of, Request())

    @cached_property
    def group_fits(self) -> GroupFits:
        return self.study.compute(group_fits_of, Request(self.options.alpha))

    @cached_property
    def median_doses(self) -> Effect | None:
        """Each group's ED50, with axes (datasets, groups)."""
        if "relative_potency" not in self or self.study.spec.family != "binomial":
            return None
        return self.study.compute(median_doses_of, Request(self.options.alpha))

    @cached_property
    def family(self) -> dict[str, PyTree]:
        """The effects again, holding over each dataset's pairs. Empty for two groups."""
        request = self.options.family_request
        return {} if request is None else self.study.compute(pair_effects_of, request)

    def leading(self, name: str) -> PyTree:
        """An effect as a report leads with it: over the pairs, if it has such a form."""
        return self.as_answer(name, self.family.get(name) or self[name])

    @property
    def pooled_effects(self) -> list[str]:
        """Those that the tables pool over the subgroups."""
        has_subgroups = self.study.roles.by or self.options.has_splits
        return [name for name in PAIR_EFFECTS if name in self and has_subgroups]

    def pooled(self, name: str) -> PooledEffect:
        """An effect over the subgroups, with axes (outcomes, pairs) and any covariates."""
        if name not in self.known_pooled:
            self.known_pooled[name] = self._over_subgroups(self[name])
        return self.known_pooled[name]

    def pool_with(self, others: list["Findings"], name: str) -> None:
        """In one call with the studies of the same subgroups' other outcomes."""
        every = [self, *others]
        together = jax.tree.map(
            lambda *leaves: np.stack(leaves, 1).reshape(-1, *leaves[0].shape[1:]),
            *(findings[name] for findings in every),
        )
        pooled = self._over_subgroups(together)
        for outcome, findings in enumerate(every):
            findings.known_pooled[name] = take(pooled, np.s_[outcome : outcome + 1])

    def _over_subgroups(self, effect: Effect) -> PooledEffect:
        shape = len(self.study.subgroups), len(effect.estimate) // len(self.study.subgroups)
        estimate, stderr, df = (
            np.moveaxis(np.asarray(values).reshape(*shape, *values.shape[1:]), 0, -1)
            for values in (effect.estimate, effect.stderr, effect.df)
        )
        estimate = np.where(self.study.lacks_label, np.nan, estimate)
        with self.study.backend.for_statistics().active():
            alpha, alternative = self.options.alpha, self.options.alternative
            pooled = pool_effects(estimate, stderr, df=df, alpha=alpha, alternative=alternative)
            return jax.device_get(pooled)

    @property
    def is_pooled(self) -> bool:
        """Whether the subgroups are enough to be read as a sample. A handful are each their own."""
        return len(self.study.subgroups) > _HANDFUL and not self.options.has_splits

    @cached_property
    def at_common_x(self) -> tuple[np.ndarray, PooledEffect]:
        """The rounded mean x of all subgroups, and their gaps there, pooled as in `overall`.

        The other gaps are each at its subgroup's own x, and so vary even among identical lines.
        """
        moments = self.study.state.moments
        weight = np.where(self.is_fitted, moments.weight, 0)[..., None]
        total = (weight * np.where(weight > 0, moments.mean[..., :-1], 0)).sum((0, 1))
        mean = total[: len(self.study.roles.x)] / (weight.sum() or 1)
        mean = np.exp(mean) if self.study.spec.curve == "log" else mean
        ends = self.study.observed(EVERY)
        width = np.nan_to_num(ends[..., 1].max(0) - ends[..., 0].min(0), posinf=0, neginf=0)
        width = mean if self.study.spec.curve == "log" else width
        step = 10 ** (np.floor(np.log10(np.where(width > 0, width, 1))) - 2)
        point = np.round(mean / step) * step + 0.0
        request = Request(self.options.alpha, pairs=self.options.request.pairs)
        gaps = self.study.compute(differences_of, self._along(request, point[None]))
        return point, self._over_subgroups(take(self.options.by_pair(gaps), np.s_[:, :, 0]))

    def shrunken(self, name: str) -> np.ndarray:
        """In the shape of the effect's estimates. The whole table has none."""
        if not self.study.roles.by:
            return np.full_like(self[name].estimate, np.nan)
        shrunken = np.moveaxis(np.asarray(self.pooled(name).shrunken), -1, 0)
        return shrunken.reshape(self[name].estimate.shape)

    def nested(self, datasets: Selection = EVERY) -> NestedModels:
        return self.study.with_nested_models.compute(nested_at_zero, Request(), datasets)

    def bands(self, points: np.ndarray, datasets: Selection = EVERY) -> GapsAtPoints:
        """The differences at points (n, r), with axes (datasets, pairs, n)."""
        request = self._along(self.options.request_for(self.study, datasets), points)
        return self.options.by_pair(self.study.compute(bands_of, request, datasets))

    def heights(self, points: np.ndarray, dataset: int, focal: np.ndarray | None = None) -> Effect:
        """Each group's line at points (n, r), with axes (groups, n). `focal` takes their place."""
        request = self._along(Request(self.options.alpha, focal=focal), points)
        return take(self.study.compute(lines_along, request, [dataset]), 0)

    def covariates_at(self, points: np.ndarray, dataset: int) -> tuple[AnyArray, AnyArray]:
        """The model's, at points (n, r); and at the point of its intercepts."""
        if not self.study.spec.is_curve:
            return points, np.zeros(points.shape[-1])
        request = self._along(Request(), points)
        return take(self.study.compute(covariates_of, request, [dataset]), 0)

    def _along(self, request: Request, points: np.ndarray) -> Request:
        return request._replace(points=self.study.spec.as_points(points), is_grid=True)

    @cached_property
    def differences(self) -> GapsAtPoints | None:
        if (points := self.options.points) is None:
            return None
        request = self.options.request_for(self.study)._replace(
            alternative=self.options.alternative
        )
        return self.options.by_pair(self.study.compute(bands_of, self._along(request, points)))

    @cached_property
    def predictions(self) -> Effect | None:
        """Each group's line at the chosen points, with axes (datasets, groups, points)."""
        spec, points = self.study.spec, self.options.points
        if points is None or spec.is_focal or not spec.offers("predict"):
            return None
        return self.study.compute(lines_along, self._along(Request(self.options.alpha), points))

    @cached_property
    def family_differences(self) -> Effect | None:
        """At each point, holding over the pairs."""
        request, points = self.options.family_request, self.options.points
        if request is None or points is None:
            return None
        return self.study.compute(differences_of, self._along(request, points))


_OPTIONAL = {
    "linearity": curvature_test,
    "tally": tallies,
    "potthoff": rank_tests,
    "potency": relative_potencies,
    "bootstrap": bootstrap_limits,
}


def find(study: Study, options: Options) -> Findings:
    """Run the standard statistics, and the optional ones that were asked for."""
    naming = (FocalNaming if study.spec.is_focal else Naming)(study, options)
    fit, is_fitted, results = standard_findings(study, options, naming.titles)
    if estimator_of(study.spec).margins is not None:
        results.append(response_distance(study, options))
    if study.state.hazards is not None:
        results += hazards_tests(study)
    if options.contrast:
        results += planned_contrasts(study, options)
    for name in options.optional:
        results += _OPTIONAL[name](study, options)
    findings = Findings(study, options, naming, fit, is_fitted, {f.name: f for f in results})
    if options.gap_effect == "difference" or "difference" in options.margins:
        findings.by_name["difference"] = _at_first_point(findings)
    for name in options.margins:
        effect = findings.as_answer(name, findings[name])
        test = equivalence_of(study, options, findings.by_name[name], effect)
        findings.by_name[test.name] = test
    return findings


def _at_first_point(findings: Findings) -> Finding:
    """The effect by which many datasets are summed up, if the user chose points."""
    assert findings.differences is not None and findings.options.points is not None
    effect = take(findings.differences.pointwise, np.s_[:, :, 0])
    title = f"{findings.naming.gap} at {findings.naming.point(findings.options.points[0])}"
    return Finding("difference", title, effect, by_pair=True, is_tabulated=False)
