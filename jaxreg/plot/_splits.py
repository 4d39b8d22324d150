"""The rows and the columns of text in a forest of `by_each`, as trials print it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from jaxreg._core.text import confidence, interval, number, pvalue
from jaxreg._study.combined import Combined
from jaxreg.plot import _style

_WIDTH, _ROW_HEIGHT = 8.5, 0.24
_POINTS_A_LETTER, _GAP = 5.6, 12
_Column = tuple[str, list[str]]
"""A heading, and each row's text."""


class Row(NamedTuple):
    name: str
    dataset: int | None
    """None for the heading of a split."""
    interaction: str = ""


def size_of(combined: Combined) -> tuple[float, float]:
    """In inches."""
    return _WIDTH, 1.7 + _ROW_HEIGHT * sum(1 + len(split.levels) for split in combined.splits)


def rows_of(combined: Combined, name: str, outcome: int, pair: int) -> Iterator[Row]:
    """The whole table, and then each split's heading and levels."""
    pvalues = np.full(len(combined.splits), np.nan)
    if name in combined.first.interactions:
        pvalues = combined.interaction(name).pvalue[:, outcome, pair]
    yield Row("Overall", outcome)
    for split, p in zip(combined.splits, pvalues):
        yield Row(split.heading, None, pvalue(p))
        for subgroup, level in split.levels.items():
            yield Row(f"   {level}", subgroup * len(combined.roles.y) + outcome)


def counts_of(combined: Combined, dataset: int, pair: int) -> np.ndarray:
    """The other group's rows, and then the reference's."""
    findings, own = combined.about(dataset)
    return findings.rows_of_pair(own, pair)[::-1]


def write_columns(ax: Axes, combined: Combined, rows: list[Row], name: str, pair: int) -> None:
    """The names and counts on the left of the axes, and the numbers on their right."""
    naming, effects = combined.first.naming, combined.result(name)
    ends = np.stack([effects.estimate, effects.low, effects.high], -1)[:, pair]
    digits = naming.scale.digits(np.ptp(ends[rows[0].dataset]) / 4)

    def estimate(dataset: int | None) -> str:
        if dataset is None:
            return ""
        value, low, high = naming.scale.shown(ends[dataset])
        return "-" if np.isnan(value) else f"{number(value, digits)} {interval(low, high, digits)}"

    def count(dataset: int | None, side: int) -> str:
        if dataset is None:
            return ""
        findings, own = combined.about(dataset)
        n_rows, n_events = counts_of(combined, dataset, pair)[side], findings.fit.n_events
        return f"{n_rows:,}" if n_events is None else f"{n_events[own, codes[side]]:,}/{n_rows:,}"

    codes = list(dict.fromkeys(combined.options.pairs[pair][::-1].tolist()))
    unit = "rows" if combined.first.fit.n_events is None else "events/rows"
    groups = _style.shortened([naming.groups[code] for code in codes], 14)
    left = [
        (f"{group}\n{unit}", [count(row.dataset, side) for row in rows])
        for side, group in enumerate(groups)
    ]
    level = confidence(combined.options.alpha)
    heading = f"{naming.scale.ratio or 'estimate'}\n({level} interval)"
    right = [
        (heading, [estimate(row.dataset) for row in rows]),
        ("p for\ninteraction", [row.interaction for row in rows]),
    ]

    offset: float = -_GAP
    for column in reversed(left):
        _write(ax, column, 0, offset, "right")
        offset -= _width(column)
    names = "", _style.shortened([row.name for row in rows], 28)
    texts = _write(ax, names, 0, offset - _width(names), "left")
    for place, (text, row) in enumerate(zip(texts, rows)):
        text.set_fontweight("bold" if place == 0 or row.dataset is None else "normal")
    offset = 0
    for column in right:
        offset += _width(column)
        _write(ax, column, 1, offset, "right")


def _width(column: _Column) -> float:
    """In points."""
    heading, texts = column
    return _GAP + _POINTS_A_LETTER * max(map(len, [*heading.split("\n"), *texts]))


def _write(ax: Axes, column: _Column, side: int, offset: float, align: str) -> list[Text]:
    """Its edge is `offset` points from the left (0) or the right (1) side of the axes."""
    heading, cells = column
    look: _style.Look = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    look |= {"xytext": (offset, 0), "ha": align, "fontsize": "small", "annotation_clip": False}
    top = ax.annotate(heading, (side, -0.6), va="bottom", weight="bold", **look)
    texts: list[Text] = [
        ax.annotate(cell, (side, y), va="center", **look) for y, cell in enumerate(cells)
    ]
    _style.literal(top, *texts)
    return texts
