"""A second opinion: a match must also lie within a Word Mover's Distance."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from docsim.duplicates.components import components
from docsim.duplicates.evidence import Evidence
from docsim.duplicates.hashed import Hashed
from docsim.duplicates.jobs import Job
from docsim.duplicates.linkage import Links, link_to_first
from docsim.duplicates.options import Matching
from docsim.duplicates.pairing import Edges, match_documents
from docsim.runtime.arrays import Array
from docsim.vectors.representation import Representation
from docsim.wmd.mover import WordMover


@dataclass(frozen=True)
class DistanceRule:
    mover: WordMover
    max_distance: float

    @staticmethod
    def of(matching: Matching, representation: Representation | None) -> "DistanceRule":
        """The rule that the options ask for, with the method's own words if it has any."""
        assert matching.max_distance is not None
        if representation is None:
            given = matching.representation
            vectors, stop_words = given.get("vectors"), given.get("stop_words")
        else:
            vectors, stop_words = representation.word_vectors, representation.stop_list.words
        mover = WordMover(
            vectors=vectors, stop_words=stop_words, word_weights=matching.word_weights
        )
        return DistanceRule(mover, matching.max_distance)

    def judge(self, documents: Hashed, jobs: Sequence[Job], most: int, threads: int) -> "Judge":
        """A judge of the documents in some jobs."""
        if self.mover.word_weights == "tfidf":  # whose frequencies are those of all rows
            sides = filter(None, (documents.reference, documents.input))
            rows = np.arange(sum(len(side.sizes) for side in sides))
        else:
            rows = np.sort(np.concatenate([np.empty(0, np.int64), *(j.documents for j in jobs)]))
        return Judge(self, documents, rows, most, threads)


class Judge:
    """The work of a job, under a `DistanceRule`. It lists all matches, so crowds are slow."""

    def __init__(
        self, rule: DistanceRule, documents: Hashed, rows: Array, most: int, threads: int
    ) -> None:
        self._limit, self._rows, self._most, self._threads = rule.max_distance, rows, most, threads
        self._texts = rule.mover.prepare(documents.texts(rows), threads=threads)

    def distances(self, firsts: Array, seconds: Array, limit: float | None = None) -> Array:
        """The distances between documents, each given as its row; zero from one to itself."""
        distances, distinct = np.zeros(len(firsts)), firsts != seconds
        left, right = (np.searchsorted(self._rows, rows[distinct]) for rows in (firsts, seconds))
        distances[distinct] = self._texts.distances(left, right, limit, threads=self._threads)
        return distances

    def match_documents(self, evidence: Evidence, job: Job) -> Edges:
        edges = match_documents(evidence, job, self._most)
        near = self.distances(edges.firsts, edges.seconds, self._limit) <= self._limit
        return Edges(*(column[near] for column in edges))

    def link_components(self, evidence: Evidence, job: Job) -> Links:
        firsts, seconds, _ = self.match_documents(evidence, job)
        edges = np.searchsorted(job.documents, np.column_stack([firsts, seconds]))
        return link_to_first(evidence, job, components(len(job.documents), [edges]))

    def link_directly(self, evidence: Evidence, job: Job) -> Links:
        firsts, seconds, scores = (
            column.tolist() for column in self.match_documents(evidence, job)
        )
        matches = defaultdict(list)  # with negated scores, so that the least is the best
        for first, second, score in zip(firsts, seconds, scores, strict=True):
            matches[first].append((-score, second))
            matches[second].append((-score, first))
        kept, links = set(), []
        documents = job.documents[job.visits].tolist()
        for row, document in zip(job.rows.tolist(), documents, strict=True):
            is_reference = job.references is not None and row < job.references
            found = [match for match in matches[document] if match[1] in kept]
            found += [(-1.0, document)] if document in kept else []
            if found and not is_reference:
                links.append((row, *min(found)))
            elif is_reference or job.references is None:
                kept.add(document)
        rows, negated_scores, targets = np.array(links).reshape(-1, 3).T
        return Links(rows.astype(np.int64), targets.astype(np.int64), -negated_scores)
