"""Bytes that stay in memory while there is room, and then go to a file.

A `SpillBuffer` is read by offset. A `Spool` keeps the pages of remote files in such buffers.
"""

import shutil
import tempfile
import threading
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np

from docsim.core.arrays import Array
from docsim.errors import DataError

_IN_MEMORY = 16 << 20  # the bytes of a spool's pages that need no file


class WorkFileError(DataError):
    """A work file cannot be written or read. No input is at fault, so none is skipped."""


@contextmanager
def disk_errors(folder: Path | str | None = None, *, of_run: bool = True) -> Iterator[None]:
    """Turn an `OSError` from work files into an error that names their folder and a remedy.

    None is the system's temporary folder. `of_run` says that a run's options decide on the files.
    """
    try:
        yield
    except OSError as error:
        remedy = "Make room there, or set TMPDIR to a writable folder with room."
        if of_run:
            remedy = (
                "Name a writable folder with room for the texts as `--work-dir`, or leave that out "
                "and raise `--memory`."
            )
        with suppress(OSError):  # no folder is usable, and the error lists those that were tried
            folder = folder or tempfile.gettempdir()
        raise WorkFileError(
            f"Cannot use work files in {folder or 'a temporary folder'}: "
            f"{error.strerror or error}. {remedy}"
        ) from error


class SpillBuffer:
    """An append-only byte buffer that spills to a file, and is read by offset from any thread.

    `reserve(size)` says whether a chunk may stay in memory. Once false, it must stay false.
    `open_file` is called at the first use of the file, which may hold an earlier run's bytes.
    Every use of the file runs inside the context manager `errors`.

    Chunks in memory are not copied, so they must not change. The file is read and not mapped,
    since mapped pages would count as the process's memory.
    """

    def __init__(
        self,
        reserve: Callable[[int], bool],
        open_file: Callable[[], IO[bytes]],
        errors: Callable[[], AbstractContextManager[None]] = disk_errors,
    ) -> None:
        self._reserve, self._open_file, self._errors = reserve, open_file, errors
        self._chunks: list[memoryview] = []
        self._starts = [0]  # the offset of each chunk in memory, and then that of the file
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self.size = 0
        """The offset at which the last appended chunk ends."""

    @staticmethod
    def holding(array: Array) -> "SpillBuffer":
        """Return a buffer over one contiguous array, without a copy."""
        buffer = SpillBuffer(lambda _size: True, BytesIO)
        buffer.append(array)
        return buffer

    @staticmethod
    def temporary(limit: int, folder: Path | str | None = None) -> "SpillBuffer":
        """Return a buffer that is outside any run's memory budget. The caller closes it.

        It copies its chunks, and moves them all to a temporary file once they pass `limit` bytes.
        The file has no name, so not even a killed process leaves it behind.
        """
        directory = str(folder) if folder else None
        open_file = partial(tempfile.SpooledTemporaryFile, limit, dir=directory)
        return SpillBuffer(
            lambda _size: False, open_file, partial(disk_errors, folder, of_run=False)
        )

    @property
    def is_in_memory(self) -> bool:
        """Whether the file is still unused, so that `read` copies nothing."""
        return self._file is None

    @property
    def file(self) -> IO[bytes]:
        """The file of the chunks that `reserve` refused. It is opened on first use."""
        self._file = self._file or self._open_file()
        return self._file

    def append(self, data: Array | bytes | bytearray | memoryview) -> int:
        """Add bytes, or a contiguous array, as one chunk. Return the chunk's offset."""
        if isinstance(data, np.ndarray):
            data = data.reshape(-1).view(np.uint8).data
        chunk = memoryview(data).cast("B")
        with self._lock:
            start = self._starts[-1]
            if self._reserve(len(chunk)):
                self._chunks.append(chunk)
                self._starts.append(start + len(chunk))
            else:
                with self._errors():
                    start += self.file.seek(0, 2)
                    self.file.write(chunk)
                    self.file.flush()
            self.size = start + len(chunk)
        return start

    def read(self, start: int, size: int) -> bytes | memoryview:
        """Return `size` bytes from offset `start`. They must lie in one chunk, or in the file."""
        chunk = bisect_right(self._starts, start) - 1
        start -= self._starts[chunk]
        if chunk < len(self._chunks):
            return self._chunks[chunk][start : start + size]
        if size == 0:
            return b""
        with self._lock, self._errors():
            file = self.file
            file.seek(start)
            data = file.read(size)
            if len(data) < size:
                raise OSError("a work file is cut short")
        return data

    def read_across(self, start: int, size: int) -> bytes | memoryview:
        """Return `size` bytes from offset `start`, joined if they span several chunks."""
        first, last = bisect_right(self._starts, start), bisect_left(self._starts, start + size)
        cuts = pairwise([start, *self._starts[first:last], start + size])
        pieces = [self.read(begin, end - begin) for begin, end in cuts]
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def close(self) -> None:
        if self._file:
            with self._errors():  # closing writes what a full disk refused before
                self._file.close()


class Spool:
    """A cache of pages by key, so that no part of a remote file is fetched twice.

    It takes at most a third of the free disk, and leaves the rest to a run's work files and
    outputs. A page that finds no room is not kept.
    """

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._buffers: list[SpillBuffer] = []
        self._last: SpillBuffer | None = None
        self._pages: dict[Hashable, tuple[SpillBuffer, int, int]] = {}
        self._lock = threading.Lock()
        weakref.finalize(self, _close, self._buffers)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._pages

    def continue_in(self, folder: Path | None) -> None:
        """Put further pages in this folder; `None` is the system's temporary folder."""
        with self._lock:
            if folder != self._folder:
                self._folder, self._last = folder, None

    def keep(self, key: Hashable, page: bytes | memoryview) -> None:
        """Store a page, if there is room for it."""
        with self._lock, suppress(OSError, WorkFileError):
            if not (buffer := self._last):
                buffer = self._last = SpillBuffer.temporary(_IN_MEMORY, self._folder)
                self._buffers.append(buffer)
            end = buffer.size + len(page)
            if end <= _IN_MEMORY or 2 * end < self._free_disk():
                self._pages[key] = buffer, buffer.append(page), len(page)

    def read(self, key: Hashable, offset: int, size: int) -> bytes | memoryview | None:
        with self._lock:
            if key not in self._pages:
                return None
            buffer, start, length = self._pages[key]
            return buffer.read(start + offset, max(0, min(size, length - offset)))

    def clear(self) -> None:
        """Drop all pages, and delete their files."""
        with self._lock:
            self._pages.clear()
            self._last = None
            _close(self._buffers)

    def _free_disk(self) -> int:
        return shutil.disk_usage(self._folder or tempfile.gettempdir()).free


def _close(buffers: list[SpillBuffer]) -> None:
    while buffers:
        with suppress(WorkFileError):
            buffers.pop().close()
