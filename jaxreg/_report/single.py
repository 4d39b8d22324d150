"""The full report on one dataset."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxreg._across.multiplicity import METHODS
from jaxreg._analysis.finding import Finding
from jaxreg._analysis.findings import Findings
from jaxreg._analysis.standard import Outline
from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import label_text, number, pvalue
from jaxreg._inference.nested import MODEL_NAMES, ResidualSum
from jaxreg._report import wording
from jaxreg._report.causes import Causes
from jaxreg._report.document import Block, Heading, Table
from jaxreg._report.pair import MAX_POINTS, PairReport

_MAX_PAIRS = 10
_COMPARED = {
    "equal_lines": ("B", "A"),
    "equal_slopes": ("C", "A"),
    "equal_intercepts": ("D", "A"),
    "equal_adjusted_means": ("B", "C"),
}


def report(findings: Findings, dataset: int) -> Iterator[Block]:
    fit, roles = take(findings.fit, dataset), findings.study.roles
    subgroup, outcome = divmod(dataset, len(roles.y))
    title = wording.model_text(findings, [roles.y[outcome]]), findings.naming.subgroup(dataset)
    yield Heading("; ".join(filter(None, title)))
    yield wording.settings_text(
        findings, fit.count.sum(), findings.study.sizes[subgroup] - fit.count.sum()
    )
    yield from wording.units_text(findings)
    yield from _what_exists(findings, dataset)
    outline = findings.outline(dataset)
    yield from _lines(findings, dataset, outline.adjusted_means)
    if has_numbers(fit.status):
        yield Heading("Nested models")
        yield _nested_models(outline.models)
    yield from _tests(findings, dataset, outline)
    is_compared = has_numbers(findings.pair_status) | has_numbers(findings["ancova"].status)
    shown = np.flatnonzero(is_compared[dataset])
    for pair in shown[:_MAX_PAIRS]:
        yield from PairReport(findings, dataset, pair).blocks()
    if shown.size and (notes := list(_notes(findings, dataset, shown.size))):
        yield Heading("Notes")
        yield from notes


def _what_exists(findings: Findings, dataset: int) -> Iterator[Block]:
    """Which results are missing and why, and which rows the others rest on."""
    status, ancova = findings.fit.status[dataset], findings["equal_adjusted_means"].status[dataset]
    if Status.LOW_PRECISION in (status, ancova):
        yield f"Warning: {Status.LOW_PRECISION.message}."
    cause = None if has_numbers(status) else Causes(findings, dataset).of(status)
    if cause:
        yield f"The groups' lines could not all be compared: {cause}."
    if not has_numbers(ancova):
        parallel_cause = Causes(findings, dataset, is_parallel=True).of(ancova)
        same = "For the same reason there is no overall ANCOVA."
        yield same if parallel_cause == cause else f"There is no overall ANCOVA: {parallel_cause}."
    if cause and has_numbers(findings["ancova"].status[dataset]).any():
        used = findings.fit.count[dataset].sum()
        yield f"ANCOVA and the adjusted means need only a common slope, and use all {used:,} rows."
    if cause and has_numbers(findings.pair_status[dataset]).any():
        yield (
            f"The other effects and the regions rest on the {findings.rows_in_lines[dataset]:,} "
            "rows of the groups that have a line."
        )


def _lines(findings: Findings, dataset: int, means: Array) -> Iterator[Block]:
    fit = take(findings.fit, dataset)
    names = findings.naming.covariates
    slopes = ["slope (se)"] if len(names) == 1 else [f"{name} (se)" for name in names]

    def row(g: int) -> list[str]:
        coefficients = zip(
            np.append(fit.intercept[g], fit.slope[g]),
            np.append(fit.intercept_stderr[g], fit.slope_stderr[g]),
        )
        cells = [
            "-" if np.isnan(value) else f"{number(value)} ({number(error, 3)})"
            for value, error in coefficients
        ]
        return [findings.naming.groups[g], f"{fit.count[g]:,}", *cells, number(means[g])]

    yield Heading("Lines")
    header = [
        label_text(findings.study.roles.group),
        "rows",
        "intercept (se)",
        *slopes,
        "adjusted mean",
    ]
    yield Table(header, [row(g) for g in range(len(findings.naming.groups))])
    for group in np.flatnonzero(~findings.has_line[dataset]).tolist():
        cause = Causes(findings, dataset).of(fit.group_status[group], group)
        yield f"{findings.naming.groups[group]} has no line: {cause}."


def _nested_models(models: dict[str, ResidualSum]) -> Table:
    return Table(
        ["model", "residual df", "residual SS", "mean square"],
        [
            [MODEL_NAMES[letter], number(df), number(sse), number(sse / df)]
            for letter, (sse, df) in models.items()
        ],
    )


def _tests(findings: Findings, dataset: int, outline: Outline) -> Iterator[Block]:
    is_pooled = findings.study.sums.spec.covariance == "pooled"

    def row(finding: Finding) -> list[str]:
        name, title, test = finding.name, finding.title, take(finding.result, dataset)
        statistic = test.statistic
        df, classical = f"{number(test.df_num)}, {number(test.df_den)}", ["", ""]
        if test.df_den == np.inf:
            title += " (Bartlett chi-square)"
            df, statistic = number(test.df_num), statistic * test.df_num
        if name in _COMPARED:
            smaller, larger = _COMPARED[name]
            title += f" ({smaller} vs {larger})"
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
    tests = [test for test in tests if is_whole or has_numbers(test.result.status[dataset])]
    if tests:
        yield Heading("Tests")
        header = ["hypothesis", "df", "F", "p", *["extra SS", "partial eta^2"] * is_pooled]
        yield Table(header, list(map(row, tests)))


def _notes(findings: Findings, dataset: int, n_pairs: int) -> Iterator[Block]:
    if "region" in findings and has_numbers(findings.pair_status[dataset]).any():
        yield wording.EDGE_NOTE
    for finding in findings:
        if finding.caution and finding.result.pvalue[dataset] < findings.options.alpha:
            yield finding.caution
    if len(findings.naming.groups) > 2:
        yield (
            "The effects' intervals and p-values are for one pair at a time. The table of pairs "
            f"adds p-values with {METHODS[findings.options.correction]} adjustment; its intervals "
            "are not adjusted."
        )
    if n_pairs > _MAX_PAIRS:
        yield f"{n_pairs - _MAX_PAIRS:,} more pairs are in the table of pairs."
    points = findings.options.points
    if points is not None and len(points) > MAX_POINTS:
        yield f"{len(points) - MAX_POINTS:,} more points are in the table of differences."
    yield from wording.closing_notes(findings, [dataset])
