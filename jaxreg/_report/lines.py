"""The section of a report on each group's own line or curve."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._core.text import Number, label_text, listed, number, position
from jaxreg._report import wording
from jaxreg._report.causes import Causes
from jaxreg._report.controls import held_at
from jaxreg._report.document import Block, Heading, Table
from jaxreg._study.findings import Findings
from jaxreg._study.standard import Outline

_MOST_HEIGHTS = 3


def group_lines(findings: Findings, dataset: int, outline: Outline | None) -> Iterator[Block]:
    assert outline is not None
    if findings.options.is_parallel:
        yield Heading(f"Separate {findings.naming.line}s")
    else:
        yield Heading(f"{findings.naming.line.capitalize()}s", "lines")
    table = _curves if findings.study.spec.bends else _lines
    naming, has_means = findings.naming, np.isfinite(outline.adjusted_means).any()
    yield from table(findings, dataset, naming.scale.mean(outline.adjusted_means))
    if findings.has_line[dataset].any():
        yield from _where_they_stand(findings, dataset)
    if findings["equal_slopes"].pvalue[dataset] < findings.options.alpha and has_means:
        yield f"The adjusted means are those of parallel {naming.line}s, and not of these."
    if naming.scale.units:
        kind = "geometric means" if findings.study.spec.family == "lognormal" else None
        yield (
            f"The {naming.line}s are for {naming.level(dataset)}. The adjusted means are turned "
            f"back into {kind or naming.response(dataset)}."
        )
    yield from _lacking(findings, dataset)


def _where_they_stand(findings: Findings, dataset: int) -> Iterator[str]:
    """The values of x and of the controls at which the table has the intercepts or heights."""
    naming, held = findings.naming, held_at(findings, dataset, findings.is_fitted[dataset])
    if held and findings.study.spec.bends:
        yield f"The heights are those{held[1:]}."
    elif findings.study.spec.curve == "log":
        [x] = naming.covariates
        yield (
            f"The intercepts are at {x} = 1{held}. The tables' slopes are on the natural log of "
            f"{x}: for a doubling, multiply them by {np.log(2):.3f}."
        )
    elif held:
        yield f"The intercepts are at {listed(f'{term} = 0' for term in naming.terms)}{held}."


def _group_cells(findings: Findings, dataset: int, group: int) -> list[str]:
    """Its name, its rows and its range of each covariate."""
    ranges = [
        wording.range_text(span, span) if np.isfinite(span[:2]).all() else "-"
        for span in findings.spans(dataset, group)
    ]
    return [findings.naming.groups[group], f"{findings.fit.count[dataset, group]:,}", *ranges]


def _curves(findings: Findings, dataset: int, means: np.ndarray) -> Iterator[Block]:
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


def _lines(findings: Findings, dataset: int, means: np.ndarray) -> Iterator[Block]:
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
    if findings.study.spec.is_mixed and not findings.is_fitted[dataset].any():
        return  # The report opens with the one cause.
    for group in np.flatnonzero(fit.group_status == Status.TOO_FEW_CLUSTERS).tolist():
        yield f"{findings.naming.named[group]} has too few clusters for standard errors."
    for group in np.flatnonzero(~findings.is_fitted[dataset]).tolist():
        cause = Causes(findings, dataset).of(fit.group_status[group], group)
        yield f"{findings.naming.named[group]} has no {findings.naming.line}: {cause}."
    if (is_lost := findings.is_fitted[dataset] & (fit.group_status == Status.COLLINEAR)).any():
        cause = Causes(findings, dataset).of(Status.COLLINEAR, int(is_lost.argmax()))
        yield f"The groups' own {findings.naming.slope}s are not all known: {cause}."
