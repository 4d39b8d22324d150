"""Labels and numbers as a person would write them."""

import math
import shlex
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from jaxreg._core.dates import date_text
from jaxreg._core.types import AnyArray, Label

Number = float | AnyArray
"""One number, perhaps as an array with no axes."""


def label_text(label: Label) -> str:
    """A label as a person would write it, on one line and without control characters."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    if isinstance(label, np.datetime64):
        label = str(label).replace("T", " ")
    text = "(missing)" if label is None else str(label)
    return "".join(" " if ord(c) < 32 or 127 <= ord(c) < 160 else c for c in text)


def number(value: Number, digits: int = 4) -> str:
    value = float(value)
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e12 else f"{value:.{digits}g}"


class Span(NamedTuple):
    """The observed range of a covariate."""

    low: float
    high: float
    is_date: bool = False
    has_only_ends: bool = False
    """Whether the covariate takes just these two values, as one of 0 and 1 does."""


def position(value: Number, observed: Span) -> str:
    """A value of x, with the digits that it takes to place it in the observed range."""
    width = observed.high - observed.low
    if observed.is_date and np.isfinite(value):
        return date_text(float(value), width)
    if not (np.isfinite(value) and 0 < width < np.inf and value):
        return number(value)
    largest = max(abs(observed.low), abs(observed.high))
    return number(value, 3 + min(max(math.ceil(math.log10(largest / width)), 0), 13))


def pvalue(value: Number) -> str:
    value = float(value)
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}" if value > 1e-300 else "<1e-300"


def interval(low: Number, high: Number, digits: int = 4) -> str:
    return "-" if math.isnan(low) else f"({number(low, digits)}, {number(high, digits)})"


def listed(names: Iterable[Label]) -> str:
    *most, last = map(label_text, names)
    return f"{', '.join(most)} and {last}" if most else last


def some_of(names: Sequence[str], most: int = 3) -> str:
    if len(names) <= most + 1:
        return listed(names)
    return listed([*names[:most], f"{len(names) - most:,} more"])


def as_opening(text: str) -> str:
    """With a capital first letter. Unlike `str.capitalize`, it leaves the others as they are."""
    return text[:1].upper() + text[1:]


def counted(count: Number, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


names_flags: ContextVar[bool] = ContextVar("names_flags", default=False)
"""Whether advice is for a user of the command, and not of the library."""


def option(name: str, *values: Label) -> str:
    """An option as its user would type it, with any of these values."""
    if names_flags.get():
        words = (shlex.quote(label_text(value)) for value in values if value is not True)
        return f"--{name.replace('_', '-')} {' or '.join(words)}".strip()
    words = (f'"{label_text(v)}"' if isinstance(v, str) else repr(v) for v in values)
    return f"{name}={' or '.join(words)}" if values else name


def option_with_list(name: str, columns: Sequence[Label]) -> str:
    """The command takes a flag for each column."""
    if len(columns) == 1 or names_flags.get():
        return " ".join(option(name, column) for column in columns)
    return f"{name}={list(columns)!r}"
