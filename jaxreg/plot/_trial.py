"""The forest that trials print: the overall effect, and then each split's levels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxreg._core.batching import take
from jaxreg._core.text import confidence, interval, number, pvalue
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import exponential
from jaxreg.plot import _style

_WIDTH, _ROW_HEIGHT = 8.5, 0.24
_POINTS_A_LETTER, _GAP = 5.6, 12


class _Row(NamedTuple):
    name: str
    subgroup: int | None
    """None for the heading of a split."""
    interaction: str = ""


def _rows(findings: Findings, pvalues: np.ndarray) -> Iterator[_Row]:
    yield _Row("Overall", 0)
    for position, split in enumerate(findings.study.splits[1:]):
        yield _Row(findings.naming.split_heading(position), None, pvalue(pvalues[position]))
        yield from (_Row(f"   {findings.naming.level_name(i)}", i) for i in split.listed_levels)


def size_of(findings: Findings) -> tuple[float, float]:
    """In inches."""
    n_rows = sum(1 + len(split.listed_levels) for split in findings.study.splits[1:])
    return _WIDTH, 1.7 + _ROW_HEIGHT * n_rows


def trial_forest(findings: Findings, name: str, outcome: int, pair: int, ax: Axes | None) -> Axes:
    naming, ratio = findings.naming, findings.naming.scale.ratio
    pvalues = np.full(len(naming.splits), np.nan)
    if name in findings.overall:
        pvalues = findings.interaction(name).pvalue[:, outcome, pair]
    rows = list(_rows(findings, pvalues))
    places = [i for i, row in enumerate(rows) if row.subgroup is not None]
    datasets = np.array([rows[i].subgroup for i in places]) * len(findings.study.roles.y) + outcome
    effect = take(findings[name], (datasets, pair))
    ends = np.array([effect.estimate, effect.low, effect.high])
    counts = np.array([findings.rows_of_pair(dataset, pair)[::-1] for dataset in datasets])
    ax = _style.figure(*size_of(findings)).subplots() if ax is None else ax
    _draw(ax, np.array(places), ends, counts.sum(1), bool(ratio))
    ax.set(ylim=(len(rows) - 0.4, -0.6), yticks=[])

    def in_rows(texts: Sequence[str]) -> list[str]:
        return [dict(zip(places, texts)).get(i, "") for i in range(len(rows))]

    digits = naming.scale.digits((ends[2, 0] - ends[1, 0]) / 4)
    estimates = [
        "-" if np.isnan(value) else f"{number(value, digits)} {interval(low, high, digits)}"
        for value, low, high in (exponential(ends) if ratio else ends).T
    ]
    groups = [naming.groups[g] for g in findings.options.pairs[pair][::-1]]
    headings = [f"{_style.short(group, 14)}\nrows" for group in groups[: counts.shape[1]]]
    left = [(head, in_rows([f"{n:,}" for n in own])) for head, own in zip(headings, counts.T)]
    level = confidence(findings.options.alpha)
    right = [
        (f"{ratio or 'estimate'}\n({level} interval)", in_rows(estimates)),
        ("p for\ninteraction", [row.interaction for row in rows]),
    ]
    _write(ax, [_style.short(row.name) for row in rows], places[1:], left, right)
    label = f"{findings.by_name[name].title}: {naming.contrast(pair)}"
    label += f", as the {ratio}" if ratio else naming.in_units
    x = findings.about(outcome)[0].naming.x_text()
    ax.spines["left"].set_visible(False)
    return _style.finish(ax, label, "", f"{naming.outcome(outcome)} on {x}")


def _draw(ax: Axes, y: np.ndarray, ends: np.ndarray, rows: np.ndarray, is_ratio: bool) -> None:
    """`ends` are the estimates and their limits, with the whole table's first."""
    left, right = _limits(ends)
    shown = exponential if is_ratio else np.asarray
    estimate, low, high = shown(np.clip(ends, left, right))
    ax.axvline(float(shown(0)), color="black", linewidth=0.7)
    ax.axvline(estimate[0], color=_style.GREY, linewidth=0.7, linestyle=":")
    ax.fill([low[0], estimate[0], high[0], estimate[0]], [0, 0.35, 0, -0.35], color="black")
    ax.hlines(y[1:], low[1:], high[1:], color=_style.BLUE, linewidth=1.2)
    inside = ((left <= ends[0]) & (ends[0] <= right))[1:]
    areas = 10 + 80 * rows[1:] / max(rows[0], 1)
    ax.scatter(estimate[1:][inside], y[1:][inside], areas[inside], _style.BLUE, marker="s")
    for is_cut, end, arrow in ((ends[1] < left, low, "<"), (ends[2] > right, high, ">")):
        ax.scatter(end[is_cut], y[is_cut], 16, _style.BLUE, marker=arrow, clip_on=False)
    if is_ratio:
        ax.set_xscale("log")
        is_wide, steps = right - left > np.log(8), (1, 2, 5) if right - left < np.log(300) else (1,)
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=steps) if is_wide else ticker.MaxNLocator(5)
        )
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlim(*shown(np.array([left, right])))


def _limits(ends: np.ndarray) -> tuple[float, float]:
    """The axis takes in zero. A tiny level's interval is cut, so that the others can be read."""
    estimate, low, high = ends[:, np.isfinite(ends).all(0)]
    if not estimate.size:
        return -1, 1
    reach = 4 * np.median(high - low)
    is_usual = high - low <= reach
    left = min(max(low.min(), estimate[is_usual].min() - reach / 2), 0)
    right = max(min(high.max(), estimate[is_usual].max() + reach / 2), 0)
    margin = 0.04 * (right - left) or 1
    return left - margin, right + margin


def _write(
    ax: Axes,
    names: list[str],
    levels: list[int],
    left: list[tuple[str, list[str]]],
    right: list[tuple[str, list[str]]],
) -> None:
    """Columns of text, each under its heading, on the two sides of the axes."""

    def width(heading: str, texts: list[str]) -> float:
        return _GAP + _POINTS_A_LETTER * max(map(len, [*heading.split("\n"), *texts]))

    def column(heading: str, texts: list[str], side: int, offset: float, align: str) -> None:
        look: _style.Look = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        look |= {"xytext": (offset, 0), "ha": align, "fontsize": "small", "annotation_clip": False}
        _style.literal(ax.annotate(heading, (side, -0.6), va="bottom", weight="bold", **look))
        for y, text in enumerate(texts):
            weight = "bold" if texts is names and y not in levels else "normal"
            _style.literal(ax.annotate(text, (side, y), va="center", weight=weight, **look))

    offset: float = -_GAP
    for heading, texts in reversed(left):
        column(heading, texts, 0, offset, "right")
        offset -= width(heading, texts)
    column("", names, 0, offset - width("", names), "left")
    offset = 0
    for heading, texts in right:
        offset += width(heading, texts)
        column(heading, texts, 1, offset, "right")
