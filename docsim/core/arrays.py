"""Flat arrays that kernels can take: runs with offsets, Arrow strings, and rows of vectors."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

Array = np.ndarray[Any, np.dtype[Any]]
"""Any NumPy array. Docstrings give shape and dtype, which the type checker cannot follow."""

_SURROGATE = re.compile("[\ud800-\udfff]")


def read_only(array: Array) -> Array:
    """Return a read-only view, so that Numba need not compile a second, writable signature."""
    view = array.view()
    view.setflags(write=False)
    return view


def count_distinct(values: Array) -> int:
    """Count distinct integers. `np.unique` is slower, and imports `numpy.ma` in every run."""
    return min(len(values), 1) + int(np.count_nonzero(np.diff(np.sort(values))))


def offsets_from_sizes(sizes: Array) -> Array:
    """Return the `len + 1` int64 offsets of consecutive runs with these sizes."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.asarray(sizes).cumsum(out=offsets[1:])
    return offsets


def expand_ranges(starts: Array, sizes: Array) -> Array:
    """Concatenate the ranges from `starts[i]` up to `starts[i] + sizes[i]`."""
    offsets = offsets_from_sizes(sizes)
    positions: Array = np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(sizes)
    return positions


def slices_by_weight(offsets: Array, weight: int) -> list[slice]:
    """Cut the runs that `offsets` bounds into slices that each span about `weight`."""
    if len(offsets) > 1 and offsets[-1] - offsets[0] <= weight:
        return [slice(0, len(offsets) - 1)]
    marks = np.searchsorted(offsets, np.arange(offsets[0] + weight, offsets[-1], weight))
    cuts = sorted({0, *marks.tolist(), len(offsets) - 1})
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def string_buffers(strings: pa.Array) -> tuple[Array, Array]:
    """Return read-only views of a `large_string` array's bytes and `len + 1` int64 offsets."""
    _, offsets, data = strings.buffers()
    if len(strings) == 0:
        return read_only(np.empty(0, np.uint8)), read_only(np.zeros(1, np.int64))
    return (
        read_only(np.frombuffer(data or b"", np.uint8)),
        read_only(np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset)),
    )


def strings_from_buffers(data: Array, offsets: Array) -> pa.Array:
    """Wrap UTF-8 bytes and int64 offsets in a `large_string` array, without a copy."""
    return pa.LargeStringArray.from_buffers(
        len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data)
    )


def strings_from_pieces(pieces: Sequence[bytes | memoryview]) -> pa.Array:
    """Build a `large_string` array from UTF-8 byte strings."""
    sizes = np.fromiter(map(len, pieces), np.int64, len(pieces))
    data = np.frombuffer(b"".join(pieces), np.uint8)
    return strings_from_buffers(data, offsets_from_sizes(sizes))


def strings_from_list(texts: Iterable[str | None]) -> pa.Array:
    """Build a `large_string` array, with null for None and U+FFFD for a lone surrogate.

    `pyarrow.array` would refuse the surrogate, and would import pandas if it is installed.
    """
    texts = list(texts)
    try:
        pieces = [text.encode() if text else b"" for text in texts]
    except UnicodeEncodeError:
        pieces = [without_surrogates(text or "").encode() for text in texts]
    if None not in texts:
        return strings_from_pieces(pieces)
    present = np.array([text is not None for text in texts], bool)
    buffers = [validity(present), *strings_from_pieces(pieces).buffers()[1:]]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers)


def without_surrogates(text: str) -> str:
    """Replace each lone surrogate, which UTF-8 cannot encode, with U+FFFD."""
    return _SURROGATE.sub("\ufffd", text)


def validity(present: Array) -> pa.Buffer | None:
    """Return Arrow's validity bitmap for a boolean mask, or None if no value is null."""
    return None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))


def pack_column(values: pa.Array) -> Array:
    """Serialise an Arrow array of any type to the bytes of an IPC stream with one column."""
    batch, sink = pa.RecordBatch.from_arrays([values], ["value"]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)


def unpack_column(packed: Array) -> pa.Array:
    """Return the Arrow array that `pack_column` serialised."""
    return pa.ipc.open_stream(pa.py_buffer(packed)).read_next_batch().column(0)


class Rows(NamedTuple):
    """A matrix with one vector a row, made of a sparse part, a dense part or both.

    The sparse part is in CSR form, with `columns` columns and ascending `indices` in each row.
    Without one, `indptr` is all zero; without a dense part, `dense` has shape (rows, 0). A dot
    product of two rows is the sum of both parts' dot products.
    """

    indptr: Array  # int64
    indices: Array  # int32
    values: Array  # float32
    columns: int
    dense: Array  # float32

    @property
    def size(self) -> int:
        return len(self.dense)

    @property
    def sizes(self) -> Array:
        """The number of sparse entries in each row."""
        return self.indptr[1:] - self.indptr[:-1]

    def is_nonzero(self) -> Array:
        """Return a mask of the rows that have a sparse entry or a dense part other than zero."""
        has_entries = self.indptr[1:] > self.indptr[:-1]
        return np.asarray(has_entries | self.dense.any(axis=1) if self.dense.size else has_entries)

    @staticmethod
    def from_dense(dense: Array) -> "Rows":
        """Wrap a matrix as float32 rows with no sparse part."""
        return Rows(
            np.zeros(len(dense) + 1, np.int64),
            np.empty(0, np.int32),
            np.empty(0, np.float32),
            0,
            np.ascontiguousarray(dense, np.float32),
        )

    @staticmethod
    def from_sparse(indptr: Array, indices: Array, values: Array, columns: int) -> "Rows":
        """Wrap CSR arrays as rows with no dense part."""
        return Rows(
            np.asarray(indptr, np.int64),
            np.asarray(indices, np.int32),
            np.asarray(values, np.float32),
            columns,
            np.empty((len(indptr) - 1, 0), np.float32),
        )

    @staticmethod
    def concatenate(parts: Sequence["Rows"]) -> "Rows":
        return Rows(
            offsets_from_sizes(np.concatenate([part.sizes for part in parts])),
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.values for part in parts]),
            max(part.columns for part in parts),
            np.concatenate([part.dense for part in parts]),
        )

    def take(self, rows: Array | slice) -> "Rows":
        """Return the rows at some positions. A slice gives views, not copies."""
        starts = self.indptr[:-1][rows]
        sizes = self.indptr[1:][rows] - starts
        entries: Array | slice
        if isinstance(rows, slice) and rows.step is None and len(starts):
            entries = slice(starts[0], starts[-1] + sizes[-1])
        else:
            entries = expand_ranges(starts, sizes)
        return Rows(
            offsets_from_sizes(sizes),
            self.indices[entries],
            self.values[entries],
            self.columns,
            self.dense[rows],
        )
