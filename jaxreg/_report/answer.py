"""The opening of a report on one dataset: do the slopes differ, how large is the gap, and where?

The gap is the average distance, which holds whether or not the slopes differ. Where that is mostly
extrapolation, it is the average over the range of x that the two groups share.
"""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import as_opening, counted, listed, number
from jaxreg._inference.t_tests import Effect
from jaxreg._report import crossed, potency, wording
from jaxreg._report.causes import Causes
from jaxreg._study.coverage import is_covered
from jaxreg._study.findings import Findings
from jaxreg._study.shared_range import leading_averages

_MAX_PLACED = 3
"""Past this many pairs, the answer only counts those that differ somewhere."""


def _least_pvalue(effects: Effect) -> tuple[np.intp, ...]:
    strength = np.nan_to_num(np.abs(effects.statistic), nan=-1)
    best = np.lexsort((-strength.ravel(), effects.pvalue.ravel()))[0]
    return np.unravel_index(best, strength.shape)


def answer(findings: Findings, dataset: int, with_places: bool = True) -> Iterator[str]:
    return _Answer(findings, dataset).sentences(with_places)


def adjusted_gap(findings: Findings, dataset: int) -> str:
    """That between parallel lines."""
    effects, lead = take(findings.leading("ancova"), dataset), "At the same "
    return _Answer(findings, dataset).gap(effects, lead + listed(findings.naming.covariates))


