"""Pairing the columns of two tables: by their names, and then by their values.

Two columns hold the same kind of thing if their values look like samples of one population. That
needs no row to have a partner in the other table.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.io.columns.ids import take

_SAMPLED_ROWS, _SAMPLED_CHARACTERS, _GRAM = 1000, 100, 5
_MIN_LIKENESS = 0.5
_MIN_OWN_OVERLAP = 0.2  # stands in where a column's values hardly recur, as in a small table
_MIN_GAIN_OF_PARTS, _MIN_SHARE_OF_PART = 1.3, 0.3
_MIN_SHARE_OF_NUMBERS = 0.9
_WORD = re.compile(r"[\u2e80-\ud7ff]|[^\W_\u2e80-\ud7ff]+")  # or one character of an Asian script
_NUMBER = re.compile(r"[$€£¥]?\s*(-?\d{1,15}(?:[.,]\d+)?)\s*[$€£¥]?")


class _ColumnSample(NamedTuple):
    """What some evenly spaced values of a column look like."""

    grams: Counter[str]
    words: float  # in a value, on average
    own_overlap: float  # between the two halves of the sample
    numbers: Array | None  # sorted; None unless nearly all values are numbers

    @staticmethod
    def of(column: pa.Array) -> "_ColumnSample":
        rows = np.arange(0, len(column), 1 + len(column) // _SAMPLED_ROWS)
        cells = (cell[:_SAMPLED_CHARACTERS].strip() for cell in take(column, rows).to_pylist())
        values = list(filter(None, cells))
        found = [float(it[1].replace(",", ".")) for it in map(_NUMBER.fullmatch, values) if it]
        is_numeric = len(found) >= _MIN_SHARE_OF_NUMBERS * len(values) > 0
        one, other = _grams(values[::2]), _grams(values[1::2])
        own_overlap = max(_overlap(one, other), _MIN_OWN_OVERLAP)
        words = len(_WORD.findall(" ".join(values))) / max(len(values), 1)
        numbers = np.sort(found) if is_numeric else None
        return _ColumnSample(one + other, words, own_overlap, numbers)

    def likeness(self, other: "_ColumnSample") -> float:
        """Return about 1 or more for two samples of one population, and 0 for unrelated ones."""
        overlap = _overlap(self.grams, other.grams)
        if self.numbers is None or other.numbers is None or not overlap:
            return overlap / math.sqrt(self.own_overlap * other.own_overlap)
        points = np.r_[self.numbers, other.numbers]
        a, b = (it.searchsorted(points, "right") / len(it) for it in (self.numbers, other.numbers))
        return float(1 - 2 * np.abs(a - b).max())  # by the Kolmogorov-Smirnov distance


def pair_columns(left: Mapping[str, pa.Array], right: Mapping[str, pa.Array]) -> dict[str, str]:
    """Map each left column that the right table has under another name to that name, and warn.

    The likest two pair first. A column that the other table splits, as a name into first and last,
    pairs with neither part.
    """
    if left.keys() <= right.keys() or right.keys() <= left.keys():
        return {}
    ours, theirs = (
        {name: _ColumnSample.of(column) for name, column in own.items() if name not in other}
        for own, other in ((left, right), (right, left))
    )
    likeness = {(a, b): ours[a].likeness(theirs[b]) for a in ours for b in theirs}
    pairs = {}
    for a, b in sorted(likeness, key=lambda pair: -likeness[pair]):
        if likeness[a, b] >= _MIN_LIKENESS and a in ours and b in theirs:
            one, other = ours.pop(a), theirs.pop(b)
            if not (_is_split(one, other, theirs) or _is_split(other, one, ours)):
                pairs[a] = b
                warn(
                    f"Comparing column {a!r} with {b!r}, since their values are alike. If wrong, "
                    f"name each pair of columns with `--text`, as in {a + '|OTHER'!r}."
                )
    return pairs


def _is_split(whole: _ColumnSample, part: _ColumnSample, rest: Mapping[str, _ColumnSample]) -> bool:
    """Whether a column is like `part` joined with another column, and less like `part` alone."""
    alone = _overlap(whole.grams, part.grams)

    def completes(other: _ColumnSample) -> bool:
        joined = _overlap(whole.grams, part.grams + other.grams)
        found = sum(count for gram, count in other.grams.items() if gram in whole.grams)
        fits = abs(whole.words - part.words - other.words) < other.words / 4
        is_held = found > _MIN_SHARE_OF_PART * other.grams.total()
        return joined > _MIN_GAIN_OF_PARTS * alone or (fits and is_held)

    return whole.numbers is None and any(map(completes, rest.values()))


def _grams(values: Sequence[str]) -> Counter[str]:
    """Count the character grams of each word."""
    text = " ".join(values).casefold()
    words = [f" {word} " for word in _WORD.findall(text)]
    return Counter(it[at : at + _GRAM] for it in words for at in range(max(len(it) - _GRAM, 0) + 1))


def _overlap(one: Counter[str], other: Counter[str]) -> float:
    """Return the histogram intersection of two counts: 1 if their shares are equal."""
    ours, theirs = one.total(), other.total()
    shared = sum(min(one[it] * theirs, other[it] * ours) for it in one.keys() & other.keys())
    return shared / max(ours * theirs, 1)
