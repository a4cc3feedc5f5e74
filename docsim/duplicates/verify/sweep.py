"""Verifying a job: a sweep matches each document against those inserted before it.

`link` chooses the sweep for a linkage, and returns the rows to remove. `all_matches` lists pairs.
A sweep is a list of steps. Each visits one document, and its action says whether to query for the
document's matches, and whether to insert it in the posting lists for later queries to find.
"""

from typing import NamedTuple

import numpy as np

from docsim.cluster.linkage import (
    NO_KEY,
    UNCONSTRAINED,
    ConstrainedSets,
    average_linkage,
    connected_linkage,
    direct_linkage,
    join_sets,
    may_join,
)
from docsim.core.arrays import Array
from docsim.core.edges import MatchGraph, pairs_within
from docsim.core.grouping import components, find, first_with_same, join, roots
from docsim.core.kernels.jit import kernel, subroutine
from docsim.duplicates.candidates import Job
from docsim.duplicates.verify.blocks import (
    INSERT,
    PROBE,
    Block,
    CandidateBlock,
    Matches,
    MatchSource,
    Postings,
    build_postings,
    cheaper_entries,
    distinct_references,
    match,
    no_postings,
)
from docsim.duplicates.verify.containment import best_kept_matches
from docsim.execution.workspace import ANY_PAIRS, PairBudget

# What a sweep does at a step, as bits.
QUERY = 1  # look for the document's matches
INSERT_ALWAYS = 2
INSERT_IF_UNMATCHED = 4
JOIN_BEST = 8  # merge the document's set with its best match's, constraints included

_STEPS_PER_CALL = 256  # Python sees Ctrl-C only between calls
_BYTES_PER_AVERAGED_PAIR = 90


class Links(NamedTuple):
    """A job's removals: row `rows[i]` is a duplicate of row `targets[i]`, with `scores[i]`."""

    rows: Array
    targets: Array
    scores: Array


class _SweepState(NamedTuple):
    """The state that a sweep carries from step to step."""

    is_inserted: Array
    parents: Array  # the components, if those are wanted
    sets: ConstrainedSets
    keyless: Array  # one number: an upper bound on the inserted sets without a key


def link(
    block: Block,
    job: Job,
    linkage: str,
    graph: MatchGraph | None = None,
    budget: PairBudget = ANY_PAIRS,
) -> Links:
    """Verify a job's candidates, and return which rows are removed for which kept rows.

    A `graph` replaces the block's own matches, for a filter that allows only some of them. With a
    reference, linkage is always direct.
    """
    if job.references is None and linkage == "average":
        return _keep_first_of_each(_average_clusters(block, job, budget), block, job)
    source = block.source() if graph is None else MatchSource.of_graph(graph)
    if job.references is None and linkage == "connected":
        return _keep_first_of_each(_connected_clusters(source, job), block, job)
    if job.sets is not None:
        return _link_sets_directly(block, source, job, job.sets.copy())
    if job.references is not None:
        return _link_to_references(source, job, job.references)
    if source.is_known:
        return _link_directly(source.graph, job)
    if source.block.containment:
        return _links_of(best_kept_matches(source.block, job.visits), job)
    actions = np.full(len(job.rows), QUERY | INSERT_IF_UNMATCHED, np.uint8)
    return _links_of(_sweep(source, job.visits, actions, best_only=True), job)


def matching_groups(block: Block, job: Job, linkage: str) -> Array:
    """Return edges that connect a job's documents if they match in a chain; shape (edges, 2).

    Only direct linkage needs them. The links of the others have followed the chains already.
    """
    heads = documents = job.documents
    if linkage == "direct" or job.references is not None:
        heads = documents[_matching_components(block.source())]
    edges: Array = np.column_stack([heads, documents])[heads != documents]
    return edges


def _link_directly(graph: MatchGraph, job: Job) -> Links:
    """Link each row to the most similar kept row that it matches in `graph`."""
    documents, scores = direct_linkage(graph, job.visits)
    steps = np.flatnonzero(documents >= 0)
    return _links_of(Matches(steps, documents[steps], scores[steps]), job)


