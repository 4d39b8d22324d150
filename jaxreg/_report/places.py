"""Where in the data the groups differ: in the answer's words, and as the table of regions."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import as_opening, confidence, listed, number, position
from jaxreg._inference.regions.results import RegionKind, Stretch
from jaxreg._report import focal, wording
from jaxreg._report.document import Block, Table, first_rows
from jaxreg._study.coverage import Coverage, is_covered
from jaxreg._study.findings import Findings

_MOST_PLACED = 3
"""Past this many pairs, the answer only counts those that differ somewhere."""


def _sharing_pairs(findings: Findings, dataset: int) -> list[int]:
    """Those that have regions, and a range of x in which to look for them."""
    if "region" not in findings or findings.options.is_parallel:
        return []
    return [pair for pair in findings.compared_pairs(dataset) if findings.overlaps[dataset, pair]]


def answer(findings: Findings, dataset: int) -> Iterator[str]:
    if not (pairs := _sharing_pairs(findings, dataset)):
        return
    x, which = findings.naming.covariates[0], wording.which_pairs(findings)
    placed = [pair for pair in pairs if findings.shared_stretches(dataset, pair)]
    if findings.study.spec.is_focal:
        yield focal.place(findings, dataset)
    elif findings.options.is_one_pair or len(pairs) == 1:
        yield _place(findings, dataset, pairs[0])
    elif not placed:
        yield f"No value of {x} shows a gap in any pair{which}, where both have data."
    elif len(placed) > _MOST_PLACED:
        yield (
            f"At some {x} where both groups have data, a gap is clear for {len(placed):,} of the "
            f"{len(pairs):,} pairs."
        )
    else:
        sentences = [_place(findings, dataset, pair) for pair in placed]
        if len(placed) < len(pairs):
            sentences.append(f"No other pair{which} shows a gap at any {x} where both have data.")
        yield " ".join(sentences)
    if placed and not findings.options.request.over_x:
        yield f"That holds for one value of {x} chosen in advance, not for a range."
    if not placed and findings["equal_slopes"].pvalue[dataset] < findings.options.alpha:
        yield (
            f"The {findings.naming.slope}s can differ all the same: their test pools all the rows, "
            f"while the {findings.naming.gap} at any one {x} is less certain."
        )


def _place(findings: Findings, dataset: int, pair: int) -> str:
    naming, [coverage] = findings.naming, findings.coverage(dataset, pair)
    (levels, stratum), x = naming.in_stratum(pair), naming.covariates[0]
    both = "both" if findings.options.is_one_pair else f"both {listed(levels)}"
    lead = f"{as_opening(stratum)}, where" if stratum else "Where"
    lead += f" {both} have data ({x} {wording.range_text(coverage.both, coverage.either)})"
    if isinstance(findings.options.within, tuple):
        lead += " and within the range asked for"
    shown = findings.shared_stretches(dataset, pair)
    if not shown:
        return f"{lead}, no value of {x} shows which is higher."
    claims = (wording.higher_text(findings, pair, part, coverage) for part in shown)
    return f"{lead}, {naming.response(dataset)} is {', and '.join(claims)}."


def blocks(findings: Findings, dataset: int) -> Iterator[Block]:
    """One pair's pointwise region follows its simultaneous one, if it is another."""
    if not (pairs := _sharing_pairs(findings, dataset)):
        return
    naming, x = findings.naming, findings.naming.covariates[0]
    rows = _rows(findings, dataset, pairs, "simultaneous_region")
    header = ["higher", "lower", x, f"extrapolates the {naming.line} of"]
    if findings.study.spec.is_focal:
        header = [f"slope of {naming.compared}", x, "rows"]
    if findings.options.request.over_x and findings.options.is_one_pair:
        pointwise = _rows(findings, dataset, pairs, "region")
        others = [["one set in advance", *row] for row in pointwise if row not in rows]
        header, rows = [f"for which {x}", *header], [["all at once", *row] for row in rows] + others
    if rows:
        yield from first_rows(Table(header, rows, len(header)), "regions")
    if findings.study.has_two_values:
        return
    if findings.options.is_one_pair and not findings.study.spec.has_basis:
        yield from _crossing(findings, dataset)
    if any(_has_edge(findings, dataset, pair) for pair in pairs):
        yield f"An edge is where the evidence runs out, and not where the {naming.effect} changes."


def _has_edge(findings: Findings, dataset: int, pair: int) -> bool:
    [coverage] = findings.coverage(dataset, pair)
    low, high = coverage.either[:2]
    stretches = coverage.observed(findings.stretches(dataset, pair))
    return any(stretch.low > low or stretch.high < high for stretch in stretches)


def _rows(findings: Findings, dataset: int, pairs: list[int], name: str) -> list[list[str]]:
    rows = []
    for pair in pairs:
        names, [coverage] = findings.naming.pair(pair), findings.coverage(dataset, pair)
        for stretch in coverage.observed(findings.stretches(dataset, pair, name)):
            where = wording.range_text(stretch, coverage.either)
            if findings.study.spec.is_focal:
                sign = "positive" if stretch.sign > 0 else "negative"
                rows.append([sign, where, focal.share_of_rows(findings, dataset, stretch)])
            else:
                higher, lower = names[:: -stretch.sign]
                rows.append([higher, lower, where, _extrapolated(stretch, coverage, names)])
    return rows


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


def _crossing(findings: Findings, dataset: int) -> Iterator[str]:
    point, naming = take(findings["crossing_point"], (dataset, 0)), findings.naming
    x, [coverage] = naming.covariates[0], findings.coverage(dataset, 0)
    if not coverage.either.low <= point.estimate <= coverage.either.high:
        return
    verb = "cross" if is_covered(point.estimate, [coverage]) else "cross, by extrapolation,"
    place = (
        f"The lines {verb} at {x} = {position(point.estimate, coverage.either)} and "
        f"{naming.response(dataset)} = {number(naming.scale.mean(point.height))}"
    )
    if not findings.study.spec.traits.has_intercept:
        place = f"The hazards are equal at {x} = {position(point.estimate, coverage.either)}"
    if point.kind == RegionKind.INSIDE and np.isfinite([point.low, point.high]).all():
        limits = wording.range_text(point, coverage.either)
        yield f"{place} ({confidence(findings.options.alpha)} interval for {x}: {limits})."
    else:
        yield f"{place}, but the data cannot bound where, or whether, the true lines cross."
