"""Listing every matching pair of rows for `pairs`, copies and tied rows included."""

from typing import NamedTuple

import numpy as np

from docsim.cluster.constraints import Constraints
from docsim.cluster.linkage import NO_KEY, UNCONSTRAINED
from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes
from docsim.core.edges import Edges, pairs_within
from docsim.duplicates.candidates import Job
from docsim.duplicates.verify.blocks import Block
from docsim.duplicates.verify.sweep import INSERT_ALWAYS, QUERY, all_matches
from docsim.execution.workspace import PairBudget


def match_documents(block: Block, job: Job, budget: PairBudget) -> Edges:
    """Return the matches among a job's distinct documents, each named by its first row."""
    if job.references is None:
        visits = np.arange(len(job.documents))
        actions = np.full(len(visits), QUERY | INSERT_ALWAYS, np.uint8)
    else:
        sides = [np.unique(job.visits[side]) for side in _sides(job.rows, job.references)]
        visits = np.concatenate(sides)
        actions = np.repeat(
            np.array([INSERT_ALWAYS, QUERY], np.uint8), [len(side) for side in sides]
        )
    steps, documents, scores = all_matches(
        block, visits, actions, budget, job.sets or UNCONSTRAINED
    )
    distinct = documents != visits[steps]
    firsts, seconds = job.documents[documents], job.documents[visits[steps]]
    return Edges(firsts[distinct], seconds[distinct], scores[distinct])


def pair_rows(edges: Edges, copy_of: Array, references: int | None, budget: PairBudget) -> Edges:
    """Expand matches between documents into sorted pairs of rows, and add identical rows."""
    rows = np.arange(len(copy_of))
    copied = np.flatnonzero(np.bincount(copy_of) > 1)
    firsts, seconds = np.append(edges.firsts, copied), np.append(edges.seconds, copied)
    scores = np.append(edges.scores, np.ones(len(copied)))

    sides = [rows, rows] if references is None else [rows[s] for s in _sides(rows, references)]
    left, right = (CopyLists.among(side, copy_of) for side in sides)
    budget.require(np.dot(left.counts[firsts].astype(float), right.counts[seconds]))
    edge, a = left.expand(firsts)
    half_pair, b = right.expand(seconds[edge])
    edge, a = edge[half_pair], a[half_pair]

    once = (a < b) | (firsts[edge] != seconds[edge])  # copies of one document pair up both ways
    a, b, scores = np.minimum(a, b)[once], np.maximum(a, b)[once], scores[edge[once]]
    order = np.lexsort((b, a))
    return Edges(a[order], b[order], scores[order])


def tied_pairs(constraints: Constraints, references: int | None, budget: PairBudget) -> Array:
    """Return the pairs of rows that keys or decisions make duplicates, with shape (pairs, 2)."""
    keys = np.where(constraints.keys == NO_KEY, np.arange(len(constraints.keys)), constraints.keys)
    parts = [
        np.column_stack(pairs_within(it, budget.require)) for it in (keys, constraints.decided)
    ]
    pairs = np.unique(np.concatenate(parts), axis=0)
    if references is not None:
        pairs = pairs[(pairs[:, 0] < references) & (pairs[:, 1] >= references)]
    return pairs


def constrain_pairs(
    matches: Edges, tied: Edges, constraints: Constraints | None, rows: int
) -> tuple[Edges, Array]:
    """Merge the matching and the tied pairs in order, and drop any that must stay apart.

    Also returns a mask of the pairs that are among the `matches`.
    """
    firsts, seconds, scores = map(np.concatenate, zip(matches, tied, strict=True))
    places = np.unique(firsts * rows + seconds, return_index=True)[1]
    if constraints:
        places = places[constraints.allows(firsts[places], seconds[places])]
    return Edges(firsts[places], seconds[places], scores[places]), places < len(matches.scores)


def score_visited_pairs(block: Block, job: Job) -> Array:
    """Return the similarity of each pair in one of `jobs_of_pairs`."""
    return block.score(job.visits[::2].copy(), job.visits[1::2].copy())


def _sides(rows: Array, references: int) -> tuple[Array, Array]:
    return rows < references, rows >= references


class CopyLists(NamedTuple):
    """Each document's copies: for document `d`, `rows[starts[d]:starts[d] + counts[d]]`."""

    rows: Array
    starts: Array
    counts: Array

    @staticmethod
    def among(rows: Array, copy_of: Array) -> "CopyLists":
        counts = np.bincount(copy_of[rows], minlength=len(copy_of))
        in_order = rows[np.argsort(copy_of[rows], kind="stable")]
        return CopyLists(in_order, offsets_from_sizes(counts), counts)

    def expand(self, documents: Array) -> tuple[Array, Array]:
        """Return every copy of each document, as (index in `documents`, row)."""
        counts = self.counts[documents]
        rows = self.rows[expand_ranges(self.starts[documents], counts)]
        return np.repeat(np.arange(len(documents)), counts), rows