def _link_to_references(source: MatchSource, job: Job, references: int) -> Links:
    """Link each input row to the most similar reference row that it matches."""
    is_input = job.rows >= references
    inserted, inputs = (np.unique(job.visits[side]) for side in (~is_input, is_input))
    if not source.is_known:
        inserted = distinct_references(source.block, inserted, inputs)
    is_inserted = np.isin(job.visits, inserted)
    actions = np.where(is_input, QUERY, INSERT_ALWAYS * is_inserted).astype(np.uint8)
    return _links_of(_sweep(source, job.visits, actions, best_only=True), job)


def _links_of(best: Matches, job: Job) -> Links:
    return Links(job.rows[best.steps], job.documents[best.documents], best.scores)


def _link_sets_directly(
    block: Block, source: MatchSource, job: Job, sets: ConstrainedSets
) -> Links:
    """Link directly under constraints. Rows that must stay together follow the first of them."""
    steps, set_of_step = np.arange(len(job.rows)), sets.parents[job.visits]
    leaders = first_with_same(set_of_step, len(sets.parents))
    is_bound = ((sets.keys != NO_KEY) | sets.is_decided)[set_of_step]
    actions = np.where(is_bound, QUERY | JOIN_BEST, QUERY).astype(np.uint8)
    if job.references is None:
        follows = is_bound & (leaders != steps)
        actions |= INSERT_IF_UNMATCHED
    else:
        is_reference = job.rows < job.references
        follows = ~is_reference & is_reference[leaders]
        actions[is_reference] = INSERT_ALWAYS
    actions[follows] = 0
    matched, documents, found = _sweep(source, job.visits, actions, sets, best_only=True)

    targets, scores = np.full(len(steps), -1), np.ones(len(steps))
    targets[matched], scores[matched] = documents, found
    own, ahead = job.visits[follows], leaders[follows]
    targets[follows] = np.where(targets[ahead] < 0, job.visits[ahead], targets[ahead])
    if job.references is not None:  # a row's own copy in the reference is its best target
        targets[follows] = np.where(job.documents[own] < job.references, own, targets[follows])
    scores[follows] = block.score(own, targets[follows])
    removed = targets >= 0
    return Links(job.rows[removed], job.documents[targets[removed]], scores[removed])


def _connected_clusters(source: MatchSource, job: Job) -> Array:
    """Return each document's cluster under single linkage."""
    if job.sets is None:
        return _matching_components(source)
    sets = job.sets.copy()
    if not source.is_known:
        # A row that matches two clusters which must stay apart goes to the more similar one.
        visits = job.visits[np.sort(np.unique(job.visits, return_index=True)[1])]
        actions = np.full(len(visits), QUERY | INSERT_IF_UNMATCHED | JOIN_BEST, np.uint8)
        _sweep(source, visits, actions, sets, best_only=True)
    return _matching_components(source, sets)


def _matching_components(source: MatchSource, sets: ConstrainedSets = UNCONSTRAINED) -> Array:
    """Return each document's connected component, without scoring pairs already connected.

    With `sets`, the components grow from those sets, as far as the constraints allow.
    """
    if source.is_known:
        return connected_linkage(source.graph, sets)
    parents = np.arange(source.size) if sets is UNCONSTRAINED else sets.parents
    actions = np.full(source.size, QUERY | INSERT_ALWAYS, np.uint8)
    _sweep(source, np.arange(source.size), actions, sets, parents=parents)
    return roots(parents)


