"""Telling footnotes and summary rows from data. A label only says which arithmetic to try."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxreg._files.hints import Hints
from jaxreg._files.summaries import FURTHER, TOTALS, Arithmetic, statistics_of

_BEFORE, _AFTER = r'(?:[^\s,;|"]+ ){0,2}', r'(?: [^\s,;|"]+){0,2}:?'
TOTAL_LABEL, FURTHER_LABEL = (f"{_BEFORE}({words}){_AFTER}" for words in (TOTALS, FURTHER))
"""A cell that may label a summary row, in any letter case: "Total", "Mean A" or "North total"."""
_STEMS = ("tota", "sum", "mean", "aver", "avg", "gesa", "mitt", "moye", "somm", "prom", "overa")
TOTAL_STEMS = "|".join(f"{stem}|{stem.title()}|{stem.upper()}" for stem in _STEMS)
"""One of these is in each of the words, and they are quick to search for."""
_has_word = re.compile(rf"(?i)(?<!\w)(?:{TOTALS}|{FURTHER})(?!\w)").search
_as_label = re.compile(rf"(?i){_BEFORE}({TOTALS}|{FURTHER}){_AFTER}").fullmatch
_MAX_CHECKED = 12
MOST_UNLABELLED = 5000
"""A table of more rows is no hand-made sheet, and its summaries are sought only by their labels."""


class _Remark(NamedTuple):
    line: int
    first_cell: str
    is_labelled: bool


class Remarks:
    """Collects the rows that may not be data, and judges them once all the rows are known."""

    def __init__(self) -> None:
        self._labelled: dict[tuple[int, str], dict[int, str]] = defaultdict(dict)
        """By position and word, each line's label."""
        self._tail: list[_Remark] = []
        """The last rows, if each has only a first cell or is labelled as a summary."""

    def see(self, line: int, cells: Sequence[str]) -> None:
        first, content = cells[0].strip(), " ".join(cells).strip()
        is_labelled = False
        for position, cell in enumerate(cells if content != first and _has_word(content) else ()):
            if len(cell) < 100 and (label := _as_label(cell.strip())):
                self._labelled[position, label[1].lower()][line], is_labelled = label[0], True
        if content == first or is_labelled:
            self._tail.append(_Remark(line, first, is_labelled))
        else:
            self._tail.clear()

    def not_data(
        self, lines: pl.Series, columns: dict[str, pl.Series], wanted: dict[str, int], hints: Hints
    ) -> set[int]:
        """The lines to pass over. Notes say so, and name any doubtful line that is kept."""
        numbers = lines.to_numpy()
        first = next((columns[n] for n, i in wanted.items() if not i), None)
        passed_over = self._footnotes(first)
        if hints.numbers and (self._labelled or len(lines) <= MOST_UNLABELLED):
            arithmetic = Arithmetic(columns, hints)
            passed_over |= self._summaries(numbers, arithmetic)
            if len(lines) <= MOST_UNLABELLED:
                is_data = ~np.isin(numbers, list(passed_over))
                passed_over |= set(numbers[arithmetic.unlabelled(is_data)].tolist())
        if passed_over:
            hints.note(
                f"Passed over {len(passed_over):,} line(s) of notes or summaries, from line "
                f"{min(passed_over)}."
            )
        kept = {
            line: text
            for (_, word), labels in self._labelled.items()
            if re.fullmatch(TOTALS, word)
            for line, text in labels.items()
            if line not in passed_over
        }
        # Only a summary's name and nothing else is doubtful, unlike "total knee".
        doubtful = [line for line, text in kept.items() if re.fullmatch(f"(?i)({TOTALS}):?", text)]
        if doubtful and len(kept) < len(lines) / 4:
            hints.note(
                f"Line {min(doubtful)} is labelled {kept[min(doubtful)]!r}, but is not the sum or "
                "mean of other rows, so it was read as data. Remove it if it is not."
            )
        return passed_over

    def _summaries(self, lines: np.ndarray, arithmetic: Arithmetic) -> set[int]:
        """The rows of each word, if most of them have the numbers that it promises."""
        rows = {key: np.searchsorted(lines, list(own)) for key, own in self._labelled.items()}

        def all_but(keys: Iterable[tuple[int, str]]) -> np.ndarray:
            return ~np.isin(np.arange(lines.size), np.concatenate([rows[key] for key in keys]))

        found: set[int] = set()
        for key, own in rows.items():
            # Another word may be a category, whose rows are data.
            beside = [other for other in rows if other[0] == key[0]]
            choices = [list(rows), beside, [key]]
            choices += [[k for k in beside if k != other] for other in beside if other != key]
            filled = [int(row) for row in own[:_MAX_CHECKED] if arithmetic.has_numbers(int(row))]
            for data in map(all_but, dict.fromkeys(map(tuple, choices)) if filled else ()):
                chances = [arithmetic.chance(row, data, statistics_of(key[1])) for row in filled]
                if np.isfinite(chances).mean() > 0.5:
                    found.update(lines[own].tolist())
                    break
        return found

    def _footnotes(self, first_column: pl.Series | None) -> set[int]:
        """The last rows, if each has one cell, which is used once and is no number."""
        notes = [remark for remark in self._tail if not remark.is_labelled]
        uses = Counter(first_column.str.strip_chars() if notes and first_column is not None else ())
        return {line for line, text, _ in notes if uses[text] <= 1 and not text[:1].isdigit()}
