"""Levels of a control in which a yes/no outcome never varies, or which have no events.

The likelihood has no maximum then, because that level's coefficient runs off to infinity. In the
limit the level's rows are fitted exactly, and the other coefficients are those of the remaining
rows. So such rows are set aside, as Stata's logit does, by making their outcome missing.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxreg._core.types import Label
from jaxreg._tables.annotated import dense_blocks, with_blanks
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.labels import factorize

_FIRST_ROWS = 100


class Level(NamedTuple):
    """The rows in which a factor's dummy is 1, or a control of two values has one of them."""

    column: Label
    label: Label
    control: int
    """Its place among the model's controls."""
    value: float


class Sifted(NamedTuple):
    rows: Encoded
    set_aside: dict[Level, np.ndarray]
    """How many rows each of these levels took from each dataset."""


def levels_of(
    controls: np.ndarray, columns: Sequence[Label], factors: dict[Label, list[Label]]
) -> Iterator[Level]:
    """`columns` names the source of each control, and `factors` the level of each dummy."""
    n_seen = Counter[Label]()
    for position, (name, values) in enumerate(zip(columns, controls)):
        if name in factors:
            for label in factors[name][n_seen[name] :][:1]:
                yield Level(name, label, position, 1.0)
            n_seen[name] += 1
        elif np.unique(values[:_FIRST_ROWS]).size <= 3:  # Most quantities are told at once.
            distinct = np.unique(values[np.isfinite(values)]).tolist()
            if len(distinct) == 2:
                yield from (Level(name, value, position, value) for value in distinct)


def sifted(levels: list[Level], is_binomial: bool, rows: Encoded, n_subgroups: int) -> Sifted:
    """Without one level, another may never vary either. So the levels are tried until none goes."""
    cell = rows.segment
    for level in levels:
        cell = factorize(2 * np.int64(cell) + (rows.controls[level.control] == level.value)).codes
    order = np.argsort(cell, stable=True)
    starts = np.flatnonzero(np.diff(cell[order], prepend=-1))
    example, counts = order[starts], _counts(rows, is_binomial, order, starts)
    subgroup = rows.segment[example]

    def by_dataset(is_counted: np.ndarray) -> np.ndarray:
        """The three counts over these cells, each with the axes (subgroups, outcomes)."""
        totals = np.zeros((n_subgroups, *counts.shape[1:]), counts.dtype)
        np.add.at(totals, subgroup[is_counted], counts[is_counted])
        return np.moveaxis(totals, -1, 0)

    is_blank = np.zeros(counts.shape[:2], bool)
    set_aside: dict[Level, np.ndarray] = {}
    has_changed = True
    while has_changed:
        has_changed, every = False, by_dataset(np.ones(example.size, bool))
        for level in levels:
            is_inside = rows.controls[level.control, example] == level.value
            n_rows, n_above_least, n_below_most = own = by_dataset(is_inside)
            never_varies = (n_rows > 0) & ((n_above_least == 0) | (n_below_most == 0))
            goes = never_varies & (every > own).all(0)  # The other rows must still vary.
            if goes.any():
                is_blank |= is_inside[:, None] & goes[subgroup]
                counts[is_blank] = 0
                every = every - own * goes
                has_changed = True
                set_aside[level] = set_aside.get(level, 0) + (n_rows * goes).ravel()
    if not set_aside:
        return Sifted(rows, {})
    return Sifted(rows._replace(y=with_blanks(rows.y, is_blank.T, cell)), set_aside)


def _counts(rows: Encoded, is_binomial: bool, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The rows used, those with an event, and those with a failure: (cells, outcomes, 3)."""
    most = np.inf if not is_binomial else 1 if rows.size is None else rows.size
    has_design, blocks = rows.has_design(), []
    for y in dense_blocks(rows.y):
        events = y if rows.observed is None else np.where(np.isnan(y), np.nan, rows.observed)
        flags = np.stack([~np.isnan(y), events > 0, events < most]) & has_design
        blocks.append(np.add.reduceat(flags[..., order], starts, -1, dtype=np.int32).T)
    return np.concatenate(blocks, 1)
