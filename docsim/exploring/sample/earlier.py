"""The rows that a sample continues from: those of `against`, and a model's training rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import muted, warn
from docsim.duplicates.api import Destinations, run_dedupe
from docsim.errors import UsageError
from docsim.execution.context import RunContext
from docsim.exploring.corpus import CorpusGraph
from docsim.exploring.source import CorpusSource
from docsim.index.collection import Collection
from docsim.index.contents import Contents
from docsim.index.reading import read_documents
from docsim.io import Corpus, Documents, open_companion
from docsim.io.arrow import join_arrays, number_array
from docsim.io.columns.fields import field_name, listed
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


def open_beside(rows: Any, source: CorpusSource, context: RunContext, *, labels: bool) -> Corpus:
    """Open labelled rows by the input's text columns, so that no added column joins the text."""
    reading, shard = dict(source.options.reading), source.corpus and source.corpus.shard(0)
    names = _text_columns(source)
    # No name gives the text that docsim composes of mail, a citation or a serialised conversation.
    is_composed = bool(shard and (shard.source.composes_text or shard.selection.encoded))
    is_composed = is_composed and "text" not in reading
    if names not in ([], ["text"]) and not is_composed and not _are_bare_texts(rows):
        reading.setdefault("text", names)
    opened = open_companion(
        rows,
        reading,
        columns=list(filter(None, [source.embedding_column])),
        labels=labels,
        citations=is_composed,
        threads=source.options.threads,
    )
    own = context.add_input(opened).shard(0)
    theirs = list(map(field_name, own.selection.sampled_texts))
    if is_composed and theirs not in (names, ["text"]) and not own.selection.citation:
        raise UsageError(
            f"The labelled rows would be read by {listed(theirs)}, unlike the input, and so might "
            "not be recognised. Name the columns that both have with `--text`."
        )
    return opened


def _text_columns(source: CorpusSource) -> list[str]:
    if source.index:
        return list(source.index.collection.named.text)
    if _are_bare_texts(source.documents):
        name = getattr(source.documents, "name", None)  # that of a frame's column
        return [name] if name and isinstance(name, str) else []
    assert source.corpus
    return list(map(field_name, source.corpus.shard(0).selection.sampled_texts))


def _are_bare_texts(rows: Any) -> bool:
    if isinstance(rows, list | tuple):
        return not rows or isinstance(rows[0], str)
    return len(getattr(rows, "shape", ())) == 1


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
