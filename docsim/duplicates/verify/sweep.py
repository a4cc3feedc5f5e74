"""The sweep over a job's documents, which matches each against those inserted before it."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.duplicates.graph import (
    NO_KEY,
    UNCONSTRAINED,
    ConstrainedSets,
    MatchGraph,
    find,
    join,
    join_allowed,
    join_sets,
    may_join,
    require_room,
    roots,
)
from docsim.duplicates.verify.blocks import NO_BLOCK, Block, CandidateBlock, KnownMatches, match
from docsim.duplicates.verify.postings import INSERT, PROBE, Postings, build_postings, no_postings

# What a sweep does at a step, as bits.
QUERY = 1  # look for the document's matches
INSERT_ALWAYS = 2
INSERT_IF_UNMATCHED = 4
JOIN_BEST = 8  # its set joins that of its best match, which takes on its constraints

_STEPS_PER_CALL = 256  # Python sees Ctrl-C only between calls
_NO_GRAPH = MatchGraph(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Matches(NamedTuple):
    """At step `steps[i]`, the visited document matched `documents[i]`."""

    steps: Array
    documents: Array
    scores: Array


class _SweepState(NamedTuple):
    """What a sweep has done so far."""

    is_inserted: Array
    parents: Array  # the components, if those are wanted
    sets: ConstrainedSets
    keyless: Array  # of one number: at least that of the inserted sets without a key


def all_matches(
    source: Block | MatchGraph,
    visits: Array,
    actions: Array,
    max_pairs: int,
    sets: ConstrainedSets = UNCONSTRAINED,
) -> Matches:
    """Every match of every step that `sets` allow, up to `max_pairs` in all."""
    return _sweep(source, visits, actions, sets, max_pairs=max_pairs)


def best_matches(
    source: Block | MatchGraph, visits: Array, actions: Array, sets: ConstrainedSets = UNCONSTRAINED
) -> Matches:
    """The most similar match of each step that has one; the lowest document on a tie."""
    return _sweep(source, visits, actions, sets, best_only=True)


def matching_components(source: Block | MatchGraph, sets: ConstrainedSets = UNCONSTRAINED) -> Array:
    """Each document's connected component. Pairs already connected are not examined.

    With `sets`, the components grow from those, as far as their constraints allow.
    """
    source = source.graph() if isinstance(source, KnownMatches) else source
    if isinstance(source, MatchGraph):
        if sets is UNCONSTRAINED:
            return source.components()
        join_allowed(sets, source.pairs()[np.argsort(-source.scores, kind="stable")])
        return roots(sets.parents)
    size = len(source.keys)
    parents = np.arange(size) if sets is UNCONSTRAINED else sets.parents
    actions = np.full(size, QUERY | INSERT_ALWAYS, np.uint8)
    _sweep(source, np.arange(size), actions, sets, parents=parents)
    return roots(parents)


def _sweep(
    source: Block | MatchGraph,
    visits: Array,
    actions: Array,
    sets: ConstrainedSets,
    *,
    best_only: bool = False,
    parents: Array | None = None,
    max_pairs: float = np.inf,
) -> Matches:
    parents = np.empty(0, np.int64) if parents is None else parents
    source = source.graph() if isinstance(source, KnownMatches) else source
    if isinstance(source, MatchGraph):
        size = len(source.offsets) - 1
        block, postings, graph = NO_BLOCK, no_postings(size), source
    else:
        size = len(source.keys)
        block, postings, graph = source, build_postings(source), _NO_GRAPH
    state = _SweepState(np.zeros(size, bool), parents, sets, np.zeros(1, np.int64))
    room = 2 * size + _STEPS_PER_CALL
    found = Matches(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    parts: list[list[Array]] = []
    step = total = 0
    while step < len(visits) or not parts:
        steps = (step, min(step + _STEPS_PER_CALL, len(visits)))
        step, count = _run(block, postings, graph, visits, actions, steps, best_only, state, found)
        parts.append([column[:count].copy() for column in found])
        require_room(total := total + count, max_pairs)
    return Matches(*map(np.concatenate, zip(*parts, strict=True)))


@kernel
def _run(
    block: CandidateBlock,
    postings: Postings,
    graph: MatchGraph,
    visits: Array,
    actions: Array,
    steps: tuple[int, int],
    best_only: bool,
    state: _SweepState,
    found: Matches,
) -> tuple[int, int]:
    """Take steps while `found` has room. Returns the next step, and the number of matches."""
    is_inserted, _, sets, keyless = state
    count = 0
    for step in range(steps[0], steps[1]):
        if count + len(is_inserted) > len(found.steps):
            return step, count
        document, action, before = visits[step], actions[step], count
        if action & QUERY:
            postings.last_query[document] = step
            if is_inserted[document]:
                found.documents[count], found.scores[count] = document, 1.0
                count += 1
            # A kept document's copy cannot have a better match than that document.
            is_settled = is_inserted[document] and action & INSERT_IF_UNMATCHED != 0
            # Many alike texts with different keys would otherwise all be tried with each other.
            if not is_settled and (keyless[0] or not _has_key(sets, document)):
                if len(graph.offsets):
                    count = _look_up(graph, document, state, found, count)
                else:
                    count = _query(block, postings, document, step, state, found, count)
            if best_only and count > before:
                _move_best_first(found, before, count)
                count = before + 1
                if action & JOIN_BEST:
                    best = found.documents[before]
                    if action & INSERT_IF_UNMATCHED and _has_key(sets, document):
                        keyless[0] -= not _has_key(sets, best)
                    join_sets(sets, document, best)
            for index in range(before, count):
                found.steps[index] = step
        wanted = action & INSERT_ALWAYS != 0 or (
            action & INSERT_IF_UNMATCHED != 0 and count == before
        )
        if wanted and not is_inserted[document]:
            is_inserted[document] = True
            keyless[0] += not _has_key(sets, document)
            _insert(postings, document)
    return steps[1], count


@subroutine
def _has_key(sets: ConstrainedSets, document: int) -> bool:
    return len(sets.keys) > 0 and sets.keys[find(sets.parents, document)] != NO_KEY


@subroutine
def _is_allowed(sets: ConstrainedSets, document: int, other: int) -> bool:
    return len(sets.keys) == 0 or may_join(sets, document, other)


@subroutine
def _look_up(
    graph: MatchGraph, document: int, state: _SweepState, found: Matches, count: int
) -> int:
    """Append to `found` those of a document's known matches that have been inserted."""
    for edge in range(graph.offsets[document], graph.offsets[document + 1]):
        other = graph.neighbors[edge]
        if state.is_inserted[other] and _is_allowed(state.sets, document, other):
            found.documents[count], found.scores[count] = other, graph.scores[edge]
            count += 1
    return count


