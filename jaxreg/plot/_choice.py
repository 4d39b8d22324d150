"""The plots that suit an analysis: together in one figure, or apart for a page."""

import contextlib
import io
import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from jaxreg._core.text import label_text
from jaxreg._core.types import Label
from jaxreg._study.combined import Combined, HasFindings, findings_of
from jaxreg._study.finding import Topic
from jaxreg._study.findings import Findings
from jaxreg.plot import _style
from jaxreg.plot._differences import difference, pair_regions, region
from jaxreg.plot._fits import adjusted_means, lines, lines_within, parallel_lines
from jaxreg.plot._forest import MAX_NAMED, forest, size_of
from jaxreg.plot._selection import Dataset
from jaxreg.plot._style import NothingToDrawError, Panels
from jaxreg.plot._volcano import volcano

_MAX_CURVES = 3
"""Past this many pairs, each gets a strip in place of a panel."""
_MAX_STRATA, _MAX_TRIALS = 6, 4
_DRAWING = threading.Lock()
"""Matplotlib's settings and fonts, and Python's filters of warnings, belong to all threads."""


class _Panel(NamedTuple):
    draw: Callable[..., Axes]
    caption: str
    topic: Topic


_STRIPS = _Panel(pair_regions, "Where each pair's simultaneous band leaves out zero.", "regions")


def _panels(analysis: HasFindings) -> list[_Panel]:
    combined = findings_of(analysis)
    findings = combined.first
    r, pairs = len(findings.study.roles.x), findings.options.pairs
    effect = findings.leading_effect
    title = findings.by_name[effect].title
    ranked = _Panel(
        partial(forest, effect=effect), f"Each comparison's {title}, in order of size.", "effects"
    )
    if combined.splits and len(combined.roles.y) * len(pairs) <= _MAX_TRIALS:
        return _trial_panels(combined) or [ranked]
    if len(combined.roles.y) > MAX_NAMED:
        against = f"Each outcome's {title} against its evidence."
        return [_Panel(partial(volcano, effect=effect), against, "effects")]
    has_lines = findings.study.spec.traits.has_intercept
    if findings.options.is_parallel and not has_lines:
        return [ranked]
    if findings.options.is_parallel and combined.n_datasets == 1 and effect == "ancova":
        about = f"The data, with parallel {findings.naming.line}s.{_about_clusters(findings)}"
        data = _Panel(parallel_lines, about, "lines")
        means = _Panel(adjusted_means, "Each group's adjusted mean.", "means")
        return [*([data] if r == 1 else []), means, *([ranked] if len(pairs) > 1 else [])]
    if combined.n_datasets > 1 or r > 2 or (r == 2 and len(pairs) > 1):
        return [ranked]
    if r == 2:
        return [
            _Panel(
                region, "Where the groups differ, in the plane of the two covariates.", "regions"
            )
        ]
    if not has_lines:
        pairs_compared = findings.compared_pairs(0)
        if len(pairs_compared) > _MAX_CURVES:
            return [_STRIPS if len(pairs_compared) <= MAX_NAMED else ranked]
        return [_gap_panel(findings, pair) for pair in pairs_compared] or [ranked]
    if (crossed := _crossed_panels(findings)) is not None:
        return crossed
    if (caption := _lines_caption(Dataset(findings, 0))) is None:
        return [ranked]
    data = _Panel(lines, caption, "lines")
    if findings.has_only_slopes:
        return [data, ranked] if "slope_difference" in findings else [data]
    compared = findings.compared_pairs(0)
    if len(compared) > MAX_NAMED:
        return [data, ranked]
    if len(compared) > _MAX_CURVES:
        return [data, _STRIPS]
    return [data, *(_gap_panel(findings, pair) for pair in compared)]


def _lines_caption(dataset: Dataset) -> str | None:
    findings = dataset.findings
    caption = findings.naming.lines_caption(findings.has_only_slopes, not dataset.is_crowded)
    return caption and caption + _about_clusters(findings)


def _about_clusters(findings: Findings) -> str:
    if not findings.study.spec.is_mixed:
        return ""
    return f" The faint lines are for clusters of {label_text(findings.study.roles.cluster)}."


