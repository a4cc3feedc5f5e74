"""Each text's nearest neighbours, from an inverted index and from MinHash LSH.

The index is read rarest terms first, and finds texts that share little but something rare. LSH
finds close texts that have no rare term, such as addresses among a million. A text reads a fixed
number of postings and of bucket mates, so the time grows in step with the corpus.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import prefetch
from docsim.core.monitor import stage
from docsim.core.resources import slices, thread_count
from docsim.core.topk import insert_sorted
from docsim.learned.overlaps import similarities
from docsim.learned.paging import Pager
from docsim.learned.terms import (
    GRAMS,
    HASH_SHIFT,
    KINDS,
    MAX_WEIGHT,
    Terms,
    fetch_slot,
    lower_bound,
    slot_of,
    table_size,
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
_TEXTS_PER_BATCH, _TERMS_PER_BATCH = 2048, 1 << 21
_MAX_BUILDERS = 4  # threads, each of which reads all terms and indexes a share of them
_BYTES_PER_TEXT = 400  # in the steps after the index is freed
_POSTINGS_PER_LINE = 16


class BlockedTexts(NamedTuple):
    """Texts to search for or among, each with its block. Neighbours must share a block."""

    texts: Array  # int64 numbers in `Terms`
    blocks: Array  # int64


class NeighborLists(NamedTuple):
    """Each query's neighbours, nearest first. A short list is padded with entry -1, score 0."""

    entries: Array  # int32 (queries, NEIGHBORS)
    similarities: Array  # float32 (queries, NEIGHBORS)

    @staticmethod
    def empty(queries: int, width: int = NEIGHBORS) -> "NeighborLists":
        shape = (queries, width)
        return NeighborLists(np.full(shape, -1, np.int32), np.zeros(shape, np.float32))

    @staticmethod
    def of_pairs(
        size: int,
        first: Array,
        second: Array,
        score: Callable[[slice], Array],
        pager: Pager,
        width: int = NEIGHBORS,
    ) -> "NeighborLists":
        """List the best partners of each of `size` rows, among some pairs with positive scores."""
        lists = NeighborLists.empty(size, width)
        for some in pager.windows(len(first)):
            _insert_pairs(first[some], second[some], np.array(score(some), np.float32), lists)
        return NeighborLists(*(pager.join([it]) for it in lists))

    def holds(self, first: Array, second: Array, pager: Pager) -> Array:
        """Return a mask of the pairs in which one row lists the other."""
        found = np.zeros(len(first), bool)
        for some in pager.windows(len(first)):
            _mark_listed(self.entries, first[some], second[some], found[some])
        return found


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
    lists: Array  # for each posting list to read: its start, its end and its term's weight
    shortlist_scores: Array


class _Buckets(NamedTuple):
    """The entries that share a query's bucket in each LSH band."""

    entries: Array  # (bands, entries), sorted by bucket
    spans: Array  # (bands, queries, 2): the start and the end of a query's mates among them


def find_neighbors(
    terms: Terms, queries: BlockedTexts, among: BlockedTexts, pager: Pager
) -> NeighborLists:
    """Return each query's nearest entries of `among`, other than those with its own text."""
    pairs = _propose(terms, queries, among, pager)
    ranges = pager.ranges(terms.offsets[KINDS::KINDS] * terms.values.itemsize)
    own, theirs, twins = pairs.T

    def score(some: Array | slice) -> tuple[Array]:
        is_new = twins[some] < 0
        scores, one, other = (
            np.zeros(len(is_new), np.float32),
            own[some][is_new],
            theirs[some][is_new],
        )
        scores[is_new] = similarities(terms, queries.texts[one], among.texts[other])
        return (scores,)

    sides = ranges[queries.texts], ranges[among.texts]
    (scores,) = pager.sweep("Ranking neighbours", own, theirs, sides, score)
    found, starts = NeighborLists.empty(len(queries.texts)), np.full(len(queries.texts), -1)
    for some in pager.windows(len(pairs)):
        _insert_proposed(pairs, scores, some.start, some.stop, starts, found)
    return NeighborLists(*(pager.join([it]) for it in found))


