"""Reading plots, and HTML as a browser would, and names that try to break it."""

from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

from matplotlib import pyplot

NAME, COLUMN, WORD = '</svg><script>alert("$a_$")</script>', "<i>位置</i> $x_$", "<u>&$_$"


def panels(result):
    """The axes of a result's plot. Drawing them as well would take five times as long."""
    figure = result.plot()
    pyplot.close(figure)
    return figure.axes


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(markup if isinstance(markup, str) else markup.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            assert name != "href" and not name.startswith("on")
            if name == "src":
                svg = b64decode(value.removeprefix("data:image/svg+xml;base64,"), validate=True)
                self.images.append("".join(ElementTree.fromstring(svg).itertext()))

    def handle_data(self, data):
        self.text += data
