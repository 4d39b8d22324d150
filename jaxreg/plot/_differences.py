"""The difference between two groups, and the region where it is significant."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxreg._analysis.findings import HasFindings
from jaxreg._core.batching import take
from jaxreg._core.text import Span, confidence
from jaxreg._core.types import Label
from jaxreg._inference.judging import Effect
from jaxreg._inference.region_types import stretches
from jaxreg.plot import _style
from jaxreg.plot._selection import Dataset, Pair, pair_position
from jaxreg.plot._style import Entry

_MARGIN = 0.12


def _widened(observed: Span, size: int) -> np.ndarray:
    margin = _MARGIN * (observed.high - observed.low)
    return np.linspace(observed.low - margin, observed.high + margin, size)


def _sign(band: Effect) -> np.ndarray:
    return np.subtract(band.low > 0, band.high < 0, dtype=int)


def _sides(dataset: Dataset, pair: int) -> dict[int, tuple[str, str]]:
    """For each sign, a colour and who is higher."""
    reference, other = dataset.findings.naming.pair(pair)
    return {1: (_style.ORANGE, f"{other} higher"), -1: (_style.BLUE, f"{reference} higher")}


def _chosen(
    analysis: HasFindings, subgroup: Label, outcome: Label, pair: Pair, r: int
) -> tuple[Dataset, int]:
    dataset = Dataset.of(analysis, subgroup, outcome, r)
    position = pair_position(dataset.findings, pair)
    dataset.require(dataset.findings.pair_status[dataset.position, position])
    return dataset, position


def _shade_region(
    ax: Axes, dataset: Dataset, pair: int, grid: np.ndarray, band: Effect
) -> list[Entry]:
    parts = stretches(take(dataset.findings["simultaneous_region"], (dataset.position, pair)))
    entries: list[Entry] = []
    for sign, (colour, words) in _sides(dataset, pair).items():
        spans = [
            (max(low, grid[0]), min(high, grid[-1])) for low, high, side in parts if side == sign
        ]
        if not parts:  # A split region is read off its band.
            edges = np.flatnonzero(np.diff(np.pad(_sign(band) == sign, 1)))
            spans = list(grid[edges.clip(max=grid.size - 1)].reshape(-1, 2))
        shaded = [
            ax.axvspan(low, high, color=colour, alpha=0.16, linewidth=0, zorder=0)
            for low, high in spans
            if low < high
        ]
        entries += [(patch, words) for patch in shaded[:1]]
    return entries


def difference(
    analysis: HasFindings,
    *,
    subgroup: Label = None,
    outcome: Label = None,
    pair: Pair = None,
    ax: Axes | None = None,
) -> Axes:
    """The difference with both its bands, the simultaneous region shaded and the observed range."""
    dataset, position = _chosen(analysis, subgroup, outcome, pair, 1)
    findings, ax = dataset.findings, _style.axes(ax, 4.8)
    observed = findings.observed(dataset.position, position)[0]
    grid, level = _widened(observed, 401), confidence(findings.options.alpha)
    pointwise, simultaneous = take(findings.bands(grid[:, None], [dataset.position]), (0, position))
    inner = ax.fill_between(
        grid, pointwise.low, pointwise.high, color="black", alpha=0.16, linewidth=0
    )
    outer, _ = ax.plot(
        grid,
        np.stack([simultaneous.low, simultaneous.high], -1),
        color=_style.GREY,
        linestyle="--",
        linewidth=1,
    )
    (line,) = ax.plot(grid, pointwise.estimate, color="black", linewidth=2)
    ax.axhline(0, color="black", linewidth=0.7)
    (bar,) = ax.plot(
        [observed.low, observed.high],
        [0.015] * 2,
        color="black",
        linewidth=4,
        solid_capstyle="butt",
        transform=ax.get_xaxis_transform(),
    )
    entries: list[Entry] = [
        (line, "difference"),
        (bar, "observed range"),
        (inner, f"{level} pointwise"),
    ]
    if findings.is_simultaneous:
        entries.append((outer, f"{level} simultaneous"))
    dataset.mark_dates(ax.xaxis)
    entries += _shade_region(ax, dataset, position, grid, simultaneous)
    ax.set_xlim(grid[0], grid[-1])
    return _style.finish(
        ax,
        dataset.x[0],
        f"{dataset.y}: {findings.naming.contrast(position)}",
        dataset.title,
        entries,
        **_style.below(3),
    )


def region(
    analysis: HasFindings,
    *,
    subgroup: Label = None,
    outcome: Label = None,
    pair: Pair = None,
    ax: Axes | None = None,
) -> Axes:
    """For two covariates: the simultaneous region, the pointwise one's edge, and the rows."""
    dataset, position = _chosen(analysis, subgroup, outcome, pair, 2)
    findings, ax = dataset.findings, _style.axes(ax, 5.4)
    mesh = np.meshgrid(
        *(_widened(span, 121) for span in findings.observed(dataset.position, position))
    )
    bands = take(
        findings.bands(np.stack(mesh, -1).reshape(-1, 2), [dataset.position]), (0, position)
    )
    entries: list[Entry] = []
    level = confidence(findings.options.alpha)
    family = "simultaneous" if findings.is_simultaneous else "pointwise"
    dataset.mark_dates(ax.xaxis, ax.yaxis)
    for sign, (colour, words) in _sides(dataset, position).items():
        near, far = (
            (band.low if sign > 0 else -band.high).reshape(mesh[0].shape) for band in bands
        )
        if far.max() > 0:
            ax.contourf(*mesh, far, [0, np.inf], colors=[colour], alpha=0.25)
            entries.append(
                (Patch(color=colour, alpha=0.25, linewidth=0), f"{words} ({level} {family})")
            )
        if near.min() < 0 < near.max():
            edge = ax.contour(*mesh, near, [0], colors=[colour], linestyles="--", linewidths=1)
            entries.append((edge.legend_elements()[0][0], f"{words}: pointwise edge"))
    x, _, group = dataset.points()
    if (shown := x[np.isin(group, findings.options.pairs[position])]).size:
        look: Any = {"s": 7, "color": "black", "alpha": 0.5, "linewidths": 0}
        entries.append(
            (ax.scatter(shown[:, 0], shown[:, 1], rasterized=len(shown) > 5000, **look), "observed")
        )
    ax.set(xlim=mesh[0][0, [0, -1]], ylim=mesh[1][[0, -1], 0])
    title = "; ".join(
        filter(None, [f"{dataset.y}: {findings.naming.contrast(position)}", dataset.title])
    )
    return _style.finish(ax, dataset.x[0], dataset.x[1], title, entries, **_style.below(2))
