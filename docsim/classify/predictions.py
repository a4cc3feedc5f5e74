"""Predictions, each with the neighbours that decided it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.classify.data import Instances, LabelledRows
from docsim.classify.labels import lists_of
from docsim.classify.model import DIGITS, Model
from docsim.classify.target_types import Classes
from docsim.classify.training_set import TrainingSet
from docsim.classify.voting import NO_VOTES, NeighborWeights
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.io.arrow import number_array, numbers_of, struct_lists


class Predictions(NamedTuple):
    """The prediction for each query, with its confidence and its heaviest voters."""

    answers: Array  # a class, indicators or a number; with no votes, the commonest or the mean
    certainties: Array  # a class's confidence, or a number's spread
    has_votes: Array
    voters: pa.Array  # lists of `position`, `similarity` or `distance`, and `weight`

    @staticmethod
    def of(
        model: Model, batches: Iterable[NeighborWeights], shown: int, positions: Array | None = None
    ) -> "Predictions":
        """Predict from batches of votes, and list at least `shown` voters for each query.

        If the model was fitted on part of the training set, `positions` says on which rows.
        """
        parts = [_decide(model, votes, shown, positions) for votes in batches]
        return Predictions.concatenate(parts or [_decide(model, NO_VOTES, shown, positions)])

    @staticmethod
    def concatenate(parts: Iterable["Predictions"]) -> "Predictions":
        answers, certainties, has_votes, voters = zip(*parts, strict=True)
        joined = (np.concatenate(each) for each in (answers, certainties, has_votes))
        return Predictions._make([*joined, pa.concat_arrays(voters)])

    def take(self, rows: Array) -> "Predictions":
        voters = self.voters.take(number_array(rows))
        return Predictions(self.answers[rows], self.certainties[rows], self.has_votes[rows], voters)

    def are_answered(self, min_confidence: float | Array) -> Array:
        return np.asarray(self.has_votes & (self.certainties >= min_confidence))

    def columns(
        self,
        train: LabelledRows,
        names: pa.Array | None,
        *,
        answered: Array | None = None,
        with_text: bool = False,
    ) -> dict[str, pa.Array]:
        """Return the columns `prediction`, `confidence` and `neighbors`.

        For numbers, which have no `names`, `spread` replaces `confidence`.
        """
        certainties = number_array(self.certainties, self.has_votes)
        return {
            "prediction": answer_column(self.answers, names, answered),
            "spread" if names is None else "confidence": certainties,
            "neighbors": self._neighbors(train, with_text),
        }

    def _neighbors(self, train: LabelledRows, with_text: bool) -> pa.Array:
        voters = self.voters.flatten()
        fields = dict(zip((field.name for field in voters.type), voters.flatten(), strict=True))
        positions = fields.pop("position")
        fields = {"id": train.ids.take(positions), "label": train.labels.take(positions), **fields}
        if with_text and train.examples.texts is not None:
            fields["text"] = train.examples.texts.take(positions)
        return struct_lists(np.diff(numbers_of(self.voters.offsets)), fields)


class Explanation(NamedTuple):
    """The table of `KNNClassifier.explain` and `docsim classify`, and which rows have answers."""

    table: pa.Table
    has_votes: Array
    is_answered: Array

    def counts(self) -> dict[str, int]:
        return {
            "predicted": int(self.is_answered.sum()),
            "abstained": int((self.has_votes & ~self.is_answered).sum()),
            "unknown": int((~self.has_votes).sum()),
        }


def explain(
    training_set: TrainingSet,
    model: Model,
    queries: Instances,
    *,
    show_neighbors: int,
    min_confidence: float | None = None,
    with_text: bool = False,
) -> Explanation:
    """Predict each query, and list the neighbours that decided it.

    A `min_confidence` overrules the model's own, which it has if a precision was asked for.
    """
    predictions = Predictions.of(model, model.votes(queries), show_neighbors)
    least = model.settings.min_confidence if min_confidence is None else min_confidence
    is_answered = predictions.are_answered(least or 0)
    names, _ = training_set.encoded_labels
    columns = predictions.columns(
        training_set.train, names, answered=is_answered, with_text=with_text
    )
    table = pa.Table.from_arrays(list(columns.values()), list(columns))
    return Explanation(table, predictions.has_votes, is_answered)


def answer_column(answers: Array, names: pa.Array | None, present: Array | None = None) -> pa.Array:
    """Convert answers to a column: classes to labels, and indicators to lists of labels."""
    if answers.ndim > 1:
        return lists_of(answers, names, present)
    numbers = number_array(answers, present)
    return numbers if names is None else names.take(numbers)


def warn_of_no_votes(has_votes: Array, outcome: str, rows: Array | None = None) -> None:
    """Warn of queries that got no vote. For a subset, `rows` gives their input positions."""
    if not has_votes.all():
        first = has_votes.argmin() if rows is None else rows[has_votes.argmin()]
        warn(
            f"{np.count_nonzero(~has_votes):,} of {len(has_votes):,} rows are blank or have no "
            f"known word (the first is row {first}). No neighbour votes, so {outcome}."
        )


def _decide(
    model: Model, votes: NeighborWeights, shown: int, positions: Array | None
) -> Predictions:
    targets = model.targets
    order = np.argsort(-np.abs(votes.weights), axis=1, kind="stable")
    sizes = np.minimum(np.count_nonzero(votes.weights, axis=1), shown)
    answers, certainties = model.decide(votes)
    if targets.is_single_label:
        _widen_until_decisive(sizes, order, votes, targets, answers)
    listed = np.arange(order.shape[1]) < sizes[:, None]
    neighbors, distances, weights = (np.take_along_axis(part, order, 1)[listed] for part in votes)
    has_similarities = model.search.has_similarities
    measure, values = ("similarity", 1 - distances) if has_similarities else ("distance", distances)
    fields = {
        "position": neighbors if positions is None else positions[neighbors],
        measure: values.round(DIGITS),
        "weight": weights.round(DIGITS),
    }
    voters = struct_lists(sizes, {name: number_array(values) for name, values in fields.items()})
    return Predictions(answers, certainties, votes.has_votes, voters)


def _widen_until_decisive(
    sizes: Array, order: Array, votes: NeighborWeights, targets: Classes, winners: Array
) -> None:
    """Lengthen each list of the heaviest voters until they alone would elect the winner."""
    ranks, most = np.argsort(order, axis=1), np.count_nonzero(votes.weights, axis=1)
    rows = np.flatnonzero(sizes < most)
    while len(rows):
        some = votes.take(rows)
        is_listed = ranks[rows] < sizes[rows, None]
        listed = NeighborWeights(
            some.neighbors, np.where(is_listed, some.distances, np.nan), some.weights * is_listed
        )
        rows = rows[targets.winners(listed) != winners[rows]]
        sizes[rows] += 1
        rows = rows[sizes[rows] < most[rows]]
