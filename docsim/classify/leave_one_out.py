"""Leave-one-out: the neighbours of training examples, as if they were new.

An example's duplicates are left out with it. Term weights that know the labels would give its
label away, so they are fitted without the fifth of the examples that it lies in.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from docsim.classify.finder import Barred, Finder, Neighborhood
from docsim.classify.options import Options
from docsim.classify.spaces import Points, Space
from docsim.classify.views import Shares
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import muted

_FOLDS = 5
# More copies of a text would only lengthen the list that each search must fetch and throw away.
_MOST_COPIES = 8


class Fold(NamedTuple):
    rows: Array
    classes: Array  # of all examples, with -1 for those that term weights must not see


class LeaveOneOut:
    """Searches for training examples among the others, or among some `prototypes` of them."""

    def __init__(
        self,
        space: Space,
        classes: Array,
        groups: Array,
        options: Options,
        prototypes: Array | None = None,
    ) -> None:
        self.space, self._classes, self._groups = space, classes, groups
        self._options = replace(options, algorithm="exact")
        # Each group's place in a random order, by which samples and folds are drawn.
        self._turns = np.random.default_rng(options.seed).permutation(groups.max() + 1)[groups]
        among = np.arange(len(groups)) if prototypes is None else prototypes
        self._among = among[_ranks_within(groups[among]) < _MOST_COPIES]

    def without_reranking(self) -> "LeaveOneOut":
        plain = copy(self)
        plain._options = Options(algorithm="exact", threads=self._options.threads)
        return plain

    def sample(self, size: int, *, answerable: bool) -> Array:
        """Some examples at random.

        `answerable` takes one for each group and class, if another group has that class, too.
        """
        rows = np.argsort(self._turns, kind="stable")
        if answerable:
            pairs = self._classes * np.int64(len(rows)) + self._groups
            _, firsts = np.unique(pairs[rows], return_index=True)
            rows = rows[np.sort(firsts)]
            rows = rows[np.bincount(self._classes[rows])[self._classes[rows]] > 1]
        return rows[:size]

    def folds(self, rows: Array) -> Iterator[Fold]:
        """The rows of a sample, in order; in one fold if the space does not use the labels."""
        numbers = self._turns * (_FOLDS * self.space.uses_labels) // (self._turns.max() + 1)
        for number in sorted(set(numbers[rows].tolist())):
            held = rows[numbers[rows] == number]
            yield Fold(held, np.where(np.isin(self._groups, self._groups[held]), -1, self._classes))

    def search(self, points: Points, rows: Array, k: int) -> tuple[Finder, Neighborhood]:
        finder = Finder(points, self._among, self.space.metric, self._options)
        members = self._groups[self._among]
        barred = Barred(self._groups[rows], members, int(np.bincount(members).max()))
        with muted():  # or WMD would tell of the same training texts in every fold
            return finder, finder.voters(points.take(rows), k, barred)

    def neighborhoods(
        self, rows: Array, shares: Shares, k: int
    ) -> list[tuple[Finder, Neighborhood]]:
        """The `k` nearest of each row of a sample, a fold at a time."""
        return [
            self.search(self.space.fit(fold.classes, shares)[1], fold.rows, k)
            for fold in self.folds(rows)
        ]


def _ranks_within(groups: Array) -> Array:
    """How many earlier rows have the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
