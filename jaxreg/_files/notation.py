"""How numbers are written in a file, and which cells stand for none."""

import functools
import re
from collections.abc import Sequence

import polars as pl

from jaxreg._files.hints import Hints

OTHER_MARK = {".": ",", ",": "."}
UNIT = r"[%$\u20ac\u00a3\u00a5\u20b9]"
_LONG = 2**16
RUN_TOGETHER_DATE = r"(\d\d?)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(\d{4}|\d\d)"
_VALUE = re.compile(
    rf"[-+\u2212]?{UNIT}? ?[-+]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)? ?{UNIT}?"
    r"|\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}.*|[A-Za-z]{3,9} \d{1,2},? \d{2,4}"
    rf"|-?\d+:\d\d.*|(?i:{RUN_TOGETHER_DATE})([: ].*)?"
)


def looks_like_a_value(text: str) -> bool:
    """Whether a cell could be a number or a date, in any style."""
    return len(text) < 100 and _VALUE.fullmatch(text) is not None


def are_mostly_values(cells: Sequence[str]) -> bool:
    return sum(looks_like_a_value(cell.strip()) for cell in cells) > len(cells) / 2


def of_each(column: pl.Series, expression: pl.Expr) -> pl.Series:
    """An expression of `pl.first()`. A query uses all the cores, where a method would use one."""
    query = column.alias("cells").to_frame().lazy().select(expression)
    return query.collect(engine="streaming" if len(column) > _LONG else "in-memory").to_series()


def as_numbers(column: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is not a number in this style."""

    def plain(text: pl.Expr) -> pl.Expr:
        if decimal == ",":
            text = pl.when(~text.str.contains(".", literal=True)).then(text)
            text = text.str.replace(",", ".", literal=True)
        return text.cast(pl.Float64, strict=False).fill_nan(None)

    numbers = of_each(column, plain(pl.first()))
    if numbers.null_count() == column.null_count():
        return numbers
    # What is left may have spaces around it, a typeset minus, or separators between thousands.
    thousands = f"[{OTHER_MARK[decimal]} '\u2019\u00a0\u202f]"
    may_be = pl.first().str.contains(rf"^\s|\s$|\u2212|{thousands}\d{{3}}(\D|$)")
    rest = (numbers.is_null() & of_each(column, may_be)).arg_true()
    text = pl.first().str.strip_chars().str.replace("\u2212", "-", literal=True)
    is_grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}({thousands}\d{{3}})+([{decimal}]\d*)?$")
    text = pl.when(is_grouped).then(text.str.replace_all(thousands, "")).otherwise(text)
    return (
        numbers.scatter(rest, of_each(column.gather(rest), plain(text))) if len(rest) else numbers
    )


def loosely_read(column: pl.Series) -> pl.Series:
    """In whichever style reads more of it. It serves checks, and never results."""
    if not of_each(column, pl.first().str.contains(f",|{UNIT}")).any():
        return as_numbers(column, ".")
    bare = column.str.replace_all(UNIT, "")
    return max((as_numbers(bare, mark) for mark in ".,"), key=pl.Series.count)


def missing_values(hints: Hints) -> list[float]:
    """The marks of missing values that are numbers, such as -999."""
    return _values_of(hints.missing, hints.decimal or ".")


@functools.cache
def _values_of(marks: tuple[str, ...], decimal: str) -> list[float]:
    texts = pl.Series(marks, dtype=pl.String)
    return as_numbers(texts, decimal).fill_null(as_numbers(texts, ",")).drop_nulls().to_list()


def is_marked(column: pl.Series, hints: Hints) -> pl.Series:
    """Which cells are marked as missing. Numbers match by value, so -999 marks -999.0 too."""
    values = missing_values(hints)
    if column.dtype.is_numeric():
        stored = pl.Series(values, dtype=pl.Float32 if column.dtype == pl.Float32 else pl.Float64)
        return column.cast(stored.dtype).is_in(stored.implode()).fill_null(False)
    text, marks = column.cast(pl.String), "|".join(map(pl.escape_regex, hints.missing))
    marked = of_each(text, pl.first().str.contains(rf"(?i)^\s*({marks})?\s*$"))
    if values:
        marked |= as_numbers(text, hints.decimal or ".").is_in(values).fill_null(False)
    return marked.fill_null(False)


def without_marked(column: pl.Series, hints: Hints) -> pl.Series:
    column = column.alias("")
    if column.dtype.is_numeric() and not missing_values(hints):
        return column
    marked = is_marked(column, hints)
    return pl.select(pl.when(~marked).then(column)).to_series() if marked.any() else column
