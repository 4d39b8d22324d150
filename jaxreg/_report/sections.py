"""The sections of a report that a design writes in a way of its own, and not just in its words."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxreg._report import focal, parallel, places
from jaxreg._report.answer import answer
from jaxreg._report.document import Block, Table
from jaxreg._report.lines import group_lines
from jaxreg._study.findings import Findings
from jaxreg._study.naming.focal import FocalNaming
from jaxreg._study.naming.groups import Naming
from jaxreg._study.naming.parallel import ParallelNaming
from jaxreg._study.standard import Outline


class Sections(NamedTuple):
    answer: Callable[[Findings, int, bool], Iterable[str]]
    """The opening on one dataset, with or without the places where the effect is clear."""
    lines: Callable[[Findings, int, Outline | None], Iterable[Block]]
    stretches: Callable[[Findings, str, int], Table]
    """The table of a region."""
    crossing: Callable[[Findings, int], str] | None


_SECTIONS = {
    Naming: Sections(answer, group_lines, places.stretches, places.crossing),
    ParallelNaming: Sections(parallel.answer, group_lines, places.stretches, None),
    FocalNaming: Sections(focal.answer, focal.coefficients, focal.stretches, None),
}


def sections_of(findings: Findings) -> Sections:
    return _SECTIONS[type(findings.naming)]
