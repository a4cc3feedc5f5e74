"""`docsim.stats`: the size and shape of a corpus, in one pass and fixed memory."""

from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.kernels.jit import kernel
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, thread_count
from docsim.duplicates.candidates import is_blank
from docsim.errors import require_keywords
from docsim.explain.distinct import count_distinct, registers_of, scrambled
from docsim.explain.lengths import Lengths
from docsim.explain.tables import Tabular, table_of
from docsim.io import Batch, Corpus, ReadOptions, writes_skipped
from docsim.text.hashes import fingerprint, hash_words
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize


@dataclass(frozen=True, kw_only=True)
class Stats(Tabular):
    """Facts of a corpus. Blank documents count in `documents` and `blank` only.

    Attributes:
        skipped: the bad rows passed over under `on_error="skip"`.
        characters, words: in all documents. A word is a token, so in Chinese a character.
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
        """One row a figure: `statistic, value`. Lengths have names such as `median_words`."""
        rows = [(name, value) for name, value in self.summary.items() if name != "lengths"]
        for unit, figures in self.lengths.items():
            rows += [(f"{name}_{unit}", value) for name, value in figures.items()]
        return table_of(["statistic", "value"], rows)


@writes_skipped
def stats(
    documents: Any,
    *,
    normalize: str = "standard",
    threads: int | None = None,
    **reading: Unpack[ReadOptions],
) -> Stats:
    """Count a corpus. `documents`, `normalize` and the options of reading are those of `dedupe`.

    >>> found = stats(["The red kite.", "the RED kite", "A heron waits, and waits.", ""])
    >>> found.blank, found.distinct_texts, found.distinct_words, found.lengths["words"]["max"]
    (1, 2, 7, 5)
    """
    require_keywords("stats", reading, ReadOptions)
    threads, count = thread_count(threads), partial(_tally, rules=TextRules(normalize))
    rows = filled = 0
    characters, words = Lengths(), Lengths()
    seen = np.stack([registers_of(np.empty(0, np.uint64))] * 2)
    with (
        Corpus(documents, reading, threads=threads) as corpus,
        stage("Counting", corpus.size) as advance,
    ):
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
        distinct_texts=min(count_distinct(seen[0]), filled),
        distinct_words=min(count_distinct(seen[1]), words.total),
        lengths={"characters": characters.describe(), "words": words.describe()},
    )


class _Tally(NamedTuple):
    rows: int
    size: int
    characters: Array  # of each document that is not blank
    words: Array
    registers: Array  # of the texts, and of the words


def _tally(batch: Batch, rules: TextRules) -> _Tally:
    tokens = tokenize(batch.texts, rules)
    prints, words = fingerprint(batch.texts, tokens), hash_words(tokens)
    filled, characters = ~is_blank(prints), np.empty(len(batch), np.int64)
    _count_characters(*string_buffers(batch.texts), characters)
    registers = np.stack([registers_of(scrambled(it)) for it in (prints[filled, 1], words.values)])
    word_counts = np.diff(words.offsets)
    return _Tally(len(batch), batch.size, characters[filled], word_counts[filled], registers)


@kernel
def _count_characters(data: Array, bounds: Array, counts: Array) -> None:
    for row in range(len(counts)):
        count = 0
        for position in range(bounds[row], bounds[row + 1]):
            count += data[np.uint64(position)] & 0xC0 != 0x80
        counts[row] = count
