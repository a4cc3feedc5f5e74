"""Email: mbox files, and what is compared of a message."""

import re
from collections.abc import Iterator
from email.utils import parsedate_tz
from typing import NamedTuple

from docsim.io.columns.content import Content, Kind
from docsim.io.formats.citations import Fields
from docsim.io.formats.mime import digest, parse_message
from docsim.io.formats.quoting import (
    html_texts,
    is_forward,
    sections,
    split_footer,
    split_quotes,
)
from docsim.io.formats.record_files import RecordFile
from docsim.io.formats.record_files import write_records as write_records
from docsim.io.formats.table import MBOX_FROM_LINE
from docsim.io.formats.values import with_code

# Not every program escapes "From " in a body, so a sender or a time, and a header, must follow.
_ENVELOPE = re.compile(MBOX_FROM_LINE + rb"(?:\r*\n|\r)(?=>?[A-Za-z][\w-]*:)")
_ESCAPED_FROM = re.compile(rb"^>(>*From )", re.MULTILINE)
_MOZILLA_STATUS = re.compile(rb"^X-Mozilla-Status: ([0-9a-fA-F]{4})", re.MULTILINE)
_EXPUNGED = 0x0008
_HEADER_END = re.compile(rb"\n\r?\n")
_CONTENT_LENGTH = re.compile(rb"\nContent-Length:[ \t]*(\d{1,12})\s", re.IGNORECASE)
_GAP = re.compile(rb"[\r\n]{0,8}")
_MAX_ENVELOPE = 1000
_SUBJECT_PREFIX = re.compile(
    r"\s*(?:(?:(?P<reply>re|aw|antw|sv|vs|odp|res|rif|ответ|回复|答复|回覆)"
    r"|(?P<forward>fwd?|wg|tr|rv|enc|doorst|vb|转发|轉寄|転送))"
    r"(?:\[\d+\]|\^\d+)? ?[:\uff1a]|\[(?P<tag>[^][]{1,60})\])",
    re.IGNORECASE,
)
_GREETING = re.compile(
    r"(?m)^(?:dear|hi|hello|hey|hallo|liebe|bonjour|hola)\b[^\n,!.]{0,40}[,!:]?\n", re.IGNORECASE
)
_ADDRESS = re.compile(r"(?<![\w.+=-])[\w.+=-]+@[\w.-]+")
_URL = re.compile(r"https?://\S+")
_WORD = re.compile(r"(?:[+-](?=\d))?\w+|[^\w\s!-~\u2010-\u2027]")  # with "-1" and emoji
_OPENING_WORDS = 25
_MIN_NEWSLETTER = 400


class Mbox(RecordFile):
    """A mailbox, whose messages are compared by their subject, own words and attachments."""

    columns = ("subject", "from", "to", "date", "message_id", "body", "attachments")
    internal = ("own", "quoted", "html", "in_reply_to")
    compared = "subject, own words and attachments"
    holds_mail = True
    is_binary = True  # each message names its own character set

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        envelope = _ENVELOPE.search(data)
        while envelope:
            yield envelope.start()
            following = _ENVELOPE.search(data, envelope.end())
            # Programs that write a Content-Length do not escape "From ". The length is often stale,
            # so it counts only if a message, or the end of the file, is where it points.
            if following and (end := self._declared_end(data, envelope.end(), following.start())):
                if not final and len(data) < end + _MAX_ENVELOPE and not _ENVELOPE.match(data, end):
                    return
                if end == len(data) or _ENVELOPE.match(data, end):
                    following = _ENVELOPE.match(data, end)
            envelope = following

    def _declared_end(self, data: bytes, start: int, following: int) -> int | None:
        """Return where a message ends by its Content-Length, if that is beyond `following`."""
        blank = _HEADER_END.search(data, start, following)
        length = blank and _CONTENT_LENGTH.search(data, start - 1, blank.end())
        if not (blank and length) or int(length[1]) > self.settings.max_record_size // 2:
            return None
        end = blank.end() + int(length[1])
        gap = _GAP.match(data, end)
        return max(end, gap.end() if gap else 0) if end > following else None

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

    def content(self, fields: Fields) -> Content:
        return message_content(fields)


open_source = Mbox


def fields_and_attachments(data: bytes) -> Fields:
    """Return the columns of a message, and the fields that `Mbox.internal` names.

    The body is split into its `own` words and what is `quoted` or forwarded. What is missing is
    None.
    """
    headers, body, digests = parse_message(data)
    own, quoted = split_quotes(body.marked.replace("\r\n", "\n"))
    texts = {
        "body": body.text.replace("\r\n", "\n").strip(),
        "attachments": " ".join(digests),
        "own": own,
        "quoted": quoted,
        "html": body.html,
    }
    return headers | {name: text or None for name, text in texts.items()}


def message_text(fields: Fields) -> str:
    """Compose the subject and the own words, with a code that keeps different attachments apart.

    A message that is a forward, or says nothing of its own, gives its whole body.
    """
    words = fields["own"] or ""
    if fields["quoted"] and (
        is_forward(fields["quoted"])
        or _subject(fields).is_forward
        or not sections(split_footer(words)[0])[0]
    ):
        words = fields["body"] or ""
    text = "\n".join(filter(None, [fields["subject"], words]))
    return with_code(text, fields["attachments"], decisive=True) if fields["attachments"] else text


