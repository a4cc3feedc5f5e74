"""A job's documents as a block: the exact test of a pair, and the index that proposes pairs.

The index has a posting list for each band key and, with prefix filtering, for each rare shingle.
Texts that fill in one template share band keys by the thousand, but not their rare shingles.

Prefix filtering orders every set from rare to common. If Jaccard(x, y) >= t and x is no larger than
y, the first |x| - ceil(2t / (1 + t) |x|) + 1 members of x (its head) intersect the first
|y| - ceil(t |y|) + 1 of y (its head and tail). So heads are looked up among heads and tails, but
tails only among heads. Under containment the head is the first |x| - ceil(t |x|) + 1 members, and
the tail is all the rest.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import (
    Array,
    Rows,
    expand_ranges,
    offsets_from_sizes,
    read_only,
    slices_by_weight,
    string_buffers,
)
from docsim.core.edges import Edges, MatchGraph
from docsim.core.grouping import sort_by_key
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.resources import ordered_map
from docsim.lsh.banding import Digests, sketch_distance
from docsim.lsh.minhash import CACHED_TEXT_BYTES, JaccardDigester
from docsim.text.hashes import Hashes, distinct

# Vectors are float32, so further digits of a cosine are noise that could hide a match at 1.0.
_COSINE_STEPS = 1e6
# Finding equivalent references pays beyond this many possible comparisons for each document.
_COMPARISONS_PER_DOCUMENT = 500
_MIN_LEAP = 8
# Prefixes pay once the buckets hold this many pairs for each shingle that they would have to rank.
_PAIRS_PER_SHINGLE = 4
_RANKS = 64
_FLAGS_PER_HEAD = 8
_SLACK = 1e-9  # rounding must never shorten a prefix

INSERT, PROBE = 1, 2  # the roles of an entry in `Postings`, as bits


class Criteria(NamedTuple):
    """What a match needs: the least similarity, and the greatest distance between sketches."""

    threshold: float
    sketch_limit: int


class CandidateBlock(NamedTuple):
    """A job's documents as sets or vectors, with the band keys and sketches that filter pairs.

    Document `i` has the ascending `members[offsets[i]:offsets[i + 1]]`. For Jaccard these are its
    shingles, and for `containment` too, which has no keys or sketches. For the cosine they are the
    columns of its `weights`, and `dense[i]` is the rest of its unit vector.
    """

    keys: Array
    sketches: Array  # read-only, as in `bands`, so that their distance is compiled once
    offsets: Array
    members: Array
    weights: Array
    dense: Array
    cosine: bool
    threshold: float
    sketch_limit: int
    containment: bool = False

    @property
    def average_clusters(self) -> None:
        """The method's own average linkage, as in `KnownMatches`. These methods have none."""
        return None

    def score(self, firsts: Array, seconds: Array) -> Array:
        """Return the exact similarity of each pair of documents, whether or not they match."""
        scores = np.empty(len(firsts))
        _score_all(self, firsts, seconds, scores)
        return scores

    def source(self) -> "MatchSource":
        """Return the source of this block's matches: a search among its candidates."""
        return MatchSource(len(self.keys), self, _NO_GRAPH)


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

    def source(self) -> "MatchSource":
        """Return the source of this block's matches: the edges that reach the threshold."""
        return MatchSource.of_graph(MatchGraph.of(self.size, self.edges.at_least(self.threshold)))


Block = CandidateBlock | KnownMatches
"""A job's documents, as a method hands them to verification."""


class MatchSource(NamedTuple):
    """Where a sweep gets the matches of `size` documents: from a block's candidates, or a graph.

    The unused one is empty, so that one kernel serves both.
    """

    size: int
    block: CandidateBlock
    graph: MatchGraph

    @staticmethod
    def of_graph(graph: MatchGraph) -> "MatchSource":
        return MatchSource(len(graph.offsets) - 1, _NO_BLOCK, graph)

    @property
    def is_known(self) -> bool:
        """Whether the matches are listed in `graph`, and so need no search."""
        return len(self.graph.offsets) > 0


class Matches(NamedTuple):
    """The matches of a sweep: at step `steps[i]`, the visited document matched `documents[i]`."""

    steps: Array
    documents: Array
    scores: Array


