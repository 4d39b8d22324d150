"""Dates and times as people write them."""

import itertools
from collections.abc import Iterable

import polars as pl

from jaxreg._files.cells import Cells
from jaxreg._files.hints import Hints
from jaxreg._files.notation import RUN_TOGETHER_DATE

_UNAMBIGUOUS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
)
_NAMED_MONTHS = ("%d-%b-%y", "%d %b %y", "%d %B %y", "%b %d, %y", "%B %d, %y")
_ORDERS = {"dmy": "%d{0}%m{0}{1}", "mdy": "%m{0}%d{0}{1}", "ymd": "{1}{0}%m{0}%d"}
_TIMES = ("", " %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S%.f%#z", " %H:%M%#z")
_HAS_A_YEAR = r"^(\d{4}[-/]\d{1,2}[-/]|(\d{1,2}[-/. ]\w{1,9}[-/. ]|\w{3,9} \d{1,2}, )\d{4}\b)"
_HAS_A_SHORT_YEAR = (
    r"^(\d{1,2}[-/]\d{1,2}[-/]|\d\d\.\d\d\.|\d{1,2}[- ][A-Za-z]{3,9}[- ]|[A-Za-z]{3,9} \d{1,2}, )"
    r"\d\d(\s|T|$)"
)
_LAST_YEAR = 9999
_CLOCK = r"(?i)^(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?(?:Z| UTC| GMT)?$"


def _with_hyphens(text: pl.Series) -> pl.Series:
    """SAS's and Stata's 01JAN2020:10:30 as 01-JAN-2020 10:30."""
    return text.str.replace(rf"(?i)^{RUN_TOGETHER_DATE}(?:$|[: ])", "$1-$2-$3 ").str.strip_chars()


def _parsed(text: pl.Series, days: Iterable[str]) -> pl.Series:
    """In UTC, and null where no format fits."""
    times = pl.Series([None] * len(text), dtype=pl.Datetime("us"))
    for day, time in itertools.product(days, _TIMES):
        if times.null_count() > text.null_count():
            parsed = text.str.to_datetime(day + time, time_unit="us", strict=False)
            times = times.fill_null(parsed.dt.replace_time_zone(None))
    return times


def _reading(text: pl.Series, order: str) -> pl.Series:
    """Years of two digits and of four are read apart, or 21 would be taken for the year 21."""
    long, short = (
        text.set(~text.str.contains(pattern), None) for pattern in (_HAS_A_YEAR, _HAS_A_SHORT_YEAR)
    )
    in_full, in_short = ([_ORDERS[order].format(mark, y) for mark in "/-."] for y in ("%Y", "%y"))
    times = _parsed(long, [*_UNAMBIGUOUS, *in_full * (order != "ymd")])
    return times.fill_null(_parsed(short, [*_NAMED_MONTHS, *in_short]))


def as_durations(text: pl.Series) -> pl.Series:
    """From hours:minutes, with any seconds. A time of day is the time since midnight."""
    sign, hours, minutes, seconds, half = text.str.extract_groups(_CLOCK).struct.unnest()
    hours, half = hours.cast(pl.Float64), half.str.to_lowercase()
    of_clock = (hours % 12 + 12 * (half == "pm").cast(pl.Float64)).set(hours > 12, None)
    hours = hours.zip_with(half.is_null(), of_clock)
    total = 3600 * hours + 60 * minutes.cast(pl.Float64) + seconds.cast(pl.Float64).fill_null(0)
    total *= 1 - 2 * (sign == "-").cast(pl.Float64)
    return (total * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Duration("us"))


def _refuse_unread(cells: Cells, name: str, where: pl.Series, what: str) -> None:
    if where.any():
        raise ValueError(
            f"Expected a {what}, but {cells.quoted(name, where)}. Correct it, or name it with "
            "--missing."
        )


def as_times(cells: Cells, name: str, column: pl.Series, hints: Hints) -> pl.Series | None:
    """None unless the column starts with a date or a time."""
    first = _with_hyphens(column.drop_nulls().head(1).str.strip_chars())
    if first.str.contains(_CLOCK).any():
        durations = as_durations(column.str.strip_chars())
        _refuse_unread(cells, name, durations.is_null() & column.is_not_null(), "time")
        hints.note(f"Column {name!r} was read as hours:minutes, and counts in days.")
        return durations
    if not first.str.contains(f"{_HAS_A_YEAR}|{_HAS_A_SHORT_YEAR}").any():
        return None
    distinct = column.drop_nulls().unique()
    text = _with_hyphens(distinct.str.strip_chars()).str.replace(r"(\d)T(\d)", "$1 $2")
    text = text.str.replace(r" ?(UTC|GMT)$", "").str.replace(r" (?:UTC|GMT)?([-+][\d:]+)$", "$1")
    readings = {
        order: _reading(text, order) for order in ([hints.dates] if hints.dates else _ORDERS)
    }
    # People put a short year first only with hyphens, so it is otherwise a last resort.
    has_other_order = any(
        not times.null_count() for order, times in readings.items() if order != "ymd"
    )
    if has_other_order and not text.str.contains(r"^\d\d-\d\d-").any():
        readings.pop("ymd", None)
    best, *others = sorted(readings.values(), key=pl.Series.null_count)
    _refuse_unread(cells, name, column.is_in(distinct.filter(best.is_null()).implode()), "date")
    is_short = text.str.contains(_HAS_A_SHORT_YEAR)
    for other in others:
        if not other.null_count() and (differs := other != best).any():
            unclear = column.is_in(distinct.filter(differs).implode())
            year_first = ", or --dates ymd" if is_short.any() else ""
            raise ValueError(
                f"The order of day and month is unclear: {cells.quoted(name, unclear)}. Pass "
                f"--dates dmy or --dates mdy{year_first}."
            )
    if is_short.any():
        years = best.filter(is_short).dt.year().to_numpy()
        span = " to ".join(map(str, sorted({years.min(), years.max()})))
        hints.note(
            f"Column {name!r} has years of two digits, which were read as {span}. If the century "
            "is wrong, write them in full."
        )
    return column.replace_strict(distinct, best, default=None)


def without_marked_dates(name: str, dates: pl.Series, hints: Hints) -> pl.Series:
    """A mark of missing values that is a date matches by value, and covers that whole day."""
    marks = _with_hyphens(pl.Series(hints.missing, dtype=pl.String))
    days = _parsed(marks.set(~marks.str.contains(_HAS_A_YEAR), None), _UNAMBIGUOUS).dt.date()
    if days.count():
        dates = dates.set(dates.dt.date().is_in(days.implode()).fill_null(False), None)
    if (far := dates.filter(dates.dt.year() == _LAST_YEAR)).len():
        day = far.dt.date()[0]
        hints.note(
            f"Column {name!r} has {day} in {len(far):,} row(s), and it was read as a date. If it "
            f"stands for none, pass --missing {day}."
        )
    return dates
