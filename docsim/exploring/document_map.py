"""`DocumentMap`, the result of `explore`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.results import Reported, to_pandas

if TYPE_CHECKING:
    import pandas

_ADDED = 6  # the columns from x to neighbors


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
    levels: tuple[TopicLevel, TopicLevel, TopicLevel]  # coarser, main and finer, which nest
    typicality: Array  # from 0 to 1: how near a document is to the centre of its main topic
    cluster: Array  # int64: the position of the first of a document's near-duplicates, or its own
    neighbors: Array  # int32 (documents, at most 10): positions, nearest first, then -1
    similarities: Array  # float32, like `neighbors`: cosines
    terms: Rows  # each document's TF-IDF weights, sparse and of unit length, or empty
    words: pa.Array  # the word of each column of `terms`


@dataclass(frozen=True, eq=False, repr=False)
class DocumentMap(Reported):
    """A map of a corpus, on which similar documents lie together.

    A notebook shows the interactive map, and `save_report` writes it as one HTML file.

    Attributes:
        summary: the counts and settings of the run, as `docsim explore --json` prints them.
    """

    summary: dict[str, Any]
    _contents: MapContents
    _table: pa.Table
    _pandas_index: Any = None
    _frame: Any = None  # the input, if it is a pandas frame

    def to_arrow(self) -> pa.Table:
        """Return the input's columns, and `x, y, topic, name, typicality, neighbors`."""
        return self._table

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame, with the input's index if any."""
        if self._frame is not None:
            added = to_pandas(self._table.select(self._table.column_names[-_ADDED:]))
            return self._frame.assign(**{name: added[name].array for name in added})
        frame = super().to_pandas()
        return frame if self._pandas_index is None else frame.set_axis(self._pandas_index)

    @property
    def selection(self) -> "pandas.DataFrame":
        """The rows of `to_pandas` that are selected on the map in a notebook."""
        return self.to_pandas().iloc[self.widget.selected if "widget" in vars(self) else []]

    @cached_property
    def widget(self) -> Any:
        """The anywidget that a notebook shows. Its trait `selected` lists the selected positions.

        Observe that trait to follow the selection, or set it to select documents from Python.
        """
        from docsim.report.pages import widget

        return widget(self)

    def _repr_mimebundle_(self, **options: Any) -> Any:
        """Offer the widget to a notebook, which adds `_repr_html_` for where it cannot run."""
        try:
            if self.widget.comm is None:  # it was closed
                del vars(self)["widget"]
            data, metadata = self.widget._repr_mimebundle_(**options)
        except ImportError:
            return None
        return data | {"text/plain": repr(self)}, metadata

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "widget"}

    def __repr__(self) -> str:
        topic, names = self._contents.levels[1]
        return f"DocumentMap(documents={len(topic)}, topics={len(names)})"
