"""Reading what a page or a view holds, and data that tries to be markup."""

from collections import defaultdict
from html.parser import HTMLParser

HOSTILE = "</script><script>window.ran=1</script>\"'><img src=x onerror=ran=1>&amp;"


class Parsed(HTMLParser):
    """`texts` has the text of each element, by its tag and by each `.class`."""

    def __init__(self, markup):
        super().__init__()
        self._pieces, self.attributes, self._open = defaultdict(list), defaultdict(list), []
        self.feed(markup)
        assert not self._open

    def texts(self, key):
        return ["".join(pieces) for pieces in self._pieces[key]]

    def handle_starttag(self, tag, attrs):
        pieces = []
        for key in [tag, *(f".{name}" for name in dict(attrs).get("class", "").split())]:
            self._pieces[key].append(pieces)
            self.attributes[key].append(dict(attrs))
        if tag not in ("meta", "link", "input"):
            self._open.append((tag, pieces))

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        for _, pieces in self._open:
            pieces.append(data)


def page_of(result, folder):
    result.save_report(folder / "report.html")
    assert (folder / "report.html").stat().st_size < 5_000_000
    return Parsed((folder / "report.html").read_bytes().decode())


def hostile_rows():
    """Two labels and two clusters, and a row of each with the other's label."""
    rows = [
        {"text": f"{HOSTILE} {topic * 9} {number}", "label": f"{topic}{HOSTILE}"}
        for topic in ("kite ", "heron ")
        for number in range(6)
    ]
    rows[0]["label"], rows[-1]["label"] = rows[-1]["label"], rows[0]["label"]
    return [{"id": f"{number}{HOSTILE}", **row} for number, row in enumerate(rows)]
