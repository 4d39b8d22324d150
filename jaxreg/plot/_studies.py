"""Bootstrap distributions and power curves."""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxreg._core.text import interval, number
from jaxreg._core.types import ArrayLike
from jaxreg._resampling.bootstrap.bootstrap import Bootstrap
from jaxreg.plot import _style


def bootstrap(result: Bootstrap, *, label: str = "statistic", ax: Axes | None = None) -> Axes:
    """One number's replicates, estimate and interval. It needs `keep_replicates=True`.

    Args:
        result: From `bootstrap`, for one dataset and one number.
        label: For the horizontal axis.
        ax: The axes to draw on. The default is a new figure.
    """
    if getattr(result, "replicates", None) is None:
        raise ValueError(
            "This plot takes the result of jaxreg.bootstrap(..., keep_replicates=True)."
        )
    fields = jax.tree.leaves([result.replicates, result.estimate, result.low, result.high])
    if len(fields) != 4 or np.size(fields[1]) != 1:
        raise ValueError(
            "This plot is for one number of one dataset. Bootstrap a statistic that returns just "
            "that."
        )
    replicates = np.ravel(fields[0])
    estimate, low, high = (np.ravel(leaf)[0] for leaf in fields[1:])
    kept = replicates[np.isfinite(replicates)]
    if not kept.size:
        raise ValueError("There is nothing to draw: every resample was degenerate.")
    ax = _style.axes(ax, 4)
    ax.hist(
        kept, 60, range=tuple(np.quantile(kept, [0.0005, 0.9995])), color=_style.BLUE, alpha=0.6
    )
    limits = [ax.axvline(end, color=_style.ORANGE, linestyle="--") for end in (low, high)]
    entries = [
        (ax.axvline(estimate, color="black"), f"estimate {number(estimate)}"),
        (limits[0], f"interval {interval(low, high)}"),
    ]
    lost = replicates.size - kept.size
    title = f"{kept.size:,} resamples"
    if lost:
        title += f", and {lost:,} degenerate ones left out"
    return _style.finish(ax, label, "resamples", title, entries, **_style.below(2))


def power(
    n: ArrayLike,
    power: ArrayLike,
    *,
    labels: Sequence[str] | None = None,
    target: float | None = 0.8,
    x_label: str = "rows in each group",
    ax: Axes | None = None,
) -> Axes:
    """Power against `n`.

    Args:
        n: The sizes, along the horizontal axis.
        power: One curve, or a row for each.
        labels: The curves' names.
        target: The power to mark with a line, or None.
        x_label: For the horizontal axis.
        ax: The axes to draw on. The default is a new figure.
    """
    n, curves = np.ravel(n), np.atleast_2d(power)
    if (
        curves.ndim > 2
        or curves.shape[1] != n.size
        or (labels is not None and len(labels) != len(curves))
    ):
        raise ValueError(
            f"power must have shape ({n.size},) or (curves, {n.size}), with a label a curve; got "
            f"{curves.shape}."
        )
    ax = _style.axes(ax, 4)
    if target is not None:
        ax.axhline(target, color=_style.GREY, linewidth=0.8)
    styles = map(_style.group_style, range(len(curves)))
    drawn = [
        ax.plot(n, curve, color=colour, linestyle=dash, linewidth=2)[0]
        for curve, (colour, _, dash) in zip(curves, styles)
    ]
    ax.set_ylim(0, 1.02)
    return _style.finish(
        ax, x_label, "power", "", list(zip(drawn, labels or ())), loc="lower right"
    )
