"""What the reader of every format gives: a table whose columns can be fetched by name."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import polars as pl

from jaxreg._files.hints import Hints


class Cells(NamedTuple):
    """Some columns, as the file has them, and each row's line number."""

    columns: dict[str, pl.Series]
    lines: pl.Series
    delimiter: str | None = None
    exact: dict[str, pl.Series] | None = None
    """In a workbook, the value of each cell that is stored as a number."""

    def quoted(self, name: str, where: pl.Series) -> str:
        """The first such cell, for a message."""
        row = where.fill_null(False).arg_max() or 0
        return f"line {self.lines[row]} of column {name!r} is {self.columns[name][row][:60]!r}"

    def only(self, is_kept: pl.Series) -> "Cells":
        def kept(columns: dict[str, pl.Series]) -> dict[str, pl.Series]:
            return {name: column.filter(is_kept) for name, column in columns.items()}

        exact = None if self.exact is None else kept(self.exact)
        return Cells(kept(self.columns), self.lines.filter(is_kept), self.delimiter, exact)


class FileTable(NamedTuple):
    header: Sequence[str]
    hints: Hints
    """With the columns that patterns stand for in this header."""
    read: Callable[[Sequence[str]], Cells]
    """Any columns, each with the same rows."""
