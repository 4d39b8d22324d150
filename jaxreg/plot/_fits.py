"""The data, the fitted lines and the residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxreg._core.batching import take
from jaxreg._core.text import label_text, number
from jaxreg._core.types import Label
from jaxreg._fitting.state import Fit
from jaxreg._inference.anova.nested import MODEL_NAMES, NestedModel
from jaxreg._study.findings import HasFindings
from jaxreg._study.residuals import residuals_of
from jaxreg._tables.crossing import Cell
from jaxreg.plot import _style
from jaxreg.plot._focal import focal_lines
from jaxreg.plot._selection import Dataset
from jaxreg.plot._style import Look


def _scatter(
    dataset: Dataset, ax: Axes, x: np.ndarray, y: np.ndarray, group: np.ndarray
) -> list[tuple[Line2D, str]]:
    entries, look = [], _style.dots(x.size)
    for code in dataset.groups:
        (colour, marker, dash), members = dataset.style(code), group == code
        ax.scatter(x[members], y[members], color=colour, marker=marker, **look)
        entries.append(
            (
                Line2D([], [], color=colour, marker=marker, linestyle=dash),
                dataset.name(code),
            )
        )
    return entries


def _draw_bands(dataset: Dataset, ax: Axes) -> None:
    """One grid serves all the groups, and each band is cut to its own group's range."""
    findings = dataset.findings
    groups = [group for group in dataset.groups if findings.has_line[dataset.position, group]]
    if not groups:
        return
    spans = [findings.study.observed(dataset.position, [group])[0] for group in groups]
    grid = np.unique([dataset.grid(low, high, max(120 // len(spans), 12)) for low, high in spans])
    heights = findings.heights(grid[:, None], dataset.position)
    alpha = min(0.16, 0.55 / len(groups))
    for group, (low, high) in zip(groups, spans):
        look: Look = {"color": dataset.style(group)[0], "alpha": alpha, "linewidth": 0}
        inside = (low <= grid) & (grid <= high)
        ax.fill_between(grid, heights.low[group], heights.high[group], inside, **look)


def _draw_lines(
    dataset: Dataset,
    ax: Axes,
    line: Fit | NestedModel,
    title: str,
    legend: bool,
    has_bands: bool = False,
) -> Axes:
    findings, (x, y, group) = dataset.findings, dataset.points()
    entries = _scatter(dataset, ax, x[:, 0], y, group)
    for code in dataset.groups:
        span = findings.study.observed(dataset.position, [code])[0]
        if np.isfinite(line.slope[code]).all():
            colour, _, dash = dataset.style(code)
            grid = dataset.grid(span[0], span[1], 101 if findings.study.spec.is_curve else 2)
            ax.plot(
                grid,
                dataset.heights(grid[:, None], np.full(grid.size, code), line),
                color=colour,
                linestyle=dash,
                linewidth=2,
            )
    if has_bands:
        _draw_bands(dataset, ax)
    dataset.mark_dates(ax.xaxis)
    roles = findings.study.roles
    is_adjusted = roles.adjust or (roles.absorb and np.isfinite(line.slope).any())
    y_label = f"{dataset.y}, adjusted" if is_adjusted else dataset.y
    y_label += "" if dataset.has_heights else " within each group"
    options = _style.beside(
        label_text(roles.crossed[-1] if dataset.within else roles.group), len(entries)
    )
    return _style.finish(ax, dataset.x[0], y_label, title, entries if legend else (), **options)


def lines(
    analysis: HasFindings, *, subgroup: Label = None, outcome: Label = None, ax: Axes | None = None
) -> Axes:
    """The data, with each group's line or curve and its pointwise band, over its own range of x.

    With a focal variable, y is drawn against that, with a line for each point of `at`.

    Args:
        analysis: From `analyze`.
        subgroup: Its label, or a tuple of labels for several `by` columns. Needed if there are
            several.
        outcome: Its name. Needed if there are several.
        ax: The axes to draw on. The default is a new figure.
    """
    dataset = Dataset.of(analysis, subgroup, outcome, 1)
    if dataset.findings.is_focal:
        return focal_lines(dataset, _style.axes(ax))
    return _draw_lines(dataset, _style.axes(ax), dataset.lines(), dataset.title, True, True)


def lines_within(analysis: HasFindings, levels: Cell, ax: Axes | None = None) -> Axes:
    """For one dataset of crossed factors: the last one's lines, in these levels of the others."""
    dataset = Dataset.of(analysis, None, None, 1)._replace(within=levels)
    return _draw_lines(dataset, _style.axes(ax), dataset.lines(), dataset.title, True, True)


def models(
    analysis: HasFindings,
    *,
    subgroup: Label = None,
    outcome: Label = None,
    ax: np.ndarray | None = None,
) -> np.ndarray:
    """Alvord's four models.

    Args:
        analysis: From `analyze`.
        subgroup: Its label, or a tuple of labels for several `by` columns. Needed if there are
            several.
        outcome: Its name. Needed if there are several.
        ax: Four axes. A new figure has them two by two.
    """
    dataset = Dataset.of(analysis, subgroup, outcome, 1)
    if dataset.findings.is_focal:
        raise ValueError("plot.models needs groups, and this analysis has a focal variable.")
    dataset.require(dataset.findings.fit.status[dataset.position])
    if ax is None:
        ax = _style.figure(8.5, 6.2).subplots(2, 2, sharex=True, sharey=True)
    if np.size(ax) != 4:
        raise ValueError(f"ax must be four axes, one for each model; got {np.size(ax)}.")
    nested = take(dataset.findings.nested([dataset.position]), 0)
    for panel, (letter, name) in zip(np.ravel(ax), MODEL_NAMES.items()):
        model = getattr(nested, letter)
        _draw_lines(
            dataset, panel, model, f"{name} (residual SS {number(model.sse)})", letter == "b"
        )
    return ax


def residuals(
    analysis: HasFindings, *, subgroup: Label = None, outcome: Label = None, ax: Axes | None = None
) -> Axes:
    """Residuals against fitted values, by group, to show curvature and unequal spread.

    Args:
        analysis: From `analyze`.
        subgroup: Its label, or a tuple of labels for several `by` columns. Needed if there are
            several.
        outcome: Its name. Needed if there are several.
        ax: The axes to draw on. The default is a new figure.
    """
    dataset = Dataset.of(analysis, subgroup, outcome, None)
    if dataset.findings.study.read_rows is None:
        raise ValueError(
            "Residuals need the rows, and a stream of tables keeps none. Pass one table."
        )
    x, y, group = dataset.points()
    fitted = dataset.fitted(x, group)
    residual = residuals_of(dataset.findings.study, dataset.position)
    fitted = np.where(np.isnan(fitted), y - residual, fitted)
    ax = _style.axes(ax)
    ax.axhline(0, color=_style.GREY, linewidth=0.8)
    entries = _scatter(dataset, ax, fitted, residual, group)
    for handle, _ in entries:
        handle.set_linestyle("none")
    roles = dataset.findings.study.roles
    entries, legend = entries * (roles.focal is None), _style.beside(label_text(roles.group))
    return _style.finish(ax, f"fitted {dataset.y}", "residual", dataset.title, entries, **legend)
