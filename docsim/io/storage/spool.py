"""What has been fetched of remote files, kept so that no part is fetched twice."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

from docsim.core.spill import SpillBuffer

_IN_MEMORY = 16 << 20


class Spool:
    """Pages in a temporary file, which takes at most a third of the free disk.

    The rest is left to a run's work files and outputs. A page that finds no room is not kept.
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
        """Put further pages in this folder; by default they go to the system's."""
        with self._lock:
            if folder != self._folder:
                self._folder, self._last = folder, None

    def keep(self, key: Hashable, page: bytes | memoryview) -> None:
        """Store a page, if there is room for it."""
        with self._lock, suppress(OSError):
            if not (buffer := self._last):
                buffer = self._last = SpillBuffer.temporary(_IN_MEMORY, self._folder)
                self._buffers.append(buffer)
            end = buffer.size + len(page)
            if end <= _IN_MEMORY or 2 * end < self._free_disk():
                self._pages[key] = buffer, buffer.append(page), len(page)

    def read(self, key: Hashable, offset: int, size: int) -> bytes | memoryview | None:
        """Return part of a page, or `None` if the page is not stored."""
        with self._lock:
            if key not in self._pages:
                return None
            buffer, start, length = self._pages[key]
            return buffer.read(start + offset, max(0, min(size, length - offset)))

    def clear(self) -> None:
        with self._lock:
            self._pages.clear()
            self._last = None
            _close(self._buffers)

    def _free_disk(self) -> int:
        return shutil.disk_usage(self._folder or tempfile.gettempdir()).free


def _close(buffers: list[SpillBuffer]) -> None:
    while buffers:
        with suppress(OSError):
            buffers.pop().close()
