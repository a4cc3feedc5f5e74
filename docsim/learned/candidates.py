"""Each text's nearest neighbours, from an inverted index and from MinHash LSH.

The index is read rarest terms first, and finds texts that share little but something rare. LSH
finds close texts that have no rare term, such as addresses among a million. A text reads a fixed
number of postings and of bucket mates, so the time grows in step with the corpus.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices
from docsim.core.topk import insert_sorted
from docsim.learned.terms import (
    GRAMS,
    HASH_SHIFT,
    KINDS,
    MAX_WEIGHT,
    Terms,
    lower_bound,
    similarity,
    slot_of,
    total_weight,
)
from docsim.lsh.banding import Bands
from docsim.lsh.minhash import MinHash, sign_shingles
from docsim.text.hashes import Hashes

NEIGHBORS = 20
_SHORTLIST = 28  # this many texts with the best partial scores get an exact score
_POSTINGS_PER_TEXT = 1500
_POSTINGS_PER_TERM = 100
_MAX_WORDS_WITH_GRAMS = 40  # a longer text has enough words that are spelled right
_BANDS = Bands(rows=5, bands=16)  # over 4-grams; they propose 95% of pairs at a Jaccard of 0.7
_BUCKET_MATES = 4
_TEXTS_PER_BATCH = 2048


class BlockedTexts(NamedTuple):
    """Texts to search for or among, each with its block. Neighbours must share a block."""

    texts: Array  # int64 numbers in `Terms`
    blocks: Array  # int64


class NeighborLists(NamedTuple):
    """Each query's neighbours, nearest first. A short list is padded with entry -1, score 0."""

    entries: Array  # int32 (queries, NEIGHBORS)
    similarities: Array  # float32 (queries, NEIGHBORS)

    @staticmethod
    def empty(queries: int) -> "NeighborLists":
        shape = (queries, NEIGHBORS)
        return NeighborLists(np.full(shape, -1, np.int32), np.zeros(shape, np.float32))

    @staticmethod
    def of_pairs(size: int, first: Array, second: Array, scores: Array) -> "NeighborLists":
        """List the best partners of each of `size` rows, among some pairs with positive scores."""
        lists = NeighborLists.empty(size)
        _insert_pairs(first, second, np.array(scores, np.float32), lists)
        return lists


class _TermIndex(NamedTuple):
    """An inverted index from the hash slots of (term, block) to entries."""

    starts: Array  # where each slot's postings start
    postings: Array  # entries, ascending within a slot
    scales: Array  # for each entry, 1 / the norm of its terms


class _SearchBuffers(NamedTuple):
    """One thread's scratch space for `_search`."""

    costs: Array  # by term weight: the postings that the query's terms would read
    scores: Array  # by entry: the summed weight of the terms that it shares with the query
    touched: Array  # the entries that have a score
    shortlist: Array  # the entries with the best scaled scores
    shortlist_scores: Array


def find_neighbors(
    terms: Terms, queries: BlockedTexts, among: BlockedTexts, threads: int | None
) -> NeighborLists:
    """Return each query's nearest entries of `among`, other than those with its own text."""
    found = _search_index(terms, queries, among, threads)
    for keys in _band_keys(terms, threads):
        own, theirs = (keys[side.texts] ^ side.blocks for side in (queries, among))
        order = np.argsort(theirs, kind="stable")
        _add_bucket_mates(terms, queries, among, own, theirs[order], order, found)
    return found


def _band_keys(terms: Terms, threads: int | None) -> Array:
    """Return each text's LSH bucket in each band, with shape (bands, texts)."""
    family, keys = MinHash(_BANDS.hashes), np.empty((_BANDS.bands, terms.size), np.int64)

    def sign(rows: slice) -> None:
        bounds = terms.offsets[KINDS * rows.start : KINDS * rows.stop + 1]
        sizes = np.diff(bounds)
        is_gram = np.repeat(np.arange(len(sizes)) % KINDS == GRAMS, sizes)
        hashes = terms.values[bounds[0] : bounds[-1]][is_gram] >> HASH_SHIFT << 32
        grams = Hashes(hashes.view(np.uint64), offsets_from_sizes(sizes[GRAMS::KINDS]))
        keys[:, rows] = _BANDS.keys(sign_shingles(family, grams)).T.view(np.int64)

    list(ordered_map(sign, slices(terms.size, _TEXTS_PER_BATCH), threads))
    return keys


