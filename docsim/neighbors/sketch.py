"""The algorithm `sketch`: rank short codes by Hamming distance, and score the best exactly.

The share of bits that differ estimates the angle between two vectors. With their lengths, the law
of cosines gives the squared distance. A sketch has a head of 256 bits, which is read for every row
to make a shortlist, and a tail of 512, which is read to narrow the shortlist.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from docsim.core.arrays import Array, Rows
from docsim.core.kernels.intrinsics import count_ones, trailing_zeros
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import CACHE_LINE, aligned, at_most, load, prefetch
from docsim.lsh.family import bit_agreement, hash_bits, in_blocks, pack_bits
from docsim.lsh.hyperplane import CentredPlanes
from docsim.lsh.inputs import frozen
from docsim.neighbors.approximate import ApproximateSearch
from docsim.neighbors.distances import CandidatePairs
from docsim.neighbors.space import Points, Proposer

HEAD_WORDS = 4
TAIL_WORDS = 8  # one cache line
BITS = 64 * (HEAD_WORDS + TAIL_WORDS)
_GROUP = 64
_GROUPS_AHEAD = 4
_ROWS_AHEAD = 24
_MAX_HALVINGS = 48
_SAMPLE_STRIDE = 31
_SHORTLISTED_PER_SCORED = 16

# The series of sin(pi x), its last term chosen to make it 1 at one half; wrong by under 2e-5.
_SINE = (math.pi, -(math.pi**3) / 6, math.pi**5 / 120)
_SINE_1, _SINE_3, _SINE_5 = map(np.float32, _SINE)
_SINE_7 = np.float32(128 - 64 * _SINE[0] - 16 * _SINE[1] - 4 * _SINE[2])
_ROUNDING_MARGIN = np.float32(1 - 1e-4)
_ZERO_ROW_LENGTH = 10.0  # under cosine, a zero row would otherwise seem near to every query


class SketchSearch(ApproximateSearch):
    """Ranking by the Hamming distance of sketches. Its effort is the number of rows scored."""

    def _build(self) -> None:
        space, hashing, _, _, threads = self._context
        # Rotations are more accurate than independent planes; at this length ITQ adds nothing.
        self._family = hashing.draw(BITS, iterations=0)

        def build() -> Sketches:
            codes = in_blocks(self._encode, space.points.rounded, BITS, threads)
            lengths = in_blocks(self._lengths, space.points.rounded, BITS, threads)
            if space.metric == "cosine":
                lengths[space.points.squares == 0] = _ZERO_ROW_LENGTH
            return Sketches.arrange(codes, lengths)

        self._sketches = Sketches(*hashing.store.keep_all(Sketches._fields, build))

    def _encode(self, rows: Rows) -> Array:
        return pack_bits(hash_bits(self._family, rows))

    def _lengths(self, rows: Rows) -> Array:
        """Return each row's distance from the centre of learned planes, or else ones."""
        if not self._context.hashing.is_learned:
            return np.ones(rows.size, np.float32)
        centred = cast(CentredPlanes, self._family).centred(rows)
        return np.asarray(np.sqrt(np.square(centred, dtype=np.float64).sum(axis=1)), np.float32)

    def _propose(self, queries: Points, effort: int) -> CandidatePairs:
        return self._narrow(queries.rounded, effort, 0.0, 0.0)

    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        space, hashing = self._context.space, self._context.hashing
        if space.by_overlap and radius >= 1:
            return None
        if not hashing.is_learned:
            agreement = bit_agreement(self._family, hashing.collision(self._family, radius))
            square = 2 + 2 * math.cos(math.pi * agreement)
        elif space.dimensions > BITS:  # the planes then miss some directions
            return None
        else:
            square = 2 * radius if space.metric == "cosine" else radius * radius
        # By Hoeffding's inequality each pass loses a pair with chance (1 - recall) / 2 at most.
        slack = math.sqrt(math.log(2 / (1 - recall)) / 2)
        return lambda queries: self._narrow(queries.rounded, 0, min(square, 1e38), slack)

    def _narrow(self, queries: Rows, effort: int, cutoff: float, slack: float) -> CandidatePairs:
        codes, lengths = self._encode(queries), self._lengths(queries)
        lists = self._sketches.narrow(codes, lengths, effort, cutoff, slack)
        return CandidatePairs.from_lists(lists)


class Sketches(NamedTuple):
    """The bit sketches and lengths of the indexed vectors.

    Searching needs the fields flat and read-only, as an `ArrayStore` returns them. The field names
    are saved in indexes.
    """

    heads: Array  # (groups, HEAD_WORDS, 64 rows)
    lengths: Array  # NaN for the rows that fill up the last group
    tails: Array
    # An even sample, whose estimates tell where to cut the shortlist.
    polled_heads: Array
    polled_lengths: Array

    @staticmethod
    def arrange(codes: Array, lengths: Array) -> "Sketches":
        """Lay out packed codes of shape (rows, words) for scanning."""
        polled = _in_groups(codes[::_SAMPLE_STRIDE], lengths[::_SAMPLE_STRIDE])
        return Sketches(*_in_groups(codes, lengths), aligned(codes[:, HEAD_WORDS:]), *polled)

    def __reduce__(self) -> tuple[Any, ...]:
        return _frozen_sketches, tuple(self)

    def narrow(
        self, codes: Array, lengths: Array, effort: int, cutoff: float, slack: float
    ) -> list[Array]:
        """Return each query's `effort` best rows or, if `effort` is 0, those within `cutoff`.

        `cutoff` is a squared distance. `slack * sqrt(bits)` differing bits are put down to chance.
        """
        rows = np.empty(len(self.lengths), np.int64)
        notes = np.empty((3, len(rows) + _GROUP), np.float32)
        found = []
        for query in range(len(codes)):
            count = _narrow(self, codes[query], lengths[query], effort, cutoff, slack, rows, notes)
            found.append(rows[:count].copy())
        return found


