"""The shingles that containment compares. A text too short to judge has none."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, slices_by_weight, string_buffers
from docsim.core.kernels.jit import kernel
from docsim.lsh.minhash import CACHED_TEXT_BYTES
from docsim.methods import MIN_CONTAINED_WORDS
from docsim.text.hashes import Hashes, Shingle, distinct, fingerprint
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import KIND_SHIFT, SPACE, WHOLE_TOKEN, Tokens, character_table, tokenize

# In scripts without spaces each character is a token, and about two of them make a word.
_CHARACTERS_PER_WORD = 2


@dataclass(frozen=True)
class Shingler:
    """Turns texts into fingerprints and shingles."""

    shingle: Shingle
    rules: TextRules = STANDARD

    @property
    def min_shingles(self) -> int:
        """The least number of distinct shingles in a judged text. Repeating a word adds none."""
        return max(1, MIN_CONTAINED_WORDS - self.shingle.size + 1)

    def examine(self, texts: pa.Array) -> tuple[Array, Hashes, Array]:
        """Return each text's fingerprint, its shingles in order, and whether it is long enough."""
        tokens = tokenize(texts, self.rules)
        return fingerprint(texts, tokens), *self._judge(tokens)

    def hashes(self, tokens: Tokens) -> Hashes:
        """Return each text's shingles in order; none unless it is long enough."""
        return only_rows(*self._judge(tokens))

    def sets(self, texts: pa.Array) -> Hashes:
        """Return each text's distinct shingles, ascending; none unless it is long enough."""
        return distinct(self.hashes(tokenize(texts, self.rules)))

    def _judge(self, tokens: Tokens) -> tuple[Hashes, Array]:
        shingles, is_judged = self.shingle.hashes(tokens), np.empty(tokens.size, bool)
        units = self.shingle.size if self.shingle.unit == "word" else 0
        _have_words(tokens, character_table(self.rules).entries, units, is_judged)
        _have_distinct(*shingles, np.empty(self.min_shingles, np.uint64), is_judged)
        return shingles, is_judged


def in_pieces(texts: pa.Array) -> list[pa.Array]:
    """Cut texts into runs that fit in the processor's cache."""
    return [texts[rows] for rows in slices_by_weight(string_buffers(texts)[1], CACHED_TEXT_BYTES)]


def only_rows(hashes: Hashes, is_wanted: Array) -> Hashes:
    """Return the hashes with the unwanted rows emptied."""
    if is_wanted.all():
        return hashes
    sizes = np.diff(hashes.offsets)
    offsets = np.append(0, np.cumsum(sizes * is_wanted))
    return Hashes(hashes.values[np.repeat(is_wanted, sizes)], offsets)


@kernel
def _have_words(tokens: Tokens, table: Array, min_tokens: int, enough: Array) -> None:
    """Set `enough` for the texts with `MIN_CONTAINED_WORDS` words and `min_tokens` tokens."""
    data, bounds = tokens
    for row in range(len(enough)):
        position, count, length = bounds[row], 0, 0
        enough[row] = False
        while position < bounds[row + 1] and not enough[row]:
            lead = int(np.int64(data[position]))
            code = lead if lead < 0x80 else 0  # a symbol, under `strict`, weighs as a character
            if lead >= 0xE0:  # no script without spaces has shorter characters
                code = lead & 0x0F
                for following in range(1, 3 + (lead >= 0xF0)):
                    code = code << 6 | data[position + following] & 0x3F
            is_character = table[code] >> KIND_SHIFT & 7 == WHOLE_TOKEN
            count, length = count + 1, length + (1 if is_character else _CHARACTERS_PER_WORD)
            while data[position] != SPACE:
                position += 1
            position += 1
            enough[row] = (
                count >= min_tokens and length >= MIN_CONTAINED_WORDS * _CHARACTERS_PER_WORD
            )


@kernel
def _have_distinct(values: Array, bounds: Array, seen: Array, enough: Array) -> None:
    """Clear `enough` for the rows that have too few distinct values to fill `seen`."""
    for row in range(len(enough)):
        position, count = bounds[row], 0
        while position < bounds[row + 1] and count < len(seen):
            is_new = True
            for earlier in range(count):
                is_new &= seen[earlier] != values[position]
            seen[count] = values[position]
            position, count = position + 1, count + is_new
        enough[row] &= count == len(seen)
