"""Predictions, each with the neighbours that decided it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.classify.labelled import Labelled
from docsim.classify.model import Model
from docsim.classify.targets import Ballots, Classes
from docsim.io.values import number_array, numbers_of
from docsim.runtime.arrays import Array, offsets_from_sizes
from docsim.runtime.monitor import warn

_DIGITS = 6


class Predictions(NamedTuple):
    """One entry a query."""

    answers: Array  # a class or a number; with no votes, the commonest or the mean
    certainties: Array  # a class's confidence, or a number's spread
    is_cast: Array
    voters: pa.Array  # lists of `position`, `similarity` or `distance`, and `weight`

    @staticmethod
    def of(
        model: Model[Any], batches: Iterable[Ballots], shown: int, positions: Array | None = None
    ) -> "Predictions":
        """`positions` say where the model's examples stand, if among more."""
        nothing = Ballots(np.empty((0, 1), np.int64), np.empty((0, 1)), np.empty((0, 1)))
        parts = [_decide(model, ballots, shown, positions) for ballots in batches]
        return Predictions.concatenate(parts or [_decide(model, nothing, shown, positions)])

    @staticmethod
    def concatenate(parts: Iterable["Predictions"]) -> "Predictions":
        answers, certainties, is_cast, voters = zip(*parts, strict=True)
        joined = (np.concatenate(each) for each in (answers, certainties, is_cast))
        return Predictions._make([*joined, pa.concat_arrays(voters)])

    def take(self, rows: Array) -> "Predictions":
        voters = self.voters.take(number_array(rows))
        return Predictions(self.answers[rows], self.certainties[rows], self.is_cast[rows], voters)

    def answered(self, min_confidence: float) -> Array:
        """Which queries got votes, and enough confidence."""
        return np.asarray(self.is_cast & (self.certainties >= min_confidence))

    def columns(
        self,
        train: Labelled,
        names: pa.Array | None,
        *,
        answered: Array | None = None,
        with_text: bool = False,
    ) -> dict[str, pa.Array]:
        """`prediction`, `confidence` and `neighbors`; without `names` of classes, `spread`."""
        answers = number_array(self.answers, answered)
        certainties = number_array(self.certainties, self.is_cast)
        return {
            "prediction": answers if names is None else names.take(answers),
            "spread" if names is None else "confidence": certainties,
            "neighbors": self._neighbors(train, with_text),
        }

    def _neighbors(self, train: Labelled, with_text: bool) -> pa.Array:
        voters = self.voters.flatten()
        fields = dict(zip((field.name for field in voters.type), voters.flatten(), strict=True))
        positions = fields.pop("position")
        fields = {"id": train.ids.take(positions), "label": train.labels.take(positions), **fields}
        if with_text and train.examples.texts is not None:
            fields["text"] = train.examples.texts.take(positions)
        return _lists(np.diff(numbers_of(self.voters.offsets)), fields)


def warn_of_no_votes(is_cast: Array, outcome: str, rows: Array | None = None) -> None:
    """`rows` say where the queries stand in their input, if among more."""
    if not is_cast.all():
        first = is_cast.argmin() if rows is None else rows[is_cast.argmin()]
        warn(
            f"{np.count_nonzero(~is_cast):,} of {len(is_cast):,} rows are blank or have no known "
            f"word (the first is row {first}). No neighbour votes, so {outcome}."
        )


def _decide(
    model: Model[Any], ballots: Ballots, shown: int, positions: Array | None
) -> Predictions:
    targets, settings = model.targets, model.settings
    order = np.argsort(-np.abs(ballots.weights), axis=1, kind="stable")
    sizes = np.minimum(np.count_nonzero(ballots.weights, axis=1), shown)
    if isinstance(targets, Classes):
        answers = targets.winners(ballots)
        chances = targets.probabilities(ballots, settings.voting, settings.sharpness)
        certainties = chances.max(axis=1).round(_DIGITS)
        _widen_until_decisive(sizes, order, ballots, targets, answers)
    else:
        answers, certainties = targets.means(ballots), targets.spreads(ballots)
    listed = np.arange(order.shape[1]) < sizes[:, None]
    neighbors, distances, weights = (np.take_along_axis(part, order, 1)[listed] for part in ballots)
    has_similarities = model.finder.has_similarities
    measure, values = ("similarity", 1 - distances) if has_similarities else ("distance", distances)
    fields = {
        "position": neighbors if positions is None else positions[neighbors],
        measure: values.round(_DIGITS),
        "weight": weights.round(_DIGITS),
    }
    voters = _lists(sizes, {name: number_array(values) for name, values in fields.items()})
    return Predictions(answers, certainties, ballots.is_cast, voters)


def _widen_until_decisive(
    sizes: Array, order: Array, ballots: Ballots, targets: Classes, winners: Array
) -> None:
    """Lengthen each list of the heaviest voters until they alone would elect the winner."""
    ranks, most = np.argsort(order, axis=1), np.count_nonzero(ballots.weights, axis=1)
    rows = np.flatnonzero(sizes < most)
    while len(rows):
        some = ballots.take(rows)
        is_listed = ranks[rows] < sizes[rows, None]
        listed = Ballots(
            some.neighbors, np.where(is_listed, some.distances, np.nan), some.weights * is_listed
        )
        rows = rows[targets.winners(listed) != winners[rows]]
        sizes[rows] += 1
        rows = rows[sizes[rows] < most[rows]]


def _lists(sizes: Array, fields: dict[str, pa.Array]) -> pa.Array:
    items = pa.StructArray.from_arrays(list(fields.values()), list(fields))
    return pa.LargeListArray.from_arrays(number_array(offsets_from_sizes(sizes)), items)
