"""How to read a file, where the file itself does not say."""

from collections.abc import Callable
from typing import NamedTuple

MISSING = ("NA", "N/A", ".", "#N/A", "NaN", "NULL")


class Hints(NamedTuple):
    numbers: tuple[str, ...]
    """Columns that must hold numbers."""
    labels: tuple[str, ...]
    either: tuple[str, ...]
    """Controls and yes/no outcomes: numbers if they all are, labels if none is."""
    note: Callable[[str], None]
    """Told of anything that was assumed or passed over."""
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = MISSING
    similar_labels: str | None = None
    skip_rows: int = 0
    dates: str | None = None
    """The order "dmy", "mdy" or "ymd", for dates that could be read in several ways."""
    patterns: tuple[str, ...] = ()
    """Further columns of numbers, such as gene_*. A reader adds them once it has the header."""
    wants_others: bool = False
    """Whether to add the other columns of a small file, as they are, for the report's checks."""
    adds_others: bool = False
    """For the reading that does so: they are added to `labels` as the patterns' matches are."""
    keeps_every_row: bool = False
    """For that reading too, since the first has told the summaries from the data."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.numbers, *self.labels, *self.either]))