def _propose(terms: Terms, queries: BlockedTexts, among: BlockedTexts, pager: Pager) -> Array:
    """Pair each query with the entries of its shortlist, and then with its bucket mates.

    The columns are the query, the entry, and the pair's place among an earlier query's, or -1.
    """
    shortlists, buckets = (
        _search_index(terms, queries, among, pager),
        _find_buckets(terms, queries, among, pager),
    )

    shortlists = np.array(shortlists) if pager.room else shortlists  # they are read at random

    def pair(rows: slice) -> Array:
        most = _SHORTLIST + _BANDS.bands * (_BUCKET_MATES + 1)
        pairs = np.empty((most * (rows.stop - rows.start), 3), np.int32)
        return pairs[
            : _list_pairs(
                queries, among, shortlists, buckets, rows.start, rows.stop, queries is among, pairs
            )
        ]

    batches = slices(len(shortlists), 4 * _TEXTS_PER_BATCH)
    return pager.join(pager.map(pair, batches), 2 * shortlists.size)


def _find_buckets(
    terms: Terms, queries: BlockedTexts, among: BlockedTexts, pager: Pager
) -> _Buckets:
    family, keys = MinHash(_BANDS.hashes), np.empty((_BANDS.bands, terms.size), np.int64)

    def sign(rows: slice) -> None:
        sizes = terms.counts(np.arange(rows.start, rows.stop), GRAMS)
        grams = Hashes(np.empty(sizes.sum(), np.uint64), offsets_from_sizes(sizes))
        _copy_grams(terms, rows.start, *grams)
        keys[:, rows] = _BANDS.keys(sign_shingles(family, grams)).T.view(np.int64)

    def sort(band: slice) -> None:
        own, theirs = (keys[band.start, side.texts] ^ side.blocks for side in (queries, among))
        # Sorting is several times as quick if it need not be stable.
        visits = np.argsort(own)
        order = visits.copy() if queries is among else np.argsort(theirs)
        sorted_keys = theirs[order]
        is_tied = np.diff(sorted_keys) == 0
        tied = np.flatnonzero(np.r_[is_tied, False] | np.r_[False, is_tied])
        order[tied] = order[tied][np.lexsort((order[tied], sorted_keys[tied]))]
        buckets.entries[band] = order
        _find_mates(own[visits], visits, sorted_keys, order, buckets.spans[band.start])

    list(pager.map(sign, slices(terms.size, _TEXTS_PER_BATCH)))
    buckets = _Buckets(
        np.empty((_BANDS.bands, len(among.texts)), np.int32),
        np.empty((_BANDS.bands, len(queries.texts), 2), np.int32),
    )
    list(pager.map(sort, slices(_BANDS.bands, 1)))
    return buckets


