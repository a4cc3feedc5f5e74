"""Prefix filtering: sets that match must share one of their rarest members.

Texts that fill in one template share band keys by the thousand, but not their rare shingles.
Order every set from rare to common. If Jaccard(x, y) >= t and x is no larger than y, the first
|x| - ceil(2t / (1 + t) |x|) + 1 members of x (its head) meet the first |y| - ceil(t |y|) + 1 of y
(its head and tail). So heads meet heads or tails, and two tails need never meet.
"""

import math

import numpy as np

from docsim.duplicates.evidence import Evidence
from docsim.runtime.arrays import Array
from docsim.runtime.jit import kernel, subroutine

_RANKS = 64
_SLACK = 1e-9  # rounding must never shorten a prefix


def rare_members(evidence: Evidence) -> tuple[Array, Array, Array]:
    """The prefixes' members as (uint32 keys, whether each is in a tail, offsets by document).

    Members that no other document has are left out.
    """
    # Members that share a counter seem commoner than they are, but any one order is correct.
    counters = np.zeros(2 * len(evidence.members) + 1, np.uint16)
    longest = np.diff(evidence.offsets).max()
    keys, in_tail = (
        np.empty(len(evidence.members), np.uint32),
        np.empty(len(evidence.members), bool),
    )
    offsets = np.zeros_like(evidence.offsets)
    scratch = (counters, np.empty(longest, np.int64), np.empty(_RANKS + 1, np.int64))
    _select(
        evidence.members, evidence.offsets, evidence.threshold, *scratch, keys, in_tail, offsets
    )
    return keys[: offsets[-1]], in_tail[: offsets[-1]], offsets


@subroutine
def _counter(member: np.uint64, counters: Array) -> np.uint64:
    return (member >> np.uint64(32)) * np.uint64(len(counters)) >> np.uint64(32)


@kernel
def _select(
    members: Array,
    bounds: Array,
    threshold: float,
    counters: Array,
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
        head = size - math.ceil(2 * threshold / (1 + threshold) * size - _SLACK) + 1
        prefix = size - math.ceil(threshold * size - _SLACK) + 1
        # A counting sort by rank gives each member its place; within a rank they stay ascending.
        for rank in range(len(places)):
            places[rank] = 0
        for index in range(size):
            seen = counters[_counter(members[start + index], counters)]
            ranks[index] = int(3.9 * math.log2(seen))
            places[ranks[index] + 1] += 1
        for rank in range(_RANKS):
            places[rank + 1] += places[rank]
        for index in range(size):
            place = places[ranks[index]]
            places[ranks[index]] += 1
            if place < prefix and ranks[index] > 0:
                keys[count], in_tail[count] = members[start + index] >> np.uint64(16), place >= head
                count += 1
        offsets[document + 1] = count
