"""From columns of text to numbers, refusing to guess where a guess could be wrong.

A file has one decimal mark, so its columns are read together, one under the other.
"""

import numpy as np
import polars as pl

from jaxreg._files.cells import Cells
from jaxreg._files.hints import Hints
from jaxreg._files.notation import OTHER_MARK, UNIT, as_numbers, of_each, without_marked


class _Readings:
    """Every cell as read with each decimal mark. The arrays are (columns, rows)."""

    def __init__(self, cells: Cells, texts: dict[str, pl.Series], hints: Hints) -> None:
        self._cells, self.names, self._text = cells, list(texts), pl.concat(texts.values())
        self.is_filled = self._shaped(self._text.is_not_null())
        points = commas = self._shaped(as_numbers(self._text, "."))
        if hints.decimal == "," or cells.delimiter == ";" or self.has(",").any():
            commas = self._shaped(as_numbers(self._text, ","))
        self.by_mark = {".": points, ",": commas}
        by_points, by_commas = ~np.isnan(points), ~np.isnan(commas)
        self.needs = {".": by_points & ~by_commas, ",": by_commas & ~by_points}
        """The cells that only this mark reads."""
        self.is_unclear = by_points & by_commas & (points != commas)
        """Cells such as 1,234, which both marks read, as different numbers."""

    def _shaped(self, values: pl.Series) -> np.ndarray:
        return values.to_numpy().reshape(len(self.names), -1)

    def has(self, mark: str) -> np.ndarray:
        found = of_each(self._text, pl.first().str.contains(mark, literal=True))
        return self._shaped(found.fill_null(False))

    def quoted(self, where: np.ndarray) -> str:
        """The first such cell, for a message."""
        column = where.any(1).argmax()
        return self._cells.quoted(self.names[column], pl.Series(where[column]))


def without_unit(name: str, text: pl.Series, hints: Hints) -> pl.Series:
    """Without a percent or currency sign, if every cell has the same one."""
    first = text.drop_nulls().head(1).str.extract(f"({UNIT})").to_list()
    if not first or (unit := first[0]) is None:
        return text
    sign = pl.escape_regex(unit)
    if not text.str.contains(rf"^\s*[-+\u2212]?{sign}|{sign}\s*$").all():
        return text
    hints.note(f"Column {name!r} is written with {unit}, which was left off: 12{unit} is 12.")
    return text.str.replace(rf"\s*{sign}\s*", "")


def _inferred_mark(readings: _Readings, delimiter: str | None) -> str:
    witness = {mark: readings.quoted(own) for mark, own in readings.needs.items() if own.any()}
    if len(witness) == 2:
        raise ValueError(
            f"The decimal marks conflict: {witness[',']}, and {witness['.']}. Keep the file to "
            "one decimal mark. If each column keeps to its own, --decimal accepts that."
        )
    mark, unclear = next(iter(witness), "."), readings.is_unclear
    if not unclear.any():
        return mark
    has_other_mark = readings.has(OTHER_MARK[mark])
    if (readings.needs[mark] & has_other_mark).any():  # As 1,234.5 shows what the comma is for.
        return mark
    # Without other signs, only a file with semicolons is likely to have points for thousands.
    if witness or delimiter != ";":
        unclear = unclear & has_other_mark
    if unclear.any():
        raise ValueError(
            f"The decimal mark is unclear: {readings.quoted(unclear)}, where the mark could "
            f"separate decimals or thousands{f', and {witness[mark]}' if witness else ''}. "
            "Pass --decimal point or --decimal comma."
        )
    return mark


def _read(readings: _Readings, mark: str, hints: Hints) -> np.ndarray:
    other, numbers = OTHER_MARK[mark], readings.by_mark[mark]
    has_other = readings.needs[other].any(1) & ~(readings.needs[mark] | readings.is_unclear).any(1)
    for column in np.flatnonzero(has_other):
        name = readings.names[column]
        hints.note(
            f"Column {name!r} has {other!r} as its decimal mark throughout, and was read so."
        )
    if has_other.any():
        numbers = np.where(has_other[:, None], readings.by_mark[other], numbers)
    is_bad = readings.is_filled & np.isnan(numbers)
    if is_bad.any():
        mend = "Correct it, or name it with --missing."
        if readings.needs[other].flat[is_bad.argmax()]:
            mend = "A column must keep to one decimal mark; see --decimal."
        raise ValueError(f"Expected a number, but {readings.quoted(is_bad)}. {mend}")
    return numbers


def read_numbers(cells: Cells, texts: dict[str, pl.Series], hints: Hints) -> dict[str, pl.Series]:
    """`texts` are null where a value is missing."""
    if not texts:
        return {}
    readings = _Readings(cells, texts, hints)
    numbers = _read(readings, hints.decimal or _inferred_mark(readings, cells.delimiter), hints)
    return {
        name: without_marked(pl.Series(values, nan_to_null=True), hints)
        for name, values in zip(texts, numbers)
    }
