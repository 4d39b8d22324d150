"""Colours, axes and text that every figure shares."""

import contextlib
import functools
import re
import textwrap
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from matplotlib import dates, font_manager, pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import (
    Locator,
    LogLocator,
    MaxNLocator,
    NullLocator,
    ScalarFormatter,
    StrMethodFormatter,
)

from jaxreg._core.settings import set_to

# Okabe and Ito's palette, which colour-blind readers can tell apart, with olive for its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999933")
BLUE, ORANGE = COLOURS[:2]
GREY = "#666666"
Entry = tuple[Artist, str]
"""A line of a legend."""
Panels = Axes | np.ndarray
"""One axes, or an array of them."""
Look = dict[str, Any]
"""Keywords for Matplotlib."""
Dash = Literal["-", "--", "-.", ":"]
_DASHES: tuple[Dash, ...] = ("-", "--", "-.", ":")
_MARKERS = "os^Dv<>P"
_LETTERS_AN_INCH = 10
_WORD = re.compile(r"[^\W\d_]+")
_is_off_screen: ContextVar[bool] = ContextVar("is_off_screen", default=False)


class NothingToDrawError(ValueError):
    """The analysis has no result for this plot."""


def group_style(group: int) -> tuple[str, str, Dash]:
    """A colour, a marker and a dash, so that groups differ in print too.

    A colour that comes round again has another marker and dash.
    """
    turn, colour = divmod(group, len(COLOURS))
    shape = colour + turn
    return COLOURS[colour], _MARKERS[shape % len(_MARKERS)], _DASHES[shape % len(_DASHES)]


def figure(width: float, height: float) -> Figure:
    new = Figure if _is_off_screen.get() else pyplot.figure
    return new(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, height: float = 4.4) -> Axes:
    return figure(6.6, height).subplots() if ax is None else ax


def off_screen() -> contextlib.AbstractContextManager[None]:
    """New figures stay out of pyplot, which would show them."""
    return set_to(_is_off_screen, True)


def short(name: str, most: int = 28) -> str:
    """A name that leaves room for the drawing. It keeps both ends, where names tend to differ."""
    return name if len(name) <= most else f"{name[: most - 11]}...{name[-8:]}"


def shortened(names: Sequence[str], most: int = 36) -> list[str]:
    """No two look the same. If their ends do not tell them apart, the words that all have go."""
    by_ends = [short(name, most) for name in names]
    if len(set(by_ends)) == len(set(names)):
        return by_ends
    shared = set.intersection(*(set(_WORD.findall(name)) for name in names))
    marked = (_WORD.sub(lambda word: "\0" if word[0] in shared else word[0], n) for n in names)
    by_words = [re.sub("\0[\0 ,_]*", "... ", name).rstrip() for name in marked]
    return by_words if len(set(by_words)) == len(set(names)) else list(names)


def name_rows(ax: Axes, rows: np.ndarray, names: Sequence[str]) -> None:
    ax.set_yticks(rows, shortened(names))
    literal(*ax.get_yticklabels())


@functools.cache
def _family_with(character: str) -> str | None:
    """An installed font that has this character."""
    for font in font_manager.fontManager.ttflist:
        if not font.name.startswith("Last Resort") and font_manager.get_font(
            font.fname
        ).get_char_index(ord(character)):
            return font.name
    return None


def literal(*texts: Text) -> None:
    """Show users' names as they are: never as mathematics, and in a font that has their letters."""
    for text in texts:
        text.set(parse_math=False, usetex=False)
        if not text.get_text().isascii():
            font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
            others = {
                _family_with(c)
                for c in text.get_text()
                if c.isprintable() and not font.get_char_index(ord(c))
            }
            text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, others))])


def show_dates(axis: Axis) -> None:
    """Label an axis of days since 1970 with dates."""
    locator = dates.AutoDateLocator()
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _round_ratios(low: float, high: float) -> Locator:
    steps = (1, 2, 5) if high < 300 * low else (1,)
    return LogLocator(subs=steps) if high > 8 * low else MaxNLocator(5, steps=[1, 2, 5, 10])


