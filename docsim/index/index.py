"""`docsim.Index`, the searchable collection that users build, change and save."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import pyarrow as pa

from docsim.core.resources import thread_count
from docsim.errors import UsageError, require_count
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
from docsim.index.snapshot import Snapshot, require_index
from docsim.io import writes_skipped
from docsim.methods import MethodSpec, Reranking
from docsim.options import (
    HITS,
    MINKOWSKI_POWER,
    SEED,
    Algorithm,
    Candidates,
    Columns,
    Data,
    DocumentMetric,
    EncoderSource,
    FilePath,
    Normalization,
    OnError,
    Reranker,
    RunOptions,
    SearchMethod,
    Size,
    StopWords,
    VectorSource,
    WordWeighting,
    reading_among,
)
from docsim.results import Displayed
from docsim.text.hashes import parse_shingle
from docsim.vectors.representation import Representation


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
        documents: Data,
        *,
        method: SearchMethod | None = None,
        shingle: str = "auto",
        algorithm: Algorithm = "auto",
        seed: int = SEED,
        normalize: Normalization | None = None,
        encoder: EncoderSource | None = None,
        vectors: VectorSource | None = None,
        stop_words: StopWords | None = None,
        embedding_column: str | None = None,
        mix: float | None = None,
        stem: str | None = None,
        text: Columns | None = None,
        id: str | None = None,
        label: str | None = None,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
        on_error: OnError | None = None,
        skipped: FilePath | None = None,
        max_record_size: Size | None = None,
        threads: int | None = None,
    ) -> Self:
        """Build an index of documents.

        The options of vectors (`vectors`, `stop_words`, `embedding_column`) and of reading (`text`,
        `id`, `format` and so on) are as for `dedupe`.

        Args:
            documents: a path, a list of texts or of rows, a frame or a table.
            method: `jaccard`, `bow`, `tfidf`, `embedding`, `hybrid`, `bm25` or `bm25+embedding`.
                The default is `hybrid`, or `embedding` if you bring your own document vectors.
            shingle: what `jaccard`, and duplicate search against this index, compare: `word:N`,
                `char:N` or `auto`.
            algorithm: the algorithm that `search` uses by default, and `save` prepares.
            seed: the seed of the hash functions.
            normalize: the text rules, `standard`, `strict` or `loose`. The index records them, and
                applies them to every query and to added documents.
            encoder: a sentence encoder's name on Hugging Face, or its folder; or a function, or an
                object with `encode`, from a list of texts to their vectors.
            mix: the share of TF-IDF in `hybrid`; 0.6 by default.
            stem: the language in which BM25 stems words, or `none`; `english` by default.
            label: the label column, which a classifier can learn from.
            threads: how many threads the index uses; by default one a core.
        """
        options = RunOptions.of(locals())
        # Duplicate search against the index compares shingles, whatever the method.
        spec = MethodSpec.of("search", vars(options), accepting=["shingle"])
        chosen_shingle = parse_shingle(shingle)
        thread_count(threads)
        SearchPlan(algorithm).require_suitable(spec.method)
        representation = Representation.of(spec)
        read, embeddings = read_documents(documents, options.reading, embedding_column, threads)
        collection = Collection.of(read, chosen_shingle, spec.seed, threads, spec.rules)
        search = searcher_of(spec.method).of(collection, representation, embeddings=embeddings)
        search.prepare()
        return cls._of(Contents(collection, search, algorithm))

    @classmethod
    def load(
        cls, path: FilePath, *, encoder: EncoderSource | None = None, threads: int | None = None
    ) -> Self:
        """Open a saved index.

        Args:
            path: the index's folder.
            encoder: the encoder that it was built with, if that is an object or a function, or
                has moved. A named one is found without this.
            threads: how many threads the index uses; by default one a core.
        """
        thread_count(threads)
        return cls._of(Contents.read(Snapshot.open(path), encoder, threads))

    def __len__(self) -> int:
        return len(self._contents.collection)

    def __repr__(self) -> str:
        return f"Index(documents={len(self)}, method={self.method!r})"

    @property
    def method(self) -> str:
        """The name of the method that the index searches by."""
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
        queries: Data,
        k: int = HITS,
        *,
        threshold: float | None = None,
        metric: DocumentMetric = "cosine",
        p: float = MINKOWSKI_POWER,
        algorithm: Algorithm | None = None,
        rerank: Reranker | None = None,
        candidates: Candidates | None = None,
        word_weights: WordWeighting | None = None,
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
    ) -> Hits:
        """Find the `k` nearest documents of each query. On a tie the earlier comes first.

        Args:
            queries: one text, or anything that `build` takes. Give a file as a `Path`.
            k: the number of hits for each query.
            threshold: the least similarity of a hit. A query may then have fewer than `k`.
            metric: `cosine`, `euclidean`, `manhattan`, `minkowski` or `hamming`.
            p: the power of `minkowski`.
            algorithm: `auto`, `exact`, `lsh`, `sketch`, `forest` or `kdtree`; by default the
                index's. Scores are always exact, but `lsh`, `sketch` and `forest` can miss a hit.
            rerank: `wmd` ranks the best `candidates` by Word Mover's Distance.
            candidates: 100 by default, or twice `k` if that is more. `all` is the exact search.
            word_weights: what a word weighs under `wmd`: `count`, the default, or `tfidf`.
            text, id: the queries' columns; by default those named in `build`, if present.
                The other options of reading are as for `dedupe`.
        """
        reading = reading_among(locals())
        contents, k = self._contents, require_count("k", k)
        chosen = contents.algorithm if algorithm is None else algorithm
        plan = SearchPlan(chosen, metric, p, threshold)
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
        self,
        documents: Data,
        *,
        replace: bool = False,
        text: Columns | None = None,
        id: str | None = None,
        label: str | None = None,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
        on_error: OnError | None = None,
        skipped: FilePath | None = None,
        max_record_size: Size | None = None,
    ) -> int:
        """Append documents, and return how many. The index then answers as one build of all would.

        Args:
            documents: anything that `build` takes.
            replace: whether to remove earlier documents that have the ids of new ones.
            text, id, label: the columns; by default those named in `build`, if present.
                The other options of reading are as for `dedupe`.
        """
        reading = reading_among(locals())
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

    def remove(self, ids: object) -> int:
        """Remove the documents with one id or several, and return how many.

        Ids are compared as text. If any is absent, it raises and removes nothing.
        """
        if hasattr(ids, "to_pylist"):
            ids = ids.to_pylist()
        listed = [ids] if isinstance(ids, str | bytes) or not isinstance(ids, Iterable) else ids
        before = len(self)
        self._contents = self._contents.minus(listed)
        return before - len(self)

    def save(self, path: FilePath) -> None:
        """Write the index as a folder, in place of any index there. It appears whole or not at all.

        If another writer has changed the folder since this index read it, saving is refused.
        """
        folder = saving.require_room(path)
        with saving.locked(folder):
            self._contents.write(folder)

    def info(self) -> dict[str, Any]:
        """Return the counts and settings that `docsim index info --json` prints."""
        return describe(self._contents)


def contents_of(index: Index) -> Contents:
    """Return the contents of an index, for the rest of docsim."""
    return index._contents


def index_of(contents: Contents) -> Index:
    """Wrap contents in an `Index`, for the rest of docsim."""
    return Index._of(contents)


@contextmanager
def editing(path: FilePath, *, encoder: Any = None, threads: int | None = None) -> Iterator[Index]:
    """Load, change and save an index under one lock, so that no writer's change is lost."""
    folder = require_index(path)
    with saving.locked(folder):
        index = Index.load(path, encoder=encoder, threads=threads)
        yield index
        contents_of(index).write(folder)
