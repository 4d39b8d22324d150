"""Cells from the files of SPSS, Stata and SAS.

Their dates and durations are numbers, told by their display format. pyreadstat converts the usual
formats, and `_TIMES` has the families of those that it leaves as numbers.
"""

import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import pyreadstat

from jaxreg._core.text import label_text
from jaxreg._files import formats
from jaxreg._files.cells import Cells, FileTable
from jaxreg._files.headers import positions, with_matches
from jaxreg._files.hints import Hints
from jaxreg._files.notation import missing_values, without_marked

_LANGUAGE, _ISO = "(EUR|[A-Z]{3})DF", "[BE]8601|IS8601|ND8601"
_SPSS = {r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": "second", r"[DM]?TIME": "duration"}
_STATA = {"%-?t[cC].*": "millisecond", "%-?t?d.*": "day", "%-?tw.*": "week", "%-?tm.*": "month"}
_STATA |= {"%-?tq.*": "quarter", "%-?th.*": "half"}
_SAS = {
    rf"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|({_ISO})(D[NTXZ]|LX)"
    rf"|NLDATM[A-Z]*|{_LANGUAGE}DT|(JDATEY|JNENGO)TW?|TWMDY": "second",
    rf"TIME|HHMM|HOUR|MMSS|({_ISO})(T[MXZ]|LZ)": "duration",
    r"TOD|TIMEAMPM|NLTIME|NLTIMAP|JTIME[A-Z]*": "clock",
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|WEEK(DAT[EX]|DAY|[UVW])"
    r"|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|NENGO"
    rf"|MINGUO|HE?B?DATE|JULDATE|(NLDATE|JDATE|JNENGO)[A-Z]*|({_ISO})DA"
    rf"|{_LANGUAGE}(D[DEN]|DWN|MN|MY|WDX|WKX)": "day",
}
_TIMES = {"sav": _SPSS, "por": _SPSS, "dta": _STATA, "sas7bdat": _SAS, "xport": _SAS}
"""What each family of formats counts. One that shows only the month still holds a whole date."""
_SECONDS = {"millisecond": 1e-3, "second": 1, "duration": 1, "clock": 1, "day": 86_400}
_MONTHS = {"month": 1, "quarter": 3, "half": 6}
_UNKNOWN_TIMES = r"%-?tb.*|(?i:.*(DATE|TIME|8601|YY).*)"
"""Stata's business calendars, and SAS formats that are a user's own or newer than this table."""
_FIRST_DAY, _PAST_LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("10000-01-01")


def _counted(values: np.ndarray, unit: str, epoch: str) -> np.ndarray:
    """NaT where a value is beyond any calendar."""
    if unit in _SECONDS:
        seconds = values * _SECONDS[unit]
        elapsed = np.where(abs(seconds) < 1e12, np.round(seconds * 1e6), np.nan).astype("m8[us]")
        return elapsed if unit in ("duration", "clock") else np.datetime64(epoch, "us") + elapsed
    # Every one of Stata's years has 52 weeks, of which the first starts on 1 January.
    years, weeks = np.divmod(np.floor(values), 52)
    months, days = (
        (12 * years, 7 * weeks) if unit == "week" else (_MONTHS[unit] * values, 0 * weeks)
    )
    months = np.where(abs(months) < 96_000, months, np.nan).astype("m8[M]")
    return (np.datetime64(epoch, "M") + months + days.astype("m8[D]")).astype("M8[us]")


def _is_off_the_calendar(times: np.ndarray) -> np.ndarray:
    return (times < _FIRST_DAY) | (times >= _PAST_LAST_DAY)


def _with_times(name: str, column: pl.Series, kind: str, display: str, hints: Hints) -> pl.Series:
    """Numbers as dates or durations, if their format is one of theirs."""
    family = display if kind == "dta" else display.upper().rstrip("0123456789.")
    unit = next((u for names, u in _TIMES[kind].items() if re.fullmatch(names, family)), None)
    if unit is None:
        if re.fullmatch(_UNKNOWN_TIMES, display):
            hints.note(
                f"Column {name!r} has the format {display}, whose calendar is not known, and was "
                "read as numbers."
            )
        return column
    values = column.cast(pl.Float64).to_numpy()
    if unit == "clock" and (np.abs(values) > 366 * 86_400).any():
        unit = "second"
        hints.note(
            f"Column {name!r} holds whole datetimes, and was read so. Under the format {display} "
            "SAS shows only their time; to analyse that, take TIMEPART of it."
        )
    with np.errstate(invalid="ignore"):
        times = _counted(values, unit, "1582-10-14" if _TIMES[kind] is _SPSS else "1960-01-01")
    is_date, is_lost = times.dtype.kind == "M", np.isnat(times) & ~np.isnan(values)
    is_lost |= is_date and _is_off_the_calendar(times)
    if is_lost.any():
        raise ValueError(
            f"Column {name!r} has the format {display}, but {values[is_lost][0].item()!r} is no "
            "such time. Correct its format, or name that value with --missing."
        )
    is_days = is_date and not (times > times.astype("M8[D]")).any()
    return pl.Series(times).cast(pl.Date) if is_days else pl.Series(times)


def _needs_its_numbers(column: pl.Series, hints: Hints) -> bool:
    """pyreadstat wraps durations at 24 hours, and takes SAS's DTDATE for days."""
    if column.dtype in (pl.Date, pl.Datetime):
        return bool(missing_values(hints)) or _is_off_the_calendar(column.to_numpy()).any().item()
    return column.dtype == pl.Time


def _with_labels(codes: pl.Series, labels: Mapping[float | str, str], is_label: bool) -> pl.Series:
    """Value labels in place of codes, in the codes' order. A control needs one for every code."""
    observed = codes.drop_nulls().unique().sort().to_list()
    if not labels or not (is_label or all(code in labels for code in observed)):
        return codes
    observed = [code for code in observed if code != ""]
    names = [labels.get(code, label_text(code)) for code in observed]
    uses = Counter(names)
    names = [n if uses[n] == 1 else f"{n} ({label_text(c)})" for c, n in zip(observed, names)]
    return codes.replace_strict(observed, names, default=None, return_dtype=pl.Enum(names))


def from_package(data: bytes, kind: str, hints: Hints) -> FileTable:
    """Values that the file declares missing are missing."""
    encoding = {"encoding": hints.encoding} if hints.encoding and kind != "por" else {}

    def opened(**options: Any) -> tuple[pl.DataFrame, Any]:
        read = getattr(pyreadstat, f"read_{kind}")
        try:
            return read(io.BytesIO(data), output_format="polars", **encoding, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(f"The file is damaged, or needs --encoding: {error}") from None

    header = opened(metadataonly=True)[1].column_names
    hints = with_matches(hints, header)

    def read(names: Sequence[str]) -> Cells:
        variables = [header[position] for position in positions(header, names)]
        most = formats.MAX_BYTES // (8 * len(variables))  # These formats compress too.
        table, about = opened(usecols=variables, row_limit=most + 1)
        formats.refuse_past_limit(8 * len(variables) * table.height)
        if misread := [column.name for column in table if _needs_its_numbers(column, hints)]:
            table = table.with_columns(opened(usecols=misread, disable_datetime_conversion=True)[0])
        columns = {}
        for name, variable in zip(names, variables):
            column = table[variable]
            column = without_marked(column, hints) if column.dtype.is_numeric() else column
            if name not in hints.numbers:
                labels = about.variable_value_labels.get(variable, {})
                column = _with_labels(column, labels, name in hints.labels)
            if column.dtype.is_numeric():
                display = about.original_variable_types.get(variable) or ""
                column = _with_times(name, column, kind, display, hints)
            columns[name] = column
        return Cells(columns, pl.int_range(1, table.height + 1, eager=True))

    return FileTable(header, hints, read)
