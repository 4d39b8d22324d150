"""The part of a report on where in the data the groups differ."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import confidence, listed, number, position
from jaxreg._inference.regions.results import RegionKind, Stretch
from jaxreg._report import focal, wording
from jaxreg._report.document import Block, Table, first_rows
from jaxreg._study.coverage import Coverage, is_covered
from jaxreg._study.findings import Findings

_MAX_SENTENCES = 6


def blocks(findings: Findings, dataset: int) -> Iterator[Block]:
    pairs = findings.compared_pairs(dataset)
    is_one_pair, is_focal = findings.options.is_one_pair, findings.is_focal
    if pairs and "region" in findings:
        x = findings.naming.covariates[0]
        families = {"simultaneous_region": wording.family_text(findings, dataset)}
        if findings.is_simultaneous and is_one_pair:
            families["region"] = f"one value of {x} chosen in advance"
        for name, family in families.items():
            table = (focal.stretches if is_focal else _stretches)(findings, name, dataset)
            what = "effect" if is_focal else "gap"
            yield f"For {family}:" + f" no {what} is clear within the data." * (not table.rows)
            yield from first_rows(table, "regions") if table.rows else ()
        if not findings.study.has_two_values:
            if is_one_pair and "crossing_point" in findings and not is_focal:
                yield _crossing(findings, dataset)
            yield (
                "A region's edge is where the evidence runs out, not evidence that the effect "
                f"changes there. The test of {findings.by_name['equal_slopes'].title} answers that."
            )
    for finding in findings:
        if (sentence := finding.sentence) is not None:
            for pair in pairs[:_MAX_SENTENCES]:
                lead = "" if is_one_pair else f"{findings.naming.contrast(pair)}: "
                yield lead + sentence(take(finding.result, (dataset, pair)))


def _stretches(findings: Findings, name: str, dataset: int) -> Table:
    naming, pairs = findings.naming, findings.compared_pairs(dataset)
    rows = [row for pair in pairs for row in _rows(findings, name, dataset, pair)]
    header = ["higher", "lower", naming.covariates[0], f"extrapolates the {naming.line} of"]
    return Table(header, rows, len(header))


def _rows(findings: Findings, name: str, dataset: int, pair: int) -> Iterator[list[str]]:
    names, [coverage] = findings.naming.pair(pair), findings.coverage(dataset, pair)
    for stretch in coverage.observed(findings.stretches(dataset, pair, name)):
        where = wording.range_text(stretch, coverage.either)
        yield [*names[:: -stretch.sign], where, _extrapolated(stretch, coverage, names)]


def _extrapolated(stretch: Stretch, coverage: Coverage, names: tuple[str, str]) -> str:
    """Whose line a stretch follows past its data."""
    parts = []
    for name, span in zip(names, coverage):
        ends = {"below": span.low} if stretch.low < span.low else {}
        ends |= {"above": span.high} if stretch.high > span.high else {}
        if stretch.high < span.low or stretch.low > span.high:
            parts.append(f"{name} throughout")
        elif ends:
            sides = [f"{side} {position(end, coverage.either)}" for side, end in ends.items()]
            parts.append(f"{name} {listed(sides)}")
    return "; ".join(parts) or "neither"


def _crossing(findings: Findings, dataset: int) -> str:
    crossing, x = take(findings["crossing_point"], (dataset, 0)), findings.naming.covariates[0]
    [coverage] = findings.coverage(dataset, 0)
    if not coverage.either.low <= crossing.estimate <= coverage.either.high:
        return "The fitted lines do not cross within the data."
    how = "" if is_covered(crossing.estimate, [coverage]) else ", by extrapolation,"
    place = (
        f"The lines cross{how} at {x} = {position(crossing.estimate, coverage.either)} and "
        f"{findings.naming.outcome(dataset)} = {number(crossing.height)}"
    )
    if crossing.kind == RegionKind.INSIDE and np.isfinite([crossing.low, crossing.high]).all():
        limits = wording.range_text(crossing, coverage.either)
        return f"{place} ({confidence(findings.options.alpha)} interval for {x}: {limits})."
    return f"{place}, but the data cannot bound where, or whether, the true lines do."
