"""Metrics of predictions. All are plain values, ready for JSON."""

import math
from typing import Any

import numpy as np

from docsim.core.arrays import Array

_CALIBRATION_BINS = 10
_CONFIDENCES = (0.5, 0.7, 0.9, 0.95)
_CONFUSIONS = 10


def score_classes(truth: Array, answers: Array, confidences: Array) -> dict[str, Any]:
    """Return the accuracy, macro F1 and calibration error.

    Macro F1 averages the classes that occur or are predicted, as scikit-learn's does.
    """
    support, predicted, _, _, f1 = _per_class(truth, answers)
    is_right = are_right(truth, answers)
    return {
        "accuracy": float(is_right.mean()),
        "macro_f1": mean_or_none(f1[support + predicted > 0]) or 0.0,
        "calibration_error": calibration_error(is_right, confidences),
    }


def score_label_sets(truth: Array, answers: Array, confidences: Array) -> dict[str, Any]:
    """Return the scores of indicator matrices, where a row is right only if all its labels are.

    Micro F1 pools the labels of all rows. The Hamming loss is the share of wrong cells.
    """
    marks = int(truth.sum() + answers.sum())
    scores = score_classes(truth, answers, confidences)
    return {
        "accuracy": scores.pop("accuracy"),
        "micro_f1": 2 * int((truth & answers).sum()) / marks if marks else 0.0,
        **scores,
        "hamming_loss": float(np.mean(truth != answers)),
    }


def are_right(truth: Array, answers: Array) -> Array:
    """Return a mask of the rows whose answer (a class, a number or indicators) is the true one."""
    is_same: Array = truth == answers
    return np.asarray(is_same.all(axis=1)) if is_same.ndim > 1 else is_same


def score_numbers(truth: Array, answers: Array) -> dict[str, Any]:
    """Return the mean absolute error, root mean squared error and R²."""
    errors, variance = answers - truth, float(truth.var())
    squares = float(np.mean(errors**2))
    return {
        "mae": float(np.abs(errors).mean()),
        "rmse": math.sqrt(squares),
        "r2": 1 - squares / variance if variance else None,
    }


def class_table(names: list[Any], truth: Array, answers: Array) -> list[dict[str, Any]]:
    """Return the precision, recall, F1 and support of each label that occurs or is predicted."""
    support, predicted, precision, recall, f1 = _per_class(truth, answers)
    return [
        {
            "label": names[place],
            "precision": float(precision[place]),
            "recall": float(recall[place]),
            "f1": float(f1[place]),
            "support": int(support[place]),
        }
        for place in np.flatnonzero(support + predicted)
    ]


def commonest_confusions(
    names: list[Any], truth: Array, answers: Array, most: int = _CONFUSIONS
) -> list[dict[str, Any]]:
    """Return the commonest pairs of a true label and a wrong prediction, with their counts.

    In indicator matrices, each label that a row missed is confused with each that it wrongly got.
    """
    if truth.ndim > 1:
        rows, missed = np.nonzero(truth & ~answers)
        pairs, answers = np.nonzero((answers & ~truth)[rows])
        truth = missed[pairs]
    cells, counts = np.unique((truth * len(names) + answers)[truth != answers], return_counts=True)
    return [
        {
            "label": names[cells[at] // len(names)],
            "prediction": names[cells[at] % len(names)],
            "count": int(counts[at]),
        }
        for at in np.argsort(-counts, kind="stable")[:most]
    ]


def calibration_error(is_right: Array, confidences: Array) -> float:
    """Return the expected calibration error: the mean gap of confidence to accuracy, in 10 bins."""
    bins = np.minimum(confidences * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(np.int64)
    return float(np.abs(np.bincount(bins, confidences - is_right)).sum() / len(bins))


def coverage_table(is_right: Array, confidences: Array) -> list[dict[str, Any]]:
    """Return the share of rows answered, and their accuracy, at some values of `min_confidence`."""
    return [
        {
            "min_confidence": least,
            "answered": float(np.mean(confidences >= least)),
            "accuracy": mean_or_none(is_right[confidences >= least]),
        }
        for least in _CONFIDENCES
    ]


def bayes_range(error: float, classes: int) -> list[float]:
    """Return the bounds of the Bayes error B, given a 1-NN error P (Cover and Hart).

    For C classes, B <= P <= B (2 - B C / (C - 1)).
    """
    most = 1 - 1 / classes
    if error >= most:
        return [most, most]
    return [most * (1 - math.sqrt(1 - error / most)), error]


def mean_or_none(values: Array) -> float | None:
    return float(values.mean()) if len(values) else None


def _per_class(truth: Array, answers: Array) -> tuple[Array, ...]:
    """Return each class's support, number of predictions, precision, recall and F1."""
    if truth.ndim > 1:
        support, predicted, right = (it.sum(axis=0) for it in (truth, answers, truth & answers))
    else:
        count = max(truth.max(), answers.max()) + 1
        support, predicted, right = (
            np.bincount(classes, minlength=count)
            for classes in (truth, answers, truth[truth == answers])
        )
    precision, recall = right / np.maximum(predicted, 1), right / np.maximum(support, 1)
    return support, predicted, precision, recall, 2 * right / np.maximum(support + predicted, 1)
