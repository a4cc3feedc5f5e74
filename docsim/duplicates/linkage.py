"""Linkage: which rows of a job go, and which kept row each of them names."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges
from docsim.duplicates.candidates import Job
from docsim.duplicates.graph import (
    NO_KEY,
    ConstrainedSets,
    MatchGraph,
    components,
    require_room,
)
from docsim.duplicates.verify.blocks import (
    Block,
    CandidateBlock,
    KnownMatches,
    distinct_references,
    similarities,
)
from docsim.duplicates.verify.containment_sweep import best_kept_matches
from docsim.duplicates.verify.sweep import (
    INSERT_ALWAYS,
    INSERT_IF_UNMATCHED,
    JOIN_BEST,
    QUERY,
    best_matches,
    matching_components,
)


class Links(NamedTuple):
    """Row `rows[i]` is removed as a duplicate of row `targets[i]`."""

    rows: Array
    targets: Array
    scores: Array


def link(
    block: Block,
    job: Job,
    linkage: str,
    graph: MatchGraph | None = None,
    max_pairs: float = np.inf,
) -> Links:
    """The links of a job. A `graph` holds its matches, if those are not all of the block's."""
    matches = block if graph is None else graph
    if job.references is not None or linkage == "direct":
        if job.sets is None:
            return link_directly(matches, job)
        return _link_sets_directly(block, matches, job, job.sets.copy())
    if linkage == "average":
        return _keep_first_of_each(_average_clusters(block, job, max_pairs), block, job)
    return _keep_first_of_each(_connected_clusters(matches, job), block, job)


def link_directly(matches: Block | MatchGraph, job: Job) -> Links:
    """Greedy clustering: a row that matches a kept row goes, and names the most similar."""
    if job.references is None and isinstance(matches, CandidateBlock) and matches.containment:
        steps, documents, scores = best_kept_matches(matches, job.visits)
        return Links(job.rows[steps], job.documents[documents], scores)
    if job.references is None:
        actions = np.full(len(job.rows), QUERY | INSERT_IF_UNMATCHED, np.uint8)
    else:
        is_input = job.rows >= job.references
        references, inputs = (np.unique(job.visits[side]) for side in (~is_input, is_input))
        if isinstance(matches, CandidateBlock):
            references = distinct_references(matches, references, inputs)
        is_inserted = np.isin(job.visits, references)
        actions = np.where(is_input, QUERY, INSERT_ALWAYS * is_inserted).astype(np.uint8)
    steps, documents, scores = best_matches(matches, job.visits, actions)
    return Links(job.rows[steps], job.documents[documents], scores)


def _link_sets_directly(
    block: Block, matches: Block | MatchGraph, job: Job, sets: ConstrainedSets
) -> Links:
    """Greedy clustering under constraints: rows that must be together follow the first of them."""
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
    matched, documents, found = best_matches(matches, job.visits, actions, sets)

    targets, scores = np.full(len(steps), -1), np.ones(len(steps))
    targets[matched], scores[matched] = documents, found
    own, ahead = job.visits[follows], leaders[follows]
    targets[follows] = np.where(targets[ahead] < 0, job.visits[ahead], targets[ahead])
    if job.references is not None:  # a row's own copy in the reference is the best that it can name
        targets[follows] = np.where(job.documents[own] < job.references, own, targets[follows])
    scores[follows] = similarities(block, own, targets[follows])
    removed = targets >= 0
    return Links(job.rows[removed], job.documents[targets[removed]], scores[removed])


def _connected_clusters(matches: Block | MatchGraph, job: Job) -> Array:
    """Single linkage: each document's component."""
    if job.sets is None:
        return matching_components(matches)
    sets = job.sets.copy()
    if isinstance(matches, CandidateBlock):
        # A row that matches two clusters which must stay apart goes to the more similar one.
        visits = job.visits[np.sort(np.unique(job.visits, return_index=True)[1])]
        actions = np.full(len(visits), QUERY | INSERT_IF_UNMATCHED | JOIN_BEST, np.uint8)
        best_matches(matches, visits, actions, sets)
    return matching_components(matches, sets)


def _average_clusters(block: Block, job: Job, max_pairs: float) -> Array:
    """Average linkage (UPGMA): each document's cluster. None reaches beyond its component."""
    from docsim.learned.linkage import average_linkage

    if isinstance(block, KnownMatches) and block.average_clusters:
        return block.average_clusters(block.threshold)
    size, sets, groups = len(job.documents), job.sets, matching_components(block)
    documents = np.arange(size)
    if sets is not None:
        groups = components(
            size, (np.column_stack([documents, it]) for it in (groups, sets.parents))
        )
        groups = sets.blocks * size + groups
    firsts, seconds = pairs_within(groups, max_pairs)
    return average_linkage(
        size,
        firsts,
        seconds,
        similarities(block, firsts, seconds),
        block.threshold,
        weights=np.bincount(job.visits, minlength=size),
        must_link=None if sets is None else np.column_stack([documents, sets.parents]),
        cannot_link=None if sets is None else sets.apart,
        keys=None if sets is None else sets.keys,
    )


def _keep_first_of_each(clusters: Array, block: Block, job: Job) -> Links:
    first_steps = first_with_same(clusters[job.visits], len(clusters))
    steps = np.flatnonzero(first_steps != np.arange(len(first_steps)))
    scores = similarities(block, job.visits[steps], job.visits[first_steps[steps]])
    return Links(job.rows[steps], job.rows[first_steps[steps]], scores)


def pairs_within(labels: Array, max_pairs: float) -> tuple[Array, Array]:
    """Every two positions that have one label, the earlier first."""
    order = np.argsort(labels, kind="stable")
    following = np.arange(1, len(labels) + 1)
    counts = np.searchsorted(labels[order], labels[order], side="right") - following
    require_room(counts.sum(), max_pairs)
    return order.repeat(counts), order[expand_ranges(following, counts)]


def first_with_same(labels: Array, bound: int) -> Array:
    """For each position, the first position with its label. Labels lie below `bound`."""
    first = np.full(bound, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    positions: Array = first[labels]
    return positions
