"""The terms that two texts share.

Pairs come in runs with one first text. Its terms are put in a hash table once, in which each second
text's are looked up. Unlike the steps of a merge, the look-ups do not wait for each other.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import prefetch
from docsim.learned.terms import (
    GRAMS,
    HASH_SHIFT,
    KINDS,
    MAX_GRAMS,
    MAX_WEIGHT,
    WORDS,
    Terms,
    lower_bound,
    total_weight,
)

LANES = 8
"""The terms in a SIMD register. A list has room to be padded to a multiple of it."""

_SLOTS_PER_TERM, _MAX_SLOTS = 32, 1 << 18
_CROWDED = -1  # a slot of several terms
_TERMS_PER_LINE, _MAX_FETCHED = 8, 512


class PairScratch(NamedTuple):
    """One thread's space for comparing texts."""

    tables: Array  # by kind and slot: 1 + the place of the held text's term, or 0
    held: Array  # by kind: the text in the table, and the mask of its slots
    places: Array  # for each text of the pair, where it has the terms of the last `overlap`
    flags: Array  # zeros, between uses
    lists: Array  # for each text of the pair, room for its terms of one kind

    @staticmethod
    def of(terms: Terms) -> "PairScratch":
        size = terms.longest + LANES
        return PairScratch(
            np.zeros((KINDS, min(2 * _SLOTS_PER_TERM * size, _MAX_SLOTS)), np.int32),
            np.full((KINDS, 2), -1),
            np.empty((2, size), np.uint32),
            np.zeros(size, np.uint8),
            np.empty((2, size), np.int64),
        )


def similarities(terms: Terms, first: Array, second: Array) -> Array:
    """Return the mean of the weighted cosines of words and of 4-grams, which ranks neighbours."""
    found = np.empty(len(first), np.float32)
    _similarities(terms, first, second, PairScratch.of(terms), found)
    return found


@kernel
def _similarities(
    terms: Terms, firsts: Array, seconds: Array, scratch: PairScratch, out: Array
) -> None:
    for pair in range(len(firsts)):
        total = 0.0
        for kind in (WORDS, GRAMS):
            fetch_ahead(terms, seconds, pair, kind)
            _, _, _, shared, one, other = overlap(terms, firsts[pair], seconds[pair], kind, scratch)
            total += cosine(shared, one, other)
        out[pair] = total / 2


@subroutine
def cosine(shared: int, one: int, other: int) -> float:
    return shared / np.sqrt(max(one * other, 1))  # type: ignore[no-any-return]


@subroutine
def fetch_ahead(terms: Terms, texts: Array, pair: int, kind: int) -> None:
    """Start loading a later pair's terms of one kind, which lie anywhere in memory."""
    prefetch(terms.offsets, KINDS * texts[min(pair + 6, len(texts) - 1)] + kind)
    part = KINDS * texts[min(pair + 2, len(texts) - 1)] + kind
    start, end = terms.offsets[part], terms.offsets[part + 1]
    for place in range(
        start, min(end, start + _MAX_FETCHED) + _TERMS_PER_LINE - 1, _TERMS_PER_LINE
    ):
        prefetch(terms.values, place)


@subroutine
def _hold(terms: Terms, text: int, kind: int, table: Array, held: Array) -> None:
    """Put a text's terms of one kind in the table, in place of the last text's."""
    values, offsets = terms.values, terms.offsets
    if held[0] >= 0:
        for place in range(offsets[KINDS * held[0] + kind], offsets[KINDS * held[0] + kind + 1]):
            table[np.uint64(values[np.uint64(place)] >> HASH_SHIFT & held[1])] = 0
    start, end, size = offsets[KINDS * text + kind], offsets[KINDS * text + kind + 1], 1
    while size < min(_SLOTS_PER_TERM * (end - start), _MAX_SLOTS):
        size *= 2
    held[0], held[1] = text, size - 1
    for place in range(start, end):
        slot = np.uint64(values[np.uint64(place)] >> HASH_SHIFT & size - 1)
        table[slot] = _CROWDED if table[slot] else place - start + 1


