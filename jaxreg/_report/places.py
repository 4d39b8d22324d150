"""The part of a report on where in the data the groups differ."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import confidence, listed, number, position
from jaxreg._inference.regions.results import RegionKind, Stretch
from jaxreg._report import wording
from jaxreg._report.document import Table
from jaxreg._study.coverage import Coverage, is_covered
from jaxreg._study.findings import Findings


def stretches(findings: Findings, name: str, dataset: int) -> Table:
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


def crossing(findings: Findings, dataset: int) -> str:
    point, x = take(findings["crossing_point"], (dataset, 0)), findings.naming.covariates[0]
    [coverage] = findings.coverage(dataset, 0)
    if not coverage.either.low <= point.estimate <= coverage.either.high:
        return "The fitted lines do not cross within the data."
    how = "" if is_covered(point.estimate, [coverage]) else ", by extrapolation,"
    place = (
        f"The lines cross{how} at {x} = {position(point.estimate, coverage.either)} and "
        f"{findings.naming.response(dataset)} = {number(findings.naming.scale.mean(point.height))}"
    )
    if point.kind == RegionKind.INSIDE and np.isfinite([point.low, point.high]).all():
        limits = wording.range_text(point, coverage.either)
        return f"{place} ({confidence(findings.options.alpha)} interval for {x}: {limits})."
    return f"{place}, but the data cannot bound where, or whether, the true lines do."
