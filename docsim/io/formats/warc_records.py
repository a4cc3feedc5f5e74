"""Splitting a WARC file into records that keep their bytes, and telling which hold a document.

warcio's iterator is not used, since it does not return a record's bytes, refuses a file that is
gzipped as a whole, and prints what it finds wrong. warcio parses only the HTTP headers.
"""

import io
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from docsim.core.spill import SpillBuffer
from docsim.io.formats.source import too_large
from docsim.io.formats.table import WARC_START
from docsim.io.storage.compression import Chunk, DamagedError
from docsim.io.storage.files import CHUNK_SIZE, File

PAGE, TEXT = "page", "text"
"""The kinds of record that are documents: an HTML page, and text that a crawler has extracted."""
_START = re.compile(WARC_START)
_START_BYTES = len(b"WARC/0.17\r\n")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n")
_FIELD = re.compile(r"\n([^:\n]+):(.*)")
_FOLD = re.compile(r"\r?\n(?=[ \t])")
_LINE_ENDS = re.compile(rb"(?:\r?\n)+")
_TRAILER = b"\r\n\r\n"
_PEEKED_BYTES = 64
_MAX_HEADER_BYTES = 1 << 20
_HTML_TYPES = ("text/html", "application/xhtml+xml")
_STARTS_AS_HTML = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype\s+html|html|head|body)\b", re.I)
_NOT_A_RECORD = "this is not a WARC record, so all is lost up to the next one"
_NO_LENGTH = "the record has no valid Content-Length, so all is lost up to the next record"
_WRONG_LENGTH = "the record does not end at its Content-Length, so all is lost up to the next one"
_CUT = "the file ends within this record"


@dataclass
class WarcRecord:
    """One record of a WARC file, numbered from 1."""

    number: int
    kind: str = ""
    """`PAGE`, `TEXT`, or else what to count the record as, such as `request` or `redirect`."""
    headers: dict[str, list[str]] = field(default_factory=dict)
    """The values of the WARC headers, by their names in lower case."""
    http: Any = None
    """The HTTP headers of a response, as warcio's `StatusAndHeaders`."""
    data: bytes = b""
    """The whole record, with the blank lines after it."""
    body: slice | None = None
    """Where the content is in `data`, after all headers."""
    fault: str | None = None
    """Why the record cannot be read, in which case it has no `data`."""

    @property
    def is_document(self) -> bool:
        return self.kind in (PAGE, TEXT)

    @property
    def url(self) -> str | None:
        """The record's URL, without the angle brackets that wget writes."""
        url = self.header("WARC-Target-URI")
        return url[1:-1] if url and url[0] + url[-1] == "<>" else url

    def header(self, name: str) -> str | None:
        values = self.headers.get(name.lower())
        return values[0] or None if values else None

    def ids(self, *names: str) -> list[str]:
        """Return the record ids in the headers of these lower-case names, which may repeat."""
        return [it.strip("<>") for name in names for it in self.headers.get(name, ()) if it]


