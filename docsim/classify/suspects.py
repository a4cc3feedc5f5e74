"""What leave-one-out on the training rows says of their labels."""

from typing import Any

import numpy as np
import pyarrow as pa

from docsim.classify import scores
from docsim.classify.labelled import Labelled
from docsim.classify.model import Training
from docsim.classify.options import SHOWN_NEIGHBORS
from docsim.classify.predictions import Predictions
from docsim.classify.results import Answered
from docsim.runtime.arrays import Array

_MOST_CHECKED, _MOST_CHECKED_UNDER_WMD = 20_000, 1000
_MOST_CELLS = 1 << 24
_SUSPECT_MARGIN = -0.6  # the probability of a row's label, less that of the likeliest
_SUSPECTS_IN_SUMMARY = 10


def check_labels(
    training: Training[Any], train: Labelled, names: pa.Array | None
) -> tuple[Answered, dict[str, Any]]:
    """The rows whose label is likely wrong, and figures for the summary. Numbers have neither."""
    model, targets = training.model, training.model.targets
    if names is None:
        nothing, no_verdicts = np.empty(0, np.int64), Predictions.of(model, [], SHOWN_NEIGHBORS)
        return Answered(train.take(nothing), np.empty(0), no_verdicts, train, None), {}
    _, voting, sharpness, _ = model.settings
    most = _MOST_CHECKED_UNDER_WMD if model.options.rerank else _MOST_CHECKED
    width = max(voting.reach(len(train.rows)), targets.count)
    rows, ballots = training.left_out(min(most, 1 + _MOST_CELLS // width))
    own, chances = targets.classes[rows], targets.probabilities(ballots, voting, sharpness)
    margins = chances[np.arange(len(rows)), own] - chances.max(axis=1)
    # Duplicates are left out together, so a class of one group has nobody to vote for it.
    is_judged = ballots.is_cast & (_groups_a_class(targets.classes, training.groups)[own] > 1)
    doubted = np.flatnonzero(is_judged & (margins < _SUSPECT_MARGIN))
    doubted = doubted[np.argsort(margins[doubted], kind="stable")]
    verdicts = Predictions.of(model, [ballots.take(doubted)], SHOWN_NEIGHBORS)
    suspects = Answered(train.take(rows[doubted]), own[doubted], verdicts, train, names)
    listed = suspects.table(with_text=False).drop_columns("neighbors")
    is_wrong = targets.classes[ballots.neighbors[:, 0]] != own
    error = scores.mean_or_none(is_wrong[ballots.is_cast])
    return suspects, {
        "nearest_error": error,
        "bayes_error": None if error is None else scores.bayes_range(error, targets.count),
        "labels_checked": len(rows),
        "suspects": len(doubted),
        "likeliest_suspects": listed.slice(0, _SUSPECTS_IN_SUMMARY).to_pylist(),
    }


def _groups_a_class(classes: Array, groups: Array) -> Array:
    pairs = np.unique(classes * np.int64(len(groups)) + groups)
    return np.bincount(pairs // len(groups))