def _labels(findings: Findings, pair: int) -> list[Label]:
    return [findings.study.groups[code] for code in findings.options.pairs[pair]]


def _gap_panel(findings: Findings, pair: int) -> _Panel:
    draw = partial(difference, pair=_labels(findings, pair))
    return _Panel(draw, findings.naming.gap_caption(pair), "regions")


def _trial_panels(combined: Combined) -> list[_Panel]:
    """One for each outcome and pair that has an estimate in the whole table."""
    findings, outcomes = combined.first, combined.roles.y
    effect = findings.leading_effect
    title = findings.by_name[effect].title
    caption = f"The {title} in the whole table, and in each split's levels."
    estimates = combined.result(effect).estimate[: len(outcomes)]
    draws = [
        partial(forest, effect=effect, outcome=outcomes[y], pair=_labels(findings, pair))
        for y, pair in np.argwhere(np.isfinite(estimates))
    ]
    return [_Panel(draw, caption, "effects") for draw in draws]


def _crossed_panels(findings: Findings) -> list[_Panel] | None:
    """The last factor's lines in each level of the others, and beside them any single gap."""
    if (crossing := findings.study.crossing) is None:
        return None
    strata = list(dict.fromkeys(cell[:-1] for cell in crossing.cells))
    if len(strata) > _MAX_STRATA:
        return None
    compared = findings.compared_pairs(0)
    has_one_each, panels = len(crossing.levels[-1]) == 2, []
    for levels in strata:
        caption = f"{crossing.name(levels)}. {_lines_caption(Dataset(findings, 0, levels))}"
        panels.append(_Panel(partial(lines_within, levels=levels), caption, "lines"))
        own = [p for p in compared if crossing.cells[findings.options.pairs[p, 0]][:-1] == levels]
        panels += [_gap_panel(findings, pair) for pair in own if has_one_each]
    return [*panels, _STRIPS] if compared and not has_one_each else panels


def fitting_plot(analysis: HasFindings, ax: Any) -> Panels:
    """Two groups give both their axes. More give that of the lines, whose figure has the rest."""
    panels, combined = _panels(analysis), findings_of(analysis)
    n_pairs = len(combined.options.pairs)
    if len(panels) == 1 or (ax is not None and np.size(ax) == 1):
        return panels[-1 if n_pairs == 1 else 0].draw(analysis, ax=ax)
    is_new = ax is None
    if is_new:
        n_rows = -(-len(panels) // 2)
        height = max(4.8 * n_rows, 2.4 + 0.18 * min(n_pairs, MAX_NAMED))
        width = 12.5
        if any(panel.topic == "means" for panel in panels):
            height = n_rows * max(4.8, 1 + 0.15 * len(combined.first.study.groups))
        if combined.splits:
            width, height = np.multiply(size_of(combined), (2, n_rows))
        figure = _style.figure(width, height)
        ax = np.array([figure.add_subplot(n_rows, 2, 1 + place) for place in range(len(panels))])
    _align({panel: panel.draw(analysis, ax=axes) for panel, axes in zip(panels, np.ravel(ax))})
    return ax[0] if is_new and n_pairs > 1 else ax


def pictures(analysis: HasFindings) -> list[tuple[bytes, str, Topic]]:
    """Each panel that can be drawn, as SVG, with its caption and topic."""
    panels, drawn = _panels(analysis), {}
    with _DRAWING:
        for panel in panels:
            with _style.off_screen(), contextlib.suppress(NothingToDrawError):
                drawn[panel] = panel.draw(analysis)
        _align(drawn)
        return [(_as_svg(ax.figure), panel.caption, panel.topic) for panel, ax in drawn.items()]


def _align(drawn: dict[_Panel, Axes]) -> None:
    """Give the lines of crossed factors one range of y, so that the panels can be compared."""
    with_lines = [ax for panel, ax in drawn.items() if panel.topic == "lines" and ax.has_data()]
    limits = [ax.get_ylim() for ax in with_lines]
    for ax in with_lines:
        ax.set_ylim(np.min(limits), np.max(limits))


def _as_svg(figure: Any) -> bytes:
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxreg", "svg.image_inline": True}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser finds the letters.
        figure.savefig(svg := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    return svg.getvalue()
