"""The digest of many subgroups or outcomes."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._analysis.finding import Finding
from jaxreg._analysis.findings import Findings
from jaxreg._analysis.standard import ROBUST_ADVICE
from jaxreg._analysis.study import EVERY
from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import Span, confidence, counted, interval, listed, number, position, pvalue
from jaxreg._report import wording
from jaxreg._report.causes import Causes
from jaxreg._report.document import Block, Heading, Table

_TOP = 8


def report(findings: Findings) -> Iterator[Block]:
    roles, fit = findings.study.roles, findings.fit
    title = wording.model_text(findings, roles.y)
    if roles.by:
        subgroups = counted(len(findings.study.subgroups), "subgroup")
        title += f", in {subgroups} of {listed(roles.by)}"
    yield Heading(title)
    many, n_rows = len(roles.y) > 1, findings.study.sizes.sum()
    used = np.asarray(fit.count).sum(-1).reshape(-1, len(roles.y)).sum(0)
    text = wording.settings_text(findings, used.max(), n_rows - used.max())
    if (fewer := used < used.max()).any():
        text += (
            f" Each outcome keeps its own rows: {fewer.sum():,} of them "
            f"{'has' if fewer.sum() == 1 else 'have'} fewer, down to {used.min():,}."
        )
    yield text
    yield from wording.units_text(findings)
    unit = "subgroup" if not many else "subgroup-outcome pair" if roles.by else "outcome"
    yield from _failures(findings, unit)
    if has_numbers(fit.status).any() or has_numbers(findings["ancova"].status).any():
        yield from _tests(findings)
        yield from _effects(findings, unit)
        yield from _strongest(findings)
        yield Heading("Notes")
        yield from _notes(findings, unit)


def _failures(findings: Findings, unit: str) -> Iterator[Block]:
    status, present = findings.fit.status, (findings.fit.count > 0).sum(-1)
    failed = ~has_numbers(status)
    compared = f"{counted((~failed).sum(), unit)} compared"
    yield f"{compared}; {failed.sum():,} could not be:" if failed.any() else f"{compared}."
    reasons = Counter(
        Causes(findings, dataset).of(status[dataset]) for dataset in np.flatnonzero(failed).tolist()
    )
    if reasons:
        yield Table(
            ["count", "reason"], [[f"{n:,}", why] for why, n in reasons.most_common(_TOP)], 0, True
        )
    if len(reasons) > _TOP:
        yield "The table's status column has the rest."
    if with_ancova := (failed & has_numbers(findings["equal_adjusted_means"].status)).sum():
        yield (
            f"ANCOVA needs only a common slope, so {with_ancova:,} of these still "
            f"{'has' if with_ancova == 1 else 'have'} it, from every row."
        )
    if partial := (~failed & (present < len(findings.naming.groups))).sum():
        yield (
            f"{partial:,} of those compared lack a group, and were compared on the groups that "
            "they have."
        )
    if rough := (status == Status.LOW_PRECISION).sum():
        yield f"In {rough:,} of those compared, {Status.LOW_PRECISION.message}."


def _tests(findings: Findings) -> Iterator[Block]:
    alpha, method = findings.options.alpha, METHODS[findings.options.correction]
    shown = [finding for finding in findings if finding.is_test]
    shown += [finding for finding in findings if finding.in_digest]

    def row(finding: Finding) -> list[str]:
        p = finding.result.pvalue
        n = np.isfinite(p).sum()
        return [
            finding.title,
            f"{n:,}",
            f"{(findings.adjusted(finding.name) < alpha).sum():,}",
            f"{(p < alpha).sum():,}",
            f"{alpha * n:,.1f}",
        ]

    yield Heading(f"Rejections at {alpha:g}, after {method} adjustment and before")
    header = ["test", "tests", "adjusted", "unadjusted", "expected by chance"]
    yield Table(header, list(map(row, shown)))


def _effects(findings: Findings, unit: str) -> Iterator[Block]:
    if len(findings.study.roles.y) > 1 or len(findings.options.pairs) > _TOP:
        return  # Outcomes have units of their own, so their effects do not pool.
    names = [
        "ancova",
        "average_distance",
        *["slope_difference"] * (len(findings.study.roles.x) == 1),
    ]
    rows = []
    for pair, name in itertools.product(range(len(findings.options.pairs)), names):
        estimates = findings[name].estimate[:, pair]
        if (estimates := estimates[np.isfinite(estimates)]).size:
            labels = findings.naming.contrast(pair), findings.by_name[name].title
            quartiles = map(number, np.quantile(estimates, [0.25, 0.5, 0.75]))
            rows.append([*labels, *quartiles, f"{(estimates > 0).mean():.0%}"])
    yield Heading(f"Estimates across {unit}s")
    yield Table(
        ["contrast", "effect", "lower quartile", "median", "upper quartile", "positive"], rows, 2
    )


def _strongest(findings: Findings) -> Iterator[Block]:
    p, roles = findings["equal_lines"].pvalue, findings.study.roles
    if np.isnan(p).all():
        return
    adjusted, two = findings.adjusted("equal_lines"), len(findings.naming.groups) == 2
    has_region = two and len(roles.x) == 1

    def row(dataset: int) -> list[str]:
        cells = [
            findings.naming.dataset(dataset),
            f"{findings.fit.count[dataset].sum():,}",
            pvalue(adjusted[dataset]),
            pvalue(p[dataset]),
        ]
        if two:
            distance = take(findings["average_distance"], (dataset, 0))
            cells += [number(distance.estimate), interval(distance.low, distance.high)]
        if has_region:
            region = take(findings["simultaneous_region"], (dataset, 0))
            cells.append(
                wording.region_brief(findings, region, 0, findings.observed(dataset, 0)[0])
            )
        return cells

    header = [", ".join(findings.naming.dataset_columns), "rows", "adjusted p", "p"]
    header += ["distance", f"{confidence(findings.options.alpha)} interval"] * two
    header += [f"higher at which {findings.naming.covariates[0]}"] * has_region
    yield Heading("Strongest evidence that the lines differ")
    yield Table(
        header,
        [row(dataset) for dataset in np.argsort(p)[:_TOP] if np.isfinite(p[dataset])],
        1,
        has_region,
    )
    if two:
        contrast = findings.naming.contrast(0)
        text = f"Distance is the average of {contrast}, with an unadjusted interval."
        yield f"{text} {_regions_text(findings)}" if has_region else text


def _regions_text(findings: Findings) -> str:
    within, x_range = findings.options.within, None
    if isinstance(within, str):
        x_range = "in the observed range"
    elif within is not None:
        span = Span(*within, findings.study.is_date(findings.study.roles.x[0]))
        x_range = f"from {position(span.low, span)} to {position(span.high, span)}"
    family = wording.family_text(findings, x_range)
    text = f"Regions are cut to the observed range, and hold for {family}."
    return text + " They do not allow for the number of subgroups." * (
        len(findings.study.subgroups) > 1
    )


def _notes(findings: Findings, unit: str) -> Iterator[Block]:
    if "region" in findings:
        yield wording.EDGE_NOTE
    unequal = (findings.adjusted("equal_variances") < findings.options.alpha).sum()
    if unequal and findings.study.sums.spec.covariance == "pooled":
        yield f"The groups' variances differ in {counted(unequal, unit)}. {ROBUST_ADVICE}"
    yield from wording.closing_notes(findings, EVERY)
    yield f"The table has a row for every {unit}, with all the estimates and regions."
