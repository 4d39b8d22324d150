"""The data, the fitted lines and the residuals; and the classic ANCOVA's lines and means."""

import numpy as np
from matplotlib.axes import Axes

from jaxreg._core.batching import take
from jaxreg._core.text import confidence, number
from jaxreg._core.types import Label
from jaxreg._inference.anova.nested import MODEL_NAMES
from jaxreg._study.combined import HasFindings
from jaxreg._study.residuals import diagnostics_of
from jaxreg._tables.crossing import Cell
from jaxreg.plot import _style
from jaxreg.plot._datasets import dataset_of, draw_lines, scatter


def lines(
    analysis: HasFindings, *, subgroup: Label = None, outcome: Label = None, ax: Axes | None = None
) -> Axes:
    """The data, with each group's line or curve and its pointwise band, over its own range of x.

    They are in y's own units in every family. A yes/no outcome is drawn as proportions in bins.
    An x in logs has a log axis. So has a lognormal y then, or if its range is over twentyfold.
    More than eight groups get no bands, and their lines are named at their ends.
    With a focal variable, y is drawn against that, with a line for each point of `at`.
    Behind a mixed model's groups are the predicted lines of its clusters, or of 300 of them.

    Args:
        analysis: From `analyze`.
        subgroup: Its label, or a tuple of labels for several `by` columns. Needed if there are
            several.
        outcome: Its name. Needed if there are several.
        ax: The axes to draw on. The default is a new figure.
    """
    return dataset_of(analysis, subgroup, outcome, 1).draw_lines(_style.axes(ax))


def lines_within(analysis: HasFindings, levels: Cell, ax: Axes | None = None) -> Axes:
    """For one dataset of crossed factors: the last one's lines, in these levels of the others."""
    return dataset_of(analysis, None, None, 1)._replace(within=levels).draw_lines(_style.axes(ax))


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
    dataset = dataset_of(analysis, subgroup, outcome, 1)
    if dataset.findings.study.spec.is_focal:
        raise ValueError("plot.models needs groups, and this analysis has a focal variable.")
    dataset.findings.study.spec.require("nested_models")
    dataset.findings.study.spec.require_fixed_effects("plot.models", "Use plot.lines.")
    dataset.require(dataset.findings.fit.status[dataset.position])
    if ax is None:
        ax = _style.figure(8.5, 6.2).subplots(2, 2, sharex=True, sharey=True)
    if np.size(ax) != 4:
        raise ValueError(f"ax must be four axes, one for each model; got {np.size(ax)}.")
    nested = take(dataset.findings.nested([dataset.position]), 0)
    misfit = dataset.findings.study.spec.traits.misfit
    with_names = "a" if dataset.is_crowded else "b"
    for panel, (letter, name) in zip(np.ravel(ax), MODEL_NAMES.items()):
        model = getattr(nested, letter)
        title = f"{name} ({misfit} {number(model.deviance)})"
        draw_lines(dataset, panel, model, title, letter == with_names)
    return ax


def residuals(
    analysis: HasFindings, *, subgroup: Label = None, outcome: Label = None, ax: Axes | None = None
) -> Axes:
    """Residuals against fitted values, by group, to show curvature and unequal spread.

    Counts and successes get deviance residuals. Yes/no outcomes get mean residuals in bins.
    A mixed model's residuals are those from the clusters' predicted effects.

    Args:
        analysis: From `analyze`.
        subgroup: Its label, or a tuple of labels for several `by` columns. Needed if there are
            several.
        outcome: Its name. Needed if there are several.
        ax: The axes to draw on. The default is a new figure.
    """
    dataset = dataset_of(analysis, subgroup, outcome, None)
    if not dataset.findings.study.has_rows:
        raise ValueError(
            "Residuals need the rows, and a stream of tables keeps none. Pass one table."
        )
    study, x_label, y_label = dataset.findings.study, f"fitted {dataset.level}", "deviance residual"
    spec, fits = study.spec, diagnostics_of(study, dataset.position)
    residual, group = np.asarray(fits.residual), study.rows.group[study.rows_of(dataset.position)]
    if not spec.traits.has_intercept:
        fitted, x_label = np.asarray(fits.fitted), "expected events"
    else:
        x, y, _ = dataset.points()
        fitted = dataset.fitted(x, group)
    if spec.traits.is_linear:
        y, y_label = np.log(y) if spec.family == "lognormal" else y, "residual"
        fitted = np.where(np.isnan(fitted) | spec.is_mixed, y - residual, fitted)
    elif dataset.is_yes_or_no:  # Each one's residual has only two values to take.
        answers = study.rows.y[dataset.position % len(study.roles.y)]
        residual = answers[study.rows_of(dataset.position)] - np.asarray(fits.fitted)
        y_label = "mean residual in bins"
    ax = _style.axes(ax)
    ax.axhline(0, color=_style.GREY, linewidth=0.8)
    entries = scatter(dataset, ax, fitted, residual, group)
    for handle, _ in entries:
        handle.set_linestyle("none")
    title = dataset.findings.naming.legend_title
    entries, legend = [] if title is None else entries, _style.beside(title or "", len(entries))
    return _style.finish(ax, x_label, y_label, dataset.title, entries, **legend)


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
