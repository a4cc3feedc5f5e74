"""Splitting a WARC file into records that keep their bytes, and telling which hold a document.

warcio parses the headers. Its iterator is not used, since it does not return a record's bytes,
refuses a file that is gzipped as a whole, and prints what it finds wrong.
"""

import io
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from docsim.io.formats.source import too_large
from docsim.io.formats.table import WARC_START
from docsim.io.storage.compression import Chunk, DamagedError
from docsim.io.storage.files import CHUNK_SIZE, File

PAGE, TEXT = "page", "text"
"""The kinds of record that are documents: an HTML page, and text that a crawler has extracted."""
_START = re.compile(WARC_START)
_LINE_ENDS = (b"\r\n", b"\n")
_MAX_HEADER_BYTES = 1 << 20
_HTML_TYPES = ("text/html", "application/xhtml+xml")
_STARTS_AS_HTML = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype\s+html|html|head|body)\b", re.I)
_NOT_A_RECORD = "this is not a WARC record, so all is lost up to the next one"
_NO_LENGTH = "the record has no valid Content-Length, so all is lost up to the next record"
_WRONG_LENGTH = "the record does not end at its Content-Length, so all is lost up to the next one"


@dataclass(frozen=True)
class WarcRecord:
    """One record of a WARC file, numbered from 1."""

    number: int
    kind: str = ""
    """`PAGE`, `TEXT`, or else what to count the record as, such as `request` or `redirect`."""
    headers: Any = None
    """The WARC headers, as warcio's `StatusAndHeaders`."""
    http: Any = None
    """The HTTP headers of a response."""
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
        return (self.headers.get_header(name) or None) if self.headers else None

    def ids(self, *names: str) -> list[str]:
        """Return the record ids in the headers of these lower-case names, which may repeat."""
        headers = self.headers.headers if self.headers else ()
        return [value.strip("<>") for name, value in headers if value and name.lower() in names]


class WarcReader:
    """One pass over the records of a file. `stored` counts the stored bytes read so far."""

    def __init__(self, file: File, max_record_size: int) -> None:
        self.stored = 0
        self._limit = max_record_size
        self._is_live = file.live
        self._chunks: Generator[Chunk, None, None] = file.chunks(CHUNK_SIZE)
        self._buffer = bytearray()
        self._damage: str | None = None

    def __iter__(self) -> Iterator[WarcRecord]:
        number = 0
        with closing(self._chunks):
            while self._has_more():
                number += 1
                record = self._record(number)
                if record.fault:
                    self._skip_to_record()
                if record.fault and self._damage and not self._buffer:
                    yield replace(record, fault=self._damage)
                    return
                yield record
        if self._damage:
            yield WarcRecord(number + 1, fault=self._damage)

    @property
    def may_wait(self) -> bool:
        """Whether the next record of a live pipe may not have arrived in full."""
        return self._is_live and b"\nWARC/" not in self._buffer

    def _has_more(self) -> bool:
        self._blank_lines()
        return self._fill(1)

    def _record(self, number: int) -> WarcRecord:
        head = line = self._line()
        if not _START.match(line):
            return WarcRecord(number, fault=_NOT_A_RECORD)
        while line.strip() and len(head) < _MAX_HEADER_BYTES:
            head += (line := self._line())
        record = WarcRecord(number, headers=_parse_headers(io.BytesIO(head)))
        length = record.header("Content-Length") or ""
        if line and not re.fullmatch("[0-9]{1,18}", length):
            return replace(record, fault=_NO_LENGTH)
        if line and len(head) + int(length) > self._limit:
            self._skip(int(length))
            return replace(record, fault=too_large(self._limit))
        if not (line and self._fill(int(length))):
            self._buffer.clear()
            return replace(record, fault="the file ends within this record")
        data = head + self._take(int(length))
        end = len(data)
        # A live pipe is not asked for more than the two line ends that the standard prescribes.
        gap = self._blank_lines(2 if self._is_live else _MAX_HEADER_BYTES)
        if gap.count(b"\n") < 2 and self._fill(1) and not self._is_at_record():
            return replace(record, fault=_WRONG_LENGTH)
        data += gap if gap or self._buffer else b"\r\n\r\n"  # so that another file can follow
        return _classified(replace(record, data=data), len(head), end)

    def _fill(self, size: int) -> bool:
        """Read until the buffer has `size` bytes, and return false if the file ends before."""
        try:
            while len(self._buffer) < size and (chunk := next(self._chunks, None)):
                self._buffer += chunk[0]
                self.stored += chunk[1]
        except DamagedError as error:
            self._damage = f"{error}, so the rest of the file is lost"
        return len(self._buffer) >= size

    def _take(self, size: int) -> bytes:
        taken = bytes(self._buffer[:size])
        del self._buffer[:size]
        return taken

    def _line(self) -> bytes:
        """Take one line, or a part of a very long one. It is empty at the end of the file."""
        while (end := self._buffer.find(b"\n")) < 0 and len(self._buffer) < _MAX_HEADER_BYTES:
            if not self._fill(len(self._buffer) + 1):
                break
        return self._take(end + 1 or len(self._buffer))

    def _blank_lines(self, most: int = _MAX_HEADER_BYTES) -> bytes:
        lines: list[bytes] = []
        while len(lines) < most and self._fill(1) and self._buffer[0] in b"\r\n":
            self._fill(1 + (self._buffer[0] == ord("\r")))
            if self._buffer != b"\r" and not self._buffer.startswith(_LINE_ENDS):
                break
            lines.append(self._line())
        return b"".join(lines)

    def _is_at_record(self) -> bool:
        self._fill(len(b"WARC/0.17\r\n"))
        return bool(_START.match(self._buffer))

    def _skip(self, size: int) -> None:
        while size and self._fill(1):
            size -= len(self._take(size))

    def _skip_to_record(self) -> None:
        while not self._is_at_record() and self._line():
            pass


def media_type(content_type: str | None) -> str:
    """Return a Content-Type without its parameters, in lower case."""
    return re.split("[;,]", content_type or "")[0].strip().lower()


def _parse_headers(stream: io.BytesIO) -> Any:
    from warcio.statusandheaders import StatusAndHeadersParser

    return StatusAndHeadersParser([], verify=False).parse(stream)


def _classified(record: WarcRecord, start: int, end: int) -> WarcRecord:
    """Return a record with its kind and its body, given where its block lies in its data."""
    kind, http = (record.header("WARC-Type") or "").lower(), None
    if kind == "response" and record.data.startswith(b"HTTP/", start, end):
        stream = io.BytesIO(record.data[start : min(end, start + _MAX_HEADER_BYTES)])
        http = _parse_headers(stream)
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
    return replace(record, kind=kind, http=http, body=slice(start, end))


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
