"""The data and the fitted lines of a focal variable."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxreg._core.batching import take
from jaxreg._core.text import position
from jaxreg._fitting.state import Fit
from jaxreg.plot import _style
from jaxreg.plot._selection import Dataset
from jaxreg.plot._style import Entry, Look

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
    y_label = dataset.y + ", adjusted" * bool(study.roles.adjust or study.roles.absorb)
    y_label += " (rows in bins)" * dataset.is_yes_or_no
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
