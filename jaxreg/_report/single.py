"""The full report on one dataset."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import label_text, number, pvalue
from jaxreg._inference.anova.nested import MODEL_NAMES, ResidualSum
from jaxreg._report import assumptions, crossed, methods, wording
from jaxreg._report.caution import Caution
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
    yield from section(WARNINGS, (caution.message(dataset) for caution in warned))
    yield from sections.lines(findings, dataset, outline := findings.outline(dataset))
    yield from section("Controls", _controls(findings, dataset))
    if findings.terms is not None:
        yield from section("Factors", crossed.tests(findings, findings.terms, dataset))
    yield from PairTables(findings, dataset).blocks()
    yield from section(findings.naming.places_title, _places(findings, dataset), "regions")
    yield from _tests(findings, dataset, outline)
    if (reversal := findings.checked.search.found) is not None and not reversal.is_deciding:
        yield assumptions.reversal_text(findings)
    if outline is not None and has_numbers(fit.status) and _shows_models(findings):
        yield Heading("Nested models")
        yield _nested_models(outline.models)
    yield from section("Checks", assumptions.limits_of_checks(findings))
    used = fit.count.sum()
    rows = wording.rows_text(findings, used, findings.study.sizes[subgroup] - used)
    yield from section("Methods", [methods.paragraph(findings, rows, dataset)])


def _shows_models(findings: Findings) -> bool:
    """With more groups the report is long enough, and they stay in the table of models."""
    spec = findings.study.spec
    return spec.covariance == "pooled" and spec.n_groups == 2 and not spec.bends


def _controls(findings: Findings, dataset: int) -> Iterator[Block]:
    """A factor's effects depend on its coding, and are left out."""
    study, fit = findings.study, take(findings.fit, dataset)
    if fit.adjust_slope is None or fit.adjust_stderr is None:
        return
    rows = [
        [label_text(name), number(slope), number(error, 3)]
        for name, slope, error in zip(study.controls, fit.adjust_slope, fit.adjust_stderr)
        if name not in study.factors
    ]
    if rows and np.isfinite(fit.adjust_slope).any():
        yield Table(["control", "slope", "se"], rows)
        if any(slope == "-" for _, slope, _ in rows):
            yield "A control without a slope follows from the other terms, and adds nothing."


def _nested_models(models: dict[str, ResidualSum]) -> Table:
    return Table(
        ["model", "residual df", "residual SS", "mean square"],
        [
            [MODEL_NAMES[letter], number(df), number(sse), number(sse / df)]
            for letter, (sse, df) in models.items()
        ],
    )


def _tests(findings: Findings, dataset: int, outline: Outline | None) -> Iterator[Block]:
    is_pooled = findings.study.spec.covariance == "pooled" and outline is not None

    def row(finding: Finding) -> list[str]:
        name, title, test = finding.name, finding.title, take(finding.result, dataset)
        statistic = test.statistic
        df, classical = f"{number(test.df_num)}, {number(test.df_den)}", ["", ""]
        if test.df_den == np.inf:
            title += " (Bartlett chi-square)"
            df, statistic = number(test.df_num), statistic * test.df_num
        if name in _COMPARED and outline is not None:
            smaller, larger = _COMPARED[name]
            title += f" ({smaller} vs {larger})" * _shows_models(findings)
            variance = (
                outline.parallel_variance
                if larger == "C"
                else findings.fit.residual_variance[dataset]
            )
            extra = statistic * test.df_num * variance
            classical = [number(extra), f"{test.partial_eta_squared:.3f}"]
        return [title, df, number(statistic), pvalue(test.pvalue), *classical * is_pooled]

    # If the lines could not be compared, only the tests that exist are listed.
    is_whole = has_numbers(findings.fit.status[dataset])
    tests = [finding for finding in findings if finding.is_test]
    if findings.study.spec.bends:  # x = 0 is as a rule far outside a curve's data.
        tests = [test for test in tests if test.name != "equal_intercepts"]
    tests = [test for test in tests if is_whole or has_numbers(test.result.status[dataset])]
    if tests:
        yield Heading("Tests")
        header = ["hypothesis", "df", "F", "p", *["extra SS", "partial eta^2"] * is_pooled]
        yield Table(header, list(map(row, tests)))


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
