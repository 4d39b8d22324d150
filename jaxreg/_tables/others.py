"""The columns that an analysis does not use, which may yet group its rows or name them."""

import contextlib
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from jaxreg._core.types import Label
from jaxreg._tables.columns import as_column, labels_of
from jaxreg._tables.labels import Labels, as_number
from jaxreg._tables.sources import NativeTable, Places, Source

MOST_ROWS, _MOST_COLUMNS = 100_000, 64


def outermost(names: Sequence[Label], used: Collection[Label]) -> list[Label]:
    """Of a wide table's other columns, the first and the last: identifiers stand there."""
    taken, half = set(used), _MOST_COLUMNS // 2
    others = [name for name, uses in Counter(names).items() if uses == 1 and name not in taken]
    return others if len(others) <= _MOST_COLUMNS else others[:half] + others[-half:]


class Others:
    """A copy of their first rows. Nothing is made of them until a report asks."""

    def __init__(self, columns: dict[Label, NativeTable], places: Places | None = None) -> None:
        self._columns, self.places = columns, places

    @staticmethod
    def of(source: Source, used: Collection[Label]) -> "Others":
        names = outermost(source.names[: len(source.names) - source.n_measured], used)
        return Others(dict(zip(names, source.heads(names, MOST_ROWS))), source.places)

    @cached_property
    def labels(self) -> dict[Label, Labels]:
        """Those that could be labels: text, categories, dates and whole numbers."""
        return {name: labels for name, labels in self._each() if not _are_measures(labels)}

    def _each(self) -> Iterator[tuple[Label, Labels]]:
        for name, native in self._columns.items():
            # A column that was not asked for may hold anything, and must not stop a report.
            with contextlib.suppress(Exception):
                column = as_column(name, native)
                if not _are_measures(labels_of(name, column[:100])):
                    yield name, labels_of(name, column)

    def repeating(self) -> dict[Label, np.ndarray]:
        """The codes of those whose labels recur. Numbers must mostly do so, or ties would count."""
        found = {}
        for name, (codes, levels, _) in self.labels.items():
            sizes = np.bincount(codes[codes >= 0])
            share = sizes[sizes > 1].sum() / max(sizes.sum(), 1)
            if len(levels) > 2 and share > (0 if as_number(levels[0]) is None else 0.8):
                found[name] = codes
        return found

    def place_of(self, row: int, column: Label) -> str:
        """Where its user would look for a value."""
        return f"row {row:,}" if self.places is None else self.places.of(row, column)

    def name_of(self, row: int) -> Label | None:
        """From the first column of text that tells all the rows apart."""
        for codes, levels, _ in self.labels.values():
            if row < len(levels) == codes.size and as_number(levels[0]) is None:
                return levels[codes[row]]
        return None


def _are_measures(labels: Labels) -> bool:
    numbers = np.array([as_number(level) for level in labels.levels[:100]], float)
    return (
        bool(np.isfinite(numbers).mean() > 0.9 and (numbers > np.floor(numbers)).any())
        if numbers.size
        else False
    )
