"""Extracting the text of HTML pages, and checking for the libraries that PDF and Word need."""

import codecs
import re
from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from html.parser import HTMLParser
from importlib.util import find_spec

from docsim.errors import DataError, UsageError
from docsim.io.encodings import web_codec

INSTALL_REMEDY = (
    "PDF and Word files need the extra docsim[documents]. Run: pip install pypdfium2 python-docx"
)
_LIBRARIES = {".pdf": "pypdfium2", ".docx": "docx"}
_CHARSET = re.compile(
    rb"""<!--.*?(?:-->|\Z)|<(?:meta[^<>]+charset|\?xml[^<>]+encoding)\s*=\s*+["']?\s*([\w.:-]+)""",
    re.IGNORECASE | re.DOTALL,
)
_MAX_HEAD_BYTES = 1 << 16
_LONG_REFERENCE = re.compile(r"&#(?=[0-9]{9})0*([0-9]{1,8})[0-9]*")
# At each tag or comment that is never closed, Python's parser may search the rest of the page.
MAX_SEARCHES, FREE_SEARCH_LENGTH = 500, 200_000_000
"""How often a page may be searched for the end of a comment, and how many characters besides."""
_SEARCHES_FOR_TAG = 50  # which is that much slower


def _tags(names: str) -> frozenset[str]:
    return frozenset(names.split())


_NEVER_SHOWN = _tags("script style title iframe datalist")
_EMPTY = _tags(
    "area base basefont bgsound br col embed frame hr image img input keygen link meta param "
    "source track wbr"
)
# These join the words around them; every other element breaks the line.
_INLINE = _tags(
    "a abbr b bdi bdo big cite code data del dfn em font i ins kbd mark q s samp small span strike "
    "strong sub sup time tt u var wbr script style"
)
_HEADINGS = _tags("h1 h2 h3 h4 h5 h6")
_BLOCKS = _HEADINGS | _tags(
    "address article aside blockquote center dd details dialog dir div dl dt fieldset figcaption "
    "figure footer form header hgroup hr li listing main menu nav ol p pre search section summary "
    "table ul xmp"
)
_TABLES = _tags("table template")
_SECTIONS = _TABLES | _tags("thead tbody tfoot")
_CELLS = _tags("td th caption")
_SCOPES = _TABLES | _CELLS | _tags("object applet marquee")
# A part of a table ends all that is open within the nearest of its possible parents.
_TABLE_PARENTS = {
    **dict.fromkeys(_tags("caption colgroup col thead tbody tfoot"), _TABLES),
    **dict.fromkeys(("td", "th"), _SECTIONS | {"tr"}),
    "tr": _SECTIONS,
}
_GRID = _tags("table thead tbody tfoot tr colgroup")
_LISTS = _SCOPES | (_BLOCKS - {"address", "div", "p"})
# The end tags that the HTML standard implies: the start tags that do, the elements that they end,
# and the elements that shield those.
_IMPLIED_ENDS = (
    ({"li"}, {"li"}, _LISTS),
    ({"dd", "dt"}, {"dd", "dt"}, _LISTS),
    (_BLOCKS, {"p"}, _SCOPES | {"button"}),
    (_HEADINGS, _HEADINGS, _SCOPES | _BLOCKS),
    ({"table"}, {"table"}, _SCOPES),
    ({"option", "optgroup"}, {"option"}, _SCOPES),
    ({"optgroup"}, {"optgroup"}, _SCOPES),
    ({"input", "select", "textarea"}, {"select"}, _SCOPES),
    ({"rb", "rp", "rt"}, {"rb", "rp", "rt"}, _SCOPES | {"ruby"}),
    *(({tag}, {tag}, _SCOPES) for tag in ("a", "button", "nobr")),
)
_ENDED_BY = {
    tag: [(ended, shields) for starts, ended, shields in _IMPLIED_ENDS if tag in starts]
    for tags, _, _ in _IMPLIED_ENDS
    for tag in tags
}
_MAX_DEPTH = 200  # that is searched for an open element
_HIDING_STYLE = re.compile(r"(?<![\w-])(display\s*:\s*none|visibility\s*:\s*hidden)", re.IGNORECASE)
_SHOWING_STYLE = re.compile(r"(?<![\w-])display\s*:(?!\s*none)", re.IGNORECASE)
_STREAMED_ID = re.compile(r"S:[\da-f]+$")  # React's
_UNTYPED_INPUTS = _tags("hidden password checkbox radio file image submit reset button")


