"""A report and its figures as one web page, which loads nothing and runs nothing."""

import base64
import html
from collections.abc import Sequence
from typing import NamedTuple

from jaxreg._report.document import WARNINGS, Block, Heading, html_of
from jaxreg._study.finding import Topic

NO_FIGURES = (
    "This page has no figures, because matplotlib is not installed. To add it, run: "
    'pip install "jaxreg[plot]"'
)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 54rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a; background: white;
  font: 16px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { font-size: 1.1rem; margin: 1.8rem 0 0.4rem; break-after: avoid; }
.answer p { font-size: 1.08rem; }
.warnings { border-left: 4px solid #d55e00; padding-left: 1rem; }
table { border-collapse: collapse; font-size: 0.88rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.55rem; white-space: nowrap; }
th { border-bottom: 1px solid; }
tbody tr:nth-child(even) { background: #f3f3f3; }
figure { margin: 1.5rem 0; }
p:has(+ div) { break-after: avoid; }
figure, tr { break-inside: avoid; }
figcaption { font-size: 0.88rem; color: #555; }
img { max-width: 100%; }
@media print {
  body { max-width: none; margin: 0; font-size: 10pt; }
  table, figcaption { font-size: 8pt; }
  .answer p { font-size: inherit; }
  th, td { white-space: normal; overflow-wrap: normal; }
  div { overflow: visible !important; }
  img { max-height: 10cm; }
}
"""


class Picture(NamedTuple):
    svg: bytes
    caption: str
    topic: Topic


def _figure(picture: Picture) -> str:
    """As an image, in which a browser runs nothing."""
    source, caption = base64.b64encode(picture.svg).decode(), html.escape(picture.caption)
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def as_page(blocks: Sequence[Block], pictures: Sequence[Picture]) -> str:
    """Each figure ends the section on its topic. If there is none, it follows the answer."""
    headings = {i: block for i, block in enumerate(blocks) if isinstance(block, Heading)}
    starts, start_of = list(headings), {heading.topic: i for i, heading in headings.items()}
    sections = []
    for start, end in zip(starts, [*starts[1:], len(blocks)]):
        is_warning = headings[start].text == WARNINGS
        kind = "answer" if start == 0 else "warnings" if is_warning else "details"
        content = [html_of(block, "h2" if start else "h1") for block in blocks[start:end]]
        content += [_figure(each) for each in pictures if start_of.get(each.topic, 0) == start]
        sections.append(f'<section class="{kind}">{"".join(content)}</section>')
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(headings[0].text)}</title><style>{_STYLE}</style></head><body>",
        *sections,
        "</body></html>\n",
    ]
    return "\n".join(lines)
