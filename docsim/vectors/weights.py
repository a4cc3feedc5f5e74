"""The arithmetic of representations: term weights, weighted sums and unit lengths."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from docsim.core.arrays import Array, Rows, offsets_from_sizes, read_only, slices_by_weight
from docsim.core.kernels.jit import kernel, vector_kernel
from docsim.core.monitor import stage
from docsim.core.resources import map_slices

K1, B = 1.5, 0.75  # of BM25

_ENTRIES_PER_TASK = 1 << 19
_COLUMNS_PER_BLOCK = 1 << 14  # a block's word vectors stay in the processor's cache


def inverse_frequencies(frequencies: Array, documents: int) -> Array:
    """Return smoothed IDF weights, as scikit-learn does. An unseen term gets the highest."""
    weights: Array = np.log((1 + documents) / (1 + frequencies.astype(np.float64))) + 1
    return weights


def bm25_frequency_weights(frequencies: Array, documents: int) -> Array:
    """Return BM25's IDF weights, as Lucene does."""
    return np.asarray(np.log1p((documents - frequencies + 0.5) / (frequencies + 0.5)))


def bm25_saturation(counts: Rows) -> Array:
    """Return, for each text, the count at which a term has half its full BM25 weight."""
    lengths = np.diff(offsets_from_sizes(counts.values.astype(np.int64))[counts.indptr])
    return K1 * (1 - B + B * lengths / (lengths.mean() if lengths.any() else 1))


def z_scores(scores: Array) -> Array:
    """Standardise each row of scores. A row whose scores are all equal becomes zeros."""
    centred = scores.astype(np.float64)
    centred -= centred.mean(axis=1, keepdims=True)
    deviations = np.sqrt(np.square(centred).mean(axis=1, keepdims=True))
    centred /= np.where(deviations > 0, deviations, 1)
    return centred


def weigh(counts: Rows, weights: Array, *, sublinear: bool, threads: int | None = None) -> Rows:
    """Return unit rows of count times column weight. `sublinear` uses 1 + ln(count) instead."""
    values = np.empty(len(counts.values), np.float32)
    indptr, indices, repeats = map(read_only, counts[:3])
    by_column = read_only(np.ascontiguousarray(weights, np.float64))

    def work(rows: slice) -> None:
        _weigh(indptr[rows.start : rows.stop + 1], indices, repeats, by_column, sublinear, values)

    _each_task(work, counts, threads)
    return counts._replace(values=values)


def weighted_sums(
    weights: Rows, vectors: Callable[[slice], Array], dimensions: int, threads: int | None
) -> Array:
    """Multiply sparse rows by a matrix, whose rows `vectors` gives in blocks to save memory."""
    sums = np.zeros((weights.size, dimensions), np.float32)
    cursors = weights.indptr[:-1].copy()
    ends, indices, values = map(read_only, (weights.indptr[1:], weights.indices, weights.values))

    def add_block(first: int) -> None:
        block = read_only(vectors(slice(first, first + _COLUMNS_PER_BLOCK)))
        _each_task(
            lambda rows: _add(cursors[rows], ends[rows], indices, values, first, block, sums[rows]),
            weights,
            threads,
        )

    with stage("Adding up word vectors", weights.columns) as advance:
        for first in range(0, weights.columns, _COLUMNS_PER_BLOCK):
            add_block(first)
            advance(_COLUMNS_PER_BLOCK)
    return sums


def make_unit(dense: Array, center: Array | None = None) -> Array:
    """Subtract any `center` from float32 rows and scale them to length 1, in place. Zeros stay."""
    origin = np.zeros(dense.shape[1], np.float32) if center is None else center
    _make_unit(dense, read_only(origin))
    return dense


def _each_task(work: Callable[[slice], None], rows: Rows, threads: int | None) -> None:
    for _ in map_slices(work, slices_by_weight(rows.indptr, _ENTRIES_PER_TASK), threads):
        pass


@kernel
def _weigh(
    indptr: Array, indices: Array, counts: Array, weights: Array, sublinear: bool, values: Array
) -> None:
    for row in range(len(indptr) - 1):
        squares = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            value: Any = np.float64(counts[entry])
            if sublinear and value > 1:
                value = 1 + math.log(value)
            value *= weights[np.uint64(indices[entry])]
            values[entry] = value
            squares += value * value
        scale = 1 / math.sqrt(squares) if squares > 0 else 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            values[entry] *= scale


@kernel
def _add(
    cursors: Array,
    ends: Array,
    indices: Array,
    values: Array,
    first: int,
    block: Array,
    sums: Array,
) -> None:
    """Add the entries whose columns lie in the block, and move each row's cursor past them."""
    for row in range(len(sums)):
        entry, total = cursors[row], sums[row]
        # Four at a time, so that their vectors come from memory together; the order stays.
        while entry + 3 < ends[row] and indices[entry + 3] < first + len(block):
            a, b, c, d = values[entry], values[entry + 1], values[entry + 2], values[entry + 3]
            w, x = block[indices[entry] - first], block[indices[entry + 1] - first]
            y, z = block[indices[entry + 2] - first], block[indices[entry + 3] - first]
            for axis in range(len(total)):
                total[axis] = total[axis] + a * w[axis] + b * x[axis] + c * y[axis] + d * z[axis]
            entry += 4
        while entry < ends[row] and indices[entry] < first + len(block):
            weight, vector = values[entry], block[indices[entry] - first]
            for axis in range(len(total)):
                total[axis] += weight * vector[axis]
            entry += 1
        cursors[row] = entry


@vector_kernel
def _make_unit(dense: Array, center: Array) -> None:
    for row in range(len(dense)):
        vector, before, after = dense[row], 0.0, 0.0
        for axis in range(len(vector)):
            before += np.float64(vector[axis]) ** 2
            after += np.float64(vector[axis] - center[axis]) ** 2
        scale = 1 / math.sqrt(after) if before > 0 and after > 0 else 0.0
        for axis in range(len(vector)):
            vector[axis] = (vector[axis] - center[axis]) * scale
