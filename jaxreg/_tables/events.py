"""An outcome of two labels as 0 and 1, and which of them is the event."""

from collections.abc import Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.checks import unknown
from jaxreg._core.text import label_text, option, some_of
from jaxreg._core.types import Label
from jaxreg._tables.annotated import Outcomes, dense_blocks
from jaxreg._tables.columns import Column, labels_of, numbers_of
from jaxreg._tables.frames import Frame
from jaxreg._tables.labels import Labels, Registry, factorize, with_first


class Events(NamedTuple):
    y: Outcomes
    labels: dict[Label, Label]
    """The event of each outcome that was not 0 and 1 already."""


def events_of(frame: Frame, names: Sequence[Label], event: Label, mend: str = "") -> Events:
    """Without `event` it is the later label. Numbers are labels if they have just two values.

    Other numbers are left as they are, for the caller to check. `mend` ends the error for more
    than two labels.
    """
    y, labelled = frame.outcomes, dict[int, Labels]()
    if y is None:
        y = np.full((len(names), frame.size), np.nan)
        for i, name in enumerate(names):
            if _holds_numbers(column := frame.columns[name]):
                y[i] = numbers_of(name, column)
            else:
                labelled[i] = labels_of(name, column)
    is_other = np.concatenate([((b != 0) & (b != 1) & (b == b)).any(1) for b in dense_blocks(y)])
    for i in np.flatnonzero(is_other | (event is not None)).tolist():
        if i not in labelled:
            own = factorize(y[i])
            is_chances = all(0 <= level <= 1 for level in np.array(own.levels))
            if event is not None or (len(own.levels) == 2 and not is_chances):
                labelled[i] = own._replace(levels=[_plain(level) for level in own.levels])
    if not labelled:
        return Events(y, {})
    y, labels = np.array(y[:]), {}
    for i, own in labelled.items():
        y[i], labels[names[i]] = _coded(names[i], own, event, mend)
    return Events(y, labels)


def observed_of(frame: Frame, name: Label, event: Label) -> Events:
    """The same for the column that says which times are those of events."""
    mend = "For one kind of event among several, count the others as censored."
    return events_of(Frame({name: frame.columns[name]}, frame.library), [name], event, mend)


def _holds_numbers(column: Column) -> bool:
    return (
        column.dtype.is_numeric() if isinstance(column, nw.Series) else column.dtype.kind in "iuf"
    )


def _plain(level: Label) -> Label:
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _coded(name: Label, labels: Labels, event: Label, mend: str) -> tuple[np.ndarray, Label]:
    codes = (registry := Registry()).encode(labels)
    levels = registry.in_order()
    if len(levels) > 2:
        row = int(np.argmax(codes == np.bincount(codes[codes >= 0]).argmin()))
        mend = mend or f"For numbers of successes, name their {option('trials')}."
        raise ValueError(
            f"A yes/no outcome has two labels, and {label_text(name)} has {len(levels):,}: "
            f"{some_of(list(map(repr, levels)), 5)}. The rarest is first in row {row:,}, counting "
            f"from 0. Recode them as two, with any that mean no answer as missing. {mend}"
        )
    if event is None:
        event = levels[-1] if levels else 1
    elif ordered := with_first(event, levels):
        event = ordered[0]
    elif len(levels) == 2:
        raise ValueError(f"Bad event for {label_text(name)}. {unknown('label', event, levels)}")
    return np.where(codes < 0, np.nan, codes == registry.codes.get(event, -1)), event
