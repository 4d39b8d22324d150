"""Finding the header, and the wanted columns in it."""

import fnmatch
import glob
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxreg._core.checks import unknown
from jaxreg._files.hints import Hints, ShapeError
from jaxreg._files.notation import are_mostly_values
from jaxreg._tables.others import outermost

_HEADER_ROWS = 100
Record = tuple[int, Sequence[str]]
"""A row's first line number, and its cells."""


class MissingColumnError(ValueError):
    pass


class Header(NamedTuple):
    n_matches: int
    """How many of the wanted names and patterns it has."""
    n_cells: int
    line: int
    cells: Sequence[str]
    name_of_a_row: str | None = None
    """A wanted name that starts a row of numbers under it, as in a table of genes in rows."""
    has_every_name: bool = False

    def variables(self) -> Sequence[str]:
        """The cells, unless the table has its variables in rows."""
        if self.name_of_a_row is not None:
            raise ShapeError(
                f"{self.name_of_a_row!r} names a row of this file, and not a column. The columns "
                f"are {_listing(self.cells)}. If those are samples, list them in a second file, "
                "with a row for each and columns for its name, x and group.",
                "--samples",
                "SAMPLES.csv",
            )
        return self.cells

    @property
    def score(self) -> tuple[int, int]:
        return self.n_matches, self.n_cells


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def _with_first_named(header: Sequence[str]) -> list[str]:
    """R and pandas write row names under a blank."""
    return [cell if i or cell.strip() else "(row names)" for i, cell in enumerate(header)]


def positions(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where the names are. Letter case and stray spaces count only if they have to."""
    columns, alike = [], defaultdict(list)
    for position, cell in enumerate(_with_first_named(header)):
        alike[folded(cell)].append(position)
    for name in names:
        near = alike[folded(name)]
        exact = [i for i in near if header[i].strip() == name.strip()]
        if not near:
            _refuse_wide(header, [name for name in names if not alike[folded(name)]])
            raise MissingColumnError(*unknown("column", name, _shown(header)).args)
        if len(near) > 1 and len(exact) != 1:
            raise ValueError(
                f"Columns {near[0] + 1} and {near[1] + 1} are both called {name!r}. Rename one of "
                "them."
            )
        columns.append((exact or near)[0])
    return columns


def _refuse_wide(header: Sequence[str], lacking: Sequence[str]) -> None:
    """If a name that the header lacks is there with numbers, as bdi is in bdi_2 and bdi_3."""
    for name in lacking:
        numbered = re.compile(rf"{re.escape(folded(name))}(?:[\W_]+[^\W\d]*)?(?=\d)")
        stems = [(m[0], cell.strip()) for cell in header if (m := numbered.match(folded(cell)))]
        if len(stems) > 1:
            stem = min((stem for stem, _ in stems), key=len)
            has_others = len(names_fitting(f"{glob.escape(stem)}*", header)) > len(stems)
            raise ShapeError(
                f"There is no column {name!r}, but there are {_listing([c for _, c in stems])}. "
                "If those are repeated measures, stack them, with their numbers as x.",
                *("--stack", glob.escape(stem) + ("[0-9]*" if has_others else "*")),
                *("--into", name),
            )


def _shown(header: Sequence[str]) -> list[str]:
    return list(filter(None, (cell.strip()[:40] for cell in header)))


def _listing(header: Sequence[str]) -> str:
    shown = _shown(header)
    return ", ".join(map(repr, shown[:12])) + (", ..." if len(shown) > 12 else "")


def names_fitting(pattern: str, header: Iterable[str]) -> list[str]:
    fits = re.compile(fnmatch.translate(folded(pattern))).match
    return [cell.strip() for cell in header if cell.strip() and fits(folded(cell))]


def matches(patterns: Sequence[str], header: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The names that fit the patterns, but for those of columns that already have a part."""
    names, spoken_for = [], {header[position].strip() for position in positions(header, taken)}
    for pattern in patterns:
        if not (
            fitting := [name for name in names_fitting(pattern, header) if name not in spoken_for]
        ):
            raise ValueError(
                f"No column fits the pattern {pattern!r}, apart from any that are named in other "
                "flags. * stands for any text and ? for one character. The columns are "
                f"{_listing(header)}."
            )
        names += fitting
    return list(dict.fromkeys(names))


def with_matches(hints: Hints, header: Sequence[str]) -> Hints:
    """With the patterns replaced by the columns that they stand for."""
    if hints.on_header is not None:
        hints = hints.on_header(hints._replace(on_header=None), _with_first_named(header))
    if not hints.patterns:
        return hints
    matched = matches(hints.patterns, header, hints.columns)
    return hints._replace(numbers=(*hints.numbers, *matched), patterns=())


def other_columns(header: Sequence[str], used: Sequence[str]) -> list[str]:
    """Those that a report's checks may look at, for subjects and for the names of rows."""
    taken = set(map(folded, used))
    names = [cell.strip() for cell in header if cell.strip() and folded(cell) not in taken]
    return list(map(str, outermost(names, ())))


def best_header(records: Iterable[Record], hints: Hints) -> Header:
    """The first row that has the most of the wanted names.

    In a header of two rows, a name with a blank under it counts for the lower one.
    """
    wanted = {folded(name) for name in (*hints.columns, *hints.header_names)}
    patterns, best = (*hints.patterns, *hints.header_patterns), Header(-1, 0, 0, [])

    def scored(line: int, cells: Sequence[str]) -> Header:
        short = [cell for cell in cells if len(cell) < 1000]
        n_matches = len(wanted & set(map(folded, short)))
        n_matches += sum(bool(names_fitting(pattern, short)) for pattern in patterns)
        return Header(n_matches, sum(bool(cell.strip()) for cell in cells), line, cells)

    above: Sequence[str] = []
    seen, over_named_rows = list[Header](), None
    for line, cells in itertools.islice(records, _HEADER_ROWS):
        headers = [scored(line, cells)]
        if headers[0].n_matches:
            pairs = itertools.zip_longest(cells, above, fillvalue="")
            headers.append(scored(line, [own if own.strip() else upper for own, upper in pairs]))
        for header in headers:
            if header.n_matches == len(wanted) + len(patterns):
                return header._replace(has_every_name=True)
        best, above = max(best, headers[0], key=lambda candidate: candidate.score), cells
        if (
            headers[0].n_matches
            and scored(line, cells[:1]).n_matches
            and are_mostly_values(cells[1:])
        ):
            # R leaves out the name of the first column.
            wide = (row for row in seen if row.n_cells >= max(headers[0].n_cells - 1, 2))
            if over_named_rows is None and (header := next(wide, best)).line < line:
                over_named_rows = header._replace(n_matches=1, name_of_a_row=cells[0].strip())
        seen.append(headers[0])
    return best if hints.header_names else over_named_rows or best
