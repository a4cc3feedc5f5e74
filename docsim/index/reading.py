"""Reading the documents and queries that users pass to an index or a classifier."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_buffers, strings_from_list
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.index.hits import Queries
from docsim.index.snapshot import is_index
from docsim.io import Corpus, Documents, Paths, open_companion
from docsim.io.arrow import are_strings, as_text, is_missing, number_array
from docsim.io.columns.fields import ID_NAMES, TEXT_NAMES, StoredColumn, plain_name
from docsim.io.columns.selection import ColumnNames
from docsim.io.formats.objects import warn_of_paths
from docsim.options import Reading

ROLES = ("id", "label", "text")
"""The names of the columns that every index has, whatever they were called in its input."""

_FIRST_ROW = number_array(np.zeros(1, np.int64))


def read_documents(
    source: Any,
    reading: Reading,
    embedding_column: str | None,
    threads: int | None,
    *,
    labels: bool = True,
    columns: Sequence[str] = (),
    remembered: ColumnNames | None = None,
) -> tuple[Documents, pa.Array | None]:
    """Read a source whole, and return its documents and their `embedding_column`, if named.

    If the source is an open `Corpus`, it must have been opened with that and the `columns`.
    """
    if isinstance(source, Documents):
        documents = source
    elif isinstance(source, Corpus):
        documents = source.read()
    else:
        with open_corpus(
            source,
            reading,
            embedding_column,
            threads,
            labels=labels,
            columns=columns,
            remembered=remembered,
        ) as corpus:
            documents = corpus.read()
    return documents, documents.columns[embedding_column] if embedding_column else None


def read_texts(source: Any, threads: int | None) -> pa.Array:
    """Read only the texts of a source. A list of strings needs no `Corpus`, and opens none."""
    if not are_strings(source):
        return read_documents(source, {}, None, threads, labels=False)[0].texts
    warn_of_paths(source)
    return strings_from_list(source)


def open_corpus(
    source: Any,
    reading: Reading,
    embedding_column: str | None,
    threads: int | None,
    *,
    labels: bool,
    columns: Sequence[str] = (),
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
    columns = list(dict.fromkeys([embedding_column, *columns] if embedding_column else columns))
    if companion:
        return open_companion(source, reading, columns=columns, labels=labels, threads=threads)
    return Corpus(
        source, reading, columns=columns, labels=labels, threads=threads, remembered=remembered
    )


def column_names(columns: object) -> list[str]:
    """Return the names in the option `columns`, where a string may list several with commas."""
    names: list[str] = []
    for item in one_or_many(columns):
        listed = [item] if isinstance(item, StoredColumn) else str(item).split(",")
        names += [StoredColumn(name.strip()) for name in listed]
    for name in names:
        if name in ROLES:
            raise UsageError(
                f"An index stores each document's {name} anyway, and `--{name}` names its column. "
                "Leave it out of `--columns`."
            )
    return list(dict.fromkeys(filter(None, names)))


def one_or_many(values: Any) -> list[Any]:
    """Return an option that takes one value or several as a list. None gives an empty one."""
    if hasattr(values, "to_pylist"):
        return list(values.to_pylist())
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [] if values is None else [values.as_py() if hasattr(values, "as_py") else values]
    return list(values)


def with_row_listed(source: Any, named: ColumnNames) -> Any:
    """Wrap one row, a dictionary or a row of a pandas frame, in a list. Other sources stay."""
    if isinstance(source, Mapping):
        return [source] if any(isinstance(it, str) for it in source.values()) else source
    if not hasattr(source, "iloc") or source.ndim != 1 or source.index.name is not None:
        return source
    if source.index.inferred_type != "string":
        return source
    # A column of texts can have string labels too, and was many queries in earlier releases. So it
    # takes keys that name the text, or a name that is a row's label together with a further sign.
    keys, own = set(map(plain_name, source.index)), {"text", *map(plain_name, named.text)}
    has_text, has_id = (not keys.isdisjoint(it) for it in (TEXT_NAMES, ID_NAMES))
    if isinstance(source.name, str | None):
        is_row = (has_text and has_id) or not keys.isdisjoint(own)
        is_row = is_row and plain_name(source.name or "") not in {*TEXT_NAMES, *own}
    else:
        is_mixed = not all(isinstance(it, str) or is_missing(it) for it in source)
        is_row = has_text or has_id or is_mixed or not keys.isdisjoint(own)
    return [source.to_dict()] if is_row else source


def ids_mislead(source: Any, documents: Documents) -> bool:
    """Return whether the ids are positions in a pandas object whose index has other numbers."""
    return not documents.has_ids and has_other_numbers(source)


def has_other_numbers(source: Any) -> bool:
    """Return whether a pandas object's index holds other integers than its positions."""
    if not hasattr(source, "iloc") or source.index.dtype.kind not in "iu":
        return False
    return not np.array_equal(source.index, np.arange(len(source.index)))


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
        return Queries(_one_string(source), _FIRST_ROW)
    source = with_row_listed(source, remembered or ColumnNames())
    source = [source] if isinstance(source, str) else source
    documents, embeddings = read_documents(
        source, reading, embedding_column, threads, labels=False, remembered=remembered
    )
    return Queries(documents.texts, documents.ids, embeddings, ids_mislead(source, documents))


def _one_string(text: str) -> pa.Array:
    """Return `strings_from_list([text])`, in less than half its time."""
    try:
        data = np.frombuffer(text.encode(), np.uint8)
    except UnicodeEncodeError:
        return strings_from_list([text])
    return strings_from_buffers(data, np.array([0, len(data)], np.int64))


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
