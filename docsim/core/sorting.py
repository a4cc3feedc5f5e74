"""A radix sort of 32-bit keys. NumPy's AVX-512 sort is several times slower on AMD's Zen 4."""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel

_DIGIT_BITS = 11
_DIGIT_MASK = np.uint64((1 << _DIGIT_BITS) - 1)


def sort_by_key(keys: Array, positions: Array) -> Array:
    """(position, key) pairs as uint32 of shape (n, 2), by key and then in the order given."""
    pairs = np.empty((len(keys), 2), np.uint32)
    pairs[:, 0], pairs[:, 1] = positions, keys
    return sort_pairs(pairs)


def sort_pairs(pairs: Array) -> Array:
    """`sort_by_key`, given such pairs, which it overwrites."""
    words = pairs.reshape(-1).view(np.uint64)
    spare = np.empty_like(words)
    for shift in range(32, 64, _DIGIT_BITS):
        _sort_by_digit(words, np.uint64(shift), np.zeros(1 << _DIGIT_BITS, np.uint64), spare)
        words, spare = spare, words
    return words.view(np.uint32).reshape(-1, 2)


def sharing_keys(pairs: Array) -> Array:
    """Of some sorted (position, key) pairs, those whose key is another's too."""
    is_repeat = np.concatenate([[False], pairs[1:, 1] == pairs[:-1, 1], [False]])
    return pairs.compress((is_repeat[1:] | is_repeat[:-1])[: len(pairs)], axis=0)


@kernel
def _sort_by_digit(words: Array, shift: np.uint64, places: Array, out: Array) -> None:
    for index in range(len(words)):
        places[words[index] >> shift & _DIGIT_MASK] += np.uint64(1)
    total = np.uint64(0)
    for digit in range(len(places)):
        places[digit], total = total, total + places[digit]
    for index in range(len(words)):
        own = words[index] >> shift & _DIGIT_MASK
        out[places[own]] = words[index]
        places[own] += np.uint64(1)
