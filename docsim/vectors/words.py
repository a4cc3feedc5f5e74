"""Word vectors: tables of whole words, of words and character n-grams, and of word pieces."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property, partial
from hashlib import blake2b
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import (
    Array,
    Rows,
    offsets_from_sizes,
    read_only,
    string_buffers,
    strings_from_list,
)
from docsim.core.lazy import Caching
from docsim.errors import DataError
from docsim.old_pickles import support_old_pickles
from docsim.text.hashes import fingerprint
from docsim.text.rules import STANDARD, VERSION_1, TextRules
from docsim.text.tokens import tokenize
from docsim.vectors.counts import Vocabulary
from docsim.vectors.pieces import MAX_WORD_LENGTH, Pieces, add_halves
from docsim.vectors.state import State
from docsim.vectors.weights import weighted_sums

DEFAULT_NAME = "wordllama-l2-supercat-256"
NO_DEFAULT_VECTORS = (
    "The default word vectors are not installed. To get them, run: pip install "
    "wordllama==0.4.0.post1 (on Linux for ARM and on Python 3.14, that needs a C++ compiler)."
)
_DEFAULT_FILES = (
    "weights/l2_supercat_256.safetensors",
    "tokenizers/l2_supercat_tokenizer_config.json",
)


class WordVectors(Caching, ABC):
    """The base of tables of word vectors. `load_word_vectors` makes one from a file or object."""

    kind: str

    def __init__(self, name: str, arrays: dict[str, Array]) -> None:
        self.name = name
        self.arrays = arrays

    def __len__(self) -> int:
        return len(self.arrays["table"])

    @property
    def dimensions(self) -> int:
        return int(self.arrays["table"].shape[1])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the content in 32 hex digits, independent of the file's name and format."""
        digest = blake2b(self.kind.encode(), digest_size=16)
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def lookup(self, words: pa.Array | Sequence[str]) -> tuple[Array, Array]:
        """Return the float32 vectors of tokens, not normalised, and a mask of the known ones.

        An unknown word gets zeros, and a word whose vector is zero counts as unknown.
        """
        vectors = self._vectors(words if isinstance(words, pa.Array) else strings_from_list(words))
        return vectors, np.asarray(vectors.any(axis=1))

    def state(self) -> State:
        settings = {"kind": self.kind, "name": self.name, "fingerprint": self.fingerprint}
        return State({**settings, "dimensions": self.dimensions}, self.arrays)

    @staticmethod
    def from_state(state: State) -> "WordVectors":
        settings = state.settings
        if settings["kind"] == DefaultVectors.kind:
            if default_vectors().fingerprint != settings["fingerprint"]:
                raise DataError(
                    "The installed default word vectors are not those the index was built with. "
                    "Install the wordllama release that docsim requires, or build the index again."
                )
            return default_vectors()
        if settings["kind"] == PieceTable.kind:
            vectors: WordVectors = PieceTable(settings["name"], state.arrays)
        else:
            table = {kind.kind: kind for kind in (WordTable, NgramTable)}[settings["kind"]]
            vectors = table(settings["name"], state.arrays, TextRules.recorded_in(settings))
        vectors.fingerprint = settings["fingerprint"]
        return vectors

    @abstractmethod
    def _vectors(self, words: pa.Array) -> Array: ...


class WordTable(WordVectors):
    """A table of whole words, keyed by their tokens under the text rules."""

    kind = "words"

    def __init__(self, name: str, arrays: dict[str, Array], rules: TextRules = STANDARD) -> None:
        super().__init__(name, arrays)
        self.rules = rules

    @staticmethod
    def arrange(keys: Sequence[str], table: Array, rules: TextRules = STANDARD) -> dict[str, Array]:
        """Return a table's arrays. Of `cat`, `Cat` and `cat.` the plainest wins, then the first."""
        strings = strings_from_list(keys)
        tokens = tokenize(strings, rules)
        hashes = fingerprint(strings, tokens)[:, 0]
        is_cased = np.fromiter((key != key.casefold() for key in keys), bool, len(keys))
        # Measured by rules under which a dotless i or an accent makes no key shorter.
        plain = tokenize(strings, VERSION_1)
        is_trimmed = np.diff(plain.offsets) != np.diff(string_buffers(strings)[1]) + 1
        preferred = np.lexsort([is_cased, is_trimmed])
        distinct, firsts = np.unique(hashes[preferred], return_index=True)
        return {"keys": distinct, "table": np.asarray(table, np.float32)[preferred[firsts]]}

    def state(self) -> State:
        return State({**super().state().settings, "text_rules": self.rules.state()}, self.arrays)

    def _vectors(self, words: pa.Array) -> Array:
        rows = self._rows(words, self.rules)
        if self.rules.is_strict:  # many tables have lower case only
            rows = np.where(rows < 0, self._rows(words, STANDARD), rows)
        vectors: Array = self.arrays["table"][rows]
        vectors[rows < 0] = 0
        return vectors

    def _rows(self, words: pa.Array, rules: TextRules) -> Array:
        hashes = fingerprint(words, tokenize(words, rules))[:, 0]
        return Vocabulary(self.arrays["keys"], None).find(hashes)


class NgramTable(WordTable):
    """A fastText table, in which an unknown word is the mean of its character n-grams."""

    kind = "ngrams"

    def _vectors(self, words: pa.Array) -> Array:
        vectors = super()._vectors(words)
        ngrams, (shortest, longest) = self.arrays["ngrams"], self.arrays["ngram_sizes"].tolist()
        for row in np.flatnonzero(~vectors.any(axis=1)).tolist():
            from gensim.models.fasttext import ft_ngram_hashes

            word = words[row].as_py()[:MAX_WORD_LENGTH]
            if buckets := ft_ngram_hashes(word, shortest, longest, len(ngrams)):
                vectors[row] = ngrams[buckets].mean(axis=0)
        return vectors


