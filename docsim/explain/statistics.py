"""`docsim.stats`: the size and shape of a corpus, in one pass and fixed memory.

Lengths go into a histogram. Distinct texts and words are counted by HyperLogLog: we fill the
registers, and datasketch estimates the count from them.
"""

import math
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.kernels.intrinsics import count_ones, folded_product
from docsim.core.kernels.jit import kernel
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, thread_count
from docsim.duplicates.candidates import is_blank
from docsim.execution.context import RunContext
from docsim.io import Batch, array_from_values, writes_skipped
from docsim.options import Columns, Data, FilePath, Normalization, OnError, RunOptions, Size
from docsim.results import Result
from docsim.text.hashes import fingerprint, hash_words
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize

QUANTILES = {"p5": 5, "p25": 25, "median": 50, "p75": 75, "p95": 95, "p99": 99}

_LENGTH_BITS = 11
EXACT_LENGTHS = 1 << _LENGTH_BITS
"""Lengths below this are exact. Longer ones keep their leading bits, losing under 0.1%."""

PRECISION = 16  # HyperLogLog has 2 ** PRECISION registers
STANDARD_ERROR = 1.04 / math.sqrt(1 << PRECISION)

_MIXER = np.uint64(0xD1342543DE82EF95)


@dataclass(frozen=True, kw_only=True)
class Stats(Result):
    """The result of `stats`. Blank documents count in `documents` and `blank` only.

    Attributes:
        skipped: the bad rows passed over under `on_error="skip"`.
        characters, words: the totals. A word is a token, so in Chinese a character.
        distinct_texts, distinct_words: estimates with a standard error of 0.4%. What the text
            rules ignore makes no difference.
        lengths: for `characters` and for `words`, the `min`, `p5`, `p25`, `median`, `p75`, `p95`,
            `p99`, `max` and `mean` of a document; None if there is none. Quantiles are exact up
            to 2,048, and less than 0.1% too low beyond.
    """

    documents: int
    blank: int
    skipped: int
    characters: int
    words: int
    distinct_texts: int
    distinct_words: int
    lengths: dict[str, dict[str, float | None]] = field(repr=False)

    @property
    def summary(self) -> dict[str, Any]:
        """Every figure, as `docsim stats --json` prints it."""
        return asdict(self)

    def to_arrow(self) -> pa.Table:
        """Return one row a figure: `statistic, value`. Lengths are named as in `median_words`."""
        figures = {name: value for name, value in self.summary.items() if name != "lengths"}
        for unit, lengths in self.lengths.items():
            figures |= {f"{name}_{unit}": value for name, value in lengths.items()}
        columns = [array_from_values(list(figures)), array_from_values(list(figures.values()))]
        return pa.Table.from_arrays(columns, ["statistic", "value"])


@writes_skipped
def stats(
    documents: Data,
    *,
    normalize: Normalization = "standard",
    text: Columns | None = None,
    id: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
) -> Stats:
    """Count the documents, characters and words of a corpus, and describe its lengths.

    The documents, `normalize`, `threads` and the options of reading are as for `dedupe`.

    >>> found = stats(["The red kite.", "the RED kite", "A heron waits, and waits.", ""])
    >>> found.blank, found.distinct_texts, found.distinct_words, found.lengths["words"]["max"]
    (1, 2, 7, 5)
    """
    options = RunOptions.of(locals())
    threads, count = thread_count(threads), partial(_tally, rules=TextRules(normalize))
    rows = filled = 0
    characters, words = Lengths(), Lengths()
    seen = np.stack([registers_of(np.empty(0, np.uint64))] * 2)
    with RunContext(options) as context:
        corpus = context.open_inputs(documents, citations=False).corpus
        with stage("Counting", corpus.size) as advance:
            for tally in ordered_map(count, corpus.batches(once=True), threads):
                rows, filled = rows + tally.rows, filled + len(tally.words)
                characters.add(tally.characters)
                words.add(tally.words)
                np.maximum(seen, tally.registers, out=seen)
                advance(tally.size)
    return Stats(
        documents=rows,
        blank=rows - filled,
        skipped=corpus.skipped,
        characters=characters.total,
        words=words.total,
        distinct_texts=min(_count_distinct(seen[0]), filled),
        distinct_words=min(_count_distinct(seen[1]), words.total),
        lengths={"characters": characters.describe(), "words": words.describe()},
    )


class _Tally(NamedTuple):
    """The counts of one batch."""

    rows: int
    size: int
    characters: Array  # the length of each document that is not blank
    words: Array
    registers: Array  # HyperLogLog's: one row for texts, and one for words


def _tally(batch: Batch, rules: TextRules) -> _Tally:
    tokens = tokenize(batch.texts, rules)
    prints, words = fingerprint(batch.texts, tokens), hash_words(tokens)
    filled, characters = ~is_blank(prints), np.empty(len(batch), np.int64)
    _count_characters(*string_buffers(batch.texts), characters)
    registers = np.stack([registers_of(_scrambled(it)) for it in (prints[filled, 1], words.values)])
    word_counts = np.diff(words.offsets)
    return _Tally(len(batch), batch.size, characters[filled], word_counts[filled], registers)


@kernel
def _count_characters(data: Array, bounds: Array, counts: Array) -> None:
    """Count the characters of each UTF-8 string: its bytes that are not continuation bytes."""
    for row in range(len(counts)):
        count = 0
        for position in range(bounds[row], bounds[row + 1]):
            count += data[np.uint64(position)] & 0xC0 != 0x80
        counts[row] = count


class Lengths:
    """A histogram of lengths in fixed memory, with one row of bins for each power of two."""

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
        """Return the minimum, the nearest-rank quantiles, the maximum and the mean.

        All are None if no length was added.
        """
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


def registers_of(hashes: Array) -> Array:
    """Return the HyperLogLog registers of uint64 hashes. Registers merge by their maximum."""
    registers = np.zeros(1 << PRECISION, np.int8)
    _fill(np.ascontiguousarray(hashes), registers)
    return registers


def _scrambled(hashes: Array) -> Array:
    """Mix hashes again, since those of serial numbers keep a pattern that biases the count."""
    mixed = hashes.copy()
    _scramble(mixed)
    return mixed


def _count_distinct(registers: Array) -> int:
    """Estimate the number of distinct hashes from their HyperLogLog registers."""
    from datasketch import HyperLogLogPlusPlus

    return round(float(HyperLogLogPlusPlus(reg=registers).count()))


@kernel
def _scramble(hashes: Array) -> None:
    for index in range(len(hashes)):
        hashes[index] = folded_product(folded_product(hashes[index], _MIXER), _MIXER)


@kernel
def _fill(hashes: Array, registers: Array) -> None:
    """Raise each hash's register to one more than the hash's count of leading zeros."""
    for value in hashes:
        slot, rest = value & np.uint64(len(registers) - 1), value >> np.uint64(PRECISION)
        for step in range(6):  # set every bit below the highest, so that they count its place
            rest |= rest >> np.uint64(1 << step)
        registers[slot] = max(registers[slot], 65 - PRECISION - count_ones(rest))
