"""The data and the fitted lines of one dataset, for groups or for a focal variable."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from jaxreg._core.batching import take
from jaxreg._core.text import label_text, position
from jaxreg._core.types import Label
from jaxreg._fitting.state import Fit
from jaxreg._inference.anova.nested import NestedModel
from jaxreg._study.combined import Combined, HasFindings, findings_of
from jaxreg._study.residuals import diagnostics_of
from jaxreg.plot import _style
from jaxreg.plot._selection import Dataset, position_of
from jaxreg.plot._style import Entry, Look

_MOST_CLUSTERS = 300
_WIDE_RATIO = 20
"""Over a wider range, a linear axis crowds most of a lognormal outcome into one corner."""
_INCHES_FOR_A_NAME = 0.16


def scatter(
    dataset: Dataset, ax: Axes, x: np.ndarray, y: np.ndarray, group: np.ndarray
) -> list[tuple[Line2D, str]]:
    entries = []
    for code in dataset.groups:
        (colour, marker, dash), (*place, look) = (
            dataset.style(code),
            dataset.marks(x, y, group == code),
        )
        ax.scatter(*place, color=colour, marker=marker, **look)
        entries.append(
            (
                Line2D([], [], color=colour, marker=marker, linestyle=dash),
                dataset.name(code),
            )
        )
    return entries


def _draw_bands(dataset: Dataset, ax: Axes) -> None:
    """Each over its own group's range. A wild one leaves the axes, so that the data can be seen."""
    findings, (bottom, top) = dataset.findings, ax.dataLim.intervaly
    groups = [group for group in dataset.groups if findings.has_line[dataset.position, group]]
    if not groups:
        return
    spans = [findings.study.observed(dataset.position, [group])[0] for group in groups]
    grid = np.unique(
        [findings.naming.grid(low, high, max(120 // len(spans), 12)) for low, high in spans]
    )
    heights = findings.heights(grid[:, None], dataset.position)
    alpha = min(0.16, 0.55 / len(groups))
    for group, (low, high) in zip(groups, spans):
        look: Look = {"color": dataset.style(group)[0], "alpha": alpha, "linewidth": 0}
        inside = (low <= grid) & (grid <= high)
        lower, upper = map(findings.naming.scale.mean, (heights.low[group], heights.high[group]))
        ax.fill_between(grid, lower, upper, inside, **look)
    if bottom < top:
        widest = bottom - (top - bottom) / 2, top + (top - bottom) / 2
        ax.dataLim.intervaly = np.clip(ax.dataLim.intervaly, *widest)


def _draw_clusters(
    dataset: Dataset, ax: Axes, x: np.ndarray, y: np.ndarray, group: np.ndarray
) -> None:
    """A faint line through each cluster's fitted values in each group."""
    study = dataset.findings.study
    assert study.rows.cluster is not None
    fits, used = diagnostics_of(study, dataset.position), study.rows_of(dataset.position)
    if study.spec.traits.is_linear:
        is_logged = study.spec.family == "lognormal"
        fitted = y / np.exp(fits.residual) if is_logged else y - fits.residual
    else:  # As y is, they are adjusted for the controls.
        size = 1 if study.rows.size is None else study.rows.size[used]
        own = np.asarray(fits.fitted) / (1 if study.spec.family == "binomial" else size)
        fitted = dataset.without_controls(x[:, None], own, np.flatnonzero(used))
    clusters, cluster = np.unique(study.rows.cluster[study.rows_of(dataset.position)], False, True)
    is_shown = np.random.default_rng(0).permutation(clusters.size) < _MOST_CLUSTERS
    alpha = float(np.clip(2.5 / np.sqrt(is_shown.sum() or 1), 0.1, 0.45))
    for code in dataset.groups:
        rows = np.flatnonzero((group == code) & is_shown[cluster] & np.isfinite(fitted))
        rows = rows[np.lexsort((x[rows], cluster[rows]))]
        paths = np.split(np.c_[x[rows], fitted[rows]], np.flatnonzero(np.diff(cluster[rows])) + 1)
        look: Look = {"color": dataset.style(code)[0], "alpha": alpha, "linewidth": 0.7}
        ax.add_collection(LineCollection(paths, zorder=0.5, **look))


def _name_lines(dataset: Dataset, ax: Axes, ends: dict[int, np.ndarray], heading: str) -> None:
    """Each at its right end, in place of a legend. If not all fit, the named ones span the rest."""
    step = _INCHES_FOR_A_NAME * ax.figure.dpi / ax.bbox.height
    ranked = sorted(ends, key=lambda code: -ends[code][1])
    ranks = np.linspace(0, len(ranked) - 1, min(len(ranked), int(0.97 / step)))
    named = [ranked[rank] for rank in np.rint(ranks).astype(int)]
    points = np.reshape([ends[code] for code in named], (-1, 2))
    texts = _style.name_points(ax, [*map(dataset.name, named)], points, 1.04, step)
    for text, code in zip(texts, named):
        text.set_color(dataset.style(code)[0])
    n_groups = len(dataset.groups)
    share = f" ({len(named)} of {n_groups})" if len(named) < n_groups else ""
    _style.literal(ax.text(1.04, 1.02, _style.short(heading) + share, transform=ax.transAxes))


def draw_lines(
    dataset: Dataset,
    ax: Axes,
    line: Fit | NestedModel,
    title: str,
    legend: bool,
    has_bands: bool = False,
) -> Axes:
    findings, (x, y, group) = dataset.findings, dataset.points()
    entries, scale = scatter(dataset, ax, x[:, 0], y, group), findings.naming.scale
    is_crowded, ends = dataset.is_crowded, {}
    for code in dataset.groups:
        span = findings.study.observed(dataset.position, [code])[0]
        if np.isfinite(line.slope[code]).all():
            colour, _, dash = dataset.style(code)
            is_straight = not (findings.study.spec.is_curve or scale.units)
            grid = findings.naming.grid(span[0], span[1], 2 if is_straight else 101)
            heights = scale.mean(dataset.heights(grid[:, None], np.full(grid.size, code), line))
            ax.plot(grid, heights, color=colour, linestyle=dash, linewidth=1 if is_crowded else 2)
            if np.isfinite(heights[-1]):
                ends[code] = np.array([grid[-1], heights[-1]])
    if findings.study.spec.is_mixed and x.size:
        _draw_clusters(dataset, ax, x[:, 0], y, group)
    if has_bands and not is_crowded:
        _draw_bands(dataset, ax)
    dataset.scale_covariates(ax.xaxis)
    if (
        findings.study.spec.family == "lognormal"
        and y.size
        and (findings.study.spec.curve == "log" or y.max() > _WIDE_RATIO * y.min())
    ):
        _style.show_logs(ax.yaxis, y.min(), y.max())
    roles = findings.study.roles
    is_adjusted = roles.adjust or (roles.absorb and np.isfinite(line.slope).any())
    y_label = f"{dataset.y}, adjusted" if is_adjusted else dataset.y
    y_label += "" if dataset.has_heights else " within each group"
    if dataset.is_yes_or_no:
        y_label += " (rows in bins)"
    heading = label_text(roles.crossed[-1] if dataset.within else roles.group)
    if legend and is_crowded:
        _name_lines(dataset, ax, ends, heading)
    entries = entries if legend and not is_crowded else []
    return _style.finish(ax, dataset.x[0], y_label, title, entries, **_style.beside(heading))


class GroupDataset(Dataset):
    """What is drawn in a way of its own where groups are compared."""

    def draw_lines(self, ax: Axes) -> Axes:
        return draw_lines(self, ax, self.lines(), self.title, True, True)

    def draw_ranges(self, ax: Axes, pair: int) -> list[Entry]:
        """Along the foot of the axes, a bar over each group's range of x."""
        [coverage], entries = self.findings.coverage(self.position, pair), list[Entry]()
        look: Look = {
            "linewidth": 4,
            "solid_capstyle": "butt",
            "transform": ax.get_xaxis_transform(),
        }
        ax.margins(y=0.09)
        for row, (group, span) in enumerate(zip(self.findings.options.pairs[pair], coverage)):
            (bar,) = ax.plot(
                span[:2], [0.015 + 0.025 * row] * 2, color=self.style(group)[0], **look
            )
            entries.append((bar, f"data of {self.name(group)}"))
        return entries

    def sides(self, pair: int) -> dict[int, tuple[str, str]]:
        """For each sign, the colour of the group that is higher, and words that say so."""
        reference, other = self.findings.options.pairs[pair]
        return {
            sign: (self.style(group)[0], f"{self.name(group)} higher")
            for sign, group in ((1, other), (-1, reference))
        }


_MOST_LINES = 8


def _draw_lines(dataset: Dataset, ax: Axes) -> Axes:
    """y against the focal variable, with a line for each point of x. Rows match the nearest."""
    findings, study = dataset.findings, dataset.findings.study
    dataset.require(findings.pair_status[dataset.position, 0])
    points = np.unique(np.asarray(findings.options.with_usual_points(study).points))
    points = points[:: -(-len(points) // _MOST_LINES)]
    (x, y, _), focal = dataset.points(), study.rows.x[1][study.rows_of(dataset.position)]
    grid, nearest = np.linspace(focal.min(), focal.max(), 41), np.abs(x - points).argmin(1)
    heights = findings.heights(points[:, None], dataset.position, grid)
    line, low, high = map(findings.naming.scale.mean, (heights.estimate, heights.low, heights.high))
    [span], entries = findings.spans(dataset.position, 0), list[Entry]()
    for i, point in enumerate(points):
        colour, marker, dash = _style.group_style(i)
        *place, look = dataset.marks(focal, y, nearest == i)
        ax.scatter(*place, color=colour, marker=marker, **look)
        ax.plot(grid, line[:, i], color=colour, linestyle=dash, linewidth=2)
        ax.fill_between(grid, low[:, i], high[:, i], color=colour, alpha=0.12, linewidth=0)
        entries.append(
            (Line2D([], [], color=colour, marker=marker, linestyle=dash), position(point, span))
        )
    if study.is_date(study.roles.focal):
        _style.show_dates(ax.xaxis)
    y_label = f"{dataset.y}, adjusted" if study.roles.adjust or study.roles.absorb else dataset.y
    if dataset.is_yes_or_no:
        y_label += " (rows in bins)"
    return _style.finish(
        ax, findings.naming.compared, y_label, dataset.title, entries, **_style.beside(dataset.x[0])
    )


class FocalDataset(Dataset):
    """With the methods of `GroupDataset`. Its two lines are those at 0 and 1 of the variable."""

    def lines(self) -> Fit:
        return take(self.findings.fit, self.position)

    def fitted(self, x: np.ndarray, group: np.ndarray) -> np.ndarray:
        study = self.findings.study
        at_zero, at_one = self.heights(x, group), self.heights(x, group + 1)
        return at_zero + (at_one - at_zero) * study.rows.x[1][study.rows_of(self.position)]

    def draw_lines(self, ax: Axes) -> Axes:
        return _draw_lines(self, ax)

    def draw_ranges(self, ax: Axes, pair: int) -> list[Entry]:
        """A low histogram of x, along the foot of the axes."""
        study = self.findings.study
        x = study.x[0][study.rows_of(self.position)]
        counts, edges = np.histogram(x, min(int(2 * x.size**0.5), 60))
        look: Look = {"fill": True, "color": "#999999", "transform": ax.get_xaxis_transform()}
        ax.margins(y=0.16)
        return [(ax.stairs(0.1 * counts / counts.max(), edges, **look), "rows")]

    def sides(self, pair: int) -> dict[int, tuple[str, str]]:
        return {1: (_style.ORANGE, "positive"), -1: (_style.BLUE, "negative")}


Drawn = GroupDataset | FocalDataset


def dataset_of(
    analysis: HasFindings, subgroup: Label, outcome: Label, n_covariates: int | None
) -> Drawn:
    combined = findings_of(analysis)
    roles, study = combined.roles, combined.first.study
    if n_covariates not in (None, n_x := len(study.roles.x)):
        raise ValueError(
            f"This plot is for {n_covariates} covariate(s), and the analysis has {n_x}."
        )
    first = _subgroup_position(combined, subgroup) * len(roles.y)
    position = first + position_of("outcome", outcome, list(roles.y))
    return (FocalDataset if study.spec.is_focal else GroupDataset)(*combined.about(position))


def _subgroup_position(combined: Combined, subgroup: Label) -> int:
    def plain(labels: tuple[Label, ...]) -> Label:
        return labels[0] if len(labels) == 1 else labels

    if not combined.splits:
        return position_of("subgroup", subgroup, list(map(plain, combined.first.study.subgroups)))
    keys = [
        (plain(split.columns), plain(level)) for split in combined.splits for level in split.labels
    ]
    return 0 if subgroup is None else 1 + position_of("subgroup", subgroup, keys)
