"""Representations: the settings, and the model that they give when fitted on some texts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows, strings_from_list
from docsim.core.lazy import Caching
from docsim.core.monitor import warn
from docsim.encoders.encoder import Encoder, Role
from docsim.errors import UsageError, require_choice, require_embedding_column
from docsim.methods import METHODS, Method, MethodSpec
from docsim.old_pickles import support_old_pickles
from docsim.options import MIX
from docsim.text.rules import STANDARD, TextRules
from docsim.vectors.batches import TermFrequencies, VectorSum, stacked, widened
from docsim.vectors.blocks import join_blocks, weigh_terms, with_new_columns, with_remainder
from docsim.vectors.counts import Counts, Vocabulary, count_words
from docsim.vectors.embeddings import as_embeddings, as_encoder, encode, require_same_encoder
from docsim.vectors.files import load_word_vectors
from docsim.vectors.language import (
    DEFAULT_STEM,
    StopWords,
    StopWordsOption,
    load_stop_words,
    require_language,
)
from docsim.vectors.state import State, prefixed, section
from docsim.vectors.weights import inverse_frequencies, make_unit, weighted_sums
from docsim.vectors.words import WordVectors


class Features(NamedTuple):
    """The word counts and user-supplied embeddings of texts. They do not depend on the corpus."""

    counts: Counts
    embeddings: Array  # float32: the user's own vectors as given, else of shape (texts, 0)

    def take(self, rows: Array | slice) -> "Features":
        return Features(self.counts.take(rows), self.embeddings[rows])

    @staticmethod
    def concatenate(parts: Sequence["Features"]) -> "Features":
        return Features(
            Counts.concatenate([part.counts for part in parts]),
            stacked([part.embeddings for part in parts]),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Representation(Caching):
    """The settings by which texts become vectors.

    Attributes:
        vectors: word vectors, as `load_word_vectors` takes them.
        mix: the share of TF-IDF in `hybrid`.
        encoder: a model's name or folder, which becomes an `Encoder`; or a function, or an object
            with `encode`, from a list of texts to their vectors.
        embedding_column: where the caller finds the vectors that it passes as `embeddings`.
        stem: under BM25, the language of the stemmer, or `none`.
        center: whether to subtract the corpus's mean from means of word vectors.
    """

    method: str = "hybrid"
    vectors: Any = None
    stop_words: StopWordsOption = None
    mix: float = MIX
    encoder: Any = None
    embedding_column: str | None = None
    stem: str | None = None
    center: bool = True
    rules: TextRules = STANDARD

    def __post_init__(self) -> None:
        with_vectors = [name for name, method in METHODS.items() if method.terms or method.dense]
        require_choice("method", self.method, with_vectors)
        if not isinstance(self.mix, Real) or not 0 <= self.mix <= 1:
            raise UsageError(f"`--mix` must be a number from 0 to 1; got {self.mix!r}.")
        object.__setattr__(self, "encoder", as_encoder(self.encoder))
        require_embedding_column(self.embedding_column)
        if self.row.uses("stem"):
            object.__setattr__(self, "stem", DEFAULT_STEM if self.stem is None else self.stem)
            require_language(self.stem)
        if self.has_own_embeddings and not self.has_dense_part:
            raise UsageError(
                f"The method {self.method} does not use embeddings. Use embedding or hybrid."
            )

    @staticmethod
    def of(spec: MethodSpec, base: "Representation | None" = None) -> "Representation | None":
        """Return the representation that a spec asks for, or None if its method has no vectors.

        Options that the spec leaves open come from `base`, which is returned if nothing differs.
        """
        method = spec.method
        if not (method.terms or method.dense):
            return None
        kept: dict[str, Any] = {"stem": spec.stem}
        if base:
            kept["stop_words"] = base.stop_list.words  # so that no file is read again
            if spec.stem is None and method.uses("stem"):
                kept["stem"] = base.stem
            if base.vectors is not None:
                kept["vectors"] = base.word_vectors
            if not method.dense:
                kept |= {"encoder": None, "embedding_column": None}
        options = kept | spec.options
        if base and spec.encoder is not None:
            options["encoder"] = as_encoder(spec.encoder, base.encoder)
        chosen = replace(base or Representation(), method=method.name, rules=spec.rules, **options)
        # Files are read here, so that a wrong one is refused before the documents are.
        chosen.load()
        return base if base and chosen.is_like(base) else chosen

    @property
    def row(self) -> Method:
        """The method's row of `METHODS`."""
        return METHODS[self.method]

    @property
    def has_dense_part(self) -> bool:
        return self.row.dense

    @property
    def has_sparse_part(self) -> bool:
        """Whether rows hold term weights. Under BM25, which weighs counts itself, they do not."""
        return self.row.terms is not None and self.row.kind == "vectors"

    @property
    def has_own_embeddings(self) -> bool:
        """Whether the dense part comes from an encoder or a column, and not from word vectors."""
        return self.encoder is not None or self.embedding_column is not None

    @property
    def averages_words(self) -> bool:
        return self.has_dense_part and not self.has_own_embeddings

    @cached_property
    def word_vectors(self) -> WordVectors:
        return load_word_vectors(self.vectors, self.rules)

    @cached_property
    def stop_list(self) -> StopWords:
        return load_stop_words(self.stop_words, self.rules)

    def load(self) -> None:
        """Read the files that the settings name now, so that a fault in one shows early."""
        _ = self.stop_list, self._table_in_use
        if isinstance(self.encoder, Encoder):
            _ = self.encoder.fingerprint

    def is_like(self, other: "Representation") -> bool:
        """Return whether this representation gives the same rows as `other`."""
        mine, theirs = (
            (it.method, it.mix, it.stem, it.center, it.encoder, it.embedding_column)
            for it in (self, other)
        )
        tables = {it._table_in_use and it._table_in_use.fingerprint for it in (self, other)}
        return mine == theirs and len(tables) == 1 and self.extracts_like(other)

    def extracts_like(self, other: "Representation") -> bool:
        """Return whether this representation extracts the same `Features` as `other`."""
        mine, theirs = (
            (it.rules, it.stop_list.words, it.has_own_embeddings, it._counts_words)
            for it in (self, other)
        )
        return mine == theirs

    @property
    def _counts_words(self) -> bool:
        return not (self.has_own_embeddings and self.row.is_dense_only)

    @property
    def _table_in_use(self) -> WordVectors | None:
        """The word vectors in use. Named ones always count, since reranking may need them."""
        return self.word_vectors if self.averages_words or self.vectors is not None else None

    def extract(
        self,
        texts: pa.Array,
        embeddings: Any = None,
        *,
        role: Role = "document",
        threads: int | None = None,
    ) -> Features:
        """Count the words of a `large_string` array, and check or compute its embeddings."""
        if embeddings is not None:
            origin = f"Column {self.embedding_column!r}" if self.embedding_column else "embeddings"
            own = as_embeddings(embeddings, len(texts), origin)
        elif self.encoder is not None:
            own = encode(self.encoder, texts, role=role, threads=threads)
        elif self.embedding_column is not None:
            raise UsageError(
                "The documents have embeddings of their own, so these texts need theirs too: give "
                f"rows with the column {self.embedding_column!r} or, in Python, the encoder."
            )
        else:
            own = np.empty((len(texts), 0), np.float32)
        return Features(self.count(texts, threads=threads), own)

    def count(self, texts: pa.Array, *, threads: int | None = None) -> Counts:
        """Count the words of texts, without stop words. The counts are empty if none are needed."""
        if not self._counts_words:
            texts = strings_from_list([""] * len(texts))
        stop_hashes = self.stop_list.hashes if self.stop_list.words else None
        return count_words(texts, self.rules, stop_hashes=stop_hashes, threads=threads)

    def fit(
        self, texts: pa.Array, embeddings: Any = None, *, threads: int | None = None
    ) -> tuple["FittedRepresentation", Rows]:
        """Fit on texts, and return the model and the texts' rows."""
        return self.fit_features(self.extract(texts, embeddings, threads=threads), threads=threads)

    def fit_features(
        self, features: Features, *, threads: int | None = None
    ) -> tuple["FittedRepresentation", Rows]:
        """Fit on extracted features, and return the model and the texts' rows."""
        terms = TermFrequencies.of(features.counts)
        model = self.uncentered(terms, features.embeddings.shape[1])
        weights = model.weigh(features.counts, threads=threads)
        dense = model._directions(features, weights, threads)
        if self.averages_words:
            model = model.with_center(VectorSum.of(dense), terms)
        sparse = weights._replace(columns=weights.columns + 1)
        return model, model._join(sparse, dense)

    def uncentered(self, terms: TermFrequencies, width: int) -> "FittedRepresentation":
        """Return a model with a zero centre. `width` is that of the texts' own embeddings."""
        center = np.zeros(width, np.float32)
        return FittedRepresentation(self, terms.hashes, terms.frequencies, terms.documents, center)


