"""How numbers are written in a file, and which cells stand for none."""

import re

import polars as pl

from jaxreg._files.hints import Hints

OTHER_MARK = {".": ",", ",": "."}
UNIT = r"[%$\u20ac\u00a3\u00a5\u20b9]"
RUN_TOGETHER_DATE = r"(\d\d?)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(\d{4}|\d\d)"
_VALUE = re.compile(
    rf"[-+\u2212]?{UNIT}? ?[-+]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)? ?{UNIT}?"
    r"|\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}.*|[A-Za-z]{3,9} \d{1,2},? \d{2,4}"
    rf"|-?\d+:\d\d.*|(?i:{RUN_TOGETHER_DATE})([: ].*)?"
)


def looks_like_a_value(text: str) -> bool:
    """Whether a cell could be a number or a date, in any style."""
    return len(text) < 100 and _VALUE.fullmatch(text) is not None


def as_numbers(column: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is not a number in this style."""
    if decimal == ".":
        numbers = column.cast(pl.Float64, strict=False).fill_nan(None)
        if numbers.null_count() == column.null_count():
            return numbers
    text = column.str.strip_chars().str.replace("\u2212", "-", literal=True)
    plain = text if decimal == "." else text.str.replace_many({",": ".", ".": "x"})
    numbers = plain.cast(pl.Float64, strict=False).fill_nan(None)
    if not (rest := (numbers.is_null() & text.is_not_null()).arg_true()).len():
        return numbers
    # What is left may have separators between thousands.
    thousands, text = f"[{OTHER_MARK[decimal]} '\u2019\u00a0\u202f]", text.gather(rest)
    is_grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}({thousands}\d{{3}})+([{decimal}]\d*)?$")
    grouped = text.filter(is_grouped).str.replace_all(thousands, "").str.replace(",", ".")
    return numbers.scatter(rest.filter(is_grouped), grouped.cast(pl.Float64))


def loosely_read(column: pl.Series) -> pl.Series:
    """In whichever style reads more of it. It serves checks, and never results."""
    if (plain := column.cast(pl.Float64, strict=False)).null_count() == column.null_count():
        return plain
    bare = column.str.replace_all(UNIT, "")
    return max((as_numbers(bare, mark) for mark in ".,"), key=pl.Series.count)


def missing_values(hints: Hints) -> list[float]:
    """The marks of missing values that are numbers, such as -999."""
    marks = pl.Series(hints.missing, dtype=pl.String)
    values = as_numbers(marks, hints.decimal or ".").fill_null(as_numbers(marks, ","))
    return values.drop_nulls().to_list()


def is_marked(column: pl.Series, hints: Hints) -> pl.Series:
    """Which cells are marked as missing. Numbers match by value, so -999 marks -999.0 too."""
    values = missing_values(hints)
    if column.dtype.is_numeric():
        stored = pl.Series(values, dtype=pl.Float32 if column.dtype == pl.Float32 else pl.Float64)
        return column.cast(stored.dtype).is_in(stored.implode()).fill_null(False)
    text, marks = column.cast(pl.String), "|".join(map(pl.escape_regex, hints.missing))
    marked = text.str.contains(rf"(?i)^\s*({marks})?\s*$")
    if values:
        marked |= as_numbers(text, hints.decimal or ".").is_in(values).fill_null(False)
    return marked.fill_null(False)


def without_marked(column: pl.Series, hints: Hints) -> pl.Series:
    column = column.alias("")
    if column.dtype.is_numeric() and not missing_values(hints):
        return column
    marked = is_marked(column, hints)
    return pl.select(pl.when(~marked).then(column)).to_series() if marked.any() else column
