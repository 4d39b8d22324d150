"""Colours, axes and text that every figure shares."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import dates, font_manager, pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE = COLOURS[:2]
GREY = "#666666"
Entry = tuple[Artist, str]
"""A line of a legend."""
Panels = Axes | np.ndarray
"""One axes, or an array of them."""
Dash = Literal["-", "--", "-.", ":"]
_DASHES: tuple[Dash, ...] = ("-", "--", "-.", ":")
_MARKERS = "os^Dv<>P"


def group_style(group: int) -> tuple[str, str, Dash]:
    """A colour, a marker and a dash, so that groups differ in print too."""
    return (
        COLOURS[group % len(COLOURS)],
        _MARKERS[group % len(_MARKERS)],
        _DASHES[group % len(_DASHES)],
    )


def axes(ax: Axes | None, height: float = 4.4) -> Axes:
    return pyplot.subplots(figsize=(6.6, height), layout="constrained")[1] if ax is None else ax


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


def finish(
    ax: Axes,
    x: str,
    y: str,
    heading: str = "",
    entries: Sequence[Entry] = (),
    **legend: Any,
) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    literal(
        ax.set_xlabel(x), ax.set_ylabel(y), ax.set_title(heading, loc="left", fontsize="medium")
    )
    if entries:
        # Labels are set afterwards, since a legend passes over any that start with an underscore.
        options = {"frameon": False, "fontsize": "small", "loc": "upper right", **legend}
        drawn = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
        for text, (_, label) in zip(drawn.get_texts(), entries):
            text.set_text(label)
        literal(drawn.get_title(), *drawn.get_texts())
    return ax


def below(n_columns: int) -> dict[str, Any]:
    """A legend's options for sitting under the axes, where it hides nothing."""
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": 4.5,
        "ncols": n_columns,
    }
