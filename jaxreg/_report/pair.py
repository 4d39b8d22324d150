"""The part of a report that is about one pair of groups."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxreg._analysis.finding import Finding
from jaxreg._analysis.findings import Findings
from jaxreg._analysis.standard import Bands
from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import confidence, interval, number, position, pvalue
from jaxreg._core.types import PyTree
from jaxreg._inference.judging import Effect
from jaxreg._report import wording
from jaxreg._report.document import Block, Heading, Table

MAX_POINTS = 20


def _limits_text(limits: PyTree) -> str:
    doubt = " unreliable" * bool(limits.status == Status.LOST_RESAMPLES)
    return interval(limits.low, limits.high) + doubt


class PairReport:
    def __init__(self, findings: Findings, dataset: int, pair: int) -> None:
        self.findings, self.dataset, self.pair = findings, dataset, pair
        self.observed = findings.observed(dataset, pair)
        self.covariates = findings.naming.covariates
        at, level = f"at {', '.join(self.covariates)}", confidence(findings.options.alpha)
        self.header = [at, "estimate", "se", f"{level} interval", "p"]

    def result(self, name: str) -> PyTree:
        return take(self.findings[name], (self.dataset, self.pair))

    def blocks(self) -> Iterator[Block]:
        findings, contrast = self.findings, self.findings.naming.contrast(self.pair)
        yield Heading(f"Effects: {contrast}")
        yield from self._effects()
        if not has_numbers(findings.pair_status[self.dataset, self.pair]):
            return
        if findings.differences is not None:
            yield Heading(f"Differences at chosen points: {contrast}")
            yield self._differences(take(findings.differences, (self.dataset, self.pair)))
        sentences = list(self._regions()) if "region" in findings else []
        sentences += [
            finding.sentence(self.result(finding.name)) for finding in findings if finding.sentence
        ]
        if sentences:
            yield Heading(f"Where they differ: {contrast}")
            yield from sentences

    def _cells(self, effect: Effect, is_placed: bool) -> list[str]:
        at = ", ".join(map(position, np.ravel(effect.at), self.observed)) if is_placed else ""
        error = number(effect.stderr, 3) if hasattr(effect, "stderr") else ""
        limits = interval(effect.low, effect.high)
        return [at, number(effect.estimate), error, limits, pvalue(effect.pvalue)]

    def _effect_rows(self, finding: Finding, further: list[str]) -> Iterator[list[str]]:
        """One row, or one for each covariate. `further` are the titles of other intervals."""
        effect = self.result(finding.name)
        beside = {
            other.title: other.name for other in self.findings if other.beside == finding.name
        }
        is_placed = finding.name in ("safer_ancova", "average_distance")
        for index in np.ndindex(effect.estimate.shape):
            title = ", ".join([finding.title, *(self.covariates[i] for i in index)])
            row = [title, *self._cells(take(effect, index) if index else effect, is_placed)]
            for title in further:
                limits = self.result(beside[title]) if title in beside else None
                row.append("" if limits is None else _limits_text(take(limits, index)))
            yield row

    def _effects(self) -> Iterator[Block]:
        effects = [finding for finding in self.findings if finding.is_effect]
        if not has_numbers(self.findings.pair_status[self.dataset, self.pair]):
            effects = [finding for finding in effects if finding.has_own_status]
        further = list(dict.fromkeys(finding.title for finding in self.findings if finding.beside))
        rows = [row for finding in effects for row in self._effect_rows(finding, further)]
        yield Table(["effect", *self.header, *further], rows)
        for finding in effects:
            if finding.has_own_status and not has_numbers(
                status := self.result(finding.name).status
            ):
                yield f"{finding.title}: {Status(status).message}."

    def _differences(self, bands: Bands) -> Table:
        points = (take(bands, i) for i in range(min(len(bands.pointwise.estimate), MAX_POINTS)))
        rows = [
            [*self._cells(alone, True), interval(together.low, together.high)]
            for alone, together in points
        ]
        if not self.findings.is_simultaneous:
            return Table(self.header, [row[:-1] for row in rows])
        return Table([*self.header, "simultaneous"], rows)

    def _range_text(self, ends: Iterable[float]) -> str:
        return " to ".join(position(end, self.observed[0]) for end in ends)

    def _regions(self) -> Iterator[str]:
        findings, x, observed = self.findings, self.covariates[0], self.observed[0]
        yield f"Observed {x}: {self._range_text([observed.low, observed.high])}."
        leads = (
            {"simultaneous_region": f"For {self._family_text()}"}
            if findings.is_simultaneous
            else {}
        )
        leads["region"] = f"For one value of {x} chosen in advance"
        for name, lead in leads.items():
            sentence = wording.region_sentence(findings, self.result(name), self.pair, observed)
            yield f"{lead}: {sentence}"
        yield wording.crossing_sentence(findings, self.result("crossing_point"), observed)

    def _family_text(self) -> str:
        ends = self.findings.options.request_for(self.findings.study, [self.dataset]).within
        x_range = None if ends is None else f"from {self._range_text(np.ravel(ends))}"
        return wording.family_text(self.findings, x_range)
