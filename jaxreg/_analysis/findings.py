"""Everything that an analysis found, as NumPy arrays over datasets and pairs."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxreg._across.multiplicity import adjust_pvalues
from jaxreg._analysis.finding import Finding
from jaxreg._analysis.naming import Naming
from jaxreg._analysis.optional import OPTIONAL
from jaxreg._analysis.options import Options
from jaxreg._analysis.standard import (
    Bands,
    Diagnosis,
    Outline,
    bands_of,
    diagnosis_of,
    nested_at_zero,
    outline_of,
    standard_findings,
)
from jaxreg._analysis.study import EVERY, Datasets, Study
from jaxreg._core.batching import take
from jaxreg._core.text import Span
from jaxreg._core.types import PyTree
from jaxreg._fitting.model import Fit
from jaxreg._inference.effects import adjusted_means_of
from jaxreg._inference.judging import Effect
from jaxreg._inference.nested import NestedModels
from jaxreg._inference.request import Request


@dataclasses.dataclass(frozen=True)
class Findings:
    """What only some readers need is computed when it is first asked for."""

    study: Study
    options: Options
    naming: Naming
    fit: Fit
    by_name: dict[str, Finding]
    _adjusted: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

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

    @property
    def has_line(self) -> np.ndarray:
        """(datasets, groups)"""
        return np.isfinite(self.fit.intercept)

    @property
    def rows_in_lines(self) -> np.ndarray:
        """The rows that all results but ANCOVA rest on: those of the groups with a line."""
        return np.where(self.has_line, self.fit.count, 0).sum(-1)

    @property
    def is_simultaneous(self) -> bool:
        """Whether the simultaneous results hold over more than the pointwise ones do."""
        request = self.options.request
        over_pairs = request.over_pairs and len(self.study.groups) > 2
        return request.over_x or over_pairs or request.n_outcomes > 1

    def observed(self, dataset: int, pair: int) -> list[Span]:
        """The range of each covariate over a pair of groups."""
        ranges = self.study.observed(dataset, self.options.pairs[pair])
        return [
            Span(low, high, self.study.is_date(name))
            for name, (low, high) in zip(self.study.roles.x, ranges)
        ]

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return self.study.compute(diagnosis_of, Request())

    def adjusted(self, name: str) -> np.ndarray:
        """A finding's p-values, adjusted for all of them."""
        if name not in self._adjusted:
            self._adjusted[name] = pvalues = self[name].pvalue
            if pvalues.size > 1:
                with self.study.backend.for_statistics().active():
                    adjusted = adjust_pvalues(pvalues.ravel(), method=self.options.correction)
                self._adjusted[name] = np.asarray(adjusted).reshape(pvalues.shape)
        return self._adjusted[name]

    @cached_property
    def adjusted_means(self) -> Effect:
        return self.study.compute(adjusted_means_of, Request(self.options.alpha))

    def nested(self, datasets: Datasets = EVERY) -> NestedModels:
        return self.study.compute(nested_at_zero, Request(), datasets)

    def outline(self, dataset: int) -> Outline:
        return take(self.study.compute(outline_of, Request(), [dataset]), 0)

    def bands(self, points: np.ndarray, datasets: Datasets = EVERY) -> Bands:
        """The differences at points (n, r), with axes (datasets, pairs, n)."""
        request = self.options.request_for(self.study, datasets)
        request = request._replace(points=self.study.sums.spec.outward(points), is_grid=True)
        return self.options.by_pair(self.study.compute(bands_of, request, datasets))

    @cached_property
    def differences(self) -> Bands | None:
        return None if self.options.points is None else self.bands(self.options.points)


def find(study: Study, options: Options) -> Findings:
    """Run the standard statistics, and the optional ones that were asked for."""
    fit, results = standard_findings(study, options)
    for name in options.optional:
        results += OPTIONAL[name].load()(study, options)
    naming = Naming(study, options.pairs)
    return Findings(study, options, naming, fit, {finding.name: finding for finding in results})


class HasFindings:
    """The base of `Analysis`, through which the plots reach its findings."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings


def findings_of(analysis: HasFindings) -> Findings:
    if not isinstance(analysis, HasFindings):
        raise TypeError(
            f"This plot takes the result of jaxreg.analyze, got {type(analysis).__name__}."
        )
    return analysis._findings
