"""The best match of a document among very many alike that keys keep apart, under Jaccard.

Without constraints, a crowd of alike documents leaves few kept ones to compare with. With a key
each, all are kept, and all match. This search finds the same best match without scoring them all.

A document's shingles are taken from rare to common. Another document that first turns up with the
j-th lacks the j before it, which bounds their similarity. The bound falls with the other's size, so
lists are sorted by size, and read only while they can beat the best match so far. One list of all
documents stands for the common shingles.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from docsim.cluster.linkage import NO_KEY, ConstrainedSets, may_join
from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes
from docsim.core.edges import MatchGraph
from docsim.core.grouping import roots
from docsim.core.kernels.jit import kernel
from docsim.duplicates.verify.blocks import CandidateBlock, Postings, cheaper_entries, match
from docsim.execution.workspace import windows

_CROWD = 200  # the documents in posting lists that are quicker to read than to avoid
_SAMPLE = 64  # documents, which say what is common; any choice gives the same matches


class ShingleLists(NamedTuple):
    """Lists of documents by size and number: one for each rare shingle.

    Document `d` has the entries `offsets[d]:offsets[d + 1]`, one for each rare shingle, shortest
    list first.
    """

    offsets: Array
    starts: Array  # by entry: where its list starts in `listed`
    ends: Array
    listed: Array

    @staticmethod
    def of(block: CandidateBlock) -> "ShingleLists":
        members, sizes = block.members, np.diff(block.offsets)
        sample = np.arange(0, len(sizes), len(sizes) // _SAMPLE + 1)
        sampled = members[expand_ranges(block.offsets[sample], sizes[sample])]
        values, counts = np.unique(sampled, return_counts=True)
        common = values[2 * counts > len(sample)]
        padded = np.append(common, np.uint64(0))
        rare = np.concatenate(
            [
                it.start
                + np.flatnonzero(padded[np.searchsorted(common, members[it])] != members[it])
                for it in windows(len(members))
            ]
        )
        owners = np.searchsorted(block.offsets, rare, side="right") - 1
        _, lists, lengths = np.unique(members[rare], return_inverse=True, return_counts=True)
        bounds = offsets_from_sizes(lengths)
        listed = owners[np.lexsort((sizes[owners], lists))]
        lists = lists[np.lexsort((lengths[lists], owners))]
        offsets = offsets_from_sizes(np.bincount(owners, minlength=len(sizes)))
        return ShingleLists(offsets, bounds[lists], bounds[lists + 1], listed)


_NO_ROWS = np.empty(0, np.int64)


class Crowd:
    """A sweep's shortcut past crowded posting lists. It follows the sweep's arrays as they change.

    Unless the sweep wants the `best_only`, it can only tell that a step has no match.
    """

    def __init__(
        self,
        block: CandidateBlock,
        postings: Postings,
        sets: ConstrainedSets,
        visits: Array,
        is_inserted: Array,
        *,
        best_only: bool,
    ) -> None:
        self._block, self._postings, self._sets, self._visits = block, postings, sets, visits
        self._best_only, self._sizes = best_only, np.diff(block.offsets)
        self._keys = _lasting_keys(sets)
        self._seen = is_inserted, np.full(len(is_inserted), -1)
        self._offsets = np.zeros(len(is_inserted) + 1, np.int64)
        self._inserted: dict[int, set[int]] = defaultdict(set)  # by key
        self._noted, self._next_look, self._has_formed = 0, _CROWD, False

    def slows(self, start: int, stop: int, *, any_keyless: bool) -> bool:
        """Return whether some steps may read long lists. Those with keys need a keyless match."""
        if not self._has_formed and start >= self._next_look:
            self._next_look = start + start // 4
            self._has_formed = bool(self._postings.lengths.max(initial=0) > _CROWD)
        return self._has_formed and (any_keyless or NO_KEY in self._keys[self._visits[start:stop]])

    def matches_at(self, step: int) -> MatchGraph | None:
        """Return a graph with the matches that a step needs, or None if it must query the lists."""
        for earlier in self._visits[self._noted : step].tolist():
            if self._seen[0][earlier]:
                self._inserted[int(self._keys[earlier])].add(earlier)
        self._noted, document = step, int(self._visits[step])
        key, keyless = int(self._keys[document]), self._inserted[NO_KEY]
        # Documents with one key are in one set, or never will be.
        own = self._inserted[key] if self._best_only else set()
        if key != NO_KEY and len(keyless) + len(own) <= _CROWD:
            few = np.array([*keyless, *own], np.int64)
            lists = _NO_ROWS, _NO_ROWS, _NO_ROWS, few[np.lexsort((few, self._sizes[few]))]
        elif self._best_only:
            offsets, starts, ends, listed = self._lists
            entries = slice(*offsets[document : document + 2])
            lists = starts[entries], ends[entries], listed, self._by_size
        else:
            return None
        block, postings, sets = self._block, self._postings, self._sets
        best, score = _search(block, postings, sets, lists, self._seen, document, step)
        if score < 0 or (best >= 0 and not self._best_only):
            return None
        self._offsets[document : document + 2] = 0, best >= 0
        return MatchGraph(self._offsets, np.array([best], np.int64), np.array([score]))

    @cached_property
    def _lists(self) -> ShingleLists:
        return ShingleLists.of(self._block)

    @cached_property
    def _by_size(self) -> Array:
        return np.argsort(self._sizes, kind="stable")


def _lasting_keys(sets: ConstrainedSets) -> Array:
    """Return a key or none for each document, such that different ones never come to share a set.

    If no set has a key, some large sets that decisions keep apart from each other get one.
    """
    own = roots(sets.parents.copy())
    keys: Array = sets.keys.copy()
    if (keys == NO_KEY).all():
        apart, sizes = own[sets.apart], np.bincount(own)
        free = np.unique(apart)
        while len(free):
            chosen = free[sizes[free].argmax()]
            keys[chosen] = chosen
            free = np.intersect1d(free[free != chosen], apart[(apart == chosen).any(axis=1)])
    return keys[own]


@kernel
def _search(
    block: CandidateBlock,
    postings: Postings,
    sets: ConstrainedSets,
    lists: tuple[Array, Array, Array, Array],
    seen: tuple[Array, Array],
    document: int,
    step: int,
) -> tuple[int, float]:
    """Return the best inserted match that `sets` allow, the lowest on a tie, and its score.

    `lists` are the document's ranges of `listed`, and then all candidates. The match is -1 if there
    is none. The score is -1 if the search would read more than a query of the `postings`.
    """
    (starts, ends, listed, everyone), (is_inserted, last_query) = lists, seen
    size = block.offsets[document + 1] - block.offsets[document]
    best, best_score, allowance = -1, block.threshold, cheaper_entries(postings, document)[1]
    last_query[document] = step
    for passed in range(len(starts) + 1):
        others = listed[starts[passed] : ends[passed]] if passed < len(starts) else everyone
        for place in range(len(others)):
            other = others[place]
            other_size = block.offsets[other + 1] - block.offsets[other]
            shared = min(size - passed, other_size)
            bound = shared / max(1, size + other_size - shared)
            if bound < best_score or (bound == best_score and 0 <= best < other):
                if other_size >= size - passed:
                    break
            elif is_inserted[other] and last_query[other] != step:
                last_query[other] = step
                score = match(block, document, other) if may_join(sets, document, other) else 0.0
                if score > best_score or (score == best_score and not 0 <= best < other):
                    best, best_score = other, score
            allowance -= 1
            if allowance < 0:
                return -1, -1.0
    return best, best_score
