"""Calibration: fitting the curve that turns left-out votes into probabilities."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array

_INVERSE_TEMPERATURES = np.geomspace(0.05, 200, 9)
_REFINEMENTS = 5
_NOISES = np.array([0, *np.geomspace(0.002, 0.5, 25)])
# The prior on the noise is that of so many more labels, all right.
_PRIOR_RIGHT_LABELS = 20

_SCORE_STEP = 0.02  # scores are binned, since most of the rows x labels are nearly the same
_NEWTON_STEPS = 25
_MIN_SLOPE = 0.05


class Calibration(NamedTuple):
    """The map from a label's score to its probability.

    Attributes:
        inverse_temperature, intercept: the line that gives its logit. A softmax has no intercept.
        noise: the share of labels that seem drawn at random, whatever the scores.
    """

    inverse_temperature: float
    intercept: float = 0.0
    noise: float = 0.0


def fit_softmax(logits: Array, classes: Array) -> tuple[Array, Calibration]:
    """Fit a temperature and a label noise by maximum likelihood. Also returns each row's log loss.

    Without the noise, a few wrong labels would dominate the loss, and favour whichever vote is
    least sure of anything. The greatest of each row of `logits` must be 0.
    """
    logits, count = logits.astype(np.float32), logits.shape[1]
    own, mean = logits[np.arange(len(classes)), classes], logits.mean(dtype=float)
    noises = _NOISES[:, None]

    def fit(slope: float) -> tuple[float, float, float, Array]:
        totals = np.log(
            np.exp(np.maximum(np.float32(slope) * logits, -60)).sum(axis=1), dtype=float
        )
        chances = np.exp(np.maximum(slope * own - totals, -60))
        losses = -np.log((1 - noises) * chances + noises / count)
        scores = losses.sum(axis=1) - _PRIOR_RIGHT_LABELS * np.log(1 - _NOISES)
        # Label smoothing by one row, or a sample without a mistake would claim certainty.
        smoothing, best = totals.mean() - slope * mean, scores.argmin()
        return scores[best] + smoothing, slope, float(_NOISES[best]), losses[best]

    best, step = min(map(fit, _INVERSE_TEMPERATURES.tolist())), _INVERSE_TEMPERATURES[1] / 0.05
    for _ in range(_REFINEMENTS):
        step **= 0.5
        best = min(best, fit(best[1] * step), fit(best[1] / step))
    _, slope, noise, losses = best
    return losses, Calibration(round(float(slope), 3), noise=round(noise, 4))


def fit_sigmoid(scores: Array, members: Array) -> tuple[Array, Calibration]:
    """Fit Platt's sigmoid to the scores of an indicator matrix. Also returns each row's loss."""
    steps = np.round(scores / _SCORE_STEP).astype(np.int64)
    bins = steps - steps.min()
    cells, found = np.bincount(bins.ravel()), np.bincount(bins.ravel(), members.ravel())
    levels = (np.arange(len(cells)) + steps.min()) * _SCORE_STEP
    # Platt's smoothed targets, or a sample without a mistake would claim certainty.
    present, absent = found.sum(), (cells - found).sum()
    wanted = found * (present + 1) / (present + 2) + (cells - found) / (absent + 2)
    slope, intercept = _fit_line(levels, cells, wanted)
    logits = slope * levels + intercept
    losses = (np.logaddexp(0, logits)[bins] - logits[bins] * members).sum(axis=1)
    return losses, Calibration(round(slope, 3), round(intercept, 3))


def sigmoid(logits: Array) -> Array:
    return np.asarray((1 + np.tanh(logits / 2)) / 2)


def _fit_line(scores: Array, cells: Array, wanted: Array) -> list[float]:
    """Fit a logistic regression to binned scores, by Newton's method with shortened steps.

    Of the `cells` with each score, `wanted` are true. Returns the slope and the intercept.
    """
    inputs = np.stack([scores, np.ones_like(scores)], axis=1)

    def loss(line: Array) -> float:
        logits = inputs @ line
        return float(cells @ np.logaddexp(0, logits) - wanted @ logits)

    line = np.array([_MIN_SLOPE, np.log(wanted.sum() / (cells - wanted).sum())])
    for _ in range(_NEWTON_STEPS):
        chances = sigmoid(inputs @ line)
        curvature = inputs.T * (cells * chances * (1 - chances)) @ inputs + 1e-6 * np.eye(2)
        residuals = wanted - cells * chances
        step = np.linalg.solve(curvature, inputs.T @ residuals)
        # Keep the slope positive, or uninformative votes could count against their own labels.
        if line[0] + step[0] < _MIN_SLOPE:
            step = np.array([_MIN_SLOPE - line[0], residuals.sum() / curvature[1, 1]])
        line = min((line + step * share for share in (1, 0.5, 0.1, 0.01, 0)), key=loss)
    return list(line.tolist())