_NO_GRAPH = MatchGraph(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
_NO_BLOCK = CandidateBlock(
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
"""An empty block with the array types of any other, so that kernels compile only once."""


def shingle_block(
    texts: pa.Array, digester: JaccardDigester, criteria: Criteria, threads: int
) -> CandidateBlock:
    """Build the block for Jaccard. Hashing a job's texts again is cheaper than keeping shingles."""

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
    """Build the block for containment, from batches of its documents' shingle sets."""
    # A bytearray grows in place, where joining pieces at the end would need twice the memory.
    members, sizes = bytearray(), [np.empty(0, np.int64)]
    for part in sets:
        members += part.values.data
        sizes.append(np.diff(part.offsets))
    offsets = offsets_from_sizes(np.concatenate(sizes))
    return _NO_BLOCK._replace(
        keys=np.empty((len(offsets) - 1, 0), np.uint32),
        offsets=offsets,
        members=np.frombuffer(members, np.uint64),
        threshold=threshold,
        containment=True,
    )


def vector_block(vectors: Rows, keys: Array, sketches: Array, criteria: Criteria) -> CandidateBlock:
    members = vectors.indices.astype(np.uint64)
    weights, dense = np.array(vectors.values), np.array(vectors.dense)  # writable, as for Jaccard
    return CandidateBlock(
        keys, read_only(sketches), vectors.indptr, members, weights, dense, True, *criteria
    )


@subroutine
def match(block: CandidateBlock, first: int, second: int) -> float:
    """Return two documents' similarity if they pass the filters and the threshold, else zero."""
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
    """Return two documents' exact Jaccard similarity, containment or cosine."""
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
    """Return the share of the smaller set that the larger holds, or zero if under `threshold`."""
    members, offsets = block.members, block.offsets
    one, other = (offsets[first], offsets[first + 1]), (offsets[second], offsets[second + 1])
    shorter = min(one[1] - one[0], other[1] - other[0])
    shared = count_shared(members, one, members, other, int(threshold * shorter))
    return shared / shorter if shared and shared / shorter >= threshold else 0.0


@subroutine
def count_shared(
    few: Array, of_few: tuple[int, int], many: Array, of_many: tuple[int, int], least: int
) -> int:
    """Count the values in both of two ascending ranges. May stop with 0 if under `least`."""
    if of_few[1] - of_few[0] > of_many[1] - of_many[0]:
        few, of_few, many, of_many = many, of_many, few, of_few
    (left, left_end), (right, right_end), shared = of_few, of_many, 0
    # Galloping through the longer range keeps the cost near the length of the shorter.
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
    """Return the ascending `references` without those equivalent to an earlier one.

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


class Postings(NamedTuple):
    """The posting lists of a block, and each document's entries in them.

    An entry names a list that the document is inserted in, probes, or both. Document `d` of `n` has
    the band entries `offsets[d]:offsets[d + 1]` and, with prefix filtering, the prefix entries
    `offsets[n + d]:offsets[n + d + 1]`. Either kind leads to all its matches.
    """

    offsets: Array
    roles: Array  # by entry: INSERT, PROBE, both or neither
    lists: Array  # by entry: where its list starts in `inserted`
    lengths: Array  # by a list's start: how many documents it holds so far
    inserted: Array
    skips: Array  # by place in `inserted`: the earlier place to leap to past its own component
    last_query: Array  # by document: the last step whose query reached it


def build_postings(block: CandidateBlock) -> Postings:
    """Allocate the empty posting lists of a block's documents."""
    documents, bands = block.keys.shape
    offsets = np.arange(documents + 1) * bands
    lists, sharers = _assign_lists(block.keys.ravel())
    roles = np.where(sharers > 1, np.uint8(INSERT | PROBE), np.uint8(0))
    pairs = (sharers.sum(dtype=np.int64) - len(sharers)) // 2
    if block.containment or (not block.cosine and pairs > _PAIRS_PER_SHINGLE * len(block.members)):
        keys, in_tail, prefix_offsets = _rare_members(block)
        if block.containment:
            keys, in_tail, prefix_offsets = _drop_unprobed_tails(keys, in_tail, prefix_offsets)
            offsets = offsets[:1]  # there are no band entries
        # A member has a list of heads and one of tails; see the module's docstring.
        prefix_lists, _ = _assign_lists(np.stack([keys, ~keys], axis=1).ravel())
        head_and_tail_roles = np.array([[INSERT | PROBE, PROBE], [PROBE, INSERT]], np.uint8)
        prefix_roles = head_and_tail_roles[in_tail.view("u1")]
        offsets = np.concatenate([offsets, len(lists) + 2 * prefix_offsets[1:]])
        roles = np.concatenate([roles, prefix_roles.ravel()])
        lists = np.concatenate([lists, prefix_lists + np.uint32(len(lists))])
    lengths, inserted = np.zeros(len(lists), np.int32), np.empty(len(lists), np.int32)
    skips = np.empty(len(lists), np.int32)
    return Postings(offsets, roles, lists, lengths, inserted, skips, np.full(documents, -1))


def no_postings(documents: int) -> Postings:
    """Return postings without lists, for documents whose matches are known."""
    roles, lists, none = np.empty(0, np.uint8), np.empty(0, np.uint32), np.empty(0, np.int32)
    return Postings(np.zeros(1, np.int64), roles, lists, none, none, none, np.full(documents, -1))


def _assign_lists(keys: Array) -> tuple[Array, Array]:
    """Return, for each key, where its posting list starts and how many entries share that list."""
    entries, in_order = sort_by_key(keys).T
    starts = np.flatnonzero(np.append(True, in_order[1:] != in_order[:-1]))
    sizes = np.diff(starts, append=len(keys))
    lists, sharers = np.empty_like(keys), np.empty_like(keys)
    lists[entries] = np.repeat(starts.astype(np.uint32), sizes)
    sharers[entries] = np.repeat(sizes.astype(np.uint32), sizes)
    return lists, sharers


def _rare_members(block: CandidateBlock) -> tuple[Array, Array, Array]:
    """Return the prefixes' members as (uint32 keys, whether in a tail, offsets by document).

    Members that no other document has are left out.
    """
    # Members that share a counter seem commoner than they are, but any one order is correct.
    counters = np.zeros(2 * len(block.members) + 1, np.uint16)
    longest = np.diff(block.offsets).max()
    keys, in_tail = (np.empty(len(block.members), np.uint32), np.empty(len(block.members), bool))
    offsets = np.zeros_like(block.offsets)
    rank_of = (3.9 * np.log2(np.arange(1 << 16).clip(1))).astype(np.uint8)
    scratch = (counters, rank_of, np.empty(longest, np.int64), np.empty(_RANKS + 1, np.int64))
    least = block.threshold
    shares = (least, 0.0) if block.containment else (2 * least / (1 + least), least)
    _select(block.members, block.offsets, shares, *scratch, keys, in_tail, offsets)
    return keys[: offsets[-1]], in_tail[: offsets[-1]], offsets


def min_shared(sizes: Array, threshold: float) -> Array:
    """Return how many shingles a set of each size must share to count as contained."""
    return np.asarray(np.ceil(threshold * sizes - _SLACK), np.int64)


def _drop_unprobed_tails(keys: Array, in_tail: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """Filter the result of `_rare_members`, dropping most tail members that are in no head."""
    heads = keys[~in_tail]
    mask = np.uint32((1 << min(32, (_FLAGS_PER_HEAD * len(heads)).bit_length())) - 1)
    is_head = np.zeros(int(mask) + 1, bool)
    is_head[heads & mask] = True
    wanted = np.flatnonzero(is_head[keys & mask])
    return keys[wanted], in_tail[wanted], np.searchsorted(wanted, offsets)


@subroutine
def _counter(member: np.uint64, counters: Array) -> np.uint64:
    return (member >> np.uint64(32)) * np.uint64(len(counters)) >> np.uint64(32)


@kernel
def _select(
    members: Array,
    bounds: Array,
    shares: tuple[float, float],  # the fractions of a set beyond its head and beyond its tail
    counters: Array,
    rank_of: Array,  # by count
    ranks: Array,
    places: Array,
    keys: Array,
    in_tail: Array,
    offsets: Array,
) -> None:
    """Count the members, and write each document's rarest shared ones to `keys`."""
    for member in members:
        counter = _counter(member, counters)
        counters[counter] += counters[counter] < 0xFFFF
    count = 0
    for document in range(len(bounds) - 1):
        start, size = bounds[document], bounds[document + 1] - bounds[document]
        head = size - math.ceil(shares[0] * size - _SLACK) + 1
        prefix = size - math.ceil(shares[1] * size - _SLACK) + 1
        # A counting sort by rank gives each member its place; within a rank they stay ascending.
        for rank in range(len(places)):
            places[rank] = 0
        for index in range(size):  # a loop of its own, so that the cache misses overlap
            ranks[index] = counters[_counter(members[np.uint64(start + index)], counters)]
        for index in range(size):
            ranks[index] = rank_of[np.uint64(ranks[index])]
            places[ranks[index] + 1] += 1
        for rank in range(_RANKS):
            places[rank + 1] += places[rank]
        for index in range(size):
            place = places[ranks[index]]
            places[ranks[index]] += 1
            keys[count], in_tail[count] = members[start + index] >> np.uint64(16), place >= head
            count += (place < prefix) & (ranks[index] > 0)
        offsets[document + 1] = count


@subroutine
def cheaper_entries(postings: Postings, document: int) -> tuple[int, int]:
    """Return the index in `offsets` of the cheaper entries, band or prefix, and their cost."""
    cheapest, least = document, 1 << 62
    for kind in range(document, len(postings.offsets) - 1, len(postings.last_query)):
        cost = 0
        for entry in range(postings.offsets[kind], postings.offsets[kind + 1]):
            if postings.roles[entry] & PROBE:
                cost += postings.lengths[postings.lists[entry]]
        if cost < least:
            cheapest, least = kind, cost
    return cheapest, least
