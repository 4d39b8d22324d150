"""The full report on one dataset."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import pvalue
from jaxreg._report import crossed, focal, methods, mixed, parallel, places, potency, wording
from jaxreg._report.answer import answer
from jaxreg._report.caution import Caution
from jaxreg._report.controls import controls
from jaxreg._report.document import WARNINGS, Block, Heading, Table, section
from jaxreg._report.lines import group_lines
from jaxreg._report.pairs import PairTables
from jaxreg._study.combined import Combined
from jaxreg._study.finding import Finding
from jaxreg._study.findings import Findings

_MOST_TALLIES = 6


def report(combined: Combined, warned: list[Caution]) -> Iterator[Block]:
    findings, naming = combined.first, combined.first.naming
    yield Heading("; ".join(filter(None, [wording.title(combined), naming.subgroup(0)])))
    yield from answer(findings, 0)
    yield from places.answer(findings, 0)
    yield from section(WARNINGS, (caution.message(0) for caution in warned))
    if findings.options.is_parallel:
        yield from parallel.sections(findings, 0)
    else:
        if findings.study.spec.is_focal:
            yield from section("Coefficients", focal.coefficients(findings, 0), "lines")
        else:
            yield from section(f"{naming.line.capitalize()}s", group_lines(findings, 0), "lines")
        yield from section("Controls", controls(findings, 0))
        yield from section("Factors", crossed.tests(findings, 0))
    yield from section("Random effects", mixed.effects(findings, 0))
    yield from PairTables(findings, 0).blocks()
    yield from section("Relative potency", potency.tables(findings, 0))
    where = [*places.blocks(findings, 0), *_tallies(findings)]
    yield from section(naming.places_title, where, "regions")
    yield from section("Tests", _tests(findings))
    yield from section("Checks", methods.limits_of_checks(combined))
    yield from section("Methods", [methods.paragraph(combined)])


def _tallies(findings: Findings) -> Iterator[str]:
    for pair in findings.compared_pairs(0)[:_MOST_TALLIES] if "tally" in findings else ():
        tally = take(findings["tally"], (0, pair))
        yield (
            f"At the observed points, {findings.naming.contrast(pair)} is positive for "
            f"{tally.above:,}, negative for {tally.below:,} and undecided for {tally.undecided:,}."
        )


def _has_data_at_zero(findings: Findings) -> bool:
    """Whether every group has, at the x of the intercepts."""
    zero = 1 if findings.study.spec.curve == "log" else 0
    groups = np.flatnonzero(findings.fit.count[0]).tolist()
    return all(span.low <= zero <= span.high for g in groups for span in findings.spans(0, g))


def _shown_tests(findings: Findings) -> list[Finding]:
    """If the lines could not be compared, only those that exist."""
    names = ["equal_slopes", "equal_variances", "linearity"]
    names += ["proportional_hazards", "proportional_controls"]
    if not findings.options.is_parallel:
        names.insert(0, "equal_lines")
        if _has_data_at_zero(findings):
            names.insert(2, "equal_intercepts")
    tests = [findings.by_name[name] for name in names if name in findings]
    if has_numbers(findings.fit.status[0]):
        return tests
    return [test for test in tests if has_numbers(test.result.status[0])]


def _tests(findings: Findings) -> Iterator[Block]:
    spec, tests = findings.study.spec, _shown_tests(findings)
    if not tests:
        return
    has_effect_size = spec.covariance == "pooled" and spec.traits.has_sums_of_squares
    classical = findings.classical_pvalues(0)

    def row(finding: Finding) -> list[str]:
        name, title, test = finding.name, finding.title, take(finding.result, 0)
        if test.df_den == np.inf and name == "equal_variances":
            title += " (Bartlett chi-square)"
        elif test.df_den == np.inf and wording.statistic_name(findings) == "F":
            title += " (chi-square)"
        cells = [title, *wording.test_cells(test)]
        if has_effect_size:
            share = getattr(test, "partial_eta_squared", np.nan)
            cells.append("" if np.isnan(share) else f"{share:.3f}")
        if classical:
            cells.append(pvalue(classical[name]) if name in classical else "")
        return cells

    header = ["hypothesis", "df", wording.statistic_name(findings), "p"]
    if has_effect_size:
        header.append("partial eta^2")
    if classical:
        header.append(wording.CLASSICAL)
    yield Table(header, list(map(row, tests)))
    twins = [test for test in tests if test.name in classical.keys() - {"equal_variances"}]
    yield from wording.disagreement(
        findings,
        [test.title for test in twins],
        [test.result.pvalue[0] for test in twins],
        [classical[test.name] for test in twins],
    )
    is_unclear = findings["equal_slopes"].pvalue[0] >= findings.options.alpha
    if findings.options.is_parallel or findings.has_only_slopes or not is_unclear:
        return
    if advice := findings.options.advise(parallel=True):
        yield f"If your plan assumes parallel {findings.naming.line}s, use {advice} for the ANCOVA."