@subroutine
def overlap(
    terms: Terms, first: int, second: int, kind: int, scratch: PairScratch
) -> tuple[int, int, int, int, int, int]:
    """Return the counts of two texts' shared terms and of each one's terms, then their weights.

    Where 4-grams were cut short, only the range of hashes that both sets cover is counted.
    """
    values, offsets = terms.values, terms.offsets
    table, places, other_places = scratch.tables[kind], scratch.places[0], scratch.places[1]
    if scratch.held[kind, 0] != first:
        _hold(terms, first, kind, table, scratch.held[kind])
    start, end = offsets[KINDS * first + kind], offsets[KINDS * first + kind + 1]
    other_start, other_end = offsets[KINDS * second + kind], offsets[KINDS * second + kind + 1]
    mask, hits = scratch.held[kind, 1], 0
    for place in range(other_end - other_start):
        other_places[np.uint64(hits)] = place
        hits += table[np.uint64(values[np.uint64(other_start + place)] >> HASH_SHIFT & mask)] != 0
    shared = shared_weight = 0
    for hit in range(hits):
        other_place = other_places[np.uint64(hit)]
        wanted = values[np.uint64(other_start + other_place)] >> HASH_SHIFT
        place = table[np.uint64(wanted & mask)] - 1
        if place < 0:
            place = lower_bound(values, start, end - 1, wanted << HASH_SHIFT) - start
        term = values[np.uint64(start + place)]
        places[np.uint64(shared)], other_places[np.uint64(shared)] = place, other_place
        shared += term >> HASH_SHIFT == wanted
        shared_weight += (term >> HASH_SHIFT == wanted) * (term & MAX_WEIGHT)
    if kind == GRAMS and MAX_GRAMS in (end - start, other_end - other_start):
        common, other_common = common_grams(terms, first, second)
        if MAX_GRAMS in (common, other_common):
            end, other_end = start + common, other_start + other_common
    weight = total_weight(values, start, end)
    other_weight = total_weight(values, other_start, other_end)
    return shared, end - start, other_end - other_start, shared_weight, weight, other_weight


@subroutine
def common_grams(terms: Terms, first: int, second: int) -> tuple[int, int]:
    """Return how many 4-grams of each text lie in the range of hashes that both cover."""
    values, offsets = terms.values, terms.offsets
    start, end = offsets[KINDS * first + GRAMS], offsets[KINDS * first + GRAMS + 1]
    other_start, other_end = offsets[KINDS * second + GRAMS], offsets[KINDS * second + GRAMS + 1]
    if start == end or other_start == other_end:
        return 0, 0
    last, other_last = values[end - 1] >> HASH_SHIFT, values[other_end - 1] >> HASH_SHIFT
    if last < other_last:
        other_end = lower_bound(values, other_start, other_end, last + 1 << HASH_SHIFT)
    elif other_last < last:
        end = lower_bound(values, start, end, other_last + 1 << HASH_SHIFT)
    return end - start, other_end - other_start


@subroutine
def list_unshared(
    terms: Terms, text: int, kind: int, side: int, shared: int, scratch: PairScratch
) -> int:
    """After `overlap`, write one side's other terms to its list, and return their number."""
    places, flags, out = scratch.places[side], scratch.flags, scratch.lists[side]
    start, count = terms.offsets[KINDS * text + kind], 0
    for hit in range(shared):
        flags[places[np.uint64(hit)]] = 1
    for place in range(terms.offsets[KINDS * text + kind + 1] - start):
        out[np.uint64(count)] = terms.values[np.uint64(start + place)]
        count += 1 - flags[np.uint64(place)]
    for hit in range(shared):
        flags[places[np.uint64(hit)]] = 0
    return count
