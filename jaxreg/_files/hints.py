"""How to read a file, where the file itself does not say."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

MISSING = ("NA", "N/A", ".", "#N/A", "NaN", "NULL")


class ShapeError(ValueError):
    """The file has another shape than a row for each observation."""

    def __init__(self, message: str, *flags: str) -> None:
        """These flags would read it."""
        super().__init__(message)
        self.flags = flags


class Hints(NamedTuple):
    numbers: tuple[str, ...]
    """Columns that must hold numbers."""
    labels: tuple[str, ...]
    either: tuple[str, ...]
    """Controls and yes/no outcomes: numbers if they all are, labels if none is."""
    note: Callable[[str], None]
    """Told of anything that was assumed or passed over."""
    has_groups: bool = True
    """Whether the first of the labels is the group."""
    of_lines: tuple[str, ...] = ()
    """The columns of a formula's lines. It does not say which hold numbers and which the group."""
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = MISSING
    similar_labels: str | None = None
    summary_rows: str | None = None
    skip_rows: int = 0
    dates: str | None = None
    """The order "dmy", "mdy" or "ymd", for dates that could be read in several ways."""
    where: str | None = None
    """A condition in SQL that the rows must meet."""
    patterns: tuple[str, ...] = ()
    """Further columns of numbers, such as gene_*. A reader adds them once it has the header."""
    wants_others: bool = False
    """Whether to add the other columns of a small file, as they are, for the report's checks."""
    on_header: Callable[["Hints", Sequence[str]], "Hints"] | None = None
    """Chooses further columns once the header is known."""
    header_names: tuple[str, ...] = ()
    header_patterns: tuple[str, ...] = ()
    """Both only help to find that header, which need not have them all."""
    is_raw: bool = False
    """Whether to leave the cells as the file has them."""

    def is_missing(self, cell: str) -> bool:
        return not cell or cell.lower() in map(str.lower, self.missing)

    def without(self, names: Collection[str]) -> "Hints":
        numbers, labels, either, of_lines = (
            tuple(name for name in own if name not in names)
            for own in (self.numbers, self.labels, self.either, self.of_lines)
        )
        return self._replace(numbers=numbers, labels=labels, either=either, of_lines=of_lines)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.numbers, *self.labels, *self.either]))
