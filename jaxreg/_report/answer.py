"""The opening of a report on one dataset: do the slopes differ, how large is the gap, and where?

The gap is always the average distance, which holds whether or not the slopes differ.
"""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import listed, number
from jaxreg._report import crossed, focal, wording
from jaxreg._report.causes import Causes
from jaxreg._study.coverage import is_covered
from jaxreg._study.findings import Findings

_MAX_PLACED = 3
"""Past this many pairs, the answer only counts those that differ somewhere."""


class Answer:
    def __init__(self, findings: Findings, dataset: int) -> None:
        self.findings, self.dataset, self.alpha = findings, dataset, findings.options.alpha
        self.x, self.y = listed(findings.naming.covariates), findings.naming.outcome(dataset)
        self.pairs = findings.compared_pairs(dataset)
        self.is_one_pair = findings.options.is_one_pair
        self.lines = f"{findings.naming.line}s"
        self.slopes_test = take(findings["equal_slopes"], dataset)

    def sentences(self, with_places: bool = True) -> Iterator[str]:
        findings, status = self.findings, self.findings.fit.status[self.dataset]
        if findings.is_focal:
            yield from focal.answer(findings, self.dataset, with_places)
            return
        causes = Causes(findings, self.dataset)
        if not findings.is_compared[self.dataset]:
            yield f"The groups' {self.lines} could not all be compared: {causes.of(status)}."
        if findings.terms is not None:
            yield from crossed.answer(findings, findings.terms, self.dataset)
        elif has_numbers(findings.slopes_status[self.dataset]).any():
            yield from self._shapes() if findings.study.spec.bends else [self._slopes()]
        if Status.SLOPES_ONLY in findings.pair_status[self.dataset]:
            which = "Some of the" if self.pairs else "The"
            yield (
                f"{which} groups' heights cannot be compared: {causes.of(Status.SLOPES_ONLY)}. "
                "What needs them is NaN: the gaps, ANCOVA and the regions."
            )
        if self.pairs:
            if findings.terms is None:
                yield self._gap("average_distance", f"Averaged over the rows' {self.x}")
            yield from self._places() if "region" in findings and with_places else ()
        elif has_numbers(findings["ancova"].status[self.dataset]).any():
            yield self._gap("ancova", f"If the {self.lines} are parallel")

    def _clearest(self, name: str, subject: str) -> tuple[str, int, int]:
        """A phrase on the pair with the least p-value; how many pairs differ; and of how many."""
        effects = take(self.findings.leading(name), self.dataset)
        strength = np.nan_to_num(np.abs(effects.statistic), nan=-1)
        best = np.lexsort((-strength.ravel(), effects.pvalue.ravel()))[0]
        pair, *covariate = index = np.unravel_index(best, strength.shape)
        if covariate:
            subject = f"the slope on {self.findings.naming.covariates[covariate[0]]}"
        text = wording.gap_text(self.findings, subject, take(effects, index), int(pair))
        if name == "average_distance":
            coverages = self.findings.coverage(self.dataset, int(pair))
            text += ", by extrapolation" * (not is_covered(effects.at[pair], coverages))
        least = effects.pvalue.reshape(len(strength), -1).min(1)
        return text, int((least < self.alpha).sum()), int(np.isfinite(least).sum())

    def _among_pairs(self, n_differ: int, n_pairs: int, what: str) -> str:
        method = f"({self.findings.options.pair_method}'s method)"
        if n_pairs == 1:
            verb = "differs" if n_differ else "does not clearly differ"
            return f"the one pair that can be compared {verb}{what} {method}:"
        if not n_differ:
            return (
                f"none of the {n_pairs:,} pairs clearly differs{what} {method}. At the strongest,"
            )
        verb = "differs" if n_differ == 1 else "differ"
        return f"{n_differ:,} of the {n_pairs:,} pairs {verb}{what} {method}. Most clearly,"

    def _both_slopes(self) -> str | None:
        """Of two lines in one covariate."""
        naming, slopes = self.findings.naming, self.findings.fit.slope[self.dataset]
        if not np.isfinite(slopes).all():
            return None
        first, second = ("falls" if slope < 0 else "rises" for slope in slopes)
        unit = self.findings.study.unit_of(self.findings.study.roles.x[0])
        effect = take(self.findings["slope_difference"], (self.dataset, 0))
        if self.findings.study.spec.curve == "log":
            unit, slopes = "doubling", slopes * np.log(2)
            fields = ("estimate", "low", "high")
            effect = effect._replace(**{name: getattr(effect, name) * np.log(2) for name in fields})
        sizes = [number(abs(slope), 3) for slope in slopes]
        sign = -1 if effect.estimate < 0 else 1
        return (
            f"{self.y} {first} by {sizes[0]} for each {unit} of {self.x} "
            f"{naming.within(naming.named[0])}, and {f'{second} ' * (first != second)}by "
            f"{sizes[1]} {naming.within(naming.named[1])}. The difference is "
            f"{number(abs(effect.estimate), 3)} "
            f"({wording.evidence_text(self.findings, effect, sign)})"
        )

    def _shapes(self) -> Iterator[str]:
        if (p := self.slopes_test.pvalue) < self.alpha:
            yield (
                f"The curves differ in shape ({wording.p_text(p)}): the gap between the groups "
                f"changes with {self.x}."
            )
        elif p >= self.alpha:
            yield f"The data do not show that the curves differ in shape ({wording.p_text(p)})."

    def _slopes(self) -> str:
        p = self.slopes_test.pvalue
        verdict = "The slopes" if p < self.alpha else "The data do not show that the slopes"
        verdict += " differ"
        subject = f"the slope of {self.y} on {listed(self.findings.naming.terms)}"
        text, n_differ, n_pairs = self._clearest("slope_difference", subject)
        if self.is_one_pair and len(self.findings.naming.covariates) == 1:
            return f"{verdict}: {self._both_slopes() or text}."
        overall = "" if np.isnan(p) else f"{verdict} ({wording.p_text(p)}). "
        if self.is_one_pair:
            return f"{overall}The strongest evidence is that {text}."
        pairs = self._among_pairs(n_differ, n_pairs, " in slope")
        return f"{overall}{pairs[0].upper()}{pairs[1:]} {text}."

    def _gap(self, name: str, lead: str) -> str:
        text, n_differ, n_pairs = self._clearest(name, self.y)
        if not self.is_one_pair:
            return f"{lead}, {self._among_pairs(n_differ, n_pairs, '')} {text}."
        return f"{lead}, {text}." + " That leaves open which is higher." * (not n_differ)

    def _place(self, pair: int) -> str:
        [coverage] = self.findings.coverage(self.dataset, pair)
        shown = self.findings.shared_stretches(self.dataset, pair)
        names = self.findings.naming.pair(pair)
        if not coverage.overlaps:
            return f"{listed(names)} share no range of {self.x} in which to compare them."
        both = "both" if self.is_one_pair else f"both {listed(names)}"
        shared = wording.range_text(coverage.both, coverage.either)
        lead = f"Where {both} have data ({self.x} {shared})"
        lead += " and within the range asked for" * isinstance(self.findings.options.within, tuple)
        if not shown:
            return f"{lead}, no value of {self.x} shows which is higher."
        claims = (wording.higher_text(self.findings, pair, part, coverage) for part in shown)
        return f"{lead}, {self.y} is {', and '.join(claims)}."

    def _places(self) -> Iterator[str]:
        sharing = [p for p in self.pairs if self.findings.coverage(self.dataset, p)[0].overlaps]
        placed = [p for p in sharing if self.findings.shared_stretches(self.dataset, p) != []]
        if self.is_one_pair:
            yield self._place(0)
        elif 0 < len(placed) <= _MAX_PLACED:
            others = f"No other pair shows a gap at any {self.x} where both groups have data."
            yield " ".join([*map(self._place, placed), *[others] * (len(placed) < len(self.pairs))])
        else:
            count = f"{len(placed):,}" if placed else "none"
            yield (
                f"At some {self.x} where both groups have data, a gap is clear for {count} of the "
                f"{len(self.pairs):,} pairs."
            )
        if placed and not self.findings.options.request.over_x:
            yield f"That holds for one value of {self.x} chosen in advance, not for a range."
        if self.slopes_test.pvalue < self.alpha and sharing and not placed:
            yield (
                f"The {self.findings.naming.slope}s can differ all the same: their test pools all "
                f"the rows to ask whether the gap changes with {self.x}, while at any one value "
                f"the gap may be too small or too uncertain to tell its sign."
            )
