"""Reading over HTTP with the standard library, with or without ranges, and with retries."""

import base64
import re
import string
import time
from dataclasses import dataclass
from http.client import HTTPException, HTTPResponse, IncompleteRead, InvalidURL
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote_to_bytes, urlsplit
from urllib.request import Request, build_opener

from docsim.errors import DataError
from docsim.io.storage.files import cause_of, without_secrets
from docsim.version import __version__

PAUSES = (0.5, 1, 2, 4)
"""The seconds to wait before each retry."""
_TIMEOUT = 60
_LONGEST_RETRY_AFTER = 30
_TRANSIENT = (408, 429, 500, 502, 503, 504)
_PAST_THE_END = 416
_SKIPPED_PIECE = 1 << 20


@dataclass
class Resource:
    """A URL, and what the server's first response said about it."""

    url: str
    has_answered: bool = False
    has_ranges: bool = False
    size: int | None = None
    version: str | None = None


class Download:
    """A `Fetcher` over HTTP. It sends only GET requests, since a signed URL allows no others."""

    def __init__(self, resource: Resource) -> None:
        self._resource = resource
        self._name = without_secrets(resource.url)
        self._response: HTTPResponse | None = None
        self._position = 0  # the file offset of the response's next byte

    def read_at(self, start: int, size: int) -> bytes:
        resource, data, failures = self._resource, bytearray(), 0
        while len(data) < size and (resource.size is None or start + len(data) < resource.size):
            try:
                piece = self._read_some(start + len(data), start + size)
            except (OSError, HTTPException, ValueError) as error:
                self.close()
                if isinstance(error, DataError):
                    raise
                time.sleep(self._pause_after(error, failures))
                failures += 1
                continue
            if not piece:
                break
            data += piece
            failures = 0
        return bytes(data)

    def close(self) -> None:
        if self._response:
            self._response.close()
        self._response = None

    def _read_some(self, start: int, stop: int) -> bytes:
        """Read the first bytes of a range, from the open response if that can serve them."""
        resource = self._resource
        if resource.has_ranges and start != self._position:
            self.close()
        if not self._response or start < self._position or self._response.length == 0:
            self.close()
            self._response = self._request(start, stop)
        while self._response:
            skipped = start - self._position
            piece = self._response.read(min(skipped, _SKIPPED_PIECE) or stop - start)
            self._position += len(piece)
            if piece and not skipped:
                return piece
            if not piece and (resource.has_ranges or self._position < (resource.size or 0)):
                raise IncompleteRead(b"")
            if not piece:
                resource.size = self._position
                break
        return b""

    def _request(self, start: int, stop: int) -> HTTPResponse | None:
        """Request a range. Returns `None` if it starts past the end of a file of unknown size."""
        try:
            response: HTTPResponse = build_opener().open(
                _range_request(self._resource.url, start, stop), timeout=_TIMEOUT
            )
        except HTTPError as error:
            error.close()
            if error.code != _PAST_THE_END or self._resource.size is not None:
                raise
            self._resource.size, self._resource.has_answered = start, True
            return None
        self._response, headers = response, response.headers
        part = re.match(r"bytes (\d+)-\d+/(\d+)?", headers.get("Content-Range", ""))
        self._position = int(part[1]) if part else 0
        size = (int(part[2]) if part[2] else None) if part else response.length
        self._check_version(size, headers.get("ETag") or headers.get("Last-Modified"))
        self._resource.has_ranges = bool(part)
        if self._position > start:
            raise DataError(f"{self._name}: cannot be read: the server sent the wrong part of it.")
        return response

    def _check_version(self, size: int | None, version: str | None) -> None:
        """Record the size and version of the first response, and raise if a later one differs."""
        known = self._resource
        if not known.has_answered:
            known.size, known.version, known.has_answered = size, version, True
        elif version != known.version or (size and known.size and size != known.size):
            raise DataError(f"{self._name} changed during the run. Run again when it is whole.")

    def _pause_after(self, error: Exception, failures: int) -> float:
        """Return the seconds to wait before a retry, or raise if a retry is of no use."""
        asked, remedy = 0, ""
        if isinstance(error, HTTPError):
            if error.code in (404, 410):
                raise DataError(f"{self._name}: no such file (HTTP {error.code}).") from None
            is_transient, cause = error.code in _TRANSIENT, f"HTTP {error.code} {error.reason}"
            if re.fullmatch(r"[0-9]+", after := error.headers.get("Retry-After", "")):
                asked = min(int(after), _LONGEST_RETRY_AFTER)
            if error.code in (401, 403):
                remedy = " Check your right to read it; a signed URL may have expired."
        else:
            reason = error.reason if isinstance(error, URLError) else error
            is_brief = isinstance(reason, TimeoutError | ConnectionResetError | IncompleteRead)
            is_transient = is_brief or self._resource.has_answered
            cause = cause_of(reason)
            if isinstance(reason, IncompleteRead):
                cause = "the connection broke off"
            elif isinstance(reason, InvalidURL):
                cause = "this is not a valid URL"
        if is_transient and failures < len(PAUSES):
            return max(asked, PAUSES[failures])
        attempts = f", in {failures + 1} attempts" if failures else ""
        # The original error is left out of the traceback, since it may hold the URL's signature.
        raise DataError(f"{self._name}: cannot be read: {cause}{attempts}.{remedy}") from None


def _range_request(url: str, start: int, stop: int) -> Request:
    parts = urlsplit(url)
    login, _, host = parts.netloc.rpartition("@")
    path, query = (quote(part, safe=string.punctuation) for part in (parts.path, parts.query))
    request = Request(
        parts._replace(netloc=host, path=path, query=query).geturl(),
        headers={"Range": f"bytes={start}-{stop - 1}", "User-Agent": f"docsim/{__version__}"},
    )
    if login:
        secret = base64.b64encode(unquote_to_bytes(login if ":" in login else f"{login}:"))
        request.add_unredirected_header("Authorization", f"Basic {secret.decode()}")
    return request