def message_content(fields: Fields) -> Content:
    """Return the fields that can show two messages to be different, and the Message-ID.

    What a list may change on the way is a DETAIL or a MARK, which one Message-ID overrules. With
    a `_number`, a DETAIL must otherwise be equal. Where having none is itself a difference, as
    with attachments, the value is never missing.
    """
    subject = _subject(fields)
    is_reply = bool(subject.is_reply or fields["in_reply_to"] or fields["quoted"])
    own, footer = split_footer(fields["own"] or "")
    quoted = split_footer(fields["quoted"] or "")[0]
    sender, parent = _addresses(fields["from"]), _message_id(fields["in_reply_to"])
    recipients, date = _addresses(fields["to"]), parsedate_tz(fields["date"] or "")
    numbered = [tag for tag in subject.tags if re.search(r"\b\d+\b", tag)]  # such as [Ticket #12]
    values = [
        ("subject", Kind.TEXT, subject.topic),
        ("subject's number", Kind.CODE, " ".join(numbered)),
        ("subject's tag", Kind.DETAIL, " ".join(subject.tags)),
        *_passage("body", own, is_exact=is_reply),
        ("attachments", Kind.CODE, fields["attachments"] or "none"),
        *_passage("quoted text", quoted, is_exact=True),
        *_passage("HTML", _unlike_html(fields), is_exact=is_reply, is_optional=True),
        ("from", Kind.DETAIL, sender and f"{sender} #{_number(sender)}"),
        ("to", Kind.DETAIL, recipients and f"{recipients[:150]} #{_number(recipients)}"),
        ("date", Kind.DETAIL, date and "{}-{:02}-{:02}".format(*date)),
        ("footer", Kind.DETAIL, _URL.sub("", footer).strip()),
        ("quotation", Kind.MARK, " ".join(_WORD.findall(fields["quoted"] or "")) or "(none)"),
        # Two people's replies are two messages, however long the signature that they share.
        ("sender and parent", Kind.MARK, f"{sender} to {parent}" if is_reply else "(no reply)"),
    ]
    identifier = "" if fields.get("deleted") else _message_id(fields["message_id"])
    heading = subject.topic or (own or quoted)[:200]
    return Content([(name, kind, it) for name, kind, it in values if it], identifier, heading)


def _passage(
    name: str, text: str, *, is_exact: bool, is_optional: bool = False
) -> Iterator[tuple[str, Kind, str]]:
    """Yield the fields of a text: each of its sections with its numbers, and its opening.

    A footer that one copy lacks is a missing section, so no conflict. The opening tells two short
    notes apart where a long signature makes the texts similar.
    """
    if not is_exact and len(text) > _MIN_NEWSLETTER:  # whose copies differ in links and greeting
        text = _GREETING.sub("", _URL.sub("", text))
    parts = list(filter(None, sections(text)))
    for number, part in enumerate(parts, 1):
        section = name if number == 1 else f"{name}, section {number}"
        yield section, Kind.TEXT, part
        yield f"numbers in {section}", Kind.MARK, " ".join(re.findall(r"\d+", part))
    if is_optional and not parts:
        return
    opening = " ".join(_WORD.findall(parts[0] if parts else "", 0, 1000)[:_OPENING_WORDS])[:200]
    yield f"{name}'s opening", Kind.MARK, opening or "(none)"


def _unlike_html(fields: Fields) -> str:
    """Return the text of the HTML alternative if the plain one lacks much of it, as stubs do."""
    if not fields["html"]:
        return ""
    text = split_footer(html_texts(fields["html"])[0])[0]
    words = set(_WORD.findall(text))
    return text if 3 * len(words - set(_WORD.findall(fields["body"] or ""))) > len(words) else ""


class _Subject(NamedTuple):
    """A subject without its prefixes, and what those say."""

    topic: str
    tags: list[str]
    is_reply: bool
    is_forward: bool


def _subject(fields: Fields) -> _Subject:
    topic, tags, actions = fields["subject"] or "", [], []
    start = 0
    while prefix := _SUBJECT_PREFIX.match(topic, start):
        start = prefix.end()
        if prefix["tag"]:
            tags.append(prefix["tag"])
        else:
            actions.append(prefix.lastgroup)
    return _Subject(topic[start:].strip(), tags, "reply" in actions, actions[:1] == ["forward"])


def _message_id(header: str | None) -> str:
    """Return the first id in a header, without brackets or spaces, and its domain in lower case."""
    bracketed = re.search("<([^<>]*)>", header or "")
    local, at, domain = "".join((bracketed[1] if bracketed else header or "").split()).rpartition(
        "@"
    )
    return f"{local}@{domain.lower()}" if at else domain


def _addresses(header: str | None) -> str:
    """Return the sorted addresses in a header, or the header itself if it has none."""
    header = (header or "").lower()
    return " ".join(sorted(set(_ADDRESS.findall(header)))) or header


def _number(text: str) -> str:
    """Return a hash in digits, which are compared as one word and have no other spelling."""
    return str(int(digest(text), 16))