def show_logs(axis: Axis, low: float, high: float) -> None:
    """A log axis for this range of positive values."""
    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    axis.set(major_locator=_round_ratios(low, high), minor_locator=NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))


def show_ratios(axis: Axis) -> None:
    """Label an axis of logs with round values of their exponentials."""
    low, high = np.exp(np.clip(axis.get_view_interval(), -30, 30))
    ratios = np.asarray(_round_ratios(low, high).tick_values(low, high))
    ratios = ratios[(low <= ratios) & (ratios <= high)]
    axis.set_ticks(np.log(ratios), [f"{ratio:,.10g}" for ratio in ratios])


def name_points(
    ax: Axes, names: Sequence[str], points: np.ndarray, column: float, step: float
) -> list[Text]:
    """Names in a column, clear of each other, with a line from each to its point.

    The points are (x, y) in descending y. The column's place and the least step between two names
    are fractions of the axes.
    """
    ax.get_ylim()  # That settles the limits.
    heights = (ax.transScale + ax.transLimits).transform(points)[:, 1]
    steps, is_right = step * np.arange(len(points)), column > 0.5
    heights = np.maximum(np.minimum.accumulate(heights + steps) - steps, steps[::-1] + 0.03)
    line = {"arrowstyle": "-", "color": "#BBBBBB", "linewidth": 0.6, "relpos": (1 - is_right, 0.5)}
    texts: list[Text] = [
        ax.annotate(
            name,
            tuple(point),
            (column, height),
            textcoords="axes fraction",
            horizontalalignment="left" if is_right else "right",
            verticalalignment="center",
            fontsize="small",
            arrowprops=line,
        )
        for name, point, height in zip(shortened(names, 20), points, heights)
    ]
    literal(*texts)
    return texts


def _wrapped(text: str, letters: float) -> str:
    """A layout makes room for more lines, but lets one long line run off the figure."""
    return textwrap.fill(text, max(int(letters), 16), max_lines=4, placeholder="...")


def finish(
    ax: Axes,
    x: str,
    y: str,
    heading: str = "",
    entries: Sequence[Entry] = (),
    **legend: Any,
) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    width, height = np.array(ax.bbox.size) / ax.figure.dpi * _LETTERS_AN_INCH
    if not isinstance(ax.yaxis.get_major_formatter(), ScalarFormatter):  # Names take their room.
        width -= 0.7 * max((len(name.get_text()) for name in ax.get_yticklabels()), default=0)
    literal(
        ax.set_xlabel(_wrapped(x, width)),
        ax.set_ylabel(_wrapped(y, height)),
        ax.set_title(_wrapped(heading, width), loc="left", fontsize="medium"),
    )
    if entries:
        # Labels are set afterwards, since a legend passes over any that start with an underscore.
        options = {"frameon": False, "fontsize": "small", "loc": "upper right", **legend}
        if options.get("ncols", 1) > 2 and width < 42:
            options["ncols"] = 2
        if "borderaxespad" in options:  # It is below the label, which may have several lines.
            options["borderaxespad"] += 1.5 * ax.get_xlabel().count("\n")
        room = (1.45 * width / options["ncols"] - 6) if "borderaxespad" in options else width / 2
        drawn = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
        labels = shortened([label for _, label in entries], 3 * max(int(room), 16))
        for text, label in zip(drawn.get_texts(), labels):
            text.set_text(textwrap.fill(label, max(int(room), 16)))
        literal(drawn.get_title(), *drawn.get_texts())
    return ax


def below(n_columns: int) -> Look:
    """A legend's options for sitting under the axes, where it hides nothing."""
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": 4.5,
        "ncols": n_columns,
    }


def beside(title: str, n_entries: int = 0) -> Look:
    """A legend's options for standing to the right of the axes."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    return {"title": short(title), "ncols": 1 + n_entries // 18, **place}


def dots(count: int) -> Look:
    """The more points there are, the smaller and fainter."""
    crowding = min(1, (200 / max(count, 1)) ** 0.5)
    size, alpha = 4 + 18 * crowding, max(0.7 * crowding, 0.15)
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": count > 5000}
