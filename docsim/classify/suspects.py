"""Checking the training labels, by predicting each row from the others."""

from typing import Any

import numpy as np

from docsim.classify import metrics
from docsim.classify.data import LabelledRows
from docsim.classify.model import Trainer
from docsim.classify.predictions import Predictions
from docsim.classify.results import PredictedRows
from docsim.classify.target_types import Classes
from docsim.classify.voting import Hyperparameters, NeighborWeights, Voting, weights_by_distance
from docsim.core.arrays import Array
from docsim.options import SHOWN_NEIGHBORS

_SUSPECT_MARGIN = -0.6  # the probability of a row's label, less that of the likeliest
_MIN_SHARE = 0.002
_SUSPECTS_IN_SUMMARY = 10


def check_labels(
    trainer: Trainer, train: LabelledRows, names: Any
) -> tuple[PredictedRows, dict[str, Any]]:
    """Find the training labels that are likely wrong, the least probable first.

    Returns those rows, and figures for the summary. Both are empty for numbers.
    """
    model, targets = trainer.model, trainer.model.targets
    if targets.is_regression:
        nothing, no_predictions = np.empty(0, np.int64), Predictions.of(model, [], SHOWN_NEIGHBORS)
        return PredictedRows(train.take(nothing), np.empty(0), no_predictions, train, None), {}
    rows, votes = trainer.left_out()
    given = targets.given(rows)
    chances, best = targets.label_chances(targets.probabilities(votes, model.settings), rows)
    # Noise gives every label some probability. Where that is most of it, the label is noise.
    is_noise = (chances < 2 * model.settings.noise / targets.count) & (chances < best)
    # Duplicates are left out together, so a class of one group can get no votes.
    has_others = _groups_per_class(targets.classes, trainer.groups)[targets.classes[rows]] > 1
    is_unlikely = is_noise | (chances - best < _SUSPECT_MARGIN)
    found = np.flatnonzero(votes.has_votes & has_others & is_unlikely)
    if targets.is_single_label:
        weighted = _with_plain_vote(targets, votes.take(found), model.settings)
        chances[found], _ = targets.label_chances(weighted, rows[found])
    found = found[np.argsort(chances[found], kind="stable")]
    predictions = Predictions.of(model, [votes.take(found)], SHOWN_NEIGHBORS)
    suspects = PredictedRows(
        train.take(rows[found]), given[found], predictions, train, names, chances[found]
    )
    listed = suspects.table(with_text=False).drop_columns("neighbors")
    error = None
    if targets.is_single_label and has_others.any():
        is_wrong = targets.classes[votes.neighbors[:, 0]] != given
        error = metrics.mean_or_none(is_wrong[votes.has_votes])
    return suspects, {
        "nearest_error": error,
        "bayes_error": None if error is None else metrics.bayes_range(error, targets.count),
        "labels_checked": len(rows),
        "suspects": len(found),
        "likeliest_suspects": listed.slice(0, _SUSPECTS_IN_SUMMARY).to_pylist(),
    }


def _with_plain_vote(targets: Classes, votes: NeighborWeights, settings: Hyperparameters) -> Array:
    """Return each class's probability, weighted by its share of the neighbours.

    The heaviest voters decide a prediction, and so make a related label look as unlikely as one
    from nowhere. The other neighbours tell the two apart.
    """
    plain = votes._replace(weights=weights_by_distance(Voting("uniform", None), votes.distances))
    odds = targets.probabilities(votes, settings._replace(noise=0))
    odds *= targets.tally(plain) + _MIN_SHARE
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def _groups_per_class(classes: Array, groups: Array) -> Array:
    pairs = np.unique(classes * np.int64(len(groups)) + groups)
    return np.bincount(pairs // len(groups))
