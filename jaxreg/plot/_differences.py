"""The difference between two groups, and the region where it is significant."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from jaxreg._core.batching import take
from jaxreg._core.text import Span, confidence
from jaxreg._core.types import Label
from jaxreg._inference.regions.results import Stretch
from jaxreg._study.combined import HasFindings
from jaxreg._study.coverage import Coverage, cut
from jaxreg.plot import _style
from jaxreg.plot._datasets import Drawn, dataset_of
from jaxreg.plot._selection import Pair, pair_position
from jaxreg.plot._style import Entry, Look

_MARGIN = 0.04


def _widened(observed: Span, size: int) -> np.ndarray:
    margin = _MARGIN * (observed.high - observed.low)
    return np.linspace(observed.low - margin, observed.high + margin, size)


def _chosen(
    analysis: HasFindings, subgroup: Label, outcome: Label, pair: Pair, r: int
) -> tuple[Drawn, int]:
    dataset = dataset_of(analysis, subgroup, outcome, r)
    position = pair_position(dataset.findings, pair)
    dataset.require(dataset.findings.pair_status[dataset.position, position])
    if (crossing := dataset.findings.study.crossing) is not None:
        dataset = dataset._replace(
            within=crossing.cells[dataset.findings.options.pairs[position, 0]][:-1]
        )
    return dataset, position


def _shade(
    ax: Axes,
    parts: list[Stretch],
    coverage: Coverage,
    colours: dict[int, str],
    alpha: float,
    **place: Any,
) -> None:
    """Filled where both groups have data, and hatched where a line is extrapolated."""
    either, both = coverage.either, coverage.both
    flanks = [either._replace(high=both.low), either._replace(low=both.high)]
    beyond = [p for span in (flanks if coverage.overlaps else [either]) for p in cut(parts, span)]
    shared, margin = coverage.shared(parts), _MARGIN * (either.high - either.low)
    if both.has_only_ends:  # A strip for each value, since nothing lies between them.
        shared = [Stretch(x - margin, x + margin, p.sign) for p in shared for x in {p.low, p.high}]
    for part, is_filled in [
        *((p, True) for p in shared),
        *((p, False) for p in beyond),
    ]:
        if part.low < part.high:
            # A browser would fade a transparent hatch twice over, so these colours are opaque.
            colour = 1 - (alpha if is_filled else 0.5) * (1 - np.array(to_rgb(colours[part.sign])))
            look: Look = {"color": colour, "linewidth": 0, "fill": is_filled, "zorder": 0}
            ax.axvspan(part.low, part.high, hatch=None if is_filled else "///", **look, **place)


_EXTRAPOLATED = (
    Patch(color=_style.GREY, fill=False, hatch="///", linewidth=0),
    "extrapolated",
)


def difference(
    analysis: HasFindings,
    *,
    subgroup: Label = None,
    outcome: Label = None,
    pair: Pair = None,
    ax: Axes | None = None,
) -> Axes:
    """The difference with both its bands, the simultaneous region and each group's range.

    For a focal variable it is that one's slope along x, above the distribution of x.

    Where either group has no data, the line is dotted and the region is hatched.

    Args:
        analysis: From `analyze`.
        subgroup: Its label, or a tuple of labels for several `by` columns. Needed if there are
            several.
        outcome: Its name. Needed if there are several.
        pair: The labels (reference, other). Needed if there are several.
        ax: The axes to draw on. The default is a new figure.
    """
    dataset, position = _chosen(analysis, subgroup, outcome, pair, 1)
    findings, ax = dataset.findings, _style.axes(ax, 4.8)
    [coverage] = findings.coverage(dataset.position, position)
    is_curve, level = findings.study.spec.is_curve, confidence(findings.options.alpha)
    grid = (
        findings.naming.grid(*coverage.either[:2], 201)
        if is_curve
        else _widened(coverage.either, 201)
    )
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
    ax.plot(grid, pointwise.estimate, color="black", linewidth=1.5, linestyle=":")
    shared = np.unique(grid.clip(*coverage.both[:2])) if coverage.overlaps else grid[:0]
    ax.plot(shared, np.interp(shared, grid, pointwise.estimate), color="black", linewidth=2)
    ax.axhline(0, color="black", linewidth=0.7)
    entries: list[Entry] = [(inner, f"{level} pointwise")]
    if findings.is_simultaneous:
        entries.append((outer, f"{level} simultaneous"))
    dataset.scale_covariates(ax.xaxis)
    entries += dataset.draw_ranges(ax, position)
    parts = coverage.observed(findings.stretches(dataset.position, position))
    sides, shared_parts = dataset.sides(position), coverage.shared(parts)
    _shade(ax, parts, coverage, {sign: colour for sign, (colour, _) in sides.items()}, alpha=0.22)
    entries += [
        (Patch(color=colour, alpha=0.22, linewidth=0), words)
        for sign, (colour, words) in sides.items()
        if any(part.sign == sign for part in shared_parts)
    ]
    if parts != shared_parts:
        entries.append(_EXTRAPOLATED)
    ax.set_xlim(grid[0], grid[-1])
    y_label = f"{dataset.level}: {findings.naming.contrast(position)}"
    if not findings.study.spec.traits.has_intercept:  # With no lines beside it, it is the answer.
        _style.show_ratios(ax.yaxis)
        y_label = f"{findings.naming.scale.ratio}: {findings.naming.contrast(position)}"
    return _style.finish(
        ax,
        dataset.x[0],
        y_label,
        dataset.title,
        entries,
        **_style.below(3),
    )


def pair_regions(analysis: HasFindings, ax: Axes | None = None) -> Axes:
    """For one dataset of many groups: a strip for each pair, coloured where a group is higher."""
    dataset = dataset_of(analysis, None, None, 1)
    findings, naming = dataset.findings, dataset.findings.naming
    pairs = findings.compared_pairs(0)
    if not pairs:
        dataset.require(findings.pair_status[0, 0])
    ax, n = _style.axes(ax, 2.4 + 0.2 * len(pairs)), len(pairs)
    for row, pair in enumerate(pairs):
        [coverage] = findings.coverage(0, pair)
        parts = coverage.observed(findings.stretches(0, pair))
        place = {"ymin": 1 - (row + 0.85) / n, "ymax": 1 - (row + 0.15) / n}
        _shade(ax, parts, coverage, {1: _style.ORANGE, -1: _style.BLUE}, alpha=0.7, **place)
        if coverage.overlaps:
            ax.plot(coverage.both[:2], [row, row], color="black", linewidth=1)
    ax.set(xlim=findings.study.observed(0)[0], ylim=(n - 0.5, -0.5))
    _style.name_rows(ax, np.arange(n), [naming.contrast(pair) for pair in pairs])
    dataset.scale_covariates(ax.xaxis)
    entries: list[Entry] = [
        (Patch(color=_style.ORANGE, alpha=0.7, linewidth=0), "first is higher"),
        (Patch(color=_style.BLUE, alpha=0.7, linewidth=0), "second is higher"),
        (Line2D([], [], color="black", linewidth=1), "both have data"),
        _EXTRAPOLATED,
    ]
    return _style.finish(ax, dataset.x[0], "", "Where the pairs differ", entries, **_style.below(2))


def region(
    analysis: HasFindings,
    *,
    subgroup: Label = None,
    outcome: Label = None,
    pair: Pair = None,
    ax: Axes | None = None,
) -> Axes:
    """For two covariates: the simultaneous region, the pointwise one's edge, and the rows.

    Outside either group's dotted box, the region rests on extrapolation.

    Args:
        analysis: From `analyze`.
        subgroup: Its label, or a tuple of labels for several `by` columns. Needed if there are
            several.
        outcome: Its name. Needed if there are several.
        pair: The labels (reference, other). Needed if there are several.
        ax: The axes to draw on. The default is a new figure.
    """
    dataset, position = _chosen(analysis, subgroup, outcome, pair, 2)
    findings, ax = dataset.findings, _style.axes(ax, 5.4)
    across, up = (coverages := findings.coverage(dataset.position, position))
    mesh = np.meshgrid(*(_widened(coverage.either, 121) for coverage in coverages))
    bands = take(
        findings.bands(np.stack(mesh, -1).reshape(-1, 2), [dataset.position]), (0, position)
    )
    entries: list[Entry] = []
    level = confidence(findings.options.alpha)
    family = "simultaneous" if findings.is_simultaneous else "pointwise"
    dataset.scale_covariates(ax.xaxis, ax.yaxis)
    for sign, (colour, words) in dataset.sides(position).items():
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
    for code, wide, high in zip(findings.options.pairs[position], across, up):
        (colour, marker, _), shown = _style.group_style(code), x[group == code]
        look: Look = {"s": 9, "color": colour, "marker": marker, "alpha": 0.7, "linewidths": 0}
        ax.scatter(shown[:, 0], shown[:, 1], rasterized=len(shown) > 5000, **look)
        size = wide.high - wide.low, high.high - high.low
        box = Rectangle((wide.low, high.low), *size, fill=False, color=colour, linestyle=":")
        entries.append((ax.add_patch(box), f"range of {findings.naming.groups[code]}"))
    ax.set(xlim=mesh[0][0, [0, -1]], ylim=mesh[1][[0, -1], 0])
    title = "; ".join(
        filter(None, [f"{dataset.level}: {findings.naming.contrast(position)}", dataset.title])
    )
    return _style.finish(ax, dataset.x[0], dataset.x[1], title, entries, **_style.below(2))
