"""Arrays with one entry a row of the corpus, which may be too long to hold in memory."""

import math
import mmap
from collections.abc import Iterator, Sequence
from typing import IO, Any, Protocol

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes

WINDOW_ROWS = 1 << 18


class RowArray(Protocol):
    """A NumPy array, or one on disk. `numpy.asarray` loads it whole."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Any:
        """The entries of a slice, or of an array of rows."""

    def __array__(self) -> Array: ...


def windows(size: int, start: int = 0) -> Iterator[slice]:
    """The rows from `start` on in short runs, so that a scan needs no long temporary arrays."""
    return (slice(at, min(at + WINDOW_ROWS, size)) for at in range(start, size, WINDOW_ROWS))


def numbered(window: slice) -> Array:
    return np.arange(window.start, window.stop)


class _PiecewiseArray:
    """A `RowArray` in pieces, of which it looks at one at a time."""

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
    """A file of rows. It is mapped a window at a time, since mapped pages count as memory."""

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


class _JoinedArray(_PiecewiseArray):
    def __init__(self, parts: Sequence[RowArray]) -> None:
        self._parts = parts
        super().__init__(offsets_from_sizes(np.array(list(map(len, parts)))), parts[0][:0])

    def _take(self, piece: int, rows: Array | slice) -> Array:
        return np.asarray(self._parts[piece][rows])


def joined(parts: Sequence[RowArray]) -> RowArray:
    """One after another. Those on disk stay there."""
    if len(parts) == 1:
        return parts[0]
    is_in_memory = all(isinstance(part, np.ndarray) for part in parts)
    return np.concatenate(list(map(np.asarray, parts))) if is_in_memory else _JoinedArray(parts)


def partition_count(size: float, memory: int) -> int:
    """Into how many parts work of `size` bytes must be cut to fit."""
    return max(1, math.ceil(size / memory))
