"""Many estimates side by side."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxreg._across.multiplicity import METHODS
from jaxreg._analysis.findings import Findings, HasFindings, findings_of
from jaxreg._core.text import confidence, listed
from jaxreg._core.types import Label
from jaxreg.plot import _style
from jaxreg.plot._estimates import Estimates, asked_for
from jaxreg.plot._selection import Pair
from jaxreg.plot._style import Entry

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

    Up to 40 are named. Past 400 the intervals become a ribbon of their typical ends. `effect` is
    "average_distance", "ancova", "safer_ancova", "slope_difference" or a Potthoff test's name.
    """
    findings = findings_of(analysis)
    shown = Estimates.of(findings, effect, asked := asked_for(findings, outcome, pair))
    n = shown.size
    ax = _style.axes(ax, 2.2 + 0.2 * n if n <= MAX_NAMED else 6)
    left, right = _limits(shown)
    cut = shown._replace(low=np.maximum(shown.low, left), high=np.minimum(shown.high, right))
    size = float(np.clip(1200 / n, 3, 26))
    entries = [_draw_intervals(ax, cut, findings), *_draw_estimates(ax, shown, findings, size)]
    ax.axvline(0, color="black", linewidth=0.7)
    ax.set(xlim=(left, right), ylim=(0.4 - n / 100, n * 1.01 + 0.6))

    x_label = shown.label(findings, effect)
    if off_scale := ((shown.estimate < left) | (shown.estimate > right)).sum():
        x_label += f" ({off_scale:,} off the scale)"
    y_label = _name_rows(ax, shown, findings)
    title = _title(findings, outcome) + shown.shortfall(asked)
    return _style.finish(
        ax, x_label, y_label, title, entries, markerscale=(26 / size) ** 0.5, **_style.below(3)
    )


def _limits(shown: Estimates) -> tuple[float, float]:
    """The axis takes in zero, and leaves out the wildest of many intervals."""
    ends = np.concatenate([shown.low, shown.high, shown.estimate, [0]])
    shares = [0, 1] if shown.size <= MAX_NAMED else [0.004, 0.996]
    left, right = np.quantile(ends[np.isfinite(ends)], shares)
    margin = 0.05 * (right - left)
    return min(left, 0) - margin, max(right, 0) + margin


def _draw_intervals(ax: Axes, shown: Estimates, findings: Findings) -> Entry:
    label = f"{confidence(findings.options.alpha)} interval"
    if shown.size <= _MAX_BARS:
        width = np.clip(150 / shown.size, 0.5, 1.4)
        return ax.hlines(shown.rank, shown.low, shown.high, color="#999999", linewidth=width), label
    bins = np.array_split(np.stack([shown.rank, shown.low, shown.high], -1), _N_BINS)
    rank, low, high = np.transpose([np.median(part, 0) for part in bins])
    return ax.fill_betweenx(rank, low, high, color="#D5D5D5", linewidth=0), f"typical {label}"


def _draw_estimates(ax: Axes, shown: Estimates, findings: Findings, size: float) -> list[Entry]:
    method = METHODS[findings.options.correction]
    look: Any = {"linewidths": 0, "zorder": 3, "rasterized": shown.size > 2000}
    return [
        (
            ax.scatter(shown.estimate[kept], shown.rank[kept], size, colour, marker=mark, **look),
            words,
        )
        for kept, colour, mark, words in (
            (~shown.is_significant, _style.BLUE, "o", "estimate"),
            (shown.is_significant, _style.ORANGE, "D", f"significant after {method}"),
        )
        if kept.any()
    ]


def _name_rows(ax: Axes, shown: Estimates, findings: Findings) -> str:
    """Name each row if they are few, and return the axis's label."""
    label = ", ".join([*findings.naming.dataset_columns, *["pair"] * (not shown.has_one_pair)])
    if shown.size > MAX_NAMED:
        return f"{label}, ranked by estimate"
    ax.set_yticks(shown.rank, shown.names(findings, np.arange(shown.size)))
    _style.literal(*ax.get_yticklabels())
    return label


def _title(findings: Findings, outcome: Label) -> str:
    roles = findings.study.roles
    outcomes = roles.y if outcome is None else [outcome]
    return f"{listed(outcomes) if len(outcomes) <= 3 else 'Outcomes'} on {listed(roles.x)}"
