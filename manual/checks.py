"""Checks of the built site: the references are complete, and all that a page needs is there."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The words of a page's article, and the anchors and addresses of the whole page."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.words: set[str] = set()
        self.anchors: set[str | None] = set()
        self.addresses: list[tuple[str, str]] = []  # each with its tag
        self._in_article = False
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self._in_article |= tag == "article"
        self.anchors.add(dict(attrs).get("id"))
        self.addresses += [(tag, it) for name, it in attrs if name in ("href", "src") and it]

    def handle_endtag(self, tag: str) -> None:
        self._in_article &= tag != "article"

    def handle_data(self, data: str) -> None:
        if self._in_article:
            self.words.update(re.findall(r"[\w+-]+", data))


read = cache(Page)


def omissions(site: Path, surface: Iterable[str]) -> Iterator[str]:
    """Name the lines of `tests/surface.txt` that the page of their command or name lacks."""
    reference = site / "docs" / "reference"
    for line in surface:
        if found := re.fullmatch(r"docsim((?: \w+)*)( -.*)?", line):
            page, words = "-".join(found[1].split()) or "index", (found[2] or "").split()
            if not words and any(reference.glob(f"commands/{page}-*.html")):
                continue  # a group, whose commands have the pages
            paths = [reference / "commands" / f"{page}.html"]
        elif found := re.match(r"(docsim(?:\.(?:lsh|neighbors|plot)\b)?\.\w+)(.*)", line):
            words = re.findall(r"[a-zA-Z_]\w*", found[2].partition("=")[0])
            paths = [reference / "python" / f"{found[1]}{end}.html" for end in ("", "-class")]
        else:
            continue  # a column of an output
        if not any(path.exists() and read(path).words.issuperset(words) for path in paths):
            yield f"The reference lacks {line}"


def bad_addresses(site: Path) -> Iterator[str]:
    """Name what a page loads from the network, and its links to missing files or anchors."""
    for path in sorted(site.rglob("*.html")):
        for tag, address in read(path).addresses:
            parts = urlsplit(address)
            if parts.scheme or parts.netloc:
                if tag != "a" and parts.scheme != "data":
                    yield f"{path} loads {address}"
                continue
            target = (path.parent / unquote(parts.path)).resolve() if parts.path else path
            anchor = unquote(parts.fragment)
            if not target.exists() or (anchor and anchor not in read(target).anchors):
                yield f"{path} has a broken link to {address}"
