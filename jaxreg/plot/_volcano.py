"""Many outcomes' estimates against their evidence."""

import numpy as np
from matplotlib.axes import Axes

from jaxreg._core.text import counted
from jaxreg._study.combined import HasFindings, findings_of
from jaxreg.plot import _style
from jaxreg.plot._estimates import Intervals, adjustment, asked_for
from jaxreg.plot._selection import Pair
from jaxreg.plot._style import Look

_N_NAMED, _LINE_HEIGHT = 10, 0.055


def volcano(
    analysis: HasFindings,
    *,
    effect: str = "average_distance",
    pair: Pair = None,
    ax: Axes | None = None,
) -> Axes:
    """One effect against -log10 p for every outcome and subgroup, with the ten strongest named.

    The estimates are in their outcomes' own units.

    Args:
        analysis: From `analyze`.
        effect, pair: As in `forest`.
        ax: The axes to draw on. The default is a new figure.
    """
    combined = findings_of(analysis)
    shown = Intervals.of(combined, effect, asked := asked_for(combined, None, pair))
    evidence = -shown.log_pvalue / np.log(10)
    ax, method = _style.axes(ax, 5.2), adjustment(combined, effect)
    size = float(np.clip(4000 / shown.size, 5, 20))
    look: Look = {"linewidths": 0, "rasterized": shown.size > 2000}
    entries = [
        (
            ax.scatter(shown.estimate[kept], evidence[kept], size, colour, marker=mark, **look),
            f"{words} ({kept.sum():,})",
        )
        for kept, colour, mark, words in (
            (~shown.is_significant, "#999999", "o", "not significant"),
            (shown.is_significant, _style.ORANGE, "D", "significant"),
        )
        if kept.any()
    ]
    ax.axvline(0, color="black", linewidth=0.7)
    reach = np.abs(shown.estimate).max() or 1
    ax.set(xlim=(-1.7 * reach, 1.7 * reach), ylim=(0, 1.06 * max(evidence.max(), 1)))
    strongest = np.argsort(-evidence, kind="stable")[:_N_NAMED]
    is_left = shown.estimate[strongest] < 0
    for column, named in ((0.18, strongest[is_left]), (0.82, strongest[~is_left])):
        points = np.c_[shown.estimate[named], evidence[named]]
        _style.name_points(ax, shown.names(combined, named), points, column, _LINE_HEIGHT)
    outcomes = counted(len(combined.roles.y), "outcome")
    title = f"{outcomes} on {combined.x_text()}" + shown.shortfall(asked)
    legend = {"title": f"After {method}", "markerscale": (20 / size) ** 0.5, **_style.below(2)}
    label = shown.label(combined, effect) + combined.first.naming.in_units
    return _style.finish(ax, label, "-log10 p", title, entries, **legend)
