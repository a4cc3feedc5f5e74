"""`docsim.Index`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self, Unpack

import pyarrow as pa

from docsim.core.resources import thread_count
from docsim.errors import UsageError, declared_in, require_count, require_keywords
from docsim.index import saving
from docsim.index.collection import Collection
from docsim.index.contents import Contents, describe, similarity_in_words
from docsim.index.hits import Hits, Queries
from docsim.index.reading import (
    as_queries,
    read_documents,
    require_no_stand_ins,
    warn_of_unknown_queries,
)
from docsim.index.searchers import SearchPlan, searcher_of
from docsim.index.snapshot import PathLike, Snapshot, require_index
from docsim.io import LabelledReadOptions, ReadOptions, writes_skipped
from docsim.methods import MethodOptions, MethodSpec, Reranking
from docsim.results import Displayed
from docsim.text.hashes import parse_shingle
from docsim.vectors.representation import Representation


class BuildOptions(MethodOptions, LabelledReadOptions, total=False):
    """The keywords that `Index.build` takes beside its own. None means not given."""

    stem: str | None
    normalize: str | None


class Index(Displayed):
    """Documents that can be searched, added to and saved. Make one with `build` or `load`.

    >>> index = Index.build(["My card was declined.", "The parcel is late.", "Reset my password."])
    >>> index.search("payment refused", k=1).to_arrow(with_text=True)["text"].to_pylist()
    ['My card was declined.']
    """

    _contents: Contents

    def __init__(self) -> None:
        raise TypeError("Make an index with Index.build(documents) or Index.load(path).")

    @classmethod
    def _of(cls, contents: Contents) -> Self:
        index = cls.__new__(cls)
        index._contents = contents
        return index

    @classmethod
    @writes_skipped
    def build(
        cls,
        documents: Any,
        *,
        method: str | None = None,
        shingle: str = "auto",
        algorithm: str = "auto",
        seed: int = 1,
        threads: int | None = None,
        **options: Unpack[BuildOptions],
    ) -> Self:
        """Index some documents: a path, a list of texts or of rows, a frame or a table.

        Args:
            method: `jaccard`, `bow`, `tfidf`, `embedding`, `hybrid`, `bm25` or `bm25+embedding`.
                The default is `hybrid`, or `embedding` if you bring your own document vectors.
            stem: the language in which BM25 stems words, or `none`; `english` by default.
            vectors: word vectors, as a path, a mapping of words or gensim's `KeyedVectors`.
            stop_words: `english`, `none`, a file or a list of words.
            mix: the share of TF-IDF in `hybrid`; 0.6 by default.
            encoder: a sentence encoder's name on Hugging Face, or its folder; or a function, or an
                object with `encode`, from a list of texts to their vectors.
            embedding_column: a column that holds each document's vector.
            shingle: what `jaccard`, and duplicate search against this index, compare.
            normalize: the text rules, `standard`, `strict` or `loose`. The index records them, and
                applies them to every query and to added documents.
            algorithm: the one that `search` uses by default, and `save` prepares.
        """
        require_keywords("build", options, BuildOptions)
        asked = {"method": method, "shingle": shingle, "seed": seed, **options}
        # Duplicate search against the index compares shingles, whatever the method.
        spec = MethodSpec.of("search", asked, accepting=["shingle"])
        chosen_shingle, reading = parse_shingle(shingle), declared_in(LabelledReadOptions, options)
        thread_count(threads)
        SearchPlan(algorithm).require_suitable(spec.method)
        representation = Representation.of(spec)
        read, embeddings = read_documents(documents, reading, spec.embedding_column, threads)
        collection = Collection.of(read, chosen_shingle, spec.seed, threads, spec.rules)
        search = searcher_of(spec.method).of(collection, representation, embeddings=embeddings)
        search.prepare()
        return cls._of(Contents(collection, search, algorithm))

    @classmethod
    def load(cls, path: PathLike, *, encoder: Any = None, threads: int | None = None) -> Self:
        """Open a saved index. It finds a named `encoder` by itself; a function is needed again."""
        thread_count(threads)
        return cls._of(Contents.read(Snapshot.open(path), encoder, threads))

    def __len__(self) -> int:
        return len(self._contents.collection)

    def __repr__(self) -> str:
        return f"Index(documents={len(self)}, method={self.method!r})"

    @property
    def method(self) -> str:
        return self._contents.method.name

    @property
    def ids(self) -> pa.Array:
        """Each document's id, by position."""
        return self._contents.collection.ids

    @property
    def texts(self) -> pa.Array:
        """Each document's text, by position. A missing one is empty."""
        return self._contents.collection.texts

    @property
    def labels(self) -> pa.Array | None:
        """Each document's label, by position, or None if there was no label column."""
        return self._contents.collection.labels

    @writes_skipped
    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        threshold: float | None = None,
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
            threshold: the least similarity of a hit. A query may then have fewer than `k`.
            metric: `cosine`, `euclidean`, `manhattan`, `minkowski` with its `p`, or `hamming`.
            algorithm: `auto`, `exact`, `lsh`, `sketch`, `forest` or `kdtree`. Scores are exact
                under all of them, but `lsh`, `sketch` and `forest` can miss a hit.
            rerank: `wmd` ranks the best `candidates` by Word Mover's Distance.
            candidates: 100 by default, or twice `k` if that is more. `all` is the exact search.
            word_weights: what a word weighs under `wmd`: `count`, the default, or `tfidf`.
        """
        require_keywords("search", reading, ReadOptions)
        contents, k = self._contents, require_count("k", k)
        algorithm = contents.algorithm if algorithm is None else algorithm
        plan = SearchPlan(algorithm, metric, p, threshold)
        plan.require_suitable(contents.method)
        reranking = Reranking.of(rerank, candidates, word_weights)
        if not isinstance(queries, Queries):
            threads, named = contents.collection.threads, contents.collection.named
            queries = as_queries(queries, reading, contents.embedding_column, threads, named)
        if reranking:
            ranking = contents.reranker.search(queries, k, reranking, plan)
        else:
            ranking = contents.search.search(queries, k, plan)
        warn_of_unknown_queries(queries, ranking.known)
        if threshold is not None:
            ranking = ranking.at_least(threshold)
        return Hits(*ranking, queries, contents.collection, similarity_in_words(contents))

    @writes_skipped
    def add(
        self, documents: Any, *, replace: bool = False, **reading: Unpack[LabelledReadOptions]
    ) -> int:
        """Append documents, and return how many. The index then answers as one build of all would.

        With `replace`, earlier documents with the ids of new ones are removed.
        """
        require_keywords("add", reading, LabelledReadOptions)
        contents = self._contents
        threads, named = contents.collection.threads, contents.collection.named
        new, embeddings = read_documents(
            documents, reading, contents.embedding_column, threads, remembered=named
        )
        if not len(new):
            return 0
        if replace and not new.has_ids:
            raise UsageError("Replacing needs the ids of the new documents. Name them with `--id`.")
        require_no_stand_ins(new, named, replacing=replace)
        self._contents = contents.plus(new, embeddings, replacing=replace)
        return len(new)

    def remove(self, ids: Any) -> int:
        """Remove documents by id, and return how many. If an id is not there, none is removed."""
        if hasattr(ids, "to_pylist"):
            ids = ids.to_pylist()
        elif isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
            ids = [ids]
        before = len(self)
        self._contents = self._contents.minus(ids)
        return before - len(self)

    def save(self, path: PathLike) -> None:
        """Write the index as a folder, in place of any index there. It appears whole or not at all.

        If another writer has changed the folder since this index read it, saving is refused.
        """
        folder = saving.require_room(path)
        with saving.locked(folder):
            self._contents.write(folder)

    def info(self) -> dict[str, Any]:
        """The counts and settings that `docsim index info --json` prints."""
        return describe(self._contents)


def contents_of(index: Index) -> Contents:
    """The contents of an index, for the rest of docsim."""
    return index._contents


def index_of(contents: Contents) -> Index:
    return Index._of(contents)


@contextmanager
def editing(path: PathLike, *, encoder: Any = None, threads: int | None = None) -> Iterator[Index]:
    """Load, change and save an index under one lock, so that no writer's change is lost."""
    folder = require_index(path)
    with saving.locked(folder):
        index = Index.load(path, encoder=encoder, threads=threads)
        yield index
        contents_of(index).write(folder)
