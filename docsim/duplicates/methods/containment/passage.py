"""Where the shorter of two texts lies in the longer, for showing and for checking a match."""

import numpy as np

from docsim.core.arrays import Array
from docsim.text.rules import STANDARD, TextRules
from docsim.text.spans import locate_tokens


def locate_passage(shorter: str, longer: str, rules: TextRules = STANDARD) -> slice:
    """The characters of `longer` that face `shorter`; all of them if no three words agree.

    >>> text = "We saw it. The red kite hunts at noon, they say."
    >>> text[locate_passage("the red kite hunts at dawn", text)]
    'The red kite hunts at noon'
    """
    hashes, starts, ends, (_, size, total) = locate_tokens([shorter, longer], rules)
    _, here, there = np.intersect1d(
        _trigrams(hashes[:size]), _trigrams(hashes[size:]), return_indices=True
    )
    if not len(here):
        return slice(0, len(longer))
    # Stray phrases agree anywhere, but most of the passage is shifted by one distance.
    first = size + np.sort(there - here)[len(here) // 2]
    return slice(int(starts[max(first, size)]), int(ends[min(first + size, total) - 1]))


def facing_parts(a: str, b: str, rules: TextRules) -> tuple[str, str]:
    """Two texts, the longer cut down to the passage that faces the shorter."""
    if len(a) <= len(b):
        return a, b[locate_passage(a, b, rules)]
    return a[locate_passage(b, a, rules)], b


def _trigrams(words: Array) -> Array:
    return words[:-2] + np.uint64(3) * words[1:-1] + np.uint64(5) * words[2:]
