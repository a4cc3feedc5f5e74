"""The queries of a search, and its result, `Hits`."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.errors import preview
from docsim.index.collection import Collection
from docsim.io import take
from docsim.io.arrow import number_array
from docsim.results import Result, to_pandas

if TYPE_CHECKING:
    import pandas

_QUERIES_PRINTED, _HITS_PRINTED = 5, 20
_TEXT_WIDTH, _CELL_WIDTH = 60, 20


class Queries(NamedTuple):
    """The texts to search for, with their ids and any vectors that the user gave."""

    texts: pa.Array
    ids: pa.Array
    embeddings: pa.Array | None = None


class Ranking(NamedTuple):
    """A searcher's result: the public fields of `Hits`."""

    position: Array
    similarity: Array
    distance: Array | None
    known: Array
    algorithm: str

    def at_least(self, threshold: float) -> "Ranking":
        """Drop the hits below a similarity. The rest move up, and leave empty places at the end."""
        is_dropped = self.similarity < threshold
        order = np.argsort(is_dropped, axis=1, kind="stable")

        def kept(values: Array, empty: float) -> Array:
            return np.take_along_axis(np.where(is_dropped, empty, values), order, axis=1)

        return self._replace(
            position=kept(self.position, -1),
            similarity=kept(self.similarity, np.nan),
            distance=None if self.distance is None else kept(self.distance, np.nan),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Hits(Result):
    """The nearest documents of each query, best first. Arrays have the shape (queries, k).

    A place that `threshold` leaves empty has the position -1, and NaN for its figures.

    Attributes:
        position: where each hit stood in the index at the time of the search.
        similarity: its exact cosine or Jaccard similarity to the query, or its BM25 or fused score.
        distance: its exact distance, where hits are ranked by one; else None. NaN where Word
            Mover's Distance cannot be measured.
        known: whether each query has a known word. If not, its hits mean nothing.
        algorithm: the algorithm that was used, which tells what `auto` chose.
    """

    position: Array
    similarity: Array
    distance: Array | None
    known: Array
    algorithm: str
    _queries: Queries
    _collection: Collection
    _measure: str = ""  # what `similarity` measures, in words

    def to_arrow(self, *, with_text: bool = False) -> pa.Table:
        """Return a row for each hit: `query, rank, id, similarity`, and any `distance`.

        `with_text` adds each hit's `text`, and its `label` if the index has labels.
        """
        is_hit = self.position >= 0
        owners, ranks = np.nonzero(is_hit)
        positions, documents = self.position[is_hit], self._collection
        columns = {
            "query": take(self._queries.ids, owners),
            "rank": number_array(ranks + 1),
            "id": take(documents.ids, positions),
            "similarity": number_array(self.similarity[is_hit]),
        }
        if self.distance is not None:
            distances = self.distance[is_hit]
            columns["distance"] = number_array(distances, np.isfinite(distances))
        if with_text and documents.labels is not None:
            columns["label"] = take(documents.labels, positions)
        if with_text:
            columns["text"] = take(documents.texts, positions)
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def to_pandas(self, *, with_text: bool = False) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame."""
        return to_pandas(self.to_arrow(with_text=with_text))

    def __len__(self) -> int:
        """Return the total number of hits of all queries."""
        return int(np.count_nonzero(self.position >= 0))

    def __repr__(self) -> str:
        queries, k = self.position.shape
        lines = [f"Hits(queries={queries}, k={k}, algorithm={self.algorithm!r})"]
        ranks = _HITS_PRINTED // min(queries or 1, _QUERIES_PRINTED)
        shown = corner(self, _QUERIES_PRINTED, ranks)
        if len(shown):
            lines += _table(shown.to_arrow(with_text=True))
        if not len(self):
            lines.append("No hits.")
        if rest := len(self) - len(shown):
            lines.append(f"... and {rest:,} more; to_pandas() lists all.")
        if self._measure:
            lines.append(f"similarity: {self._measure}")
        return "\n".join(lines)


def corner(hits: Hits, queries: int, ranks: int) -> Hits:
    """Return only the first `ranks` hits of the first `queries` queries, for display."""
    cut = np.s_[:queries, :ranks]
    return replace(
        hits,
        position=hits.position[cut],
        similarity=hits.similarity[cut],
        distance=None if hits.distance is None else hits.distance[cut],
    )


def tables_by_query(hits: Hits) -> list[pa.Table]:
    """Split the table of `to_arrow`, with texts, into one for each query."""
    table, sizes = hits.to_arrow(with_text=True), np.count_nonzero(hits.position >= 0, axis=1)
    return [table[start:end] for start, end in pairwise(offsets_from_sizes(sizes).tolist())]


def query_text(hits: Hits, query: int) -> str:
    return hits._queries.texts[query].as_py() or ""


def query_id(hits: Hits, query: int) -> object:
    return hits._queries.ids[query].as_py()


def _table(table: pa.Table) -> list[str]:
    """Format a table as lines of aligned columns, with numbers to the right."""
    columns = []
    for name, values in table.to_pydict().items():
        cells = [name, *(_cell(name, value) for value in values)]
        is_numeric = all(isinstance(value, int | float | None) for value in values)
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if is_numeric else cell.ljust(width) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def _cell(column: str, value: object) -> str:
    if value is None:
        return ""
    if column in ("similarity", "distance"):
        return f"{value:.3f}"
    return preview(str(value), _TEXT_WIDTH if column == "text" else _CELL_WIDTH)
