"""The full report on one dataset."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import Number, label_text, number, position, pvalue
from jaxreg._inference.anova.nested import MODEL_NAMES, ResidualSum
from jaxreg._report import assumptions, crossed, focal, methods, places, wording
from jaxreg._report.answer import Answer
from jaxreg._report.causes import Causes
from jaxreg._report.caution import Caution
from jaxreg._report.document import WARNINGS, Block, Heading, Table, section
from jaxreg._report.pairs import PairTables
from jaxreg._study.finding import Finding
from jaxreg._study.findings import Findings
from jaxreg._study.standard import Outline

_MOST_HEIGHTS = 3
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
    yield from Answer(findings, dataset).sentences()
    yield from section(WARNINGS, (caution.message(dataset) for caution in warned))
    outline = None if findings.is_focal else findings.outline(dataset)
    if outline is None:
        yield from section("Coefficients", focal.coefficients(findings, dataset), "lines")
    else:
        table = _curves if findings.study.spec.bends else _lines
        yield Heading(f"{findings.naming.line.capitalize()}s", "lines")
        yield from table(findings, dataset, outline.adjusted_means)
        yield from _lacking(findings, dataset)
    yield from section("Controls", _controls(findings, dataset))
    if findings.terms is not None:
        yield from section("Factors", crossed.tests(findings, findings.terms, dataset))
    yield from PairTables(findings, dataset).blocks()
    where = f"Where {findings.naming.focal} matters" if outline is None else "Where they differ"
    yield from section(where, places.blocks(findings, dataset), "regions")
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


def _group_cells(findings: Findings, dataset: int, group: int) -> list[str]:
    """Its name, its rows and its range of each covariate."""
    ranges = [
        wording.range_text(span, span) if np.isfinite(span[:2]).all() else "-"
        for span in findings.spans(dataset, group)
    ]
    return [findings.naming.groups[group], f"{findings.fit.count[dataset, group]:,}", *ranges]


def _curves(findings: Findings, dataset: int, means: Array) -> Iterator[Block]:
    """Their heights at the interior knots say more than their coefficients do."""
    study, naming = findings.study, findings.naming
    knots, whole = study.knots_of(dataset)
    points = knots if study.spec.curve == "spline" else np.linspace(*whole[:2], 5)[1:-1]
    points = points[:: -(-len(points) // _MOST_HEIGHTS)]
    header = [label_text(study.roles.group), "rows", *naming.covariates]
    rows = [_group_cells(findings, dataset, g) for g in range(len(naming.groups))]
    if findings.has_line[dataset].any():
        heights = findings.heights(points[:, None], dataset)
        header += [*(f"at {position(x, whole)} (se)" for x in points), "adjusted mean"]
        for row, values, errors, mean in zip(rows, heights.estimate, heights.stderr, means):
            row += [*map(_with_error, values, errors), number(mean)]
    yield Table(header, rows)


def _with_error(value: Number, error: Number) -> str:
    return "-" if np.isnan(value) else f"{number(value)} ({number(error, 3)})"


def _lines(findings: Findings, dataset: int, means: Array) -> Iterator[Block]:
    fit = take(findings.fit, dataset)
    names, terms = findings.naming.covariates, findings.naming.terms
    is_plain = len(names) == 1 and terms == names
    slopes = ["slope (se)"] if is_plain else [f"slope on {name} (se)" for name in terms]

    def row(g: int) -> list[str]:
        values = np.append(fit.intercept[g], fit.slope[g])
        errors = np.append(fit.intercept_stderr[g], fit.slope_stderr[g])
        cells = map(_with_error, values, errors)
        return [*_group_cells(findings, dataset, g), *cells, number(means[g])]

    header = [
        label_text(findings.study.roles.group),
        "rows",
        *names,
        "intercept (se)",
        *slopes,
        "adjusted mean",
    ]
    rows = [row(g) for g in range(len(findings.naming.groups))]
    if fit.status == Status.SLOPES_ONLY and not findings.has_line[dataset].any():
        for cells in (header, *rows):
            del cells[-1], cells[2 + len(names)]
    yield Table(header, rows)


def _lacking(findings: Findings, dataset: int) -> Iterator[str]:
    fit = take(findings.fit, dataset)
    for group in np.flatnonzero(fit.group_status == Status.TOO_FEW_CLUSTERS).tolist():
        yield f"{findings.naming.named[group]} has too few clusters for standard errors."
    for group in np.flatnonzero(~findings.is_fitted[dataset]).tolist():
        cause = Causes(findings, dataset).of(fit.group_status[group], group)
        yield f"{findings.naming.named[group]} has no {findings.naming.line}: {cause}."
    if (is_lost := findings.is_fitted[dataset] & (fit.group_status == Status.COLLINEAR)).any():
        cause = Causes(findings, dataset).of(Status.COLLINEAR, int(is_lost.argmax()))
        yield f"The groups' own {findings.naming.slope}s are not all known: {cause}."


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
