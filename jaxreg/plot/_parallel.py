"""The classic ANCOVA: the data with parallel lines, and the adjusted means."""

import numpy as np
from matplotlib.axes import Axes

from jaxreg._core.batching import take
from jaxreg._core.text import confidence
from jaxreg._study.combined import HasFindings
from jaxreg.plot import _style
from jaxreg.plot._datasets import dataset_of
from jaxreg.plot._groups import draw_lines


def parallel_lines(analysis: HasFindings, ax: Axes | None = None) -> Axes:
    """For one dataset with one x."""
    dataset = dataset_of(analysis, None, None, 1)
    lines = dataset.lines()._replace(**take(dataset.findings.ancova.lines, 0)._asdict())
    return draw_lines(dataset, _style.axes(ax), lines, dataset.title, legend=True)


def adjusted_means(analysis: HasFindings, ax: Axes | None = None) -> Axes:
    """For one dataset."""
    dataset = dataset_of(analysis, None, None, None)
    findings, groups = dataset.findings, dataset.groups
    means = take(findings.group_fits.adjusted_means, 0)
    assert means is not None
    dataset.require(means.status.min())
    estimate, low, high = map(findings.naming.scale.mean, (means.estimate, means.low, means.high))
    ax = _style.axes(ax, 2.2 + 0.2 * len(groups))
    for row, group in enumerate(groups):
        colour, marker, _ = dataset.style(group)
        ax.hlines(row, low[group], high[group], color=colour)
        ax.plot(estimate[group], row, color=colour, marker=marker)
    _style.name_rows(ax, np.arange(len(groups)), [dataset.name(group) for group in groups])
    ax.set_ylim(len(groups) - 0.4, -0.6)
    label = f"adjusted {dataset.y}, with its {confidence(findings.options.alpha)} interval"
    return _style.finish(ax, label, findings.naming.compared)
