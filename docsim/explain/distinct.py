"""HyperLogLog: counting distinct hashes in fixed memory.

We fill the registers, and datasketch estimates the count from them.
"""

import math

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import count_ones, folded_product
from docsim.core.kernels.jit import kernel

PRECISION = 16
STANDARD_ERROR = 1.04 / math.sqrt(1 << PRECISION)

_MIXER = np.uint64(0xD1342543DE82EF95)


def registers_of(hashes: Array) -> Array:
    """The HyperLogLog registers of some uint64 hashes. Registers merge by their maximum."""
    registers = np.zeros(1 << PRECISION, np.int8)
    _fill(np.ascontiguousarray(hashes), registers)
    return registers


def scrambled(hashes: Array) -> Array:
    """Mix hashes again. Those of serial numbers keep a pattern, which would bias the count."""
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
