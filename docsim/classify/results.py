"""`Evaluation`, the result of `evaluate`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from docsim.classify.abstention import PrecisionCurve
from docsim.classify.data import LabelledRows
from docsim.classify.metrics import are_right
from docsim.classify.predictions import Predictions, answer_column
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.errors import require_count
from docsim.io.arrow import number_array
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
    label_chances: Array | None = None  # for suspects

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
        if with_text and self.rows.examples.texts is not None:
            columns["text"] = self.rows.examples.texts
        if self.label_chances is not None:
            columns["label_probability"] = number_array(self.label_chances)
        return pa.Table.from_arrays(list(columns.values()), list(columns))


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Reported):
    """How well a model predicts rows that it has not seen.

    Its tables have the columns `id, label, prediction, confidence, neighbors`, or `spread` for
    `confidence` with numbers. `neighbors` lists the `id, label, similarity, weight` of the heaviest
    voters, or `distance` for `similarity`. With texts, rows and neighbours also have `text`.
    `docsim.show` displays such a table.

    Attributes:
        summary: the figures and settings, as `docsim evaluate --json` prints them.
    """

    summary: dict[str, Any]
    _tested: PredictedRows
    _duplicate_of: pa.Array
    _suspects: PredictedRows
    _source: str  # names the tested rows, in the report
    _is_answered: Array | None = None  # under a precision
    _ids_mislead: tuple[bool, bool] = (False, False)  # of the tested rows, and the training rows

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
        most = None if most is None else require_count("most", most, least=0)
        _warn_of_positions(any(self._ids_mislead))
        return worst_mistakes(self, most)

    def suspects(self) -> pa.Table:
        """Return the training rows whose label is likely wrong, with texts.

        They are in the order of `label_probability`: that of a row's label, if the row is left out.
        """
        _warn_of_positions(self._ids_mislead[1])
        return suspect_table(self)

    def to_arrow(self, *, with_text: bool = False) -> pa.Table:
        """Return the tested rows. `duplicate_of` names the training row that one duplicates.

        Under a `precision`, `answered` says which of them the model would answer. `with_text` adds
        the `text` of each row and of its neighbours.
        """
        more = {} if self._is_answered is None else {"answered": number_array(self._is_answered)}
        return self._tested.table(with_text=with_text, duplicate_of=self._duplicate_of, **more)

    def to_pandas(self, *, with_text: bool = False) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame."""
        _warn_of_positions(any(self._ids_mislead))
        return to_pandas(self.to_arrow(with_text=with_text))

    def __len__(self) -> int:
        return len(self._tested.truth)

    def __repr__(self) -> str:
        names = ("mae", "rmse") if self.labels is None else ("accuracy", "macro_f1")
        figures = ", ".join(f"{name}={self.summary[name]:.3f}" for name in names)
        return f"Evaluation(tested={len(self)}, {figures})"


def _warn_of_positions(ids_mislead: bool) -> None:
    if ids_mislead:
        warn(
            "The input has no id column, so the ids are positions, for .iloc and not .loc. To get "
            'the labels of its index instead, pass a frame.rename_axis("id").'
        )


def worst_mistakes(evaluation: Evaluation, most: int | None) -> pa.Table:
    """Return the table of `Evaluation.mistakes`."""
    tested = evaluation._tested
    truth, (answers, certainties, *_) = tested.truth, tested.predictions
    wrong = np.flatnonzero(~are_right(truth, answers))
    severity = np.abs(truth - answers) if evaluation.labels is None else certainties
    order = np.argsort(-severity[wrong], kind="stable")[:most]
    return tested.take(wrong[order]).table(with_text=True)


def suspect_table(evaluation: Evaluation) -> pa.Table:
    """Return the table of `Evaluation.suspects`."""
    return evaluation._suspects.table(with_text=True)


def first_suspects(evaluation: Evaluation, most: int) -> list[dict[str, Any]]:
    """Return the first suspects for people to read, without their neighbours."""
    table = suspect_table(evaluation).slice(0, most)
    shown = [name for name in table.column_names if name not in ("neighbors", "label_probability")]
    return list(table.select(shown).to_pylist())


def precision_curve(evaluation: Evaluation) -> PrecisionCurve:
    """Return the curve of an evaluation of labels."""
    answers, confidences, has_votes, _ = evaluation._tested.predictions
    return PrecisionCurve.of(are_right(evaluation._tested.truth, answers), confidences, has_votes)


def is_multilabel(evaluation: Evaluation) -> bool:
    return evaluation._tested.truth.ndim > 1


def truth_and_answers(evaluation: Evaluation) -> tuple[Array, Array]:
    """Return the tested rows' labels and predictions, as class numbers, indicators or numbers."""
    return evaluation._tested.truth, evaluation._tested.predictions.answers


support_old_pickles(__name__)
