"""The texts and digests of an index, in blocks that additions leave untouched.

Blocks are merged as segments are, so there are few. A collection shares them with those that are
made from it by adding, so what any thread computes for a block serves all later states.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, slices_by_weight, string_buffers
from docsim.core.lazy import Caching, lazy
from docsim.core.monitor import stage
from docsim.core.resources import map_slices
from docsim.lsh.banding import Digests
from docsim.lsh.digest_table import DigestTable
from docsim.lsh.minhash import CACHED_TEXT_BYTES, JaccardDigester
from docsim.text.hashes import AUTO_SAMPLE, word_counts

_BYTES_PER_TASK = 8 * CACHED_TEXT_BYTES
_SHORT_BLOCK, _SHORT_RATIO = 4096, 16


@dataclass(eq=False)
class TextBlock(Caching):
    """The texts of a run of consecutive documents, with what is computed from them on first use."""

    texts: pa.Array = field(repr=False)
    digester: JaccardDigester
    threads: int | None

    _pickled = ("digests",)

    def __len__(self) -> int:
        return len(self.texts)

    @lazy
    def digests(self) -> Digests:
        parts, texts, digest = [], self.texts, self.digester.digest
        with stage("Hashing", len(texts)) as advance:
            for part in map_slices(lambda rows: digest(texts[rows]), _tasks(texts), self.threads):
                parts.append(part)
                advance(len(part.keys))
        return Digests.concatenate(parts)

    @lazy
    def table(self) -> DigestTable:
        return DigestTable(self.digests)

    @lazy
    def lengths(self) -> Array:
        """The numbers of words in the first texts that are not blank, for the shingle `auto`."""
        lengths = np.empty(0, np.int64)
        for texts in batches(self.texts):
            if len(lengths) >= AUTO_SAMPLE:
                break
            lengths = np.concatenate([lengths, word_counts(texts, self.digester.rules)])
        return lengths

    def with_digests(self, digests: Digests) -> "TextBlock":
        """Give a new block the digests that are known already, and return it."""
        self.digests = digests
        return self


def with_block(blocks: Sequence[TextBlock], new: TextBlock) -> tuple[TextBlock, ...]:
    """Append a block, and merge until each is at least twice as long as the next.

    Short blocks differ by more, since they are cheap to merge and a match pays for each block.
    """
    kept, size = len(blocks), len(new)
    while kept and len(blocks[kept - 1]) < max(2 * size, min(_SHORT_RATIO * size, _SHORT_BLOCK)):
        kept, size = kept - 1, size + len(blocks[kept - 1])
    if len(parts := [*blocks[kept:], new]) > 1:
        joined = TextBlock(pa.concat_arrays([it.texts for it in parts]), new.digester, new.threads)
        new = joined.with_digests(Digests.concatenate([it.digests for it in parts]))
    return (*blocks[:kept], new)


def batches(texts: pa.Array) -> Iterator[pa.Array]:
    """Yield the texts in batches for hashing. No texts give one empty batch."""
    return (texts[rows] for rows in _tasks(texts))


def _tasks(texts: pa.Array) -> list[slice]:
    return slices_by_weight(string_buffers(texts)[1], _BYTES_PER_TASK) or [slice(0, 0)]
