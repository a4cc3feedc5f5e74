"""Parsing one email message: its headers, its text, and a hash of each other part."""

import codecs
import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from email.errors import MessageError
from email.header import decode_header
from email.message import Message
from email.parser import BytesParser
from email.policy import Compat32
from typing import Any, NamedTuple

from docsim.errors import DataError
from docsim.io.encodings import Encoding, web_codec
from docsim.io.formats.citations import Fields
from docsim.io.formats.quoting import (
    html_texts,
    is_footer,
)

MAX_HEADER_LENGTH, MAX_PARAMETERS = 250_000, 200
"""Limits on one header, since Python takes quadratic time for its words and its parameters."""
MAX_NESTING = 100
"""How deep the parts of a message may lie within each other."""

_HEADERS = ("subject", "from", "to", "date", "message-id", "in-reply-to")
_ENCODED_WORDS = re.compile(r"(?:=\?[^?\s]+\?[bq]\?[ ->@-~]*\?=(?:\s+(?==\?))?)+", re.IGNORECASE)
_FOOTER_NAME = re.compile(r"footer|^ATT\d+\.txt$", re.IGNORECASE)
_DATA_URL = re.compile(rb"data:[\w/+.-]+;base64,([\w+/=\s]+)")


class Body(NamedTuple):
    """The text of a MIME part."""

    text: str = ""
    marked: str = ""
    """The same text, with `>` before what the markup shows to be quoted or forwarded."""
    html: str = ""
    """The source of the HTML alternatives that were passed over."""


class _LimitedHeaders(Compat32):
    """The parser's default policy, which is lenient and many times faster than the newer one."""

    def header_source_parse(self, sourcelines: list[str]) -> tuple[str, str]:
        name, value = super().header_source_parse(sourcelines)
        has_parameters = name.lower() in ("content-type", "content-disposition")
        if has_parameters and value.count(";") > MAX_PARAMETERS:
            raise DataError(
                f"{name} has more than {MAX_PARAMETERS} parameters (shorten that header)"
            )
        if len(value) > MAX_HEADER_LENGTH:
            raise DataError(f"a header has more than {MAX_HEADER_LENGTH:,} characters (shorten it)")
        return name, value


class _NestedPart(Message):
    """A part of a message that knows its depth. The parser attaches a part before it reads it."""

    depth = 0

    def attach(self, payload: Any) -> None:
        payload.depth = self.depth + 1
        if payload.depth > MAX_NESTING:
            raise RecursionError
        super().attach(payload)


def parse_message(data: bytes) -> tuple[Fields, Body, list[str]]:
    """Return a message's main headers, its body, and the sorted digests of its other parts.

    A malformed message gives whatever can be parsed, and one that is nested too deeply its source
    as the body. Raises a `DataError` if a header is beyond the limits.
    """
    data = data.removeprefix(codecs.BOM_UTF8)
    parser = BytesParser(_NestedPart, policy=_LimitedHeaders())
    try:
        message = parser.parsebytes(data)
        body, digests = _body(message, marks=True), sorted(_digests(message))
    except DataError:
        raise
    except (RecursionError, MessageError, LookupError, TypeError, ValueError):
        message = parser.parsebytes(data, headersonly=True)
        text = _decoded(re.split(rb"\r?\n\r?\n", data, maxsplit=1)[-1], None)
        body, digests = Body(text, text), []
    return _headers(message), body, digests


def digest(content: str | bytes) -> str:
    """Return a short SHA-256."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:16]


def _headers(message: Message) -> Fields:
    headers = {name.lower(): value for name, value in reversed(list(message.raw_items()))}
    return {name.replace("-", "_"): _header(headers.get(name, "")) for name in _HEADERS}


def _header(raw: str) -> str | None:
    """Decode a header's value as one line, or return None if it is empty."""
    text = _decoded(raw.encode("ascii", "surrogateescape"), None)
    return _ENCODED_WORDS.sub(_decoded_words, " ".join(text.split())).strip() or None


