"""Texts as WMD's input: bags of known words, with unit vectors and masses of a fixed sum."""

import math
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, read_only
from docsim.core.kernels.jit import kernel
from docsim.core.monitor import warn
from docsim.methods import MAX_WORDS
from docsim.vectors.counts import Counts, Vocabulary
from docsim.vectors.weights import make_unit
from docsim.vectors.words import WordVectors
from docsim.wmd.costs import UNIT_COST

TEXT_MASS = math.lcm(*range(1, 27))
"""The mass of every text, about 2**35. Short texts divide it evenly, so they tie exactly."""
UNIT_TOTAL = TEXT_MASS * UNIT_COST
"""The solver's total for a distance of 1."""

_EXAMPLES = 5

NO_WORD = "no known word (stop words do not count)"
TOO_LONG = f"too long, as the limit is {MAX_WORDS:,} distinct words; split such texts"


class Entries(NamedTuple):
    """The words and masses of a batch of texts, as flat arrays for kernels.

    Text `i` is the entries `offsets[i]:offsets[i + 1]`, by ascending word.
    """

    offsets: Array  # int64
    words: Array  # int32: rows of `vectors`
    masses: Array  # int64
    vectors: Array  # float32, of length 1


class Bags(NamedTuple):
    """The bags of words of a batch of texts, with counts of the unknown words left out."""

    entries: Entries
    vocabulary: Vocabulary  # of the known words
    sizes: Array  # each text's distinct known words
    is_measurable: Array
    unknown: Vocabulary  # commonest first
    unknown_count: int
    word_count: int

    @staticmethod
    def of(counts: Counts, table: WordVectors, weights: Array) -> "Bags":
        """Build bags from word counts, given a weight for each of their columns."""
        vectors, is_known = table.lookup(counts.vocabulary.words)
        rows, vocabulary = counts.keep_columns(is_known)
        masses = np.empty(len(rows.indices), np.int64)
        offsets, words, repeats = map(read_only, rows[:3])
        _distribute_mass(offsets, words, repeats, weights[is_known], masses)
        vectors = make_unit(vectors if is_known.all() else vectors[is_known])
        occurrences = np.bincount(counts.rows.indices, counts.rows.values, counts.rows.columns)
        unknown = np.flatnonzero(~is_known)
        sizes = np.diff(offsets)
        return Bags(
            Entries(offsets, words, read_only(masses), read_only(vectors)),
            vocabulary,
            sizes,
            (sizes > 0) & (sizes <= MAX_WORDS),
            counts.vocabulary.take(unknown[np.argsort(-occurrences[unknown], kind="stable")]),
            int(occurrences[unknown].sum()),
            int(occurrences.sum()),
        )

    def bag(self, row: int) -> tuple[Array, Array]:
        """Return the words and masses of one text."""
        offsets, words, masses, _ = self.entries
        entries = slice(offsets[row], offsets[row + 1])
        return words[entries], masses[entries]

    def report(self, texts: str) -> None:
        """Warn of unknown words and unmeasurable texts. `texts` is the message's plural noun."""
        if self.unknown_count:
            examples = ", ".join(word[:30] for word in words_of(self.unknown, _EXAMPLES))
            warn(
                f"WMD leaves out {self.unknown_count:,} unknown of the {self.word_count:,} words "
                f"in the {texts}: no vector for {examples}"
                + (", ..." if len(self.unknown.hashes) > _EXAMPLES else ".")
            )
        for is_faulty, fault in ((self.sizes == 0, NO_WORD), (self.sizes > MAX_WORDS, TOO_LONG)):
            if count := np.count_nonzero(is_faulty):
                warn(f"No WMD for {count:,} of {len(self.sizes):,} {texts}: {fault}.")


def words_of(vocabulary: Vocabulary, most: int | None = None) -> list[str]:
    assert vocabulary.words is not None
    words: list[str] = vocabulary.words[:most].to_pylist()
    return words


@kernel
def _distribute_mass(
    offsets: Array, words: Array, counts: Array, weights: Array, masses: Array
) -> None:
    """Divide each text's mass among its words. Rounding the running sums keeps the total exact."""
    for row in range(len(offsets) - 1):
        whole, running, given = 0.0, 0.0, 0
        for entry in range(offsets[row], offsets[row + 1]):
            whole += counts[entry] * weights[words[entry]]
        for entry in range(offsets[row], offsets[row + 1]):
            running += counts[entry] * weights[words[entry]]
            masses[entry] = int(running / whole * TEXT_MASS + 0.5) - given
            given += masses[entry]
