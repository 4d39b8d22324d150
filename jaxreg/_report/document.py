"""A report's blocks, laid out as plain text or as HTML."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxreg._study.finding import Topic

WIDTH, MAX_ROWS = 96, 20


class Heading(NamedTuple):
    text: str
    topic: Topic | None = None
    """A page puts the figures on it at the end of this section."""


WARNINGS = "Warnings"


class Table(NamedTuple):
    """The first `n_labels` columns are text, aligned left, and so is the last if `ends_in_text`."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int = 1
    ends_in_text: bool = False

    def is_text(self, column: int) -> bool:
        return column < self.n_labels or (self.ends_in_text and column == len(self.header) - 1)


Block = Heading | Table | str
"""A report's first block is its title, and its opening runs from there to the next heading."""


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _table_lines(table: Table) -> list[str]:
    rows = [table.header, *table.rows]
    widths = [max(map(_width, column)) for column in zip(*rows)]

    def cell(column: int, text: str) -> str:
        padding = " " * (widths[column] - _width(text))
        return text + padding if table.is_text(column) else padding + text

    return [("  " + "  ".join(cell(*place) for place in enumerate(row))).rstrip() for row in rows]


def _paragraph(text: str) -> list[str]:
    """An equation stays on one line. Labels have no control characters to clash with the glue."""
    wrapper = textwrap.TextWrapper(WIDTH, "  ", "    ", break_on_hyphens=False)
    lines = wrapper.wrap(re.sub(r"(\bF\(\S+,) ", "\\1\0", text).replace(" = ", "\0=\0"))
    return [line.replace("\0", " ") for line in lines]


def as_text(blocks: Sequence[Block]) -> str:
    lines: list[str] = []
    for block in blocks:
        if isinstance(block, Heading):
            lines += ["", *textwrap.wrap(block.text, WIDTH)]
        elif isinstance(block, Table):
            lines += _table_lines(block)
        else:
            lines += _paragraph(block)
    return "\n".join(lines).lstrip("\n")


def _html_row(table: Table, tag: str, cells: Sequence[str]) -> str:
    sides = ("left" if table.is_text(column) else "right" for column in range(len(cells)))
    aligned = (
        f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
        for side, text in zip(sides, cells)
    )
    return f"<tr>{''.join(aligned)}</tr>"


def html_of(block: Block, heading: str = "h4") -> str:
    if isinstance(block, Heading):
        return f"<{heading}>{html.escape(block.text)}</{heading}>"
    if isinstance(block, Table):
        head = _html_row(block, "th", block.header)
        body = "".join(_html_row(block, "td", cells) for cells in block.rows)
        table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
        return f'<div style="overflow-x:auto">{table}</div>'
    return f"<p>{html.escape(block)}</p>"


def as_html(blocks: Sequence[Block]) -> str:
    """For a notebook."""
    body = "\n".join(map(html_of, blocks))
    # The classes stop a notebook from typesetting labels with dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def section(title: str, blocks: Iterable[Block], topic: Topic | None = None) -> list[Block]:
    """Nothing, if there is nothing to put under the title."""
    content = list(blocks)
    return [Heading(title, topic), *content] if content else []


def first_rows(table: Table, source: str, most: int = MAX_ROWS) -> list[Block]:
    """A table cut short, with a pointer to the analysis's table that has the rest."""
    n_more = len(table.rows) - most
    if n_more <= 0:
        return [table]
    return [
        table._replace(rows=table.rows[:most]),
        f"{n_more:,} more are in the table of {source}.",
    ]
