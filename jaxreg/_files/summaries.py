"""Whether a row's numbers are a summary of other rows."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from jaxreg._files.hints import Hints
from jaxreg._files.notation import loosely_read

Statistic = Callable[..., float | np.floating]
_sd = partial(np.std, ddof=1)
_MEANINGS: dict[str, tuple[Statistic, ...]] = {
    "(?:grand |sub-? ?)?totals?|sum|mean|average|avg|gesamt|summe|mittelwert|moyenne|somme|totale|"
    "totaal|promedio|suma|overall|insgesamt": (np.sum, np.mean, len),
    "all|combined|pooled": (np.sum, np.mean, np.median, len),
    "median": (np.median,),
    r"s\.?d\.?|st(?:d|d?\.? ?dev)\.?|standard deviation": (_sd, np.std),
    r"s\.?e\.?m?\.?|std?\.? ?err(?:or)?\.?|standard error": (lambda v: _sd(v) / len(v) ** 0.5,),
    "var|variance": (partial(np.var, ddof=1), np.var),
    "count|n": (len,),
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
}
TOTALS, *_FURTHER = _MEANINGS
FURTHER = "|".join(_FURTHER)
"""Words that are as often a category, such as N or SD."""
_COINCIDENCE = 1e-4
"""A row that no word calls a summary must fit this much better than chance would."""
_MOST_COLUMNS, _MOST_GROUPS = 12, 12


def statistics_of(word: str) -> tuple[Statistic, ...]:
    return next(kinds for words, kinds in _MEANINGS.items() if re.fullmatch(words, word, re.I))


class Arithmetic:
    """The wanted columns, read loosely."""

    def __init__(self, columns: dict[str, pl.Series], hints: Hints) -> None:
        self._texts = [columns[name] for name in hints.numbers[:_MOST_COLUMNS]]
        self._numbers = [loosely_read(text).to_numpy() for text in self._texts]
        self._labels = [columns[name].str.strip_chars() for name in hints.labels]

    def _filled(self, row: int) -> list[int]:
        return [i for i, numbers in enumerate(self._numbers) if np.isfinite(numbers[row])]

    def has_numbers(self, row: int) -> bool:
        return bool(self._filled(row))

    def _sets_of_rows(self, row: int, data: np.ndarray) -> Iterator[np.ndarray]:
        """What a summary may be of: all rows, those since the last one, or those it is like."""
        yield data
        above, position = np.flatnonzero(data[:row]), np.arange(data.size)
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

    def _chance(self, column: int, row: int, rows: np.ndarray, kinds: Sequence[Statistic]) -> float:
        """About that of a cell's fitting so well by accident. It is NaN if it does not fit."""
        value, values = self._numbers[column][row], self._numbers[column][rows]
        if (values := values[np.isfinite(values)]).size < 2:
            return np.nan
        decimals = re.search(r"[.,](\d+)\D*$", self._texts[column][row])
        slack = 0.501 * 10.0 ** -(len(decimals[1]) if decimals else 0) + 1e-9 * abs(value)
        if not any(abs(statistic(values) - value) <= slack for statistic in kinds):
            return np.nan
        return slack / max(abs(value - values.mean()), values.std(), slack)

    def chance(self, row: int, data: np.ndarray, kinds: Sequence[Statistic]) -> float:
        """As `_chance`, for all of a row's numbers and the set of the data that fits them best."""
        if not (filled := self._filled(row)):
            return np.nan
        chances = (
            math.prod(self._chance(column, row, rows, kinds) for column in filled)
            for rows in self._sets_of_rows(row, data)
        )
        return float(np.fmin.reduce(list(chances)))

    def unlabelled(self, data: np.ndarray) -> list[int]:
        """The last row, or every group's last, if they are sums or means beyond coincidence."""
        if not self._labels or not data.any():
            return []
        rows = np.flatnonzero(data)
        of_groups = rows[self._labels[0].gather(rows).is_last_distinct().to_numpy()]
        for ends in (of_groups, rows[-1:]):
            rest = data & ~np.isin(np.arange(data.size), ends)
            chances = (self.chance(int(row), rest, (np.sum, np.mean)) for row in ends)
            if ends.size <= _MOST_GROUPS and math.prod(chances) < _COINCIDENCE:
                return ends.tolist()
        return []
