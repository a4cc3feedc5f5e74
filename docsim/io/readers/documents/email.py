"""The headers and the body of an email message."""

import codecs
import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from email.errors import MessageError
from email.header import decode_header
from email.message import Message
from email.parser import BytesParser

from docsim.io.encodings import Encoding
from docsim.io.readers.codes import with_code
from docsim.io.readers.documents.html import visible_text

_HEADERS = ("subject", "from", "to", "date", "message-id")
_ENCODED_WORDS = re.compile(r"(?:=\?[^?\s]+\?[bq]\?[ ->@-~]*\?=(?:\s+(?==\?))?)+", re.IGNORECASE)
# Mail programs name these character sets, and write their Windows supersets.
_SUPERSETS = {
    "iso8859-1": "cp1252",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
    "iso2022_jp": "iso2022_jp_ext",
}


def message_fields(data: bytes) -> dict[str, str | None]:
    """The `subject`, `from`, `to`, `date`, `message_id` and `body`; `None` for what is missing.

    Attachments are not read. A malformed message gives whatever can be made out.
    """
    data = data.removeprefix(codecs.BOM_UTF8)
    # The parser's default policy, compat32, is lenient and many times faster than the newer one.
    try:
        message = BytesParser().parsebytes(data)
        body = _body(message)
    except (RecursionError, MessageError, LookupError, TypeError, ValueError):
        message = BytesParser().parsebytes(data, headersonly=True)
        body = _decoded(re.split(rb"\r?\n\r?\n", data, maxsplit=1)[-1], None)
    headers = {name.lower(): value for name, value in reversed(list(message.raw_items()))}
    fields = {name.replace("-", "_"): _header(headers.get(name, "")) for name in _HEADERS}
    return fields | {"body": body.replace("\r\n", "\n").strip() or None}


def attachment_digests(message: bytes) -> str | None:
    """A short SHA-256 of each attached file."""
    if not re.search(rb"(?i)name\*?\d*\*?=", message):
        return None
    try:
        parts = [part for part in BytesParser().parsebytes(message).walk() if part.get_filename()]
    except (RecursionError, LookupError, TypeError, ValueError):
        return None
    contents = (part.get_payload(decode=True) for part in parts)
    digests = (hashlib.sha256(it).hexdigest()[:16] for it in contents if isinstance(it, bytes))
    return " ".join(sorted(digests)) or None


def message_text(fields: Mapping[str, str | None]) -> str:
    """The subject and the body, with a code that keeps different `attachments` apart."""
    text = "\n".join(filter(None, [fields["subject"], fields["body"]]))
    return with_code(text, fields["attachments"], decisive=True) if fields["attachments"] else text


def _header(raw: str) -> str | None:
    text = _decoded(raw.encode("ascii", "surrogateescape"), None)
    return _ENCODED_WORDS.sub(_decoded_words, " ".join(text.split())).strip() or None


def _decoded_words(match: re.Match[str]) -> str:
    """A run of RFC 2047 words. A character may be split between two of them."""
    try:
        pieces = decode_header(match[0])
    except (MessageError, ValueError):
        return match[0]
    return "".join(it if isinstance(it, str) else _decoded(it, charset) for it, charset in pieces)


def _body(part: Message) -> str:
    """The text of a MIME part: one of its alternatives, or else all that it shows inline."""
    content = part.get_payload()
    if isinstance(content, list):
        parts = [it for it in content if isinstance(it, Message) and not _is_attachment(it)]
        if part.get_content_subtype() == "alternative":
            parts.sort(key=lambda it: it.get_content_type() != "text/plain")
            return next(filter(str.strip, map(_body, parts)), "")
        return "\n".join(filter(str.strip, map(_body, parts)))
    # A multipart whose boundary never turns up has its whole text as its content.
    is_text = part.get_content_type() in ("text/plain", "text/html")
    if _is_attachment(part) or not (is_text or part.get_content_maintype() == "multipart"):
        return ""
    data = part.get_payload(decode=True)
    text = _decoded(data, part.get_content_charset()) if isinstance(data, bytes) else ""
    return visible_text(text) if part.get_content_subtype() == "html" else text


def _is_attachment(part: Message) -> bool:
    disposition = part.get_content_disposition()
    return disposition == "attachment" or (disposition is None and bool(part.get_filename()))


def _decoded(data: bytes, charset: str | None) -> str:
    """Text in its declared character set or, if that is missing or wrong, in the likeliest."""
    if charset:
        with suppress(LookupError, ValueError):
            name = codecs.lookup(charset).name
            return data.decode(_SUPERSETS.get(name, name)).encode().decode()
    chunks = Encoding("", None, quiet=True).to_utf8([(data, 0)], whole=True)
    return b"".join(chunk for chunk, _ in chunks).decode(errors="replace")
