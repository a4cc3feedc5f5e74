"""`DocumentMap`, the result of `explore`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.results import Reported


class TopicLevel(NamedTuple):
    """One division of the documents into topics."""

    topic: Array  # int64: each document's topic, or -1 if it has no known word
    names: list[str]  # by topic; topic 0 is the largest


@dataclass(frozen=True, eq=False)
class MapContents:
    """All that the interactive map shows. Every array has a row for each document."""

    title: str  # names the input
    ids: pa.Array
    texts: pa.Array  # large_string, without nulls
    columns: dict[str, pa.Array]  # the input's columns but for the id and the text, of any type
    points: Array  # float32 (documents, 2), on any scale
    levels: tuple[
        TopicLevel, TopicLevel, TopicLevel
    ]  # coarser, main, finer; each nests in the last
    typicality: Array  # from 0 to 1: how near a document is to the centre of its main topic
    cluster: Array  # int64: the position of the first of a document's near-duplicates, or its own
    neighbors: Array  # int32 (documents, at most 10): positions, nearest first, then -1
    similarities: Array  # float32, like `neighbors`: cosines
    terms: Rows  # each document's TF-IDF weights, sparse and of unit length, or empty
    words: pa.Array  # the word of each column of `terms`


@dataclass(frozen=True, eq=False, repr=False)
class DocumentMap(Reported):
    """A map of a corpus, on which similar documents lie together."""

    summary: dict[str, Any]
    _contents: MapContents
    _table: pa.Table

    def to_arrow(self) -> pa.Table:
        """Return the input's columns, and `x, y, topic, name, typicality, neighbors`."""
        return self._table
