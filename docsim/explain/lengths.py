"""The quantiles of any number of lengths, in fixed memory."""

import math

import numpy as np

from docsim.core.arrays import Array

QUANTILES = {"p5": 5, "p25": 25, "median": 50, "p75": 75, "p95": 95, "p99": 99}

_LENGTH_BITS = 11
EXACT_LENGTHS = 1 << _LENGTH_BITS
"""Longer lengths are rounded down to their leading bits, which loses under 0.1%."""


class Lengths:
    """A histogram of lengths, one row a power of two."""

    def __init__(self) -> None:
        self._counts = np.zeros((64 - _LENGTH_BITS, EXACT_LENGTHS), np.int64)
        self._least, self._most = math.inf, 0
        self.total = 0

    def add(self, lengths: Array) -> None:
        if len(lengths):
            shifts = np.maximum(np.frexp(lengths)[1] - _LENGTH_BITS, 0)
            np.add.at(self._counts, (shifts, lengths >> shifts), 1)
            self._least = min(self._least, int(lengths.min()))
            self._most = max(self._most, int(lengths.max()))
            self.total += int(lengths.sum())

    def describe(self) -> dict[str, float | None]:
        """The extremes, the mean, and for each quantile the least length that reaches it."""
        reached = np.cumsum(self._counts)
        count = int(reached[-1])
        if not count:
            return dict.fromkeys(["min", *QUANTILES, "max", "mean"])
        quantiles = {}
        for name, percent in QUANTILES.items():
            place = int(np.searchsorted(reached, -(-count * percent // 100)))
            shift, leading = divmod(place, EXACT_LENGTHS)
            quantiles[name] = max(leading << shift, self._least)
        return {"min": self._least, **quantiles, "max": self._most, "mean": self.total / count}
