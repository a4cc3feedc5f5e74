"""Where the model keeps its large arrays: in memory or, beyond the budget, in mapped files.

A mapped page counts as memory from its first use until it is released. So texts are visited in
order, and pairs tile by tile, where a tile is the pairs between two ranges of texts.
"""

import math
import mmap
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar
from weakref import WeakSet

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, string_buffers, strings_from_buffers
from docsim.core.monitor import stage
from docsim.core.resources import map_slices, slices
from docsim.core.spill import disk_errors

Value = TypeVar("Value")

_WINDOW = 1 << 18  # the most numbers of a step that makes temporary arrays
_PAIRS_PER_BATCH = 1 << 13
_MIN_MAPPED_BYTES = 1 << 20
_BYTES_PER_SORTED_PAIR = 64
_ALIGNMENT = 64


@dataclass(eq=False)
class Pager:
    """Allocates a corpus's arrays, and runs the work on them on threads.

    Attributes:
        room: the bytes that mapped pages may take at a time. With None, nothing goes to a file.
        folder: where the files go, which have no names. None is the system's temporary folder.
        expect: is told the size and the purpose of what must stay in memory.
    """

    threads: int | None = None
    room: int | None = None
    folder: Path | None = None
    expect: Callable[[int, str], None] = lambda _size, _purpose: None
    _maps: WeakSet[mmap.mmap] = field(default_factory=WeakSet)
    _lock: Lock = field(default_factory=Lock)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pager, (self.threads,)  # arrays are pickled by value

    def full(self, shape: tuple[int, ...], value: float, dtype: Any) -> Array:
        """Return a new array of one value."""
        if self.room is None or not math.prod(shape):
            return np.full(shape, value, dtype) if value else np.zeros(shape, dtype)
        piece = np.full((min(shape[0], _PAIRS_PER_BATCH), *shape[1:]), value, dtype)
        return self.join(piece[: it.stop - it.start] for it in slices(shape[0], len(piece)))

    def join(self, parts: Iterable[Array], expected: int = 0) -> Array:
        """Concatenate one array or more as they come. `expected` rows need no second copy."""
        parts = iter(parts)
        first = next(parts)
        if self.room is not None:
            return self._mapped(chain([first], parts), first.dtype).reshape(-1, *first.shape[1:])
        whole, end = first, len(first)
        for part in parts:
            if end + len(part) > len(whole):
                shape = max(2 * (end + len(part)), expected), *first.shape[1:]
                whole, before = np.empty(shape, first.dtype), whole
                whole[:end] = before[:end]
            if len(part):
                whole[end : end + len(part)] = part
            end += len(part)
        return whole[:end]

    def where(self, mask: Array, column: Array) -> Array:
        """Return the rows of a column where a mask is set."""
        parts = (column[it].compress(mask[it], axis=0) for it in self.windows(len(mask)))
        return self.join(parts, int(mask.sum()))

    def join_strings(self, parts: Iterable[pa.Array], expected: int = 0) -> pa.Array:
        """Concatenate one `large_string` array or more, of `expected` bytes and without nulls."""
        sizes = []

        def data(part: pa.Array) -> Array:
            utf8, offsets = string_buffers(part)
            sizes.append(np.diff(offsets))
            return utf8[offsets[0] : offsets[-1]]

        utf8 = self.join(map(data, parts), expected)
        return strings_from_buffers(utf8, self.join([offsets_from_sizes(np.concatenate(sizes))]))

    def stow(self, value: Value) -> Value:
        """Return a copy of an object whose arrays all lie in one file."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(value, 5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(it.raw(), np.uint8) for it in buffers]
        padded = [(it, np.zeros(-len(it) % _ALIGNMENT, np.uint8)) for it in arrays]
        whole = self._mapped(chain.from_iterable(padded), np.dtype(np.uint8))
        starts = offsets_from_sizes(np.array([len(it) + len(pad) for it, pad in padded]))
        views = [whole[at : at + len(it)] for at, it in zip(starts, arrays, strict=False)]
        copy: Value = pickle.loads(pickled, buffers=views)
        return copy

    def release(self) -> None:
        """Give all mapped pages back to the system. Their files keep what was written."""
        with self._lock:
            for pages in self._maps if hasattr(mmap, "MADV_DONTNEED") else ():
                pages.madvise(mmap.MADV_DONTNEED)

    def windows(self, size: int, width: int = 1) -> Iterator[slice]:
        """Cut a range into one slice or more, and release the pages after each."""
        for window in slices(size, _WINDOW // width + 1) or [slice(0, 0)]:
            yield window
            self.release()

    def map(self, work: Callable[[slice], Value], batches: Sequence[slice]) -> Iterator[Value]:
        """Map `work` over one batch or more on threads, and release the pages after each."""
        for result in map_slices(work, batches or [slice(0, 0)], self.threads):
            yield result
            self.release()

    def ranges(self, ends: Array) -> Array:
        """Number the ranges of texts for `sweep`, given the running total of the texts' bytes."""
        numbers: Array = ends // (self.room // 3 + 1) if self.room else np.zeros(len(ends), int)
        return numbers.astype(np.int32)

    def sweep(
        self,
        name: str,
        first: Array,
        second: Array,
        ranges: tuple[Array, Array],
        work: Callable[[Array | slice], Sequence[Array]],
    ) -> list[Array]:
        """Run `work` on batches of pairs as a stage, and collect each array that it returns.

        `ranges` has the range of each number in `first`, and of each in `second`. The fewer ranges
        of `first` a run of pairs has, the quicker it is.
        """
        if self.room is None and len(first) <= _PAIRS_PER_BATCH:
            return list(work(slice(0, len(first))))
        empty = work(slice(0, 0))
        columns = [self.full((len(first), *it.shape[1:]), 0, it.dtype) for it in empty]

        def fill(places: Any) -> int:
            for column, part in zip(columns, work(places), strict=True):
                column[places] = part
            return len(part)

        width = sum(it[:1].nbytes for it in columns)
        with stage(name, len(first)) as advance:
            for batches in self._tiles(first, second, ranges, width):
                for done in map_slices(fill, batches, self.threads):
                    advance(done)
                self.release()
        return columns

    def _tiles(
        self, first: Array, second: Array, ranges: tuple[Array, Array], width: int
    ) -> Iterator[list[Any]]:
        """Yield the batches of each tile, within runs of pairs whose results fit the room."""
        if self.room is None:
            yield slices(len(first), _PAIRS_PER_BATCH)
            return
        count = np.int64(ranges[1].max(initial=0)) + 1
        for run in slices(len(first), self.room // 3 // (width + _BYTES_PER_SORTED_PAIR) + 1):
            tiles = ranges[0][first[run]] * count + ranges[1][second[run]]
            tiles = tiles.astype(np.min_scalar_type(tiles.max()))  # which sorts in linear time
            order = np.argsort(tiles, kind="stable")
            cuts = np.flatnonzero(np.diff(tiles[order])) + 1
            order += run.start
            for start, end in pairwise([0, *cuts.tolist(), len(order)]):
                yield np.array_split(order[start:end], -((start - end) // _PAIRS_PER_BATCH))

    def _mapped(self, parts: Iterable[Array], dtype: np.dtype[Any]) -> Array:
        """Write arrays to a file, and map it. Writing first makes a full disk an error."""
        with disk_errors(self.folder):
            file = tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115
        with file:
            for part in parts:
                data = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
                while len(data):
                    with disk_errors(self.folder):
                        data = data[file.write(data[:_MIN_MAPPED_BYTES].data) :]
            with disk_errors(self.folder), self._lock:
                if file.tell() < _MIN_MAPPED_BYTES:
                    file.seek(0)
                    return np.frombuffer(bytearray(file.read()), dtype)
                self._maps.add(pages := mmap.mmap(file.fileno(), 0))
        return np.frombuffer(pages, dtype)
