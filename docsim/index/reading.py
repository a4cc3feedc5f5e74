"""Reading the documents and queries that users pass to an index or a classifier."""

from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.index.hits import Queries
from docsim.index.snapshot import is_index
from docsim.io import Corpus, Documents, Paths, open_companion
from docsim.io.arrow import as_text, number_array
from docsim.io.columns.selection import ColumnNames
from docsim.options import Reading


def read_documents(
    source: Any,
    reading: Reading,
    embedding_column: str | None,
    threads: int | None,
    *,
    labels: bool = True,
    remembered: ColumnNames | None = None,
) -> tuple[Documents, pa.Array | None]:
    """Read a source whole, and return its documents and their `embedding_column`, if named.

    If the source is an open `Corpus`, it must have been opened with that column.
    """
    if isinstance(source, Documents):
        documents = source
    elif isinstance(source, Corpus):
        documents = source.read()
    else:
        with open_corpus(
            source, reading, embedding_column, threads, labels=labels, remembered=remembered
        ) as corpus:
            documents = corpus.read()
    return documents, documents.columns[embedding_column] if embedding_column else None


def open_corpus(
    source: Any,
    reading: Reading,
    embedding_column: str | None,
    threads: int | None,
    *,
    labels: bool,
    companion: bool = False,
    remembered: ColumnNames | None = None,
) -> Corpus:
    """Open a source of documents. Raise if it is an index.

    A `companion` follows another corpus, as for `open_companion`. `remembered` holds the columns
    that an index was built with.
    """
    for path in source.paths if isinstance(source, Paths) else [source]:
        if is_index(path):
            raise UsageError(f"{path} is an index, where documents are expected.")
    columns = [embedding_column] if embedding_column else []
    if companion:
        return open_companion(source, reading, columns=columns, labels=labels, threads=threads)
    return Corpus(
        source, reading, columns=columns, labels=labels, threads=threads, remembered=remembered
    )


def require_no_stand_ins(new: Documents, remembered: ColumnNames, *, replacing: bool) -> None:
    """Raise if new documents lack the index's label column, or its id column when `replacing`.

    A column guessed in its place could spoil the labels, or delete the wrong documents.
    """
    for role in ("id", "label") if replacing else ("label",):
        if role in new.stand_ins:
            name = getattr(remembered, role)
            raise UsageError(
                f"The index has its {role}s from {name!r}, which new documents lack. Nothing "
                f"was added. Name their own column with `--{role}`."
            )


def as_queries(
    source: Any,
    reading: Reading,
    embedding_column: str | None,
    threads: int | None,
    remembered: ColumnNames | None = None,
) -> Queries:
    """Read queries. A string is one query, and never a path."""
    if isinstance(source, str) and not reading:
        return Queries(strings_from_list([source]), number_array(np.zeros(1, np.int64)))
    source = [source] if isinstance(source, str) else source
    documents, embeddings = read_documents(
        source, reading, embedding_column, threads, labels=False, remembered=remembered
    )
    return Queries(documents.texts, documents.ids, embeddings)


def warn_of_unknown_queries(queries: Queries, known: Array) -> None:
    unknown = np.flatnonzero(~known).tolist()
    if unknown and len(known) == 1:
        warn("The query has no known word, so it is similar to nothing.")
    elif unknown:
        shown = ", ".join(as_text(queries.ids[row].as_py())[:40] for row in unknown[:5])
        warn(
            f"No known word in {len(unknown):,} of {len(known):,} queries ({shown}"
            f"{', ...' if len(unknown) > 5 else ''}), so they are similar to nothing."
        )
