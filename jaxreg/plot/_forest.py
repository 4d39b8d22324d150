"""Many estimates side by side."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxreg._across.multiplicity import METHODS
from jaxreg._analysis.findings import Findings, HasFindings
from jaxreg._core import checks
from jaxreg._core.batching import take
from jaxreg._core.text import confidence, listed
from jaxreg._core.types import Label
from jaxreg.plot import _style
from jaxreg.plot._selection import Pair, findings_of, pair_position, position_of
from jaxreg.plot._style import Entry

_MAX_NAMED, _MAX_BARS, _N_BINS = 40, 400, 100


class _Estimates(NamedTuple):
    """What is drawn, from the smallest estimate to the largest."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_significant: np.ndarray
    dataset: np.ndarray
    pair: np.ndarray

    @property
    def size(self) -> int:
        return self.estimate.size

    @property
    def rank(self) -> np.ndarray:
        return np.arange(1, self.size + 1)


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
    offered = [
        finding.name
        for finding in findings
        if finding.is_effect and finding.result.estimate.ndim == 2
    ]
    asked = _asked(findings, outcome, pair)
    shown = _sorted_estimates(findings, checks.option("effect", effect, offered), asked)
    n = shown.size
    ax = _style.axes(ax, 2.2 + 0.2 * n if n <= _MAX_NAMED else 6)
    left, right = _limits(shown)
    cut = shown._replace(low=np.maximum(shown.low, left), high=np.minimum(shown.high, right))
    size = float(np.clip(1200 / n, 3, 26))
    entries = [_draw_intervals(ax, cut, findings), *_draw_estimates(ax, shown, findings, size)]
    ax.axvline(0, color="black", linewidth=0.7)
    ax.set(xlim=(left, right), ylim=(0.4 - n / 100, n * 1.01 + 0.6))

    has_one_pair = len(set(shown.pair)) == 1
    x_label = findings.by_name[effect].title
    x_label += f": {findings.naming.contrast(shown.pair[0])}" * has_one_pair
    if off_scale := ((shown.estimate < left) | (shown.estimate > right)).sum():
        x_label += f" ({off_scale:,} off the scale)"
    y_label = _name_rows(ax, shown, findings, has_one_pair)
    title = _title(findings, outcome, n, asked.sum())
    return _style.finish(
        ax, x_label, y_label, title, entries, markerscale=(26 / size) ** 0.5, **_style.below(3)
    )


def _asked(findings: Findings, outcome: Label, pair: Pair) -> np.ndarray:
    """Which (datasets, pairs) the user chose."""
    datasets, pairs = np.indices(findings.pair_status.shape)
    asked, outcomes = np.ones(datasets.shape, bool), findings.study.roles.y
    if outcome is not None:
        asked &= datasets % len(outcomes) == position_of("outcome", outcome, outcomes)
    if pair is not None:
        asked &= pairs == pair_position(findings, pair)
    return asked


def _sorted_estimates(findings: Findings, name: str, asked: np.ndarray) -> _Estimates:
    effect = findings[name]
    drawn = asked & np.isfinite(effect.estimate)
    if not drawn.any():
        raise ValueError(
            "There is nothing to draw: no subgroup could be compared. Print the analysis to see "
            "why."
        )
    is_significant = findings.adjusted(name) < findings.options.alpha
    datasets, pairs = np.indices(drawn.shape)
    every = _Estimates(effect.estimate, effect.low, effect.high, is_significant, datasets, pairs)
    return take(take(every, drawn), np.argsort(effect.estimate[drawn]))


def _limits(shown: _Estimates) -> tuple[float, float]:
    """The axis takes in zero, and leaves out the wildest of many intervals."""
    ends = np.concatenate([shown.low, shown.high, shown.estimate, [0]])
    shares = [0, 1] if shown.size <= _MAX_NAMED else [0.004, 0.996]
    left, right = np.quantile(ends[np.isfinite(ends)], shares)
    margin = 0.05 * (right - left)
    return min(left, 0) - margin, max(right, 0) + margin


def _draw_intervals(ax: Axes, shown: _Estimates, findings: Findings) -> Entry:
    label = f"{confidence(findings.options.alpha)} interval"
    if shown.size <= _MAX_BARS:
        width = np.clip(150 / shown.size, 0.5, 1.4)
        return ax.hlines(shown.rank, shown.low, shown.high, color="#999999", linewidth=width), label
    bins = np.array_split(np.stack([shown.rank, shown.low, shown.high], -1), _N_BINS)
    rank, low, high = np.transpose([np.median(part, 0) for part in bins])
    return ax.fill_betweenx(rank, low, high, color="#D5D5D5", linewidth=0), f"typical {label}"


def _draw_estimates(ax: Axes, shown: _Estimates, findings: Findings, size: float) -> list[Entry]:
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


def _name_rows(ax: Axes, shown: _Estimates, findings: Findings, has_one_pair: bool) -> str:
    """Name each row if they are few, and return the axis's label."""
    naming = findings.naming
    label = ", ".join([*naming.dataset_columns, *["pair"] * (not has_one_pair)])
    if shown.size > _MAX_NAMED:
        return f"{label}, ranked by estimate"
    names = [
        ", ".join(
            filter(None, [naming.dataset(dataset), naming.contrast(pair) * (not has_one_pair)])
        )
        for dataset, pair in zip(shown.dataset, shown.pair)
    ]
    ax.set_yticks(shown.rank, names)
    _style.literal(*ax.get_yticklabels())
    return label


def _title(findings: Findings, outcome: Label, n_shown: int, n_asked: int) -> str:
    roles = findings.study.roles
    outcomes = roles.y if outcome is None else [outcome]
    title = f"{listed(outcomes) if len(outcomes) <= 3 else 'Outcomes'} on {listed(roles.x)}"
    return title + f" ({n_shown:,} of {n_asked:,} could be compared)" * bool(n_shown < n_asked)
