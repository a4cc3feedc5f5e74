"""Files at a URL. Each page of one is fetched when it is first read, and then kept in a spool."""

import hashlib
import io
import os
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import IO, Any, Protocol

from docsim.core.monitor import stage
from docsim.core.spill import Spool
from docsim.errors import DataError, DocsimError
from docsim.io.storage.files import (
    File,
    RawReader,
    cause_of,
    file_system,
    is_plain_http,
    is_url,
    without_secrets,
)

PAGE = 1 << 20
_MAX_PAGES = 16  # in one request. Sequential reads double the number, to save round trips.
_VERSION_KEYS = ("ETag", "etag", "mtime", "LastModified", "last_modified", "updated", "created")


def file_at(name: str, relative: str | None = None, spool: Spool | None = None) -> File:
    """Return the `File` at a path or URL. Without a `spool`, each pass fetches a URL again."""
    if not is_url(name):
        return File(name, relative)
    return (HttpFile if is_plain_http(name) else RemoteFile)(name, relative, spool)


class Fetcher(Protocol):
    """One reader's connection to a remote file."""

    def read_at(self, start: int, size: int) -> bytes:
        """Return `size` bytes from offset `start`, and fewer only at the end of the file."""

    def close(self) -> None: ...


class RemoteFile(File):
    """A file in one of fsspec's stores. Its `name` has no secrets; its `path` is the whole URL."""

    def __init__(self, url: str, relative: str | None, spool: Spool | None) -> None:
        super().__init__(without_secrets(url), relative)
        self.path = url
        self._spool = None if url.startswith(("file://", "memory://")) else spool
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        # A worker reads its own parts of many files, once in each task.
        return {**vars(self), "_spool": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def identity(self) -> dict[str, Any]:
        size, version = self._size_and_version()
        path = self.name
        if path != self.path:  # this is written to work files, and must tell URLs apart
            path += "#" + hashlib.sha256(os.fsencode(self.path)).hexdigest()[:16]
        return {"path": path, "size": size, "version": version}

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_RemoteStream(self))

    def close(self) -> None:
        if self._spool:
            self._spool.clear()

    def compression(self) -> str | None:
        return self._compression

    def fetcher(self) -> Fetcher:
        """Open a connection for one reader, which closes it."""
        return _StoreFetcher(self.path)

    def end(self, fetcher: Fetcher) -> int:
        """Return the file's size, reading all of it if the store does not give one."""
        if (size := self._size_and_version()[0]) is not None:
            return size
        size = 0
        while page := fetcher.read_at(size, PAGE):
            size += len(page)
        return size

    def read_spooled(self, position: int, size: int) -> bytes | memoryview | None:
        """Return up to `size` bytes at `position` from the spool; `None` if it lacks the page."""
        page, offset = divmod(position, PAGE)
        return self._spool.read((self.path, page), offset, size) if self._spool else None

    def fetch(self, fetcher: Fetcher, first: int, count: int) -> bytes | None:
        """Fetch and spool up to `count` pages from page `first`, stopping at one that is spooled.

        Returns `None` if another reader has already spooled the first page.
        """
        spool = self._spool
        with self._lock:
            count = next(
                (n for n in range(count) if spool and (self.path, first + n) in spool), count
            )
            if not count:
                return None
            data = fetcher.read_at(first * PAGE, count * PAGE)
            if spool and self.recording:
                for at in range(0, min(len(data) + 1, count * PAGE), PAGE):  # an empty page ends it
                    spool.keep((self.path, first + at // PAGE), memoryview(data)[at : at + PAGE])
            return data

    @cached_property
    def _compression(self) -> str | None:
        return super().compression()

    def _size_and_version(self) -> tuple[int | None, str | None]:
        system, path = file_system(self.path)
        with _storage_errors(self.name):
            facts = system.info(path)
        version = next((str(facts[key]) for key in _VERSION_KEYS if key in facts), None)
        return facts.get("size"), version


class HttpFile(RemoteFile):
    """A file read over plain HTTP. Every response must give the size and version of the first."""

    def __init__(self, url: str, relative: str | None, spool: Spool | None) -> None:
        from docsim.io.storage.http import Resource

        super().__init__(url, relative, spool)
        self._resource = Resource(url)

    def fetcher(self) -> Fetcher:
        from docsim.io.storage.http import Download

        return Download(self._resource)

    def open(self) -> IO[bytes]:
        self._size_and_version()
        return super().open()

    def _size_and_version(self) -> tuple[int | None, str | None]:
        if not self._resource.has_answered:
            with closing(self.fetcher()) as fetcher:
                self.fetch(fetcher, 0, 1)
                if not self._resource.has_ranges:
                    self._fetch_rest(fetcher)
        return self._resource.size, self._resource.version

    def _fetch_rest(self, fetcher: Fetcher) -> None:
        """Spool the rest of the file, since a server without ranges would restart for each page."""
        with stage(f"Fetching {self.relative}", self._resource.size) as advance:
            page = 0
            while self.read_spooled((page + 1) * PAGE - 1, 1):  # the page was whole, and found room
                page += 1
                self.fetch(fetcher, page, 1)
                advance(PAGE)


class _StoreFetcher:
    """A `Fetcher` that reads through fsspec."""

    def __init__(self, url: str) -> None:
        self._name = without_secrets(url)
        # An archive's file system closes its files when it is collected, so it is held here.
        self._system, path = file_system(url)
        with _storage_errors(self._name):
            self._stream = self._system.open(path, "rb", cache_type="none")

    def read_at(self, start: int, size: int) -> bytes:
        data = b""
        with _storage_errors(self._name):
            if self._stream.tell() != start:
                self._stream.seek(start)
            while len(data) < size and (piece := self._stream.read(size - len(data))):
                data += piece
        return data

    def close(self) -> None:
        self._stream.close()


class _RemoteStream(RawReader):
    """One pass over a remote file, which fetches only the pages that the spool lacks."""

    def __init__(self, file: RemoteFile) -> None:
        self._file = file
        self._fetched, self._fetched_from, self._pages = b"", 0, 0
        self._own_fetcher: Fetcher | None = None

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence != os.SEEK_SET:
            offset += self._position if whence == os.SEEK_CUR else self._file.end(self._fetcher)
        if offset < 0:
            raise OSError("the file is shorter than its format needs")
        self._position = offset
        return offset

    def _read(self, size: int) -> bytes | memoryview:
        while (data := self._read_fetched(size)) is None:
            first = self._position // PAGE
            is_sequential = first * PAGE == self._fetched_from + len(self._fetched)
            self._pages = min(2 * self._pages, _MAX_PAGES) if is_sequential and self._pages else 1
            fetched = self._file.fetch(self._fetcher, first, self._pages)
            if fetched is not None:
                self._fetched, self._fetched_from = fetched, first * PAGE
                if self._position >= self._fetched_from + len(fetched):
                    return b""
        return data

    def close(self) -> None:
        if self._own_fetcher:
            self._own_fetcher.close()
        super().close()

    @property
    def _fetcher(self) -> Fetcher:
        self._own_fetcher = self._own_fetcher or self._file.fetcher()
        return self._own_fetcher

    def _read_fetched(self, size: int) -> bytes | memoryview | None:
        """Return the next bytes from the last response or the spool; `None` if neither has them."""
        offset = self._position - self._fetched_from
        if 0 <= offset < len(self._fetched):
            return memoryview(self._fetched)[offset : offset + size]
        if offset == len(self._fetched) and offset % PAGE:
            return b""
        return self._file.read_spooled(self._position, size)


@contextmanager
def _storage_errors(name: str) -> Iterator[None]:
    """Turn a storage library's exception into a `DataError` that shows no secrets."""
    try:
        yield
    except (DocsimError, MemoryError):
        raise
    except Exception as error:  # each storage library has its own
        raise DataError(f"{name}: cannot be read: {cause_of(error)}.") from None
