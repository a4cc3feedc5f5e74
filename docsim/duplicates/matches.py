"""Verification: sweep a job's documents, matching each against those filed before it."""

from typing import NamedTuple

import numpy as np

from docsim.duplicates.components import find, join, roots
from docsim.duplicates.evidence import Evidence, match
from docsim.duplicates.postings import FILE, PROBE, Postings, build_postings
from docsim.errors import DataError
from docsim.runtime.arrays import Array
from docsim.runtime.jit import kernel, subroutine

# What a sweep does at a step, as bits.
ASK = 1  # look for the document's matches
FILE_ALWAYS = 2
FILE_IF_UNMATCHED = 4

_STEPS_A_CALL = 256  # Python sees Ctrl-C only between calls


class Matches(NamedTuple):
    """At step `steps[i]`, the visited document matched `documents[i]`."""

    steps: Array
    documents: Array
    scores: Array


def require_room(pairs: float, most: float) -> None:
    """Refuse to hold more pairs than fit in memory."""
    if pairs > most:
        raise DataError(
            f"There are too many pairs to hold in memory (room for {most:,}): n alike documents "
            "make n(n-1)/2. Plain dedupe, whose clusters list each row once, has no such limit."
        )


def all_matches(evidence: Evidence, visits: Array, actions: Array, most: int) -> Matches:
    """Every match of every step, up to `most` in all."""
    return _sweep(evidence, visits, actions, most=most)


def best_matches(evidence: Evidence, visits: Array, actions: Array) -> Matches:
    """The most similar match of each step that has one; the lowest document on a tie."""
    return _sweep(evidence, visits, actions, best_only=True)


def matching_components(evidence: Evidence) -> Array:
    """Each document's connected component. Pairs already connected are not examined."""
    size = len(evidence.keys)
    parents, actions = np.arange(size), np.full(size, ASK | FILE_ALWAYS, np.uint8)
    _sweep(evidence, np.arange(size), actions, parents=parents)
    return roots(parents)


def _sweep(
    evidence: Evidence,
    visits: Array,
    actions: Array,
    *,
    best_only: bool = False,
    parents: Array | None = None,
    most: float = np.inf,
) -> Matches:
    parents = np.empty(0, np.int64) if parents is None else parents
    postings, size = build_postings(evidence), len(evidence.keys)
    is_filed = np.zeros(size, bool)
    room = 2 * size + _STEPS_A_CALL
    found = Matches(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    parts: list[list[Array]] = []
    step = total = 0
    while step < len(visits) or not parts:
        steps = (step, min(step + _STEPS_A_CALL, len(visits)))
        step, count = _run(
            evidence, postings, visits, actions, steps, best_only, parents, is_filed, found
        )
        parts.append([column[:count].copy() for column in found])
        require_room(total := total + count, most)
    return Matches(*map(np.concatenate, zip(*parts, strict=True)))


@kernel
def _run(
    evidence: Evidence,
    postings: Postings,
    visits: Array,
    actions: Array,
    steps: tuple[int, int],
    best_only: bool,
    parents: Array,
    is_filed: Array,
    found: Matches,
) -> tuple[int, int]:
    """Take steps while `found` has room. Returns the next step, and the number of matches."""
    count = 0
    for step in range(steps[0], steps[1]):
        if count + len(is_filed) > len(found.steps):
            return step, count
        document, action, before = visits[step], actions[step], count
        if action & ASK:
            postings.last_asker[document] = step
            if is_filed[document]:
                found.documents[count], found.scores[count] = document, 1.0
                count += 1
            # A kept document's copy cannot have a better match than that document.
            if not (is_filed[document] and action & FILE_IF_UNMATCHED):
                count = _ask(evidence, postings, document, step, parents, found, count)
            if best_only and count > before:
                _move_best_first(found, before, count)
                count = before + 1
            for index in range(before, count):
                found.steps[index] = step
        wanted = action & FILE_ALWAYS != 0 or (action & FILE_IF_UNMATCHED != 0 and count == before)
        if wanted and not is_filed[document]:
            is_filed[document] = True
            _file(postings, document)
    return steps[1], count


@subroutine
def _ask(
    evidence: Evidence,
    postings: Postings,
    document: int,
    step: int,
    parents: Array,
    found: Matches,
    count: int,
) -> int:
    """Append a document's matches to `found`, joining them where there are `parents`."""
    offsets, roles, lists, lengths, filed, skips, last_asker = postings
    kind = _cheaper_entries(postings, document)
    for entry in range(offsets[kind], offsets[kind + 1]):
        start = np.int64(lists[entry])
        place = lengths[start] - 1 if roles[entry] & PROBE else -1
        while place >= 0:
            other = int(np.int64(filed[np.uint64(start + place)]))
            if len(parents) and find(parents, other) == find(parents, document):
                # Leap over the run of documents in this component, and remember the leap.
                beyond, root = np.int64(skips[start + place]), find(parents, document)
                while beyond >= 0 and find(parents, int(np.int64(filed[start + beyond]))) == root:
                    beyond = skips[start + beyond]
                skips[start + place] = beyond
                place = beyond
                continue
            place -= 1
            if last_asker[np.uint64(other)] != step:
                last_asker[np.uint64(other)] = step
                score = match(evidence, document, other)
                if score > 0:
                    found.documents[count], found.scores[count] = other, score
                    count += 1
                    if len(parents):
                        join(parents, document, other)
    return count


@subroutine
def _cheaper_entries(postings: Postings, document: int) -> int:
    """The index in `offsets` of the document's band or prefix entries: those with less to read."""
    cheapest, least = document, 1 << 62
    for kind in range(document, len(postings.offsets) - 1, len(postings.last_asker)):
        cost = 0
        for entry in range(postings.offsets[kind], postings.offsets[kind + 1]):
            if postings.roles[entry] & PROBE:
                cost += postings.lengths[postings.lists[entry]]
        if cost < least:
            cheapest, least = kind, cost
    return cheapest


@subroutine
def _file(postings: Postings, document: int) -> None:
    for kind in range(document, len(postings.offsets) - 1, len(postings.last_asker)):
        for entry in range(postings.offsets[kind], postings.offsets[kind + 1]):
            if postings.roles[entry] & FILE:
                start = np.int64(postings.lists[entry])
                place = postings.lengths[start]
                postings.filed[start + place], postings.skips[start + place] = document, place - 1
                postings.lengths[start] += 1


@subroutine
def _move_best_first(found: Matches, start: int, end: int) -> None:
    _, documents, scores = found
    for index in range(start + 1, end):
        tie = scores[index] == scores[start] and documents[index] < documents[start]
        if scores[index] > scores[start] or tie:
            documents[start], scores[start] = documents[index], scores[index]
