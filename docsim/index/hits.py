"""The queries of a search, and its result, `Hits`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, strings_from_list
from docsim.core.monitor import warn
from docsim.core.resources import slices
from docsim.errors import preview
from docsim.index.collection import Collection
from docsim.index.snippets import Snippets
from docsim.io import take
from docsim.io.arrow import number_array, python_values
from docsim.results import Result, to_pandas

if TYPE_CHECKING:
    import pandas

_QUERIES_PRINTED, _HITS_PRINTED = 5, 20
_TEXT_WIDTH, _CELL_WIDTH = 60, 20
_ROWS_AT_ONCE = 256
PASSAGE_WIDTH = 200
_OWN_COLUMNS = ("query", "rank", "similarity", "distance", "score", "passage")


class Queries(NamedTuple):
    """The texts to search for, with their ids and any vectors that the user gave."""

    texts: pa.Array
    ids: pa.Array
    embeddings: Any = None
    ids_mislead: bool = False  # as for `Collection`


class Ranking(NamedTuple):
    """A searcher's result: the public fields of `Hits`."""

    position: Array
    similarity: Array
    distance: Array | None
    known: Array
    algorithm: str
    score: Array | None = None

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
            score=None if self.score is None else kept(self.score, np.nan),
        )


def as_one_object(self: object, dtype: Any = None, copy: bool | None = None) -> Array:
    """Let NumPy take an object that can be indexed for one value, and not for a sequence."""
    whole = np.empty((), object)
    whole.reshape(1)[0] = self
    return whole


@dataclass(frozen=True, eq=False, repr=False)
class Hits(Result):
    """The nearest documents of each query, best first. Arrays have the shape (queries, k).

    A place that `threshold` leaves empty has the position -1, and NaN for its figures. Iterating
    and indexing go over the hits of all queries, each a row of `to_arrow(with_text=True)` as a
    dictionary.

    Attributes:
        position: where each hit stood in the index at the time of the search.
        similarity: its exact cosine or Jaccard similarity to the query, or its BM25 or fused score.
        distance: its exact distance, where hits are ranked by one; else None. NaN where Word
            Mover's Distance cannot be measured.
        known: whether each query has a known word. If not, its hits mean nothing.
        algorithm: the algorithm that was used, which tells what `auto` chose.
        score: what `rerank="soft"` ranked it by; else None.
    """

    position: Array
    similarity: Array
    distance: Array | None
    known: Array
    algorithm: str
    _queries: Queries
    _collection: Collection
    _measure: str = ""  # what `similarity` measures, in words
    score: Array | None = None
    _snippets: Snippets | None = None

    def to_arrow(self, *, with_text: bool = False, with_passage: bool = False) -> pa.Table:
        """Return a row for each hit: `query, rank, id, similarity`, and any `distance` or `score`.

        The index's stored columns follow. `with_text` adds each hit's `text`, and its `label` if
        the index has labels. `with_passage` adds the `passage` that matches the query best.
        """
        columns = self._columns(slice(None), with_text, PASSAGE_WIDTH * with_passage)
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def to_pandas(
        self, *, with_text: bool = False, with_passage: bool = False
    ) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame."""
        for inputs, column, misleads in (
            ("documents", "id", self._collection.ids_mislead),
            ("queries", "query", self._queries.ids_mislead),
        ):
            if misleads:
                warn(
                    f"The {inputs} have no id column, so {column} is a position, for .iloc and not "
                    '.loc. To get their index labels instead, pass a frame.rename_axis("id").'
                )
        return to_pandas(self.to_arrow(with_text=with_text, with_passage=with_passage))

    __array__ = as_one_object

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for part in slices(len(self), _ROWS_AT_ONCE):
            yield from self[part]

    @overload
    def __getitem__(self, place: int) -> dict[str, Any]: ...

    @overload
    def __getitem__(self, place: slice) -> list[dict[str, Any]]: ...

    def __getitem__(self, place: int | slice) -> Any:
        """Return one hit as a dictionary, or a slice of the hits as a list of them."""
        if isinstance(place, slice):
            return as_records(self._columns(place, True, 0))
        if not isinstance(place, int | np.integer):
            raise TypeError(f"Hits are indexed by number; got {place!r}. to_pandas() has columns.")
        if not -len(self) <= place < len(self):
            raise IndexError(f"There is no hit {place}, as there are {len(self):,}.")
        return self[int(place) : int(place) + 1 or None][0]

    @cached_property
    def _places(self) -> tuple[Array, ...]:
        """The query and the rank of each hit."""
        return np.nonzero(self.position >= 0)

    def _columns(self, hits: slice, with_text: bool, width: int) -> dict[str, pa.Array]:
        """Return the columns of some hits, with passages if they are given a `width`."""
        owners, ranks = places = self._places[0][hits], self._places[1][hits]
        stored = self._collection.records(self.position[places], with_text=with_text or width > 0)
        columns = {
            "query": take(self._queries.ids, owners),
            "rank": number_array(ranks + 1),
            "id": stored["id"],
            "similarity": number_array(self.similarity[places]),
        }
        for name, figures in (("distance", self.distance), ("score", self.score)):
            if figures is not None:
                columns[name] = number_array(figures[places], np.isfinite(figures[places]))
        if with_text and "label" in stored:
            columns["label"] = stored["label"]
        for name in self._collection.user_columns:
            columns[f"document.{name}" if name in _OWN_COLUMNS else name] = stored[name]
        if width:
            columns["passage"] = strings_from_list(
                passage(self, owner, text.as_py(), width)
                for owner, text in zip(owners.tolist(), stored["text"], strict=True)
            )
        if with_text:
            columns["text"] = stored["text"]
        return columns

    def __len__(self) -> int:
        """Return the total number of hits of all queries."""
        return len(self._places[0])

    def __bool__(self) -> bool:
        """Return whether there is a hit. Empty places come last, so the first rank tells."""
        return any(place >= 0 for place in self.position[:, :1].flat)

    def __repr__(self) -> str:
        queries, k = self.position.shape
        lines = [f"Hits(queries={queries}, k={k}, algorithm={self.algorithm!r})"]
        ranks = _HITS_PRINTED // min(queries or 1, _QUERIES_PRINTED)
        shown = corner(self, _QUERIES_PRINTED, ranks)
        if len(shown):
            lines += _table(shown_table(shown, _TEXT_WIDTH))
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
        score=None if hits.score is None else hits.score[cut],
    )


def as_records(columns: dict[str, pa.Array]) -> list[dict[str, Any]]:
    """Turn columns into a dictionary for each row."""
    rows = zip(*map(python_values, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def shown_table(hits: Hits, width: int) -> pa.Table:
    """Return the table for display, whose `text` is the matching passage if it has a `width`."""
    columns = hits._columns(slice(None), True, width)
    columns["text"] = columns.pop("passage", columns["text"])
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def tables_by_query(hits: Hits, width: int) -> list[pa.Table]:
    """Split the `shown_table` into one for each query."""
    table, sizes = shown_table(hits, width), np.count_nonzero(hits.position >= 0, axis=1)
    return [table[start:end] for start, end in pairwise(offsets_from_sizes(sizes).tolist())]


def passage(hits: Hits, query: int, text: str, width: int) -> str:
    """Return the `width` characters of a hit's text that match its query best."""
    snippets = hits._snippets or Snippets(hits._collection.rules)  # a match or old pickle has none
    return snippets.best(query_text(hits, query), text, width)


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
    if column in ("similarity", "distance", "score"):
        return f"{value:.3f}"
    return preview(str(value), _TEXT_WIDTH if column == "text" else _CELL_WIDTH)
