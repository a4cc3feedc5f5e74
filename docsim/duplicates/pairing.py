"""Every matching pair of rows, copies included."""

from typing import NamedTuple

import numpy as np

from docsim.duplicates.evidence import Evidence
from docsim.duplicates.jobs import Job
from docsim.duplicates.matches import ASK, FILE_ALWAYS, all_matches, require_room
from docsim.runtime.arrays import Array, expand_ranges, offsets_from_sizes


class Edges(NamedTuple):
    """Row `firsts[i]` matches row `seconds[i]`."""

    firsts: Array
    seconds: Array
    scores: Array


def match_documents(evidence: Evidence, job: Job, most: int) -> Edges:
    """The matches among a job's distinct documents, each known by its first row."""
    if job.references is None:
        visits = np.arange(len(job.documents))
        actions = np.full(len(visits), ASK | FILE_ALWAYS, np.uint8)
    else:
        sides = [np.unique(job.visits[side]) for side in _sides(job.rows, job.references)]
        visits = np.concatenate(sides)
        actions = np.repeat(np.array([FILE_ALWAYS, ASK], np.uint8), [len(side) for side in sides])
    steps, documents, scores = all_matches(evidence, visits, actions, most)
    distinct = documents != visits[steps]
    firsts, seconds = job.documents[documents], job.documents[visits[steps]]
    return Edges(firsts[distinct], seconds[distinct], scores[distinct])


def pair_rows(edges: Edges, copy_of: Array, references: int | None, most: int) -> Edges:
    """Spell matches between documents out as pairs of rows, in order, and add identical rows."""
    rows = np.arange(len(copy_of))
    copied = np.flatnonzero(np.bincount(copy_of) > 1)
    firsts, seconds = np.append(edges.firsts, copied), np.append(edges.seconds, copied)
    scores = np.append(edges.scores, np.ones(len(copied)))

    sides = [rows, rows] if references is None else [rows[s] for s in _sides(rows, references)]
    left, right = (_Copies.among(side, copy_of) for side in sides)
    require_room(np.dot(left.counts[firsts].astype(float), right.counts[seconds]), most)
    edge, a = left.spell_out(firsts)
    half_pair, b = right.spell_out(seconds[edge])
    edge, a = edge[half_pair], a[half_pair]

    once = (a < b) | (firsts[edge] != seconds[edge])  # copies of one document pair up both ways
    a, b, scores = np.minimum(a, b)[once], np.maximum(a, b)[once], scores[edge[once]]
    order = np.lexsort((b, a))
    return Edges(a[order], b[order], scores[order])


def _sides(rows: Array, references: int) -> tuple[Array, Array]:
    return rows < references, rows >= references


class _Copies(NamedTuple):
    """The copies of document `d` are `rows[starts[d]:starts[d] + counts[d]]`."""

    rows: Array
    starts: Array
    counts: Array

    @staticmethod
    def among(rows: Array, copy_of: Array) -> "_Copies":
        counts = np.bincount(copy_of[rows], minlength=len(copy_of))
        in_order = rows[np.argsort(copy_of[rows], kind="stable")]
        return _Copies(in_order, offsets_from_sizes(counts), counts)

    def spell_out(self, documents: Array) -> tuple[Array, Array]:
        """Every copy of each document, as (index in `documents`, row)."""
        counts = self.counts[documents]
        rows = self.rows[expand_ranges(self.starts[documents], counts)]
        return np.repeat(np.arange(len(documents)), counts), rows
