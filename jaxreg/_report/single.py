"""The full report on one dataset."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import number, pvalue
from jaxreg._inference.anova.nested import MODEL_NAMES
from jaxreg._report import assumptions, crossed, methods, mixed, parallel, potency, wording
from jaxreg._report.caution import Caution
from jaxreg._report.controls import controls
from jaxreg._report.document import WARNINGS, Block, Heading, Table, first_rows, section
from jaxreg._report.pairs import PairTables
from jaxreg._report.sections import sections_of
from jaxreg._study.finding import Finding
from jaxreg._study.findings import Findings
from jaxreg._study.standard import Outline

_MAX_SENTENCES = 6
_COMPARED = {
    "equal_lines": ("B", "A"),
    "equal_slopes": ("C", "A"),
    "equal_intercepts": ("D", "A"),
    "equal_adjusted_means": ("B", "C"),
}


def report(findings: Findings, warned: list[Caution], dataset: int) -> Iterator[Block]:
    fit, roles = take(findings.fit, dataset), findings.study.roles
    subgroup, outcome = divmod(dataset, len(roles.y))
    title = wording.model_text(findings, [roles.y[outcome]]), findings.naming.subgroup(dataset)
    yield Heading("; ".join(filter(None, title)))
    sections = sections_of(findings)
    yield from sections.answer(findings, dataset, True)
    is_parallel = findings.options.is_parallel
    yield from section(WARNINGS, (caution.message(dataset) for caution in warned))
    if is_parallel:
        yield from parallel.sections(findings, dataset)
        yield from PairTables(findings, dataset).blocks()
    outline = findings.outline(dataset, _shows_models(findings))
    yield from sections.lines(findings, dataset, outline)
    of_lines = f", with separate {findings.naming.line}s" if is_parallel else ""
    yield from section(f"Controls{of_lines}", controls(findings, dataset))
    yield from section(f"Random effects{of_lines}", mixed.effects(findings, dataset))
    if findings.terms is not None and not is_parallel:
        yield from section("Factors", crossed.tests(findings, findings.terms, dataset))
    yield from () if is_parallel else PairTables(findings, dataset).blocks()
    yield from section("Relative potency", potency.tables(findings, dataset))
    if not is_parallel:
        yield from section(findings.naming.places_title, _places(findings, dataset), "regions")
    yield from _tests(findings, dataset, outline)
    if (reversal := findings.checked.search.found) is not None and not reversal.is_deciding:
        yield assumptions.reversal_text(findings)
    if outline is not None and has_numbers(fit.status) and _shows_models(findings):
        yield Heading("Nested models")
        yield _nested_models(outline)
    yield from section("Checks", assumptions.limits_of_checks(findings))
    used = fit.count.sum()
    rows = wording.rows_text(findings, used, findings.study.sizes[subgroup] - used)
    yield from section("Methods", [methods.paragraph(findings, rows, dataset)])


def _shows_models(findings: Findings) -> bool:
    """With more groups the report is long enough, and they stay in the table of models."""
    spec = findings.study.spec
    # Likelihood-ratio tests are nowhere else.
    is_short = spec.n_groups == 2 or not spec.traits.has_sums_of_squares
    return spec.covariance == "pooled" and is_short and spec.fits_nested and not spec.bends


def _nested_models(outline: Outline) -> Table:
    header, rows = ["residual SS", "mean square"], []
    if (tests := outline.likelihood_ratios) is not None:
        header = ["deviance", "likelihood ratio against A", "p"]
    for letter, (sse, df) in outline.models.items():
        if tests is None:
            last = [number(sse / df)]
        else:
            last = wording.test_cells(tests[letter])[1:] if letter in tests else ["", ""]
        rows.append([MODEL_NAMES[letter], number(df), number(sse), *last])
    return Table(["model", "residual df", *header], rows)


def _tests(findings: Findings, dataset: int, outline: Outline | None) -> Iterator[Block]:
    spec = findings.study.spec
    is_pooled = (
        spec.covariance == "pooled" and outline is not None and spec.traits.has_sums_of_squares
    )

    def row(finding: Finding) -> list[str]:
        name, title, test = finding.name, finding.title, take(finding.result, dataset)
        squares = ["", ""]
        if test.df_den == np.inf and name == "equal_variances":
            title += " (Bartlett chi-square)"
        if name in _COMPARED and outline is not None:
            smaller, larger = _COMPARED[name]
            title += f" ({smaller} vs {larger})" * _shows_models(findings)
            variance = (
                outline.parallel_variance
                if larger == "C"
                else findings.fit.residual_variance[dataset]
            )
            extra = test.statistic * test.df_num * variance
            squares = [number(extra), f"{test.partial_eta_squared:.3f}"]
        return [title, *wording.test_cells(test), *squares * is_pooled]

    # If the lines could not be compared, only the tests that exist are listed.
    is_whole = has_numbers(findings.fit.status[dataset])
    tests = [finding for finding in findings if finding.is_test]
    if findings.study.spec.bends:  # x = 0 is as a rule far outside a curve's data.
        tests = [test for test in tests if test.name != "equal_intercepts"]
    tests = [test for test in tests if is_whole or has_numbers(test.result.status[dataset])]
    if tests:
        yield Heading("Tests")
        header = ["hypothesis", "df", wording.statistic_name(findings), "p"]
        header += ["extra SS", "partial eta^2"] * is_pooled
        rows, classical = list(map(row, tests)), findings.classical_pvalues(dataset)
        if classical:
            header.append(wording.CLASSICAL)
            for cells, test in zip(rows, tests):
                cells.append(pvalue(classical[test.name]) if test.name in classical else "")
        yield Table(header, rows)
        twins = [test for test in tests if test.name in classical and test.name in _COMPARED]
        yield from wording.disagreement(
            findings,
            [test.title for test in twins],
            [test.result.pvalue[dataset] for test in twins],
            [classical[test.name] for test in twins],
        )


def _places(findings: Findings, dataset: int) -> Iterator[Block]:
    pairs = findings.compared_pairs(dataset)
    is_one_pair, sections = findings.options.is_one_pair, sections_of(findings)
    if pairs and "region" in findings:
        x = findings.naming.covariates[0]
        families = {"simultaneous_region": wording.family_text(findings, dataset)}
        if findings.is_simultaneous and is_one_pair:
            families["region"] = f"one value of {x} chosen in advance"
        for name, family in families.items():
            table = sections.stretches(findings, name, dataset)
            what = findings.naming.effect
            yield f"For {family}:" + f" no {what} is clear within the data." * (not table.rows)
            yield from first_rows(table, "regions") if table.rows else ()
        if not findings.study.has_two_values:
            if is_one_pair and "crossing_point" in findings and sections.crossing:
                yield sections.crossing(findings, dataset)
            yield (
                "A region's edge is where the evidence runs out, not evidence that the effect "
                f"changes there. The test of {findings.by_name['equal_slopes'].title} answers that."
            )
    for finding in findings:
        if (sentence := finding.sentence) is not None:
            for pair in pairs[:_MAX_SENTENCES]:
                lead = "" if is_one_pair else f"{findings.naming.contrast(pair)}: "
                yield lead + sentence(take(finding.result, (dataset, pair)))
