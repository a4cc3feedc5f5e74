"""Leave-one-out validation: the neighbours that training examples would have if they were new."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from docsim.classify.features import FeatureRows, FeatureSpace, fit_space
from docsim.classify.options import Options
from docsim.classify.search import ExcludedGroups, Neighborhood, NeighborSearch, weigh_neighbors
from docsim.classify.voting import NO_VOTES, Hyperparameters, NeighborWeights
from docsim.core.arrays import Array
from docsim.core.monitor import muted

_FOLDS = 5
# More copies of a text would only lengthen the list that each search must fetch and throw away.
_MAX_COPIES = 8


class Fold(NamedTuple):
    """A fold of cross-validation: its held-out rows, and the labels that may be used for them."""

    rows: Array
    classes: Array  # of all examples, with -1 for those that term weights must not see


class LeaveOneOut:
    """Finds the neighbours of training examples as if they were new, among all or `prototypes`.

    An example's duplicates are left out with it. Supervised term weights would leak its label, so
    they are fitted without the fifth of the examples that it lies in. The last `names` examples,
    the labels' names, are found as neighbours but never sampled.
    """

    def __init__(
        self,
        space: FeatureSpace,
        classes: Array,
        groups: Array,
        options: Options,
        names: int,
        prototypes: Array | None = None,
    ) -> None:
        self.space, self._classes, self._groups = space, classes, groups
        self._options, self._names = replace(options, algorithm="exact"), names
        # Each group's place in a random order, by which samples and folds are drawn.
        ranks = np.random.default_rng(options.seed).permutation(groups.max() + 1)
        self._group_ranks = ranks[groups]
        among = np.arange(len(groups)) if prototypes is None else prototypes
        self._among = among[_ranks_within(groups[among]) < _MAX_COPIES]

    def without_reranking(self) -> "LeaveOneOut":
        plain = copy(self)
        plain._options = Options(algorithm="exact", threads=self._options.threads)
        return plain

    def sample(self, size: int, *, distinct: bool = False, answerable: bool = False) -> Array:
        """Return a random sample of the training rows.

        With `distinct`, it has one row for each group and class. With `answerable` too, it has
        that only if another group has the class as well.
        """
        rows = np.argsort(self._group_ranks, kind="stable")
        if distinct:
            pairs = self._classes * np.int64(len(rows)) + self._groups
            _, firsts = np.unique(pairs[rows], return_index=True)
            rows = rows[np.sort(firsts)]
        if answerable:
            rows = rows[np.bincount(self._classes[rows])[self._classes[rows]] > 1]
        return rows[rows < len(self._classes) - self._names][:size]

    def folds(self, rows: Array) -> Iterator[Fold]:
        """Split a sample into folds, in order. There is only one if the space uses no labels."""
        count = _FOLDS if self.space.uses_labels else 1
        numbers = self._group_ranks * count // (self._group_ranks.max() + 1)
        for number in sorted(set(numbers[rows].tolist())):
            held = rows[numbers[rows] == number]
            yield Fold(held, np.where(np.isin(self._groups, self._groups[held]), -1, self._classes))

    def search(
        self, points: FeatureRows, rows: Array, k: int
    ) -> tuple[NeighborSearch, Neighborhood]:
        """Find the `k` nearest examples of each training row in `rows`, outside its own group."""
        search = NeighborSearch(points, self._among, self.space.metric, self._options)
        members = self._groups[self._among]
        excluded = ExcludedGroups(self._groups[rows], members, int(np.bincount(members).max()))
        with muted():  # or WMD would warn of the same training texts in every fold
            return search, search.voters(points.take(rows), k, excluded)

    def neighborhoods(
        self, rows: Array, settings: Hyperparameters, k: int
    ) -> list[tuple[NeighborSearch, Neighborhood]]:
        """Find the `k` nearest of each row of a sample, in a space fitted for each fold."""
        return [
            self.search(fit_space(self.space, fold.classes, settings)[1], fold.rows, k)
            for fold in self.folds(rows)
        ]

    def votes(self, rows: Array, settings: Hyperparameters) -> NeighborWeights:
        """Return the left-out votes on the rows of a sample."""
        k = settings.voting.neighbors_needed(len(self._classes))
        searches = self.neighborhoods(rows, settings, k)
        return weigh_neighbors(searches, [settings.voting])[0] if searches else NO_VOTES


def _ranks_within(groups: Array) -> Array:
    """Return, for each row, how many earlier rows are in its group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
