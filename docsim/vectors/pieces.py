"""Splitting words into the pieces of the default table, by SentencePiece's byte-pair encoding.

A word starts as a mark and its characters. While two neighbours together spell a piece, the two
that spell the lowest-numbered one are joined. A character that is no piece falls back to its bytes.
The `tokenizers` library does the same, but loads and splits too slowly for a search or a build.
"""

import json
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes, string_buffers
from docsim.core.kernels.jit import kernel, subroutine

MAX_WORD_LENGTH = 200
"""The limit in characters. Splitting takes superlinear time, and a longer word is not language."""

_MARK = "▁".encode()
_FIRST_BYTE, _FIRST_PIECE = 3, 259  # three control pieces come first, then one for each byte
_NO_PIECE = 1 << 30
# The hash of some bytes is a polynomial, so that of two joined runs follows from their own.
_BASE = 0x9E3779B97F4A7C15
_BUCKET_SHIFT = 48
_MARK_HASH = sum(byte * _BASE**power for power, byte in enumerate(_MARK[::-1], 1)) % 2**64


class Pieces(NamedTuple):
    """The vocabulary of word pieces, sorted by hash, with a directory by the leading bits."""

    hashes: Array
    numbers: Array
    starts: Array

    @staticmethod
    def read(description: bytes) -> "Pieces":
        """Read the pieces from a tokeniser's JSON, of which only the vocabulary is parsed."""
        start = description.index(b"{", description.index(b'"vocab"'))
        end = description.index(b'"merges"', start)
        numbered = json.JSONDecoder().raw_decode(description[start:end].decode())[0]
        spellings = list(map(str.encode, sorted(numbered, key=numbered.get)[_FIRST_PIECE:]))
        sizes = np.fromiter(map(len, spellings), np.int64, len(spellings))
        powers = np.cumprod(np.full(sizes.max(), _BASE, np.uint64))
        data = np.frombuffer(b"".join(spellings), np.uint8)
        terms = data * powers[-expand_ranges(1 - sizes, sizes)]
        hashes = np.add.reduceat(terms, offsets_from_sizes(sizes)[:-1])
        order = np.argsort(hashes)
        buckets = (hashes >> np.uint64(_BUCKET_SHIFT)).astype(np.int64)
        starts = offsets_from_sizes(np.bincount(buckets, minlength=1 << 64 - _BUCKET_SHIFT))
        numbers = (order + _FIRST_PIECE).astype(np.uint16)  # narrow, to stay in the cache
        return Pieces(hashes[order], numbers, starts.astype(np.uint16))

    def split(self, words: pa.Array) -> tuple[Array, Array]:
        """Return the pieces of all words, concatenated, and the offsets of each word's pieces."""
        data, bounds = string_buffers(words)
        pieces = np.empty(bounds[-1] - bounds[0] + len(words), np.int64)
        offsets = np.zeros(len(bounds), np.int64)
        runs = np.empty((2, MAX_WORD_LENGTH + 1), np.uint64)
        notes = np.empty(runs.shape, np.int64)
        _split(self, data, bounds, runs, notes, pieces, offsets)
        return pieces[: offsets[-1]], offsets


@kernel
def add_halves(table: Array, pieces: Array, offsets: Array, sums: Array) -> None:
    """Add each word's rows of a table of finite float16, given as bits. NumPy widens slowly."""
    for word in range(len(sums)):
        for piece in pieces[offsets[word] : offsets[word + 1]]:
            for axis in range(table.shape[1]):
                bits = table[piece, axis] & 0x7FFF
                normal = np.int32((bits << 13) + (112 << 23)).view(np.float32)
                size = normal if bits >= 0x400 else np.float32(bits) * np.float32(2**-24)
                sums[word, axis] += -size if table[piece, axis] >> 15 else size


@subroutine
def _find(table: Pieces, value: np.uint64) -> int:
    """Return the number of the piece with a hash, or `_NO_PIECE`."""
    bucket = value >> np.uint64(_BUCKET_SHIFT)
    for entry in range(table.starts[bucket], table.starts[bucket + np.uint64(1)]):
        if table.hashes[entry] == value:
            return int(table.numbers[entry])
    return _NO_PIECE


@kernel
def _split(
    table: Pieces,
    data: Array,
    bounds: Array,
    runs: Array,
    notes: Array,
    pieces: Array,
    offsets: Array,
) -> None:
    """Split words by joining neighbouring runs of bytes until no two spell a piece.

    Each run has a hash, a power of the base, an end, and the piece that it forms with the next.
    """
    hashes, powers, ends, joined = runs[0], runs[1], notes[0], notes[1]
    count, base = 0, np.uint64(_BASE)
    for word in range(len(bounds) - 1):
        hashes[0], powers[0] = np.uint64(_MARK_HASH), base * base * base
        ends[0], last, whole = bounds[word], 0, hashes[0]
        for position in range(bounds[word], bounds[word + 1]):
            if data[position] & 0xC0 != 0x80:
                if last == MAX_WORD_LENGTH:
                    break
                last += 1
                hashes[last], powers[last] = 0, 1
            hashes[last] = (hashes[last] + np.uint64(data[position])) * base
            whole = (whole + np.uint64(data[position])) * base
            powers[last] *= base
            ends[last] = position + 1
        if _find(table, whole) != _NO_PIECE:  # in this vocabulary, joining would end there too
            hashes[0], last = whole, 0
        stale, fresh = 0, last
        while True:
            for run in range(stale, fresh):
                joined[run] = _find(table, hashes[run] * powers[run + 1] + hashes[run + 1])
            best, least = 0, _NO_PIECE
            for run in range(last):
                if joined[run] < least:
                    best, least = run, joined[run]
            if least == _NO_PIECE:
                break
            hashes[best + 1] += hashes[best] * powers[best + 1]
            powers[best + 1] *= powers[best]
            for run in range(best, last):
                hashes[run], powers[run] = hashes[run + 1], powers[run + 1]
                ends[run], joined[run] = ends[run + 1], joined[run + 1]
            last -= 1
            stale, fresh = max(best - 1, 0), min(best + 1, last)
        for run in range(last + 1 if bounds[word + 1] > bounds[word] else 0):
            pieces[count] = _find(table, hashes[run])
            if pieces[count] != _NO_PIECE:
                count += 1
                continue
            for position in range(ends[run - 1], ends[run]):
                pieces[count] = _FIRST_BYTE + data[position]
                count += 1
        offsets[word + 1] = count
