"""A report's tables of effects and of differences at points. All the pairs share each."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import confidence, interval, listed, number, position, pvalue
from jaxreg._core.types import AnyArray, PyTree
from jaxreg._report.document import MAX_ROWS, Block, Table, first_rows, section
from jaxreg._study.coverage import is_covered
from jaxreg._study.finding import Finding
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import exponential

_MAX_PAIRS = 6


class PairTables:
    def __init__(self, findings: Findings, dataset: int) -> None:
        self.findings, self.dataset, self.naming = findings, dataset, findings.naming
        self.pairs = findings.compared_pairs(dataset)
        self.method = findings.options.pair_method
        """Empty for two groups."""
        self.interval = f"{confidence(findings.options.alpha)} interval"
        self.ratio = self.naming.scale.ratio
        """If there is one, the intervals are for that."""
        self.x = ", ".join(self.naming.covariates)

    def blocks(self) -> Iterator[Block]:
        """One effect of one pair is in the answer already."""
        options = self.findings.options
        about = f", by {self.method}'s method" if self.method else f": {self.naming.contrast(0)}"
        has_other_intervals = {"potthoff", "bootstrap"} & {*options.optional}
        if self.method or has_other_intervals or len(self.naming.covariates) > 1:
            yield from section(f"Effects{about}", self._effects(), "effects")
        if not self.pairs or options.points is None:
            return
        if options.is_parallel:
            about += f", between separate {self.naming.line}s"
        elif len(options.points) == 1 and options.has_chosen_points and not self.method:
            return
        yield from section(f"{self.naming.points_title}{about}", self._differences())

    def _result(self, name: str, *index: int) -> PyTree:
        return take(self.findings[name], (self.dataset, *index))

    def _point(self, at: AnyArray, pair: int) -> str:
        """Marked if either group has no data there."""
        coverages = self.findings.coverage(self.dataset, pair)
        text = ", ".join(position(x, c.either) for x, c in zip(np.ravel(at), coverages))
        return text if is_covered(at, coverages) else f"{text}*"

    def _header(self, *labels: str) -> list[str]:
        return [*labels, "estimate", *self._beside("se", self.ratio), self.interval, "p"]

    def _beside(self, error: str, ratio: str) -> list[str]:
        """What follows an estimate. With a column of pairs there is no room for both."""
        return [error] if not self.ratio else [ratio] if self.method else [error, ratio]

    def _interval(self, limits: PyTree) -> str:
        ends = np.array([limits.low, limits.high])
        text = interval(*self.naming.scale.shown(ends))
        return f"{text} unreliable" if limits.status == Status.LOST_RESAMPLES else text

    def _cells(self, effect: PyTree) -> list[str]:
        error = number(effect.stderr, 3) if hasattr(effect, "stderr") else ""
        beside = self._beside(error, number(exponential(effect.estimate)))
        return [number(effect.estimate), *beside, self._interval(effect), pvalue(effect.pvalue)]

    def _effect_rows(self, finding: Finding, has_bootstrap: bool) -> Iterator[list[str]]:
        """For each covariate, the clearest pairs."""
        findings, name = self.findings, finding.name
        alone, leading = self._result(name), take(findings.leading(name), self.dataset)
        for covariate in np.ndindex(alone.estimate.shape[1:]):
            p = leading.pvalue[:, *covariate]
            title = ", ".join([finding.title, *(self.naming.covariates[i] for i in covariate)])
            for pair in sorted(i for i in np.argsort(p)[:_MAX_PAIRS].tolist() if np.isfinite(p[i])):
                index = pair, *covariate
                row = [title, *self._cells(take(leading, index))]
                if self.method:
                    adjusted = row.pop() if name in findings.family else ""
                    row.insert(1, self.naming.contrast(pair))
                    row += [adjusted, pvalue(alone.pvalue[index])]
                if has_bootstrap:
                    own = f"{name}_bootstrap"
                    row.append(self._interval(self._result(own, *index)) if own in findings else "")
                yield row
                title = ""

    def _shown_effects(self) -> list[Finding]:
        """The slopes' difference and one overall effect, and then Potthoff's."""
        options = self.findings.options
        if options.is_parallel:
            names = ["ancova"]
        elif not self.pairs:
            names = ["slope_difference", "ancova"]
        elif options.has_chosen_points and "bootstrap" not in options.optional:
            names = ["slope_difference"]
        else:
            names = ["slope_difference", "average_distance"]
        names += ["potthoff_intercepts", "potthoff_slopes"]
        return [self.findings.by_name[name] for name in names if name in self.findings]

    def _effects(self) -> Iterator[Block]:
        options, effects = self.findings.options, self._shown_effects()
        has_bootstrap = "bootstrap" in options.optional
        rows = [row for finding in effects for row in self._effect_rows(finding, has_bootstrap)]
        if not rows:
            return
        header = self._header("effect")
        if self.method:
            header = [*self._header("effect", "contrast"), "unadjusted p"]
        yield Table(
            [*header, "bootstrap"] if has_bootstrap else header, rows, 1 + bool(self.method)
        )
        if self.ratio:
            units = self.naming.scale.units
            yield f"The estimates are in {units}, and the intervals are for the {self.ratio}."
        elif self.naming.scale.units:
            yield f"The estimates are in {self.naming.scale.units}."
        if len(options.pairs) > _MAX_PAIRS:
            yield f"Each effect shows its {_MAX_PAIRS} clearest pairs. The table of pairs has all."
        others = [name for name in ("bootstrap", "Potthoff") if name.lower() in options.optional]
        if self.method and others:
            yield f"The {listed(others)} intervals are for one pair at a time."
        for finding in effects:
            for status in np.unique(self._result(finding.name).status[self.pairs]):
                if not has_numbers(status):
                    which = f"{finding.title}, some pairs" if self.method else finding.title
                    yield f"{which}: {Status(status).message}."

    def _differences(self) -> Iterator[Block]:
        findings, rows = self.findings, []
        assert findings.differences is not None
        alone, together = take(findings.differences, self.dataset)
        leading = take(findings.family_differences, self.dataset) or alone
        for index in ((p, i) for i in range(alone.estimate.shape[1]) for p in self.pairs):
            row = [self._point(alone.at[index], index[0])]
            if self.method:
                row.append(self.naming.contrast(index[0]))
            row += self._cells(take(leading, index))
            if findings.is_simultaneous:
                row.append(self._interval(take(together, index)))
            rows.append(row)
        header = self._header(f"at {self.x}", *(["contrast"] if self.method else []))
        if findings.is_simultaneous:
            header.append("simultaneous")
        yield from first_rows(Table(header, rows, 1 + bool(self.method)), "differences")
        if any(row[0].endswith("*") for row in rows[:MAX_ROWS]):
            yield f"* Outside {self.naming.beyond_data}, so it extrapolates."