def _search_index(
    terms: Terms, queries: BlockedTexts, among: BlockedTexts, threads: int | None
) -> NeighborLists:
    """Build the inverted index of `among`, and search it for each query."""
    size, count = len(among.texts), len(queries.texts)
    postings = np.diff(terms.offsets[::KINDS])[among.texts].sum()
    index = _TermIndex(
        np.zeros(terms.table_size() + 1, np.int64),
        np.empty(postings, np.int32),
        np.empty(size, np.float32),
    )
    _build(terms, among, index)
    found = NeighborLists.empty(count)

    def search(rows: slice) -> int:
        scores, touched = np.zeros(size, np.int32), np.empty(size + 1, np.int32)
        shortlist = np.empty(_SHORTLIST, np.int32), np.empty(_SHORTLIST, np.float32)
        buffers = _SearchBuffers(np.empty(MAX_WEIGHT + 1, np.int64), scores, touched, *shortlist)
        _search(terms, queries, among, index, rows.start, rows.stop, buffers, found)
        return int(rows.stop - rows.start)

    with stage("Finding neighbours", count) as advance:
        for done in ordered_map(search, slices(count, _TEXTS_PER_BATCH), threads):
            advance(done)
    return found


@kernel
def _insert_pairs(firsts: Array, seconds: Array, scores: Array, lists: NeighborLists) -> None:
    for pair in range(len(firsts)):
        for row, partner in ((firsts[pair], seconds[pair]), (seconds[pair], firsts[pair])):
            insert_sorted(lists.similarities[row], lists.entries[row], scores[pair], partner)


@subroutine
def _indexed_range(offsets: Array, text: int) -> tuple[int, int]:
    """Return the range of a text's terms that is indexed: with 4-grams only for a short text."""
    start = offsets[KINDS * text]
    is_short = offsets[KINDS * text + 1] - start <= _MAX_WORDS_WITH_GRAMS
    return start, offsets[KINDS * text + GRAMS + is_short]


@kernel
def _build(terms: Terms, among: BlockedTexts, index: _TermIndex) -> None:
    """Fill the index, by a counting sort of the entries by the slots of their terms."""
    values, offsets, _ = terms
    starts, postings, scales = index
    for entry in range(len(scales)):
        start, end = _indexed_range(offsets, among.texts[entry])
        weight = total_weight(values, start, offsets[KINDS * among.texts[entry] + GRAMS])
        scales[entry] = 1 / np.sqrt(1 + weight)
        for place in range(start, end):
            starts[slot_of(values[place], among.blocks[entry], len(starts) - 1)] += 1
    for slot in range(1, len(starts)):
        starts[slot] += starts[slot - 1]
    for entry in range(len(scales) - 1, -1, -1):
        start, end = _indexed_range(offsets, among.texts[entry])
        for place in range(start, end):
            slot = slot_of(values[place], among.blocks[entry], len(starts) - 1)
            starts[slot] -= 1
            postings[starts[slot]] = entry


@subroutine
def _cost(postings: int) -> int:
    """Return what a posting list takes from a query's budget. The query's own posting is free."""
    return max(min(postings, _POSTINGS_PER_TERM) - 1, 0)


