"""`docsim.Index`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pyarrow as pa

from docsim.errors import UsageError, require_choice
from docsim.index import saving
from docsim.index.collection import Collection
from docsim.index.contents import Contents
from docsim.index.description import describe
from docsim.index.hits import Hits, Queries
from docsim.index.methods import representation_of, search_of
from docsim.index.options import ALGORITHMS, METHODS, METRICS
from docsim.index.reading import as_queries, read_documents, warn_of_unknown_queries
from docsim.index.shingle_search import ShingleSearch, require_jaccard_options
from docsim.index.snapshot import PathLike, Snapshot, require_index
from docsim.index.vector_search import VectorSearch
from docsim.io import LabelledReadOptions, ReadOptions
from docsim.runtime.arrays import Array
from docsim.runtime.checks import require_count, require_keywords, require_seed
from docsim.runtime.display import Displayed
from docsim.runtime.threads import thread_count
from docsim.text.shingles import parse_shingle
from docsim.vectors.representation import Features
from docsim.vectors.state import State
from docsim.vectors.stop_words import StopWordsOption
from docsim.wmd.options import Reranking

if TYPE_CHECKING:
    from docsim.index.reranking import Reranker


class Index(Displayed):
    """Documents that can be searched, added to and saved. Make one with `build` or `load`.

    >>> index = Index.build(["My card was declined.", "The parcel is late.", "Reset my password."])
    >>> index.search("payment refused", k=1).to_arrow(with_text=True)["text"].to_pylist()
    ['My card was declined.']
    """

    _collection: Collection
    _search: VectorSearch | ShingleSearch
    _algorithm: str
    _extras: dict[str, State]  # what other parts of docsim keep in the index
    _source: Snapshot | None = None
    _reranker: "Reranker | None" = None
    _is_verified = True

    def __init__(self) -> None:
        raise TypeError("Make an index with Index.build(documents) or Index.load(path).")

    @classmethod
    def build(
        cls,
        documents: Any,
        *,
        method: str | None = None,
        vectors: Any = None,
        stop_words: StopWordsOption = None,
        mix: float | None = None,
        encoder: Any = None,
        embedding_column: str | None = None,
        shingle: str = "auto",
        algorithm: str = "auto",
        seed: int = 1,
        threads: int | None = None,
        **reading: Unpack[LabelledReadOptions],
    ) -> Self:
        """Index some documents: a path, a list of texts or of rows, a frame or a table.

        Args:
            method: `jaccard`, `bow`, `tfidf`, `embedding` or `hybrid`. The default is `hybrid`,
                or `embedding` if you bring your own document vectors.
            vectors: word vectors, as a path, a mapping of words or gensim's `KeyedVectors`.
            stop_words: `english`, `none`, a file or a list of words.
            mix: the share of TF-IDF in `hybrid`; 0.6 by default.
            encoder: a function, or an object with `encode`, from a list of texts to their vectors.
            embedding_column: a column that holds each document's vector.
            shingle: what `jaccard`, and duplicate search against this index, compare.
            algorithm: the one that `search` uses by default, and `save` prepares.
        """
        require_keywords("build", reading, LabelledReadOptions)
        require_choice("algorithm", algorithm, ALGORITHMS)
        chosen_shingle, seed = parse_shingle(shingle), require_seed(seed)
        thread_count(threads)
        representation = representation_of(
            method,
            vectors=vectors,
            stop_words=stop_words,
            mix=mix,
            encoder=encoder,
            embedding_column=embedding_column,
        )
        if representation is None:
            require_jaccard_options(algorithm)
        read, embeddings = read_documents(documents, reading, embedding_column, threads)
        index = cls.__new__(cls)
        index._algorithm, index._extras = algorithm, {}
        index._collection = Collection.of(read, chosen_shingle, seed, threads)
        index._search = search_of(index._collection, representation, embeddings=embeddings)
        if index._vectors:
            _ = index._vectors.fitted  # here, not as a wait in the first search
        return index

    @classmethod
    def load(cls, path: PathLike, *, encoder: Any = None, threads: int | None = None) -> Self:
        """Open a saved index. One that was built with an `encoder` needs it again for new texts."""
        thread_count(threads)
        index = cls.__new__(cls)
        index._source, index._is_verified = Snapshot.open(path), False
        contents = Contents.read(index._source, encoder, threads)
        index._collection, vectors, index._algorithm, index._extras = contents
        if vectors is None:
            representation_of("jaccard", encoder=encoder)  # refuses an encoder
        index._search = vectors or ShingleSearch(index._collection)
        return index

    def __len__(self) -> int:
        return len(self._collection)

    def __repr__(self) -> str:
        return f"Index(documents={len(self)}, method={self.method!r})"

    @property
    def method(self) -> str:
        return self._vectors.representation.method if self._vectors else "jaccard"

    @property
    def ids(self) -> pa.Array:
        """Each document's id, by position."""
        return self._collection.ids

    @property
    def texts(self) -> pa.Array:
        """Each document's text, by position. A missing one is empty."""
        return self._collection.texts

    @property
    def labels(self) -> pa.Array | None:
        """Each document's label, by position, or None if there was no label column."""
        return self._collection.labels

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        metric: str = "cosine",
        p: float = 2,
        algorithm: str | None = None,
        rerank: str | None = None,
        candidates: int | str | None = None,
        word_weights: str | None = None,
        **reading: Unpack[ReadOptions],
    ) -> Hits:
        """The `k` nearest documents of each query; of equally near ones the earlier comes first.

        Args:
            queries: one text, or anything that `build` takes. Give a file as a `Path`.
            metric: `cosine`, `euclidean`, `manhattan`, `minkowski` with its `p`, or `hamming`.
            algorithm: `auto`, `exact`, `lsh`, `sketch`, `forest` or `kdtree`. Scores are exact
                under all of them, but `lsh`, `sketch` and `forest` can miss a hit.
            rerank: `wmd` ranks the best `candidates` by Word Mover's Distance.
            candidates: 100 by default, or twice `k` if that is more. `all` is the exact search.
            word_weights: what a word weighs under `wmd`: `count`, the default, or `tfidf`.
        """
        require_keywords("search", reading, ReadOptions)
        k, algorithm = require_count("k", k), self._algorithm if algorithm is None else algorithm
        require_choice("metric", metric, METRICS)
        require_choice("algorithm", algorithm, ALGORITHMS)
        reranking = Reranking.of(rerank, candidates, word_weights)
        if not isinstance(queries, Queries):
            queries = as_queries(queries, reading, self._embedding_column, self._collection.threads)
        if reranking:
            reranker = self._reranker or self._prepare_reranker()
            ranking = reranker.search(queries, k, reranking, algorithm, metric, p)
        else:
            ranking = self._search.search(queries, k, algorithm, metric, p)
        warn_of_unknown_queries(queries, ranking.known)
        return Hits(*ranking, queries, self._collection)

    def add(
        self, documents: Any, *, replace: bool = False, **reading: Unpack[LabelledReadOptions]
    ) -> int:
        """Append documents, and return how many. The index then answers as one build of all would.

        With `replace`, earlier documents with the ids of new ones are removed.
        """
        require_keywords("add", reading, LabelledReadOptions)
        threads, before = self._collection.threads, self._collection
        new, embeddings = read_documents(
            documents, reading, self._embedding_column, threads, remembered=before.named
        )
        if not len(new):
            return 0
        if replace and not new.has_ids:
            raise UsageError("replace needs the ids of the new documents. Name their id column.")
        self._verify()
        collection, features = before, self._vectors.features if self._vectors else None
        if replace:
            collection, features = self._without(
                before.matching(new.ids.to_pylist(), required=False)
            )
        if self._vectors and features:
            more = self._vectors.representation.extract(new.texts, embeddings, threads=threads)
            features = Features.concatenate([features, more])
        self._become(collection.plus(new).settled(before, only_added=not replace), features)
        return len(new)

    def remove(self, ids: Any) -> int:
        """Remove documents by id, and return how many. If an id is not there, none is removed."""
        self._verify()
        if hasattr(ids, "to_pylist"):
            ids = ids.to_pylist()
        elif isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
            ids = [ids]
        unwanted = self._collection.matching(ids, required=True)
        collection, features = self._without(unwanted)
        self._become(collection.settled(self._collection, only_added=False), features)
        return int(unwanted.sum())

    def save(self, path: PathLike) -> None:
        """Write the index as a folder, in place of any index there. It appears whole or not at all.

        If another writer has changed the folder since this index read it, saving is refused.
        """
        folder, state = saving.require_room(path), self._state()
        with saving.locked(folder):
            self._source = saving.write(folder, state, self._source, self._collection.threads)

    def info(self) -> dict[str, Any]:
        """The counts and settings that `docsim index info --json` prints."""
        return describe(self._collection, self._vectors, self._algorithm, self._extras)

    @classmethod
    @contextmanager
    def _editing(cls, path: PathLike, *, threads: int | None = None) -> Iterator[Self]:
        """Load, change and save in one turn, so that writers who overlap all have their way."""
        folder = require_index(path)
        with saving.locked(folder):
            index = cls.load(path, threads=threads)
            yield index
            index._source = saving.write(folder, index._state(), index._source, threads)

    @property
    def _vectors(self) -> VectorSearch | None:
        return self._search if isinstance(self._search, VectorSearch) else None

    @property
    def _embedding_column(self) -> str | None:
        """The column that new texts must bring."""
        chosen = self._vectors and self._vectors.representation
        return chosen.embedding_column if chosen and chosen.encoder is None else None

    def _prepare_reranker(self, **words: Any) -> "Reranker":
        from docsim.index.reranking import Reranker

        self._reranker = Reranker(self._search, self._collection, **words)
        return self._reranker

    def _variant(
        self, *, method: str | None = None, shingle: str | None = None, **settings: Any
    ) -> Self:
        """The same documents under other options of `build`; None keeps an option as it is.

        Where nothing differs this is the index itself. Else words are counted only if need be.
        """
        method = self.method if method is None else method
        require_choice("method", method, METHODS)
        collection = self._collection
        if chosen_shingle := parse_shingle(shingle or "auto"):
            collection = collection.with_shingle(chosen_shingle)
        old = self._vectors
        base = old.representation if old else None
        representation = representation_of(method, base, **settings)
        if representation is base and collection is self._collection:
            return self
        variant = copy(self)
        variant._collection, variant._algorithm, variant._reranker = collection, "auto", None
        variant._search = search_of(collection, representation, old)
        return variant

    def _without(self, unwanted: Array) -> tuple[Collection, Features | None]:
        rows = np.flatnonzero(~unwanted)
        features = self._vectors.features.take(rows) if self._vectors else None
        return self._collection.take(rows), features

    def _become(self, collection: Collection, features: Features | None) -> None:
        vectors = self._vectors
        self._search = vectors.over(features) if vectors and features else ShingleSearch(collection)
        self._collection, self._reranker = collection, None

    def _verify(self) -> None:
        """Damage must not pass into a new save, where it would get a good checksum."""
        if self._source and not self._is_verified:
            self._source.verify(self._collection.threads)
            self._is_verified = True

    def _state(self) -> State:
        self._verify()
        return Contents(self._collection, self._vectors, self._algorithm, self._extras).state()
