"""`Evaluation`, the result of `evaluate`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from docsim.classify.data import LabelledRows
from docsim.classify.metrics import are_right
from docsim.classify.predictions import Predictions, answer_column
from docsim.core.arrays import Array
from docsim.errors import require_count
from docsim.old_pickles import support_old_pickles
from docsim.results import Reported, to_pandas

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class PredictedRows:
    """Labelled rows, with the predictions that the neighbours in `train` give them."""

    rows: LabelledRows
    truth: Array  # encoded like the answers: classes, indicators or numbers
    predictions: Predictions
    train: LabelledRows
    names: pa.Array | None

    def take(self, rows: Array) -> "PredictedRows":
        some = self.rows.take(rows), self.truth[rows], self.predictions.take(rows)
        return PredictedRows(*some, self.train, self.names)

    def table(self, *, with_text: bool, **more: pa.Array) -> pa.Table:
        """Return each row's id, label and prediction, then `more` columns, then any text."""
        columns = {
            "id": self.rows.ids,
            "label": answer_column(self.truth, self.names),
            **self.predictions.columns(self.train, self.names, with_text=with_text),
            **more,
        }
        if with_text:
            columns["text"] = self.rows.examples.texts
        return pa.Table.from_arrays(list(columns.values()), list(columns))


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Reported):
    """How well a model predicts rows that it has not seen.

    Its tables have the columns `id, label, prediction, confidence, neighbors`, or `spread` for
    `confidence` with numbers. `neighbors` lists the `id, label, similarity, weight` of the heaviest
    voters, or `distance` for `similarity`. With texts, rows and neighbours also have `text`.

    Attributes:
        summary: the figures and settings, as `docsim evaluate --json` prints them.
    """

    summary: dict[str, Any]
    _tested: PredictedRows
    _duplicate_of: pa.Array
    _suspects: PredictedRows
    _source: str  # names the tested rows, in the report

    @property
    def labels(self) -> pa.Array | None:
        """The training labels in order, then any that only test rows have. None for numbers."""
        return self._tested.names

    @cached_property
    def confusion(self) -> Array | None:
        """The confusion matrix: true `labels` as rows, predictions as columns. None for numbers.

        With lists of labels, each label has a matrix of its own, as in scikit-learn's
        `multilabel_confusion_matrix`: absent and present, against not predicted and predicted.
        """
        if self.labels is None:
            return None
        count, tested = len(self.labels), self._tested
        if is_multilabel(self):
            cells = 2 * tested.truth.astype(np.uint8) + tested.predictions.answers
            return np.stack([(cells == cell).sum(axis=0) for cell in range(4)], 1).reshape(-1, 2, 2)
        cells = tested.truth * count + tested.predictions.answers
        return np.bincount(cells, minlength=count**2).reshape(count, count)

    def mistakes(self, most: int | None = None) -> pa.Table:
        """Return up to `most` wrong predictions, the most confident or the farthest off first."""
        truth, (answers, certainties, *_) = self._tested.truth, self._tested.predictions
        most = None if most is None else require_count("most", most, least=0)
        wrong = np.flatnonzero(~are_right(truth, answers))
        severity = np.abs(truth - answers) if self.labels is None else certainties
        order = np.argsort(-severity[wrong], kind="stable")[:most]
        return self._tested.take(wrong[order]).table(with_text=True)

    def suspects(self) -> pa.Table:
        """Return the training rows whose label is likely wrong, with texts, the likeliest first."""
        return self._suspects.table(with_text=True)

    def to_arrow(self, *, with_text: bool = False) -> pa.Table:
        """Return the tested rows. `duplicate_of` names the training row that one duplicates.

        `with_text` adds the `text` of each row and of its neighbours.
        """
        return self._tested.table(with_text=with_text, duplicate_of=self._duplicate_of)

    def to_pandas(self, *, with_text: bool = False) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame."""
        return to_pandas(self.to_arrow(with_text=with_text))

    def __len__(self) -> int:
        return len(self._tested.truth)

    def __repr__(self) -> str:
        names = ("mae", "rmse") if self.labels is None else ("accuracy", "macro_f1")
        figures = ", ".join(f"{name}={self.summary[name]:.3f}" for name in names)
        return f"Evaluation(tested={len(self)}, {figures})"


def is_multilabel(evaluation: Evaluation) -> bool:
    return evaluation._tested.truth.ndim > 1


def truth_and_answers(evaluation: Evaluation) -> tuple[Array, Array]:
    """Return the tested rows' labels and predictions, as class numbers, indicators or numbers."""
    return evaluation._tested.truth, evaluation._tested.predictions.answers


support_old_pickles(__name__)
