"""The report on several ways to split a table.

It leads with the effect in the whole table and with each split's test of interaction. Among many
subgroups the smallest p-value is mostly chance, so it never ranks them.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._core.batching import take
from jaxreg._core.text import as_opening, confidence, interval, listed, number, pvalue, some_of
from jaxreg._report import assumptions, many, methods, mixed, wording
from jaxreg._report.caution import Caution
from jaxreg._report.document import MAX_ROWS, WARNINGS, Block, Heading, Table, first_rows, section
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import exponential

_MOST_ANSWERS, _MOST_TABLES = 3, 4


def report(findings: Findings, warned: list[Caution]) -> Iterator[Block]:
    roles, unit = findings.study.roles, many.unit_of(findings)
    splits = some_of(findings.naming.splits, 6)
    yield Heading(f"{wording.model_text(findings, roles.y)}, overall and by {splits}")
    leading, *others = (_Effect(findings, name) for name in _effects(findings))
    for effect in (leading, *others):
        yield from effect.overall()
        yield effect.interactions()
    method = METHODS[findings.options.correction]
    yield f"These p-values have the {method} adjustment, and the intervals have none."
    yield from _through_x(findings)
    yield from mixed.summary(findings, unit)
    yield from section(WARNINGS, many.warnings(findings, warned, unit))
    yield from leading.tables()
    for effect in others:
        yield from effect.tables() if effect.has_findings else ()
    yield f"The table has a row for every {unit}, with all the estimates and tests."
    yield from section("Checks", assumptions.limits_of_checks(findings))
    yield from section("Methods", [methods.paragraph(findings, many.rows_text(findings))])


def _effects(findings: Findings) -> list[str]:
    """The leading one is first."""
    names = [findings.leading_effect]
    names += [] if findings.has_only_slopes else [findings.options.gap_effect]
    names += ["slope_difference"] if findings.study.spec.n_covariates == 1 else []
    single = [name for name in dict.fromkeys(names) if findings[name].estimate.ndim == 2]
    return single or [findings.options.gap_effect]


def _through_x(findings: Findings) -> Iterator[str]:
    """Each level's average is over its own x, so identical lines can give different averages."""
    outcomes, alpha = slice(len(findings.study.roles.y)), findings.options.alpha
    has_slopes = findings.adjusted("equal_slopes")[outcomes] < alpha
    varies = (findings.interaction(findings.options.gap_effect).adjusted < alpha).any((0, 2))
    if (has_slopes & varies).any():
        x, gap = listed(findings.naming.covariates), findings.naming.gap
        yield (
            f"The {gap} also changes with {x}, so levels that differ in {x} can differ in their "
            f"average {gap} for that reason alone."
        )