class WarcReader:
    """One pass over the records of a file. `stored` counts the stored bytes read so far."""

    def __init__(self, file: File, max_record_size: int) -> None:
        self.stored = 0
        self._limit = max_record_size
        self._is_live = file.live
        self._chunks: Generator[Chunk, None, None] = file.chunks(CHUNK_SIZE)
        self._buffer = bytearray()
        # What was read past the buffer to find the end of a record that is too large to hold.
        self._far, self._far_start = SpillBuffer.temporary(CHUNK_SIZE), 0
        self._damage: str | None = None

    def __iter__(self) -> Iterator[WarcRecord]:
        number = 0
        with closing(self._chunks), closing(self._far):
            while self._has_more():
                number += 1
                record = self._record(number)
                if record.fault and not self._buffer:
                    record.fault, self._damage = self._damage or record.fault, None
                yield record
        if self._damage:
            yield WarcRecord(number + 1, fault=self._damage)

    @property
    def may_wait(self) -> bool:
        """Whether the next record of a live pipe may not have arrived in full."""
        return self._is_live and b"\nWARC/" not in self._buffer

    def _has_more(self) -> bool:
        while blank := self._past_blank_lines(0):
            del self._buffer[:blank]
        return bool(self._buffer)

    def _record(self, number: int) -> WarcRecord:
        """Take one record. After a bad one, go on at the first record that follows its header."""
        self._fill(_START_BYTES)
        if not _START.match(self._buffer):
            self._skip_to_record()
            return WarcRecord(number, fault=_NOT_A_RECORD)
        start = self._header_size()
        record = WarcRecord(number, headers=_warc_headers(self._buffer[:start]))
        length = record.header("Content-Length") or ""
        end = start + int(length) if re.fullmatch("[0-9]{1,18}", length) else None
        if end and end <= self._limit and self._fill(end) and self._is_whole(start, end):
            stop = self._past_blank_lines(end)
            is_last = stop == end == len(self._buffer)  # then another file must be able to follow
            record.data = bytes(self._buffer[:stop]) + _TRAILER * is_last
            del self._buffer[:stop]
            return _classified(record, start, end)
        is_cut = len(self._buffer) < (end or start + 1)
        del self._buffer[:start]
        passed = start + self._skip_to_record()
        record.fault = _CUT if is_cut and not self._buffer else _WRONG_LENGTH if end else _NO_LENGTH
        if end and end > self._limit and (passed >= end or self._is_boundary(end - passed)):
            self._skip(end - passed)  # it may hold an archive, whose records are not this file's
            self._skip_to_record()
            record.fault = too_large(self._limit)
        return record

    def _header_size(self) -> int:
        searched = 0
        while not (blank := _BLANK_LINE.search(self._buffer, searched, _MAX_HEADER_BYTES)):
            size = len(self._buffer)
            if size >= _MAX_HEADER_BYTES or not self._fill(size + 1):
                return min(size, _MAX_HEADER_BYTES)
            searched = max(0, size - _PEEKED_BYTES)
        return blank.end()

    def _is_whole(self, start: int, end: int) -> bool:
        """Whether the content that a record's header promises ends where a record can end."""
        self._fill(end + len(_TRAILER))
        if self._buffer.startswith(b"\r\n\r\nWARC/1.", end):
            return True
        has_trailer = self._buffer.startswith((_TRAILER, b"\n\n"), end)
        # Blank lines also end a later record's header, so alone they count only before that.
        inner = _START.search(self._buffer, start, end) if has_trailer else None
        return (has_trailer and not inner) or self._is_boundary(end)

    def _is_boundary(self, offset: int) -> bool:
        """Whether only line ends lie between an offset and the next record or the file's end."""
        buffer, far = self._buffer, self._far
        shift, stop = self._far_start - len(buffer), offset + _PEEKED_BYTES
        while far.size < stop + shift and (chunk := self._next_chunk()):
            far.append(chunk)
        after, first = bytes(buffer[offset:stop]), max(offset + shift, self._far_start)
        if (size := min(far.size, stop + shift) - first) > 0:
            after += far.read(first, size)
        after = after.lstrip(b"\r\n")
        return offset + shift <= far.size and bool(
            _START.match(after) or b"WARC/1.0".startswith(after)
        )

    def _past_blank_lines(self, start: int) -> int:
        """Return the offset after some line ends. A live pipe is not asked for more than it has."""
        offset = start
        while True:
            self._fill(offset + (2 if self._is_live else _PEEKED_BYTES))
            blank = _LINE_ENDS.match(self._buffer, offset)
            if not blank or self._is_live or blank.end() > start + _MAX_HEADER_BYTES:
                return blank.end() if blank else offset
            offset = blank.end()

    def _next_chunk(self) -> bytes:
        try:
            for chunk, stored in self._chunks:
                self.stored += stored
                if chunk:
                    return chunk
        except DamagedError as error:
            self._damage = f"{error}, so the rest of the file is lost"
        return b""

    def _fill(self, size: int) -> bool:
        """Read until the buffer has `size` bytes, and return false if the file ends before."""
        while len(self._buffer) < size:
            if held := min(CHUNK_SIZE, self._far.size - self._far_start):
                self._buffer += self._far.read(self._far_start, held)
                self._far_start += held
            elif chunk := self._next_chunk():
                self._buffer += chunk
            else:
                return False
        return True

    def _skip(self, size: int) -> None:
        while size > 0 and self._fill(1):
            held = len(self._buffer)
            del self._buffer[:size]
            size -= held

    def _skip_to_record(self) -> int:
        """Drop all up to the next record or the file's end, and return how many bytes that was."""
        passed = 0
        while not (found := _START.search(self._buffer)):
            passed += max(0, len(self._buffer) - _START_BYTES)
            del self._buffer[:-_START_BYTES]
            if not self._fill(len(self._buffer) + 1):
                break
        rest = found.start() if found else len(self._buffer)
        del self._buffer[:rest]
        return passed + rest


def media_type(content_type: str | None) -> str:
    """Return a Content-Type without its parameters, in lower case."""
    return re.split("[;,]", content_type or "")[0].strip().lower()


def _warc_headers(head: bytearray) -> dict[str, list[str]]:
    try:
        text = head.decode()
    except UnicodeDecodeError:
        text = head.decode("latin-1")
    if "\n " in text or "\n\t" in text:
        text = _FOLD.sub("", text)
    headers: dict[str, list[str]] = {}
    for name, value in _FIELD.findall(text):
        headers.setdefault(name.rstrip().lower(), []).append(value.strip())
    return headers


def _http_headers(stream: io.BytesIO) -> Any:
    from warcio.statusandheaders import StatusAndHeadersParser

    return StatusAndHeadersParser([], verify=False).parse(stream)


def _classified(record: WarcRecord, start: int, end: int) -> WarcRecord:
    """Set a record's kind and its body, given where its block lies in its data."""
    kind, http = (record.header("WARC-Type") or "").lower(), None
    if kind == "response" and record.data.startswith(b"HTTP/", start, end):
        stream = io.BytesIO(record.data[start : min(end, start + _MAX_HEADER_BYTES)])
        http = _http_headers(stream)
        start += stream.tell()
    if kind in ("response", "conversion") and record.header("WARC-Segment-Number"):
        kind = "segment"
    elif kind == "conversion":
        type = media_type(record.header("Content-Type")) or "text/plain"
        kind = PAGE if type in _HTML_TYPES else TEXT if type.startswith("text/") else "non-text"
    elif kind == "response":
        kind = _kind_of_response(record, http, start)
    elif kind not in ("warcinfo", "request", "metadata", "revisit", "resource", "continuation"):
        kind = "other"
    record.kind, record.http, record.body = kind, http, slice(start, end)
    return record


def _kind_of_response(record: WarcRecord, http: Any, start: int) -> str:
    if http is None:  # as for DNS and FTP
        return "non-HTML"
    if (status := http.get_statuscode()) != "200":
        return "redirect" if status.startswith("3") and status != "304" else "non-200"
    stated = http.get_header("Content-Type") or record.header("WARC-Identified-Payload-Type")
    is_html = (
        media_type(stated) in _HTML_TYPES if stated else _STARTS_AS_HTML.match(record.data, start)
    )
    return PAGE if is_html else "non-HTML"
