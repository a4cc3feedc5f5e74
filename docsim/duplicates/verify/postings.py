"""Posting lists, in which documents are inserted so that later ones can find their candidates.

There is a list for each band key and, with prefix filtering, for each rare shingle.
Texts that fill in one template share band keys by the thousand, but not their rare shingles.
Order every set from rare to common. If Jaccard(x, y) >= t and x is no larger than y, the first
|x| - ceil(2t / (1 + t) |x|) + 1 members of x (its head) meet the first |y| - ceil(t |y|) + 1 of y
(its head and tail). So heads meet heads or tails, and two tails need never meet.
Under containment the head is the first |x| - ceil(t |x|) + 1, and the tail is all the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.sorting import sort_by_key
from docsim.duplicates.verify.blocks import CandidateBlock

INSERT, PROBE = 1, 2

# Prefixes pay once the buckets hold this many pairs for each shingle that they would have to rank.
_PAIRS_PER_SHINGLE = 4
_RANKS = 64
_FLAGS_PER_HEAD = 8
_SLACK = 1e-9  # rounding must never shorten a prefix


class Postings(NamedTuple):
    """A document has entries, each naming a list that it is inserted in, probes, or both.

    Its band entries are `offsets[d]:offsets[d + 1]`. Where there are prefixes, those entries
    follow, at `offsets[n + d]:offsets[n + d + 1]`. Either kind leads to all its matches.
    """

    offsets: Array
    roles: Array  # by entry: INSERT, PROBE, both or neither
    lists: Array  # by entry: where its list starts in `inserted`
    lengths: Array  # by a list's start: how many documents it holds so far
    inserted: Array
    skips: Array  # by place in `inserted`: all after this earlier place are of one component
    last_query: Array  # by document: the last query that met it


def build_postings(block: CandidateBlock) -> Postings:
    """Empty lists for a job's documents."""
    documents, bands = block.keys.shape
    offsets = np.arange(documents + 1) * bands
    lists, sharers = _assign_lists(block.keys.ravel())
    roles = np.where(sharers > 1, np.uint8(INSERT | PROBE), np.uint8(0))
    pairs = (sharers.sum(dtype=np.int64) - len(sharers)) // 2
    if block.containment or (not block.cosine and pairs > _PAIRS_PER_SHINGLE * len(block.members)):
        keys, in_tail, prefix_offsets = rare_members(block)
        if block.containment:
            keys, in_tail, prefix_offsets = _near_heads(keys, in_tail, prefix_offsets)
            offsets = offsets[:1]  # there are no band entries
        # A member has a list of heads and one of tails; the top of this file says who looks where.
        prefix_lists, _ = _assign_lists(np.stack([keys, ~keys], axis=1).ravel())
        prefix_roles = np.array([[INSERT | PROBE, PROBE], [PROBE, INSERT]], np.uint8)[
            in_tail.view("u1")
        ]
        offsets = np.concatenate([offsets, len(lists) + 2 * prefix_offsets[1:]])
        roles = np.concatenate([roles, prefix_roles.ravel()])
        lists = np.concatenate([lists, prefix_lists + np.uint32(len(lists))])
    lengths, inserted = np.zeros(len(lists), np.int32), np.empty(len(lists), np.int32)
    skips = np.empty(len(lists), np.int32)
    return Postings(offsets, roles, lists, lengths, inserted, skips, np.full(documents, -1))


def no_postings(documents: int) -> Postings:
    """For documents whose matches are known, and so need no lists."""
    roles, lists, none = np.empty(0, np.uint8), np.empty(0, np.uint32), np.empty(0, np.int32)
    return Postings(np.zeros(1, np.int64), roles, lists, none, none, none, np.full(documents, -1))


def _assign_lists(keys: Array) -> tuple[Array, Array]:
    """For each key: where the room for its list starts, and how many entries share that list."""
    entries, in_order = sort_by_key(keys, np.arange(len(keys), dtype=np.uint32)).T
    starts = np.flatnonzero(np.append(True, in_order[1:] != in_order[:-1]))
    sizes = np.diff(starts, append=len(keys))
    lists, sharers = np.empty_like(keys), np.empty_like(keys)
    lists[entries] = np.repeat(starts.astype(np.uint32), sizes)
    sharers[entries] = np.repeat(sizes.astype(np.uint32), sizes)
    return lists, sharers


def rare_members(block: CandidateBlock) -> tuple[Array, Array, Array]:
    """The prefixes' members as (uint32 keys, whether each is in a tail, offsets by document).

    Members that no other document has are left out.
    """
    # Members that share a counter seem commoner than they are, but any one order is correct.
    counters = np.zeros(2 * len(block.members) + 1, np.uint16)
    longest = np.diff(block.offsets).max()
    keys, in_tail = (
        np.empty(len(block.members), np.uint32),
        np.empty(len(block.members), bool),
    )
    offsets = np.zeros_like(block.offsets)
    rank_of = (3.9 * np.log2(np.arange(1 << 16).clip(1))).astype(np.uint8)
    scratch = (counters, rank_of, np.empty(longest, np.int64), np.empty(_RANKS + 1, np.int64))
    least = block.threshold
    shares = (least, 0.0) if block.containment else (2 * least / (1 + least), least)
    _select(block.members, block.offsets, shares, *scratch, keys, in_tail, offsets)
    return keys[: offsets[-1]], in_tail[: offsets[-1]], offsets


def min_shared(sizes: Array, threshold: float) -> Array:
    """How many shingles a set must share to be contained."""
    return np.asarray(np.ceil(threshold * sizes - _SLACK), np.int64)


def _near_heads(keys: Array, in_tail: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """`rare_members` without most of the tails' members that are in no head."""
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
    shares: tuple[float, float],  # of a set, what lies beyond its head and beyond its tail
    counters: Array,
    rank_of: Array,  # by count
    ranks: Array,
    places: Array,
    keys: Array,
    in_tail: Array,
    offsets: Array,
) -> None:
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
