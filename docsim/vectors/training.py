"""Training word vectors on the user's own texts, with gensim."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import slices_by_weight, string_buffers
from docsim.core.monitor import Advance, stage, warn
from docsim.errors import DataError
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import tokenize
from docsim.vectors.counts import count_words
from docsim.vectors.files import GENSIM_SUFFIXES

_MAX_SENTENCE_LENGTH = 10_000  # gensim drops the words beyond
_BATCH_BYTES = 1 << 20
_BUCKETS_PER_WORD, _MAX_BUCKETS = 20, 2_000_000


@dataclass(frozen=True)
class _Sentences:
    """The texts' tokens for gensim, tokenised again in each pass so that they need no memory."""

    texts: pa.Array
    rules: TextRules
    advance: Advance

    def __iter__(self) -> Iterator[list[str]]:
        for rows in slices_by_weight(string_buffers(self.texts)[1], _BATCH_BYTES):
            tokens = tokenize(self.texts[rows], self.rules)
            for words in map(tokens.words, range(tokens.size)):
                for start in range(0, len(words), _MAX_SENTENCE_LENGTH):
                    yield words[start : start + _MAX_SENTENCE_LENGTH]
            self.advance(tokens.size)


def train(
    texts: pa.Array,
    *,
    model: str,
    dimensions: int,
    window: int,
    min_count: int,
    epochs: int,
    seed: int,
    workers: int,
    rules: TextRules = STANDARD,
) -> Any:
    """Train a skip-gram `word2vec` or `fasttext` model. With one worker it is reproducible."""
    from gensim.models import FastText, Word2Vec

    counts = count_words(texts, rules, threads=workers).rows
    words = int(np.count_nonzero(np.bincount(counts.indices, counts.values) >= min_count))
    if not words:
        raise DataError(
            f"No word occurs {min_count} times or more, so there is nothing to train. "
            "Lower `--min-count`, or give more text."
        )
    buckets = min(_BUCKETS_PER_WORD * words, _MAX_BUCKETS)
    kind, extra = (FastText, {"bucket": buckets}) if model == "fasttext" else (Word2Vec, {})
    with stage("Training", len(texts) * (epochs + 1)) as advance:
        return kind(
            _Sentences(texts, rules, advance),
            vector_size=dimensions,
            window=window,
            min_count=min_count,
            epochs=epochs,
            sg=1,
            seed=seed,
            workers=workers,
            **extra,
        )


def write_vectors(model: Any, file: IO[bytes], suffix: str) -> None:
    """Write a trained model in the format that a file name's suffix stands for."""
    keyed = model.wv
    has_ngrams = hasattr(keyed, "vectors_ngrams")
    if suffix in GENSIM_SUFFIXES:
        keyed.save(file)
    elif suffix == ".bin" and has_ngrams:
        from gensim.models.fasttext import save_facebook_model

        save_facebook_model(model, file)
    else:
        if has_ngrams:
            warn("A text file holds whole words only. For fastText's n-grams too, name it .bin.")
        file.write(f"{len(keyed)} {keyed.vector_size}\n".encode())
        for word, vector in zip(keyed.index_to_key, keyed.vectors, strict=True):
            if suffix == ".bin":
                numbers = vector.astype("<f4").tobytes()
            else:
                numbers = " ".join(map(str, vector)).encode()
            file.write(word.encode() + b" " + numbers + b"\n")
