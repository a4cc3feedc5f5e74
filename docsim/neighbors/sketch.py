"""The algorithm `sketch`: rank short codes by Hamming distance, and score the best exactly.

A pass over every row's first 256 bits makes a shortlist, which all 1,024 bits then narrow. Bits
that differ estimate the angle between two vectors. Where the planes pass through the data's centre,
the angle and the two distances from the centre give the distance itself, by the law of cosines.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from docsim.lsh.family import bit_agreement, hash_bits, in_blocks, pack_bits
from docsim.lsh.inputs import frozen
from docsim.lsh.lanes import prefetch
from docsim.lsh.learned import LearnedHyperplane
from docsim.neighbors.approximate import Approximate, Proposer, ladder
from docsim.neighbors.distances import Pairs
from docsim.neighbors.space import Points
from docsim.runtime.arrays import Array
from docsim.runtime.intrinsics import count_ones
from docsim.runtime.jit import kernel, subroutine
from docsim.runtime.rows import Rows

BITS = 1024
SHORTLISTED_PER_SCORED = 16
_WORDS = BITS // 64
_FIRST_WORDS = 4
_LOOK_AHEAD = 16
_OUT_OF_REACH = 10.0
_SAMPLED_PER_SHORTLIST = 256

# The series of sin(pi x), its last term chosen to make it 1 at one half; wrong by under 2e-5.
_SINE = (math.pi, -(math.pi**3) / 6, math.pi**5 / 120)
_SINE_1, _SINE_3, _SINE_5 = map(np.float32, _SINE)
_SINE_7 = np.float32(128 - 64 * _SINE[0] - 16 * _SINE[1] - 4 * _SINE[2])
_FOR_ROUNDING = np.float32(1 - 1e-4)

Cutoff = Callable[[Array], Any]
"""Given estimates, the greatest that passes."""


class SketchSearch(Approximate):
    """Its effort is the number of rows scored."""

    def _build(self) -> None:
        space, hashing, _, _, threads = self._setting
        # At this many bits, rotations are more accurate than independent planes, and ITQ no more so.
        self._family = hashing.draw(BITS, iterations=0)

        def build() -> tuple[Array, ...]:
            codes = in_blocks(self._encode, space.points.rounded, BITS, threads)
            lengths = in_blocks(self._measure, space.points.rounded, BITS, threads)
            if space.metric == "cosine":
                lengths[space.points.squares == 0] = _OUT_OF_REACH
            return codes, codes[:, :_FIRST_WORDS].T, lengths

        arrays = hashing.store.keep_all(["codes", "firsts", "lengths"], build)
        self._codes, self._firsts, self._lengths = arrays

    def _encode(self, rows: Rows) -> Array:
        return pack_bits(hash_bits(self._family, rows))

    def _measure(self, rows: Rows) -> Array:
        """The distances from the centre, or ones where there is none."""
        if isinstance(self._family, LearnedHyperplane):
            squares = np.square(self._family._centred(rows), dtype=np.float64)
            return np.asarray(np.sqrt(squares.sum(axis=1)), np.float32)
        return np.ones(rows.size, np.float32)

    def _efforts(self) -> Sequence[int]:
        return ladder(64, self._setting.space.size)

    def _propose(self, queries: Points, effort: int) -> Pairs:
        cutoffs = _least(effort * SHORTLISTED_PER_SCORED), _least(effort)
        return Pairs.from_lists(list(self._narrow(queries.rounded, cutoffs, 0.0)))

    def for_radius(self, radius: float, c: float) -> Proposer | None:
        space, hashing, _, recall, _ = self._setting
        if space.by_overlap and radius >= 1:
            return None
        if not isinstance(self._family, LearnedHyperplane):
            agreement = bit_agreement(self._family, hashing.collision(self._family, radius))
            square = 2 + 2 * math.cos(math.pi * agreement)
        elif space.dimensions > BITS:  # the planes then miss some directions
            return None
        else:
            square = 2 * radius if space.metric == "cosine" else radius * radius
        # By Hoeffding's inequality each pass loses a pair with chance (1 - recall) / 2 at most.
        doubt = math.sqrt(math.log(2 / (1 - recall)) / 2)
        cutoffs = (lambda _estimates: min(square, 1e38),) * 2
        return lambda queries: Pairs.from_lists(list(self._narrow(queries.rounded, cutoffs, doubt)))

    def _narrow(self, queries: Rows, cutoffs: Sequence[Cutoff], doubt: float) -> Iterator[Array]:
        """Each query's rows that pass both cutoffs, with `doubt * sqrt(bits)` bits forgiven."""
        codes, firsts, lengths = map(frozen, (self._codes, self._firsts, self._lengths))
        rough = np.empty(len(lengths), np.float32)
        for code, length in zip(self._encode(queries), self._measure(queries), strict=True):
            _estimate_all(firsts, lengths, code, length, doubt, rough)
            rows = (rough <= cutoffs[0](rough)).nonzero()[0]
            fine = np.empty(len(rows), np.float32)
            _estimate_some(codes, lengths, code, length, doubt, rows, fine)
            yield rows[fine <= cutoffs[1](fine)]


def _least(count: int) -> Cutoff:
    """Passes about `count` estimates. For a long list, an even sample of them tells where to cut."""
    stride = max(1, count // _SAMPLED_PER_SHORTLIST) | 1

    def cutoff(estimates: Array) -> Any:
        if count >= len(estimates):
            return np.inf
        return np.partition(estimates[::stride], count // stride)[count // stride]

    return cutoff


@subroutine
def _squared_distance(share_differing: Any, ours: Any, theirs: Any) -> Any:
    x = np.float32(0.5) - max(share_differing, np.float32(0))
    square = x * x
    cosine = x * (_SINE_1 + square * (_SINE_3 + square * (_SINE_5 + square * _SINE_7)))
    return (ours * ours + theirs * theirs) * _FOR_ROUNDING - ours * (theirs + theirs) * cosine


@kernel
def _estimate_all(
    firsts: Array, lengths: Array, code: Array, length: float, doubt: float, estimates: Array
) -> None:
    size, bits = len(lengths), 64 * _FIRST_WORDS
    a, b, c, d = firsts[:size], firsts[size:], firsts[2 * size :], firsts[3 * size :]
    w, x, y, z = code[0], code[1], code[2], code[3]
    per_bit, forgiven = np.float32(1 / bits), np.float32(doubt / math.sqrt(bits))
    for row in range(size):
        differing = count_ones(a[row] ^ w) + count_ones(b[row] ^ x)
        differing += count_ones(c[row] ^ y) + count_ones(d[row] ^ z)
        share = np.float32(np.int32(differing)) * per_bit - forgiven
        estimates[row] = _squared_distance(share, lengths[row], length)


@kernel
def _estimate_some(
    codes: Array,
    lengths: Array,
    code: Array,
    length: float,
    doubt: float,
    rows: Array,
    estimates: Array,
) -> None:
    per_bit, forgiven = np.float32(1 / BITS), np.float32(doubt / math.sqrt(BITS))
    for place in range(len(rows)):
        soon = rows[min(place + _LOOK_AHEAD, len(rows) - 1)]
        for word in (0, _WORDS // 2, _WORDS - 1):
            prefetch(codes, soon * _WORDS + word)
        prefetch(lengths, soon)
        row, differing = rows[place], 0
        ours = codes[row * _WORDS :]
        for word in range(_WORDS):
            differing += count_ones(ours[word] ^ code[word])
        share = np.float32(differing) * per_bit - forgiven
        estimates[place] = _squared_distance(share, lengths[row], length)
