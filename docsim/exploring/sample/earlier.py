"""The rows that a sample continues from: those of `against`, and a model's training rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import muted, warn
from docsim.duplicates.api import Destinations, run_dedupe
from docsim.errors import UsageError
from docsim.exploring.corpus import CorpusGraph
from docsim.exploring.source import CorpusSource
from docsim.index.collection import Collection
from docsim.index.contents import Contents
from docsim.index.reading import open_corpus, read_documents
from docsim.io import Corpus, Documents
from docsim.io.arrow import join_arrays, number_array
from docsim.io.columns.fields import field_name
from docsim.options import RunOptions


class EarlierRows(NamedTuple):
    """Texts that are chosen or labelled already, with their own vectors if they have any."""

    texts: pa.Array
    embeddings: Any

    @staticmethod
    def of(rows: Corpus | Contents, column: str | None) -> "EarlierRows":
        """Read an open corpus with its embedding `column`, or take the rows of an index."""
        if isinstance(rows, Corpus):
            documents, embeddings = read_documents(rows, {}, column, None)
            found = EarlierRows(documents.texts, embeddings)
        else:
            found = EarlierRows(rows.collection.texts, own_embeddings(rows))
        if not len(found.texts):
            warn("`--against` has no rows, so the sample starts afresh.")
        return found


def open_beside(rows: Any, source: CorpusSource, *, labels: bool) -> Corpus:
    """Open labelled rows by the input's text columns, so that no added column joins the text."""
    reading = dict(source.options.reading)
    if source.corpus:
        selection = source.corpus.shard(0).selection
        names = [] if selection.encoded else list(map(field_name, selection.sampled_texts))
    else:
        names = list(source.index.collection.named.text) if source.index else []
    if names and names != ["text"]:  # which is the first guess anyway
        reading.setdefault("text", names)
    column, threads = source.embedding_column, source.options.threads
    return open_corpus(rows, reading, column, threads, labels=labels, companion=True)


def own_embeddings(contents: Contents) -> Array | None:
    """Return the vectors that an index has from a column of its documents, if any."""
    vectors = contents.vectors
    return vectors.features.embeddings if vectors and contents.embedding_column else None


def with_earlier_rows(contents: Contents, earlier: EarlierRows) -> Contents:
    """Return the texts and vectors of the input followed by earlier rows, without their ids."""
    if not len(earlier.texts):
        return contents
    column, old = contents.embedding_column, contents.collection
    if column and earlier.embeddings is None:
        raise UsageError(
            f"The input has its vectors in {column!r}, but the index or model of labelled rows has "
            "none. Build it with `--embedding-column` too, or compare by the texts alone."
        )
    texts = join_arrays([old.texts, earlier.texts]).fill_null("")
    documents = Documents(texts, number_array(np.arange(len(texts))), None, {}, False)
    collection = Collection.of(
        documents, old.digester.shingle, old.digester.seed, old.threads, old.rules
    )
    embeddings = earlier.embeddings if column else None
    search = contents.search.plus(collection, texts[len(old) :], embeddings)
    with muted():  # the input's own warnings have been given
        search.prepare()
    return replace(contents, collection=collection, search=search)


def taken_nodes(corpus: CorpusGraph, size: int) -> Array:
    """Return a mask of the nodes that hold an earlier row, or a near-duplicate of one.

    The first `size` documents are the input, and the others are the earlier rows.
    """
    documents = corpus.contents.collection
    is_earlier = np.arange(len(documents)) >= size
    # An earlier row joins one node, but may match rows of several. With vectors from a column,
    # matching texts are not enough.
    if is_earlier.any() and not corpus.contents.embedding_column:
        options: dict[str, Any] = {"normalize": documents.rules.normalize}
        options |= {"against": documents.texts[size:], "threads": documents.threads}
        with muted():
            found = run_dedupe(documents.texts[:size], RunOptions(**options), Destinations())
        is_earlier[:size] = ~found.kept
    return np.isin(np.arange(len(corpus.firsts)), corpus.node[is_earlier])
