"""The tables of a report that compare pairs of groups. All the pairs share each table."""

from collections.abc import Iterator

import numpy as np

from jaxreg._analysis.coverage import Coverage, is_covered
from jaxreg._analysis.finding import Finding
from jaxreg._analysis.findings import Findings
from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import confidence, interval, listed, number, position, pvalue
from jaxreg._core.types import AnyArray, PyTree
from jaxreg._inference.region_types import RegionKind, Stretch, stretches
from jaxreg._report import wording
from jaxreg._report.document import Block, Table, section

_MAX_PAIRS, _MAX_ROWS = 6, 20


def _limits_text(limits: PyTree) -> str:
    doubt = " unreliable" * bool(limits.status == Status.LOST_RESAMPLES)
    return interval(limits.low, limits.high) + doubt


def _first_rows(
    header: list[str], rows: list[list[str]], table: str, *layout: int
) -> Iterator[Block]:
    yield Table(header, rows[:_MAX_ROWS], *layout)  # type: ignore[arg-type]
    if len(rows) > _MAX_ROWS:
        yield f"{len(rows) - _MAX_ROWS:,} more are in the table of {table}."


class PairTables:
    def __init__(self, findings: Findings, dataset: int) -> None:
        self.findings, self.dataset, self.naming = findings, dataset, findings.naming
        self.pairs = np.flatnonzero(has_numbers(findings.pair_status[dataset])).tolist()
        self.method = wording.pair_method(findings)
        """Empty for two groups."""
        self.interval = f"{confidence(findings.options.alpha)} interval"
        self.x = ", ".join(self.naming.covariates)

    def blocks(self) -> Iterator[Block]:
        about = f", by {self.method}'s method" if self.method else f": {self.naming.contrast(0)}"
        yield from section(f"Effects{about}", self._effects())
        if self.pairs and self.findings.differences is not None:
            yield from section(f"Differences at chosen points{about}", self._differences())
        if self.pairs:
            yield from section("Where they differ", self._places())

    def _result(self, name: str, *index: int) -> PyTree:
        return take(self.findings[name], (self.dataset, *index))

    def _point(self, at: AnyArray, pair: int) -> str:
        """Marked if either group has no data there."""
        coverages = self.findings.coverage(self.dataset, pair)
        text = ", ".join(position(x, c.either) for x, c in zip(np.ravel(at), coverages))
        return text if is_covered(at, coverages) else f"{text}*"

    def _header(self, *labels: str) -> list[str]:
        return [*labels, "estimate", "se", self.interval, "p"]

    def _cells(self, effect: PyTree) -> list[str]:
        error = number(effect.stderr, 3) if hasattr(effect, "stderr") else ""
        limits = interval(effect.low, effect.high)
        return [number(effect.estimate), error, limits, pvalue(effect.pvalue)]

    def _effect_rows(self, finding: Finding, further: list[str]) -> Iterator[list[str]]:
        """For each covariate, the clearest pairs. `further` are the titles of other intervals."""
        findings, name = self.findings, finding.name
        beside = {other.title: other.name for other in findings if other.beside == name}
        alone, leading = self._result(name), take(findings.leading(name), self.dataset)
        for covariate in np.ndindex(alone.estimate.shape[1:]):
            p = alone.pvalue[:, *covariate]
            pairs = sorted(
                pair for pair in np.argsort(p)[:_MAX_PAIRS].tolist() if np.isfinite(p[pair])
            )
            title = ", ".join([finding.title, *(self.naming.covariates[i] for i in covariate)])
            for pair in pairs:
                effect = take(alone, index := (pair, *covariate))
                cells = self._cells(take(leading, index))
                if self.method:
                    adjusted = cells.pop() * (name in findings.family)
                    cells += [adjusted, pvalue(effect.pvalue)]
                is_placed = name in ("safer_ancova", "average_distance")
                label = (
                    self.naming.contrast(pair)
                    if self.method
                    else self._point(effect.at, 0)
                    if is_placed
                    else ""
                )
                limits = (beside.get(title) for title in further)
                extra = ["" if n is None else _limits_text(self._result(n, *index)) for n in limits]
                yield [title * (pair == pairs[0]), label, *cells, *extra]

    def _effects(self) -> Iterator[Block]:
        findings = self.findings
        effects = [finding for finding in findings if finding.is_effect]
        effects = [f for f in effects if not (self.method and f.name == "safer_ancova")]
        further = list(dict.fromkeys(finding.title for finding in findings if finding.beside))
        rows = [row for finding in effects for row in self._effect_rows(finding, further)]
        if not rows:
            return
        header = self._header("effect", "contrast" if self.method else f"at {self.x}")
        yield Table(
            [*header, *["unadjusted p"] * bool(self.method), *further], rows, 1 + bool(self.method)
        )
        yield from _star_note(rows, 1) if not self.method else ()
        if len(findings.options.pairs) > _MAX_PAIRS:
            yield f"Each effect shows its {_MAX_PAIRS} clearest pairs. The table of pairs has all."
        if self.method and (further or "potthoff_slopes" in findings):
            others = [*further, *["Potthoff"] * ("potthoff_slopes" in findings)]
            yield f"The {listed(others)} intervals are for one pair at a time."
        for finding in filter(lambda finding: finding.has_own_status, effects):
            for status in np.unique(self._result(finding.name).status[self.pairs]):
                if not has_numbers(status):
                    which = ", some pairs" * bool(self.method)
                    yield f"{finding.title}{which}: {Status(status).message}."

    def _differences(self) -> Iterator[Block]:
        findings, rows = self.findings, []
        assert findings.differences is not None
        alone, together = take(findings.differences, self.dataset)
        leading = take(findings.family_differences, self.dataset) or alone
        for index in ((p, i) for i in range(alone.estimate.shape[1]) for p in self.pairs):
            row = [self._point(alone.at[index], index[0])]
            row += [self.naming.contrast(index[0])] * bool(self.method)
            row += self._cells(take(leading, index))
            rows.append(
                row
                + [interval(together.low[index], together.high[index])] * findings.is_simultaneous
            )
        header = self._header(f"at {self.x}", *["contrast"] * bool(self.method))
        header += ["simultaneous"] * findings.is_simultaneous
        yield from _first_rows(header, rows, "differences", 1 + bool(self.method))
        yield from _star_note(rows[:_MAX_ROWS], 0)

    def _extrapolated(self, stretch: Stretch, coverage: Coverage, pair: int) -> str:
        """Whose line a stretch follows past its data."""
        parts = []
        for name, span in zip(self.naming.pair(pair), coverage):
            ends = {"below": span.low} if stretch.low < span.low else {}
            ends |= {"above": span.high} if stretch.high > span.high else {}
            if stretch.high < span.low or stretch.low > span.high:
                parts.append(f"{name} throughout")
            elif ends:
                sides = [f"{side} {position(end, coverage.either)}" for side, end in ends.items()]
                parts.append(f"{name} {listed(sides)}")
        return "; ".join(parts) or "neither"

    def _region_rows(self, name: str, pair: int) -> Iterator[list[str]]:
        region, [coverage] = self._result(name, pair), self.findings.coverage(self.dataset, pair)
        names = self.naming.pair(pair)
        if region.kind == RegionKind.SPLIT:
            yield [*names, "several stretches", "see the plot"]
        for stretch in coverage.observed(stretches(region)):
            span = coverage.either._replace(low=stretch.low, high=stretch.high)
            where = wording.range_text(span, coverage.either)
            yield [*names[:: -stretch.sign], where, self._extrapolated(stretch, coverage, pair)]

    def _places(self) -> Iterator[Block]:
        findings = self.findings
        if "region" in findings:
            families = {"simultaneous_region": wording.family_text(findings, self.dataset)}
            if findings.is_simultaneous and not self.method:
                families["region"] = f"one value of {self.x} chosen in advance"
            for name, family in families.items():
                rows = [row for pair in self.pairs for row in self._region_rows(name, pair)]
                yield f"For {family}:" + " no gap is clear within the data." * (not rows)
                if rows:
                    header = ["higher", "lower", self.x, "extrapolates the line of"]
                    yield from _first_rows(header, rows, "pairs", 4)
            yield from [self._crossing()] if not self.method else ()
            yield wording.EDGE_NOTE
        for finding in findings:
            for pair in self.pairs[:_MAX_PAIRS] if finding.sentence else ():
                assert finding.sentence is not None
                lead = f"{self.naming.contrast(pair)}: " * bool(self.method)
                yield lead + finding.sentence(self._result(finding.name, pair))

    def _crossing(self) -> str:
        crossing, [coverage] = (
            self._result("crossing_point", 0),
            self.findings.coverage(self.dataset, 0),
        )
        span = coverage.either
        if not span.low <= crossing.estimate <= span.high:
            return "The fitted lines do not cross within the data."
        is_shared = is_covered(crossing.estimate, [coverage])
        place = (
            f"The lines cross{'' if is_shared else ', by extrapolation,'} at {self.x} = "
            f"{position(crossing.estimate, span)} and {self.naming.outcome(self.dataset)} = "
            f"{number(crossing.height)}"
        )
        if crossing.kind == RegionKind.INSIDE and np.isfinite([crossing.low, crossing.high]).all():
            limits = wording.range_text(span._replace(low=crossing.low, high=crossing.high), span)
            return f"{place} ({self.interval} for {self.x}: {limits})."
        return f"{place}, but the data cannot bound where, or whether, the true lines do."


def _star_note(rows: list[list[str]], column: int) -> list[str]:
    is_needed = any(row[column].endswith("*") for row in rows)
    return ["* Outside the data of one group or both, so it extrapolates."] * is_needed