@subroutine
def _query(
    block: CandidateBlock,
    postings: Postings,
    document: int,
    step: int,
    state: _SweepState,
    found: Matches,
    count: int,
) -> int:
    """Append a document's matches to `found`, joining them where there are `parents`."""
    offsets, roles, lists, lengths, inserted, skips, last_query = postings
    _, parents, sets, _ = state
    kind = _cheaper_entries(postings, document)
    for entry in range(offsets[kind], offsets[kind + 1]):
        start = np.int64(lists[entry])
        place = lengths[start] - 1 if roles[entry] & PROBE else -1
        while place >= 0:
            other = int(np.int64(inserted[np.uint64(start + place)]))
            if len(parents) and find(parents, other) == find(parents, document):
                # Leap over the run of documents in this component, and remember the leap.
                beyond, root = np.int64(skips[start + place]), find(parents, document)
                while (
                    beyond >= 0 and find(parents, int(np.int64(inserted[start + beyond]))) == root
                ):
                    beyond = skips[start + beyond]
                skips[start + place] = beyond
                place = beyond
                continue
            place -= 1
            if last_query[np.uint64(other)] != step:
                last_query[np.uint64(other)] = step
                score = match(block, document, other) if _is_allowed(sets, document, other) else 0.0
                if score > 0:
                    found.documents[count], found.scores[count] = other, score
                    count += 1
                    if len(parents) and len(sets.keys):
                        join_sets(sets, document, other)
                    elif len(parents):
                        join(parents, document, other)
    return count


@subroutine
def _cheaper_entries(postings: Postings, document: int) -> int:
    """The index in `offsets` of the document's band or prefix entries: those with less to read."""
    cheapest, least = document, 1 << 62
    for kind in range(document, len(postings.offsets) - 1, len(postings.last_query)):
        cost = 0
        for entry in range(postings.offsets[kind], postings.offsets[kind + 1]):
            if postings.roles[entry] & PROBE:
                cost += postings.lengths[postings.lists[entry]]
        if cost < least:
            cheapest, least = kind, cost
    return cheapest


@subroutine
def _insert(postings: Postings, document: int) -> None:
    for kind in range(document, len(postings.offsets) - 1, len(postings.last_query)):
        for entry in range(postings.offsets[kind], postings.offsets[kind + 1]):
            if postings.roles[entry] & INSERT:
                start = np.int64(postings.lists[entry])
                place = postings.lengths[start]
                postings.inserted[start + place], postings.skips[start + place] = (
                    document,
                    place - 1,
                )
                postings.lengths[start] += 1


@subroutine
def _move_best_first(found: Matches, start: int, end: int) -> None:
    _, documents, scores = found
    for index in range(start + 1, end):
        tie = scores[index] == scores[start] and documents[index] < documents[start]
        if scores[index] > scores[start] or tie:
            documents[start], scores[start] = documents[index], scores[index]
