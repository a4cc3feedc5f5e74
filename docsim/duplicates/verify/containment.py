"""Direct linkage under containment, which finds a row's best match without scoring the others.

Under Jaccard few kept rows can match one text, or they would match each other. But thousands of
unlike texts can hold one footer, and every short row that is mostly this footer matches them all.

So the search is bounded, as in MaxScore. The lists of heads give all matches that are shorter than
the query (see `blocks`). A longer one that no list has given yet lacks every member of the
query's head that was looked up, which caps its score. Short lists go first, to lower the cap
cheaply. And since the lowest document wins a tie, each list keeps its lowest in front.
"""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.duplicates.verify.blocks import (
    INSERT,
    CandidateBlock,
    Matches,
    Postings,
    build_postings,
    match,
    min_shared,
)

_STEPS_PER_CALL = 256  # Python sees Ctrl-C only between calls
_LENGTH_GROWTH = 8  # from one round of lists to the next


def best_kept_matches(block: CandidateBlock, visits: Array) -> Matches:
    """Visit documents in turn, keep each that matches no kept one, and return the best matches."""
    postings, is_kept = build_postings(block), np.zeros(len(block.keys), bool)
    beyond_head = min_shared(np.diff(block.offsets), block.threshold).clip(1) - 1
    found = Matches(np.arange(len(visits)), np.full(len(visits), -1), np.zeros(len(visits)))
    for start in range(0, len(visits), _STEPS_PER_CALL):
        steps = (start, min(start + _STEPS_PER_CALL, len(visits)))
        _run(block, postings, beyond_head, visits, steps, is_kept, found)
    return Matches(*(column[found.documents >= 0] for column in found))


@kernel
def _run(
    block: CandidateBlock,
    postings: Postings,
    beyond_head: Array,
    visits: Array,
    steps: tuple[int, int],
    is_kept: Array,
    found: Matches,
) -> None:
    for step in range(steps[0], steps[1]):
        document = visits[step]
        if is_kept[document]:
            found.documents[step], found.scores[step] = document, 1.0
            continue
        _query(block, postings, document, beyond_head[document], step, found)
        if found.documents[step] < 0:
            is_kept[document] = True
            _insert(postings, document)


@subroutine
def _query(
    block: CandidateBlock,
    postings: Postings,
    document: int,
    beyond_head: int,
    step: int,
    found: Matches,
) -> None:
    """Find a step's best match. Each member has two entries: its head list and its tail list."""
    offsets, roles, lists, lengths, _, _, _ = postings
    size, unread = block.offsets[document + 1] - block.offsets[document], 0
    for entry in range(offsets[document], offsets[document + 1], 2):
        _read_list(block, postings, document, np.int64(lists[entry]), 1.0, step, found)
        unread += roles[entry] & INSERT != 0
    shortest, longest = 0, 0
    while unread:
        for entry in range(offsets[document], offsets[document + 1], 2):
            tails = np.int64(lists[entry + 1])
            if roles[entry] & INSERT and shortest <= lengths[tails] <= longest:
                cap = (beyond_head + unread) / size
                _read_list(block, postings, document, tails, cap, step, found)
                unread -= 1
        shortest, longest = longest + 1, (longest + 1) * _LENGTH_GROWTH


@subroutine
def _read_list(
    block: CandidateBlock,
    postings: Postings,
    document: int,
    start: np.int64,
    cap: float,
    step: int,
    found: Matches,
) -> None:
    """Improve a step's match from a list whose unscored documents can reach `cap` at most."""
    _, documents, scores = found
    for place in range(start, start + postings.lengths[start]):
        if (scores[step], -documents[step]) >= (cap, -np.int64(postings.inserted[start])):
            return
        other = int(np.int64(postings.inserted[place]))
        if postings.last_query[other] != step and (cap, -other) > (scores[step], -documents[step]):
            postings.last_query[other] = step
            score = match(block, document, other)
            if score > 0 and (score, -other) > (scores[step], -documents[step]):
                documents[step], scores[step] = other, score


@subroutine
def _insert(postings: Postings, document: int) -> None:
    """Add a document to its posting lists, keeping each list's lowest document in front."""
    offsets, roles, lists, lengths, inserted, _, _ = postings
    for entry in range(offsets[document], offsets[document + 1]):
        if roles[entry] & INSERT:
            start = np.int64(lists[entry])
            lowest = np.int64(inserted[start]) if lengths[start] else document
            inserted[start + lengths[start]] = max(lowest, document)
            inserted[start] = min(lowest, document)
            lengths[start] += 1
