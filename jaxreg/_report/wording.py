"""The sentences about settings and regions that the reports share."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxreg._analysis.findings import Findings
from jaxreg._analysis.study import Datasets
from jaxreg._core.text import Number, Span, confidence, counted, label_text, listed, position
from jaxreg._core.types import Label
from jaxreg._inference.region_types import CrossingPoint, Region, RegionKind, stretches

EDGE_NOTE = (
    "A region's edge is where the evidence runs out, not evidence that the effect changes there. "
    "The test of equal slopes answers that."
)
_COVARIANCES = {"pooled": "one error variance", "separate": "a variance for each group (Welch)"}


def model_text(findings: Findings, outcomes: Iterable[Label]) -> str:
    roles, outcomes = findings.study.roles, list(outcomes)
    groups = (
        findings.naming.contrast(0)
        if len(findings.naming.groups) == 2
        else f"{len(findings.naming.groups)} groups"
    )
    controls = f", adjusted for {listed(roles.adjust)}" if roles.adjust else ""
    y = listed(outcomes) if len(outcomes) <= 4 else counted(len(outcomes), "outcome")
    return f"{y} on {listed(roles.x)}, compared by {label_text(roles.group)} ({groups}){controls}"


def settings_text(findings: Findings, used: Number, dropped: Number) -> str:
    roles, covariance = findings.study.roles, findings.study.sums.spec.covariance
    cause = "a missing value" + (
        "" if roles.weights is None else " or a weight that is not positive"
    )
    lost = f"{dropped:,} dropped for {cause}" if dropped else "none dropped"
    weighted = "" if roles.weights is None else f", weighted by {label_text(roles.weights)}"
    errors = _COVARIANCES.get(covariance, f"{covariance} standard errors")
    return (
        f"{counted(used, 'row')} used, {lost}. {confidence(findings.options.alpha)} intervals, "
        f"{errors}{weighted}."
    )


def units_text(findings: Findings) -> list[str]:
    """How dates and durations were read."""
    units = {"date": "days since 1970-01-01 (UTC)", "duration": "days"}
    named = defaultdict(list)
    for name, kind in findings.study.times.items():
        named[kind].append(name)
    return [
        f"{listed(names)} {'is' if len(names) == 1 else 'are'} measured in {units[kind]}."
        for kind, names in named.items()
    ]


def family_text(findings: Findings, x_range: str | None) -> str:
    """What a simultaneous region holds for. `x_range` words the range of `within`."""
    request, x = findings.options.request, findings.naming.covariates[0]
    over = [f"all values of {x}" if x_range is None else f"all {x} {x_range}"] * request.over_x
    over += ["all pairs"] * (request.over_pairs and len(findings.study.groups) > 2)
    over += [f"all {request.n_outcomes:,} outcomes"] * (request.n_outcomes > 1)
    singly = f"one value of {x} at a time"
    if not over:
        return singly
    return f"{listed(over)} at once" + ("" if request.over_x else f", but {singly}")


def stretch_text(low: float, high: float, observed: Span) -> str:
    if low == -np.inf:
        return f"below {position(high, observed)}"
    if high == np.inf:
        return f"above {position(low, observed)}"
    return f"between {position(low, observed)} and {position(high, observed)}"


def region_sentence(findings: Findings, region: Region, pair: int, observed: Span) -> str:
    x, (reference, other) = findings.naming.covariates[0], findings.naming.pair(pair)
    if region.kind == RegionKind.SPLIT:
        return f"{other} and {reference} differ in several separate stretches of {x}; see the plot."
    sentences = []
    for low, high, sign in stretches(region):
        beyond = [
            position(end, observed)
            for end in (low, high)
            if np.isfinite(end) and not observed.low <= end <= observed.high
        ]
        mark = (
            f" ({' and '.join(beyond)} {'is' if len(beyond) == 1 else 'are'} outside the observed "
            "range)"
            if beyond
            else ""
        )
        if high < observed.low or low > observed.high:
            mark = " (wholly outside the observed range)"
        elif low <= observed.low and high >= observed.high:
            mark = " (the whole observed range)"
        side = "higher" if sign > 0 else "lower"
        sentences.append(
            f"{other} is {side} than {reference} for {x} {stretch_text(low, high, observed)}{mark}."
        )
    scope = "" if findings.options.within is None else " in that range"
    return (
        " ".join(sentences)
        or f"{other} and {reference} do not differ significantly at any value of {x}{scope}."
    )


def region_brief(findings: Findings, region: Region, pair: int, observed: Span) -> str:
    """Who is higher where, within the observed range only."""
    if region.kind == RegionKind.SPLIT:
        return "several stretches"
    phrases = []
    for low, high, sign in stretches(region):
        if low <= observed.high and high >= observed.low:
            low, high = (
                (-np.inf if low <= observed.low else low),
                (np.inf if high >= observed.high else high),
            )
            where = (
                "throughout"
                if (low, high) == (-np.inf, np.inf)
                else stretch_text(low, high, observed)
            )
            phrases.append(f"{findings.naming.pair(pair)[sign > 0]} {where}")
    return "; ".join(phrases) or "-"


def crossing_sentence(findings: Findings, crossing: CrossingPoint, observed: Span) -> str:
    if np.isnan(crossing.estimate):
        return "The fitted lines are parallel."
    outside = (
        "" if observed.low <= crossing.estimate <= observed.high else ", outside the observed range"
    )
    place = (
        f"The lines cross at {findings.naming.covariates[0]} = "
        f"{position(crossing.estimate, observed)}{outside}"
    )
    if crossing.kind == RegionKind.INSIDE and np.isfinite([crossing.low, crossing.high]).all():
        limits = " to ".join(position(end, observed) for end in (crossing.low, crossing.high))
        return f"{place} ({confidence(findings.options.alpha)} interval {limits})."
    return f"{place}, but the data cannot bound where, or whether, the true lines do."


def closing_notes(findings: Findings, datasets: Datasets) -> list[str]:
    """What the findings themselves have to add."""
    return [finding.note(datasets) for finding in findings if finding.note]
