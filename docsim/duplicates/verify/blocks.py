"""A candidate block: what a job knows of its documents, and the exact test of a pair."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import (
    Array,
    expand_ranges,
    offsets_from_sizes,
    read_only,
    slices_by_weight,
    string_buffers,
)
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.resources import ordered_map
from docsim.core.rows import Rows
from docsim.duplicates.graph import Edges, MatchGraph
from docsim.lsh.banding import Digests, sketch_distance
from docsim.lsh.minhash import CACHED_TEXT_BYTES, JaccardDigester
from docsim.text.hashes import Hashes, distinct

# Vectors are float32, so further digits of a cosine are noise that could hide a match at 1.0.
_COSINE_STEPS = 1e6
# Finding equivalent references pays from so many possible comparisons for each document.
_COMPARISONS_PER_DOCUMENT = 500
_MIN_LEAP = 8


class Criteria(NamedTuple):
    """What a pair must meet."""

    threshold: float
    sketch_limit: int


class CandidateBlock(NamedTuple):
    """Document `i` has the ascending `members[offsets[i]:offsets[i + 1]]`.

    For Jaccard these are its shingles, and for `containment` too, which has no keys or sketches.
    For the cosine they are the columns of its `weights`, and `dense[i]` is the rest of its unit
    vector.
    """

    keys: Array
    sketches: Array  # read-only, as in `candidates`, so that their distance is compiled once
    offsets: Array
    members: Array
    weights: Array
    dense: Array
    cosine: bool
    threshold: float
    sketch_limit: int
    containment: bool = False


class KnownMatches(NamedTuple):
    """A job's documents, whose pairs have been scored already.

    `edges` may hold pairs under the threshold, and `score` gives the similarity of any pairs.
    `average_clusters` gives each document's cluster at a threshold, if the method has its own way.
    """

    size: int
    edges: Edges
    threshold: float
    score: Callable[[Array, Array], Array]
    average_clusters: Callable[[float], Array] | None = None

    def graph(self) -> MatchGraph:
        return MatchGraph.of(self.size, self.edges.at_least(self.threshold))


Block = CandidateBlock | KnownMatches

NO_BLOCK = CandidateBlock(
    np.empty((0, 0), np.uint32),
    read_only(np.empty((0, 0), np.uint64)),
    np.zeros(1, np.int64),
    np.empty(0, np.uint64),
    np.empty(0, np.float32),
    np.empty((0, 0), np.float32),
    False,
    1.0,
    0,
)
"""A block of no documents, in the types of any other, so that a kernel is compiled once."""


def shingle_block(
    texts: pa.Array, digester: JaccardDigester, criteria: Criteria, threads: int
) -> CandidateBlock:
    """The block for Jaccard. Hashing these few texts again is cheaper than having kept it all."""

    def examine(rows: slice) -> tuple[Digests, Hashes]:
        digests, shingles = digester.digest_with_shingles(texts[rows])
        return digests, distinct(shingles)

    pieces = slices_by_weight(string_buffers(texts)[1], CACHED_TEXT_BYTES)
    digests, sets = zip(*ordered_map(examine, pieces, threads), strict=True)
    _, keys, sketches = Digests.concatenate(digests)
    offsets = offsets_from_sizes(np.concatenate([np.diff(part.offsets) for part in sets]))
    members = np.concatenate([part.values for part in sets])
    no_weights, no_dense = np.empty(0, np.float32), np.empty((len(texts), 0), np.float32)
    return CandidateBlock(
        keys, read_only(sketches), offsets, members, no_weights, no_dense, False, *criteria
    )


def containment_block(sets: Iterable[Hashes], threshold: float) -> CandidateBlock:
    """The block for containment, from the shingle sets of its documents in runs."""
    # A bytearray grows in place, where joining pieces at the end would need twice the memory.
    members, sizes = bytearray(), [np.empty(0, np.int64)]
    for part in sets:
        members += part.values.data
        sizes.append(np.diff(part.offsets))
    offsets = offsets_from_sizes(np.concatenate(sizes))
    return NO_BLOCK._replace(
        keys=np.empty((len(offsets) - 1, 0), np.uint32),
        offsets=offsets,
        members=np.frombuffer(members, np.uint64),
        threshold=threshold,
        containment=True,
    )


def vector_block(vectors: Rows, keys: Array, sketches: Array, criteria: Criteria) -> CandidateBlock:
    """The block for the cosine."""
    members = vectors.indices.astype(np.uint64)
    weights, dense = np.array(vectors.values), np.array(vectors.dense)  # writable, as for Jaccard
    return CandidateBlock(
        keys, read_only(sketches), vectors.indptr, members, weights, dense, True, *criteria
    )


def similarities(block: Block, firsts: Array, seconds: Array) -> Array:
    """The exact similarity of some pairs, whether or not they match."""
    if isinstance(block, KnownMatches):
        return block.score(firsts, seconds)
    scores = np.empty(len(firsts))
    _score_all(block, firsts, seconds, scores)
    return scores


@subroutine
def match(block: CandidateBlock, first: int, second: int) -> float:
    """The similarity of two documents if they match, else zero."""
    if block.containment:
        return _containment(block, first, second, block.threshold)
    if sketch_distance(block.sketches, first, second) > block.sketch_limit:
        return 0.0
    shares_band = False
    for band in range(block.keys.shape[1]):
        shares_band |= block.keys[first, band] == block.keys[second, band]
    score = _similarity(block, first, second) if shares_band else 0.0
    return score if score >= block.threshold else 0.0


@subroutine
def _similarity(block: CandidateBlock, first: int, second: int) -> float:
    if first == second:
        return 1.0
    if block.containment:
        return _containment(block, first, second, 0.0)
    members, weights, dense = block.members, block.weights, block.dense
    left, left_end = block.offsets[first], block.offsets[first + 1]
    right, right_end = block.offsets[second], block.offsets[second + 1]
    both_sizes = left_end - left + right_end - right
    shared, product = 0, 0.0
    while left < left_end and right < right_end:
        left_member, right_member = members[np.uint64(left)], members[np.uint64(right)]
        if block.cosine and left_member == right_member:
            product += np.float64(weights[np.uint64(left)]) * weights[np.uint64(right)]
        shared += left_member == right_member
        left += left_member <= right_member
        right += right_member <= left_member
    if not block.cosine:
        return shared / (both_sizes - shared) if shared else 0.0
    for column in range(dense.shape[1]):
        product += np.float64(dense[first, column]) * dense[second, column]
    return float(np.rint(product * _COSINE_STEPS) / _COSINE_STEPS)


@subroutine
def _containment(block: CandidateBlock, first: int, second: int, threshold: float) -> float:
    members, offsets = block.members, block.offsets
    one, other = (offsets[first], offsets[first + 1]), (offsets[second], offsets[second + 1])
    shorter = min(one[1] - one[0], other[1] - other[0])
    shared = count_shared(members, one, members, other, int(threshold * shorter))
    return shared / shorter if shared and shared / shorter >= threshold else 0.0


@subroutine
def count_shared(
    few: Array, of_few: tuple[int, int], many: Array, of_many: tuple[int, int], least: int
) -> int:
    """The values that two ascending stretches share; 0 as soon as they cannot reach `least`."""
    if of_few[1] - of_few[0] > of_many[1] - of_many[0]:
        few, of_few, many, of_many = many, of_many, few, of_few
    (left, left_end), (right, right_end), shared = of_few, of_many, 0
    # Leaps through the longer one keep the cost near the length of the shorter.
    leap = (right_end - right) // max(1, left_end - left)
    while left < left_end and right < right_end:
        if shared + left_end - left < least:
            return 0
        value = few[np.uint64(left)]
        step = leap if leap >= _MIN_LEAP else 0
        while step:
            if right + step < right_end and many[np.uint64(right + step)] <= value:
                right += step
            else:
                step >>= 1
        other = many[np.uint64(right)]
        shared += value == other
        left += value <= other
        right += other <= value
    return shared


@kernel
def _score_all(block: CandidateBlock, firsts: Array, seconds: Array, scores: Array) -> None:
    for pair in range(len(scores)):
        scores[pair] = _similarity(block, firsts[pair], seconds[pair])


def distinct_references(block: CandidateBlock, references: Array, inputs: Array) -> Array:
    """Those of the ascending `references` that could be some input's best match.

    References are equivalent if they have one size and share the same shingles with the inputs,
    like one notice with many order numbers. The earliest then wins every tie, and without this, an
    oversized bucket on both sides would mean comparing all with all.
    """
    comparisons = len(references) * len(inputs)
    if block.cosine or comparisons <= _COMPARISONS_PER_DOCUMENT * len(block.keys):
        return references
    starts, sizes = block.offsets[:-1], np.diff(block.offsets)
    asked = np.unique(block.members[expand_ranges(starts[inputs], sizes[inputs])])
    members = block.members[expand_ranges(starts[references], sizes[references])]
    is_asked = np.append(asked, np.uint64(0))[np.searchsorted(asked, members)] == members
    # Shingle hashes are linear in their words, so they are scrambled before they are summed.
    scrambled = (members ^ members >> np.uint64(32)) ** np.uint64(3)
    sums = np.append(np.uint64(0), np.cumsum(scrambled * is_asked))
    ends = np.cumsum(sizes[references])
    keys = sums[ends] - sums[ends - sizes[references]] + sizes[references].astype(np.uint64)
    return references[np.sort(np.unique(keys, return_index=True)[1])]
