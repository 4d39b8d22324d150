"""From a column for each visit, such as bdi_2 and bdi_3, to a row for each."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxreg._core.text import counted, listed, number, some_of
from jaxreg._files.headers import folded, matches
from jaxreg._files.hints import Hints
from jaxreg._files.reading import in_memory, read_table

SUBJECT = "subject"
_NUMBERS = (
    re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)"),
    re.compile(r"(-?\d+(?:\.\d+)?)"),
)
"""A dash after a letter is a minus sign only if the names differ in having it."""


class Stacking(NamedTuple):
    patterns: dict[str, str]
    """For each new column of values, the pattern of those that it is made from."""
    x: str
    """The new column of the numbers in their names."""
    adds_subject: bool
    """Whether to number the file's rows, in a column called `SUBJECT`."""


def numbers_in(pattern: str, names: Sequence[str]) -> list[float]:
    """The one number in which the names differ. Others may be shared, as in phq9_3 and phq9_6."""
    stem = re.split(r"[*?\[]", folded(pattern))[0]
    stem = "" if stem[-1:].isalnum() else stem  # As in phq9.*, where the point is no decimal one
    for expression in _NUMBERS:
        parts = [expression.split(folded(name).removeprefix(stem)) for name in names]
        if len({tuple(own[::2]) for own in parts}) > 1:
            continue
        varying = [own for own in zip(*parts) if len(set(own)) > 1]
        if len(varying) == 1 and len(set(values := list(map(float, varying[0])))) == len(names):
            return values
    raise ValueError(
        f"--stack needs two or more columns whose names differ in one number alone, and "
        f"{pattern!r} fits {some_of(list(map(repr, names)), 8)}. Narrow the pattern, as in "
        "'bdi_[0-9]*', or rename the columns."
    )


def read_stacked(
    path: str, hints: Hints, factors: tuple[str, ...], stacking: Stacking
) -> pl.DataFrame:
    """The rows of each subject stay together. A visit that was missed has a missing value."""
    new, visits = [*stacking.patterns, stacking.x], dict[str, dict[float, str]]()

    def with_visits(hints: Hints, header: Sequence[str]) -> Hints:
        for name in set(map(folded, new)) & set(map(folded, header)):
            raise ValueError(
                f"--stack makes new columns called {listed(new)}, from --into and the first --x, "
                f"and the file has {name!r} already. Choose another name."
            )
        for name, pattern in stacking.patterns.items():
            columns = matches([pattern], header, hints.columns)
            visits[name] = dict(zip(numbers_in(pattern, columns), columns))
        stacked = [column for own in visits.values() for column in own.values()]
        return hints._replace(numbers=(*hints.numbers, *stacked))

    wide_hints = hints.without(new)._replace(
        on_header=with_visits, header_patterns=tuple(stacking.patterns.values())
    )
    wide = in_memory(read_table(path, wide_hints, factors))
    times = sorted({time for own in visits.values() for time in own})
    for name, own in visits.items():
        at = some_of([number(time, 10) for time in sorted(own)], 12)
        hints.note(f"Stacked {counted(len(own), 'column')} into {name}, at {stacking.x} = {at}.")
    return _long(wide, visits, times, stacking)


def _long(
    wide: pl.DataFrame, visits: dict[str, dict[float, str]], times: list[float], stacking: Stacking
) -> pl.DataFrame:
    subject, visit = np.divmod(np.arange(wide.height * len(times)), len(times))
    stacked = {column for own in visits.values() for column in own.values()}
    columns = {c.name: c.alias("").gather(subject) for c in wide if c.name not in stacked}
    columns[stacking.x] = pl.Series(times).gather(visit)
    for name, own in visits.items():
        blank = pl.repeat(None, wide.height, eager=True)
        each = [(wide[own[time]] if time in own else blank).to_frame("y") for time in times]
        values = pl.concat(each, how="vertical_relaxed").to_series()
        columns[name] = values.gather(visit * wide.height + subject)
    if stacking.adds_subject:
        columns[SUBJECT] = pl.Series(subject + 1)
    return pl.DataFrame([column.alias(name) for name, column in columns.items()])