class _Effect:
    """One effect over the splits. A case is an outcome and a pair."""

    def __init__(self, findings: Findings, name: str) -> None:
        self._findings, self._naming, self._name = findings, findings.naming, name
        self._title, self._alpha = findings.by_name[name].title, findings.options.alpha
        self._shape = len(findings.study.roles.y), len(findings.options.pairs)
        self._cases = list(itertools.product(*map(range, self._shape)))
        self._adjusted, self._tests = findings.adjusted(name), findings.interaction(name)

    @property
    def has_findings(self) -> bool:
        overall = self._adjusted[: self._shape[0]]
        return bool((overall < self._alpha).any() or (self._tests.adjusted < self._alpha).any())

    def _case(self, outcome: int, pair: int) -> str:
        names = self._naming.outcome(outcome), self._naming.contrast(pair)
        return ", ".join(name for name, count in zip(names, self._shape) if count > 1)

    def overall(self) -> Iterator[str]:
        """One by one if they are few. An effect that does not lead is told only if it is clear."""
        if len(self._cases) > _MOST_ANSWERS:
            yield self._overall_count()
            return
        is_leading = self._name == self._findings.leading_effect
        for outcome, pair in self._cases:
            if (p := self._adjusted[outcome, pair]) < self._alpha or (is_leading and p >= 0):
                yield f"In the whole table, {self._in_words(outcome, pair)}."

    def _in_words(self, outcome: int, pair: int) -> str:
        effect = take(self._findings[self._name], (outcome, pair))
        effect = effect._replace(pvalue=self._adjusted[outcome, pair])
        part, dataset = self._findings.about(outcome)
        naming = part.naming
        if self._name != part.options.gap_effect:
            slope = f"the slope of {naming.level(dataset)} on {naming.terms[0]}"
            return wording.gap_text(part, slope, effect, pair, is_adjusted=True)
        gap = wording.height_text(part, dataset, effect, pair, is_adjusted=True)
        if part.options.is_parallel:
            return f"at the same {listed(naming.covariates)}, {gap}"
        return f"on average {gap}"

    def _overall_count(self) -> str:
        is_clear = (self._adjusted[: self._shape[0]] < self._alpha).any(1)
        clear = [self._naming.outcome(outcome) for outcome in np.flatnonzero(is_clear).tolist()]
        count = f"{len(clear):,}" if clear else "none"
        return (
            f"In the whole table, the {self._title} is clear for {count} of the "
            f"{is_clear.size:,} outcomes{f': {some_of(clear, 6)}' if clear else ''}."
        )

    def interactions(self) -> str:
        p, splits = self._tests.adjusted, self._naming.splits
        is_tested = np.isfinite(p).any((1, 2))
        lacking = [split for split, own in zip(splits, is_tested) if not own]
        untested = ""
        if lacking:
            untested = f" Fewer than two levels of {listed(lacking)} have an estimate to compare."
        if not is_tested.any():
            return f"The {self._title} has no test of interaction.{untested}"
        found = sorted(map(tuple, np.argwhere(p < self._alpha).tolist()), key=p.__getitem__)
        claims = [self._claim(*index) for index in found]
        quiet = [split for split, own in zip(splits, p) if np.fmin.reduce(own, None) >= self._alpha]
        rest = some_of(quiet, 6).replace(" and ", " or ") if quiet else ""
        if not claims:
            least = "the smallest " if np.isfinite(p).sum() > 1 else ""
            return (
                f"The data do not show that the {self._title} differs by {rest} "
                f"(for interaction, {least}adjusted {wording.p_text(np.nanmin(p))}).{untested}"
            )
        return (
            f"The {self._title} differs {some_of(claims, 4)}."
            + (f" The data do not show that it differs by {rest}." if rest else "")
            + untested
        )

    def _claim(self, split: int, outcome: int, pair: int) -> str:
        case, p = self._case(outcome, pair), self._tests.adjusted[split, outcome, pair]
        return (
            f"by {self._naming.splits[split]}{f' for {case}' if case else ''} "
            f"(adjusted {wording.p_text(p)} for interaction)"
        )

    def tables(self) -> Iterator[Block]:
        if len(self._cases) > _MOST_TABLES:
            yield from self._summary()
        else:
            for case in self._cases:
                yield from self._levels(*case)
        if self._naming.scale.units:
            ratio = self._naming.scale.ratio
            yield f"These are {f'{ratio}s' if ratio else f'in {self._naming.scale.units}'}."

    def _heading(self, about: str) -> Heading:
        contrast = self._naming.contrast(0) if self._findings.options.is_one_pair else ""
        subject = ", ".join(filter(None, [about, contrast]))
        return Heading(f"{as_opening(self._title)}: {subject}", "effects")

    def _header(self, first: str) -> list[str]:
        estimate = self._naming.scale.ratio or "estimate"
        return [first, "rows", estimate, f"{confidence(self._alpha)} interval", "adjusted p"]

    def _cells(self, subgroup: int, outcome: int, pair: int) -> list[str]:
        dataset = subgroup * self._shape[0] + outcome
        effect = take(self._findings[self._name], (dataset, pair))
        told = np.array([effect.estimate, effect.low, effect.high])
        estimate, *limits = exponential(told) if self._naming.scale.ratio else told
        digits = self._naming.scale.digits(effect.stderr)
        return [
            f"{self._findings.rows_of_pair(dataset, pair).sum():,}",
            number(estimate, digits),
            interval(limits[0], limits[1], digits),
            pvalue(self._adjusted[dataset, pair]),
        ]

    def _levels(self, outcome: int, pair: int) -> Iterator[Block]:
        rows = [["whole table", *self._cells(0, outcome, pair), "", ""]]
        for position, split in enumerate(self._findings.study.splits[1:]):
            tests = [pvalue(p[position, outcome, pair]) for p in self._tests]
            rows.append([self._naming.split_heading(position), "", "", "", "", *tests])
            rows += [
                [f"- {self._naming.level_name(level)}", *self._cells(level, outcome, pair), "", ""]
                for level in split.listed_levels
            ]
        yield self._heading(self._case(outcome, pair))
        yield Table([*self._header("subgroup"), "interaction p", "adjusted"], rows)

    def _summary(self) -> Iterator[Block]:
        """In the outcomes' own order, unless there are too many to list."""
        is_found, splits = self._tests.adjusted < self._alpha, self._naming.splits

        def row(outcome: int, pair: int) -> list[str]:
            by = itertools.compress(splits, is_found[:, outcome, pair])
            return [self._case(outcome, pair), *self._cells(0, outcome, pair), ", ".join(by) or "-"]

        cases = self._cases
        if len(cases) > MAX_ROWS:
            is_quiet = np.asarray(~is_found.any(0))
            cases = sorted(cases, key=lambda case: (is_quiet[case], self._adjusted[case]))
        what = ", ".join(name for name, n in zip(("outcome", "contrast"), self._shape) if n > 1)
        yield self._heading("the whole table")
        table = Table([*self._header(what), "differs by"], [row(*c) for c in cases], 1, True)
        yield from first_rows(table, "pairs")