def _frozen_sketches(*fields: Array) -> Sketches:
    """Make unpickled sketches read-only, or the kernel would be compiled again for them."""
    return Sketches(*map(frozen, fields))


def _in_groups(codes: Array, lengths: Array) -> tuple[Array, Array]:
    spare = -len(codes) % _GROUP
    heads = np.pad(codes[:, :HEAD_WORDS], [(0, spare), (0, 0)]).reshape(-1, _GROUP, HEAD_WORDS)
    return aligned(heads.transpose(0, 2, 1)), np.pad(lengths, (0, spare), constant_values=np.nan)


@subroutine
def _estimate(differing: Any, bits: int, slack: float, ours: Any, theirs: Any) -> Any:
    """Estimate a squared distance from the differing bits and the two vectors' lengths."""
    share = np.float32(differing) * np.float32(1 / bits) - np.float32(slack / math.sqrt(bits))
    x = np.float32(0.5) - max(share, np.float32(0))
    square = x * x
    cosine = x * (_SINE_1 + square * (_SINE_3 + square * (_SINE_5 + square * _SINE_7)))
    return (ours * ours + theirs * theirs) * _ROUNDING_MARGIN - ours * (theirs + theirs) * cosine


@subroutine
def _shortlist(
    heads: Array, lengths: Array, query: Any, cutoff: float, rows: Array, notes: Array
) -> int:
    """List the rows whose heads estimate at most `cutoff`, and return their number.

    The rows of `notes` receive their differing bits, their lengths and their estimates.
    """
    code, length, slack = query
    w, x, y, z = code[0], code[1], code[2], code[3]
    count, scratch = 0, len(rows)
    differing, estimates = notes[0, scratch:], notes[2, scratch:]
    for start in range(0, len(lengths), _GROUP):
        soon = start + _GROUPS_AHEAD * _GROUP
        for word in range(0, HEAD_WORDS * _GROUP, CACHE_LINE // 8):
            prefetch(heads, soon * HEAD_WORDS + word)
        for row in range(0, _GROUP, CACHE_LINE // 4):
            prefetch(lengths, soon + row)
        for row in range(_GROUP):
            at, step = np.uint64(start * HEAD_WORDS + row), np.uint64(_GROUP)
            a, b = heads[at] ^ w, heads[at + step] ^ x
            at += step + step
            c, d = heads[at] ^ y, heads[at + step] ^ z
            # Adding three words bit by bit leaves two to count.
            twos = count_ones((a & b) | (c & (a ^ b)))
            differing[row] = np.int32(2 * twos + count_ones(a ^ b ^ c) + count_ones(d))
        for row in range(_GROUP):
            ours = lengths[np.uint64(start + row)]
            estimates[row] = _estimate(differing[row], 64 * HEAD_WORDS, slack, ours, length)
        passed = at_most(load(estimates, 0, _GROUP), cutoff)
        while passed:
            row = trailing_zeros(passed)
            rows[count], notes[0, count] = start + row, differing[row]
            notes[1, count], notes[2, count] = lengths[start + row], estimates[row]
            passed &= passed - np.uint64(1)
            count += 1
    return count


@subroutine
def _cutoff(estimates: Array, count: int, wanted: int) -> float:
    """Find by bisection a cutoff that at least `wanted` estimates pass, and hardly any more."""
    if wanted >= count:
        return np.inf
    low, high = np.float32(0), np.float32(0)
    for place in range(count):
        high = max(high, estimates[place])
    for _ in range(_MAX_HALVINGS):
        middle, passing = np.float32((low + high) / 2), 0
        for start in range(0, count, _GROUP):
            passed = at_most(load(estimates, start, _GROUP), middle)
            passing += count_ones(passed << np.uint64(max(0, start + _GROUP - count)))
        if passing < wanted:
            low = middle
        else:
            high = middle
            if passing == wanted:
                break
    return np.float64(high)


@kernel
def _narrow(
    sketches: Sketches,
    code: Array,
    length: float,
    effort: int,
    cutoff: float,
    slack: float,
    rows: Array,
    notes: Array,
) -> int:
    """Shortlist rows by their heads, narrow by whole sketches, and return how many are left."""
    heads, lengths, tails, polled_heads, polled_lengths = sketches
    query, differing, estimates = (code, length, slack), notes[0], notes[2]
    if effort:
        count = _shortlist(polled_heads, polled_lengths, query, np.inf, rows, notes)
        cutoff = _cutoff(estimates, count, effort * _SHORTLISTED_PER_SCORED // _SAMPLE_STRIDE)
    count = _shortlist(heads, lengths, query, cutoff, rows, notes)
    for place in range(count):
        prefetch(tails, rows[min(place + _ROWS_AHEAD, count - 1)] * TAIL_WORDS)
        ones = 0
        for word in range(TAIL_WORDS):
            at = np.uint64(rows[place] * TAIL_WORDS + word)
            ones += count_ones(tails[at] ^ code[HEAD_WORDS + word])
        differing[place] += ones
    for place in range(count):
        estimates[place] = _estimate(differing[place], BITS, slack, notes[1, place], length)
    if effort:
        cutoff = _cutoff(estimates, count, effort)
    kept = 0
    for place in range(count):
        rows[kept] = rows[place]
        kept += estimates[place] <= cutoff
    return kept
