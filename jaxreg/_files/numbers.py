"""From columns of text to numbers, refusing to guess where a guess could be wrong."""

import re

import polars as pl

from jaxreg._files.cells import Cells
from jaxreg._files.hints import Hints
from jaxreg._files.notation import OTHER_MARK, UNIT, as_numbers, without_marked


class _Readings:
    """One column as read with each decimal mark."""

    def __init__(self, text: pl.Series, may_have_commas: bool) -> None:
        self.text, points = text, as_numbers(text, ".")
        self.by_mark = {".": points, ",": as_numbers(text, ",") if may_have_commas else points}
        self.is_unclear = (self.by_mark["."] != self.by_mark[","]).fill_null(False)
        """Cells such as 1,234, which both marks read, as different numbers."""

    def needs(self, mark: str) -> pl.Series:
        """The cells that only this mark reads."""
        return self.by_mark[mark].is_not_null() & self.by_mark[OTHER_MARK[mark]].is_null()

    def shows_thousands(self, mark: str) -> bool:
        """Whether a cell such as 1,234.5 shows that the other mark separates thousands."""
        return bool(
            (self.needs(mark) & self.text.str.contains(OTHER_MARK[mark], literal=True)).any()
        )


def _without_unit(name: str, text: pl.Series, hints: Hints) -> pl.Series:
    """Without a percent or currency sign, if every cell has the same one."""
    first = text.drop_nulls().head(1).str.extract(f"({UNIT})").to_list()
    if not first or (unit := first[0]) is None:
        return text
    sign = re.escape(unit) if unit == "$" else unit
    if not text.str.contains(rf"^\s*[-+\u2212]?{sign}|{sign}\s*$").all():
        return text
    hints.note(f"Column {name!r} is written with {unit}, which was left off: 12{unit} is 12.")
    return text.str.replace(rf"\s*{sign}\s*", "")


def _inferred_mark(cells: Cells, readings: dict[str, _Readings]) -> str:
    """One mark for the whole file."""
    witness = {
        mark: cells.quoted(name, reading.needs(mark))
        for name, reading in reversed(readings.items())
        for mark in ".,"
        if reading.needs(mark).any()
    }
    if len(witness) == 2:
        raise ValueError(
            f"The decimal marks conflict: {witness[',']}, and {witness['.']}. Keep the file to "
            "one decimal mark. If each column keeps to its own, --decimal accepts that."
        )
    mark = next(iter(witness), ".")
    if any(reading.shows_thousands(mark) for reading in readings.values()):
        return mark
    for name, reading in readings.items():
        # Without other signs, only a file with semicolons is likely to have points for thousands.
        ambiguous = OTHER_MARK[mark] if witness or cells.delimiter != ";" else ""
        if (
            unclear := reading.is_unclear & reading.text.str.contains(ambiguous, literal=True)
        ).any():
            raise ValueError(
                f"The decimal mark is unclear: {cells.quoted(name, unclear)}, where the mark could "
                f"separate decimals or thousands{f', and {witness[mark]}' if witness else ''}. "
                "Pass --decimal point or --decimal comma."
            )
    return mark


def _read(cells: Cells, name: str, reading: _Readings, mark: str, hints: Hints) -> pl.Series:
    other = OTHER_MARK[mark]
    if (
        reading.needs(other).any()
        and not reading.needs(mark).any()
        and not reading.is_unclear.any()
    ):
        hints.note(
            f"Column {name!r} has {other!r} as its decimal mark throughout, and was read so."
        )
        mark = other
    numbers = reading.by_mark[mark]
    if (bad := reading.text.is_not_null() & numbers.is_null()).any():
        mend = "Correct it, or name it with --missing."
        if reading.needs(other)[bad.arg_max() or 0]:
            mend = "A column must keep to one decimal mark; see --decimal."
        raise ValueError(f"Expected a number, but {cells.quoted(name, bad)}. {mend}")
    return numbers


def read_numbers(cells: Cells, texts: dict[str, pl.Series], hints: Hints) -> dict[str, pl.Series]:
    """`texts` are null where a value is missing. A workbook's own numbers are taken as they are."""
    exact, readings = {}, {}
    may_have_commas = hints.decimal == "," or cells.delimiter == ";"
    may_have_commas |= any(text.str.contains(",", literal=True).any() for text in texts.values())
    for name, text in texts.items():
        if cells.exact is not None:
            exact[name] = cells.exact[name].set(text.is_null(), None)
            text = text.set(exact[name].is_not_null(), None)
        readings[name] = _Readings(_without_unit(name, text, hints), may_have_commas)
    mark = hints.decimal or _inferred_mark(cells, readings)
    numbers = {name: _read(cells, name, reading, mark, hints) for name, reading in readings.items()}
    return {
        name: without_marked(exact[name].fill_null(column) if exact else column, hints)
        for name, column in numbers.items()
    }
