"""Email: mbox files, and the headers, body and attachments of one message."""

import codecs
import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from email.errors import MessageError
from email.header import decode_header
from email.message import Message
from email.parser import BytesParser

from docsim.io.columns.content import Content, Kind
from docsim.io.encodings import Encoding
from docsim.io.formats.citations import Fields
from docsim.io.formats.extraction import visible_text
from docsim.io.formats.record_files import RecordFile
from docsim.io.formats.record_files import write_records as write_records
from docsim.io.formats.table import MBOX_FROM_LINE
from docsim.io.formats.values import with_code

# Not every program escapes "From " in a body, so a sender or a time, and a header, must follow.
_ENVELOPE = re.compile(MBOX_FROM_LINE + rb"(?:\r*\n|\r)(?=>?[A-Za-z][\w-]*:)")
_ESCAPED_FROM = re.compile(rb"^>(>*From )", re.MULTILINE)
_MOZILLA_STATUS = re.compile(rb"^X-Mozilla-Status: ([0-9a-fA-F]{4})", re.MULTILINE)
_EXPUNGED = 0x0008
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


class Mbox(RecordFile):
    """A mailbox, whose messages are compared by their subject, body and attachments."""

    columns = ("subject", "from", "to", "date", "message_id", "body", "attachments")
    compared = "subject, body and attachments"
    holds_mail = True
    is_binary = True  # each message names its own character set

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        return (envelope.start() for envelope in _ENVELOPE.finditer(data))

    def is_record(self, piece: bytes) -> bool:
        return bool(_ENVELOPE.match(piece))

    def fields(self, offset: int, record: bytes) -> Fields:
        envelope = _ENVELOPE.match(record)
        assert envelope
        message = _ESCAPED_FROM.sub(rb"\1", record[envelope.end() :])
        if self.settings.encoding and self.encoding.name == "utf-8" and b"charset" not in message:
            message = message.decode(self.settings.encoding, "replace").encode()
        fields = fields_and_attachments(message)
        status = _MOZILLA_STATUS.search(message, 0, 500)
        return fields | {"deleted": "true"} if status and int(status[1], 16) & _EXPUNGED else fields

    def text(self, fields: Fields) -> str | None:
        # Thunderbird hides a deleted message until it compacts the file. Were that one kept as the
        # original, the copy that its owner can see would go.
        if fields.get("deleted"):
            return None
        return message_text(fields) or None


open_source = Mbox


def fields_and_attachments(data: bytes) -> Fields:
    """Return the `message_fields` of a message, and the digests of its `attachments`."""
    return message_fields(data) | {"attachments": _attachment_digests(data)}


def message_fields(data: bytes) -> dict[str, str | None]:
    """Return a message's `subject`, `from`, `to`, `date`, `message_id` and `body`.

    What is missing is None. Attachments are not read. A malformed message gives whatever can be
    parsed.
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


def _attachment_digests(message: bytes) -> str | None:
    """Return a short SHA-256 of each attached file, sorted and joined by spaces."""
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
    """Compose the subject and the body, with a code that keeps different `attachments` apart."""
    text = "\n".join(filter(None, [fields["subject"], fields["body"]]))
    return with_code(text, fields["attachments"], decisive=True) if fields["attachments"] else text


def message_content(fields: Fields) -> Content:
    """Return the fields that can show two messages to be different, and the Message-ID."""
    subject = fields["subject"] or ""
    values = [
        ("attachments", Kind.CODE, fields["attachments"]),
        ("body", Kind.DETAIL, fields["body"]),
        ("from", Kind.DETAIL, fields["from"]),
    ]
    identifier = (fields["message_id"] or "").strip("<> ")
    return Content([(name, kind, it) for name, kind, it in values if it], identifier, subject)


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


def _body(part: Message) -> str:
    """Return the text of a MIME part: one of its alternatives, or else all that it shows inline."""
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
    """Decode text in its declared character set or, if that is missing or wrong, the likeliest."""
    if charset:
        with suppress(LookupError, ValueError):
            name = codecs.lookup(charset).name
            return data.decode(_SUPERSETS.get(name, name)).encode().decode()
    chunks = Encoding("", None, quiet=True).to_utf8([(data, 0)], whole=True)
    return b"".join(chunk for chunk, _ in chunks).decode(errors="replace")