def declared_text(page: bytes, charset: str | None = None) -> str | None:
    """Decode a page as it declares, with U+FFFD for a few stray bytes, as in a browser.

    A `charset` from outside the page, as from an HTTP header, comes before the page's own.
    Returns None if it has a byte-order mark, is valid UTF-8, or names no charset that fits it.
    """
    with suppress(UnicodeDecodeError):
        page.decode()
        return None
    labels = [charset, *(label.decode() for label in _CHARSET.findall(page, 0, _MAX_HEAD_BYTES))]
    name = next(filter(None, map(web_codec, filter(None, labels))), "utf-8")
    if name.startswith("utf") or page.startswith(codecs.BOM_UTF8):
        return None
    # The Big5 of browsers has the characters of both Hong Kong and Windows.
    names = [name, "cp950"] if name == "big5hkscs" else [name]
    text = min((page.decode(it, "replace") for it in names), key=lambda it: it.count("\ufffd"))
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return text if text.count("\ufffd") <= max(2, beyond_ascii // 20) else None


def visible_text(page: str) -> str:
    """Return the text that a browser would show of an HTML page.

    That includes hidden content which a script or a click is there to show. Raises a `DataError`
    if so many tags are never closed that parsing would take quadratic time.
    """
    # The parser gives up at marked sections that it does not know, which Word writes.
    page = re.sub(r"<!(?:\[(?!CDATA\[))++", "<!", with_short_references(page))
    end = page.rfind(">") + 1
    if page.count("<", end) > 1:  # none of them starts a tag
        page = page[:end] + page[end:].replace("<", "&lt;")
    parser = _VisibleText()
    parser.parse(page)
    lines = (" ".join(line.split()) for line in parser.text().split("\n"))
    return "\n".join(filter(None, lines))


def with_short_references(text: str) -> str:
    """Respell references such as `&#000065;` in 8 digits, since `html.unescape` fails on many."""
    return _LONG_REFERENCE.sub(r"&#\1", text)


@dataclass(eq=False)
class _Cover:
    """What hides an element's content, unless the rest of the page shows that it is lifted."""

    outer: "_Cover | None"
    is_fixed: bool
    is_lifted: bool = False
    holds_main: bool = False


class _VisibleText(HTMLParser):
    """A parser that collects pieces of text, each with the innermost cover that it is under."""

    def __init__(self) -> None:
        super().__init__()
        self._pieces: list[tuple[str, _Cover | None]] = []
        self._covers: list[_Cover] = []
        self._open: list[str] = [""]
        self._under: list[_Cover | None] = [None]  # the cover of each open element's content
        self._ids: dict[str, _Cover] = {}  # of what was hidden since the last piece of visible text
        self._has_script = False
        self._lines: list[str] = []  # of the page, once the parser is at what it could not close
        self._searches_left = 0

    def parse(self, page: str) -> None:
        self.feed(page)  # which stops at the first tag or comment that is never closed
        self._lines = page.split("\n")
        self._searches_left = MAX_SEARCHES + FREE_SEARCH_LENGTH // max(1, len(page))
        self.close()

    def text(self) -> str:
        shown: set[_Cover | None] = {None}
        for cover in self._covers:
            is_lifted = cover.is_lifted or (cover.holds_main and self._has_script)
            if is_lifted and not cover.is_fixed and cover.outer in shown:
                shown.add(cover)
        return "".join(text for text, cover in self._pieces if cover in shown)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in _TABLE_PARENTS:
            if not (parent := self._find(_TABLE_PARENTS[tag])):
                self._break_at(tag)
                return
            self._close(parent + 1)
            if tag in ("tr", "td", "th") and self._open[-1] == "table":
                self.handle_starttag("tbody", [])
            if tag in ("td", "th") and self._open[-1] in _SECTIONS:
                self.handle_starttag("tr", [])
        if tag == "form" and (self._find({"form"}) or self._find(_GRID, _CELLS)):
            return  # a browser leaves a form empty in another form, or between cells
        for ended, shields in _ENDED_BY.get(tag, ()):
            if at := self._find(ended, shields):
                self._close(at)
        outer = self._under[-1] if tag in _TABLE_PARENTS else self._cover()
        attributes = {name: value or "" for name, value in attrs}
        cover = self._new_cover(tag, attributes, outer) or outer
        self._has_script |= tag == "script"
        if cover:
            cover.holds_main |= tag in ("main", "article", "h1")
            # React streams a row of a table as the child of a hidden one.
            cover.is_lifted |= bool(_STREAMED_ID.search(attributes.get("id", "")))
        self._pieces.append(("" if tag in _INLINE else "\n", cover))
        if tag == "input" and attributes.get("type", "").lower() not in _UNTYPED_INPUTS:
            self._pieces.append((attributes.get("value", "") + "\n", cover))
        if tag not in _EMPTY:
            self._open.append(tag)
            self._under.append(cover)

    def handle_endtag(self, tag: str) -> None:
        if self._open[-1] == tag:
            self._close(len(self._open) - 1)
            return
        shields = _TABLES if tag == "table" or tag in _TABLE_PARENTS else _SCOPES
        is_enclosing = tag in ("template", "noscript", *_NEVER_SHOWN)
        at = self._find(
            _HEADINGS if tag in _HEADINGS else {tag}, set() if is_enclosing else shields
        )
        if not at:
            self._break_at(tag)
        elif is_enclosing or tag in _BLOCKS or tag in _TABLE_PARENTS or tag in ("button", *_SCOPES):
            self._close(at)
        else:
            self._close_across_blocks(at)

    def handle_data(self, data: str) -> None:
        if self._lines and data.startswith("<") and data != "<":
            self._count_search(_SEARCHES_FOR_TAG if data[1].isalpha() else 1)
        if self._open[-1] == "script":  # as in a streamed page, it may show what is just before it
            for name in re.findall(r"""(?<=["'#])[\w:.-]+(?=["'])""", data) if self._ids else ():
                if name in self._ids:
                    self._ids[name].is_lifted = True
        if not (cover := self._cover()) and data.strip():
            self._ids.clear()
        self._pieces.append((data if "pre" in self._open[-3:] else data.replace("\n", " "), cover))

    def _count_search(self, cost: int) -> None:
        """Count markup that the parser gave up as text, unless it was written with `&lt;`."""
        line, column = self.getpos()
        self._searches_left -= cost * self._lines[line - 1].startswith("<", column)
        if self._searches_left < 0:
            raise DataError(
                "the HTML has more tags or comments that are never closed than the limit for its "
                f"size, the last in its line {line:,} (close or remove them)"
            )

    def _new_cover(
        self, tag: str, attributes: dict[str, str], outer: _Cover | None
    ) -> _Cover | None:
        """Return the cover of an element that is hidden, and None for any other."""
        style = attributes.get("style", "")
        hides = (style and _HIDING_STYLE.search(style)) or (
            attributes.get("hidden", "until-found") != "until-found"
            and not _SHOWING_STYLE.search(style)
        )
        # A page that hides its whole body shows it again by script, and a tab opens on a click.
        if tag in ("html", "head", "body") or attributes.get("role") == "tabpanel":
            hides = False
        if tag == "template":
            is_shadow = "shadowrootmode" in attributes or "shadowroot" in attributes
            hides = not is_shadow and self._open[-1] != "turbo-stream"
        if not (hides or tag == "noscript" or tag in _NEVER_SHOWN):
            return None
        self._covers.append(cover := _Cover(outer, is_fixed=tag in _NEVER_SHOWN))
        if name := attributes.get("id"):
            self._ids[name] = cover
        return cover

    def _cover(self) -> _Cover | None:
        """Return the cover of new content. A browser moves what is in no cell out of its table."""
        table = self._find({"table"}, _SCOPES) if self._open[-1] in _GRID else 0
        return self._under[table - 1] if table else self._under[-1]

    def _find(self, tags: Set[str], shields: Set[str] = frozenset()) -> int:
        """Return the position of the innermost open element of `tags`; 0 if none is in reach."""
        for at in range(len(self._open) - 1, max(0, len(self._open) - _MAX_DEPTH), -1):
            if self._open[at] in tags:
                return at
            if self._open[at] in shields:
                break
        return 0

    def _close(self, at: int) -> None:
        while len(self._open) > at:
            self._break_at(self._open.pop())
            self._under.pop()

    def _close_across_blocks(self, at: int) -> None:
        """Close an element. The blocks within it stay open, as in `<b><p></b>`."""
        inner = zip(self._open[at + 1 :], self._under[at + 1 :], self._under[at:-1], strict=True)
        blocks = [(tag, cover is not outer and cover) for tag, cover, outer in inner]
        blocks = [(tag, own) for tag, own in blocks if tag in _BLOCKS]
        if blocks:
            del self._open[at:], self._under[at:]
        self._close(at)
        for tag, own in blocks:
            self._open.append(tag)
            self._under.append(own or self._under[-1])

    def _break_at(self, tag: str) -> None:
        if tag not in _INLINE:
            self._pieces.append(("\n", self._under[-1]))


@cache
def can_read(suffix: str) -> bool:
    """Return whether the library that files with this extension need, if any, is installed."""
    try:
        return suffix not in _LIBRARIES or find_spec(_LIBRARIES[suffix]) is not None
    except ImportError:
        return False


def require_library(name: str, suffix: str) -> None:
    if not can_read(suffix):
        raise UsageError(f"{name} needs a package that is not installed. {INSTALL_REMEDY}")
