"""Looking up one document among many, by the two filters of duplicate search."""

import numpy as np

from docsim.core.arrays import Array, read_only
from docsim.core.kernels.intrinsics import count_ones
from docsim.core.kernels.jit import kernel
from docsim.lsh.banding import SKETCH_WORDS, Digests

_HALF = np.uint64(32)
_ROW = np.uint64(0xFFFFFFFF)
_CACHED_ROWS = 4096
_USUAL_ROOM = 64


class DigestTable:
    """Digests, sorted by each band's key. It takes 8 bytes for each document and band.

    `SortedKeys` serves batches of queries. For a single one, its calls of NumPy for each band
    would take longer than all the rest of a match.
    """

    def __init__(self, digests: Digests) -> None:
        count, self._bands = digests.keys.shape
        self._keys, self._sketches = read_only(digests.keys), read_only(digests.sketches)
        # An entry is a key in the high half and its row in the low, so a plain sort orders both.
        self._entries = np.empty((self._bands, count), np.uint64)
        for start in range(0, count, _CACHED_ROWS):
            rows = np.arange(start, min(start + _CACHED_ROWS, count), dtype=np.uint64)
            keys = digests.keys[start : start + _CACHED_ROWS].T.astype(np.uint64)
            self._entries[:, start : start + _CACHED_ROWS] = keys << _HALF | rows
        self._entries.sort()

    def near(self, keys: Array, sketch: Array, limit: int) -> list[int]:
        """Return, in any order, the rows that share a band with a query and have a close sketch.

        `keys` are the query's uint64 band keys, and `limit` is the most bits that may differ.
        """
        room, bands = _USUAL_ROOM, self._bands
        while True:
            out = np.empty(bands + room, np.int64)
            count = _find_near(self._entries, self._keys, self._sketches, keys, sketch, limit, out)
            if count <= room:
                return out[bands : bands + count].tolist() if count else []
            room = count


@kernel
def _find_near(
    entries: Array,
    keys: Array,
    sketches: Array,
    query: Array,
    sketch: Array,
    limit: int,
    out: Array,
) -> int:
    """Count the near rows, and list those that fit in `out`, after one scratch place a band."""
    bands, size = entries.shape
    out[:bands] = 0
    # All bands are bisected in step and without branches, so that their cache misses overlap.
    span = size
    while span > 1:
        half = span >> 1
        for band in range(bands):
            is_below = entries[band, np.uint64(out[band] + half - 1)] < query[band] & ~_ROW
            out[band] += half * is_below
        span -= half
    count = 0
    for band in range(bands):
        key = query[band] >> _HALF
        for place in range(out[band], size):
            entry = entries[band, np.uint64(place)]
            if entry >> _HALF > key:
                break
            if entry >> _HALF < key:
                continue
            row, distance = entry & _ROW, 0
            for word in range(SKETCH_WORDS):
                distance += count_ones(sketches[row, word] ^ sketch[word])
            if distance > limit:
                continue
            first = 0
            while first < band and keys[row, first] != query[first] >> _HALF:
                first += 1
            if first == band:  # else an earlier band has listed it
                if bands + count < len(out):
                    out[bands + count] = row
                count += 1
    return count
