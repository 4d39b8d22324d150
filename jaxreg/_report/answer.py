"""The opening of a report on one dataset: do the slopes differ, and how large is the gap?"""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import listed, number
from jaxreg._report import crossed, focal, gaps, parallel, potency, questions, wording
from jaxreg._report.causes import Causes
from jaxreg._study.findings import Findings


def answer(findings: Findings, dataset: int) -> Iterator[str]:
    if findings.study.spec.is_focal:
        yield from focal.answer(findings, dataset)
    elif findings.options.is_parallel:
        yield from parallel.answer(findings, dataset)
    else:
        yield from _of_separate_lines(findings, dataset)
    yield from questions.answer(findings, dataset)
    yield from potency.answer(findings, dataset)


def _of_separate_lines(findings: Findings, dataset: int) -> Iterator[str]:
    causes, naming, pairs = (
        Causes(findings, dataset),
        findings.naming,
        findings.compared_pairs(dataset),
    )
    has_points = findings.options.has_chosen_points
    if not findings.is_compared[dataset]:
        yield f"{naming.not_compared}: {causes.of(findings.fit.status[dataset])}."
    if pairs and has_points:
        yield from gaps.at_points(findings, dataset)
    if has_numbers(findings.slopes_status[dataset]).any():
        yield from _slopes(findings, dataset)
    if Status.SLOPES_ONLY in findings.pair_status[dataset]:
        which = "Some of the groups'" if pairs else "The groups'"
        yield f"{which} heights cannot be compared, since {causes.of(Status.SLOPES_ONLY)}."
    if pairs and not has_points:
        if findings.overlaps[dataset].any():
            yield from crossed.factors(findings, dataset, "level")
        yield from gaps.average(findings, dataset)
    if not pairs and has_numbers(findings["ancova"].status[dataset]).any():
        effects = take(findings.leading("ancova"), dataset)
        lead = f"If the {naming.line}s are parallel"
        if all(low == high for low, high in findings.study.observed(dataset)):
            lead = f"At the one value of {listed(naming.covariates)}"
        yield gaps.sentence(findings, dataset, "ancova", effects, lead)


def _slopes(findings: Findings, dataset: int) -> Iterator[str]:
    spec, naming, p = findings.study.spec, findings.naming, findings["equal_slopes"].pvalue[dataset]
    claim = "curves differ in shape" if spec.bends else "slopes differ"
    verdict = (
        f"The {claim}" if p < findings.options.alpha else f"The data do not show that the {claim}"
    )
    is_one_slope = not spec.multiple
    if findings.options.is_one_pair and is_one_slope:
        if findings.options.alternative != "two-sided":
            verdict = _one_sided_verdict(findings, dataset)
        yield f"{verdict}: {_two_slopes(findings, dataset)}."
        return
    said = list(crossed.factors(findings, dataset, "slope"))
    if not said and np.isfinite(p):
        said = [f"{verdict} ({wording.p_text(p)})."]
    yield from said
    if is_one_slope:
        effects = take(findings.leading("slope_difference"), dataset)
        lead = f"In their {naming.slope}s"
        yield gaps.sentence(findings, dataset, "slope_difference", effects, lead)


def _one_sided_verdict(findings: Findings, dataset: int) -> str:
    naming, options = findings.naming, findings.options
    side = "lower" if options.alternative == "less" else "higher"
    claim = f"slope is {side} {naming.within(naming.pair(0)[1])}"
    is_clear = findings["slope_difference"].pvalue[dataset, 0] < options.alpha
    return f"The {claim}" if is_clear else f"The data do not show that the {claim}"


def _two_slopes(findings: Findings, dataset: int) -> str:
    naming, slopes = findings.naming, findings.fit.slope[dataset]
    effect = take(findings["slope_difference"], (dataset, 0))
    if not np.isfinite(slopes).all():
        return wording.effect_text(findings, dataset, "slope_difference", effect, 0)
    (unit, step), scale = naming.step_of_x, naming.scale
    (first, one), (second, other) = (scale.change(step * slope) for slope in slopes)
    effect = effect._replace(
        estimate=step * effect.estimate, low=step * effect.low, high=step * effect.high
    )
    reference, group = naming.pair(0)
    if scale.ratio:
        verb, size = scale._replace(verb="is").change(effect.estimate)
        difference = f"So the {scale.ratio} of {group} to {reference} {verb} by {size} each time"
    else:
        difference = f"The difference, {naming.contrast(0)}, is {number(effect.estimate, 3)}"
    in_other = f"by {other}" if first == second else f"{second} by {other}"
    return (
        f"{naming.measure(dataset)} {first} by {one} for each {unit} of "
        f"{listed(naming.covariates)} {naming.within(reference)}, and {in_other} "
        f"{naming.within(group)}. {difference} ({wording.evidence_text(findings, effect, scale)})"
    )
