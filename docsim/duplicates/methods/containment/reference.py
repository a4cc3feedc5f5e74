"""An inverted index of the reference's shingles, against which rows are matched as they are read.

A Bloom filter turns away nearly every shingle of a clean row. What is left is matched exactly, with
prefix filtering: a set of n shingles that is contained at t shares one of any n - ceil(tn) + 1 of
them. Taking the rarest keeps a template that many references share from making candidates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.edges import Edges
from docsim.core.kernels.jit import kernel, subroutine
from docsim.duplicates.methods.containment.shingling import Shingler, in_pieces, only_rows
from docsim.duplicates.stores.base import RowScan, require_few_matches
from docsim.duplicates.verify.blocks import count_shared, min_shared
from docsim.text.hashes import Hashes, distinct

PEAK_BYTES_PER_SHINGLE = 80
_SHINGLES_PER_FILTER_WORD = 2
_ONE = np.uint64(1)


class ShinglePostings(NamedTuple):
    """An inverted index from shingles to the references that hold them.

    Shingle `keys[k]` is in the references `owners[starts[k]:starts[k + 1]]`. Those before
    `prefix_ends[k]` have it in their prefix.
    """

    sets: Hashes
    bloom: Array
    keys: Array  # ascending
    starts: Array
    prefix_ends: Array
    owners: Array

    @staticmethod
    def of(parts: Sequence[Hashes], threshold: float) -> "ShinglePostings":
        """Build the index from the references' `Shingler.sets`, in runs."""
        sizes = np.concatenate([np.empty(0, np.int64), *(np.diff(part.offsets) for part in parts)])
        values = np.concatenate([np.empty(0, np.uint64), *(part.values for part in parts)])
        sets = Hashes(values, offsets_from_sizes(sizes))
        keys, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        rows = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        in_prefix = _in_prefix(sets.offsets, counts[places], min_shared(sizes, threshold))
        owners = rows[np.argsort(2 * places + ~in_prefix)]
        starts = offsets_from_sizes(counts)
        prefix_ends = starts[:-1] + np.bincount(places[in_prefix], minlength=len(keys))
        bloom = np.zeros(len(keys) // _SHINGLES_PER_FILTER_WORD + 1, np.uint64)
        _fill_filter(keys, bloom)
        return ShinglePostings(sets, bloom, keys, starts, prefix_ends, owners)

    def known(self, shingles: Hashes) -> tuple[Hashes, Array]:
        """Return each row's distinct shingles that a reference has, and their places in `keys`."""
        values, offsets = np.empty_like(shingles.values), np.zeros_like(shingles.offsets)
        _apply_filter(*shingles, self.bloom, values, offsets)
        values, offsets = distinct(Hashes(values[: offsets[-1]], offsets))
        places = np.searchsorted(self.keys, values).clip(max=len(self.keys) - 1)
        is_known = self.keys[places] == values
        return Hashes(values[is_known], offsets_from_sizes(is_known)[offsets]), places[is_known]


@dataclass(frozen=True)
class ContainmentScanner:
    """The `Scanner` that matches rows against an index. Without one, it only finds short rows."""

    shingler: Shingler
    threshold: float
    index: ShinglePostings | None
    max_matches: int

    def __call__(self, texts: pa.Array) -> tuple[Array, RowScan]:
        prints, scans, matches = [np.empty((0, 2), np.uint64)], [], 0
        for piece in in_pieces(texts):
            fingerprints, shingles, is_judged = self.shingler.examine(piece)
            is_short = ~is_judged & fingerprints.any(axis=1)
            scan = RowScan.without_matches(is_short, ~is_judged | (self.index is None))
            if self.index is not None and len(self.index.keys):
                references, rows, scores = self._match(self.index, shingles, is_judged)
                scan = scan._replace(references=references, rows=rows, scores=scores)
                scan.is_needed[rows] = True
                require_few_matches(matches := matches + len(rows), self.max_matches)
            prints.append(fingerprints)
            scans.append(scan)
        return np.concatenate(prints), RowScan.concatenate(scans)

    def _match(self, index: ShinglePostings, shingles: Hashes, is_judged: Array) -> Edges:
        known, places = index.known(shingles)
        # Only the few rows that could match are worth counting the distinct shingles of.
        least = min_shared(np.array(self.shingler.min_shingles), self.threshold)
        could_match = is_judged & (np.diff(known.offsets) >= least)
        parts = [Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        if not could_match.any():
            return parts[0]
        sizes = np.diff(distinct(only_rows(shingles, could_match)).offsets)
        counts = index.starts[places + 1] - index.starts[places]
        in_prefix = _in_prefix(known.offsets, counts, min_shared(sizes, self.threshold))
        last_row = np.full(len(index.sets.offsets) - 1, -1, np.int32)
        room, row, total = 2 * len(last_row) + len(sizes), 0, 0
        found = Edges(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
        while row < len(sizes):
            row, count = _match_rows(
                index, known, places, in_prefix, sizes, self.threshold, row, last_row, found
            )
            parts.append(Edges(*(column[:count].copy() for column in found)))
            require_few_matches(total := total + count, self.max_matches)
        return Edges(*map(np.concatenate, zip(*parts, strict=True)))


def _in_prefix(offsets: Array, frequencies: Array, needed: Array) -> Array:
    """Mark each set's prefix: its rarest members, one of which is among any `needed` shared."""
    sizes = np.diff(offsets)
    rows = np.repeat(np.arange(len(sizes)), sizes)
    rarest_first = np.argsort(rows << 32 | frequencies, kind="stable")
    in_prefix = np.empty(len(rows), bool)
    in_prefix[rarest_first] = np.arange(len(rows)) <= (offsets[1:] - needed)[rows]
    return in_prefix


@subroutine
def _filter_bits(shingle: np.uint64, bloom: Array) -> tuple[np.uint64, np.uint64]:
    """Return a shingle's filter word and two bits, ignoring its lowest bit, which sets change."""
    word = (shingle >> np.uint64(32)) * np.uint64(len(bloom)) >> np.uint64(32)
    first, second = shingle >> np.uint64(26), shingle >> np.uint64(20)
    return word, _ONE << (first & np.uint64(63)) | _ONE << (second & np.uint64(63))


@kernel
def _fill_filter(keys: Array, bloom: Array) -> None:
    for key in keys:
        word, bits = _filter_bits(key, bloom)
        bloom[word] |= bits


@kernel
def _apply_filter(
    shingles: Array, bounds: Array, bloom: Array, values: Array, offsets: Array
) -> None:
    count = 0
    for row in range(len(bounds) - 1):
        for position in range(bounds[row], bounds[row + 1]):
            shingle = shingles[np.uint64(position)]
            word, bits = _filter_bits(shingle, bloom)
            values[np.uint64(count)] = shingle
            count += bloom[word] & bits == bits
        offsets[row + 1] = count


@kernel
def _match_rows(
    index: ShinglePostings,
    known: Hashes,
    places: Array,
    in_prefix: Array,
    sizes: Array,
    threshold: float,
    first: int,
    last_row: Array,
    found: Edges,
) -> tuple[int, int]:
    """Match rows while `found` has room. Returns the next row, and the number of matches."""
    count, (members, bounds) = 0, index.sets
    for row in range(first, len(sizes)):
        if count + len(last_row) > len(found.scores):
            return row, count
        start, end = known.offsets[row], known.offsets[row + 1]
        for position in range(start, end if sizes[row] else start):
            # The shorter text's prefix must meet the longer text, whichever that is.
            key = places[position]
            stop = index.starts[key + 1] if in_prefix[position] else index.prefix_ends[key]
            for entry in range(index.starts[key], stop):
                reference = index.owners[entry]
                if last_row[reference] == row:
                    continue
                last_row[reference] = row
                own = bounds[reference], bounds[reference + 1]
                shorter = min(sizes[row], own[1] - own[0])
                least = int(threshold * shorter)
                score = count_shared(known.values, (start, end), members, own, least) / shorter
                if score >= threshold:
                    found.firsts[count], found.seconds[count] = reference, row
                    found.scores[count] = score
                    count += 1
    return len(sizes), count
