"""Where a run keeps what it must remember: in memory while that lasts, then on disk."""

import json
import tempfile
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from io import BytesIO
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.core.resources import format_size, free_memory, parse_memory
from docsim.duplicates.row_arrays import DiskArray, RowArray
from docsim.errors import DataError, UsageError
from docsim.io.storage.files import is_url

# The interpreter, its libraries and the batches in flight.
BASE_MEMORY = 350_000_000
# Each row's first copy and group, and later its result, and two masks.
RESIDENT_BYTES_PER_ROW = 18
MIN_WORKING_MEMORY = 64_000_000
_FOLDER = "docsim-work"


def default_memory() -> int:
    return free_memory() // 2


class SpillBuffer:
    """An append-only byte buffer that spills to disk.

    `reserve` says whether more bytes may stay in memory; after a no, it must keep saying no. The
    file is read and not mapped, since mapped pages would count as the process's memory.
    """

    def __init__(self, reserve: Callable[[int], bool], open_file: Callable[[], IO[bytes]]) -> None:
        self._reserve, self._open_file = reserve, open_file
        self._chunks: list[memoryview] = []
        self._starts = [0]  # of each chunk, and then of the file
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    @staticmethod
    def holding(array: Array) -> "SpillBuffer":
        """A buffer over one array, without a copy."""
        spill_buffer = SpillBuffer(lambda _size: True, BytesIO)
        spill_buffer.append(array)
        return spill_buffer

    @property
    def is_in_memory(self) -> bool:
        return self._file is None

    def append(self, array: Array) -> None:
        """Add the bytes of a contiguous array. Everything is added before anything is read."""
        chunk = array.reshape(-1).view(np.uint8).data
        if self._reserve(len(chunk)):
            self._chunks.append(chunk)
            self._starts.append(self._starts[-1] + len(chunk))
            return
        with disk_errors():
            file = self._file = self._file or self._open_file()
            file.write(chunk)
            file.flush()

    def read(self, start: int, size: int) -> bytes | memoryview:
        """Some bytes that were added together."""
        chunk = bisect_right(self._starts, start) - 1
        start -= self._starts[chunk]
        if chunk < len(self._chunks):
            return self._chunks[chunk][start : start + size]
        if size == 0:
            return b""
        with self._lock, disk_errors():
            file = self._file = self._file or self._open_file()
            file.seek(start)
            data = file.read(size)
            if len(data) < size:
                raise OSError("a work file is cut short")
        return data

    def read_across(self, start: int, size: int) -> bytes | memoryview:
        """Any bytes, however they were added."""
        first, last = bisect_right(self._starts, start), bisect_left(self._starts, start + size)
        cuts = pairwise([start, *self._starts[first:last], start + size])
        pieces = [self.read(begin, end - begin) for begin, end in cuts]
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)


class ArrayBuffer:
    """An array that grows by rows, and moves to disk as a whole when memory runs short."""

    def __init__(
        self, workspace: "Workspace", open_file: Callable[[], IO[bytes]], empty: Array
    ) -> None:
        self._workspace, self._open_file, self._empty = workspace, open_file, empty
        # A bytearray grows in place, where joining pieces at the end would need twice the memory.
        self._bytes = bytearray()
        self._file = open_file() if workspace.folder else None

    def append(self, rows: Array) -> None:
        data = np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data
        if not len(data) or self._workspace.reserve(len(data)):
            self._bytes += data
            return
        with disk_errors():
            self._file = self._file or self._open_file()
            self._file.writelines([self._bytes, data])
            self._file.flush()
        self._workspace.held -= len(self._bytes)
        self._bytes = bytearray()

    def finish(self) -> RowArray:
        if self._file and self._file.seek(0, 2):
            return DiskArray(self._file, self._empty)
        if not self._bytes:
            return self._empty
        return np.frombuffer(self._bytes, self._empty.dtype).reshape(-1, *self._empty.shape[1:])


