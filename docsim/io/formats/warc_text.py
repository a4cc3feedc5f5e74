"""The text of a WARC record: undoing HTTP's encodings, decoding, and extracting what is shown."""

import codecs
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa

from docsim.errors import DataError
from docsim.io.encodings import Encoding, web_codec, wide_encoding
from docsim.io.formats.extraction import declared_text, visible_text
from docsim.io.formats.isolation import limit_factor
from docsim.io.formats.source import too_large
from docsim.io.formats.warc_records import PAGE, WarcRecord
from docsim.io.options import Settings

_CHARSET = re.compile(r"""charset\s*=\s*["']?([\w.:-]+)""", re.IGNORECASE)
_DECLARES_ESCAPES = re.compile(rb"""charset\s*=\s*["']?(cs)?iso[-_]?2022""", re.IGNORECASE)
_CHUNK_HEAD = re.compile(rb"(?:\r\n)?([0-9a-fA-F]{1,16}) *(?:;[^\r\n]*)?\r\n")
_CONTROLS = re.compile(r"[\0-\x08\x0e-\x1a]")
_ARROW_CODECS = {"br": "brotli", "zstd": "zstd"}
# "deflate" should have zlib's header, but some servers leave that out.
_WINDOW_BITS = {"gzip": [47], "x-gzip": [47], "deflate": [47, -15]}
MAX_CODINGS = 8
"""How many times a body may be compressed or chunked."""
MAX_PAGE_EXPANSION = 200
"""How many times the size of its record a page may unpack to. Pages seldom reach 20."""
_PIECE = 1 << 10  # a decompressor that fails loses the piece that it is at
_SAMPLED_CHARACTERS = 4096
_UNREADABLE = "this page, and perhaps others, cannot be decoded as text, and counts as blank"
_TRUNCATED = "this page, and perhaps others, is cut short; the part that is there is compared"
_GUESSED = "this page, and perhaps others, is read as {}; if wrong, set `--encoding`"


def record_text(record: WarcRecord, settings: Settings) -> tuple[str | None, list[str]]:
    """Return a document's text, and remarks to warn the user with.

    Raises a `DataError` if it unpacks to too much, or its markup would take too long.
    """
    assert record.body
    body, is_whole = record.data[record.body], not record.header("WARC-Truncated")
    if record.http:
        body, is_intact = _unpacked(body, record, settings.max_record_size)
        is_whole &= is_intact
    header = record.http.get_header if record.http else record.header
    stated = _CHARSET.search(header("Content-Type") or "")
    charset, guess = settings.encoding or (stated[1] if stated else None), None
    if utf8 := _as_utf8(body, charset, record.kind == PAGE):
        text, is_whole = utf8[0].lstrip("\ufeff"), is_whole and utf8[1] == len(body)
    else:
        text, guess = _decoded(body, charset)
        start = text[:_SAMPLED_CHARACTERS]
        if len(_CONTROLS.findall(start)) > max(4, len(start) // 50):
            return None, [_UNREADABLE]
    text = visible_text(text) if record.kind == PAGE else text
    return text, [_TRUNCATED] * (not is_whole) + [_GUESSED.format(guess)] * bool(guess)


def _as_utf8(body: bytes, charset: str | None, is_page: bool) -> tuple[str, int] | None:
    """Return the text of a body that is UTF-8, and how many bytes it has in whole characters.

    A cut character or a few stray bytes do not make it another encoding, whatever it declares.
    """
    # These two encodings can pass for ASCII.
    if b"\0" in body and wide_encoding(body):
        return None
    if b"\x1b" in body:
        head = body[:_SAMPLED_CHARACTERS] if is_page else b""
        if "2022" in (charset or "") or _DECLARES_ESCAPES.search(head):
            return None
    with suppress(UnicodeDecodeError):
        return body.decode(), len(body)
    text, used = codecs.utf_8_decode(body, "replace", False)
    if text.isascii():  # but for its last bytes, which may as well be letters of a code page
        return (text, used) if charset and web_codec(charset) == "utf-8" else None
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return (text, used) if text.count("\ufffd") <= beyond_ascii // 20 else None


def _decoded(body: bytes, charset: str | None) -> tuple[str, str | None]:
    """Decode a body, and also return its encoding if that had to be guessed."""
    if text := declared_text(body, charset) or (charset and declared_text(body)):
        return text, None
    encoding = Encoding("", None, quiet=True)
    data = b"".join(chunk for chunk, _ in encoding.to_utf8([(body, 0)], whole=True))
    return data.decode(errors="replace"), encoding.name if encoding.is_guess else None


def _unpacked(body: bytes, record: WarcRecord, limit: int) -> tuple[bytes, bool]:
    """Undo chunking and compression, and also return whether the packed data was whole.

    Some crawlers unpack a body and keep its headers, so what does not unpack stays as it is.
    warcio's `content_stream` would print a fault, and has no limit on what it unpacks.
    """
    headers = (record.http.get_header(f"{it}-Encoding", "") for it in ("Content", "Transfer"))
    is_whole = True
    named = re.findall(r"[\w-]+", " ".join(headers).lower())
    codings = [it for it in named if it in ("chunked", *_WINDOW_BITS, *_ARROW_CODECS)]
    if len(codings) > MAX_CODINGS:
        raise DataError(f"the page is compressed or chunked more than {MAX_CODINGS} times over")
    expansion = MAX_PAGE_EXPANSION * limit_factor(limit)
    for coding in reversed(codings):
        if coding == "chunked":
            body, has_ended = _unchunked(body)
            is_whole &= has_ended
            continue
        for pieces in _decompressors(body, coding):
            unpacked, has_ended = bytearray(), False
            with suppress(EOFError, OSError, zlib.error, pa.ArrowException):
                for piece in pieces:
                    unpacked += piece
                    if len(unpacked) > limit:
                        raise DataError(f"unpacked, {too_large(limit)}")
                    if len(unpacked) > expansion * len(record.data):
                        raise DataError(
                            f"the page unpacks to over {expansion:,.0f} times its size (a larger "
                            "`--max-record-size` raises the limit in proportion)"
                        )
                has_ended = True
            # Streams without a header, as Brotli's, can make a few bytes of any text.
            if has_ended or (unpacked and not body.lstrip().startswith(b"<")):
                body, is_whole = bytes(unpacked), is_whole and has_ended
                break
    return body, is_whole


def _unchunked(body: bytes) -> tuple[bytes, bool]:
    """Join a body's chunks, and also return whether the last one came.

    warcio's reader would leave a trailer in the text, and take a cut-off body for a whole one.
    """
    chunks, at = list[bytes](), 0
    while head := _CHUNK_HEAD.match(body, at):
        if not (size := int(head[1], 16)):
            return b"".join(chunks), True
        at = head.end() + size
        chunks.append(body[head.end() : at])
    return b"".join([*chunks, body[at:]]), not chunks


def _decompressors(body: bytes, coding: str) -> Iterator[Iterator[bytes]]:
    """Yield the ways to decompress a body, each as pieces that end in an error at a fault."""
    for bits in _WINDOW_BITS.get(coding, ()):
        yield _inflated(body, bits)
    if coding in _ARROW_CODECS:
        stream = pa.CompressedInputStream(pa.BufferReader(body), _ARROW_CODECS[coding])
        yield iter(lambda: stream.read(_PIECE), b"")


def _inflated(body: bytes, bits: int) -> Iterator[bytes]:
    stream = zlib.decompressobj(bits)
    for start in range(0, len(body), _PIECE):
        yield stream.decompress(body[start : start + _PIECE])
        if stream.eof:
            return
    raise EOFError
