"""Comparing two rows field by field: by words and codes, as numbers, or by their embeddings.

Every measure lies between 0 and 1, is higher for more alike values, and is NaN if one is missing.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.resources import slices
from docsim.io import take
from docsim.learned.differences import OwnWords, own_words
from docsim.learned.overlaps import PairScratch, cosine, fetch_ahead, overlap, similarities
from docsim.learned.paging import Pager
from docsim.learned.terms import CODES, GRAMS, MAX_WEIGHT, WORDS, Terms

MAX_SHORT_WORDS = 20
"""The most words of a short value, in which a single word can be decisive."""

MISSING, SAME, CLOSE, RESPELLED, EXTENDED, SWAPPED, REPLACED, REWORDED = range(8)
"""How two values relate. Numbers that differ are close or replaced.

An extended value only has more words. The last three are conflicts: each value has a few own words,
those few are half of it or more, or it has many.
"""

_MAX_SWAPPED_WORDS = 3
_MIN_KEPT_SHARE = 0.8  # of the words of a long value that was only edited
_FAR_RATIO = 0.2  # amounts conflict if their difference is more than this share of their sum
_FAR_SHARE = 0.01  # positions also if more than this share of their column lies between them
_SAMPLE, _MIN_NUMERIC_SHARE, _MIN_FRACTIONAL_SHARE = 500, 0.8, 0.1
_CELLS_AT_ONCE = 1 << 15
_MAX_DIGITS = 24
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)")
_AMOUNT = re.compile(
    r"""(?P<sign>[-\N{MINUS SIGN}]?) [^\d\s(+.-]{0,3}? (?:\.?\s)? (?P<late_sign>[-+]?)
    (?<!\w) (?=[.,]?\d)  # digits just after a letter are a code, such as a postcode
    (?P<whole>\d{0,24} | \d{1,3} (?P<group>[,.'\s]) (?:\d\d\d?(?P=group))* \d{3})
    (?: (?!(?P=group)) (?P<mark>[.,]) (?P<fraction>\d+))? (?P<exponent>[eE][-+]?\d\d?)?
    \s? [^\d\s]{0,3}""",
    re.VERBOSE,
)


class FieldComparison(NamedTuple):
    """What a field says of some pairs."""

    measures: Array  # float32 (pairs, measures); the first is the field's overall similarity
    relations: Array  # int8, such as `SAME`

    @staticmethod
    def of_missing_texts(pairs: int) -> "FieldComparison":
        measures = np.full((pairs, len(TextField.shares)), np.nan, np.float32)
        return FieldComparison(measures, np.full(pairs, MISSING, np.int8))


class Field(Protocol):
    """A column of a corpus's distinct texts."""

    @property
    def name(self) -> str: ...

    @property
    def weight(self) -> float:
        """How much it should count before any duplicate is known, from 0 to 1."""

    @property
    def shares(self) -> Array:
        """How that weight is shared among its measures."""

    def compare(self, first: Array, second: Array) -> FieldComparison: ...


@dataclass(frozen=True)
class TextField:
    """A field of words and codes."""

    name: str
    weight: float
    terms: Terms

    # The cosines of 4-grams and of words, the containment of 4-grams, the share of words that are
    # not own words, the weights of shared words and of shared codes, and whether markers agree.
    shares = np.array([3, 2, 1, 1, 1, 1, 1]) / 10

    def compare(self, first: Array, second: Array) -> FieldComparison:
        found = FieldComparison.of_missing_texts(len(first))
        _compare_values(self.terms, first, second, PairScratch.of(self.terms), found)
        return found


@dataclass(frozen=True)
class JoinedField:
    """Several fields as one text, in which a value counts even if it is in the wrong column."""

    weight: float
    terms: Terms

    name, shares = "", np.ones(1)

    def compare(self, first: Array, second: Array) -> FieldComparison:
        measures = similarities(self.terms, first, second)[:, None]
        return FieldComparison(measures, np.full(len(first), MISSING, np.int8))


@dataclass(frozen=True)
class NumberField:
    """A field of amounts, coordinates or dates, which can be close without being equal.

    Closeness is the rarity of so small a gap in the column, so it needs no unit. Values with more
    than two decimals are positions, such as coordinates, which conflict at a much smaller gap.
    """

    name: str
    weight: float
    values: Array  # NaN where missing
    below: Array  # for each value, the number of lower ones in the column
    up_to: Array  # and the number that are not higher
    count: int
    are_positions: bool

    shares = np.ones(3) / 3

    @staticmethod
    def of(name: str, weight: float, values: Array, pager: Pager) -> "NumberField":
        present = np.sort(values[np.isfinite(values)])
        below, up_to = present.searchsorted(values), present.searchsorted(values, "right")
        fine = int(np.sum((present % 1).round(2) != (present % 1).round(5)))
        values, below, up_to = (pager.join([it]) for it in (values, below, up_to))
        return NumberField(
            name, weight, values, below, up_to, len(present), 2 * fine > len(present)
        )

    def compare(self, first: Array, second: Array) -> FieldComparison:
        one, other = self.values[first], self.values[second]
        spanned = np.maximum(self.up_to[first], self.up_to[second])
        spanned -= np.minimum(self.below[first], self.below[second])
        between = np.maximum(self.below[first], self.below[second])
        between -= np.minimum(self.up_to[first], self.up_to[second])
        rarity = 1 - np.log(np.maximum(spanned - 1, 1)) / np.log(self.count + 2)
        share = between.clip(0) / self.count
        gap = np.abs(one - other) / np.maximum(np.abs(one) + np.abs(other), 1e-300)
        measures = np.column_stack([(1 - share) ** 8, rarity, (1 - gap) ** 2]).round(6)
        measures[np.isnan(gap)] = np.nan
        is_far = gap > _FAR_RATIO
        if self.are_positions:  # near zero, any two have a large ratio
            is_far = (share > _FAR_SHARE) | (is_far & (np.abs(one - other) > 1))
        relations = np.select([np.isnan(gap), gap == 0, is_far], [MISSING, SAME, REPLACED], CLOSE)
        return FieldComparison(measures.astype(np.float32), relations.astype(np.int8))


@dataclass(frozen=True)
class VectorField:
    """The rows' embeddings, as unit vectors. A missing one is zero."""

    name: str
    weight: float
    vectors: Array

    shares = np.ones(1)

    def compare(self, first: Array, second: Array) -> FieldComparison:
        cosines = np.empty(len(first), np.float32)
        _cosines(self.vectors, first, second, cosines)
        return FieldComparison(cosines[:, None], np.full(len(first), MISSING, np.int8))


def column_shares(fields: Sequence[Field]) -> Array:
    """Return each field's share of the first weights. A text that is not a column has none."""
    weights = np.array([field.weight * bool(field.name) for field in fields])
    shares: Array = weights / max(weights.sum(), 1e-9)
    return shares


class NumberColumn(NamedTuple):
    """A column's values as numbers, and whether they are measurements, which have fractions."""

    values: Array
    are_measurements: bool


def read_numbers(column: pa.Array, rows: Array) -> NumberColumn | None:
    """Read some rows of a column as amounts or dates. Returns None if most are neither."""
    cells = take(column, rows[:: max(len(rows) // _SAMPLE, 1)]).to_pylist()
    sample = _numbers([[cell for cell in cells if cell and not cell.isspace()]])
    present = sample[np.isfinite(sample)]
    if not len(present) or len(present) < _MIN_NUMERIC_SHARE * len(sample):
        return None
    are_measurements = bool(np.mean(present % 1 != 0) >= _MIN_FRACTIONAL_SHARE)
    batches = (take(column, rows[it]).to_pylist() for it in slices(len(rows), _CELLS_AT_ONCE))
    return NumberColumn(_numbers(batches), are_measurements)


def _numbers(batches: Iterable[Sequence[str | None]]) -> Array:
    """Read amounts with any separators and unit, and dates as days. Anything else is NaN.

    Whether `1,299` has a fraction depends on the decimal marks of the other cells.
    """
    marks, parts = set[str](), []

    def read(cell: str | None) -> tuple[float, float, int]:
        """Return a value, and the one that it has if the mark with this code only groups digits."""
        if cell and cell.isdecimal() and len(cell) <= _MAX_DIGITS:
            return float(cell), 0, 0
        if date := _DATE.match(cell or ""):
            year, month, day = map(int, date.groups())
            return year * 372 + month * 31 + day, 0, 0
        if not (amount := _AMOUNT.fullmatch((cell or "").strip())):
            return np.nan, 0, 0
        it = amount.groupdict("")
        may_group = len(it["fraction"]) == 3
        if it["mark"] and (not may_group or it["group"] or it["whole"] in ("", "0")):
            marks.add(it["mark"])
        whole = "-" * bool(it["sign"] or it["late_sign"] == "-") + re.sub(r"\D", "", it["whole"])
        rest = it["fraction"] + it["exponent"]
        return float(f"{whole}.{rest}"), float(whole + rest), ord(it["mark"]) if may_group else 0

    for cells in batches:
        known = {cell: read(cell) for cell in set(cells)}
        parts.append(np.array([known[cell] for cell in cells], float).reshape(-1, 3))
    found = np.concatenate(parts)
    return np.where(np.isin(found[:, 2], [0, *map(ord, marks or ".")]), found[:, 0], found[:, 1])


@subroutine
def _saturated(weight: int) -> float:
    """Map the total weight of some shared terms to the range from 0 to 1."""
    return weight / (weight + MAX_WEIGHT)


@kernel
def _compare_values(
    terms: Terms, firsts: Array, seconds: Array, scratch: PairScratch, found: FieldComparison
) -> None:
    """Write the measures and the relation of each pair that has two values."""
    for pair in range(len(firsts)):
        first, second = firsts[pair], seconds[pair]
        for kind in (WORDS, CODES, GRAMS):
            fetch_ahead(terms, seconds, pair, kind)
        _, _, _, grams, one, other = overlap(terms, first, second, GRAMS, scratch)
        codes = overlap(terms, first, second, CODES, scratch)[3]
        words = overlap(terms, first, second, WORDS, scratch)
        own, theirs = own_words(terms, first, second, words[0], scratch)
        write_comparison(found, pair, words, (grams, one, other), codes, own, theirs)


@subroutine
def write_comparison(
    found: FieldComparison,
    pair: int,
    words: tuple[int, int, int, int, int, int],
    grams: tuple[int, int, int],
    codes: int,
    own: OwnWords,
    theirs: OwnWords,
) -> None:
    """Describe two values by their `overlap` of words, and its weights for 4-grams and codes."""
    measures, relations = found
    equal, count, other_count, shared, weight, other_weight = words
    if min(count, other_count) == 0:
        return
    own_count, their_count = own.words + own.numbers, theirs.words + theirs.numbers
    measures[pair, 0] = cosine(*grams)
    measures[pair, 1] = cosine(shared, weight, other_weight)
    measures[pair, 2] = grams[0] / max(min(grams[1], grams[2]), 1)
    measures[pair, 3] = 1 - min(own_count / count, their_count / other_count)
    measures[pair, 4] = _saturated(shared)
    measures[pair, 5] = _saturated(codes)
    measures[pair, 6] = min(own.markers, theirs.markers) == 0
    if own_count + their_count == 0:
        relations[pair] = SAME if equal == count == other_count else RESPELLED
    elif min(own_count, their_count) == 0:
        relations[pair] = EXTENDED
    elif min(count, other_count) > MAX_SHORT_WORDS:
        relations[pair] = EXTENDED if measures[pair, 3] > _MIN_KEPT_SHARE else REWORDED
    elif max(own_count, their_count) > _MAX_SWAPPED_WORDS:
        relations[pair] = REWORDED
    else:
        relations[pair] = SWAPPED if measures[pair, 3] > 0.5 else REPLACED


@kernel
def _cosines(vectors: Array, firsts: Array, seconds: Array, out: Array) -> None:
    """Write each pair's cosine, or 0 if it is negative, summing in the same order everywhere."""
    for pair in range(len(firsts)):
        total = 0.0
        for place in range(vectors.shape[1]):
            total += vectors[firsts[pair], place] * vectors[seconds[pair], place]
        out[pair] = max(total, 0.0) if total else np.nan
