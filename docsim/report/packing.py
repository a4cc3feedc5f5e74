"""Packing the contents of a map into a limited number of bytes, for assets/map/data.js to read.

The bytes are the size of a JSON header, the header, and the arrays that it lists. Each array is
deflated alone, with its values' first bytes first, then their second bytes, and so on.
"""

import json
import zlib
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from docsim.core.arrays import Array, Rows, string_buffers
from docsim.core.monitor import warn
from docsim.core.resources import ordered_map, slices
from docsim.errors import DataError
from docsim.exploring.algebra import sparse_part
from docsim.exploring.document_map import MapContents
from docsim.io.arrow import as_type, byte_size, number_array, numbers_of, plain_array
from docsim.report.markup import shortened
from docsim.report.parts import hundredths

MAX_POINTS = 250_000
MAX_COLUMNS = 100
_LEAST_WIDTH = 40  # in characters, which leaves every number and date whole
_LEAST_NEIGHBORS = 3
_SHARED_TERMS = 4  # for each neighbour
_LEAST_WEIGHT = 0.25  # of the heaviest shared term; what weighs less explains little
_NEIGHBOR_BYTES = 10  # about what a neighbour, its similarity and its terms deflate to
_NEIGHBOR_SHARE, _COLUMN_SHARE = 0.42, 0.25  # of the limit
_MAX_INFLATION = 4  # characters for each byte of room; more would strain a browser's memory
_PROBED = 2_000  # the number of texts by which to estimate how well all will deflate


class _Deflated(NamedTuple):
    dtype: str
    data: bytes


_Parts = dict[str, _Deflated]


def pack_map(contents: MapContents, limit: int, purpose: str) -> bytes:
    """Pack a map into at most `limit` bytes, and warn of what that leaves out.

    Args:
        purpose: what the bytes are for, as the subject of a sentence: "A page holds 50 MB".
    """
    count = min(len(contents.ids), MAX_POINTS)
    while True:
        packed, notice = _pack_rows(
            contents, _even_sample(len(contents.ids), count), limit, purpose
        )
        if len(packed) <= limit or count <= 1:
            break
        count = max(1, int(0.9 * count * limit / len(packed)))
    if notice:
        warn(notice)
    return packed


def _even_sample(total: int, count: int) -> Array:
    """Draw one position from each of `count` equal stretches."""
    bounds = np.arange(count + 1) * total // max(count, 1)
    return np.random.default_rng(0).integers(bounds[:-1], bounds[1:])


def _pack_rows(contents: MapContents, rows: Array, limit: int, purpose: str) -> tuple[bytes, str]:
    """Pack some documents. Returns the bytes, and the notice of what is left out, if anything."""
    total, count = len(contents.ids), len(rows)
    affordable = int(_NEIGHBOR_SHARE * limit / _NEIGHBOR_BYTES / max(count, 1))
    reach = min(contents.neighbors.shape[1], max(_LEAST_NEIGHBORS, affordable))
    parts = _point_parts(contents, rows) | _neighbor_parts(contents, rows, reach)
    strings = {"texts": _take(contents.texts, rows)}
    columns = _encode_columns(contents.columns, rows, int(_COLUMN_SHARE * limit))
    for number, (codes, values) in enumerate(columns.values()):
        parts[f"codes{number}"], strings[f"values{number}"] = codes, values
    header = {
        "title": contents.title,
        "total": total,
        "names": [level.names for level in contents.levels],
        "columns": list(columns),
        "reach": reach,
        "sharedTerms": _SHARED_TERMS,
    }
    for_header = len(json.dumps(header)) + 200 * len(strings) + 2_000
    fitted, width, cut = _fit_strings(strings, limit - for_header - _size(parts))

    losses = []
    if count < total:
        losses.append(
            f"It shows an even sample of {count:,} of the {total:,} documents. Counts, neighbours, "
            "search and selections cover only these."
        )
    if cut:
        losses.append(
            f"{cut:,} texts and values are cut to their first {width:,} characters, and search "
            "sees only what is shown."
        )
    if (contents.neighbors[rows, reach:] >= 0).any():
        losses.append(f"Each document lists only its {reach} nearest neighbours.")
    if absent := [repr(shortened(name, 30)) for name in contents.columns if name not in columns]:
        rest = f" and {len(absent) - 10:,} more" * (len(absent) > 10)
        losses.append(f"These columns are left out: {', '.join(absent[:10])}{rest}.")
    limits = f"{purpose}, {MAX_POINTS:,} points and {MAX_COLUMNS} columns at most."
    notice = " ".join([limits, *losses]) if losses else ""
    return _joined(header | {"notice": notice}, parts | fitted), notice


