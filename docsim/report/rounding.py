"""Scores are shown rounded down, so that none seems to reach a threshold that it misses."""

import math

import numpy as np

from docsim.core.arrays import Array

_SLACK = 1e-6  # the error of float32


def hundredths(scores: Array | float) -> Array:
    """Only a full score gives 100."""
    return np.asarray(np.floor(100 * np.add(scores, _SLACK, dtype=np.float64)), np.int64)


def rounded_down(score: float) -> float:
    """To three places."""
    return math.floor(1000 * (score + _SLACK)) / 1000
