"""A confusion matrix small enough to look at, however many labels there are."""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from docsim.classify.results import Evaluation, is_multilabel, truth_and_answers
from docsim.core.arrays import Array
from docsim.errors import UsageError

_MAX_LABELS = 24


class Confusion(NamedTuple):
    """`counts` has a row for each of `labels`, and a column for each and then for all others."""

    labels: list[Any]
    counts: Array
    all_labels: int

    @staticmethod
    def of(evaluation: Evaluation) -> "Confusion":
        """Of too many labels, those of the commonest mistakes."""
        if is_multilabel(evaluation):
            raise UsageError(
                "A confusion matrix needs one label a row, and these rows have lists. The "
                "evaluation's `confusion` has the counts of each label."
            )
        names, (truth, answers) = evaluation.labels, truth_and_answers(evaluation)
        assert names is not None
        size = len(names)
        cells, counts = np.unique((truth * size + answers)[truth != answers], return_counts=True)
        confused = np.stack(np.divmod(cells[np.argsort(-counts, kind="stable")], size), axis=1)
        shown = sorted(
            list(dict.fromkeys(chain(confused.ravel().tolist(), range(size))))[:_MAX_LABELS]
        )
        places = np.full(size, len(shown))
        places[shown] = range(len(shown))
        matrix = np.zeros((len(shown) + 1,) * 2, np.int64)
        np.add.at(matrix, (places[truth], places[answers]), 1)
        columns = len(shown) + (len(shown) < size)
        return Confusion([names[at].as_py() for at in shown], matrix[:-1, :columns], size)

    @property
    def predictions(self) -> list[Any]:
        """The names of the columns."""
        return [*self.labels, "all others"][: self.counts.shape[1]]

    @property
    def shares(self) -> Array:
        """Each count as a share of its row."""
        return np.asarray(self.counts / self.counts.sum(axis=1, keepdims=True).clip(1))

    @property
    def omission(self) -> str | None:
        shown = len(self.labels)
        if shown == self.all_labels:
            return None
        return f"The {shown} most confused of {self.all_labels:,} labels"
