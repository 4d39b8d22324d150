"""Finding the header, and the wanted columns in it."""

import itertools
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxreg._core.checks import unknown
from jaxreg._files.hints import Hints

_HEADER_ROWS = 100
Record = tuple[int, Sequence[str]]
"""A row's first line number, and its cells."""


class Header(NamedTuple):
    n_matches: int
    """How many of the wanted names it has."""
    n_cells: int
    line: int
    cells: Sequence[str]

    @property
    def score(self) -> tuple[int, int]:
        return self.n_matches, self.n_cells


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def positions(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where the names are. Letter case and stray spaces count only if they have to."""
    columns = []
    for name in names:
        near = [i for i, cell in enumerate(header) if folded(cell) == folded(name)]
        exact = [i for i in near if header[i].strip() == name.strip()]
        if not near:
            raise unknown("column", name, filter(None, (cell.strip()[:40] for cell in header)))
        if len(near) > 1 and len(exact) != 1:
            raise ValueError(
                f"Columns {near[0] + 1} and {near[1] + 1} are both called {name!r}. Rename one of "
                "them."
            )
        columns.append((exact or near)[0])
    return columns


def best_header(records: Iterable[Record], hints: Hints) -> Header:
    """The first row that has the most of the wanted names."""
    wanted, best = {folded(name) for name in hints.columns}, Header(-1, 0, 0, [])
    for line, cells in itertools.islice(records, _HEADER_ROWS):
        matches = wanted & {folded(cell) for cell in cells if len(cell) < 1000}
        header = Header(len(matches), sum(bool(cell.strip()) for cell in cells), line, cells)
        if matches == wanted:
            return header
        best = max(best, header, key=lambda candidate: candidate.score)
    return best
