"""Many estimates side by side, and under `by_each` with columns of text, as trials print them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Text
from numpy.typing import ArrayLike

from jaxreg._across.pooling import PooledEffect
from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import confidence, interval, listed, number, pvalue
from jaxreg._core.types import Label
from jaxreg._study.combined import Combined, HasFindings, findings_of
from jaxreg._study.naming.scale import Scale
from jaxreg.plot import _style
from jaxreg.plot._estimates import Intervals, adjustment, asked_for, is_over_pairs
from jaxreg.plot._selection import Pair
from jaxreg.plot._style import Entry, Look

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


MAX_NAMED, _MAX_BARS, _N_BINS = 40, 400, 100
_BARS = "#999999"
_LARGEST_LOG = 100
"""Of a ratio on an axis."""


def forest(
    analysis: HasFindings,
    *,
    effect: str = "average_distance",
    outcome: Label = None,
    pair: Pair = None,
    ax: Axes | None = None,
) -> Axes:
    """One effect with its interval for every subgroup, outcome and pair, sorted by size.

    Subgroups of one outcome and pair also get their shrunken estimates, and below them the overall
    effect with its prediction interval. One dataset's pairs get Tukey's or Dunnett's intervals. Up
    to 40 are named. Past 400 the intervals become a ribbon of their typical ends. A family whose
    effects are ratios has those on a log axis. An arrow marks an interval that leaves the axes.

    Under `by_each`, one outcome and pair get the forest of a trial: the whole table's effect, then
    each split's levels with their rows, and its unadjusted p-value for interaction. A split of over
    30 levels shows only that. Several outcomes or pairs get their effects in the whole table.

    Args:
        analysis: From `analyze`.
        effect: "average_distance", "ancova", "safer_ancova", "slope_difference", a Potthoff
            test's name, or "difference" for the gap at the first point of `at`.
        outcome: Draw only this one.
        pair: Draw only this (reference, other).
        ax: The axes to draw on. The default is a new figure.
    """
    combined = findings_of(analysis)
    asked, n_outcomes = asked_for(combined, outcome, pair), len(combined.roles.y)
    cases = np.argwhere(asked[:n_outcomes])
    is_by_split = bool(combined.splits) and len(cases) == 1
    if combined.splits and not is_by_split:
        asked[n_outcomes:] = False
    shown, naming = Intervals.of(combined, effect, asked), combined.first.naming
    label = shown.label(combined, effect)
    label += f", as the {naming.scale.ratio}" if naming.scale.ratio else naming.in_units
    title = _title(combined, outcome)
    if is_by_split:
        ax = _style.figure(*size_of(combined)).subplots() if ax is None else ax
        _draw_by_split(ax, combined, effect, shown)
        return _style.finish(ax, label, "", title)
    ax = _style.axes(ax, 2.6 + 0.2 * shown.size if shown.size <= MAX_NAMED else 6)
    return _draw_ranked(ax, combined, effect, shown, label, title + shown.shortfall(asked))


class _Trees(NamedTuple):
    """Estimates with their intervals, on an axis of effects."""

    ax: Axes
    scale: Scale
    left: float
    right: float

    @staticmethod
    def on(ax: Axes, scale: Scale, shown: Intervals, *others: float) -> "_Trees":
        """The axis takes in zero and the `others`. The widest intervals are cut to fit."""
        # A one-sided interval gets as much room on its open side as on the other.
        low = np.where(np.isinf(shown.low), 2 * shown.estimate - shown.high, shown.low)
        high = np.where(np.isinf(shown.high), 2 * shown.estimate - shown.low, shown.high)
        widths = high - low
        reach = 4 * np.median(widths[np.isfinite(widths)]) if np.isfinite(widths).any() else 0
        usual = shown.estimate[~(widths > reach)] if reach else shown.estimate
        shares = [0, 1] if shown.size <= MAX_NAMED else [0.004, 0.996]
        first, last = np.quantile(usual, shares)
        left = np.nanmin([np.fmax(np.fmin.reduce(low), first - reach / 2), 0, *others])
        right = np.nanmax([np.fmin(np.fmax.reduce(high), last + reach / 2), 0, *others])
        margin = 0.05 * (right - left) or 1
        largest = _LARGEST_LOG if scale.ratio else np.inf
        trees = _Trees(ax, scale, max(left - margin, -largest), min(right + margin, largest))
        limits = trees.x(np.array([-np.inf, np.inf]))
        if scale.ratio:
            _style.show_logs(ax.xaxis, *limits)
        ax.set_xlim(*limits)
        ax.axvline(float(scale.shown(0)), color="black", linewidth=0.7)
        return trees

    def x(self, effects: ArrayLike) -> np.ndarray:
        """Where they are drawn."""
        return self.scale.shown(np.clip(effects, self.left, self.right))

    def has(self, effects: np.ndarray) -> np.ndarray:
        return (self.left <= effects) & (effects <= self.right)

    def intervals(self, shown: Intervals, y: np.ndarray) -> Artist:
        low, high = self.x(shown.low), self.x(shown.high)
        if shown.size > _MAX_BARS:
            bins = np.array_split(np.stack([y, low, high], -1), _N_BINS)
            typical = np.transpose([np.median(part, 0) for part in bins])
            return self.ax.fill_betweenx(*typical, color="#D5D5D5", linewidth=0)
        width = np.clip(150 / max(shown.size, 1), 0.5, 1.4)
        bars = self.ax.hlines(y, low, high, color=_BARS, linewidth=width)
        for is_cut, x, arrow in (
            (shown.low < self.left, low, "<"),
            (shown.high > self.right, high, ">"),
        ):
            if is_cut.any():
                self.ax.scatter(x[is_cut], y[is_cut], 16, _BARS, marker=arrow, clip_on=False)
        return bars

    def estimates(self, effects: np.ndarray, y: np.ndarray, area: ArrayLike, **look: Any) -> Artist:
        x = np.where(self.has(effects), self.x(effects), np.nan)
        return self.ax.scatter(x, y, area, linewidths=0, zorder=3, rasterized=y.size > 2000, **look)

    def diamond(self, overall: Intervals | PooledEffect, y: float, height: float) -> None:
        corners = self.x(np.array([overall.low, overall.estimate, overall.high, overall.estimate]))
        self.ax.fill(corners, y + height / 2 * np.array([0, 1, 0, -1]), color="black")


def _draw_by_split(ax: Axes, combined: Combined, name: str, shown: Intervals) -> None:
    """No level is marked as significant, since the interaction is the test."""
    outcome, pair = shown.dataset[0] % len(combined.roles.y), shown.pair[0]
    rows = list(rows_of(combined, name, outcome, pair))
    places = {row.dataset: place for place, row in enumerate(rows)}
    shown = take(shown, np.array([dataset in places for dataset in shown.dataset]))
    trees = _Trees.on(ax, combined.first.naming.scale, shown)
    for position in np.flatnonzero(shown.dataset == outcome).tolist():
        ax.axvline(
            trees.x(shown.estimate)[position], color=_style.GREY, linewidth=0.7, linestyle=":"
        )
        trees.diamond(take(shown, position), 0, 0.7)
    levels = take(shown, shown.dataset != outcome)
    y = np.array([places[dataset] for dataset in levels.dataset])
    counts = np.array([counts_of(combined, own, pair).sum() for own in levels.dataset])
    areas = 10 + 80 * counts / max(counts_of(combined, outcome, pair).sum(), 1)
    trees.intervals(levels, y)
    trees.estimates(levels.estimate, y, areas, color=_style.BLUE, marker="s")
    ax.set(ylim=(len(rows) - 0.4, -0.6), yticks=[])
    ax.spines["left"].set_visible(False)
    write_columns(ax, combined, rows, name, pair)


def _draw_ranked(
    ax: Axes, combined: Combined, name: str, shown: Intervals, label: str, title: str
) -> Axes:
    n, overall, method = shown.size, _overall(combined, name, shown), adjustment(combined, name)
    reach = () if overall is None else (overall.prediction_low, overall.prediction_high)
    trees = _Trees.on(ax, combined.first.naming.scale, shown, *map(float, reach))
    rank, area = np.arange(1, n + 1), float(np.clip(1200 / n, 3, 26))
    level = confidence(combined.options.alpha)
    level += f" {method}" if is_over_pairs(combined, name) else ""
    words = f"{level} interval" if n <= _MAX_BARS else f"typical {level} interval"
    entries: list[Entry] = [(trees.intervals(shown, rank), words)]
    for kept, colour, marker, words in (
        (~shown.is_significant, _style.BLUE, "o", "estimate"),
        (shown.is_significant, _style.ORANGE, "D", f"significant ({method})"),
    ):
        if kept.any():
            dots = trees.estimates(
                shown.estimate[kept], rank[kept], area, color=colour, marker=marker
            )
            entries.append((dots, words))
    bottom, row = 0.4 - n / 100, max(n / 25, 1)
    if overall is not None:
        shrunken = combined.stacked(lambda findings: findings.shrunken(name))
        entries += _draw_overall(
            trees, overall, shrunken[shown.dataset, shown.pair], bottom - row, row, area
        )
        bottom -= 2 * row
    ax.set_ylim(bottom, n * 1.01 + 0.6)

    if n_outside := (~trees.has(shown.estimate)).sum():
        label += f" ({n_outside:,} off the scale)"
    rows = ", ".join([*combined.dataset_columns, *([] if shown.has_one_pair else ["pair"])])
    if n <= MAX_NAMED:
        _style.name_rows(ax, rank, shown.names(combined))
    else:
        rows += ", ranked by estimate"
    legend = {"markerscale": (26 / area) ** 0.5, **_style.below(3)}
    return _style.finish(ax, label, rows, title, entries, **legend)


def _overall(combined: Combined, name: str, shown: Intervals) -> PooledEffect | None:
    """If one outcome and pair are drawn, over subgroups that are pooled."""
    outcomes = shown.dataset % len(combined.roles.y)
    findings, outcome = combined.about(outcomes[0])
    if not shown.has_one_pair or np.ptp(outcomes) or not findings.is_pooled:
        return None
    if name not in (*findings.pooled_effects, findings.options.gap_effect):
        return None
    overall = take(findings.pooled(name), (outcome, shown.pair[0]))
    return overall if has_numbers(overall.status) else None


def _draw_overall(
    trees: _Trees, overall: PooledEffect, shrunken: np.ndarray, y: float, height: float, area: float
) -> list[Entry]:
    mark: Look = {"linestyle": "none", "markersize": area**0.5 + 1}
    rank, is_many = np.arange(1, shrunken.size + 1), shrunken.size > 2000
    (ticks,) = trees.ax.plot(
        trees.x(shrunken), rank, marker="|", color=_style.COLOURS[2], rasterized=is_many, **mark
    )
    ends = trees.x(np.array([overall.prediction_low, overall.prediction_high]))
    (reach,) = trees.ax.plot(ends, [y, y], color="black", linewidth=1)
    trees.diamond(overall, y, 0.9 * height)
    diamond = Line2D([], [], color="black", marker="D", **mark)
    return [(ticks, "shrunken"), (diamond, "overall effect"), (reach, "a new subgroup")]


def _title(combined: Combined, outcome: Label) -> str:
    outcomes, x = combined.roles.y, combined.x_text()
    if outcome is not None:
        findings, _ = combined.about(outcomes.index(outcome))
        outcomes, x = (outcome,), listed(findings.naming.covariates)
    return f"{listed(outcomes) if len(outcomes) <= 3 else 'Outcomes'} on {x}"
