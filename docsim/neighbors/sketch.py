"""The algorithm `sketch`: rank short codes by Hamming distance, and score the best exactly.

A pass over every row's first 256 bits makes a shortlist, which all 768 bits then narrow.
"""

import math
from collections.abc import Sequence

import numpy as np

from docsim.core.arrays import Array
from docsim.core.rows import Rows
from docsim.lsh.family import bit_agreement, hash_bits, in_blocks, pack_bits
from docsim.lsh.learned import CentredPlanes
from docsim.neighbors.approximate import ApproximateSearch, Proposer, effort_steps
from docsim.neighbors.distances import CandidatePairs
from docsim.neighbors.estimates import BITS, Sketches
from docsim.neighbors.space import Points

_OUT_OF_REACH = 10.0  # the length given to a zero row, which would else seem near to all


class SketchSearch(ApproximateSearch):
    """Ranking by the Hamming distance of sketches. Its effort is the number of rows scored."""

    def _build(self) -> None:
        space, hashing, _, _, threads = self._context
        # Rotations are more accurate than independent planes; at this length ITQ adds nothing.
        self._family = hashing.draw(BITS, iterations=0)

        def build() -> Sketches:
            codes = in_blocks(self._encode, space.points.rounded, BITS, threads)
            lengths = in_blocks(self._measure, space.points.rounded, BITS, threads)
            if space.metric == "cosine":
                lengths[space.points.squares == 0] = _OUT_OF_REACH
            return Sketches.arrange(codes, lengths)

        self._sketches = Sketches(*hashing.store.keep_all(Sketches._fields, build))

    def _encode(self, rows: Rows) -> Array:
        return pack_bits(hash_bits(self._family, rows))

    def _measure(self, rows: Rows) -> Array:
        """The distances from the centre, or ones where there is none."""
        if isinstance(self._family, CentredPlanes):
            squares = np.square(self._family.centred(rows), dtype=np.float64)
            return np.asarray(np.sqrt(squares.sum(axis=1)), np.float32)
        return np.ones(rows.size, np.float32)

    def _efforts(self) -> Sequence[int]:
        return effort_steps(64, self._context.space.size)

    def _propose(self, queries: Points, effort: int) -> CandidatePairs:
        return self._narrow(queries.rounded, effort, 0.0, 0.0)

    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        space, hashing = self._context.space, self._context.hashing
        if space.by_overlap and radius >= 1:
            return None
        if not isinstance(self._family, CentredPlanes):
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
        codes, lengths = self._encode(queries), self._measure(queries)
        return CandidatePairs.from_lists(
            self._sketches.narrow(codes, lengths, effort, cutoff, slack)
        )