def _joined(header: dict[str, Any], parts: _Parts) -> bytes:
    listed = [(name, part.dtype, len(part.data)) for name, part in parts.items()]
    start = json.dumps(header | {"parts": listed}).encode()
    return b"".join([len(start).to_bytes(4, "little"), start, *(it.data for it in parts.values())])


def _point_parts(contents: MapContents, rows: Array) -> _Parts:
    """Pack what is never shortened: each document's position, point, topics, cluster and id."""
    points = np.nan_to_num(contents.points[rows].astype(np.float64), posinf=0, neginf=0)
    if len(points):
        points -= (points.min(axis=0) + points.max(axis=0)) / 2
        points /= np.abs(points).max() or 1
    parts = {
        "rows": _deflate(rows, "uint32"),
        "x": _deflate(points[:, 0], "float32"),
        "y": _deflate(-points[:, 1], "float32"),  # a screen's y points down
        "typicality": _deflate(np.rint(1000 * np.nan_to_num(contents.typicality[rows])), "int16"),
        "cluster": _deflate(contents.cluster[rows], "uint32"),
    }
    for number, level in enumerate(contents.levels):
        parts[f"topic{number}"] = _deflate(level.topic[rows], "int32")
    return parts | _string_parts("ids", _as_strings(_take(contents.ids, rows)))


def _neighbor_parts(contents: MapContents, rows: Array, reach: int) -> _Parts:
    """Pack each document's first `reach` neighbours, and the terms that it shares with each."""
    place = np.full(len(contents.ids) + 1, -1)  # the last entry answers for the neighbour -1
    place[rows] = np.arange(len(rows))
    neighbors = contents.neighbors[rows, :reach]
    neighbors = np.where(place[neighbors] < 0, -1, neighbors)
    shared = shared_terms(contents.terms, rows, neighbors)
    counts = np.bincount(shared[shared >= 0], minlength=contents.terms.columns)
    used = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]  # small numbers deflate
    numbers = np.zeros(len(counts) + 1, np.uint32)
    numbers[used] = np.arange(1, len(used) + 1)
    similarities = np.where(neighbors < 0, 0, contents.similarities[rows, :reach])
    return {
        "neighbors": _deflate(place[neighbors], "int32"),
        "similarities": _deflate(hundredths(similarities), "int8"),
        "shared": _deflate(numbers[shared], "uint32"),
        **_string_parts("words", _as_strings(_take(contents.words, used))),
    }


