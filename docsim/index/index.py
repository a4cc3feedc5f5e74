"""`docsim.Index`, the searchable collection that users build, change and save."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from dataclasses import replace as changed
from threading import RLock
from typing import Any, Self

import pyarrow as pa

from docsim.core.monitor import warn
from docsim.core.resources import thread_count
from docsim.errors import UsageError, require_count
from docsim.index import saving
from docsim.index.collection import Collection
from docsim.index.contents import (
    Contents,
    as_matrix,
    describe,
    fitted_vectors,
    shingles_in_words,
    similarity_in_words,
    transform_texts,
)
from docsim.index.examples import ExampleQuery
from docsim.index.hits import Hits, Queries, Ranking, as_one_object, as_records
from docsim.index.matching import checked_threshold, find_matches
from docsim.index.reading import (
    as_queries,
    column_names,
    ids_mislead,
    one_or_many,
    read_documents,
    require_no_stand_ins,
    warn_of_unknown_queries,
    with_row_listed,
)
from docsim.index.searchers import SearchPlan, searcher_of
from docsim.index.snapshot import Snapshot, require_index
from docsim.index.snippets import Snippets
from docsim.io import writes_skipped
from docsim.io.columns.fields import RememberedColumn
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
    Ids,
    Normalization,
    OnError,
    RunOptions,
    SearchMethod,
    SearchReranker,
    Size,
    StopWords,
    VectorSource,
    Where,
    WordWeighting,
    reading_among,
)
from docsim.results import Displayed
from docsim.text.hashes import parse_shingle
from docsim.vectors.representation import Representation


class Index(Displayed):
    """Documents that can be searched, added to and saved. Make one with `build` or `load`.

    Threads may share an index. Changes and saves take turns. Any other call sees the documents
    as they were at one moment, and does not wait for a change.

    >>> index = Index.build(["My card was declined.", "The parcel is late.", "Reset my password."])
    >>> index.search("payment refused", k=1).to_arrow(with_text=True)["text"].to_pylist()
    ['My card was declined.']
    """

    # A change replaces the contents in one step, so a reader must take them only once.
    _contents: Contents
    _writing: RLock
    __iter__ = None  # or Python would iterate by taking 0, 1, 2 and so on for ids

    def __init__(self) -> None:
        raise TypeError("Make an index with Index.build(documents) or Index.load(path).")

    @classmethod
    def _of(cls, contents: Contents) -> Self:
        index = cls.__new__(cls)
        index._contents, index._writing = contents, RLock()
        return index

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_writing"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _writing=RLock())

    def __copy__(self) -> Self:
        """Return an index of the present documents, which later changes to this one leave alone."""
        return self._of(copy(self._contents))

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
        columns: Columns | None = None,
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
            columns: further columns to store, for `where` and for hits.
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
        stored = column_names(columns)
        read, embeddings = read_documents(
            documents, options.reading, embedding_column, threads, columns=stored
        )
        collection = Collection.of(read, chosen_shingle, spec.seed, threads, spec.rules, stored)
        collection.ids_mislead = ids_mislead(documents, read)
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

    def __contains__(self, id: object) -> bool:
        """Return whether a document has this id. Ids are compared as text."""
        return len(self._contents.collection.find([_plain(id)], required=None)) > 0

    def __getitem__(self, id: object) -> dict[str, Any]:
        """Return the document with an id: its `id`, any `label`, stored columns and `text`.

        Of several with one id, it is the first. An absent id raises `KeyError`.
        """
        collection = self._contents.collection
        if not len(found := collection.find([_plain(id)], required=None)):
            raise KeyError(id)
        return as_records(collection.records(found[:1]))[0]

    __array__ = as_one_object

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

    @property
    def vectors(self) -> Any:
        """Each document's unit vector, by position. Their dot products are the method's cosines.

        It is a read-only NumPy array under `embedding` and `bm25+embedding`, and else a SciPy
        `csr_array`. `jaccard` and `bm25` have no vectors, and raise `UsageError`.
        """
        return as_matrix(fitted_vectors(self._contents)[1])

    def transform(self, texts: Data) -> Any:
        """Return the vectors of one text or several, with the columns and type of `vectors`."""
        return as_matrix(transform_texts(self._contents, texts, {})[1])

    def match(self, text: str, *, threshold: float | None = None) -> Hits:
        """Find all the near-duplicates of one text, as `dedupe` against the index would.

        They are compared by `jaccard`, whatever the index's method. The result is false if there
        are none.

        Args:
            text: the text, or one row.
            threshold: the least similarity of a match; 0.7 by default.
        """
        collection = self._contents.collection
        least = checked_threshold(threshold)
        query = as_queries(text, {}, None, collection.threads, collection.named)
        if len(query.texts) != 1:
            raise UsageError("match takes one text. For many, use pairs(texts, against=index).")
        found = find_matches(collection, query.texts, least)
        if not found.known[0]:
            warn_of_unknown_queries(query, found.known)
        return Hits(*found[:5], query, collection, shingles_in_words(collection))

    @writes_skipped
    def search(
        self,
        queries: Data | None = None,
        k: int = HITS,
        *,
        like: Ids | None = None,
        unlike: Ids | None = None,
        where: Where | None = None,
        threshold: float | None = None,
        metric: DocumentMetric = "cosine",
        p: float = MINKOWSKI_POWER,
        algorithm: Algorithm | None = None,
        rerank: SearchReranker | None = None,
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
            queries: one text or row, or anything that `build` takes. Give a file as a `Path`.
            k: the number of hits for each query.
            like, unlike: the ids of documents that hits should and should not resemble, in place
                of a query or beside each. These documents are left out of the hits.
            where: a condition on the id, the label or a stored column, such as `"year>=2020"`; a
                list of conditions that must all hold; or a boolean mask of the documents.
            threshold: the least similarity of a hit. A query may then have fewer than `k`.
            metric: `cosine`, `euclidean`, `manhattan`, `minkowski` or `hamming`.
            p: the power of `minkowski`.
            algorithm: `auto`, `exact`, `lsh`, `sketch`, `forest` or `kdtree`; by default the
                index's. Scores are always exact, but `lsh`, `sketch` and `forest` can miss a hit.
                With `like`, `unlike` or `where` the search is always exact.
            rerank: how to order the best `candidates` anew: `soft` for queries that are shorter
                than the documents, or `wmd`, Word Mover's Distance, for texts of similar length.
            candidates: 100 by default, or twice `k` if that is more. `all` is the exact `wmd`.
            word_weights: what a word weighs under `wmd`: `count`, the default, or `tfidf`.
            text, id: the queries' columns; by default those named in `build`, if present.
                The other options of reading are as for `dedupe`.
        """
        reading = reading_among(locals())
        contents, k = self._contents, require_count("k", k)
        chosen = contents.algorithm if algorithm is None else algorithm
        plan = SearchPlan(chosen, metric, p, threshold)
        plan.require_suitable(contents.method)
        reranking = Reranking.of(rerank, candidates, word_weights, in_search=True)
        examples = ExampleQuery.of(contents, like, unlike, has_text=queries is not None)
        plan = changed(plan, among=examples.others(contents.filter.positions(where)))
        if queries is not None and not isinstance(queries, Queries):
            threads, named = contents.collection.threads, contents.collection.named
            queries = as_queries(queries, reading, contents.embedding_column, threads, named)
        if examples.needs_blending:
            queries, ranking = examples.search(queries, k, reranking, plan)
        else:
            queries = examples.liked if queries is None else queries
            if reranking:
                ranking = contents.reranker.search(queries, k, reranking, plan)
            else:
                ranking = contents.search.search(queries, k, plan)
        if threshold is not None:
            ranking = ranking.at_least(threshold)
        return _hits(contents, queries, ranking, examples.in_words)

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
        stored = list(map(RememberedColumn, contents.collection.user_columns))
        documents = with_row_listed(documents, named)
        if isinstance(documents, list) and len(documents) == 1:
            threads = 1  # starting a thread would take longer than reading
        new, embeddings = read_documents(
            documents, reading, contents.embedding_column, threads, columns=stored, remembered=named
        )
        if not len(new):
            return 0
        if replace and not new.has_ids:
            raise UsageError("Replacing needs the ids of the new documents. Name them with `--id`.")
        require_no_stand_ins(new, named, replacing=replace)
        for name in (it for it in stored if new.columns[it].null_count == len(new)):
            warn(f"The index stores the column {name!r}, but no new document has a value for it.")
        with self._writing:  # only now, so that a slow source holds up no other writer
            grown = self._contents.plus(new, embeddings, replacing=replace)
            grown.collection.ids_mislead |= ids_mislead(documents, new)
            self._contents = grown
        return len(new)

    def remove(self, ids: object) -> int:
        """Remove the documents with one id or several, and return how many.

        Ids are compared as text. If any is absent, it raises and removes nothing.
        """
        ids = one_or_many(ids)
        with self._writing:
            before = len(self)
            self._contents = self._contents.minus(ids)
            return before - len(self)

    def save(self, path: FilePath) -> None:
        """Write the index as a folder, in place of any index there. It appears whole or not at all.

        If another writer has changed the folder since this index read it, saving is refused.
        """
        with self._writing:
            folder = saving.require_room(path)
            with saving.locked(folder):
                self._contents.write(folder)

    def info(self) -> dict[str, Any]:
        """Return the counts and settings that `docsim index info --json` prints."""
        return describe(self._contents)


def _plain(id: object) -> object:
    """Return an id as a Python value, if it is an item of `Index.ids`."""
    return id.as_py() if isinstance(id, pa.Scalar) else id


def _hits(contents: Contents, queries: Queries, ranking: Ranking, remark: str = "") -> Hits:
    warn_of_unknown_queries(queries, ranking.known)
    collection, measure = contents.collection, similarity_in_words(contents) + remark
    snippets = Snippets.of(
        collection.rules, contents.vectors.fitted[0] if contents.vectors else None
    )
    return Hits(*ranking[:5], queries, collection, measure, ranking.score, snippets)


def contents_of(index: Index) -> Contents:
    """Return the contents of an index, for the rest of docsim."""
    return index._contents


def writing(index: Index) -> AbstractContextManager[Any]:
    """Return the lock under which the rest of docsim may change an index in several steps."""
    return index._writing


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
