"""The parts of a report that are a focal variable's own."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import number, position
from jaxreg._inference.regions.results import Stretch
from jaxreg._inference.request import Request
from jaxreg._report import gaps, wording
from jaxreg._report.causes import Causes
from jaxreg._report.controls import held_at
from jaxreg._report.document import Block, Table
from jaxreg._study.findings import Findings
from jaxreg._study.standard import focal_at_zero


def answer(findings: Findings, dataset: int) -> Iterator[str]:
    naming, alpha, status = findings.naming, findings.options.alpha, findings.fit.status[dataset]
    x, y, focal = naming.covariates[0], naming.level(dataset), naming.compared
    if not findings.is_compared[dataset]:
        yield f"{naming.not_compared}: {Causes(findings, dataset).of(status)}."
        return
    interaction, average = (
        take(findings[name], (dataset, 0)) for name in ("slope_difference", "average_distance")
    )
    if findings.options.has_chosen_points and has_numbers(average.status):
        yield from gaps.at_points(findings, dataset)
    verdict = "The effect" if interaction.pvalue < alpha else "The data do not show that the effect"
    [span], change = findings.spans(dataset, 0), "for each "
    change += f"{findings.study.unit_of(findings.study.roles.x[0])} of {x}"
    if span.has_only_ends and span.high - span.low == 1 and not span.is_date:
        change = f"from {x} = {position(span.low, span)} to {x} = {position(span.high, span)}"
    verbs = {"two-sided": "depends on", "less": "falls with", "greater": "rises with"}
    yield (
        f"{verdict} of {focal} on {y} {verbs[findings.options.alternative]} {x}: its slope "
        f"changes by {number(interaction.estimate, 3)} {change} "
        f"({wording.evidence_text(findings, interaction)})."
    )
    if not has_numbers(average.status):
        cause = Causes(findings, dataset).of(Status.SLOPES_ONLY)
        yield f"That slope itself is not known at any {x}: {cause}."
        return
    if findings.options.has_chosen_points:
        return
    lead = f"At the mean {x}, {position(average.at, span)}"
    lead = "Averaged over the rows" if span.has_only_ends else lead
    yield f"{lead}, {wording.effect_text(findings, dataset, 'average_distance', average, 0)}."
    yield from gaps.on_own_scale(findings, dataset, 0)


def place(findings: Findings, dataset: int) -> str:
    x, [coverage] = findings.naming.covariates[0], findings.coverage(dataset, 0)
    lead = f"Within the data ({x} {wording.range_text(coverage.both, coverage.both)})"
    if isinstance(findings.options.within, tuple):
        lead += " and the range asked for"
    claims = [
        wording.higher_text(findings, 0, part, coverage)
        for part in findings.shared_stretches(dataset, 0)
    ]
    if not claims:
        return f"{lead}, no value of {x} shows which way {findings.naming.compared} acts."
    return f"{lead}, {findings.naming.response(dataset)} is {', and '.join(claims)}."


def share_of_rows(findings: Findings, dataset: int, stretch: Stretch) -> str:
    x = findings.study.x[0][findings.study.rows_of(dataset)]
    share = np.mean((stretch.low <= x) & (x <= stretch.high))
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.01 else f"{share:.0%}"


def coefficients(findings: Findings, dataset: int) -> Iterator[Block]:
    fit = take(findings.fit, dataset)
    x = findings.naming.covariates[0]
    focal = findings.naming.compared
    own = take(findings.study.compute(focal_at_zero, Request(), [dataset]), 0)
    product = take(findings["slope_difference"], (dataset, 0))
    terms = {
        "intercept": (fit.intercept[0], fit.intercept_stderr[0]),
        x: (fit.slope[0], fit.slope_stderr[0]),
        focal: (own.estimate, own.stderr),
        f"{x} x {focal}": (product.estimate, product.stderr),
    }
    has_intercept = findings.study.spec.traits.has_intercept
    if not has_intercept:
        del terms["intercept"]
    if np.isfinite(product.estimate):
        rows = [[name, number(value), number(error, 3)] for name, (value, error) in terms.items()]
        yield Table(["term", "estimate", "se"], rows)
        yield f"The slopes of {x} and {focal} are each where the other is 0."
        if has_intercept and (held := held_at(findings, dataset, findings.is_fitted[dataset])):
            yield f"The intercept is where both are 0{held}."
        if units := findings.naming.scale.units:
            yield f"They are all in {units}."