class PieceTable(WordVectors):
    """A table of word pieces. A word is the sum of its pieces under a Hugging Face tokeniser."""

    kind = "pieces"

    def __reduce__(self) -> tuple[Any, ...]:
        return PieceTable, (self.name, self.arrays)

    @cached_property
    def splitter(self) -> Any:
        from tokenizers import Tokenizer

        splitter = Tokenizer.from_buffer(self.arrays["tokenizer"].tobytes())
        splitter.no_padding()
        splitter.no_truncation()
        return splitter

    def _split(self, words: pa.Array) -> tuple[Array, Array]:
        """Return the pieces of all words, concatenated, and the offsets of each word's pieces."""
        encode = partial(self.splitter.encode, add_special_tokens=False)
        try:
            pieces = [encode(word[:MAX_WORD_LENGTH]).ids for word in words.to_pylist()]
        except Exception as error:  # tokenizers raises a bare one if it has no unknown piece
            raise DataError(f"The tokeniser of {self.name} cannot split a word: {error}.") from None
        offsets = offsets_from_sizes(np.fromiter(map(len, pieces), np.int64, len(pieces)))
        return np.fromiter(chain.from_iterable(pieces), np.int64, offsets[-1]), offsets

    def _vectors(self, words: pa.Array) -> Array:
        pieces, offsets = self._split(words)
        owners = np.arange(len(words)).repeat(offsets[1:] - offsets[:-1])
        return self._sums(np.sort(owners << 32 | pieces) & 0xFFFFFFFF, offsets)

    def _sums(self, pieces: Array, offsets: Array) -> Array:
        """Add up each word's pieces, which must be ascending."""
        used, indices = np.unique(pieces, return_inverse=True)
        table = self.arrays["table"]
        return weighted_sums(
            Rows.from_sparse(offsets, indices, np.ones(len(pieces)), len(used)),
            lambda block: table[used[block]].astype(np.float32),
            self.dimensions,
            threads=1,
        )


class DefaultVectors(PieceTable):
    """The table in WordLlama's wheel. It is installed, so only its fingerprint is ever saved."""

    kind = "default"

    def __reduce__(self) -> tuple[Any, ...]:
        return default_vectors, ()

    def state(self) -> State:
        return State(super().state().settings, {})

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces.read(self.arrays["tokenizer"].tobytes())

    def _split(self, words: pa.Array) -> tuple[Array, Array]:
        return self._pieces.split(words)

    def _sums(self, pieces: Array, offsets: Array) -> Array:
        sums = np.zeros((len(offsets) - 1, self.dimensions), np.float32)
        add_halves(read_only(self.arrays["table"].view(np.uint16)), pieces, offsets, sums)
        return sums


def _default_files() -> list[Path]:
    """Return the paths of wordllama's table and tokeniser, or none if either is missing."""
    package = find_spec("wordllama")
    if not (package and package.origin):
        return []
    files = [Path(package.origin).parent / name for name in _DEFAULT_FILES]
    return files if all(file.is_file() for file in files) else []


def has_default_vectors() -> bool:
    """Return whether the default vectors are installed. Some platforms have no wordllama wheel."""
    return bool(_default_files())


@cache
def default_vectors() -> WordVectors:
    """Load the default vectors from their files: wordllama imports slowly, and goes online."""
    from safetensors.numpy import load_file

    if not has_default_vectors():
        raise DataError(
            f"{NO_DEFAULT_VECTORS} To do without them, use `--method tfidf` or name other "
            "`--vectors`."
        )
    table, splitter = _default_files()
    arrays = {
        "table": load_file(table)["embedding.weight"],
        "tokenizer": np.fromfile(splitter, "u1"),
    }
    return DefaultVectors(DEFAULT_NAME, arrays)


def read_model2vec(folder: Path) -> WordVectors:
    """Read a folder saved by Model2Vec, or by Sentence Transformers' static embedding module."""
    from safetensors.numpy import load_file

    homes = [home for home in (folder, folder / "0_StaticEmbedding") if _is_model2vec(home)]
    if not homes:
        raise DataError(
            f"{folder} is not a Model2Vec folder: it needs model.safetensors and tokenizer.json."
        )
    try:
        tensors = load_file(homes[0] / "model.safetensors")
        table = tensors["embeddings" if "embeddings" in tensors else "embedding.weight"]
        table = table[tensors.get("mapping", slice(None))].astype(np.float32)
        table *= tensors.get("weights", np.ones(1, np.float32))[:, None]
        description = np.fromfile(homes[0] / "tokenizer.json", np.uint8)
        vectors = PieceTable(folder.resolve().name, {"table": table, "tokenizer": description})
        pieces = vectors.splitter.get_vocab()
        model = json.loads(description.tobytes())["model"]
    except Exception as error:  # both libraries raise bare exceptions
        raise DataError(f"{folder} cannot be read as a Model2Vec model: {error!r}.") from None
    if max(pieces.values(), default=0) >= len(table) or not np.isfinite(table).all():
        raise DataError(f"{folder} lacks a finite vector for some of its tokeniser's pieces.")
    # The stand-in for unknown pieces would make all unknown words alike.
    unknown = pieces.get(model.get("unk_token"), model.get("unk_id"))
    if unknown is not None:
        table[unknown] = 0
    return vectors


def _is_model2vec(folder: Path) -> bool:
    return (folder / "model.safetensors").is_file() and (folder / "tokenizer.json").is_file()


support_old_pickles(__name__)