def _average_clusters(block: Block, job: Job, budget: PairBudget) -> Array:
    """Return each document's cluster under average linkage, within its connected component."""
    if block.average_clusters:
        return block.average_clusters(block.threshold)
    size, sets, groups = len(job.documents), job.sets, _matching_components(block.source())
    documents = np.arange(size)
    if sets is not None:
        edge_lists = [np.column_stack([documents, it]) for it in (groups, sets.parents)]
        groups = sets.blocks * size + components(size, edge_lists)
    counts = np.unique(groups, return_counts=True)[1]
    with budget.holding(int(counts @ (counts - 1)) // 2, _BYTES_PER_AVERAGED_PAIR):
        firsts, seconds = pairs_within(groups, ANY_PAIRS.require)
        return average_linkage(
            size,
            firsts,
            seconds,
            block.score(firsts, seconds),
            block.threshold,
            weights=np.bincount(job.visits, minlength=size),
            must_link=None if sets is None else np.column_stack([documents, sets.parents]),
            cannot_link=None if sets is None else sets.apart,
            keys=None if sets is None else sets.keys,
        )


def _keep_first_of_each(clusters: Array, block: Block, job: Job) -> Links:
    """Link each row to the first visited row of its cluster."""
    first_steps = first_with_same(clusters[job.visits], len(clusters))
    steps = np.flatnonzero(first_steps != np.arange(len(first_steps)))
    scores = block.score(job.visits[steps], job.visits[first_steps[steps]])
    return Links(job.rows[steps], job.rows[first_steps[steps]], scores)


def all_matches(
    block: Block,
    visits: Array,
    actions: Array,
    budget: PairBudget,
    sets: ConstrainedSets = UNCONSTRAINED,
) -> Matches:
    """Return every match of every step that `sets` allow. Raises beyond the `budget`."""
    return _sweep(block.source(), visits, actions, sets, budget=budget)


def _sweep(
    source: MatchSource,
    visits: Array,
    actions: Array,
    sets: ConstrainedSets = UNCONSTRAINED,
    *,
    best_only: bool = False,
    parents: Array | None = None,
    budget: PairBudget = ANY_PAIRS,
) -> Matches:
    """Take each step of `visits` and `actions`, and return the matches found.

    `best_only` keeps each step's most similar match, the lowest document on a tie. `parents` is a
    union-find forest in which matches are joined, so that pairs already connected are skipped.
    """
    parents = np.empty(0, np.int64) if parents is None else parents
    size, block, _ = source
    postings = no_postings(size) if source.is_known else build_postings(block)
    state = _SweepState(np.zeros(size, bool), parents, sets, np.zeros(1, np.int64))
    room = 2 * size + _STEPS_PER_CALL
    found = Matches(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    parts: list[list[Array]] = []
    step = total = 0
    crowd = None
    is_jaccard = not (source.is_known or block.cosine or block.containment)
    if is_jaccard and ((sets.keys != NO_KEY).any() or (len(parents) and len(sets.apart))):
        from docsim.duplicates.verify.crowds import Crowd

        crowd = Crowd(block, postings, sets, visits, state.is_inserted, best_only=best_only)
    while step < len(visits) or not parts:
        steps = (step, min(step + _STEPS_PER_CALL, len(visits)))
        graph = source.graph
        if crowd and crowd.slows(*steps, any_keyless=bool(state.keyless[0])):
            steps = step, step + 1
            graph = (crowd.matches_at(step) if actions[step] & QUERY else None) or graph
        step, count = _run(block, postings, graph, visits, actions, steps, best_only, state, found)
        parts.append([column[:count].copy() for column in found])
        budget.require(total := total + count)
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
            # Without the test of keys, many similar texts with different keys would all be paired.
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
        is_kept = action & INSERT_IF_UNMATCHED != 0 and count == before
        if (is_kept or action & INSERT_ALWAYS != 0) and not is_inserted[document]:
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
    """Append a document's inserted neighbours in `graph` to `found`, and return the new count."""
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
    """Append a document's matches from the posting lists to `found`, and return the new count."""
    offsets, roles, lists, lengths, inserted, skips, last_query = postings
    _, parents, sets, _ = state
    kind, _ = cheaper_entries(postings, document)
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
def _insert(postings: Postings, document: int) -> None:
    for kind in range(document, len(postings.offsets) - 1, len(postings.last_query)):
        for entry in range(postings.offsets[kind], postings.offsets[kind + 1]):
            if postings.roles[entry] & INSERT:
                start = np.int64(postings.lists[entry])
                place = postings.lengths[start]
                postings.inserted[start + place] = document
                postings.skips[start + place] = place - 1
                postings.lengths[start] += 1


@subroutine
def _move_best_first(found: Matches, start: int, end: int) -> None:
    """Copy the best match in a range of `found` to its start; the lowest document wins a tie."""
    _, documents, scores = found
    for index in range(start + 1, end):
        tie = scores[index] == scores[start] and documents[index] < documents[start]
        if scores[index] > scores[start] or tie:
            documents[start], scores[start] = documents[index], scores[index]
