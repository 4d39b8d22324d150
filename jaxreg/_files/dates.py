"""Dates as people write them."""

import itertools
from collections.abc import Iterable

import polars as pl

from jaxreg._files.grids import Cells
from jaxreg._files.hints import Hints

_UNAMBIGUOUS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
)
_ORDERS = {"dmy": "%d{0}%m{0}%Y", "mdy": "%m{0}%d{0}%Y"}
_TIMES = ("", " %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S%.f%#z", " %H:%M%#z")
_HAS_A_YEAR = r"^(\d{4}[-/]\d{1,2}[-/]|(\d{1,2}[-/. ]\w{1,9}[-/. ]|\w{3,9} \d{1,2}, )\d{4}\b)"


def _parsed(text: pl.Series, days: Iterable[str]) -> pl.Series:
    """In UTC, and null where no format fits."""
    times = pl.Series([None] * len(text), dtype=pl.Datetime("us"))
    for day, time in itertools.product(days, _TIMES):
        if times.null_count() > text.null_count():
            parsed = text.str.to_datetime(day + time, time_unit="us", strict=False)
            times = times.fill_null(parsed.dt.replace_time_zone(None))
    return times


def as_dates(cells: Cells, name: str, column: pl.Series, hints: Hints) -> pl.Series | None:
    """None unless the column starts with a date."""
    if not column.drop_nulls().head(1).str.strip_chars().str.contains(_HAS_A_YEAR).any():
        return None
    distinct = column.drop_nulls().unique()
    text = distinct.str.strip_chars().str.replace(r"(\d)T(\d)", "$1 $2")
    text = text.set(~text.str.contains(_HAS_A_YEAR), None)
    readings = [
        _parsed(text, [*_UNAMBIGUOUS, *map(_ORDERS[order].format, "/-.")])
        for order in ([hints.dates] if hints.dates else _ORDERS)
    ]
    best, *others = sorted(readings, key=pl.Series.null_count)
    if best.null_count():
        bad = column.is_in(distinct.filter(best.is_null()).implode())
        raise ValueError(
            f"Expected a date, but {cells.quoted(name, bad)}. Correct it, or name it with "
            "--missing."
        )
    for other in others:
        if not other.null_count() and (differs := other != best).any():
            unclear = column.is_in(distinct.filter(differs).implode())
            raise ValueError(
                f"The order of day and month is unclear: {cells.quoted(name, unclear)}. Pass "
                "--dates dmy or --dates mdy."
            )
    return column.replace_strict(distinct, best, default=None)
