"""Abstaining: the trade between the precision of the answers and the share of rows answered."""

from typing import Any, NamedTuple

import numpy as np

from docsim.core.arrays import Array

NEVER = 2.0
"""A least confidence that no row reaches."""

_SUMMARY_POINTS = 20


class PrecisionCurve(NamedTuple):
    """What each least confidence would give on some rows, from the highest down."""

    min_confidence: Array
    answered: Array  # numbers of rows
    wrong: Array
    rows: int

    @staticmethod
    def of(is_right: Array, confidences: Array, has_votes: Array) -> "PrecisionCurve":
        """Build the curve of some predictions. Those without votes are never answered."""
        negated, levels = np.unique(-confidences[has_votes], return_inverse=True)
        answered = np.bincount(levels).cumsum()
        wrong = np.bincount(levels[~is_right[has_votes]], minlength=len(negated)).cumsum()
        return PrecisionCurve(-negated, answered, wrong, len(is_right))

    @property
    def shares(self) -> Array:
        """The share of the rows that is answered at each point."""
        return self.answered / max(self.rows, 1)

    @property
    def precisions(self) -> Array:
        """The share of the answers that is right at each point."""
        return np.asarray(1 - self.wrong / self.answered)

    @property
    def expected_precisions(self) -> Array:
        """The precision to expect of new rows. It counts one more answer, and that as wrong.

        The point that just reaches a precision was partly chosen for its luck. This is the
        correction of conformal selection, under which 99% takes 99 answers without a mistake.
        """
        return np.asarray(1 - (self.wrong + 1) / (self.answered + 1))

    def threshold(self, precision: float) -> float:
        """Return the lowest confidence at which to expect this precision, or else `NEVER`."""
        reached = self.min_confidence[self.expected_precisions >= precision - 1e-12]
        return float(reached.min(initial=NEVER))

    def points(self, most: int = _SUMMARY_POINTS) -> list[dict[str, Any]]:
        """Return up to `most` points, at even steps of the share answered."""
        if not len(self.answered):
            return []
        steps = np.searchsorted(most * self.answered, self.answered[-1] * np.arange(1, most + 1))
        columns = self.min_confidence, self.shares, self.precisions
        return [
            dict(zip(("min_confidence", "answered", "precision"), point, strict=True))
            for point in np.column_stack(columns)[np.unique(steps)].tolist()
        ]
