"""From a file's cells to a table of numbers, dates and labels.

Numbers are never guessed where a guess could be wrong.
A file has one decimal mark, so its columns are read together, one under the other.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxreg._files.cells import Cells
from jaxreg._files.dates import as_times, without_marked_dates
from jaxreg._files.headers import folded
from jaxreg._files.hints import MISSING, Hints
from jaxreg._files.notation import (
    OTHER_MARK,
    UNIT,
    as_numbers,
    is_marked,
    missing_values,
    of_each,
    without_marked,
)
from jaxreg._tables.labels import composed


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


_FEW_LABELS, _FEW_COLUMNS = 1000, 100


class _MixedColumnError(ValueError):
    pass


def _is_factor(cells: Cells, name: str, text: pl.Series) -> bool:
    if text.str.contains(r"^\s*0\d+\s*$").any():
        return True
    if text.cast(pl.Float64, strict=False).null_count() == text.null_count():
        return False
    distinct = text.drop_nulls().unique().str.strip_chars()
    bare = distinct.str.replace_all(UNIT, "")
    words = distinct.filter(as_numbers(bare, ".").is_null() & as_numbers(bare, ",").is_null())
    if 0 < len(words) < len(distinct):
        where = text.str.strip_chars().is_in(words.implode())
        raise _MixedColumnError(
            f"A column mixes numbers and text: {cells.quoted(name, where)}. Correct it, or name "
            "that text with --missing. If the column holds labels, pass it as --factor."
        )
    return len(words) > 0


def _are_words(text: pl.Series) -> bool:
    """Whether every cell starts with a letter, and some come again, as labels do."""
    cells = text.drop_nulls()
    return (
        all(part.str.contains(r"^\s*\pL").all() for part in (cells.head(1), cells))
        and cells.n_unique() < len(cells)
        and not as_numbers(cells, ".").count()
    )


def _natural(label: str) -> tuple[int, float, str]:
    is_number = re.fullmatch(r"[+-]?\d+(\.\d+)?(e[+-]\d+)?", label)
    return (0, float(label), label) if is_number else (1, 0, label)


def _labels(name: str, raw: pl.Series, hints: Hints) -> pl.Series:
    """Text stays text, so 007 keeps its zeros; labels that are numbers still sort as numbers."""
    categories = pl.Categories.random()  # No other column shares them.
    column = raw.cast(pl.Categorical(categories))
    codes = column.to_physical()
    count = np.bincount(codes.drop_nulls().to_numpy())
    stored = pl.Series([categories[code] for code in range(len(count))], dtype=pl.String)
    counts = pl.DataFrame({"label": stored, "count": count}).filter(count > 0).drop_nulls()
    labels = counts.sort("count", "label", descending=[True, False])["label"]
    marked = is_marked(labels, hints)
    if words := sorted(word for word in labels.filter(marked) if word.strip()):
        hints.note(
            f"In column {name!r}, {words[0]!r} was read as missing. If it is a label, list the "
            "real marks with --missing."
        )
    spellings = defaultdict(list)
    for label in labels.filter(~marked):
        spellings[folded(label)].append(label)
    renamed: dict[str, str] = {}
    for alike in spellings.values():
        first, *others = dict.fromkeys(map(composed, alike))
        if others and hints.similar_labels is None:
            raise ValueError(
                f"Column {name!r} has the labels {first!r} and {others[0]!r}, which differ only in "
                "case or spaces. Pass --similar-labels merge or --similar-labels keep."
            )
        keep = others and hints.similar_labels == "keep"
        renamed |= {label: composed(label) if keep else first.strip() for label in alike}
    rare = (
        set(counts.filter(pl.col("count") == 1)["label"]) if len(counts) <= _FEW_LABELS else set()
    )
    for label in sorted(rare & renamed.keys()):
        if label.endswith(".") and (plain := label.rstrip(". ")) in renamed:
            hints.note(
                f"In column {name!r}, one row has {label!r} and others have {plain!r}. They were "
                "kept apart. Correct it if they are the same."
            )
    levels = pl.Enum(sorted(set(renamed.values()), key=_natural))
    return pl.Series([renamed.get(label) for label in stored], dtype=levels).gather(codes)


def _unmarked(
    texts: dict[str, pl.Series], n_rows: int, hints: Hints
) -> Iterator[tuple[str, pl.Series, bool]]:
    """Each with null for its missing values, and whether it starts with a plain number.

    They may be thousands, so this is done for all at once.
    """
    every = without_marked(pl.concat(texts.values()), hints)
    if len(texts) > _FEW_COLUMNS:  # Every slice would look through all their pieces.
        every = every.rechunk()
    is_filled = every.is_not_null().to_numpy().reshape(len(texts), n_rows)
    starts = n_rows * np.arange(len(texts))
    firsts = every.gather(starts + is_filled.argmax(1))
    for name, start, is_plain in zip(texts, starts, firsts.str.contains(r"^-?\d+([.,]\d+)?$")):
        yield name, every.slice(int(start), n_rows), bool(is_plain)


def _if_plain(cells: Cells, texts: dict[str, pl.Series], hints: Hints) -> dict[str, pl.Series]:
    """The numbers, if they are all as a program writes them, so that nothing needs settling."""
    if cells.delimiter in (None, ";") or hints.decimal == "," or texts.keys() & set(hints.either):
        return {}
    every = pl.concat(texts.values())
    numbers = of_each(every, pl.first().cast(pl.Float64, strict=False).fill_nan(None))
    if numbers.null_count() > every.null_count():
        return {}
    numbers, n_rows = without_marked(numbers, hints).rechunk(), len(cells.lines)
    return {name: numbers.slice(i * n_rows, n_rows) for i, name in enumerate(texts)}


def _not_labels(cells: Cells, texts: dict[str, pl.Series], hints: Hints) -> dict[str, pl.Series]:
    """Dates, factors, words or numbers, as each turns out to be."""
    columns, numbers, exact, either = {}, {}, {}, set(hints.either)
    for name, text, is_plain in _unmarked(texts, len(cells.lines), hints):
        if not is_plain and (dates := as_times(cells, name, text, hints)) is not None:
            columns[name] = dates
        elif name in either and _is_factor(cells, name, text):
            columns[name] = _labels(name, texts[name], hints)
        elif not is_plain and _are_words(text):
            columns[name] = text  # The analysis knows their column's part, and so what to advise.
        elif cells.exact is None:
            numbers[name] = text if is_plain else without_unit(name, text, hints)
        else:  # What a workbook stores as a number is taken as it is.
            exact[name] = without_marked(cells.exact[name].set(text.is_null(), None), hints)
            numbers[name] = without_unit(
                name, text.set(cells.exact[name].is_not_null(), None), hints
            )
    for name, column in read_numbers(cells, numbers, hints).items():
        columns[name] = exact[name].fill_null(column) if exact else column
    return columns


def typed(cells: Cells, hints: Hints) -> pl.DataFrame:
    """Columns that are still text become numbers, dates or labels; others keep their types."""
    columns, texts, has_coded_gaps = {}, {}, bool(missing_values(hints))
    for name, column in cells.columns.items():
        column = column.alias("")  # Polars would take a name such as ^g$ for a pattern.
        if column.dtype != pl.String:
            is_coded = has_coded_gaps if column.dtype.is_numeric() else hints.missing != MISSING
            columns[name] = without_marked(column, hints) if is_coded else column
        elif name in hints.labels or column.is_empty():
            columns[name] = _labels(name, column, hints)
        else:
            texts[name] = column
    if texts:
        columns |= _if_plain(cells, texts, hints) or _not_labels(cells, texts, hints)
    for name, column in columns.items():
        if column.dtype in (pl.Date, pl.Datetime):
            columns[name] = without_marked_dates(name, column, hints)
    return pl.DataFrame([columns[name].alias(name) for name in cells.columns])


def as_numbers_or_text(cells: Cells, name: str, hints: Hints) -> pl.Series:
    """One column, whatever its part in the analysis: numbers or dates if all are, and else text."""
    column = cells.columns[name].alias("")
    column = column.cast(pl.String) if column.dtype in (pl.Enum, pl.Categorical) else column
    cells, hints = cells._replace(columns={name: column}), hints.without(hints.columns)
    try:
        column = typed(cells, hints._replace(either=(name,))).to_series().alias("")
    except _MixedColumnError:
        column = _labels(name, column, hints)
    if column.dtype.is_float():  # Polars holds that NaN is above every number.
        column = column.fill_nan(None)
    return (column.cast(pl.String) if column.dtype == pl.Enum else column).alias(name)
