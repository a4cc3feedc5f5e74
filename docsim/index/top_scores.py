"""The exact top k of a sum of term weights, pruned by quantised upper bounds.

A query's rare terms are added up over their postings. Its common terms weigh little, but would be
most of the work. So each of their weights is also kept rounded up to a byte. A scan of those bytes
bounds every score, and the true weights are looked up only where the bound reaches the top k.
"""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.neighbors.postings import PANEL, InvertedIndex

_STEP = 1 / 120  # of a byte. BM25 gives a common term less than ln 8, which is 250 steps.
_ROUNDING = 1.001  # room for that of a float32 sum
_BLOCK = 32 * PANEL  # documents whose bounds stay in the processor's cache


def common_ceilings(postings: InvertedIndex) -> Array:
    """The common terms' weights in whole steps, as (terms, documents), from a new `postings`."""
    panels, terms, _ = postings.panels.shape
    ceilings = np.empty((terms, panels, PANEL), np.uint8)
    for term in range(terms):
        steps = np.ceil(postings.panels[:, term] / _STEP)
        assert steps.max() < 256
        ceilings[term] = steps
    return ceilings


def top_documents(
    postings: InvertedIndex, ceilings: Array, offsets: Array, terms: Array, documents: int, k: int
) -> tuple[Array, Array]:
    """The positions and scores of each query's best, the earlier first on a tie.

    Query `q` is `terms[offsets[q]:offsets[q + 1]]`. `k` is from 1 to the number of `documents`.
    """
    shape = (len(offsets) - 1, k)
    positions, scores = np.full(shape, documents), np.full(shape, -1, np.float32)
    sums = np.zeros(documents + -documents % PANEL, np.float32)
    commons, steps = np.empty(offsets[-1] - offsets[0], np.int64), np.empty(_BLOCK, np.int32)
    _search(postings, ceilings, offsets, terms, documents, sums, commons, steps, positions, scores)
    rows, order = np.arange(len(scores))[:, None], np.lexsort((positions, -scores))
    return positions[rows, order], scores[rows, order]


@kernel
def _search(
    postings: InvertedIndex,
    ceilings: Array,
    offsets: Array,
    terms: Array,
    documents: int,
    sums: Array,
    commons: Array,
    steps: Array,
    positions: Array,
    scores: Array,
) -> None:
    _, starts, rows, values, slots, panels = postings
    width = len(ceilings) // len(sums)
    for query in range(len(scores)):
        count = 0
        for term in terms[offsets[query] : offsets[query + 1]]:
            if slots[term] >= 0:
                commons[count] = slots[term]
                count += 1
            for posting in range(np.uint64(starts[term]), np.uint64(starts[term + 1])):
                sums[rows[posting]] += values[posting]
        heap, owners, slots_of_query = scores[query], positions[query], commons[:count]
        for block in range(0, documents, _BLOCK):
            size = min(_BLOCK, len(sums) - block)
            steps[:] = 0
            for slot in slots_of_query:
                start = np.uint64(slot * len(sums) + block)
                for lane in range(np.uint64(size)):
                    steps[lane] += ceilings[start + lane]
            for first in range(block, block + size, PANEL):
                least, passing = np.float32(heap[0] / _ROUNDING), 0
                for row in range(first, first + PANEL):
                    passing += int(_bound(sums, steps, row, block) > least)
                for row in range(first, min(first + PANEL, documents) if passing else first):
                    if _bound(sums, steps, row, block) > least:
                        place = first * width + row - first
                        score = _add_common(sums[row], panels, place, slots_of_query)
                        if score > heap[0]:
                            _replace_worst(heap, owners, score, row)
        sums[:] = 0


@subroutine
def _bound(sums: Array, steps: Array, row: int, block: int) -> np.float32:
    more = np.float32(_STEP) * np.float32(steps[np.uint64(row - block)])
    return np.float32(sums[np.uint64(row)] + more)


@subroutine
def _add_common(score: np.float32, panels: Array, place: int, slots: Array) -> np.float32:
    for slot in slots:
        score += panels[np.uint64(place + slot * PANEL)]
    return score


@subroutine
def _replace_worst(heap: Array, owners: Array, score: np.float32, row: int) -> None:
    """Sift down. At the top is the lowest score, and of equal ones that of the latest row."""
    at, child = 0, 1
    while child < len(heap):
        other = min(child + 1, len(heap) - 1)
        if (heap[other], -owners[other]) < (heap[child], -owners[child]):
            child = other
        if heap[child] >= score:  # `row` is later than all
            break
        heap[at], owners[at] = heap[child], owners[child]
        at, child = child, 2 * child + 1
    heap[at], owners[at] = score, row