class _Answer:
    def __init__(self, findings: Findings, dataset: int) -> None:
        self.findings, self.dataset, self.alpha = findings, dataset, findings.options.alpha
        self.x, self.y = listed(findings.naming.covariates), findings.naming.response(dataset)
        self.pairs = findings.compared_pairs(dataset)
        self.is_one_pair = findings.options.is_one_pair
        self.lines = f"{findings.naming.line}s"
        self.slopes_test = take(findings["equal_slopes"], dataset)

    def sentences(self, with_places: bool) -> Iterator[str]:
        findings, status = self.findings, self.findings.fit.status[self.dataset]
        causes = Causes(findings, self.dataset)
        if not findings.is_compared[self.dataset]:
            yield f"{findings.naming.not_compared}: {causes.of(status)}."
        if findings.terms is not None:
            yield from crossed.answer(findings, findings.terms, self.dataset)
        elif has_numbers(findings.slopes_status[self.dataset]).any():
            yield from self._shapes() if findings.study.spec.bends else [self._slopes()]
        if Status.SLOPES_ONLY in findings.pair_status[self.dataset]:
            which = "Some of the" if self.pairs else "The"
            cause = causes.of(Status.SLOPES_ONLY)
            yield f"{which} groups' heights cannot be compared, since {cause}."
        if self.pairs:
            if findings.terms is None:
                yield self._average_gap()
                yield from self._response_gap() if "response_distance" in findings else ()
            yield from self._places() if "region" in findings and with_places else ()
        elif has_numbers(findings["ancova"].status[self.dataset]).any():
            yield self.gap(self._leading("ancova"), f"If the {self.lines} are parallel")
        yield from potency.answer(findings, self.dataset)

    def _leading(self, name: str) -> Effect:
        return take(self.findings.leading(name), self.dataset)

    def _clearest(self, effects: Effect, subject: str | None = None) -> tuple[str, int, int]:
        """A phrase on the pair with the least p-value; how many pairs differ; and of how many.

        Without a subject, the effects are gaps between the lines.
        """
        pair, *covariate = index = _least_pvalue(effects)
        if covariate:
            subject = f"the slope on {self.findings.naming.covariates[covariate[0]]}"
        if subject is None:
            text = wording.height_text(self.findings, self.dataset, take(effects, index), int(pair))
        else:
            text = wording.gap_text(self.findings, subject, take(effects, index), int(pair))
        least = effects.pvalue.reshape(len(effects.pvalue), -1).min(1)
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
        (unit, step), scale = naming.step_of_x, naming.scale
        (first, one), (second, other) = (scale.change(step * slope) for slope in slopes)
        effect = take(self.findings["slope_difference"], (self.dataset, 0))
        fields = ("estimate", "low", "high")
        effect = effect._replace(**{name: step * getattr(effect, name) for name in fields})
        if scale.ratio:
            verb, size = scale.change(effect.estimate)
            verb = verb.replace("are ", "is ")
            reference, group = naming.pair(0)
            difference = (
                f"So the {scale.ratio} of {group} to {reference} {verb} by {size} each time"
            )
        else:
            difference = f"The difference, {naming.contrast(0)}, is {number(effect.estimate, 3)}"
        return (
            f"{naming.measure(self.dataset)} {first} by {one} for each {unit} of {self.x} "
            f"{naming.within(naming.named[0])}, and {f'{second} ' * (first != second)}by "
            f"{other} {naming.within(naming.named[1])}. {difference} "
            f"({wording.evidence_text(self.findings, effect, scale)})"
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
        p, naming = self.slopes_test.pvalue, self.findings.naming
        verdict = "The slopes" if p < self.alpha else "The data do not show that the slopes"
        verdict += " differ"
        subject = f"the slope of {naming.level(self.dataset)} on {listed(naming.terms)}"
        text, n_differ, n_pairs = self._clearest(self._leading("slope_difference"), subject)
        if self.is_one_pair and len(self.findings.naming.covariates) == 1:
            return f"{verdict}: {self._both_slopes() or text}."
        overall = "" if np.isnan(p) else f"{verdict} ({wording.p_text(p)}). "
        if self.is_one_pair:
            return f"{overall}The strongest evidence is that {text}."
        pairs = self._among_pairs(n_differ, n_pairs, " in slope")
        return f"{overall}{as_opening(pairs)} {text}."

    def _average_gap(self) -> str:
        """A line beyond its data is a guess that a reader can weigh. A curve there is not."""
        findings, usual = self.findings, self._leading("average_distance")
        effects, is_replaced = leading_averages(findings, self.dataset)
        if findings.study.spec.bends and is_replaced.any():
            return self._shared_gap(effects, is_replaced)
        pair = int(_least_pvalue(usual)[0])
        coverages = findings.coverage(self.dataset, pair)
        is_inside = is_covered(usual.at[pair], coverages) and coverages[0].overlaps
        lead = f"Averaged over the rows' {self.x}"
        text = self.gap(usual, lead, "" if is_inside else ", by extrapolation")
        if not is_replaced[pair]:
            return text
        gap = wording.height_text(findings, self.dataset, take(effects, pair), pair)
        return f"{text} {wording.shared_range_text(findings, self.dataset, pair)}, {gap}."

    def _response_gap(self) -> Iterator[str]:
        findings, pair = self.findings, int(_least_pvalue(self._leading("average_distance"))[0])
        if not has_numbers(findings["response_distance"].status[self.dataset, pair]):
            return
        alone = "" if self.is_one_pair else ", and with no adjustment for the other pairs"
        yield (
            f"On its own scale and averaged over the rows{alone}, "
            f"{wording.response_text(findings, self.dataset, pair)}. That gap changes with "
            f"{self.x} even if the {self.lines} are parallel in {findings.naming.scale.units}."
        )

    def _shared_gap(self, effects: Effect, is_replaced: np.ndarray) -> str:
        pair, lead = int(_least_pvalue(effects)[0]), wording.extrapolation_text(self.findings)
        if len(self.pairs) == 1:
            where = wording.shared_range_text(self.findings, self.dataset, pair)
            return self.gap(effects, f"{lead}. {where}")
        [coverage] = self.findings.coverage(self.dataset, pair)
        where = f", for {self.x} {wording.range_text(coverage.both, coverage.either)}"
        return self.gap(
            effects,
            f"{lead} for {counted(is_replaced.sum(), 'pair')}, and is there taken only where both "
            "groups have data. On average",
            where if is_replaced[pair] else "",
        )

    def gap(self, effects: Effect, lead: str, ending: str = "") -> str:
        text, n_differ, n_pairs = self._clearest(effects)
        if not self.is_one_pair:
            return f"{lead}, {self._among_pairs(n_differ, n_pairs, '')} {text}{ending}."
        return f"{lead}, {text}{ending}." + " That leaves open which is higher." * (not n_differ)

    def _place(self, pair: int) -> str:
        [coverage] = self.findings.coverage(self.dataset, pair)
        shown = self.findings.shared_stretches(self.dataset, pair)
        names = self.findings.naming.pair(pair)
        if not coverage.overlaps:
            return f"{listed(names)} share no range of {self.x} in which to compare them."
        levels, stratum = self.findings.naming.in_stratum(pair)
        both = "both" if self.is_one_pair else f"both {listed(levels)}"
        shared = wording.range_text(coverage.both, coverage.either)
        lead = f"{as_opening(stratum)}, where" if stratum else "Where"
        lead += f" {both} have data ({self.x} {shared})"
        lead += " and within the range asked for" * isinstance(self.findings.options.within, tuple)
        if not shown:
            return f"{lead}, no value of {self.x} shows which is higher."
        claims = (wording.higher_text(self.findings, pair, part, coverage) for part in shown)
        return f"{lead}, {self.y} is {', and '.join(claims)}."

    def _places(self) -> Iterator[str]:
        sharing = [p for p in self.pairs if self.findings.coverage(self.dataset, p)[0].overlaps]
        placed = [p for p in sharing if self.findings.shared_stretches(self.dataset, p) != []]
        which = wording.which_pairs(self.findings)
        if self.is_one_pair:
            yield self._place(0)
        elif 0 < len(placed) <= _MAX_PLACED:
            others = f"No other pair{which} shows a gap at any {self.x} where both have data."
            yield " ".join([*map(self._place, placed), *[others] * (len(placed) < len(self.pairs))])
        elif placed:
            yield (
                f"At some {self.x} where both groups have data, a gap is clear for "
                f"{len(placed):,} of the {len(self.pairs):,} pairs."
            )
        else:
            first = listed(self.findings.naming.pair(self.pairs[0]))
            gap = f"between {first}" if len(self.pairs) == 1 else f"in any pair{which}"
            yield f"No value of {self.x} shows a gap {gap}, where both have data."
        if placed and not self.findings.options.request.over_x:
            yield f"That holds for one value of {self.x} chosen in advance, not for a range."
        if self.slopes_test.pvalue < self.alpha and sharing and not placed:
            yield (
                f"The {self.findings.naming.slope}s can differ all the same: their test pools all "
                f"the rows to ask whether the gap changes with {self.x}, while at any one value "
                f"the gap may be too small or too uncertain to tell its sign."
            )
