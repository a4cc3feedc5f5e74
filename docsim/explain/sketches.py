"""Summaries of a stream that take the same memory however long it is."""

import math

import numpy as np

from docsim.runtime.arrays import Array
from docsim.runtime.intrinsics import count_ones, folded_product
from docsim.runtime.jit import kernel

PRECISION = 16
STANDARD_ERROR = 1.04 / math.sqrt(1 << PRECISION)
QUANTILES = {"p5": 5, "p25": 25, "median": 50, "p75": 75, "p95": 95, "p99": 99}

_MIXER = np.uint64(0xD1342543DE82EF95)
_LENGTH_BITS = 11
EXACT_LENGTHS = 1 << _LENGTH_BITS
"""Longer lengths are rounded down to their leading bits, which loses under 0.1%."""


def registers_of(hashes: Array) -> Array:
    """The HyperLogLog registers of some uint64 hashes. Registers merge by their maximum."""
    registers = np.zeros(1 << PRECISION, np.int8)
    _fill(np.ascontiguousarray(hashes), registers)
    return registers


def scrambled(hashes: Array) -> Array:
    """Hashes of serial numbers keep a pattern, which would bias a count by several percent."""
    mixed = hashes.copy()
    _scramble(mixed)
    return mixed


def count_distinct(registers: Array) -> int:
    """The estimated number of distinct hashes."""
    from datasketch import HyperLogLogPlusPlus

    return round(float(HyperLogLogPlusPlus(reg=registers).count()))


@kernel
def _scramble(hashes: Array) -> None:
    for index in range(len(hashes)):
        hashes[index] = folded_product(folded_product(hashes[index], _MIXER), _MIXER)


@kernel
def _fill(hashes: Array, registers: Array) -> None:
    for value in hashes:
        slot, rest = value & np.uint64(len(registers) - 1), value >> np.uint64(PRECISION)
        for step in range(6):  # set every bit below the highest, so that they count its place
            rest |= rest >> np.uint64(1 << step)
        registers[slot] = max(registers[slot], 65 - PRECISION - count_ones(rest))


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
