"""From a column of labels to integer codes."""

import contextlib
import datetime
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeGuard, TypeVar, cast

import numpy as np

from jaxreg._core.text import label_text
from jaxreg._core.types import Label

L = TypeVar("L", bound=Label)


def is_list_like(value: object) -> TypeGuard[Iterable[Any]]:
    is_single = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_single


def composed(label: L) -> L:
    """With accents composed, so that both of Unicode's ways to write one are equal."""
    return cast(L, unicodedata.normalize("NFC", label)) if isinstance(label, str) else label


def told_apart(label: Label) -> Label:
    """When summer time ends an hour repeats, and Python takes its two runs to be equal."""
    if isinstance(label, datetime.datetime) and label.fold and label.tzinfo is not None:
        return label.replace(tzinfo=datetime.timezone(label.utcoffset() or datetime.timedelta()))
    return label


class Labels(NamedTuple):
    """A column as codes into `levels`, which all occur. A missing label has the code -1."""

    codes: np.ndarray
    levels: Sequence[Label]
    declared: Sequence[Label] | None = None
    """A categorical's own order of levels."""


def as_number(label: Label) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        return float(label.replace(",", ".") if isinstance(label, str) else label)  # type: ignore[arg-type]
    return None


def is_missing(value: object) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def factorize(values: np.ndarray) -> Labels:
    if values.dtype.kind in "iu" and values.size:
        low = values.min()
        if int(values.max()) - int(low) < 4 * values.size:  # A lookup table is faster than a sort.
            offsets = (
                values if low == 0 else np.subtract(values, low, dtype=np.int64, casting="unsafe")
            )
            seen = np.bincount(offsets.astype(np.intp, copy=False)) > 0
            levels = [int(low) + offset for offset in np.flatnonzero(seen).tolist()]
            return Labels((np.cumsum(seen, dtype=np.int32) - 1)[offsets], levels)
    if values.dtype.kind in "OT":
        labels = _by_appearance(values)
        has_zones = any(getattr(level, "tzinfo", None) for level in labels.levels[:1])
        return _by_appearance(list(map(told_apart, values))) if has_zones else labels
    distinct, inverse = np.unique(values, return_inverse=True)
    return without_missing(
        inverse, list(distinct) if values.dtype.kind in "mM" else distinct.tolist()
    )


def _by_appearance(values: np.ndarray | list[Label]) -> Labels:
    index: dict[Label, int] = {}
    codes = np.fromiter((index.setdefault(v, len(index)) for v in values), np.int32, len(values))
    return without_missing(codes, list(index))


def without_missing(codes: np.ndarray, levels: list[Label]) -> Labels:
    missing = np.array([is_missing(level) for level in levels], bool)
    if missing.any():
        codes = np.append(np.where(missing, -1, np.cumsum(~missing) - 1), -1)[codes]
    return Labels(
        codes.astype(np.int32, copy=False), [v for v, gone in zip(levels, missing) if not gone]
    )


class Registry:
    """Gives labels codes in order of appearance, and sorts them at the end."""

    def __init__(self) -> None:
        self.codes: dict[Label, int] = {}
        self._declared: dict[Label, int] = {}
        self._spellings: dict[Label, Label] = {}

    def _spelled(self, level: Label) -> Label:
        """As it was first written."""
        if not isinstance(level, str) or level.isascii():
            return level
        return self._spellings.setdefault(composed(level), level)

    def encode(self, labels: Labels) -> np.ndarray:
        for level in map(self._spelled, labels.declared or ()):
            self._declared.setdefault(level, len(self._declared))
        levels = map(self._spelled, labels.levels)
        known = [self.codes.setdefault(level, len(self.codes)) for level in levels]
        if known == list(range(len(known))):
            return labels.codes
        return np.array([*known, -1], np.int32)[labels.codes]

    def in_order(self) -> list[Label]:
        if self._declared:
            return sorted(
                self.codes, key=lambda level: self._declared.get(level, len(self._declared))
            )
        try:
            return sorted(cast(Iterable[Any], self.codes), key=composed)
        except TypeError:  # Labels of mixed types
            return sorted(self.codes, key=label_text)


def with_first(reference: Label, labels: list[Label]) -> list[Label] | None:
    """The labels with the reference moved to the front. None if it is not among them."""
    for label in labels:
        if label == reference or composed(str(label)) == composed(str(reference)):
            return sorted(labels, key=lambda other: other is not label)
    return None


def are_bare(labels: Iterable[Label]) -> bool:
    """Whether they say nothing without their column's name, as 0 and 1 or yes and no do."""

    def is_bare(text: str) -> bool:
        is_code = text[:1].isalpha() and len(text) > 2  # As c39 is
        is_short = sum(map(str.isalpha, text)) < 2 and text.isascii() and not is_code
        return is_short or text.lower() in ("yes", "no", "true", "false")

    return all(is_bare(label_text(label)) for label in labels)