def _decoded_words(match: re.Match[str]) -> str:
    """Decode a run of RFC 2047 words. A character may be split between two of them."""
    try:
        pieces = decode_header(match[0])
    except (MessageError, ValueError):
        return match[0]
    return "".join(it if isinstance(it, str) else _decoded(it, charset) for it, charset in pieces)


def _body(part: Message, marks: bool = False) -> Body:
    """Return the text of a MIME part: one of its alternatives, or else all that it shows inline.

    With `marks`, an enclosed message is marked as quoted.
    """
    content = part.get_payload()
    if not isinstance(content, list):
        text = _text(part) if _is_text(part) and not _is_attachment(part) else ""
        is_html = part.get_content_subtype() == "html"
        return Body(*html_texts(text)) if is_html else Body(text, text)
    parts = [it for it in content if isinstance(it, Message) and not _is_attachment(it)]
    if part.get_content_subtype() == "alternative":
        parts.sort(key=lambda it: it.get_content_type() != "text/plain")
        for at, body in enumerate(_body(it, marks) for it in parts):
            if body.text.strip():
                others = (it for other in parts[at + 1 :] for it in other.walk())
                pages = (_text(it) for it in others if it.get_content_type() == "text/html")
                return body._replace(html=body.html + "".join(pages))
        return Body()
    bodies = [body for it in parts if (body := _body(it, marks)).text.strip()]
    text, marked, html = ("\n".join(filter(None, it)) for it in zip(Body(), *bodies, strict=True))
    if text and marks and part.get_content_maintype() == "message":
        marked = "> " + marked.replace("\n", "\n> ")
    return Body(text, marked, html)


def _digests(part: Message) -> Iterator[str]:
    """Yield a short hash of each file, enclosed message and other part that is not plain body."""
    content, name = part.get_payload(), part.get_filename()
    if isinstance(content, list):
        for inner in (it for it in content if isinstance(it, Message)):
            if part.get_content_type() in ("message/rfc822", "message/global"):
                # By its words, since each program that passes a message on encodes it anew.
                words = [*_headers(inner).values(), *_body(inner).text.split()]
                yield digest(str([words, sorted(_digests(inner))]))
            elif part.get_content_maintype() == "message":  # such as a report of delivery
                yield digest(str([*inner.raw_items(), *_body(inner).text.split()]))
            elif _is_attachment(inner) and inner.get_content_maintype() == "multipart":
                yield from (digest(_body(inner).text), *_digests(inner))
            else:
                yield from _digests(inner)
    elif name and _FOOTER_NAME.search(name) and _is_text(part) and is_footer(_text(part)):
        return
    elif name or _is_attachment(part) or not _is_text(part):
        yield digest(_bytes(part))
    elif part.get_content_subtype() == "html":
        yield from (digest(b"".join(it.split())) for it in _DATA_URL.findall(_bytes(part)))


def _is_text(part: Message) -> bool:
    # A multipart whose boundary never turns up has its whole text as its content.
    kind = part.get_content_type()
    return kind in ("text/plain", "text/html") or kind.startswith("multipart/")


def _bytes(part: Message) -> bytes:
    data = part.get_payload(decode=True)
    return data if isinstance(data, bytes) else b""


def _text(part: Message) -> str:
    return _decoded(_bytes(part), part.get_content_charset())


def _is_attachment(part: Message) -> bool:
    disposition = part.get_content_disposition()
    return disposition == "attachment" or (disposition is None and bool(part.get_filename()))


def _decoded(data: bytes, charset: str | None) -> str:
    """Decode text in its declared character set or, if that is missing or wrong, the likeliest."""
    # ASCII is what a program declares when it does not know.
    if charset and "ascii" not in charset.lower() and (codec := web_codec(charset)):
        with suppress(ValueError):
            return data.decode(codec).encode().decode()
    chunks = Encoding("", None, quiet=True).to_utf8([(data, 0)], whole=True)
    return b"".join(chunk for chunk, _ in chunks).decode(errors="replace")
