"""The full report on one dataset."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxreg._analysis.finding import Finding
from jaxreg._analysis.findings import Findings
from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import label_text, number, pvalue
from jaxreg._fitting.model import Fit
from jaxreg._inference.nested import MODEL_NAMES, ResidualSum
from jaxreg._report import wording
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
    if fit.status != Status.OK:
        lead = "Warning" if has_numbers(fit.status) else "The groups could not all be compared"
        yield f"{lead}: {Status(int(fit.status)).message}."
    outline = findings.outline(dataset)
    yield from _lines(findings, fit, outline.adjusted_means)
    if has_numbers(fit.status):
        yield from _tests(findings, dataset, outline.models)
    shown = np.flatnonzero(has_numbers(findings.pair_status[dataset]))
    for pair in shown[:_MAX_PAIRS]:
        yield from PairReport(findings, dataset, pair).blocks()
    if shown.size:
        yield Heading("Notes")
        yield from _notes(findings, dataset, shown.size)


def _lines(findings: Findings, fit: Fit, means: Array) -> Iterator[Block]:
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
    for name, count, status in zip(findings.naming.groups, fit.count, fit.group_status):
        if status != Status.OK:
            yield (
                f"{name} has no line: "
                f"{Status(status).message if count else 'it has no usable rows'}."
            )


def _tests(findings: Findings, dataset: int, models: dict[str, ResidualSum]) -> Iterator[Block]:
    yield Heading("Nested models")
    yield Table(
        ["model", "residual df", "residual SS", "mean square"],
        [
            [MODEL_NAMES[letter], number(df), number(sse), number(sse / df)]
            for letter, (sse, df) in models.items()
        ],
    )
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
            sse, error_df = models[larger.lower()]
            extra = statistic * test.df_num * sse / error_df
            classical = [number(extra), f"{test.partial_eta_squared:.3f}"]
        return [title, df, number(statistic), pvalue(test.pvalue), *classical * is_pooled]

    yield Heading("Tests")
    header = ["hypothesis", "df", "F", "p", *["extra SS", "partial eta^2"] * is_pooled]
    yield Table(header, [row(finding) for finding in findings if finding.is_test])


def _notes(findings: Findings, dataset: int, n_pairs: int) -> Iterator[Block]:
    if "region" in findings:
        yield wording.EDGE_NOTE
    for finding in findings:
        if finding.caution and finding.result.pvalue[dataset] < findings.options.alpha:
            yield finding.caution
    if len(findings.naming.groups) > 2:
        yield (
            "The effects' intervals and p-values are for one pair at a time. The table of pairs "
            "has adjusted ones."
        )
    if n_pairs > _MAX_PAIRS:
        yield f"{n_pairs - _MAX_PAIRS:,} more pairs are in the table of pairs."
    points = findings.options.points
    if points is not None and len(points) > MAX_POINTS:
        yield f"{len(points) - MAX_POINTS:,} more points are in the table of differences."
    yield from wording.closing_notes(findings, [dataset])
