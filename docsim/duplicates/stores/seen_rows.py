"""The documents of a `seen` index as the first rows of a run, so that batches act as one corpus.

Beside its text, a document needs what a run reads from other columns. An index keeps that in stored
columns of its own, which docs/reference/index-format.md describes.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import RuleColumns, identifier_digests
from docsim.core.arrays import Array
from docsim.duplicates.stores.base import RowMetadata, RowScan
from docsim.execution.context import Inputs
from docsim.execution.workspace import joined
from docsim.io import take
from docsim.io.arrow import join_arrays, number_array, python_values
from docsim.io.columns.content import Content, Kind
from docsim.io.columns.fields import IDENTIFIER, OWN_PREFIX
from docsim.io.contents import packed

if TYPE_CHECKING:
    from docsim.index.collection import Collection

BATCH, CONTENT = f"{OWN_PREFIX}batch", f"{OWN_PREFIX}content"
_ROWS_AT_ONCE = 4096


def stored_name(column: str) -> str:
    """Return the name under which an index keeps a column that a run reads."""
    return OWN_PREFIX + ("identifier" if column == IDENTIFIER else f"column:{column}")


def stored_values(collection: "Collection", column: str) -> pa.Array | None:
    """Return the documents' values in a column that a run reads, or None if none are stored."""
    return collection.columns.get(stored_name(column), collection.all_columns.get(column))


def as_one_corpus(inputs: Inputs, sides: Sequence[RowMetadata]) -> RowMetadata:
    """Join the metadata of the index's documents, if there are any, and of the batch.

    Rows without an id are numbered on from the earlier batches. `scores` stay those of the batch.
    """
    own, corpus = sides[-1], inputs.corpus
    if corpus.id_column is None:
        own = own._replace(ids=number_array(np.arange(len(own.sizes)) + (inputs.first_number or 0)))
    if inputs.index is None:
        return own
    seen, collection = sides[0], inputs.index.collection
    scan, identifiers = own.scan, own.identifiers
    if scan is not None:
        everyone = np.ones(len(collection), bool)
        scan = RowScan.concatenate([RowScan.without_matches(~everyone, everyone).in_file(""), scan])
    if len(identifiers):
        identifiers = joined([identifier_digests(_or_nulls(collection, IDENTIFIER)), identifiers])
    return own._replace(
        fingerprints=joined([seen.fingerprints, own.fingerprints]),
        sizes=joined([seen.sizes, own.sizes]),
        ids=join_arrays([seen.ids, own.ids] if len(own.ids) else [seen.ids]),
        scan=scan,
        rule_digests=joined([_rule_digests(collection, inputs.rules.columns), own.rule_digests]),
        identifiers=identifiers,
        input_rows=[*seen.input_rows, *own.input_rows],
    )


def stored_contents(collection: "Collection", rows: Array) -> Iterator[list[bytes]]:
    """Yield the packed content of some documents in runs. If none is stored, it is the text."""
    column = collection.columns.get(CONTENT)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[start : start + _ROWS_AT_ONCE]
        stored = [None] * len(some) if column is None else python_values(take(column, some))
        texts = take(collection.texts, some).to_pylist()
        yield [
            content.encode() if content else _text_as_content(text)
            for content, text in zip(stored, texts, strict=True)
        ]


def _text_as_content(text: str) -> bytes:
    return packed(Content([("(text)", Kind.TEXT, text)], parts=["(text)"]))


def _rule_digests(collection: "Collection", rules: RuleColumns) -> Array:
    return rules.digests({name: _or_nulls(collection, name) for name in rules.names})


def _or_nulls(collection: "Collection", column: str) -> pa.Array:
    values = stored_values(collection, column)
    return pa.nulls(len(collection)) if values is None else values
