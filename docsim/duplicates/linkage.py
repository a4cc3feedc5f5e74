"""Linkage: which rows of a job go, and which kept row each of them names."""

from typing import NamedTuple

import numpy as np

from docsim.duplicates.evidence import Evidence, similarities
from docsim.duplicates.jobs import Job
from docsim.duplicates.matches import (
    ASK,
    FILE_ALWAYS,
    FILE_IF_UNMATCHED,
    best_matches,
    matching_components,
)
from docsim.duplicates.twins import first_twins
from docsim.runtime.arrays import Array


class Links(NamedTuple):
    """Row `rows[i]` is removed as a duplicate of row `targets[i]`."""

    rows: Array
    targets: Array
    scores: Array


def link_directly(evidence: Evidence, job: Job) -> Links:
    """A row that matches a kept row goes, and names the most similar. Any other is kept."""
    if job.references is None:
        actions = np.full(len(job.rows), ASK | FILE_IF_UNMATCHED, np.uint8)
    else:
        is_input = job.rows >= job.references
        sides = (np.unique(job.visits[side]) for side in (~is_input, is_input))
        is_filed = np.isin(job.visits, first_twins(evidence, *sides))
        actions = np.where(is_input, ASK, FILE_ALWAYS * is_filed).astype(np.uint8)
    steps, documents, scores = best_matches(evidence, job.visits, actions)
    return Links(job.rows[steps], job.documents[documents], scores)


def link_components(evidence: Evidence, job: Job) -> Links:
    """Of rows connected by matches, the first visited is kept and the others name it."""
    return link_to_first(evidence, job, matching_components(evidence))


def link_to_first(evidence: Evidence, job: Job, components: Array) -> Links:
    """Link each row to the first visited of its document's component."""
    first_steps = first_with_same(components[job.visits], len(components))
    steps = np.flatnonzero(first_steps != np.arange(len(first_steps)))
    scores = similarities(evidence, job.visits[steps], job.visits[first_steps[steps]])
    return Links(job.rows[steps], job.rows[first_steps[steps]], scores)


def first_with_same(labels: Array, bound: int) -> Array:
    """For each position, the first position with its label. Labels lie below `bound`."""
    first = np.full(bound, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    positions: Array = first[labels]
    return positions
