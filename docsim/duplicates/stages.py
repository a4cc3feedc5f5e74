"""The stages of duplicate search, in order. They are the same on one machine and on many."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from docsim.duplicates.copies import first_copies, is_blank
from docsim.duplicates.evidence import Evidence
from docsim.duplicates.hashed import Hashed, Outcome
from docsim.duplicates.jobs import Job, pack_jobs
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.linkage import link_components, link_directly
from docsim.duplicates.matches import require_room
from docsim.duplicates.pairing import Edges, match_documents, pair_rows
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import stage

if TYPE_CHECKING:
    from docsim.duplicates.reranking import DistanceRule

_PEAK_BYTES_A_PAIR = 80


class Stages:
    """Making one collapses copies, groups the documents and packs the jobs."""

    def __init__(
        self,
        documents: Hashed,
        keep: KeepRule,
        rule: "DistanceRule | None",
        memory: int,
        threads: int,
    ) -> None:
        self._documents, self._most_pairs = documents, memory // _PEAK_BYTES_A_PAIR
        own, reference = documents.input, documents.reference
        self._references = None if reference is None else len(reference.sizes)
        fingerprints, sizes = own.fingerprints, own.sizes
        order = keep.order(own.scores, len(sizes))
        if reference is not None:
            fingerprints = np.concatenate([reference.fingerprints, fingerprints])
            order = np.concatenate([np.arange(len(reference.sizes)), order + len(reference.sizes)])
            sizes = np.concatenate([reference.sizes, sizes])

        self.copy_of = first_copies(fingerprints, order)
        groups = documents.group((self.copy_of == np.arange(len(order))) & ~is_blank(fingerprints))
        self._jobs = pack_jobs(groups, self.copy_of, order, sizes, self._references)
        self._judge = rule and rule.judge(documents, self._jobs, self._most_pairs, threads)

    def links(self, linkage: str) -> tuple[Array, Array, Array | None]:
        """For each input row: the row it duplicates, their similarity and, if reranked, distance.

        A kept row has -1 and NaN. With a reference, the rows named are the reference's.
        """
        references, judge = self._references, self._judge
        # A row's first copy settles it, unless a job knows better.
        targets = self.copy_of.copy()
        is_kept = (
            targets == np.arange(len(targets)) if references is None else targets >= references
        )
        targets[is_kept] = -1
        scores = np.where(is_kept, np.nan, 1.0)

        if linkage == "connected" and references is None:
            work = judge.link_components if judge else link_components
        else:
            work = judge.link_directly if judge else link_directly
        for links in self.verify(work):
            targets[links.rows], scores[links.rows] = links.targets, links.scores

        own = slice(references, None)
        targets, scores, distances = targets[own], scores[own], None
        if judge:
            distances, removed = np.full(len(targets), np.nan), targets >= 0
            distances[removed] = judge.distances(self.copy_of[own][removed], targets[removed])
        return targets, scores, distances

    def pairs(self) -> tuple[Array, Array, Array, Array | None]:
        """Every matching pair's rows, similarity and, if reranked, distance.

        With a reference, the first rows are the reference's and the second the input's.
        """
        judge, most = self._judge, self._most_pairs
        parts, total = [Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], 0
        work = judge.match_documents if judge else partial(match_documents, most=most)
        for edges in self.verify(work):
            parts.append(edges)
            require_room(total := total + len(edges.scores), most)
        edges = Edges(*map(np.concatenate, zip(*parts, strict=True)))
        a, b, scores = pair_rows(edges, self.copy_of, self._references, most)
        distances = judge.distances(self.copy_of[a], self.copy_of[b]) if judge else None
        return a, b - (self._references or 0), scores, distances

    def verify(self, work: Callable[[Evidence, Job], Outcome]) -> Iterator[Outcome]:
        """The outcome of `work` on each job."""
        with stage("Verifying", sum(job.weight for job in self._jobs)) as advance:
            outcomes = self._documents.verify(work, self._jobs)
            for job, outcome in zip(self._jobs, outcomes, strict=True):
                yield outcome
                advance(job.weight)
