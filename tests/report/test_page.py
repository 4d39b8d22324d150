import base64
import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
from matplotlib import pyplot

import jaxreg
from tests.helpers import real

TAGS = "html head meta title style body section h1 h2 p div table thead tbody tr th td"
HOSTILE = ["</title><script>alert(1)</script>", '"><img src=x onerror=alert(1)>$']


class Page(HTMLParser):
    def __init__(self, analysis):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(analysis.to_html())
        sources = [value for name, value in self.attributes if name == "src"]
        self.images = [
            base64.b64decode(s.removeprefix("data:image/svg+xml;base64,"), validate=True)
            for s in sources
        ]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.text += text


def test_the_page_is_self_contained_and_text_stays_text():
    data = jaxreg.datasets.rogosa()
    data["y"][0] += 30  # For a warning
    table = {HOSTILE[0]: data["y"], "x": data["x"], "g": np.repeat(HOSTILE, 10)}
    page = Page(jaxreg.analyze(table, y=HOSTILE[0], x="x", group="g"))
    assert page.tags == {*TAGS.split(), "figure", "figcaption", "img"}
    names = {"lang", "charset", "http-equiv", "content", "name", "class", "style", "alt", "src"}
    assert {name for name, _ in page.attributes} == names
    assert all(label in page.text for label in HOSTILE)
    order = "Warnings.*Lines.*each group's line.*Where they differ.*dotted.*Tests.*Methods"
    assert re.search(f"The data do not show.*{order}", page.text, re.S)
    assert len(page.images) == 2
    for image in page.images:
        assert not any(node.tag.endswith("script") for node in ElementTree.fromstring(image).iter())
    assert not pyplot.get_fignums()


def test_figures_follow_what_could_be_compared():
    table, roles = real("penguins")
    assert len(Page(jaxreg.analyze(table, **roles)).images) == 4
    nothing = Page(jaxreg.analyze(table, **roles, by="bill_length_mm"))
    assert (nothing.images, "could not be" in nothing.text) == ([], True)


def test_without_matplotlib(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("jaxreg.plot")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = Page(jaxreg.analyze(jaxreg.datasets.rogosa(), y="y", x="x", group="group"))
    assert page.tags == {*TAGS.split()}
    assert "no figures, because matplotlib is not installed" in page.text
    assert 'pip install "jaxreg[plot]"' in page.text


def test_pages_made_in_several_threads_are_the_same():
    def page(offset):
        data = jaxreg.datasets.rogosa()
        return jaxreg.analyze(
            data | {"y": data["y"] + offset}, y="y", x="x", group="group"
        ).to_html()

    settings, filters = dict(pyplot.rcParams), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        pages = list(pool.map(page, [0, 1, 0, 1]))
    assert pages == [page(0), page(1)] * 2
    assert (dict(pyplot.rcParams), warnings.filters) == (settings, filters)