@subroutine
def _accumulate(
    terms: Terms, index: _TermIndex, text: int, block: int, near: int, buffers: _SearchBuffers
) -> int:
    """Add up the weights of a text's rarest terms by entry. Returns how many entries it touched."""
    values, offsets, _ = terms
    starts, postings, _ = index
    costs, scores, touched, _, _ = buffers
    start, end = _indexed_range(offsets, text)
    for weight in range(len(costs)):
        costs[weight] = 0
    for place in range(start, end):
        slot = slot_of(values[place], block, len(starts) - 1)
        costs[values[place] & MAX_WEIGHT] += _cost(starts[slot + 1] - starts[slot])
    min_weight, spare = MAX_WEIGHT, _POSTINGS_PER_TEXT
    while min_weight > 0 and costs[min_weight] <= spare:
        spare -= costs[min_weight]
        min_weight -= 1
    count = 0
    for place in range(start, end):
        weight = values[place] & MAX_WEIGHT
        if weight < min_weight or (weight == min_weight and spare <= 0):
            continue
        slot = slot_of(values[place], block, len(starts) - 1)
        first, last = starts[slot], starts[slot + 1]
        if last - first > _POSTINGS_PER_TERM:
            # Texts read different parts of a long list, so that a large cluster stays connected.
            middle = lower_bound(postings, first, last, near)
            first = max(first, min(middle - _POSTINGS_PER_TERM // 2, last - _POSTINGS_PER_TERM))
            last = first + _POSTINGS_PER_TERM
        if weight == min_weight:
            spare -= _cost(last - first)
        for posting in range(np.uint64(first), np.uint64(last)):
            entry = np.uint32(postings[posting])
            touched[np.uint64(count)] = entry
            count += scores[entry] == 0
            scores[entry] += weight
    return count


@kernel
def _search(
    terms: Terms,
    queries: BlockedTexts,
    among: BlockedTexts,
    index: _TermIndex,
    start: int,
    stop: int,
    buffers: _SearchBuffers,
    found: NeighborLists,
) -> None:
    """For a range of queries, shortlist entries from the index and score those exactly."""
    _, scores, touched, shortlist, shortlist_scores = buffers
    for query in range(start, stop):
        text, block = queries.texts[query], queries.blocks[query]
        near = query * len(scores) // len(queries.texts)
        count = _accumulate(terms, index, text, block, near, buffers)
        for place in range(_SHORTLIST):
            shortlist_scores[place] = 0
        for place in range(count):
            entry = touched[place]
            score = np.float32(scores[entry] * index.scales[entry])
            scores[entry] = 0
            if (
                score > shortlist_scores[-1]
                and among.blocks[entry] == block
                and among.texts[entry] != text
            ):
                insert_sorted(shortlist_scores, shortlist, score, entry)
        for place in range(_SHORTLIST):
            if shortlist_scores[place] > 0:
                entry = shortlist[place]
                score = similarity(terms.values, terms.offsets, text, among.texts[entry])
                insert_sorted(found.similarities[query], found.entries[query], score, entry)


@kernel
def _add_bucket_mates(
    terms: Terms,
    queries: BlockedTexts,
    among: BlockedTexts,
    keys: Array,
    sorted_keys: Array,
    order: Array,
    found: NeighborLists,
) -> None:
    """Score each query against a few entries of its bucket: in a large one, those near its row."""
    for query in range(len(keys)):
        text, near = queries.texts[query], query * len(order) // len(keys)
        first = last = lower_bound(sorted_keys, 0, len(order), keys[query])
        while last < len(order) and sorted_keys[last] == keys[query]:
            last += 1
            if last - first > _BUCKET_MATES:
                last = lower_bound(sorted_keys, last, len(order), keys[query] + 1)
                middle = lower_bound(order, first, last, near) - _BUCKET_MATES // 2
                first = max(first, min(middle, last - _BUCKET_MATES - 1))
                last = first + _BUCKET_MATES + 1
                break
        for place in range(first, last):
            entry = order[place]
            is_new = among.texts[entry] != text and among.blocks[entry] == queries.blocks[query]
            for rank in range(NEIGHBORS * is_new):
                is_new &= found.entries[query, rank] != entry
            if is_new:
                score = similarity(terms.values, terms.offsets, text, among.texts[entry])
                insert_sorted(found.similarities[query], found.entries[query], score, entry)
