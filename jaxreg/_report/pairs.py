"""A report's tables of effects and of differences at points. All the pairs share each."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import confidence, interval, listed, number, option, position, pvalue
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
        about = f", by {self.method}'s method" if self.method else f": {self.naming.contrast(0)}"
        yield from section(f"Effects{about}", self._effects(), "effects")
        if self.pairs and self.findings.differences is not None:
            if self.findings.options.is_parallel:
                about += f", between separate {self.naming.line}s"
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
        warning = " unreliable" * bool(getattr(limits, "status", 0) == Status.LOST_RESAMPLES)
        return interval(*(exponential(ends) if self.ratio else ends)) + warning

    def _cells(self, effect: PyTree) -> list[str]:
        error = number(effect.stderr, 3) if hasattr(effect, "stderr") else ""
        beside = self._beside(error, number(exponential(effect.estimate)))
        return [number(effect.estimate), *beside, self._interval(effect), pvalue(effect.pvalue)]

    def _label(self, name: str, effect: PyTree, pair: int) -> str:
        """Which pair a row is about, or with only one, where its effect lies."""
        if self.method:
            return self.naming.contrast(pair)
        has_place = name in ("safer_ancova", "average_distance") and not np.isnan(effect.at).all()
        return self._point(effect.at, pair) if has_place else ""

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
                limits = (beside.get(title) for title in further)
                extra = [
                    "" if n is None else self._interval(self._result(n, *index)) for n in limits
                ]
                yield [title * (pair == pairs[0]), self._label(name, effect, pair), *cells, *extra]

    def _effects(self) -> Iterator[Block]:
        findings = self.findings
        effects = [finding for finding in findings if finding.is_effect]
        effects = [f for f in effects if not (self.method and f.name == "safer_ancova")]
        if self.findings.options.is_parallel:  # The others are gaps between the separate lines.
            effects = [f for f in effects if f.name not in ("safer_ancova", "average_distance")]
            effects.sort(key=lambda finding: finding.name != "ancova")
            effects = [f for f in effects if not (self.method and f.name == "slope_difference")]
        further = list(dict.fromkeys(finding.title for finding in findings if finding.beside))
        rows = [row for finding in effects for row in self._effect_rows(finding, further)]
        if not rows:
            return
        header = self._header("effect", "contrast" if self.method else f"at {self.x}")
        header += ["unadjusted p"] * bool(self.method) + further
        if not any(row[1] for row in rows):
            header, *rows = ([cells[0], *cells[2:]] for cells in (header, *rows))
        yield Table(header, rows, 1 + bool(self.method))
        yield from self._star_note(rows, 1) if not self.method else ()
        if units := self.naming.scale.units:
            limits = f", and the intervals are for the {self.ratio}" if self.ratio else ""
            yield f"The estimates are in {units}{limits}."
        has_ancova = has_numbers(self._result("ancova").status).any()
        p, has_table = (
            self._result("equal_slopes").pvalue,
            findings.study.spec.offers("adjusted_means"),
        )
        if has_ancova and p < findings.options.alpha:
            yield self.naming.why_no_ancova
        elif has_ancova and has_table and np.isfinite(p) and not self.findings.options.is_parallel:
            yield (
                f"If your plan assumes parallel {self.naming.line}s, {option('parallel', True)} "
                "leads with the classic ANCOVA table."
            )
        if len(findings.options.pairs) > _MAX_PAIRS:
            yield f"Each effect shows its {_MAX_PAIRS} clearest pairs. The table of pairs has all."
        if self.method and (further or "potthoff_slopes" in findings):
            others = [*further, *["Potthoff"] * ("potthoff_slopes" in findings)]
            yield f"The {listed(others)} intervals are for one pair at a time."
        for finding in (finding for finding in effects if "status" in finding.fields):
            for status in np.unique(self._result(finding.name).status[self.pairs]):
                if not has_numbers(status):
                    which = ", some pairs" * bool(self.method)
                    yield f"{finding.title}{which}: {Status(status).message}."

    def _star_note(self, rows: list[list[str]], column: int) -> list[str]:
        is_needed = any(row[column].endswith("*") for row in rows)
        return [f"* Outside {self.naming.beyond_data}, so it extrapolates."] * is_needed

    def _differences(self) -> Iterator[Block]:
        findings, rows = self.findings, []
        assert findings.differences is not None
        alone, together = take(findings.differences, self.dataset)
        leading = take(findings.family_differences, self.dataset) or alone
        for index in ((p, i) for i in range(alone.estimate.shape[1]) for p in self.pairs):
            row = [self._point(alone.at[index], index[0])]
            row += [self.naming.contrast(index[0])] * bool(self.method)
            row += self._cells(take(leading, index))
            limits = self._interval(take(together, index))
            rows.append(row + [limits] * findings.is_simultaneous)
        header = self._header(f"at {self.x}", *["contrast"] * bool(self.method))
        header += ["simultaneous"] * findings.is_simultaneous
        yield from first_rows(Table(header, rows, 1 + bool(self.method)), "differences")
        yield from self._star_note(rows[:MAX_ROWS], 0)
