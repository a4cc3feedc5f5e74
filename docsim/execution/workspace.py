"""A run's workspace: its memory budget, its work files, and the stages that it can resume.

Buffers stay in memory while the budget lasts, and then go to disk. So an array with one entry a row
is a `RowArray`, which is read in `windows`.
"""

import json
import math
import mmap
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any, Protocol, Self

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.monitor import warn
from docsim.core.resources import format_size, free_memory, parse_memory
from docsim.core.spill import SpillBuffer, disk_errors
from docsim.errors import DataError, UsageError
from docsim.io.storage.files import is_url

# The interpreter, its libraries and the batches in flight.
BASE_MEMORY = 350_000_000
# Each row's first copy and group, and later its result, and two masks.
RESIDENT_BYTES_PER_ROW = 18
MIN_WORKING_MEMORY = 64_000_000
WINDOW_ROWS = 1 << 18
_PEAK_BYTES_PER_PAIR = 150  # while all pairs of a run are listed and sorted
_FOLDER = "docsim-work"


def default_memory() -> int:
    """Return the budget of a run that names none."""
    return free_memory() // 2


class Workspace:
    """A run's memory budget and files. As a context manager, it removes the files at the end.

    With a `work_dir`, everything goes to disk and each finished stage is recorded, so that only a
    killed run leaves files behind, and the same run started again picks them up.

    Attributes:
        memory: the budget, in bytes.
        share: the bytes for the work in hand, however much the buffers hold.
        held: the bytes that the buffers hold in memory.
        folder: where work files go, or None for the system's temporary folder.
    """

    def __init__(self, memory: int | str | None, work_dir: str | PathLike[str] | None) -> None:
        self.memory = default_memory() if memory is None else parse_memory(memory)
        # Of what the program leaves, half is for texts and keys, which can go to disk, and half
        # for what cannot: two numbers a document, and the work in hand.
        self.share = max(0, self.memory - BASE_MEMORY) // 2
        self._room, self.held = self.share, 0
        if is_url(str(work_dir)):
            raise UsageError(f"`--work-dir` must be a folder on this machine; got {work_dir}.")
        self.folder = None if work_dir is None else Path(work_dir).expanduser() / _FOLDER
        self._resumed = False
        self._warned = False
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        with disk_errors(self.folder):  # closing a file writes what a full disk refused before
            self._cleanup.close()

    def begin(self, identity: Any) -> None:
        """Claim the folder. Stages recorded there count only if `identity` (JSON) is unchanged."""
        if self.folder is None:
            return
        from filelock import FileLock, Timeout

        with disk_errors(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.folder / "lock", blocking=False, thread_local=False)
            try:
                lock.acquire()
            except Timeout:
                raise UsageError(
                    f"{self.folder.parent} is the `--work-dir` of a run that is still going. "
                    "Wait for it, or name another folder."
                ) from None
            self._cleanup.callback(self._release, self.folder, lock)
            record, description = self.folder / "run.json", json.dumps(identity)
            if record.exists():
                self._resumed = identity is not None and record.read_text() == description
                if not self._resumed:
                    warn(f"{self.folder} holds a run with other inputs or settings; starting anew.")
            if not self._resumed:
                _remove_our_files(self.folder)
                record.write_text(description)

    def reserve(self, size: int) -> bool:
        """Reserve memory for a buffer, and return whether it fits. One refusal is final."""
        self._room -= size
        self.held += 0 if self.has_spilled else size
        return not self.has_spilled

    def has_room(self, size: int) -> bool:
        """Return whether `reserve` would succeed."""
        return size <= self._room and not self.has_spilled

    @property
    def has_spilled(self) -> bool:
        """Whether buffers go to disk from now on."""
        return self._room < 0 or self.folder is not None

    def working_memory(self, rows: int) -> int:
        """Return the bytes left for sorting and comparing, beside what `rows` rows always need."""
        resident, left = rows * RESIDENT_BYTES_PER_ROW, self.memory - BASE_MEMORY - self.held
        if resident > max(left, MIN_WORKING_MEMORY):
            self._warn_of_excess(resident, f"for the result of {rows:,} rows")
        return max(left - resident, MIN_WORKING_MEMORY)

    def expect(self, size: int, purpose: str) -> None:
        """Warn, once, if something that cannot go to disk outgrows its share."""
        if size > max(self.share, BASE_MEMORY // 4):
            self._warn_of_excess(size, purpose)

    def expect_in_all(self, size: int, purpose: str) -> None:
        """Warn, once, if the work in hand outgrows the budget, and name the one that it needs."""
        if size > max(2 * self.share - self.held, BASE_MEMORY // 4):
            self._warn_of_excess(BASE_MEMORY + self.held + size, f"in all, {purpose}")

    def _warn_of_excess(self, size: int, purpose: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"Memory use may pass the limit of {format_size(self.memory)}: "
                f"about {format_size(size)} is needed {purpose}."
            )

    def spill_buffer(self, name: str, stage: str, expected: int = 0) -> SpillBuffer:
        """Return a byte buffer that `stage` fills, or has filled in the run being resumed.

        If the `expected` bytes cannot fit, it leaves the memory to smaller buffers.
        """
        reserve = self.reserve if expected <= self._room else lambda _size: False
        return SpillBuffer(reserve, self._opener(name, stage), partial(disk_errors, self.folder))

    def array_buffer(self, name: str, stage: str, empty: Array) -> "ArrayBuffer":
        """Return a buffer that `stage` fills with rows of the dtype and width of `empty`."""
        return ArrayBuffer(self, self._opener(name, stage), empty)

    def _opener(self, name: str, stage: str) -> Callable[[], IO[bytes]]:
        if self.folder is None:
            return lambda: self._cleanup.enter_context(tempfile.TemporaryFile())
        mode = "r+b" if self._is_finished(stage) else "w+b"
        with disk_errors(self.folder):
            file = self._cleanup.enter_context((self.folder / f"{name}.spill").open(mode))
        return lambda: file

    def stage(self, name: str, work: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
        """Run `work` and save its arrays, or load those that the run being resumed has saved."""
        if self.folder is None:
            return work()
        record = self.folder / f"{name}.npz"
        if self._is_finished(name):
            warn(f"Resuming: the stage '{name}' is already done in {self.folder}.")
            with np.load(record) as saved:
                return dict(saved)
        arrays = work()
        with disk_errors(self.folder):
            unfinished = record.with_suffix(".partial")
            with unfinished.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
            unfinished.replace(record)
        return arrays

    def _is_finished(self, stage: str) -> bool:
        return self._resumed and self.folder is not None and (self.folder / f"{stage}.npz").exists()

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


class PairBudget:
    """The number of pairs that a run may hold, which refuses more and warns before that.

    `expect(size, purpose)` is told of the bytes that the pairs will take.
    """

    def __init__(self, limit: float, expect: Callable[[int, str], None] | None = None) -> None:
        self._limit, self._expect = limit, expect
        self._held: list[int] = []  # the bytes of the jobs in hand, which threads share

    def require(self, pairs: float, bytes_each: int = _PEAK_BYTES_PER_PAIR) -> None:
        """Raise if there are too many pairs, and warn if they may pass the run's memory."""
        if pairs > self._limit:
            raise DataError(
                f"There are too many pairs to hold in memory (room for {self._limit:,}): n alike "
                "documents make n(n-1)/2. Plain dedupe, whose clusters list each row once, has no "
                "such limit."
            )
        if self._expect:
            size = sum(self._held) + int(pairs) * bytes_each
            self._expect(size, "for the pairs of alike documents so far; more may follow")

    @contextmanager
    def holding(self, pairs: int, bytes_each: int) -> Iterator[None]:
        """Require room for pairs during a block, beside those that other threads hold."""
        self.require(pairs, bytes_each)
        self._held.append(pairs * bytes_each)
        try:
            yield
        finally:
            self._held.remove(pairs * bytes_each)


ANY_PAIRS = PairBudget(np.inf)


class ArrayBuffer:
    """An array that grows by rows, and moves to disk as a whole when memory runs short."""

    def __init__(
        self, workspace: Workspace, open_file: Callable[[], IO[bytes]], empty: Array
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
        with disk_errors(self._workspace.folder):
            self._file = self._file or self._open_file()
            self._file.writelines([self._bytes, data])
            self._file.flush()
        self._workspace.held -= len(self._bytes)
        self._bytes = bytearray()

    def finish(self) -> "RowArray":
        """Return all the rows that were appended, or that a resumed run left in the file."""
        if self._file and self._file.seek(0, 2):
            return DiskArray(self._file, self._empty)
        if not self._bytes:
            return self._empty
        return np.frombuffer(self._bytes, self._empty.dtype).reshape(-1, *self._empty.shape[1:])


class RowArray(Protocol):
    """An array with one entry a row, in memory or on disk. `numpy.asarray` loads it whole."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Any:
        """Return the entries of a slice, or of an array of rows."""

    def __array__(self) -> Array: ...


def windows(size: int, start: int = 0) -> Iterator[slice]:
    """Cut the rows from `start` to `size` into slices, to keep temporary arrays short."""
    return (slice(at, min(at + WINDOW_ROWS, size)) for at in range(start, size, WINDOW_ROWS))


def numbered(window: slice) -> Array:
    return np.arange(window.start, window.stop)


class _PiecewiseArray:
    """A `RowArray` in pieces, which are accessed one at a time."""

    def __init__(self, starts: Array, empty: Array) -> None:
        self._starts, self._empty = starts, empty

    def _take(self, piece: int, rows: Array | slice) -> Array:
        raise NotImplementedError

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, rows: Array | slice) -> Array:
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            cuts = self._starts.clip(start, stop)
            own = (cuts[:-1] - self._starts[:-1]).tolist(), (cuts[1:] - self._starts[:-1]).tolist()
            parts = enumerate(map(slice, *own))
            return np.concatenate(
                [self._empty, *(self._take(at, it) for at, it in parts if it.start < it.stop)]
            )
        order = None if (rows[1:] >= rows[:-1]).all() else np.argsort(rows)
        ascending = rows if order is None else rows[order]
        cuts = np.searchsorted(ascending, self._starts)
        taken = np.empty((len(rows), *self._empty.shape[1:]), self._empty.dtype)
        for piece in np.flatnonzero(np.diff(cuts)).tolist():
            places = slice(cuts[piece], cuts[piece + 1])
            values = self._take(piece, ascending[places] - self._starts[piece])
            taken[places if order is None else order[places]] = values
        return taken


class DiskArray(_PiecewiseArray):
    """A `RowArray` in a file, mapped a window at a time, since mapped pages count as memory."""

    def __init__(self, file: IO[bytes], empty: Array) -> None:
        self._file, self._row_bytes = file, empty.itemsize * math.prod(empty.shape[1:])
        size = file.seek(0, 2) // self._row_bytes
        super().__init__(np.append(np.arange(0, size, WINDOW_ROWS), size), empty)

    def _take(self, piece: int, rows: Array | slice) -> Array:
        start, end = (self._starts[piece : piece + 2] * self._row_bytes).tolist()
        skipped = start % mmap.ALLOCATIONGRANULARITY
        length, offset = end - start + skipped, start - skipped
        pages = mmap.mmap(self._file.fileno(), length, access=mmap.ACCESS_READ, offset=offset)
        window = np.frombuffer(pages, self._empty.dtype, offset=skipped)
        window = window.reshape(-1, *self._empty.shape[1:])
        return window[rows].copy() if isinstance(rows, slice) else window.take(rows, axis=0)


class JoinedArray(_PiecewiseArray):
    """A `RowArray` that concatenates others without copying them."""

    def __init__(self, parts: Sequence[RowArray]) -> None:
        self._parts = parts
        super().__init__(offsets_from_sizes(np.array(list(map(len, parts)))), parts[0][:0])

    def _take(self, piece: int, rows: Array | slice) -> Array:
        return np.asarray(self._parts[piece][rows])


def joined(parts: Sequence[RowArray]) -> RowArray:
    """Concatenate row arrays, without loading any that is on disk."""
    if len(parts) == 1:
        return parts[0]
    is_in_memory = all(isinstance(part, np.ndarray) for part in parts)
    return np.concatenate(list(map(np.asarray, parts))) if is_in_memory else JoinedArray(parts)


def partition_count(size: float, memory: int) -> int:
    """Return the number of partitions in which work of `size` bytes fits in `memory`."""
    return max(1, math.ceil(size / memory))
