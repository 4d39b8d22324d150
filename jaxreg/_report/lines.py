"""The section of a report on each group's own line or curve."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._core.text import Number, listed, number, position
from jaxreg._report import wording
from jaxreg._report.causes import Causes
from jaxreg._report.controls import held_at
from jaxreg._report.document import Block, Table
from jaxreg._study.findings import Findings

_MOST_HEIGHTS = 3


def group_lines(findings: Findings, dataset: int) -> Iterator[Block]:
    yield (_curves if findings.study.spec.bends else _lines)(findings, dataset)
    if findings.has_line[dataset].any() and (notes := list(_how_to_read(findings, dataset))):
        yield " ".join(notes)
    elif findings.is_fitted[dataset].any() and not findings.study.spec.traits.has_intercept:
        yield f"These are for {findings.naming.level(dataset)}, which has no intercept."

    yield from _lacking(findings, dataset)


def _how_to_read(findings: Findings, dataset: int) -> Iterator[str]:
    """The table's scale, and the values of x and of the controls at which it has the heights."""
    naming, held = findings.naming, held_at(findings, dataset, findings.is_fitted[dataset])
    if naming.scale.units:
        yield f"These are for {naming.level(dataset)}."
    if held and findings.study.spec.bends:
        yield f"The heights are those{held[1:]}."
    elif findings.study.spec.curve == "log":
        yield f"The intercepts are at {naming.covariates[0]} = 1{held}."
        if not findings.options.is_one_pair:  # The answer has two groups' slopes in those terms.
            yield f"For a doubling, multiply a slope by {np.log(2):.3f}."
    elif held:
        yield f"The intercepts are at {listed(f'{term} = 0' for term in naming.terms)}{held}."


def group_columns(findings: Findings, dataset: int) -> tuple[list[str], list[list[str]]]:
    """A table's first: each group's name, its rows, any clusters, and its range of each x."""
    naming, counts = findings.naming, {"rows": findings.fit.count[dataset]}
    if findings.fit.n_events is not None:
        counts["events"] = findings.fit.n_events[dataset]
    if (clusters := findings.study.state.clusters()) is not None:
        counts["clusters"] = clusters.in_group[dataset]

    def row(group: int) -> list[str]:
        ranges = [
            wording.range_text(span, span) if np.isfinite(span[:2]).all() else "-"
            for span in findings.spans(dataset, group)
        ]
        return [naming.groups[group], *(f"{n[group]:,.0f}" for n in counts.values()), *ranges]

    header = [naming.compared, *counts, *naming.covariates]
    return header, [row(group) for group in range(len(naming.groups))]


def _curves(findings: Findings, dataset: int) -> Table:
    """Their heights at the interior knots say more than their coefficients do."""
    study, (header, rows) = findings.study, group_columns(findings, dataset)
    knots, whole = study.knots_of(dataset)
    points = knots if study.spec.curve == "spline" else np.linspace(*whole[:2], 5)[1:-1]
    points = points[:: -(-len(points) // _MOST_HEIGHTS)]
    if findings.has_line[dataset].any():
        heights = findings.heights(points[:, None], dataset)
        header += [f"at {position(x, whole)} (se)" for x in points]
        for row, values, errors in zip(rows, heights.estimate, heights.stderr):
            row += map(_with_error, values, errors)
    return Table(header, rows)


def _with_error(value: Number, error: Number) -> str:
    return "-" if np.isnan(value) else f"{number(value)} ({number(error, 3)})"


def _lines(findings: Findings, dataset: int) -> Table:
    fit, naming = take(findings.fit, dataset), findings.naming
    header, rows = group_columns(findings, dataset)
    has_heights = findings.has_line[dataset].any() or fit.status != Status.SLOPES_ONLY
    if has_heights and findings.study.spec.traits.has_intercept:
        header.append("intercept (se)")
        for row, value, error in zip(rows, fit.intercept, fit.intercept_stderr):
            row.append(_with_error(value, error))
    if naming.terms == naming.covariates[:1]:
        header.append("slope (se)")
    else:
        header += [f"slope on {term} (se)" for term in naming.terms]
    for row, values, errors in zip(rows, fit.slope, fit.slope_stderr):
        row += map(_with_error, np.ravel(values), np.ravel(errors))
    return Table(header, rows)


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