class Workspace:
    """A run's memory budget and files. As a context manager, it removes the files at the end.

    With a `work_dir`, everything goes to disk and each finished stage is recorded, so that only a
    killed run leaves files behind, and the same run started again picks them up.
    """

    def __init__(self, memory: int | str | None, work_dir: str | PathLike[str] | None) -> None:
        self.memory = default_memory() if memory is None else parse_memory(memory)
        # Of what the program leaves, half is for texts and keys, which can go to disk, and half
        # for what cannot: two numbers a document, and the work in hand.
        self._half = max(0, self.memory - BASE_MEMORY) // 2
        self._room, self.held = self._half, 0
        if is_url(str(work_dir)):
            raise UsageError(f"`--work-dir` must be a folder on this machine; got {work_dir}.")
        self._folder = None if work_dir is None else Path(work_dir).expanduser() / _FOLDER
        self._resumed = False
        self._warned = False
        self._cleanup = ExitStack()

    @property
    def folder(self) -> Path | None:
        """Where work files go; `None` for the system's temporary folder."""
        return self._folder

    @property
    def share(self) -> int:
        """The bytes for the work in hand, however much else is held."""
        return self._half

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, *_error: object) -> None:
        with disk_errors():  # closing a file writes what a full disk refused before
            self._cleanup.close()

    def begin(self, identity: Any) -> None:
        """Claim the folder. Stages recorded there count only if `identity` (JSON) is unchanged."""
        if self._folder is None:
            return
        from filelock import FileLock, Timeout

        with disk_errors():
            self._folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self._folder / "lock", blocking=False, thread_local=False)
            try:
                lock.acquire()
            except Timeout:
                raise UsageError(
                    f"{self._folder.parent} is the `--work-dir` of a run that is still going. "
                    "Wait for it, or name another folder."
                ) from None
            self._cleanup.callback(self._release, self._folder, lock)
            record, description = self._folder / "run.json", json.dumps(identity)
            if record.exists():
                self._resumed = identity is not None and record.read_text() == description
                if not self._resumed:
                    warn(
                        f"{self._folder} holds a run with other inputs or settings; starting anew."
                    )
            if not self._resumed:
                _remove_our_files(self._folder)
                record.write_text(description)

    def reserve(self, size: int) -> bool:
        """Whether `size` more bytes may stay in memory. After one refusal, nothing more may."""
        self._room -= size
        self.held += 0 if self.has_spilled else size
        return not self.has_spilled

    def has_room(self, size: int) -> bool:
        """Whether `reserve` would say yes."""
        return size <= self._room and not self.has_spilled

    @property
    def has_spilled(self) -> bool:
        return self._room < 0 or self._folder is not None

    def working_memory(self, rows: int) -> int:
        """What is left for sorting and comparing, beside what so many rows always need."""
        resident, left = rows * RESIDENT_BYTES_PER_ROW, self.memory - BASE_MEMORY - self.held
        if resident > max(left, MIN_WORKING_MEMORY):
            self._warn_of_excess(resident, f"for the result of {rows:,} rows")
        return max(left - resident, MIN_WORKING_MEMORY)

    def expect(self, size: int, purpose: str) -> None:
        """Warn, once, if something that cannot go to disk outgrows its share."""
        if size > max(self._half, BASE_MEMORY // 4):
            self._warn_of_excess(size, purpose)

    def _warn_of_excess(self, size: int, purpose: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"Memory use may pass the limit of {format_size(self.memory)}: "
                f"about {format_size(size)} is needed {purpose}."
            )

    def spill_buffer(self, name: str, stage: str, expected: int = 0) -> SpillBuffer:
        """A buffer that `stage` fills, or has filled in the run being resumed.

        If the `expected` bytes cannot fit, it leaves the memory to smaller buffers.
        """
        reserve = self.reserve if expected <= self._room else lambda _size: False
        return SpillBuffer(reserve, self._opener(name, stage))

    def array_buffer(self, name: str, stage: str, empty: Array) -> ArrayBuffer:
        """Likewise for an array of the type and width of `empty`."""
        return ArrayBuffer(self, self._opener(name, stage), empty)

    def _opener(self, name: str, stage: str) -> Callable[[], IO[bytes]]:
        if self._folder is None:
            return lambda: self._cleanup.enter_context(tempfile.TemporaryFile())
        mode = "r+b" if self._is_finished(stage) else "w+b"
        with disk_errors():
            file = self._cleanup.enter_context((self._folder / f"{name}.spill").open(mode))
        return lambda: file

    def stage(self, name: str, work: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
        """The arrays that `work` returns, or that it returned in the run being resumed."""
        if self._folder is None:
            return work()
        record = self._folder / f"{name}.npz"
        if self._is_finished(name):
            warn(f"Resuming: the stage '{name}' is already done in {self._folder}.")
            with np.load(record) as saved:
                return dict(saved)
        arrays = work()
        with disk_errors():
            unfinished = record.with_suffix(".partial")
            with unfinished.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
            unfinished.replace(record)
        return arrays

    def _is_finished(self, stage: str) -> bool:
        return (
            self._resumed and self._folder is not None and (self._folder / f"{stage}.npz").exists()
        )

    @staticmethod
    def _release(folder: Path, lock: Any) -> None:
        _remove_our_files(folder)
        # Unlinked while it is held, since afterwards it could be another run's.
        with suppress(OSError):
            (folder / "lock").unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()


def _remove_our_files(folder: Path) -> None:
    # The record goes first: without it, whatever a kill leaves here counts for nothing.
    # Earlier releases called their spill files *.shelf.
    for pattern in ("run.json", "*.npz", "*.partial", "*.spill", "*.shelf"):
        for path in folder.glob(pattern):
            path.unlink()


@contextmanager
def disk_errors() -> Iterator[None]:
    """Explain a failure of the work files."""
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot use work files on disk: {error}. Name a writable folder with room for the "
            "texts as `--work-dir`, or leave that out and raise `--memory`."
        ) from error
