"""The logistic function, and ridge logistic regression with the same result on every processor."""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel

DECIMALS = 6
"""Fitted numbers are rounded, since the last bits of linear algebra differ between processors."""

_MAX_NEWTON_STEPS, _MAX_STEP = 50, 4  # a step is measured in log-odds


def sigmoid(log_odds: Array) -> Array:
    """Convert log-odds to probabilities, rounded since `tanh` differs between processors."""
    probabilities: Array = (0.5 + 0.5 * np.tanh(log_odds.astype(np.float64) / 2)).round(9)
    return probabilities


def fit_logistic(
    design: Array,
    labels: Array,
    *,
    offsets: Array,
    weights: Array | float = 1.0,
    lowest: Array | float = -np.inf,
) -> tuple[Array, Array]:
    """Fit the log-odds `offsets + design @ coefficients`, under a unit normal prior.

    Returns the most probable coefficients that are at least `lowest`, and the precision matrix at
    them (Laplace's method).
    """
    coefficients = np.zeros(design.shape[1])
    for _ in range(_MAX_NEWTON_STEPS):
        probability = sigmoid(offsets + design @ coefficients)
        variances = weights * probability * (1 - probability)
        precision = np.eye(len(coefficients)) + design.T * variances @ design
        gradient = design.T @ (weights * (labels - probability)) - coefficients
        free, step = (coefficients > lowest) | (gradient > 0), np.zeros_like(coefficients)
        step[free] = np.linalg.solve(precision[np.ix_(free, free)], gradient[free])
        # Newton's method overshoots where the offsets were sure and wrong, so steps are kept short.
        longest = np.abs(design @ step).max(initial=0)
        coefficients = np.maximum(coefficients + step / max(1, longest / _MAX_STEP), lowest)
        if longest < 1e-7:
            break
    return coefficients.round(DECIMALS), precision


def weighted_sums(values: Array, weights: Array) -> Array:
    """Return `values @ weights` for a float32 matrix, summed in the same order everywhere."""
    sums = np.empty(len(values))
    _sum_rows(np.ascontiguousarray(values, np.float32), np.array(weights, float), sums)
    return sums


@kernel
def _sum_rows(values: Array, weights: Array, out: Array) -> None:
    for row in range(len(out)):
        total = 0.0
        for column in range(len(weights)):
            total += values[row, column] * weights[column]
        out[row] = total
