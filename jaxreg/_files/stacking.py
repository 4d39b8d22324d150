"""From a column for each visit, such as bdi_2 and bdi_3, to a row for each."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxreg._core.text import counted, listed, number, some_of
from jaxreg._core.types import Label
from jaxreg._files.headers import folded, matches
from jaxreg._files.hints import Hints
from jaxreg._files.reading import in_memory, read_table
from jaxreg._tables.sources import FromFile, Places

_UNSIGNED = r"(?:\d+(?:[.,]\d+)?|(?<![^\W_])[.,]\d+)(?:e[-+]?\d+)?"
_NUMBERS = re.compile(rf"((?:(?<![^\W_])-)?{_UNSIGNED})"), re.compile(rf"(-?{_UNSIGNED})")
"""A dash after a letter is a minus sign only if the names differ in having it."""
_DATES = "%d.%m", "%m.%d", "%Y.%m", "%Y%m", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%d%m%y", "%y%m%d"
_PADDED_DATES = "%d%m", "%m%d", "%H%M"
"""Years look like these too, so they count only if some number starts with 0."""


class Stacking(NamedTuple):
    patterns: dict[str, str]
    """For each new column of values, the pattern of those that it is made from."""
    x: str
    """The new column of the numbers in their names."""


def _is_date(text: str, style: str) -> bool:
    """Written in full in this style."""
    if "%y" not in style.lower():  # A leap year allows 29.02.
        text, style = f"{text} 2000", f"{style} %Y"
    try:
        date = datetime.datetime.strptime(text, style)
    except ValueError:
        return False
    return 1900 <= date.year < 2100 and date.strftime(style) == text


def _doubt_about(
    numbers: Sequence[str], values: list[float], before: str, after: str
) -> str | None:
    """What else these may be, between the text that all the names share."""
    if re.search(r"\d[/:]$|(?<![\d.])0\D$", before) or re.match(r"[/:]\d", after):
        return "parts of fractions, times or decimals"
    if any(re.fullmatch(r"-?[1-9]\d*,\d{3}", text) for text in numbers):
        return "decimals or thousands"
    if values not in (sorted(values), sorted(values, reverse=True)) and "." in numbers[0]:
        numbers = [".".join(part.zfill(2) for part in text.split(".")) for text in numbers]
    styles = _DATES + (_PADDED_DATES if any(text[0] == "0" for text in numbers) else ())
    if any(all(_is_date(text, style) for text in numbers) for style in styles):
        return "dates or times of day"
    return None


def numbers_in(pattern: str, names: Sequence[str]) -> list[float]:
    """The one number in which the names differ. Others may be shared, as in phq9_3 and phq9_6."""
    stem = re.split(r"[*?\[]", folded(pattern))[0]
    stem = stem if re.search(r"[a-z]+[1-9]\d*\.$", stem) else ""  # phq9.* has no decimal point.
    for expression in _NUMBERS:
        parts = [expression.split(folded(name).removeprefix(stem)) for name in names]
        if len({tuple(own[::2]) for own in parts}) > 1:
            continue
        varying = [place for place, own in enumerate(zip(*parts)) if len(set(own)) > 1]
        if len(varying) != 1:
            continue
        [place] = varying
        numbers = [own[place] for own in parts]
        values = [float(text.replace(",", ".")) for text in numbers]
        before, after = "".join(parts[0][:place]), "".join(parts[0][place + 1 :])
        if doubt := _doubt_about(numbers, values, before, after):
            raise ValueError(
                f"The numbers in {some_of(list(map(repr, names)), 4)} may be {doubt}. Rename the "
                "columns with plain numbers, such as the days since the first visit."
            )
        if len(set(values)) == len(names):
            return values
    raise ValueError(
        f"--stack needs two or more columns whose names differ in one number alone, and "
        f"{pattern!r} fits {some_of(list(map(repr, names)), 8)}. Narrow the pattern, as in "
        "'bdi_[0-9]*', or rename the columns."
    )


def read_stacked(
    path: str, hints: Hints, factors: tuple[str, ...], stacking: Stacking
) -> tuple[FromFile, str]:
    """With the name of a new column that numbers the file's rows, each of which is one subject.

    A visit that was missed has a missing value.
    """
    new, visits = [*stacking.patterns, stacking.x], dict[str, dict[float, str]]()
    subject = "subject"

    def with_visits(hints: Hints, header: Sequence[str]) -> Hints:
        nonlocal subject
        for name in set(map(folded, new)) & set(map(folded, header)):
            raise ValueError(
                f"--stack makes new columns called {listed(new)}, from --into and the first --x, "
                f"and the file has {name!r} already. Choose another name."
            )
        while subject in map(folded, [*header, *new]):
            subject = f"stacked {subject}"
        for name, pattern in stacking.patterns.items():
            columns = matches([pattern], header, hints.columns)
            visits[name] = dict(zip(numbers_in(pattern, columns), columns))
        stacked = [column for own in visits.values() for column in own.values()]
        return hints._replace(numbers=(*hints.numbers, *stacked))

    wide_hints = hints.without(new)._replace(
        on_header=with_visits, header_patterns=tuple(stacking.patterns.values())
    )
    wide = read_table(path, wide_hints, factors)
    for name, own in visits.items():
        at = some_of([number(time, 10) for time in sorted(own)], 12)
        hints.note(f"Stacked {counted(len(own), 'column')} into {name}, at {stacking.x} = {at}.")
    return _long(wide, visits, stacking.x, subject), subject


def _long(file: FromFile, visits: dict[str, dict[float, str]], x: str, subject: str) -> FromFile:
    wide, times = in_memory(file), sorted({time for own in visits.values() for time in own})
    row, visit = np.divmod(np.arange(wide.height * len(times)), len(times))
    stacked = {column for own in visits.values() for column in own.values()}
    columns = {c.name: c.alias("").gather(row) for c in wide if c.name not in stacked}
    columns |= {x: pl.Series(times).gather(visit), subject: pl.Series(row + 1)}
    origins: dict[Label, pl.Series] = {}
    for name, own in visits.items():
        blank = pl.repeat(None, wide.height, eager=True)
        each = [(wide[own[time]] if time in own else blank).to_frame("y") for time in times]
        values = pl.concat(each, how="vertical_relaxed").to_series()
        columns[name] = values.gather(visit * wide.height + row)
        origins[name] = pl.Series([own.get(time) for time in times]).gather(visit)
    noun, lines, _ = file.places or Places("row", pl.int_range(1, wide.height + 1, eager=True))
    table = pl.DataFrame([column.alias(name) for name, column in columns.items()])
    return FromFile(table, Places(noun, lines.gather(row), origins))
