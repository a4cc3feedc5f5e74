"""Extracting the text of HTML pages, and of PDF and Word files through the `documents` extra."""

import codecs
import io
import re
import threading
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cache
from html.parser import HTMLParser
from importlib.util import find_spec
from typing import Any

from docsim.errors import DataError, UsageError
from docsim.io.formats.source import too_large

_UNSEEN = frozenset(["script", "style", "template", "title", "noscript", "iframe", "datalist"])
_EMPTY = re.compile("area|base|br|col|embed|hr|img|input|link|meta|source|track|wbr")
# These join the words around them; every other element breaks the line.
_INLINE = re.compile(
    "a|abbr|b|bdi|bdo|big|cite|code|data|del|dfn|em|font|i|ins|kbd|mark|q|s|samp|small|span|strike"
    "|strong|sub|sup|time|tt|u|var|wbr|script|style"
)
# A missing end tag is allowed for these, so it must not hide the rest of the page.
_ENDED_BY_SIBLING = frozenset(["p", "li", "dt", "dd", "tr", "td", "th", "option"])
_HIDING_STYLE = re.compile(r"display\s*:\s*none|visibility\s*:\s*hidden", re.IGNORECASE)
_CHARSET = re.compile(
    rb"""<(?:meta[^>]+charset|\?xml[^>]+encoding)\s*=\s*["']?([\w-]+)""", re.IGNORECASE
)
INSTALL_REMEDY = (
    "PDF and Word files need the extra docsim[documents]. Run: pip install pypdfium2 python-docx"
)
_LIBRARIES = {".pdf": "pypdfium2", ".docx": "docx"}
_PDFIUM_LOCK = threading.Lock()  # pdfium is not thread-safe, even for different documents
_MAX_STAMP_LENGTH = 100
_WORD = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
_WORD_TEXTS = (f"{_WORD}t", "{http://schemas.openxmlformats.org/officeDocument/2006/math}t")
_WORD_MARKS = {"p": "\n", "br": "\n", "cr": "\n", "tab": "\t", "noBreakHyphen": "-"}
# Formatting, text that was deleted or moved away, and the second copy of a text box.
_WORD_UNSEEN = ("pPr", "del", "moveFrom", "Fallback")


def declared_encoding(page: bytes) -> str | None:
    """Return the encoding that a page declares, or None if the page is valid UTF-8 anyway."""
    with suppress(UnicodeDecodeError):
        page.decode()
        return None
    match = _CHARSET.search(page, 0, 4096)
    try:
        name = codecs.lookup(match[1].decode()).name if match else None
        "a".encode(name or "ascii")
    except (LookupError, ValueError):
        return None
    # Browsers take these as their Windows supersets.
    wider = {"iso8859-1": "cp1252", "ascii": "cp1252", "gb2312": "gb18030", "shift_jis": "cp932"}
    return None if name is None or name.startswith("utf") else wider.get(name, name)


def visible_text(page: str) -> str:
    """Return the text that a browser would show of an HTML page."""
    parser = _VisibleText()
    # The parser gives up at marked sections that it does not know, which Word writes.
    parser.feed(re.sub(r"<!\[(?!CDATA\[)", "<!", page))
    parser.close()
    lines = (" ".join(line.split()) for line in "".join(parser.pieces).split("\n"))
    return "\n".join(filter(None, lines))


class _VisibleText(HTMLParser):
    """A parser that collects the `pieces` of text outside hidden elements."""

    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self._open: list[str] = []
        self._hidden_from: int | None = None  # the position in `_open` of the hiding element

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in _ENDED_BY_SIBLING and self._open[-1:] == [tag]:
            self.handle_endtag(tag)
        self._break_at(tag)
        if _EMPTY.fullmatch(tag):
            return
        attributes = dict(attrs)
        hides = "hidden" in attributes or _HIDING_STYLE.search(attributes.get("style") or "")
        # A page that hides its whole body shows it again by script.
        if self._hidden_from is None and (
            tag in _UNSEEN or (hides and tag not in ("html", "body"))
        ):
            self._hidden_from = len(self._open)
        self._open.append(tag)

    def handle_endtag(self, tag: str) -> None:
        if tag in self._open[-200:]:
            while self._open.pop() != tag:
                pass
        self._break_at(tag)
        if self._hidden_from is not None and len(self._open) <= self._hidden_from:
            self._hidden_from = None

    def handle_data(self, data: str) -> None:
        if self._hidden_from is None:
            self.pieces.append(data if "pre" in self._open[-3:] else data.replace("\n", " "))

    def _break_at(self, tag: str) -> None:
        if self._hidden_from is None and not _INLINE.fullmatch(tag):
            self.pieces.append("\n")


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


def pdf_text(data: bytes, max_size: int) -> str:
    """Return a PDF's text layer, or "" for a scan, which has at most a stamp or a page number."""
    import pypdfium2 as pdfium

    texts, scans, size = [], 0, 0
    try:
        with _PDFIUM_LOCK, closing(pdfium.PdfDocument(data)) as pdf:
            for page in pdf:
                with closing(page), closing(page.get_textpage()) as layer:
                    texts.append(layer.get_text_bounded())
                    scans += len(texts[-1]) <= _MAX_STAMP_LENGTH and _is_picture(page)
                if (size := size + len(texts[-1])) > max_size:
                    raise DataError(too_large(max_size))
    except pdfium.PdfiumError as error:
        cause = "has a password" if "password" in str(error) else "is damaged, or is no PDF"
        raise DataError(f"this file {cause}") from error
    if 2 * scans > len(texts):
        return ""
    # pdfium marks a hyphen at the end of a line with one of two characters.
    return "\n".join(texts).replace("\r\n", "\n").replace("\x02", "").replace("\ufffe", "").strip()


def _is_picture(page: Any) -> bool:
    """Return whether images cover over a quarter of a page, which a logo does not."""
    from pypdfium2.raw import FPDF_PAGEOBJ_IMAGE

    bounds = [image.get_bounds() for image in page.get_objects([FPDF_PAGEOBJ_IMAGE])]
    area = sum((right - left) * (top - bottom) for left, bottom, right, top in bounds)
    return bool(4 * area > page.get_width() * page.get_height())


def word_text(data: bytes, max_size: int) -> str:
    """Return a Word file's body in reading order, with its tables and text boxes.

    Tracked changes count as accepted.
    """
    import docx

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        body = docx.Document(io.BytesIO(data)).element.body if size <= max_size else None
    except Exception as error:  # zipfile, zlib, lxml and python-docx share no base error
        raise DataError("this file is damaged, has a password, or is no Word document") from error
    if size > max_size:
        raise DataError(too_large(max_size))
    lines = "".join(() if body is None else _word_pieces(body)).split("\n")
    return "\n".join(filter(str.strip, lines))


def _word_pieces(element: Any) -> Iterator[str]:
    for child in element:
        name = str(child.tag).rpartition("}")[2]
        if child.tag in _WORD_TEXTS:
            yield child.text or ""
        elif name not in _WORD_UNSEEN:
            yield "\n" * (name == "p")
            yield from _word_pieces(child)
            yield _WORD_MARKS.get(name, "")
