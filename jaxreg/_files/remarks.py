"""Telling footnotes and summary rows from data."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from jaxreg._files.hints import Hints
from jaxreg._files.notation import loosely_read

_SUMMARIES = (
    "(?:grand |sub-? ?)?totals?|sum|mean|average|avg|gesamt|summe|mittelwert|moyenne|somme|totale|"
    "totaal|promedio|suma|overall|insgesamt"
)
SUMMARY_LABEL = rf"(?:[^\s,;|\"]+ ){{0,2}}(?:{_SUMMARIES})\b(?: [^\s,;|\"]+){{0,2}}:?"
"""A cell that may label a summary row, in any letter case: "Total", "Mean A" or "North total"."""
_STEMS = ("tota", "sum", "mean", "aver", "avg", "gesa", "mitt", "moye", "somm", "prom", "overa")
SUMMARY_STEMS = "|".join(f"{stem}|{stem.title()}|{stem.upper()}" for stem in _STEMS)
"""One of these is in each of the words, and they are quick to search for."""
_FURTHER = re.compile(r"(?i)median|min(imum)?|max(imum)?|count|n|s\.?[de]\.?m?|st(d|d?\.? ?dev)\.?")
"""Labels that count as summaries only beside one of the others."""
_has_summary_word, _is_summary_label = (
    re.compile(rf"(?i)\b(?:{_SUMMARIES})\b").search,
    re.compile(SUMMARY_LABEL, re.IGNORECASE).fullmatch,
)
_MAX_CHECKED = 12


class _Remark(NamedTuple):
    line: int
    position: int
    text: str


class Remarks:
    """Collects the rows that may not be data, and judges them once all the rows are known."""

    def __init__(self) -> None:
        self._labelled: list[_Remark] = []
        self._tail: list[_Remark] = []
        """The last rows, if each has only a first cell or is labelled as a summary."""

    def see(self, line: int, cells: Sequence[str]) -> None:
        first, content = cells[0].strip(), " ".join(cells).strip()
        if _has_summary_word(content):
            for position, cell in enumerate(cells):
                if content != first and _is_summary_label(cell.strip()):
                    self._labelled.append(_Remark(line, position, cell.strip()))
                    self._tail.append(self._labelled[-1])
                    return
        if content == first or _FURTHER.fullmatch(first):
            self._tail.append(_Remark(line, 0, first))
        else:
            self._tail.clear()

    def not_data(
        self, lines: pl.Series, columns: dict[str, pl.Series], wanted: dict[str, int], hints: Hints
    ) -> set[int]:
        """The lines to pass over. Notes say so, and name any doubtful line that is kept."""
        summaries = self._summaries(lines, columns, hints)
        by_position = {wanted[name]: column for name, column in columns.items()}
        passed_over = summaries | self._footer(by_position, summaries)
        if passed_over:
            hints.note(
                f"Passed over {len(passed_over):,} line(s) of notes or summaries, from line "
                f"{min(passed_over)}."
            )
        kept = [remark for remark in self._labelled if remark.line not in passed_over]
        if 0 < len(kept) < len(lines) / 4 and (remark := self._plainest(kept)):
            hints.note(
                f"Line {remark.line} is labelled {remark.text!r}, but is not the sum or mean of "
                "other rows, so it was read as data. Remove it if it is not."
            )
        return passed_over

    @staticmethod
    def _plainest(remarks: list[_Remark]) -> _Remark | None:
        """The first that is a summary's name and nothing else, unlike "total knee"."""
        return next((r for r in remarks if re.fullmatch(f"(?i)({_SUMMARIES}):?", r.text)), None)

    def _summaries(self, lines: pl.Series, columns: dict[str, pl.Series], hints: Hints) -> set[int]:
        """The labelled rows whose numbers are sums or means of the other rows."""
        if not self._labelled or not hints.numbers:
            return set()
        table = _Table(lines.to_numpy(), columns, [remark.line for remark in self._labelled], hints)
        alike = defaultdict(list)
        for remark in self._labelled:
            word = cast(re.Match, _has_summary_word(remark.text))[0].lower()
            alike[remark.position, word].append(remark.line)
        return {
            line
            for group in alike.values()
            if np.mean([table.is_summary(line) for line in group[:_MAX_CHECKED]]) > 0.5
            for line in group
        }

    def _footer(self, columns: dict[int, pl.Series], summaries: set[int]) -> set[int]:
        """The last rows, if their label is used once, is no number, and is a note or a summary."""
        if not self._tail:
            return set()
        labelled = Counter(remark.text for remark in self._labelled)
        firsts = Counter(columns[0].str.strip_chars() if 0 in columns else ())
        has_summary = any(r.line in summaries or self._plainest([r]) for r in self._tail)
        footer = set()
        for remark in self._tail:
            if remark.text in labelled:
                is_footer = labelled[remark.text] == 1 and self._plainest([remark]) is not None
            elif _FURTHER.fullmatch(remark.text):
                is_footer = has_summary and firsts[remark.text] <= 1
            else:
                is_footer = firsts[remark.text] <= 1 and not remark.text[:1].isdigit()
            if is_footer:
                footer.add(remark.line)
        return footer


class _Table:
    """The wanted columns, read loosely, to check a labelled row's arithmetic against."""

    def __init__(
        self, lines: np.ndarray, columns: dict[str, pl.Series], labelled: list[int], hints: Hints
    ) -> None:
        self._lines, self._is_data = lines, ~np.isin(lines, labelled)
        self._texts = [columns[name] for name in hints.numbers]
        self._numbers = [loosely_read(text).to_numpy() for text in self._texts]
        self._labels = [columns[name].str.strip_chars() for name in hints.labels]

    def _sets_of_rows(self, row: int) -> Iterator[np.ndarray]:
        """What a summary may be of: all rows, those since the last one, or those it is like."""
        data, position = self._is_data, np.arange(len(self._lines))
        yield data
        above = np.flatnonzero(data[:row])
        if above.size:
            start = np.flatnonzero(~data[: above[-1]]).max(initial=-1)
            yield data & (start < position) & (position < row)
        alike = [(labels == labels[row]).to_numpy() & data for labels in self._labels]
        alike = [rows for rows in alike if rows.any()]
        yield from alike
        if len(alike) > 1:
            yield np.all(alike, 0)
        for labels in self._labels:  # As in "Total A".
            yield labels.is_in(labels[row].split()).to_numpy() & data

    def _matches(self, column: int, row: int, rows: np.ndarray) -> bool:
        """Whether a cell is the sum or mean of these rows, to the digits that it shows."""
        value, values = self._numbers[column][row], self._numbers[column][rows]
        if (values := values[np.isfinite(values)]).size < 2:
            return False
        decimals = re.search(r"[.,](\d+)\D*$", self._texts[column][row])
        slack = 0.501 * 10.0 ** -(len(decimals[1]) if decimals else 0) + 1e-9 * abs(value)
        return bool(min(abs(values.sum() - value), abs(values.mean() - value)) <= slack)

    def is_summary(self, line: int) -> bool:
        row = int(np.searchsorted(self._lines, line))
        filled = [i for i, numbers in enumerate(self._numbers) if np.isfinite(numbers[row])]
        return bool(filled) and any(
            all(self._matches(column, row, rows) for column in filled)
            for rows in self._sets_of_rows(row)
        )
