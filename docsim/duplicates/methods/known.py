"""For methods that score their pairs over the whole corpus, rather than bucket by bucket."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes
from docsim.core.edges import Edges
from docsim.core.grouping import components
from docsim.duplicates.backends.threads import LocalRows
from docsim.duplicates.candidates import Copies, Job
from docsim.duplicates.verify.blocks import KnownMatches


@dataclass
class ScoredRows(LocalRows):
    """`HashedRows` whose groups are the connected components of their matches.

    Once the rows are grouped, `edges` holds their candidate pairs and `sets` their constraints.
    """

    @abstractmethod
    def score_candidates(self, copy_of: Array) -> Edges:
        """The candidate pairs of documents, each known by its row in `copy_of`."""

    @abstractmethod
    def score_pairs(self, firsts: Array, seconds: Array) -> Array:
        """The similarity of any pairs of rows, as linkage needs for rows that it joins."""

    @abstractmethod
    def reasons(self, firsts: Array, seconds: Array) -> list[tuple[list[str], list[str]]]:
        """What spoke for each pair of rows and what against it, in words."""

    def group(self, copies: Copies) -> Array:
        self.edges, self.sets = self.score_candidates(copies.first), copies.sets
        self._size, matches = len(copies.first), self.edges.at_least(self.criteria.threshold)
        return components(self._size, [np.column_stack([matches.firsts, matches.seconds])])

    def block(self, job: Job) -> KnownMatches:
        rows, (order, offsets) = job.documents, self._by_first
        own = order[expand_ranges(offsets[rows], offsets[rows + 1] - offsets[rows])]
        firsts, seconds, scores = (column[own] for column in self.edges)
        places = np.searchsorted(rows, seconds).clip(max=len(rows) - 1)
        inside = rows[places] == seconds
        edges = Edges(np.searchsorted(rows, firsts[inside]), places[inside], scores[inside])

        def score(firsts: Array, seconds: Array) -> Array:
            return self.score_pairs(rows[firsts], rows[seconds])

        return KnownMatches(len(rows), edges, self.criteria.threshold, score)

    @cached_property
    def _by_first(self) -> tuple[Array, Array]:
        """The edges in order of their first row, and where those of each row start."""
        firsts = self.edges.firsts
        counts = np.bincount(firsts, minlength=self._size)
        return np.argsort(firsts, kind="stable"), offsets_from_sizes(counts)
