"""Many estimates side by side."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxreg._across.pooling import PooledEffect
from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import confidence, listed
from jaxreg._core.types import Label, PyTree
from jaxreg._study.findings import Findings, HasFindings, findings_of
from jaxreg.plot import _style
from jaxreg.plot._estimates import Intervals, adjustment, asked_for, is_over_pairs
from jaxreg.plot._selection import Pair
from jaxreg.plot._style import Entry, Look
from jaxreg.plot._trial import trial_forest

MAX_NAMED, _MAX_BARS, _N_BINS = 40, 400, 100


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
    to 40 are named. Past 400 the intervals become a ribbon of their typical ends.

    Under `by_each`, one outcome and pair get the forest of a trial: the whole table's effect, then
    each split's levels with their rows, and its unadjusted p-value for interaction. A split of over
    30 levels shows only that. Several outcomes or pairs get their effects in the whole table.

    Args:
        analysis: From `analyze`.
        effect: "average_distance", "ancova", "safer_ancova", "slope_difference" or a Potthoff
            test's name.
        outcome: Draw only this one.
        pair: Draw only this (reference, other).
        ax: The axes to draw on. The default is a new figure.
    """
    findings = findings_of(analysis)
    asked = asked_for(findings, outcome, pair)
    if findings.study.roles.splits:
        if len(cases := np.argwhere(asked[: len(findings.study.roles.y)])) == 1:
            Intervals.of(findings, effect, asked)  # It refuses what cannot be drawn.
            return trial_forest(findings, effect, int(cases[0, 0]), int(cases[0, 1]), ax)
        asked[len(findings.study.roles.y) :] = False
    shown = Intervals.of(findings, effect, asked)
    n = shown.size
    ax = _style.axes(ax, 2.6 + 0.2 * n if n <= MAX_NAMED else 6)
    overall = _overall(findings, effect, shown)
    left, right = _limits(shown, overall)
    cut = shown._replace(low=np.maximum(shown.low, left), high=np.minimum(shown.high, right))
    size, method = float(np.clip(1200 / n, 3, 26)), adjustment(findings, effect)
    level = confidence(findings.options.alpha) + f" {method}" * is_over_pairs(findings, effect)
    entries = [_draw_intervals(ax, cut, level), *_draw_estimates(ax, shown, method, size)]
    bottom, row = 0.4 - n / 100, max(n / 25, 1)
    if overall is not None:
        shrunken = findings.shrunken(effect)[shown.dataset, shown.pair]
        entries += _draw_overall(ax, overall, shrunken, bottom - row, row, size)
        bottom -= 2 * row
    ax.axvline(0, color="black", linewidth=0.7)
    ax.set(xlim=(left, right), ylim=(bottom, n * 1.01 + 0.6))

    x_label = shown.label(findings, effect)
    if off_scale := ((shown.estimate < left) | (shown.estimate > right)).sum():
        x_label += f" ({off_scale:,} off the scale)"
    y_label = _name_rows(ax, shown, findings)
    title = _title(findings, outcome) + shown.shortfall(asked)
    return _style.finish(
        ax, x_label, y_label, title, entries, markerscale=(26 / size) ** 0.5, **_style.below(3)
    )


def _overall(findings: Findings, effect: str, shown: Intervals) -> PooledEffect | None:
    outcomes = shown.dataset % len(findings.study.roles.y)
    if not shown.has_one_pair or np.ptp(outcomes) or not findings.is_pooled:
        return None
    if effect not in findings.overall:
        return None
    overall = take(findings.overall[effect], (outcomes[0], shown.pair[0]))
    return overall if has_numbers(overall.status) else None


def _draw_overall(
    ax: Axes, overall: PyTree, shrunken: np.ndarray, y: float, height: float, size: float
) -> list[Entry]:
    (ticks,) = ax.plot(
        shrunken,
        np.arange(1, shrunken.size + 1),
        linestyle="none",
        marker="|",
        markersize=size**0.5 + 1,
        color=_style.COLOURS[2],
        rasterized=shrunken.size > 2000,
    )
    (reach,) = ax.plot(
        [overall.prediction_low, overall.prediction_high], [y, y], color="black", linewidth=1
    )
    corners = [overall.low, overall.estimate, overall.high, overall.estimate]
    ax.fill(corners, y + 0.45 * height * np.array([0, 1, 0, -1]), color="black")
    diamond = Line2D([], [], color="black", marker="D", markersize=size**0.5 + 1, linestyle="none")
    return [(ticks, "shrunken"), (diamond, "overall effect"), (reach, "a new subgroup")]


def _limits(shown: Intervals, overall: PooledEffect | None) -> tuple[float, float]:
    """The axis takes in zero, and leaves out the wildest of many intervals."""
    ends = np.concatenate([shown.low, shown.high, shown.estimate, [0]])
    shares = [0, 1] if shown.size <= MAX_NAMED else [0.004, 0.996]
    left, right = np.quantile(ends[np.isfinite(ends)], shares)
    if overall is not None:
        left, right = min(left, overall.prediction_low), max(right, overall.prediction_high)
    margin = 0.05 * (right - left)
    return min(left, 0) - margin, max(right, 0) + margin


def _draw_intervals(ax: Axes, shown: Intervals, level: str) -> Entry:
    label = f"{level} interval"
    if shown.size <= _MAX_BARS:
        width = np.clip(150 / shown.size, 0.5, 1.4)
        return ax.hlines(shown.rank, shown.low, shown.high, color="#999999", linewidth=width), label
    bins = np.array_split(np.stack([shown.rank, shown.low, shown.high], -1), _N_BINS)
    rank, low, high = np.transpose([np.median(part, 0) for part in bins])
    return ax.fill_betweenx(rank, low, high, color="#D5D5D5", linewidth=0), f"typical {label}"


def _draw_estimates(ax: Axes, shown: Intervals, method: str, size: float) -> list[Entry]:
    look: Look = {"linewidths": 0, "zorder": 3, "rasterized": shown.size > 2000}
    return [
        (
            ax.scatter(shown.estimate[kept], shown.rank[kept], size, colour, marker=mark, **look),
            words,
        )
        for kept, colour, mark, words in (
            (~shown.is_significant, _style.BLUE, "o", "estimate"),
            (shown.is_significant, _style.ORANGE, "D", f"significant ({method})"),
        )
        if kept.any()
    ]


def _name_rows(ax: Axes, shown: Intervals, findings: Findings) -> str:
    """Name each row if they are few, and return the axis's label."""
    label = ", ".join([*findings.naming.dataset_columns, *["pair"] * (not shown.has_one_pair)])
    if shown.size > MAX_NAMED:
        return f"{label}, ranked by estimate"
    ax.set_yticks(
        shown.rank,
        [_style.short(name, 36) for name in shown.names(findings, np.arange(shown.size))],
    )
    _style.literal(*ax.get_yticklabels())
    return label


def _title(findings: Findings, outcome: Label) -> str:
    outcomes = findings.study.roles.y
    if outcome is not None:
        findings, outcomes = findings.about(outcomes.index(outcome))[0], (outcome,)
    return f"{listed(outcomes) if len(outcomes) <= 3 else 'Outcomes'} on {findings.naming.x_text()}"