@dataclass(frozen=True, eq=False)
class FittedRepresentation:
    """A representation fitted on a corpus. It gives unit rows, or zeros for an unknown text.

    The sparse part has a column for each word of the fitted texts, and a last one that holds the
    length of all a text's other words. So a cosine with a fitted text is the true one. For that
    of two new texts, fit on both.
    """

    representation: Representation
    hashes: Array  # uint64, ascending: the word of each column
    frequencies: Array  # int32: how many of the fitted texts hold it
    documents: int
    center: Array  # float32, as long as the dense part

    def transform(self, texts: pa.Array) -> Rows:
        """Return the rows of a `large_string` array."""
        return self.transform_features(self.representation.extract(texts))

    def transform_features(
        self,
        features: Features,
        *,
        itemize: bool = False,
        directions: Array | None = None,
        threads: int | None = None,
    ) -> Rows:
        """Return the rows of extracted features.

        With `itemize`, each unseen word gets a column of its own, as Manhattan distance needs. Pass
        the texts' `directions`, if they are at hand, to save computing them again.
        """
        columns = self.columns(features.counts.vocabulary)
        idf = self._idf(columns)
        weights = weigh_terms(features.counts.rows, idf, self.representation.row, threads)
        if directions is None:
            dense = self._directions(features, weights, threads)
        else:
            dense = directions.copy()
        if not self.representation.has_sparse_part:
            return self._join(weights, dense)
        if itemize:
            return self._join(with_new_columns(weights, columns, len(self.hashes) + 1), dense)
        has_vector = np.asarray(dense.any(axis=1))
        return self._join(with_remainder(weights, columns, len(self.hashes), has_vector), dense)

    def transform_directions(self, directions: Array) -> Rows:
        """Return dense rows from `directions`, centred and scaled to unit length."""
        return Rows.from_dense(make_unit(directions.copy(), self.center))

    def centered_on(self, directions: Array) -> "FittedRepresentation":
        """Return a model that subtracts the mean of these unit vectors, ignoring zero rows."""
        return replace(self, center=VectorSum.of(directions).center)

    def with_center(self, total: VectorSum, terms: TermFrequencies) -> "FittedRepresentation":
        """Return the model centred on the corpus's `total`, and warn of texts with no vector."""
        chosen = self.representation
        if unplaced := terms.with_words - total.placed:
            warn(
                f"The word vectors ({chosen.word_vectors.name}) know no word of {unplaced:,} "
                f"of the {terms.documents:,} documents."
            )
        return replace(self, center=total.center if chosen.center else np.zeros_like(total.center))

    def directions(self, features: Features, *, threads: int | None = None) -> Array:
        """Return the texts' dense parts before centring."""
        return self._directions(features, self.weigh(features.counts, threads=threads), threads)

    def columns(self, vocabulary: Vocabulary) -> Array:
        """Return the model's column for each term of another vocabulary, or -1."""
        return Vocabulary(self.hashes, None).find(vocabulary.hashes)

    def idf(self, vocabulary: Vocabulary) -> Array:
        """Return the inverse document frequency of each term of any vocabulary."""
        return self._idf(self.columns(vocabulary))

    def _idf(self, columns: Array) -> Array:
        frequencies = np.zeros(len(columns), np.int32)
        frequencies[columns >= 0] = self.frequencies[columns[columns >= 0]]
        return inverse_frequencies(frequencies, self.documents)

    def weigh(self, counts: Counts, *, threads: int | None = None) -> Rows:
        """Return unit rows of term weights, over the columns of `counts`."""
        idf = self.idf(counts.vocabulary)
        return weigh_terms(counts.rows, idf, self.representation.row, threads)

    def state(self) -> State:
        """Return the settings and arrays to save.

        A named encoder is recorded. Any other is code, so it is saved as an embedding column.
        """
        chosen = self.representation
        settings = {
            "method": chosen.method,
            "mix": float(chosen.mix),
            "center": chosen.center,
            "stop_words": chosen.stop_list.words,
            "embedding_column": chosen.embedding_column
            or ("embedding" if chosen.has_own_embeddings else None),
            "vectors": None,
            "text_rules": chosen.rules.state(),
            "documents": self.documents,
        }
        if chosen.stem:
            settings["stem"] = chosen.stem
        if isinstance(chosen.encoder, Encoder):
            settings["encoder"] = chosen.encoder.record()
        arrays = {"hashes": self.hashes, "frequencies": self.frequencies, "center": self.center}
        if chosen._table_in_use:
            settings["vectors"], table = chosen._table_in_use.state()
            arrays |= prefixed("vectors", table)
        return State(settings, arrays)

    @staticmethod
    def from_state(state: State, *, encoder: Any = None) -> "FittedRepresentation":
        """Restore a saved model. An `encoder` must match the recorded one, if there is one."""
        settings, arrays = state
        if encoder is not None and settings["embedding_column"] is None:
            raise UsageError(
                "The documents have no embeddings of their own; give no encoder, or build again "
                "from the documents with `--encoder`."
            )
        column = settings["embedding_column"]
        if record := settings.get("encoder"):
            recorded, column = Encoder(**record), None
            encoder = recorded if encoder is None else as_encoder(encoder, recorded)
            require_same_encoder(recorded, encoder)
        table = settings["vectors"] and State(settings["vectors"], section("vectors", arrays))
        chosen = Representation(
            method=settings["method"],
            vectors=table and WordVectors.from_state(table),
            stop_words=settings["stop_words"],
            mix=settings["mix"],
            encoder=encoder,
            embedding_column=column,
            stem=settings.get("stem"),
            center=settings["center"],
            rules=TextRules.recorded_in(settings),
        )
        return FittedRepresentation(
            chosen, arrays["hashes"], arrays["frequencies"], settings["documents"], arrays["center"]
        )

    def _directions(self, features: Features, weights: Rows, threads: int | None) -> Array:
        chosen, words = self.representation, features.counts.vocabulary.words
        if chosen.has_own_embeddings:
            if not len(self.center):  # no fitted text had a vector, so none is near
                return weights.dense
            return make_unit(widened(features.embeddings, len(self.center)).copy())
        if not chosen.has_dense_part:
            return weights.dense
        table = chosen.word_vectors
        assert words is not None
        sums = weighted_sums(
            weights, lambda block: table.lookup(words[block])[0], table.dimensions, threads
        )
        return make_unit(sums)

    def _join(self, sparse: Rows, directions: Array) -> Rows:
        """Centre `directions` in place, and join the parts that the method uses into rows."""
        chosen = self.representation
        if not chosen.has_dense_part:
            return sparse if chosen.has_sparse_part else Rows.from_dense(directions)
        dense = Rows.from_dense(make_unit(directions, self.center))
        if not chosen.has_sparse_part:
            return dense
        return join_blocks([sparse, dense], [chosen.mix, 1 - chosen.mix])


support_old_pickles(__name__)