def _build_index(terms: Terms, among: BlockedTexts, pager: Pager) -> _TermIndex:
    """Build the inverted index, by a counting sort of the entries by the slots of their terms."""
    slots, sizes = table_size(len(terms.values)), np.diff(terms.offsets[::KINDS])[among.texts]
    starts = np.zeros(slots + 2, np.int32 if sizes.sum() < 1 << 31 else np.int64)
    index = _TermIndex(starts[:-1], np.empty(0, np.int32), np.empty(len(sizes), np.float32))
    batches = slices_by_weight(offsets_from_sizes(sizes), _TERMS_PER_BATCH)
    builders = min(thread_count(pager.threads), _MAX_BUILDERS, len(batches) or 1)

    def add(index: _TermIndex, rows: slice, share: slice) -> None:
        _add_postings(terms, among, index, rows.start, rows.stop, share.start, share.stop)

    def add_all(index: _TermIndex) -> None:
        for rows in batches if pager.room else [slice(0, len(sizes))]:
            list(pager.map(partial(add, index, rows), slices(slots, -(-slots // builders))))

    add_all(index._replace(starts=starts[1:]))  # counts each slot two places on
    count = int(starts.cumsum(out=starts)[-1])
    needed = starts.nbytes + max(4 * count, _BYTES_PER_TEXT * terms.size)
    pager.expect(needed, f"to search {terms.size:,} texts")
    index = index._replace(postings=np.empty(count, np.int32))
    add_all(index)  # which moves each start to its place
    return index


def _search_index(terms: Terms, queries: BlockedTexts, among: BlockedTexts, pager: Pager) -> Array:
    """Return each query's shortlist from an inverted index of `among`, padded with -1."""
    index, size, count = _build_index(terms, among, pager), len(among.texts), len(queries.texts)

    entries = np.full(terms.size, -1)
    entries[among.texts] = np.arange(size)
    own_entries = entries[queries.texts]
    blocks = among.blocks if among.blocks.any() or queries.blocks.any() else among.blocks[:0]

    def search(rows: slice) -> Array:
        texts = queries.texts[rows]
        most = (terms.offsets[KINDS * texts + KINDS] - terms.offsets[KINDS * texts]).max(initial=0)
        buffers = _SearchBuffers(
            np.empty(MAX_WEIGHT + 1, np.int64),
            np.zeros(size, np.int32),
            np.empty(size + 1, np.uint32),
            np.empty((most + 1, 3), np.int64),
            np.empty(_SHORTLIST, np.float32),
        )
        found = np.full((len(texts), _SHORTLIST), -1, np.int32)
        _search(terms, queries, own_entries, blocks, index, rows.start, buffers, found)
        return found

    def counted(found: Array) -> Array:
        advance(len(found))
        return found

    with stage("Finding neighbours", count) as advance:
        return pager.join(map(counted, pager.map(search, slices(count, _TEXTS_PER_BATCH))), count)


@kernel
def _insert_pairs(firsts: Array, seconds: Array, scores: Array, lists: NeighborLists) -> None:
    entries, values = lists
    for pair in range(len(firsts)):
        first, second = firsts[pair], seconds[pair]
        insert_sorted(values[first], entries[first], scores[pair], second)
        later = seconds[min(pair + 8, len(firsts) - 1)] * values.shape[1] + values.shape[1] - 1
        prefetch(values, later)
        prefetch(entries, later)
        insert_sorted(values[second], entries[second], scores[pair], first)


@kernel
def _insert_proposed(
    pairs: Array, scores: Array, start: int, stop: int, starts: Array, lists: NeighborLists
) -> None:
    """Offer a range of `_propose`'s pairs to their queries. `starts` gets each one's first pair."""
    entries, values = lists
    for pair in range(start, stop):
        query, entry, twin = pairs[pair, 0], np.int64(pairs[pair, 1]), pairs[pair, 2]
        starts[query] = pair if starts[query] < 0 else starts[query]
        score = scores[pair if twin < 0 else starts[entry] + twin]
        insert_sorted(values[query], entries[query], score, entry)  # type: ignore[arg-type]


@kernel
def _mark_listed(entries: Array, firsts: Array, seconds: Array, found: Array) -> None:
    for pair in range(len(firsts)):
        first, second = firsts[pair], seconds[pair]
        for place in range(entries.shape[1]):
            found[pair] |= (entries[first, place] == second) | (entries[second, place] == first)


@subroutine
def _indexed_range(offsets: Array, text: int) -> tuple[int, int]:
    """Return the range of a text's terms that is indexed: with 4-grams only for a short text."""
    start = offsets[KINDS * text]
    is_short = offsets[KINDS * text + 1] - start <= _MAX_WORDS_WITH_GRAMS
    return start, offsets[KINDS * text + GRAMS + is_short]


@kernel
def _add_postings(
    terms: Terms, among: BlockedTexts, index: _TermIndex, start: int, stop: int, low: int, high: int
) -> None:
    """Index some entries' terms in a range of slots. Without room for postings, only count them."""
    values, offsets = terms.values, terms.offsets
    starts, postings, scales = index
    size, ends = len(starts) - 1, starts[1:]
    for entry in range(start, stop):
        text, block = among.texts[entry], among.blocks[entry]
        first, last = _indexed_range(offsets, text)
        if low == 0 and len(postings):
            weight = total_weight(values, first, offsets[KINDS * text + GRAMS])
            scales[entry] = 1 / np.sqrt(1 + weight)
        for place in range(first, last):
            slot = slot_of(values[np.uint64(place)], block, size)
            if low <= slot < high:
                prefetch(ends, slot)
        for place in range(first, last):
            slot = slot_of(values[np.uint64(place)], block, size)
            if low <= slot < high:
                if len(postings):
                    postings[np.uint64(ends[np.uint64(slot)])] = entry
                ends[np.uint64(slot)] += 1


@subroutine
def _cost(postings: int) -> int:
    """Return what a posting list takes from a query's budget. The query's own posting is free."""
    return max(min(postings, _POSTINGS_PER_TERM) - 1, 0)


@subroutine
def _choose_lists(
    terms: Terms, starts: Array, text: int, block: int, is_indexed: bool, buffers: _SearchBuffers
) -> int:
    """List the posting lists of a text's rarest terms, and return their number."""
    values, costs, lists = terms.values, buffers.costs, buffers.lists
    start, end = _indexed_range(terms.offsets, text)
    for weight in range(len(costs)):
        costs[weight] = 0
    count = 0
    for place in range(start, end):
        fetch_slot(starts, len(starts) - 1, values, place, block)
        term = values[np.uint64(place)]
        slot, at = np.uint64(slot_of(term, block, len(starts) - 1)), np.uint64(count)
        first, last = starts[slot], starts[slot + np.uint64(1)]
        lists[at, 0], lists[at, 1], lists[at, 2] = first, last, term & MAX_WEIGHT
        count += last - first > is_indexed
        costs[term & MAX_WEIGHT] += _cost(last - first)
    min_weight, spare, chosen = MAX_WEIGHT, _POSTINGS_PER_TEXT, 0
    while min_weight > 0 and costs[min_weight] <= spare:
        spare -= costs[min_weight]
        min_weight -= 1
    for row in range(np.uint64(count)):
        first, last, weight, to = lists[row, 0], lists[row, 1], lists[row, 2], np.uint64(chosen)
        lists[to, 0], lists[to, 1], lists[to, 2] = first, last, weight
        is_least = (weight == min_weight) & (spare > 0)
        chosen += (weight > min_weight) | is_least
        spare -= is_least * _cost(last - first)
    return chosen


@subroutine
def _accumulate(index: _TermIndex, count: int, near: int, buffers: _SearchBuffers) -> int:
    """Add up the weights of the chosen lists by entry. Returns how many entries it touched."""
    postings, size = index.postings, len(index.scales)
    _, scores, touched, lists, _ = buffers
    for at in range(count):
        first, last = lists[at, 0], lists[at, 1]
        middle = first + np.int64((last - first) * (near / size))
        start = max(first, middle - _POSTINGS_PER_TERM)
        for posting in range(start, min(last, middle + _POSTINGS_PER_TERM), _POSTINGS_PER_LINE):
            prefetch(postings, posting)
    found = 0
    for at in range(count):
        first, last, weight = lists[at, 0], lists[at, 1], lists[at, 2]
        if last - first > _POSTINGS_PER_TERM:
            # Texts read different parts of a long list, so that a large cluster stays connected.
            low = high = first + np.int64((last - first) * (near / size))
            step = 2 * _POSTINGS_PER_LINE
            while low > first and postings[low] >= near:
                high, low, step = low, max(low - step, first), 2 * step
            while high < last and postings[high] < near:
                low, high, step = high, min(high + step, last), 2 * step
            middle = lower_bound(postings, low, high, near)
            first = max(first, min(middle - _POSTINGS_PER_TERM // 2, last - _POSTINGS_PER_TERM))
            last = first + _POSTINGS_PER_TERM
        for posting in range(np.uint64(first), np.uint64(last)):
            entry = np.uint32(postings[posting])
            touched[np.uint64(found)] = entry
            found += scores[entry] == 0
            scores[entry] += weight
    return found


@kernel
def _search(
    terms: Terms,
    queries: BlockedTexts,
    own_entries: Array,
    blocks: Array,
    index: _TermIndex,
    start: int,
    buffers: _SearchBuffers,
    found: Array,
) -> None:
    """For the queries from `start` on, list the entries with the best scaled scores.

    `own_entries` has the entry with each query's text, or -1. `blocks` has each entry's, if any.
    """
    _, scores, touched, _, best = buffers
    for query in range(start, start + len(found)):
        text, block = queries.texts[query], queries.blocks[query]
        near = query * len(scores) // len(queries.texts)
        own = own_entries[query]
        count = _choose_lists(terms, index.starts, text, block, own >= 0, buffers)
        for place in range(_SHORTLIST):
            best[place] = 0
        for place in range(np.uint64(_accumulate(index, count, near, buffers))):
            entry = touched[place]
            score = np.float32(scores[entry] * index.scales[entry])
            scores[entry] = 0
            if (
                score > best[_SHORTLIST - 1]
                and entry != own
                and (not len(blocks) or blocks[entry] == block)
            ):
                insert_sorted(best, found[query - start], score, np.int64(entry))  # type: ignore[arg-type]


@kernel
def _copy_grams(terms: Terms, start: int, hashes: Array, offsets: Array) -> None:
    for row in range(len(offsets) - 1):
        shift = terms.offsets[KINDS * (start + row) + GRAMS] - offsets[row]
        for place in range(offsets[row], offsets[row + 1]):
            hashes[np.uint64(place)] = terms.values[np.uint64(shift + place)] >> HASH_SHIFT << 32


@kernel
def _find_mates(
    keys: Array, queries: Array, sorted_keys: Array, order: Array, spans: Array
) -> None:
    """Give each query a few entries of its bucket: in a large one, those near its row."""
    start = end = 0
    for visit in range(len(keys)):
        if visit == 0 or keys[visit] != keys[visit - 1]:
            while end < len(order) and sorted_keys[end] < keys[visit]:
                end += 1
            start = end
            while end < len(order) and sorted_keys[end] == keys[visit]:
                end += 1
        query, first, last = queries[visit], start, end
        if last - first > _BUCKET_MATES:
            near = query * len(order) // len(keys)
            middle = lower_bound(order, first, last, near) - _BUCKET_MATES // 2
            first = max(first, min(middle, last - _BUCKET_MATES - 1))
            last = first + _BUCKET_MATES + 1
        spans[query, 0], spans[query, 1] = first, last


@kernel
def _list_pairs(
    queries: BlockedTexts,
    among: BlockedTexts,
    shortlists: Array,
    buckets: _Buckets,
    start: int,
    stop: int,
    is_mutual: bool,
    pairs: Array,
) -> int:
    """Write the pairs of a range of queries, each once, and return their number."""
    count = 0
    for query in range(start, stop):
        text, block, first = queries.texts[query], queries.blocks[query], count
        for place in range(_SHORTLIST):
            pairs[count, 0], pairs[count, 1] = query, shortlists[query, place]
            count += shortlists[query, place] >= 0
            later = _SHORTLIST * shortlists[min(query + 1, stop - 1), place]
            prefetch(shortlists, later)
            prefetch(shortlists, later + _SHORTLIST - 1)
        for band in range(len(buckets.spans)):
            for place in range(buckets.spans[band, query, 0], buckets.spans[band, query, 1]):
                entry = buckets.entries[band, place]
                is_new = among.texts[entry] != text and among.blocks[entry] == block
                for earlier in range(first, count * is_new):
                    is_new &= pairs[earlier, 1] != entry
                pairs[count, 0], pairs[count, 1] = query, entry
                count += is_new
        for pair in range(first, count):
            entry, twin = np.uint32(pairs[pair, 1]), 0
            if is_mutual and entry < query:
                for place in range(_SHORTLIST):
                    twin += (place + 1) * (shortlists[entry, np.uint64(place)] == query)
            pairs[pair, 2] = twin - 1
    return count