def shared_terms(terms: Rows, rows: Array, neighbors: Array) -> Array:
    """Find the terms that add most to the cosine of each row and each of its neighbours.

    Returns columns of `terms`, heaviest first and then -1, in the shape `(*neighbors.shape, 4)`.
    """
    matrix = sparse_part(terms)
    shared = np.full((neighbors.size, _SHARED_TERMS), -1, np.int32)
    pairs = np.flatnonzero(neighbors >= 0)

    def fill(block: slice) -> None:
        some = pairs[block]
        products = matrix[rows[some // neighbors.shape[1]]].multiply(matrix[neighbors.flat[some]])
        sizes, weights = np.diff(products.indptr), products.data
        some, starts, sizes = some[sizes > 0], products.indptr[:-1][sizes > 0], sizes[sizes > 0]
        for rank in range(_SHARED_TERMS):
            most = np.maximum.reduceat(weights, starts)
            heaviest = np.flatnonzero(weights == np.repeat(most, sizes))
            first = heaviest[np.searchsorted(heaviest, starts)]
            if rank == 0:
                least = _LEAST_WEIGHT * most
            shared[some, rank] = np.where(most > least, products.indices[first], -1)
            weights[first] = 0

    list(ordered_map(fill, slices(len(pairs), 4096), None))
    return shared.reshape(*neighbors.shape, _SHARED_TERMS)


def _encode_columns(
    columns: Mapping[str, pa.Array], rows: Array, room: int
) -> dict[str, tuple[_Deflated, pa.Array]]:
    """Encode the columns that fit in `room` bytes, as codes and their distinct values' texts."""
    encoded, left = {}, room
    for name, column in list(columns.items())[:MAX_COLUMNS]:
        values = _take(column, rows)
        is_opaque = pa.types.is_nested(values.type) or "binary" in str(values.type)
        if is_opaque and byte_size(values) > room:  # vectors or images, which are slow to spell
            continue
        try:
            coded = _as_strings(values).dictionary_encode()
        except DataError:
            continue
        codes = _deflate(numbers_of(coded.indices), "uint32")
        size = len(codes.data) + _size(_string_parts(name, coded.dictionary, _LEAST_WIDTH))
        if size <= left:
            encoded[name], left = (codes, coded.dictionary), left - size
    return encoded


def _fit_strings(strings: Mapping[str, pa.Array], room: int) -> tuple[_Parts, int, int]:
    """Cut all strings to one width that fits in `room` bytes, or else to the least width.

    Returns their parts, the width in characters, and the number of strings that were cut.
    """
    lengths = np.concatenate([numbers_of(pc.utf8_length(it)) for it in strings.values()])

    def characters(width: int) -> int:
        return int(np.minimum(lengths, width).sum())

    def widest(allowance: float) -> int:
        widths = range(1, int(lengths.max(initial=0)) + 1)
        return max(_LEAST_WIDTH, bisect_right(widths, allowance, key=characters))

    def pack(width: int, step: int = 1) -> _Parts:
        each = (_string_parts(name, it[::step], width) for name, it in strings.items())
        return {name: part for parts in each for name, part in parts.items()}

    width, step = widest(_MAX_INFLATION * room), len(strings["texts"]) // _PROBED
    if step > 1 and (estimate := step * _size(pack(width, step))) > room:
        width = widest(0.98 * characters(width) * room / estimate)
    while (size := _size(parts := pack(width))) > room and width > _LEAST_WIDTH:
        width = widest(0.97 * characters(width) * room / size)
    return parts, width, int((lengths > width).sum())


def _take(values: pa.Array, rows: Array) -> pa.Array:
    """Take distinct rows. Taking as many as there are, in order, copies nothing."""
    values = plain_array(values)
    return (
        values if np.array_equal(rows, np.arange(len(values))) else values.take(number_array(rows))
    )


def _as_strings(values: pa.Array) -> pa.Array:
    """Spell values as in a CSV cell, where a missing one is empty."""
    if values.type in (pa.float32(), pa.float64()):
        values = pc.if_else(pc.is_nan(values), None, values).cast(pa.large_string())
    elif pa.types.is_integer(values.type) or pa.types.is_boolean(values.type):
        values = values.cast(pa.large_string())
    return as_type(values, pa.large_string()).fill_null("")


def _string_parts(name: str, strings: pa.Array, width: int | None = None) -> _Parts:
    """Pack strings as their bytes and their sizes. A size's lowest bit says that it was cut."""
    whole_sizes = np.diff(string_buffers(strings)[1])
    if width is not None:
        strings = pc.utf8_slice_codeunits(strings, 0, width)
    data, offsets = string_buffers(strings)
    sizes = np.diff(offsets)
    return {
        f"{name}.bytes": _deflate(data[offsets[0] : offsets[-1]], "uint8"),
        f"{name}.sizes": _deflate(2 * sizes + (sizes < whole_sizes), "uint32"),
    }


def _deflate(values: Array, dtype: str) -> _Deflated:
    flat = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<")).reshape(-1, 1)
    return _Deflated(dtype, zlib.compress(flat.view(np.uint8).T.tobytes(), 3))


def _size(parts: _Parts) -> int:
    return sum(len(part.data) for part in parts.values())
